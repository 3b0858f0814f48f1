"""A preliminary fit that leaves out the laws, the conditions and the nonlinear outputs.

It shows what the readings say by themselves: how fine their detail is, and roughly what the fields
look like. The main search takes from it limits for its length scales and its first linearisation.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Generic

import numpy as np

from ..._base.types import Array
from ..._fitting.search import Search
from ..._parameters.space import Parameter
from ..gp_problem import AnyGP
from ..linearisation import first_expansion, without_nonlinear_rows
from .gp_search import Fitter


class OrdinaryGP(Generic[AnyGP]):
    """The preliminary fit of a problem, which is made only when it is first needed."""

    def __init__(self, problem: AnyGP, search: Search, fit: Fitter[AnyGP]) -> None:
        self._problem, self._fit = problem, fit
        self._search = replace(search, with_prior=True, local=False, n_restarts="auto")

    def length_scale(self, parameters: Sequence[Parameter], along: str) -> float:
        """The shortest fitted value among the `parameters` that belong to the input `along`.

        It is infinite if there are no readings of a linear output.
        """
        if self._fitted is None:
            return np.inf
        problem, theta = self._fitted
        return min(theta[problem.space.names.index(p.name)] for p in parameters if p.input == along)

    def expanded(self, problem: AnyGP) -> AnyGP:
        """The problem with its nonlinear terms linearised about this fit's posterior mean."""
        if self._fitted is None:
            return problem
        ordinary, theta = self._fitted
        run = ordinary.on_grid(problem.grid).on_sample(problem.readings)
        return problem.about([first_expansion(run, theta)])

    @cached_property
    def _fitted(self) -> tuple[AnyGP, Array] | None:
        """The reduced problem and its best parameter vector, or None if it has no readings."""
        problem = without_nonlinear_rows(self._problem)
        if not len(problem.readings) and problem.description.holds_its_rows:
            return None
        problem, (best, *_), _ = self._fit(problem, (), self._search)
        return problem, problem.space.theta_at(best.point[None])[0]
