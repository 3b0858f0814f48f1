"""A physics-informed Gaussian process on one collocation grid, under one linearisation.

With the grid and the linearisation held, the model is an ordinary linear Gaussian one, and a solver
gives its likelihood and its posterior. The code that refines the grid or repeats the linearisation
needs only this much, so it can be imported by `GPProblem` without a circle.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self, TypeVar

import numpy as np

from .._base.resources import evaluating
from .._base.types import Array
from .._data.readings import Readings
from .._data.signals import Signals
from .._data.stores import LocalStore, Store
from .._operators import System
from .._parameters.density import WORTH_COMPILING, Density, Evaluation
from .._problem.described import LeftOut
from .._problem.record import stored_as
from .._problem.runs import RunsProblem
from .._processes.conditioned import Conditioned, Process
from .._processes.dense.stacked import StackedSolver
from .._processes.rows import Rows
from .model.constraint_rows import enforced
from .model.expansion import Expansion, Mean, posterior_mean
from .model.gp_model import KnownFunctions, Model
from .model.gp_specification import GPSpecification
from .model.grid import Grid
from .solvers.dense_solver import DenseSolver
from .solvers.filtered_solver import FilteredRuns, StateSpaceSolver
from .solvers.replicates import Merged, Scatter
from .solvers.solver import Solver

AnyLinear = TypeVar("AnyLinear", bound="LinearProblem")


@dataclass(frozen=True, kw_only=True)
class LinearProblem(RunsProblem):
    """The likelihood of the readings, and the process conditioned on them.

    `GPProblem` adds predictions and checks. Below, ū is the guess at the fields about which
    nonlinear terms are linearised.

    Attributes
    ----------
    grid
        Where laws and conditions are enforced.
    signals, planned
        The signals of the fit, and any newer ones that laws and predictions use in their place.
    expansions
        For each run, the ū about which nonlinear terms are expanded.
    author
        The model whose covariances ū is made of, if that is not this problem's own.
    strain
        The weight of a penalty on the constraints' misfit (see `DenseSolver`). It is zero outside
        a search.
    is_filtered
        Whether the state-space solver is used.
    """

    spec: GPSpecification
    grid: Grid | None = None
    signals: Signals | None = None
    planned: Signals | None = None
    expansions: tuple[Expansion, ...] = ()
    author: Model | None = field(default=None, metadata=stored_as(None))
    strain: float = 0.0
    is_filtered: bool = False

    @property
    def system(self) -> System:
        return self.spec.system

    @cached_property
    def model(self) -> Model:
        """The specification's model, with this problem's signals and ū."""
        functions = KnownFunctions(self.signals, self.planned, self.expansions, self.author)
        return self.spec.model.with_functions(functions)

    @cached_property
    def constraints(self) -> list[Rows]:
        """The rows that enforce the laws and conditions in the first run."""
        return self._constraints_of(0)

    @cached_property
    def store(self) -> Store:
        """Where the readings are kept, for work on a sample or on each part of them."""
        return LocalStore(self.readings)

    @cached_property
    def solver(self) -> Solver:
        return self.exact_solver(self.readings, self.constraints)

    def exact_solver(self, readings: Readings, rows: list[Rows], *, reuse: bool = True) -> Solver:
        """A dense or state-space solver for some readings and the constraint `rows`."""
        if self.is_filtered:
            return StateSpaceSolver(self.model, readings, rows)
        return DenseSolver(self.model, readings, rows, reuse=reuse, strain=self.strain)

    @property
    def has_rows(self) -> bool:
        """Whether there is anything to condition on."""
        return bool(self.constraints or len(self.readings))

    @property
    def size(self) -> int:
        return self.solver.size if self.has_rows else 1

    def log_likelihood(self, theta: Array, gradient: bool = True) -> tuple[Array, Array]:
        return self.solver.log_likelihood(theta, gradient)

    def density(self, *, with_prior: bool = True, n_evaluations: int = 0) -> Density:
        weights = 1.0 if with_prior else self.model.kept_priors()
        if n_evaluations >= WORTH_COMPILING and isinstance(self.solver, DenseSolver):
            return Density(self.space, self.solver.compiled(), weights, n_evaluations)
        return Density(self.space, self.log_likelihood, weights, n_evaluations)

    def by_run(self, theta: Array, order: int) -> Evaluation:
        solver, scatter = self._stacked
        found = scatter.added(theta, *solver.log_likelihood(theta, order > 0))
        return Evaluation(*found, np.zeros(0))

    def leave_one_out(self, theta: Array) -> list[LeftOut]:
        return self.solver.leave_one_out(theta)

    def conditioned(self, theta: Array) -> Process:
        """The process given the readings and constraints, for a batch of parameter vectors."""
        if self.has_rows:
            return self.solver.condition(theta)
        return Conditioned.on_nothing(self.model, theta)

    def posterior_mean(self, theta: Array) -> Mean:
        """The fields' posterior mean under one parameter vector, in a form that can serve as ū."""
        with evaluating(self.size):
            process = self.conditioned(theta[None])
            return posterior_mean(self.model, theta, process.basis, process.weights[0])

    def about(self, expansions: Iterable[Expansion]) -> Self:
        """The problem linearised about other guesses at the fields, one for each run."""
        return replace(self, expansions=tuple(expansions))

    def on_grid(self, grid: Grid | None) -> Self:
        """The problem on another grid, under the same priors. None drops laws and conditions."""
        return replace(self, grid=grid)

    def without_readings(self) -> Self:
        """The bare model, which is cheap to send to where the rows are kept."""
        return self.on_sample(self.readings[:0])

    def with_kernel(self, kernel: Any) -> Self:
        """The problem under another kernel, with ū held, so only its likelihood is of use.

        The kernel must have the same learned settings as the present one.
        """
        # Every prior stays as it is, default ones too.
        other = self.with_priors(self.space.priors)
        assumptions = replace(self.spec.assumptions, kernel=kernel)
        return replace(other.respecified(assumptions=assumptions), author=self.model)

    def some_runs(self, runs: Array) -> Self:
        signals, planned = (each and each.of_runs(runs) for each in (self.signals, self.planned))
        known = self.expansions
        own = tuple(known[run] if run < len(known) else () for run in runs if known)
        return replace(super().some_runs(runs), signals=signals, planned=planned, expansions=own)

    @cached_property
    def _stacked(self) -> tuple[StackedSolver | FilteredRuns, Scatter]:
        """A solver that evaluates all runs at once, and the scatter of each run's replicates."""
        ordered = self.readings[np.argsort(self.readings.runs, kind="stable")]
        edges = np.searchsorted(ordered.runs, np.arange(self.layout.n_runs + 1))
        by_run = [Merged(self.model, ordered[begin:end]) for begin, end in pairwise(edges)]
        is_alike = not self.system.channels and not self.system.expanded
        sets = [
            [*(self.constraints if is_alike else self._constraints_of(run)), *merged.groups]
            for run, merged in enumerate(by_run)
        ]
        solver = (FilteredRuns if self.is_filtered else StackedSolver)(self.model, sets)
        return solver, Scatter.of_runs([merged.scatter for merged in by_run])

    def _constraints_of(self, run: int) -> list[Rows]:
        if self.grid is None:
            return []
        return [enforced(self.model, self.grid, c, run) for c in self.model.system.constraints]
