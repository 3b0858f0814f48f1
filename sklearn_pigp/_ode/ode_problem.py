"""An initial-value problem, integrated, with readings scattered about its solution."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np

from .._base.batches import pieces
from .._base.finding import Finding
from .._base.instants import rounding_of
from .._base.messages import warn
from .._base.types import Array
from .._data.event_rows import doses_given_twice, unread_dosing_columns
from .._data.layout import Layout
from .._data.readings import Readings
from .._data.signal_checks import (
    last_by_run,
    late_starts,
    warn_if_outlasted,
    warn_of_early_impulses,
    warn_of_new_impulses,
    warn_of_rewritten_past,
)
from .._data.signals import Signals
from .._inference.laplace import Gaussian
from .._inference.optimize import Mode, climb
from .._inference.resampling import resampled
from .._inference.scoring import ascend, covariance_root
from .._operators import DifferentialOperator, Equations
from .._parameters.density import CurvedDensity, Density, Evaluation
from .._parameters.magnitudes import guess_magnitudes, vague_parameters
from .._parameters.space import ParameterSpace
from .._problem.problem import LeftOut, Problem, Uncertainty
from .._problem.queries import Query
from .._problem.runs import RunsProblem, of_runs
from .._processes.conditioned import threads_for
from .engine.records import Schedule
from .flow import Flow
from .hints import Hints, channel_sizes
from .integrator import FAILURES, MAX_STEPS, Solution
from .ode_conditional import NEARBY, ODEConditional
from .ode_model import ODEModel, ODESettings
from .positivity import never_negative, plausible_inputs, plausible_parameters
from .residuals import Residuals

_BATCH_ENTRIES = 2**20


@dataclass(frozen=True)
class Scouting:
    """A cheaper, smoother likelihood to search on. `gain` nudges states towards their readings."""

    gain: float = 0.0
    slack: float = 1.0
    max_steps: int = MAX_STEPS


@dataclass(frozen=True, kw_only=True)
class ODEProblem(RunsProblem):
    """Each run has an entry of `starts`, and `ends` holds the time of its last row.

    Predictions use the `planned` signals if there are any. If there are `experiments`, the
    likelihood is theirs: each holds some readings, with the signals under which they were taken.
    """

    kind: ClassVar[str] = "ode"
    records: ClassVar[Mapping[str, Any]] = {
        **Problem.records,
        "settings": ODESettings,
        "signals": Signals,
        "planned": Signals,
        "hints": Hints,
    }

    operator: DifferentialOperator
    settings: ODESettings
    signals: Signals
    starts: Array
    ends: Array
    hints: Hints = field(default_factory=Hints)
    n_jobs: int | None = None
    planned: Signals | None = None
    experiments: tuple[ODEProblem, ...] = ()

    @cached_property
    def equations(self) -> Equations:
        return self.operator._equations()

    @cached_property
    def model(self) -> ODEModel:
        facts = self.settings, self.summary, self.layout, self.hints, self.settled
        return ODEModel(self.equations, Flow.of(self.equations), *facts)

    @cached_property
    def residuals(self) -> Residuals:
        ordered = self.readings[np.lexsort((self.readings.points[:, 0], self.readings.runs))]
        return Residuals(self.model, ordered, len(self.starts))

    # The density

    @property
    def space(self) -> ParameterSpace:
        return self.model.space

    @property
    def size(self) -> int:
        return self.residuals.size

    def curves(self, theta: Array, slopes: bool, scouting: Scouting | None = None) -> Solution:
        """At the sorted readings, for `theta` of shape (batch, runs, names)."""
        scouting = scouting or Scouting()
        schedule = self._schedule._replace(gain=float(scouting.gain))
        return self.model.integrator.solve(
            schedule,
            theta[:, :, : len(self.model.flow.parameters)],
            min(self.settings.rtol * scouting.slack, max(self.settings.rtol, 1e-4)),
            slopes=slopes,
            depth=self._depth,
            max_steps=scouting.max_steps,
            n_jobs=self.n_jobs,
        )

    def by_run(self, theta: Array, order: int, scouting: Scouting | None = None) -> Evaluation:
        if self.experiments:
            each = (experiment.by_run(theta, order, scouting) for experiment in self.experiments)
            return Evaluation(*map(np.add.reduce, zip(*each, strict=True)))
        width = len(self.readings) * (theta.shape[2] + self.size)
        parts = [
            self.residuals.evaluate(
                theta[part], self.curves(theta[part], order > 0, scouting), order
            )
            for part in pieces(len(theta), _BATCH_ENTRIES // width)
        ]
        return (
            parts[0]
            if len(parts) == 1
            else Evaluation(*map(np.concatenate, zip(*parts, strict=True)))
        )

    @property
    def is_curved(self) -> bool:
        return not self.model.formulas

    def log_likelihood(self, theta: Array, gradient: bool = True) -> tuple[Array, Array]:
        values, gradients, _ = self.by_run(theta[:, None], int(gradient))
        return np.where(np.isnan(values[:, 0]), -np.inf, values[:, 0]), gradients[:, 0]

    def density(self, *, with_prior: bool = True) -> Density:
        return Density(self.space, self.log_likelihood, float(with_prior))

    def curved(self, *, with_prior: bool = True, scouting: Scouting | None = None) -> CurvedDensity:
        def evaluate(theta: Array, order: int) -> Any:
            return [
                each[:, 0] if each.size else each
                for each in self.by_run(theta[:, None], order, scouting)
            ]

        return CurvedDensity(self.space, evaluate, float(with_prior))

    def magnitudes(self) -> dict[str, float]:
        """Of the parameters with vague priors, and of the outputs that have no readings."""
        channels = channel_sizes(self.model.flow, self.equations, self.signals, self.hints.rate)
        rates = np.array([self.hints.rate])
        return guess_magnitudes(self.equations, self.summary, rates, self.space, channels)

    def guess_magnitudes(self) -> dict[str, float]:
        vague = [name for name in vague_parameters(self.space) if name in self.equations.parameters]
        guess = self.magnitudes() if vague else {}
        guess = {name: guess[name] for name in vague}
        for name in set(vague_parameters(self.space)) - set(vague):
            guide = self.space.by_name[name].guide
            guess |= {name: guide._magnitude()} if guide and self.space.by_name[name].given else {}
        return guess

    def threads(self, other_size: int = 0) -> AbstractContextManager[None]:
        return threads_for(self, other_size)

    # Conditioning

    def uncertainty_about(self, mode: Array) -> Callable[[Array], Uncertainty]:
        """The covariance comes from Fisher's information and the priors."""

        def at(theta: Array) -> Uncertainty:
            space, u = self.space, self.space.coordinates(theta)
            root = covariance_root(self.curved(), u[0], 1e-6)
            # A noise level's own width is no part of the curve's.
            precision, physical = np.linalg.inv(root @ root.T), space.physical
            log_volume = -np.linalg.slogdet(precision[np.ix_(physical, physical)])[1] / 2
            return Uncertainty(space.copies.T * space.joint.map(u).value_slope @ root, log_volume)

        return at

    def carrying(self, root: Array) -> Self:
        return self._with_root(root)

    def top_from(self, point: Array, *, with_prior: bool, tolerance: float = 1e-4) -> Mode:
        curved = self.curved(with_prior=with_prior)
        if self.is_curved and len(point):
            return ascend(curved, point[None], tolerance=tolerance, max_steps=100)[0]
        root = covariance_root(curved, point, 4.0)
        return climb(self.density(with_prior=with_prior), point, tolerance=tolerance, root=root)

    @property
    def learns_from_new_readings(self) -> bool:
        return bool(self.space.learned)

    def updated_draws(self, theta: Array, before: Problem, runs: Array) -> Array:
        u = self.space.coordinates(theta)
        mode = self.top_from(np.median(u, axis=0), with_prior=True).point
        laplace = Gaussian(mode, covariance_root(self.curved(), mode, 0.25))
        return self.space.theta_at(resampled(u, before.density(), self.density(), laplace))

    def as_new_run(self) -> Self:
        empty = {"readings": self.readings[:0], "signals": Signals.none(), "planned": None}
        return self._alike(**empty, ends=self.starts, experiments=self._experiments)

    def with_layout(self, layout: Layout, X: Any) -> Self:
        if layout.n_runs == len(self.starts):
            return self
        _, times, runs = layout.read_signals(X, names=())
        first, last = np.full(layout.n_runs, np.inf), np.full(layout.n_runs, -np.inf)
        np.fmin.at(first, runs, times)
        np.fmax.at(last, runs, times)
        start, (time,), known = Flow.of(self.equations).start, layout.inputs, len(self.starts)
        if start is None and time in self.equations.domain:
            start = layout.setting(time, list(self.equations.domain[time]))[0]
        starts = np.append(
            self.starts, (first if start is None else np.full(len(first), start))[known:]
        )
        ends = np.append(self.ends, last[known:])
        wider = {"layout": layout, "starts": starts, "ends": ends}
        experiments = tuple(e._alike(readings=e.readings, **wider) for e in self.experiments)
        return self._alike(readings=self.readings, experiments=experiments, **wider)

    def some_runs(self, runs: Array, **changes: Any) -> Self:
        planned = self.planned and of_runs(self.planned, runs)
        own: dict[str, Any] = {
            "signals": of_runs(self.signals, runs),
            "starts": self.starts[runs],
            "ends": self.ends[runs],
        }
        experiments = (experiment.some_runs(runs, **changes) for experiment in self.experiments)
        own["experiments"] = tuple(each for each in experiments if len(each.readings))
        return super().some_runs(runs, **own, planned=planned, **changes)

    def for_inputs(self, X: Any, *, scored: bool = False, wary: bool = False) -> Self:
        if not self.layout.signals:
            return self
        given, times, runs = self.layout.read_signals(X)
        current, kinds = self.planned or self.signals, self.layout.signals
        asked_until = last_by_run(times, runs, len(self.starts))
        warn_if_outlasted(current, given, kinds, asked_until, self.starts, self.ends)
        if not (scored and warn_of_new_impulses(current, given, kinds, self.ends)) and wary:
            warn_of_rewritten_past(current, given, kinds, self.ends, asked_until)
        fresh = given[~np.isin(given.runs, current.runs)]
        warn_of_early_impulses(fresh, kinds, self.starts)
        late = late_starts(fresh, kinds, self.equations.sources, self.starts, (runs, times))
        for finding in (
            *late,
            *unread_dosing_columns(self.layout, X),
            *doses_given_twice(self.layout, X),
        ):
            warn(finding.message)
        ends = np.maximum(self.ends, last_by_run(given.times, given.runs, len(self.starts)))
        return self._alike(planned=current.replaced_by(given), ends=ends) if len(given) else self

    def extended(self, readings: Readings) -> Self:
        return self.with_readings(readings)

    def with_readings(self, readings: Readings) -> Self:
        self.check_readings(readings)
        joined = Readings.join([self.readings, readings])
        signals = self.planned or self.signals
        *earlier, last = self._experiments
        # A discrepancy ties readings of one run together, so they must share an experiment.
        if self.model.formulas and len(self.readings):
            added = Readings.join([last.readings, readings])
        else:
            earlier, added = [*earlier, last], readings
        experiments = (*earlier, self._alike(readings=added, signals=signals, experiments=()))
        ends = np.maximum(
            self.ends, last_by_run(readings.points[:, 0], readings.runs, len(self.ends))
        )
        return self._alike(readings=joined, signals=signals, ends=ends, experiments=experiments)

    def on_sample(self, sample: Readings) -> Self:
        return self._alike(readings=sample, experiments=())

    @property
    def _experiments(self) -> tuple[ODEProblem, ...]:
        return self.experiments or (self,)

    def conditionals(self, theta: Array, n_joint: int = 0) -> Iterator[ODEConditional]:
        root = np.zeros((theta.shape[1], 0)) if self.uncertainty is None else self.uncertainty
        never_negative = cache(partial(self._never_negative, theta, root))
        solve_nearby = partial(self._solve_nearby, theta[:1], root)
        root = root[self.model.moving]
        for part in pieces(len(theta), min(_BATCH_ENTRIES // max(self.size, n_joint) ** 2, 400)):
            some, fitted = theta[part], {}
            if self.residuals.correlated:
                with np.errstate(all="ignore"):
                    curves = self.curves(some[:, None], bool(root.size))
                    for each in self.residuals.correlated:
                        *moments, slopes = self.residuals.about_curves(each, some[:, None], curves)
                        fitted[each.output] = each.process(some[:, None], *moments), slopes
            yield ODEConditional(
                self.model,
                some,
                partial(self.solve, some),
                fitted,
                root,
                never_negative,
                solve_nearby,
            )

    def leave_one_out(self, theta: Array) -> list[LeftOut]:
        return self.leave_one_out_by_run(theta[:, None])

    def leave_one_out_by_run(self, theta: Array) -> list[LeftOut]:
        residuals = self.residuals
        curves, found = self.curves(theta, False), {}
        misses = residuals.readings.values - curves.values
        scores, densities = np.empty((2, *misses.shape))
        for output, where in residuals.independent.items():
            noise = residuals.noise_of(output, theta, where)
            arguments = residuals.readings.values[where], curves.values[:, where], *noise
            scores[:, where] = self.model.likelihood(output).scores(*arguments)
            densities[:, where] = self.model.likelihood(output).log_density(*arguments)[0]
        for part in residuals.correlated:
            about, variances, _ = residuals.about_curves(part, theta, curves)
            precision = part.precisions(theta, variances)
            miss = -part.score(theta, about, variances, True).by_residuals / precision
            where, is_logged = part.where, self.model.is_logged(part.output)
            scores[:, where], y = miss * np.sqrt(precision), residuals.readings.values[where]
            misses[:, where] = -y * np.expm1(-miss) if is_logged else miss
            density = 0.5 * (np.log(precision / (2 * np.pi)) - scores[:, where] ** 2)
            densities[:, where] = density - np.log(y) if is_logged else density
        whole = LeftOut("", residuals.readings, misses, scores, densities)
        for index in np.unique(whole.readings.outputs):
            own = np.flatnonzero(whole.readings.outputs == index)
            found[self.model.outputs[index]] = whole[own[np.argsort(whole.readings.rows[own])]]
        return [replace(each, output=output) for output, each in found.items()]

    def check_points(self, points: Array, runs: Array) -> None:
        starts = self.starts[runs]
        for row in np.flatnonzero(points[:, 0] < starts - rounding_of(starts, 0.0))[:1]:
            raise ValueError(
                f"The solution starts at {self.layout.inputs[0]} = {self.starts[runs[row]]:g}, so "
                f"it has no value at {points[row, 0]:g}. Move the start with the operator's "
                "`domain` or its conditions."
            )

    def check_readings(self, readings: Readings) -> None:
        """Refuse readings that the likelihood cannot produce."""
        for index in np.unique(readings.outputs):
            own, output = readings[readings.outputs == index], self.model.outputs[index]
            likelihood, family = self.model.likelihood(output), self.model.families[output]
            for row in np.flatnonzero(~likelihood.accepts(own.values))[:1]:
                raise ValueError(
                    f"Row {own.rows[row]} reads {own.values[row]:g} for {output!r}, but under the "
                    f"likelihood {family!r} each reading must be {likelihood.demand}. Set it to "
                    'NaN, or choose another likelihood, such as "combined".'
                )
            if not likelihood.settings and (own.scales != 1).any():
                raise ValueError(
                    f'{output!r} is "poisson", which has no noise for noise_scale to scale.'
                )
        for row in readings.rows[readings.scales == 0][:1]:
            raise ValueError(
                f"noise_scale is 0 in row {row}, but an integrated curve cannot be made to pass "
                "through a reading. Give a known start as a condition, or use a small scale."
            )

    # Description

    @property
    def box(self) -> tuple[Array, Array]:
        return self.starts.min(keepdims=True), self.ends.max(keepdims=True)

    @property
    def span(self) -> Array:
        return self.model.scales.span

    @property
    def sizes(self) -> Mapping[str, float]:
        return self.model.sizes

    def parts(self, output: str) -> list[str]:
        return self.model.parts(output)

    def knows_noise(self, output: str) -> bool:
        endings = self.model.likelihood(output).settings
        return all(f"noise.{output}{ending}" in self.space.names for ending in endings)

    @property
    def has_equation(self) -> bool:
        return True

    @property
    def smooths_readings(self) -> bool:
        return bool(self.model.formulas)

    @property
    def robust_outputs(self) -> list[str]:
        return [output for output, family in self.model.families.items() if family == "student"]

    def doubts_of_setting(self) -> list[Finding]:
        read_at = self.readings.runs, self.readings.points[:, 0]
        sources = self.equations.sources if self.layout.signals else ()
        return late_starts(self.signals, self.layout.signals, sources, self.starts, read_at)

    def doubts_of_draws(self, theta: Array) -> list[Finding]:
        """Draws never fall where the integration fails, so look a little beyond them."""
        u = self.space.coordinates(theta[:: max(len(theta) // 200, 1)])
        return self.cut_off(
            self.space.theta_at(u.mean(axis=0) + 1.3 * (u - u.mean(axis=0)))[:, None]
        )

    def doubts_of_run_draws(self, theta: Array) -> list[Finding]:
        return self.cut_off(theta)

    def cut_off(self, theta: Array) -> list[Finding]:
        """Whether the integration fails for many of these plausible parameters."""
        outcomes = self.curves(theta, False).outcomes.max(axis=1)
        if np.mean(outcomes > 0) < 0.02:
            return []
        message = (
            f"The solution {FAILURES[outcomes.max()]} for about {np.mean(outcomes > 0):.0%} of the "
            "parameters that are otherwise plausible. These count as impossible, which cuts off "
            "part of the posterior. If they are unphysical, narrow the priors to say so."
        )
        return [Finding("convergence", (), message)]

    def to_state(self) -> dict[str, Any]:
        return {key: value for key, value in super().to_state().items() if key != "experiments"}

    def _solve_nearby(self, theta: Array, root: Array, query: Query) -> Array:
        """Positive parameters move by factors, as they do in Laplace's Gaussian."""
        priors = (self.space.priors.get(self.space.source[name]) for name in self.space.names)
        is_positive = [prior is not None and not prior._is_signed() for prior in priors]
        steps = NEARBY * np.vstack([root.T, -root.T])
        with np.errstate(all="ignore"):
            moved = np.where(is_positive, theta * np.exp(steps / theta), theta + steps)
        return self.solve_at(moved, query, self.settings.rtol, False).values

    def _never_negative(self, theta: Array, root: Array) -> list[bool]:
        flow, signals = self.model.flow, self.planned or self.signals
        probes = plausible_parameters(flow, self.space, theta, root)
        probes |= plausible_inputs(flow, signals, self.layout.signals, self.starts[0], self.ends[0])
        return never_negative(flow, probes)

    def _alike(self, **changes: Any) -> Self:
        copy = super()._alike(**changes)
        kept = () if "readings" in changes else {"residuals", "_schedule"} & vars(self).keys()
        vars(copy).update({name: vars(self)[name] for name in kept})
        return copy

    @cached_property
    def _depth(self) -> float:
        """How far below its largest an output has been read, where errors count as shares."""
        depths = [1.0]
        for index, output in enumerate(self.model.outputs):
            sizes = np.abs(self.readings.values[self.readings.outputs == index])
            if self.model.families[output] in ("lognormal", "combined") and sizes.any():
                depths.append(sizes[sizes > 0].min() / sizes.max())
        return min(depths)

    @cached_property
    def _schedule(self) -> Schedule:
        own = self.residuals.readings
        queries = own.runs, own.points[:, 0], own.outputs
        schedule = self.model.integrator.schedule(self.starts, self.signals, *queries)
        targets = own.values.copy()
        for index in np.unique(own.outputs):
            # Noise must not pull an amount below zero, where its equation may mean nothing.
            values = targets[own.outputs == index]
            if values.min() > -0.2 * values.max():
                targets[own.outputs == index] = np.maximum(
                    values, min(np.abs(values).min(), 1e-3 * values.max())
                )
        return schedule._replace(targets=targets)

    def solve_at(
        self, theta: Array, query: Query, rtol: float, slopes: bool, max_steps: int = MAX_STEPS
    ) -> Solution:
        """For one run, under the planned signals."""
        order, integrator = np.argsort(query.points[:, 0], kind="stable"), self.model.integrator
        queries = np.zeros(len(query), dtype=int), query.points[order, 0], query.outputs[order]
        schedule = integrator.schedule(self.starts, self.planned or self.signals, *queries)
        parameters = theta[:, None, : len(self.model.flow.parameters)]
        limits: dict[str, Any] = {
            "depth": self._depth,
            "max_steps": max_steps,
            "n_jobs": self.n_jobs,
        }
        found = integrator.solve(schedule, parameters, rtol, slopes=slopes, **limits)
        back = np.argsort(order)
        return Solution(found.values[:, back], found.slopes[:, back], found.outcomes)

    def solve(self, theta: Array, query: Query, slopes: bool) -> Solution:
        """As `solve_at`, with draws for which it fails replaced by others."""
        found = self.solve_at(theta, query, self.settings.rtol, slopes)
        members, failed = np.arange(len(theta)), found.outcomes[:, 0] > 0
        if failed.any():
            fault = f"The solution {FAILURES[found.outcomes.max()]} before {query.points.max():g}"
            if failed.all():
                raise ValueError(f"{fault}. Ask for earlier times, or check the parameters.")
            warn(f"{fault} for {failed.sum()} of {len(failed)} draws. Predictions leave those out.")
            members[failed] = np.resize(members[~failed], failed.sum())
        return Solution(found.values[members], found.slopes[members], found.outcomes)
