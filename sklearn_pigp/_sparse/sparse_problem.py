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
from .._gp.gp_problem import AnyGP, GPProblem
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

# The inducing points, of shape (count, inputs), by the name of an output or a process.
Inducing = dict[str, Array]
# Looks for faults in a problem's residuals, at some parameter vectors.
Check = Callable[[AnyGP, Array], list[Finding]]

# From so many rows, a fit repays loading the compiled programs.
_TAPED_ROWS = 20_000
# Readings added after a fit bring at most so many inducing points an output, to bound the cost.
_MAX_ADDED_INDUCING = 300


class Tuning:
    # Checks of the residuals see a sample of each output, which is enough to show a pattern.
    inspected_rows = 2000
    # They also see the readings that miss by this many standard deviations of the fitted noise.
    # Outliers too many to reach it show in any sample.
    surprise = 6.0


@dataclass(frozen=True, kw_only=True)
class SparseProblem(GPProblem):
    """A `GPProblem` whose likelihood and predictions go through inducing variables.

    Attributes
    ----------
    approximation
        "vfe" or "fitc".
    remote
        The store of rows on a cluster. If there is one, `readings` holds only the exact readings.
    added
        Readings that came after the fit.
    sums
        All that predictions need of the rows, by the bytes of a parameter vector. With these, a
        stored model predicts without its rows. They are passed in as `saved`, so that no copy
        inherits them, since they hold for this very problem alone.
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
        """A solver through the given points. `fitc` overrides the problem's approximation.

        The `options` are passed on to `SparseSolver`.
        """
        fitc = self.approximation == "fitc" if fitc is None else fitc
        stores, basis = [self.store, *map(LocalChunks, self.added)], self.inducing_rows(inducing)
        for readings in self.added:
            # They may lie where the fit has no inducing points, so they bring their own.
            groups = self.model.rows(readings.sample(_MAX_ADDED_INDUCING))
            noisy = (rows for rows in groups if not rows.exact)
            basis += [Rows.at(r.label, r.form, np.unique(r.points, axis=0)) for r in noisy]
        data = stores, self._exact, self.constraints, basis
        taped = self.summary.n_rows >= _TAPED_ROWS
        return SparseSolver(self.model, *data, fitc=fitc, taped=taped, **options)

    def inducing_rows(self, inducing: Inducing) -> list[Rows]:
        """The rows of the inducing variables, in a group for each name.

        An output's variables include its discrepancy and bias, unless those have their own points.
        """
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
        exact = self.exact_on(self.readings).description
        return replace(exact, holds_its_rows=not self.remote, basis_points=self.inducing)

    def on_sample(self, sample: Readings) -> Self:
        return replace(self, readings=sample, remote=None)

    def exact_on(self, sample: Readings) -> GPProblem:
        facts = {each.name: vars(self)[each.name] for each in fields(GPProblem)}
        return GPProblem(**facts).on_sample(sample)

    def as_new_run(self) -> Self:
        """A run with no readings has nothing to approximate, so it is solved exactly."""
        return cast(Self, self.exact_on(self.readings).as_new_run())

    def with_readings(self, readings: Readings) -> Self:
        if self.system.expanded or self.system.channels:
            return super().with_readings(readings)
        return replace(self, added=(*self.added, readings))

    def apply_check(self, theta: Array, check: Check[Self]) -> list[Finding]:
        """Apply a check to all the rows if they are few, else to a sample and the worst misses."""
        if self.remote is None and self.summary.noisy_count.max() <= MAX_LEFT_OUT:
            return check(self, theta)
        found = self.store.apply(_surprising, self.solver.condition(theta))
        worst = Readings.join(found).sample(MAX_LEFT_OUT - Tuning.inspected_rows)
        arguments = self.without_readings(), worst, theta, check
        return self.store.on_sample(Tuning.inspected_rows, _check_sample, *arguments)

    def prepared(self, theta: Array, root: Array | None = None) -> Self:
        """Save the sums over the rows that predictions at these arguments will need."""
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
            far = misses**2 > (Tuning.surprise * noise) ** 2 * rows.weights
            found.append(rows.source[far].sample(MAX_LEFT_OUT))
    return Readings.join(found)


def _check_sample(
    sample: Readings, problem: AnyGP, worst: Readings, theta: Array, check: Check[AnyGP]
) -> list[Finding]:
    """Apply a check to a sample together with the `worst` readings, each reading only once."""
    joined = Readings.join([worst, sample])
    once = distinct(np.column_stack([joined.rows, joined.outputs]))[0]
    return check(problem.on_sample(joined[once]), theta)
