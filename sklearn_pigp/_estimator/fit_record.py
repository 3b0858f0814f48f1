"""All that an estimator keeps of a fit, and its stored form."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, Generic, Self

import numpy as np
import pandas as pd

from .._base.finding import Finding
from .._base.types import Array
from .._groups.grouped_problem import GroupedProblem, inner_of
from .._parameters.pooling import GroupedSpace
from .._problem.runs import AnyRuns
from .._problem.storage import load_problem, store_problem
from .._results.estimate import Estimate
from .._results.mixture import Mixture
from .._results.noise_levels import Widening, widening_of


@dataclass(frozen=True)
class Fit(Generic[AnyRuns]):
    """The result of one fit. `modes` holds the optimiser's distinct results, the best first.

    `point_estimate` is "map" or "mle". It is None in a model that was stored without it, which
    keeps the bands that it had. `widening` is stored only if the rows that it needs are not.
    `heights` holds the log-density that each start of the search reached.
    """

    problem: AnyRuns | GroupedProblem[AnyRuns]
    params: dict[str, float]
    modes: list[dict[str, float]]
    findings: list[Finding]
    point_estimate: str | None = None
    widening: Widening | None = None
    heights: tuple[float, ...] = ()

    @property
    def theta(self) -> Array:
        return self.problem.space.theta_of(self.params)

    @cached_property
    def mixture(self) -> Mixture:
        """What predicts from the point estimate, with its uncertainty if the model needs that."""
        problem, theta, stored = self.problem, self.theta, self.widening
        is_map, with_prior = self.point_estimate == "map", self.point_estimate != "mle"
        has_physics = bool(inner_of(problem).space.physical)
        if not problem.description.learns_from_new_readings and not (has_physics and is_map):
            return Mixture(problem, theta)
        widening = cache(lambda: stored or widening_of(problem, theta, with_noise=is_map))
        return Estimate(problem, theta, widening=widening, with_prior=with_prior, with_noise=is_map)

    def prepared(self) -> Self:
        """Add all that a stored copy needs in order to predict."""
        fit = replace(self, problem=self.problem.prepared(self.theta))
        if fit.problem.description.holds_its_rows or not isinstance(fit.mixture, Estimate):
            return fit
        widening = fit.mixture.widening()
        problem = fit.problem.prepared(widening.widened(fit.theta), widening.uncertainty)
        return replace(fit, problem=problem, widening=widening)

    def typical_params(self) -> dict[str, float]:
        """A value for each name of a single run: the shared one, or the groups' median."""
        if not isinstance(space := self.problem.space, GroupedSpace):
            return self.params
        medians = np.median(space.by_group(self.theta)[0], axis=0).tolist()
        return dict(zip(space.inner.names, medians, strict=True)) | self.params

    def group_attributes(self) -> dict[str, pd.DataFrame]:
        """The estimator's `group_params_`, or nothing if there are no groups."""
        if not isinstance(space := self.problem.space, GroupedSpace):
            return {}
        index = pd.Index(space.labels, name=self.problem.layout.group_name)
        return {"group_params_": pd.DataFrame(space.own_values(self.theta)[0], index, [*space.own])}

    def to_state(self) -> dict[str, Any]:
        return {
            "problem": store_problem(self.problem),
            "params": self.params,
            "modes": self.modes,
            "findings": [dict(vars(finding)) for finding in self.findings],
            "point_estimate": self.point_estimate,
            "widening": self.widening and dict(vars(self.widening)),
            "heights": self.heights,
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any], stored_format: int) -> Self:
        rebuilt = {
            "problem": load_problem(state["problem"], stored_format),
            "findings": [Finding(**finding) for finding in state["findings"]],
            "widening": state.get("widening") and Widening(**state["widening"]),
        }
        return cls(**{**state, **rebuilt})
