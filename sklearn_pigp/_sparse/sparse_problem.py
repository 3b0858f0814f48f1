"""A physics-informed Gaussian process, approximated through inducing variables."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from .._base.batches import pieces
from .._base.finding import Finding
from .._base.types import Array
from .._data.readings import Readings
from .._gp.gp_problem import GPProblem
from .._operators import LinearForm
from .._problem.problem import Problem
from .._problem.uncertainty import shifted
from .._processes.conditioned import CHUNK_ENTRIES, Conditioned
from .._processes.rows import Rows, distinct
from .chunk_store import LocalStore, Store
from .chunks import Sums
from .dask_store import AbsentStore
from .sparse_solver import MAX_LEFT_OUT, SparseSolver, exact_readings

Inducing = dict[str, Array]

_INSPECTED_ROWS = 2000
# In standard deviations of the fitted noise. Outliers too many to reach it show in any sample.
_SURPRISE = 6.0
# From so many rows, a fit repays loading the compiled programs.
_TAPED_ROWS = 20_000


@dataclass(frozen=True, kw_only=True)
class SparseProblem(GPProblem):
    """If the noisy rows live in `remote`, then `readings` holds only the exact ones."""

    kind: ClassVar[str] = "sparse"

    approximation: str
    inducing: Inducing = field(default_factory=dict)
    remote: Store | None = None
    n_jobs: int | None = None
    sums: dict[bytes, Sums] = field(default_factory=dict, init=False)

    @cached_property
    def store(self) -> Store:
        return self.remote or LocalStore(self.readings, self.n_jobs)

    @cached_property
    def solver(self) -> SparseSolver:
        solver = self.sparse_solver(self.inducing)
        solver.saved = self.sums
        return solver

    def sparse_solver(
        self, inducing: Inducing, *, reuse: bool = True, fitc: bool | None = None
    ) -> SparseSolver:
        fitc = self.approximation == "fitc" if fitc is None else fitc
        data = [self.store], self._exact, self.constraints, self.inducing_rows(inducing)
        taped = self.summary.n_rows >= _TAPED_ROWS
        return SparseSolver(self.model, *data, fitc, reuse=reuse, taped=taped)

    def inducing_rows(self, inducing: Inducing) -> list[Rows]:
        """An output's inducing variables include its discrepancy and bias, unless listed apart."""
        groups = []
        for name, points in inducing.items():
            form = self.model.process_form(name)
            if name in self.model.outputs:
                apart = {f"discrepancy.{name}", f"bias.{name}"} & set(inducing)
                terms = self.model.form(name).terms
                form = LinearForm(tuple(term for term in terms if term[0][0] not in apart))
            groups.append(Rows.at(name, form, self.model.locate(points)))
        return groups

    def on_sample(self, sample: Readings) -> Self:
        return replace(self, readings=sample, remote=None)

    @property
    def _has_rows(self) -> bool:
        return True

    def exact_on(self, sample: Readings) -> GPProblem:
        facts = {field.name: getattr(self, field.name) for field in fields(GPProblem)}
        return GPProblem(**facts).on_sample(sample)

    def inspect(
        self, theta: Array, check: Callable[[Problem, Array], list[Finding]]
    ) -> list[Finding]:
        if self.remote is None and self.summary.noisy_count.max() <= MAX_LEFT_OUT:
            return check(self, theta)
        self.solver.save(theta)
        found = self.store.apply(_surprising, self.solver.condition(theta))
        worst = Readings.join(found).sample(MAX_LEFT_OUT - _INSPECTED_ROWS)
        bare = self.on_sample(self.readings[:0])
        return self.store.on_sample(_INSPECTED_ROWS, _checked, bare, worst, theta, check)

    def prepare(self, theta: Array) -> None:
        # With the rows at hand, the sums for many draws are not worth their space.
        if len(theta) == 1 or self.remote is not None:
            self.solver.save(theta)
        if self.uncertainty is not None:
            self.solver.save(shifted(theta[0], self.uncertainty))

    @property
    def holds_its_rows(self) -> bool:
        return self.remote is None

    def as_new_run(self) -> GPProblem:
        return self.exact_on(self.readings[:0]).as_new_run()

    @property
    def inducing_points(self) -> Mapping[str, Array]:
        return self.inducing

    def to_state(self) -> dict[str, Any]:
        sums = {theta: dict(vars(each)) for theta, each in self.sums.items()}
        return super().to_state() | {"remote": self.remote is not None, "sums": sums}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        facts = {**state, "remote": AbsentStore() if state["remote"] else None}
        sums = facts.pop("sums")
        problem = super().from_state(facts)
        problem.sums.update({theta: Sums(**each) for theta, each in sums.items()})
        return problem

    @cached_property
    def _exact(self) -> Readings:
        return exact_readings(self.readings, self.model)


def _surprising(readings: Readings, process: Conditioned) -> Readings:
    """The noisy readings that lie far from the fitted mean."""
    model, found = process.model, [readings[:0]]
    for rows in model.rows(readings):
        if not rows.known and rows.source is not None:
            parts = pieces(len(rows), CHUNK_ENTRIES // process.shift.size)
            misses = rows.values - np.concatenate([process.mean(rows[part])[0] for part in parts])
            noise = process.theta[0, model.space.names.index(str(rows.noise))]
            far = misses**2 > (_SURPRISE * noise) ** 2 * rows.weights
            found.append(rows.source[far].sample(MAX_LEFT_OUT))
    return Readings.join(found)


def _checked(
    sample: Readings,
    problem: Problem,
    worst: Readings,
    theta: Array,
    check: Callable[[Problem, Array], list[Finding]],
) -> list[Finding]:
    joined = Readings.join([worst, sample])
    once = distinct(np.column_stack([joined.rows, joined.outputs]))[0]
    return check(problem.on_sample(joined[once]), theta)
