"""The plain facts of a fit, from which its model and solver are rebuilt."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .._base.types import Array
from .._data.layout import Layout
from .._data.readings import Readings, Summary
from .._gp.collocation import Grid
from .._gp.emulator import EmulatorModel, Runs
from .._gp.model import Assumptions, Model
from .._gp.rows import Rows
from .._operators import DifferentialOperator, LinearForm, System
from .._parameters.density import Density
from .._solvers.exact import ExactSolver
from .._solvers.interface import Solver
from .._solvers.sparse import SparseSolver, exact_readings
from .._solvers.stores import LocalStore, Store


@dataclass(frozen=True)
class Problem:
    """Settings and data. With `inducing` the solver is sparse; with `runs` there is an emulator.

    If the noisy rows live in `remote`, then `readings` holds only the exact ones.
    """

    operator: DifferentialOperator | None
    assumptions: Assumptions
    layout: Layout
    summary: Summary
    readings: Readings
    grid: Grid | None = None
    inducing: dict[str, Array] | None = None
    approximation: str | None = None
    runs: Runs | None = None
    remote: Store | None = None
    n_jobs: int | None = None
    saved_sums: dict[bytes, Any] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        return Problem, tuple(getattr(self, name) for name in self.__dataclass_fields__)

    @cached_property
    def system(self) -> System:
        return (
            System.plain(self.layout.inputs) if self.operator is None else self.operator._system()
        )

    @cached_property
    def model(self) -> Model:
        low, high = self.summary.low, self.summary.high
        if self.grid is not None:
            low, high = np.minimum(low, self.grid.low), np.maximum(high, self.grid.high)
        if self.runs is not None:
            return EmulatorModel(self.system, self.assumptions, self.summary, self.runs)
        measurable = self.layout.outputs if self.layout.is_long else self.layout.columns
        return Model(self.system, self.assumptions, self.summary, measurable, (low, high))

    @cached_property
    def constraints(self) -> list[Rows]:
        if isinstance(self.model, EmulatorModel):
            return [self.model.simulated]
        return [] if self.grid is None else self.grid.rows(self.system)

    @cached_property
    def store(self) -> Store:
        return self.remote or LocalStore(self.readings, self.n_jobs)

    @cached_property
    def solver(self) -> Solver:
        if self.inducing is None:
            return ExactSolver(self.model, self.readings, self.constraints)
        solver = self.sparse_solver(self.inducing)
        solver.saved = self.saved_sums
        return solver

    def sparse_solver(
        self, inducing: dict[str, Array], *, reuse: bool = True, fitc: bool | None = None
    ) -> SparseSolver:
        fitc = self.approximation == "fitc" if fitc is None else fitc
        data = [self.store], self._exact, self.constraints
        return SparseSolver(self.model, *data, self.inducing_rows(inducing), fitc, reuse=reuse)

    @cached_property
    def _exact(self) -> Readings:
        return exact_readings(self.readings, self.model)

    def inducing_rows(self, inducing: dict[str, Array]) -> list[Rows]:
        """An output's inducing variables include its discrepancy and bias, unless listed apart."""
        groups = []
        for name, points in inducing.items():
            form = self.model.process_form(name)
            if name in self.model.outputs:
                apart = {f"discrepancy.{name}", f"bias.{name}"} & set(inducing)
                terms = self.model.form(name).terms
                form = LinearForm(tuple(term for term in terms if term[0][0] not in apart))
            groups.append(Rows.at(name, form, points))
        return groups

    def density(self, *, with_prior: bool = True) -> Density:
        weights = 1.0 if with_prior else self.model.guarded()
        return Density(self.model.space, self.solver.log_likelihood, weights)

    def theta(self, values: dict[str, Any]) -> Array:
        """Values by name, numbers or arrays of draws, as rows of parameter vectors."""
        space = self.model.space
        if not space.learned:
            return space.theta(np.empty((1, 0)))
        return space.theta(np.column_stack([np.ravel(values[name]) for name in space.learned]))
