"""A physics-informed Gaussian process, approximated through inducing variables."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import InitVar, dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self, cast

import numpy as np

from .._base.batches import pieces
from .._base.finding import Finding
from .._base.types import Array
from .._data.readings import Readings
from .._gp.gp_problem import GPProblem
from .._gp.model.gp_model import Model
from .._operators import LinearForm
from .._problem.described import Description
from .._problem.record import stored_as
from .._problem.uncertainty import differencing_points
from .._processes.conditioned import CHUNK_ENTRIES, Conditioned
from .._processes.rows import Rows, distinct
from .chunk_store import ChunkStore, LocalChunks
from .chunks import Sums
from .dask_store import AbsentStore
from .sparse_solver import MAX_LEFT_OUT, SparseSolver

Inducing = dict[str, Array]

_INSPECTED_ROWS = 2000
# In standard deviations of the fitted noise. Outliers too many to reach it show in any sample.
_SURPRISE = 6.0
# From so many rows, a fit repays loading the compiled programs.
_TAPED_ROWS = 20_000
_MAX_ADDED_INDUCING = 300


@dataclass(frozen=True, kw_only=True)
class SparseProblem(GPProblem):
    """If the noisy rows live in `remote`, then `readings` holds only the exact ones.

    `added` holds readings that came after the fit. `sums` has, by a parameter vector's bytes, all
    that predictions there need of the rows. They are given as `saved`, and no copy inherits them,
    since they hold for this very problem alone.
    """

    kind: ClassVar[str] = "sparse"

    approximation: str
    inducing: Inducing = field(default_factory=dict)
    n_jobs: int | None = None
    remote: ChunkStore | None = field(default=None, metadata=stored_as(None))
    added: tuple[Readings, ...] = field(default=(), metadata=stored_as(None))
    saved: InitVar[Mapping[bytes, Sums] | None] = None
    sums: Mapping[bytes, Sums] = field(init=False, metadata=stored_as(None))

    def __post_init__(self, saved: Mapping[bytes, Sums] | None) -> None:
        object.__setattr__(self, "sums", saved or {})

    @cached_property
    def store(self) -> ChunkStore:
        return self.remote or LocalChunks(self.readings, self.n_jobs)

    @cached_property
    def solver(self) -> SparseSolver:
        return self.sparse_solver(self.inducing, saved=self.sums)

    def sparse_solver(
        self, inducing: Inducing, *, fitc: bool | None = None, **options: Any
    ) -> SparseSolver:
        """Through other points. The `options` are those of `SparseSolver`."""
        fitc = self.approximation == "fitc" if fitc is None else fitc
        stores, basis = [self.store, *map(LocalChunks, self.added)], self.inducing_rows(inducing)
        for readings in self.added:
            # They may lie where the fit has no inducing points, so they bring their own.
            noisy = (
                r for r in self.model.rows(readings.sample(_MAX_ADDED_INDUCING)) if not r.exact
            )
            basis += [Rows.at(r.label, r.form, np.unique(r.points, axis=0)) for r in noisy]
        data = stores, self._exact, self.constraints, basis
        taped = self.summary.n_rows >= _TAPED_ROWS
        return SparseSolver(self.model, *data, fitc=fitc, taped=taped, **options)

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

    @property
    def has_rows(self) -> bool:
        return True

    @property
    def is_exact(self) -> bool:
        return False

    @cached_property
    def description(self) -> Description:
        return replace(self.exact_on(self.readings).description, holds_its_rows=not self.remote)

    def on_sample(self, sample: Readings) -> Self:
        return replace(self, readings=sample, remote=None)

    def exact_on(self, sample: Readings) -> GPProblem:
        facts = {each.name: vars(self)[each.name] for each in fields(GPProblem)}
        return GPProblem(**facts).on_sample(sample)

    def as_new_run(self) -> Self:
        """With no readings there is nothing to approximate, so it is solved exactly."""
        return cast(Self, self.exact_on(self.readings).as_new_run())

    def with_readings(self, readings: Readings) -> Self:
        if self.system.expanded or self.system.channels:
            return super().with_readings(readings)
        return replace(self, added=(*self.added, readings))

    def apply_check(
        self, theta: Array, check: Callable[[Self, Array], list[Finding]]
    ) -> list[Finding]:
        if self.remote is None and self.summary.noisy_count.max() <= MAX_LEFT_OUT:
            return check(self, theta)
        found = self.store.apply(_surprising, self.solver.condition(theta))
        worst = Readings.join(found).sample(MAX_LEFT_OUT - _INSPECTED_ROWS)
        bare = self.on_sample(self.readings[:0])
        return self.store.on_sample(_INSPECTED_ROWS, _checked, bare, worst, theta, check)

    def prepared(self, theta: Array, root: Array | None = None) -> Self:
        # With the rows at hand, the sums for many draws are not worth their space.
        if len(theta) > 1 and self.remote is None:
            return self
        if root is not None:
            theta = np.vstack([theta, differencing_points(self.space, theta, root)])
        return replace(self, saved={**self.sums, **self.solver.sums_by_vector(theta)})

    def to_state(self) -> dict[str, Any]:
        sums = {theta: dict(vars(each)) for theta, each in self.sums.items()}
        return super().to_state() | {"remote": self.remote is not None, "sums": sums}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        saved = {theta: Sums(**each) for theta, each in state["sums"].items()}
        remote = AbsentStore() if state["remote"] else None
        return replace(super().from_state(state), remote=remote, saved=saved)

    @cached_property
    def _exact(self) -> Readings:
        return Readings.join([self.model.exact_of(each) for each in (self.readings, *self.added)])


def _surprising(readings: Readings, process: Conditioned[Model]) -> Readings:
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
    problem: SparseProblem,
    worst: Readings,
    theta: Array,
    check: Callable[[SparseProblem, Array], list[Finding]],
) -> list[Finding]:
    joined = Readings.join([worst, sample])
    once = distinct(np.column_stack([joined.rows, joined.outputs]))[0]
    return check(problem.on_sample(joined[once]), theta)
