"""What a method subclasses: a specification of its model, and a problem over one or more runs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, TypeVar, get_type_hints

import numpy as np

from .._base.finding import Finding
from .._base.types import Array
from .._data.layout import Layout
from .._data.readings import Readings, Summary
from .._data.timeline import Timeline
from .._inference.laplace import Gaussian, laplace
from .._inference.optimize import CLOSE, Mode, climb
from .._inference.resampling import resampled
from .._operators import DifferentialOperator
from .._parameters.density import Density, Evaluation
from .._parameters.settled import Settled
from .._parameters.space import ParameterSpace
from ..priors import Prior
from .described import LeftOut
from .fittable import SharedPosterior
from .problem import Problem
from .record import Record
from .uncertainty import Uncertainty, laplace_uncertainty

AnyRuns = TypeVar("AnyRuns", bound="RunsProblem")


@dataclass(frozen=True, kw_only=True)
class Specification(Record, ABC):
    """Everything that shapes a model and its priors, with the `layout` and `summary` of the fit.

    A model is dear to build, so it is cached here. Copies of a problem with other readings, runs or
    signals hold the same specification, and so share one model and one set of priors.
    """

    layout: Layout
    summary: Summary
    settled: Settled = field(default_factory=Settled)

    @property
    @abstractmethod
    def space(self) -> ParameterSpace:
        """The parameters of one run, under what has been `settled`."""


@dataclass(frozen=True, kw_only=True)
class RunsProblem(Problem):
    """A method's problem. Its readings may come from several runs, for `GroupedProblem` to wrap.

    A method must give `description`, `log_likelihood`, `conditionals` and `leave_one_out`, each for
    a single run. The rest has defaults, which a method replaces only to be faster or to handle
    signals. In the members that go by run, `theta` has shape (batch, runs, names).
    """

    spec: Specification

    @property
    def summary(self) -> Summary:
        return self.spec.summary

    def respecified(self, **changes: Any) -> Self:
        """The problem under another model, which is built afresh."""
        return replace(self, spec=replace(self.spec, **changes))

    def with_priors(self, priors: Mapping[str, Prior]) -> Self:
        return self.respecified(settled=self.spec.settled.with_priors(priors)) if priors else self

    def under(self, operator: DifferentialOperator, theta: Array) -> Self:
        raise ValueError("This model has no equations to change.")

    def renumbered(self, outputs: Sequence[str]) -> Self:
        """The problem whose readings and summary refer to another list of outputs."""
        layout, places = self.layout, np.array([*map(list(outputs).index, self.layout.outputs)])
        readings = replace(self.readings, outputs=places.astype(np.int16)[self.readings.outputs])
        layout, summary = replace(layout, outputs=tuple(outputs)), self.summary
        spec = replace(
            self.spec,
            layout=replace(self.spec.layout, outputs=layout.outputs),
            summary=summary.spread_over(places, len(outputs)),
        )
        return replace(self, spec=spec, layout=layout, readings=readings)

    # The density

    @property
    def space(self) -> ParameterSpace:
        return self.spec.space

    @property
    def size(self) -> int:
        return 1

    def density(self, *, with_prior: bool = True, n_evaluations: int = 0) -> Density:
        weights = self.space.prior_weights(with_prior)
        return Density(self.space, self.log_likelihood, weights, n_evaluations)

    def shared(self, point: Array, *, with_prior: bool = True) -> SharedPosterior:
        return SharedPosterior(self.density(with_prior=with_prior))

    def fixing(self, values: Mapping[str, float]) -> Self:
        self.space.check_fixable(values)
        return self.respecified(settled=self.spec.settled.with_fixed(values))

    def refit(self, point: Array, *, with_prior: bool, tolerance: float | None = None) -> Mode:
        return climb(self.density(with_prior=with_prior), point, tolerance=tolerance or CLOSE)

    # Prediction

    def uncertainty_about(self, mode: Array) -> Callable[[Array], Uncertainty]:
        return laplace_uncertainty(self.density(), mode)

    def spread_by_run(self, point: Array, root: Array) -> tuple[Array, Array]:
        theta, slopes = self.space.slopes_at(point[None])
        return theta, slopes @ root

    def along(self, timeline: Timeline, *, scored: bool = False, wary: bool = False) -> Self:
        return self if timeline.layout is self.layout else replace(self, layout=timeline.layout)

    def as_new_run(self) -> Self:
        return self.on_sample(self.readings[:0])

    def with_readings(self, readings: Readings) -> Self:
        return self.on_sample(Readings.join([self.readings, readings]))

    def on_sample(self, sample: Readings) -> Self:
        return replace(self, readings=sample)

    def updated_draws(self, theta: Array, before: Self, runs: Array) -> Array:
        u = self.space.coordinates(theta)
        gaussian = self._gaussian_at(self.refit(np.median(u, axis=0), with_prior=True).point)
        return self.space.theta_at(resampled(u, before.density(), self.density(), gaussian))

    def _gaussian_at(self, mode: Array) -> Gaussian:
        return laplace(self.density(), mode)

    # What groups need

    def by_run(self, theta: Array, order: int) -> Evaluation:
        """Each run's log-likelihood, with derivatives up to `order`."""
        runs = zip(self.each_run, theta.swapaxes(0, 1), strict=True)
        values, gradients = zip(*(r.log_likelihood(own, order > 0) for r, own in runs), strict=True)
        return Evaluation(np.stack(values, axis=1), np.stack(gradients, axis=1), np.zeros(0))

    @property
    def gives_information(self) -> bool:
        """Whether `by_run` takes an order of 2, and then gives Fisher's information."""
        return False

    def leave_one_out_by_run(self, theta: Array) -> list[LeftOut]:
        """`leave_one_out` for all the runs, each at its own parameters."""
        found: dict[str, list[LeftOut]] = {}
        for run in np.unique(self.readings.runs):
            for each in self.one_run(run).leave_one_out(theta[:, run]):
                readings = replace(each.readings, runs=each.readings.runs + run)
                found.setdefault(each.output, []).append(replace(each, readings=readings))
        return [LeftOut.join(parts) for parts in found.values()]

    def doubts_of_run_draws(self, theta: Array) -> list[Finding]:
        """`doubts_of_draws` for the run with the most readings, which stands for them all."""
        richest = self.readings.richest_run
        return self.one_run(richest).doubts_of_draws(theta[:, richest])

    def ready_at(self, theta: Array) -> Self:
        """One run's problem, made ready to score readings that the fit never saw near `theta`."""
        return self

    def some_runs(self, runs: Array) -> Self:
        """The same model on some of the runs, given in order and numbered afresh."""
        layout = replace(self.layout, groups=tuple(self.layout.groups[run] for run in runs))
        return replace(self, layout=layout, readings=self.readings.of_runs(runs))

    def one_run(self, run: int) -> Self:
        """The problem of one run, as if there were no others and no groups."""
        if not self.layout.groups:
            return self
        return replace(self.some_runs(np.array([run])), layout=self.layout.of_one_run(run))

    @property
    def each_run(self) -> list[Self]:
        """A separate problem for each run."""
        return self._runs_apart if self.layout.groups else [self]

    @cached_property
    def _runs_apart(self) -> list[Self]:
        return [self.one_run(run) for run in range(self.layout.n_runs)]

    # Storage

    def to_state(self) -> dict[str, Any]:
        """One flat dict. A key that the specification has too is stored once, from the problem."""
        # Every prior is spelt out, so that a better default cannot change a stored model.
        priors = {name: prior._uncut() for name, prior in self.space.priors.items()}
        settled = self.spec.settled.with_priors(priors).to_state()
        return self.spec.stored_fields() | self.stored_fields() | {"settled": settled}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        return cls.from_fields(state, spec=get_type_hints(cls)["spec"].from_fields(state))
