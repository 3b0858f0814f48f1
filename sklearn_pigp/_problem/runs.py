"""What a method must offer for `GroupedProblem` to wrap it."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._base.finding import Finding
from .._base.types import Array
from .._data.layout import Layout
from .._data.readings import Readings
from .._parameters.density import Density, Evaluation
from .._parameters.space import ParameterSpace
from .problem import LeftOut, Problem


@dataclass(frozen=True, kw_only=True)
class RunsProblem(Problem):
    """Holds the readings of several runs. Here `theta` has shape (batch, runs, names).

    Predictions carry any `uncertainty`, a root of the covariance of a point estimate.
    """

    uncertainty: Array | None = None

    @property
    @abstractmethod
    def space(self) -> ParameterSpace: ...

    @abstractmethod
    def density(self, *, with_prior: bool = True) -> Density: ...

    @abstractmethod
    def by_run(self, theta: Array, order: int) -> Evaluation:
        """Each run's log-likelihood, with derivatives up to `order`, all in one batch."""

    @property
    def is_curved(self) -> bool:
        """Whether `by_run` takes an order of 2."""
        return False

    @abstractmethod
    def as_new_run(self) -> RunsProblem: ...

    @abstractmethod
    def leave_one_out_by_run(self, theta: Array) -> list[LeftOut]: ...

    @abstractmethod
    def doubts_of_run_draws(self, theta: Array) -> list[Finding]: ...

    def some_runs(self, runs: Array, **changes: Any) -> Self:
        """The same model on some of the runs, given in order and numbered afresh."""
        layout = replace(self.layout, groups=tuple(self.layout.groups[run] for run in runs))
        return self._alike(**{"layout": layout, "readings": of_runs(self.readings, runs)} | changes)

    def one_run(self, run: int) -> Self:
        return self.some_runs(np.array([run]), layout=self.layout.of_one_run(run))

    def with_layout(self, layout: Layout, X: Any) -> Self:
        """With room for the further groups of a layout, whose rows are in X."""
        return self if layout is self.layout else self._alike(layout=layout, readings=self.readings)

    def extended(self, readings: Readings) -> Self:
        """As `with_readings`, for any of the runs."""
        return self.on_sample(Readings.join([self.readings, readings]))

    def at_own_values(self, theta: Array) -> Self:
        """One run's problem, ready for readings that the fit never saw. `theta` has its values."""
        return self

    def to_state(self) -> dict[str, Any]:
        return {key: value for key, value in super().to_state().items() if key != "uncertainty"}

    def on_sample(self, sample: Readings) -> Self:
        return self._alike(readings=sample)

    def _with_root(self, root: Array) -> Self:
        """A copy that shares everything built so far, none of which depends on the root."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), uncertainty=root)
        return copy

    def _alike(self, **changes: Any) -> Self:
        """A copy that shares the model, which must depend on none of the changes."""
        copy = replace(self, **changes)
        vars(copy).update(
            {n: vars(self)[n] for n in {"equations", "system", "model"} & vars(self).keys()}
        )
        return copy


def of_runs(entries: Any, runs: Array) -> Any:
    """The readings or signals of some runs, given in order, with those numbered afresh."""
    chosen = entries[np.isin(entries.runs, runs)]
    return replace(chosen, runs=np.searchsorted(runs, chosen.runs))
