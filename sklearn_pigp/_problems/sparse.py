"""A physics-informed Gaussian process, approximated through inducing variables."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

from .._base.types import Array
from .._data.readings import Readings
from .._gp.rows import Rows
from .._operators import LinearForm
from .._solvers.dask_store import AbsentStore
from .._solvers.sparse import SparseSolver, exact_readings
from .._solvers.sparse_chunks import Sums
from .._solvers.stores import LocalStore, Store
from .gp import GPProblem

Inducing = dict[str, Array]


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
        data = [self.store], self._exact, self.constraints
        return SparseSolver(self.model, *data, self.inducing_rows(inducing), fitc, reuse=reuse)

    def inducing_rows(self, inducing: Inducing) -> list[Rows]:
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

    def on_sample(self, sample: Readings) -> Self:
        return replace(self, readings=sample, remote=None)

    def exact_on(self, sample: Readings) -> GPProblem:
        """The model that this one approximates, on few enough readings to solve it."""
        facts = {field.name: getattr(self, field.name) for field in fields(GPProblem)}
        return GPProblem(**facts).on_sample(sample)

    def prepare(self, theta: Array) -> None:
        # With the rows at hand, the sums for many draws are not worth their space.
        if len(theta) == 1 or self.remote is not None:
            self.solver.save(theta)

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
