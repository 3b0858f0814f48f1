"""An initial-value problem with its readings: what the core fits, predicts from and diagnoses.

`ODEProblem` implements the interface in `_problem`. Its likelihood is `by_run`, which takes two
steps: `curves` integrates the equation to the times of the readings, and `Residuals` scores the
readings against those curves. The rest of the class keeps track of each run's start and signals as
predictions bring new ones.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from typing import Any, ClassVar, Self

import numpy as np

from .._base.batches import in_pieces, pieces
from .._base.finding import Finding
from .._base.instants import rounding_of
from .._base.messages import warn
from .._base.types import Array
from .._data.doses import Doses
from .._data.readings import Readings
from .._data.record_checks import warn_of_changed_doses
from .._data.signal_checks import (
    last_by_run,
    late_starts,
    warn_if_outlasted,
    warn_of_early_impulses,
    warn_of_new_impulses,
    warn_of_rewritten_past,
)
from .._data.signals import Signals
from .._data.timeline import Timeline
from .._functions.function_problem import FunctionProblem, Ranges
from .._functions.function_set import FunctionChoices, Functions
from .._inference.laplace import Gaussian
from .._inference.optimize import CLOSE, Mode, climb
from .._inference.scoring import ascend, covariance_root
from .._operators import DifferentialOperator
from .._parameters.density import WORTH_COMPILING, CurvedDensity, Density, Evaluation
from .._parameters.magnitudes import CHANGES, guess_magnitudes
from .._problem.described import Description, LeftOut
from .._problem.fittable import Quadratic
from .._problem.record import stored_as
from .._problem.uncertainty import Uncertainty
from .arrivals import check_doses
from .course import Course
from .forecast import Forecaster
from .hints import channel_sizes, nudging_targets
from .integrator import FAILURES, MAX_STEPS, Effort
from .legs import Drive
from .lookups import argument_values, ranges_of
from .ode_conditional import ODEConditional
from .ode_model import ODEModel, ODESpecification
from .parts import Parts, course_in_parts
from .residuals import Curves, Residuals

# A batch is evaluated in pieces whose arrays have about this many entries, to bound the memory.
_BATCH_ENTRIES = 2**20


class Tuning:
    # However much a search eases the tolerance, a rougher curve than this could mislead it.
    loosest_rtol = 1e-4
    # The least curvature credited to any direction, where a prior's is about 1. It keeps a climb's
    # first steps short, keeps proposed draws near the priors, and leaves a band all but untouched.
    climb_curvature, proposal_curvature, band_curvature = 4.0, 0.25, 1e-6
    # A refit has one start and no later stage to finish its climb, so it gets many steps.
    refit_steps = 100
    # Draws are thinned to about this many, to save time, and spread by this factor to reach the
    # places that the sampler could not enter.
    n_draws, widening = 200, 1.3
    # Failures at a smaller share of plausible parameters cut off too little to mention.
    failing_share = 0.02
    # Nudges fade gradually enough for each stage of a search to start near its own peak.
    gains = 0.6, 0.25, 0.08, 0.02
    # Amended equations may take this many times the steps that the fit needs, or than a few.
    more_steps, few_steps = 8, 250


@dataclass(frozen=True)
class Easing:
    """Changes to the integration that make the likelihood cheaper and smoother for a search.

    At each reading, the measured state is nudged by the share `gain` of the way towards it. `slack`
    multiplies the tolerance, and an integration is given up after about `max_steps`.
    """

    gain: float = 0.0
    slack: float = 1.0
    max_steps: int = MAX_STEPS


UNEASED = Easing()


@dataclass(frozen=True, kw_only=True)
class ODEProblem(FunctionProblem):
    """An initial-value problem, with readings that scatter about its solution.

    Attributes
    ----------
    signals, doses
        The signals, and any dosing records, under which the readings were taken.
    starts, ends
        For each run, the time at which its integration starts, and the time of its last row.
    planned, planned_doses
        Those for predictions, if they differ.
    experiments
        If readings were added after the fit, perhaps under other signals, each set of readings is a
        problem of its own here. The log-likelihood is then the sum of theirs.
    easing
        What applies where a call asks for none. It does nothing in a problem that is stored.
    """

    kind: ClassVar[str] = "ode"
    # The gain in log-density that the steps' changing errors can hide from a climb.
    roughness: ClassVar[float] = 0.0

    spec: ODESpecification
    signals: Signals
    starts: Array
    ends: Array
    n_jobs: int | None = None
    planned: Signals | None = None
    doses: Doses | None = None
    planned_doses: Doses | None = None
    experiments: tuple[ODEProblem, ...] = field(default=(), metadata=stored_as(None))
    easing: Easing = field(default=UNEASED, metadata=stored_as(None))

    @property
    def model(self) -> ODEModel:
        return self.spec.model

    @property
    def drive(self) -> Drive:
        """What drove the runs while the readings were taken."""
        return Drive(self.starts, self.signals, self.doses)

    @cached_property
    def residuals(self) -> Residuals:
        """The scorer of the readings. It holds them sorted by run and time, as `curves` does."""
        ordered = self.readings[np.lexsort((self.readings.points[:, 0], self.readings.runs))]
        return Residuals(self.model, ordered, len(self.starts))

    # The density

    @property
    def size(self) -> int:
        return self.residuals.size if self.model.formulas else 1

    def curves(self, theta: Array, slopes: bool, easing: Easing = UNEASED) -> Curves:
        """The solution at the sorted readings, for `theta` of shape (batch, runs, names)."""
        easing = self.easing if easing is UNEASED else easing
        nudging = (float(easing.gain), self._targets) if easing.gain else None
        found = self.course.solve(theta, self.effort(easing), slopes, nudging)
        if (count := len(self.readings)) == found.values.shape[1]:
            return Curves(*found)
        return Curves(*found.at(slice(count)), scatter=found.at(slice(count, None)))

    def effort(self, easing: Easing = UNEASED) -> Effort:
        rtol = self.spec.settings.rtol
        rtol = min(rtol * easing.slack, max(rtol, Tuning.loosest_rtol))
        return Effort(rtol, self._depth, easing.max_steps, self.n_jobs)

    @cached_property
    def course(self) -> Course | Parts:
        """The way to the sorted readings; and, if any noise is a formula, then to their scatter."""
        own, scatters = self.residuals.readings, self.model.scatters
        queries = own.runs, own.points, own.outputs
        if scatters:
            formulas = np.array([scatters.get(n, i) for i, n in enumerate(self.model.outputs)])
            queries = (
                np.tile(own.runs, 2),
                np.tile(own.points, (2, 1)),
                np.append(own.outputs, formulas[own.outputs]),
            )
        return course_in_parts(self.model.integrator, self.drive, *queries)

    def by_run(self, theta: Array, order: int, easing: Easing = UNEASED) -> Evaluation:
        """Each run's log-likelihood, with derivatives up to `order`, perhaps eased for a search.

        A large batch is integrated in pieces, since every member has a sensitivity for each reading
        and each learned parameter.
        """
        if self.experiments:
            each = (experiment.by_run(theta, order, easing) for experiment in self.experiments)
            return Evaluation(*map(np.add.reduce, zip(*each, strict=True)))

        is_plain = easing is UNEASED and not self.easing.gain and not self.model.formulas

        def evaluate(theta: Array) -> Evaluation:
            if order == 1 and is_plain and self.course.prefers_adjoint:
                adjoint = partial(self.course.gradients, theta, self.effort(self.easing))
                return self.residuals.evaluate(theta, self.curves(theta, False), 1, adjoint)
            return self.residuals.evaluate(theta, self.curves(theta, order > 0, easing), order)

        width = len(self.readings) * (theta.shape[2] + self.size)
        return in_pieces(evaluate, _BATCH_ENTRIES // width, theta)

    @property
    def gives_information(self) -> bool:
        return not self.model.formulas

    def in_every_run(self, theta: Array) -> Array:
        """Parameter vectors of shape (batch, names), repeated for each run."""
        return (
            theta[:, None] if len(self.starts) == 1 else theta[:, None].repeat(len(self.starts), 1)
        )

    def _summed(self, theta: Array, order: int, easing: Easing = UNEASED) -> Evaluation:
        """As `by_run`, summed over runs that share their parameters."""
        if len(self.starts) == 1:
            values, gradients, information = self.by_run(theta[:, None], order, easing)
            information = information[:, 0] if information.size else information
            return Evaluation(values[:, 0], gradients[:, 0], information)

        def summed(theta: Array) -> Evaluation:
            found = self.by_run(self.in_every_run(theta), order, easing)
            return Evaluation(*(each.sum(axis=1) if each.size else each for each in found))

        return in_pieces(
            summed, 8 * _BATCH_ENTRIES // (len(self.starts) * theta.shape[1] ** 2), theta
        )

    def log_likelihood(self, theta: Array, gradient: bool = True) -> tuple[Array, Array]:
        values, gradients, _ = self._summed(theta, int(gradient))
        return np.fmax(values, -np.inf), gradients

    def density(self, *, with_prior: bool = True, n_evaluations: int = 0) -> Density:
        # The integrator has loaded Numba already, so compiled priors always pay.
        return super().density(with_prior=with_prior, n_evaluations=WORTH_COMPILING)

    def curved(self, *, with_prior: bool = True, easing: Easing = UNEASED) -> CurvedDensity:
        """The density if runs share every value, with Fisher's information for its curvature."""
        evaluate = partial(self._summed, easing=easing)
        return CurvedDensity(self.space, evaluate, self.space.prior_weights(with_prior))

    def refit(self, point: Array, *, with_prior: bool, tolerance: float | None = None) -> Mode:
        """Climb from a point by Levenberg–Marquardt, or by L-BFGS if there are added processes."""
        tolerance = max(tolerance or CLOSE, self.roughness)
        curved, steps = self.curved(with_prior=with_prior), Tuning.refit_steps
        if self.gives_information and len(point):
            return ascend(curved, point[None], tolerance=tolerance, max_steps=steps)[0]
        root = covariance_root(curved, point, Tuning.climb_curvature)
        return climb(self.density(with_prior=with_prior), point, tolerance=tolerance, root=root)

    def quadratic(self, point: Array) -> Quadratic:
        _, (gradient,), (information,) = self.curved()(point[None], 2)
        return Quadratic(gradient, information)

    def eased(self) -> list[Self]:
        """Nudging needs a measured output that depends on one state."""
        measured = np.unique(self.readings.outputs).tolist()
        if all(self.model.flow.state_behind(index) is None for index in measured):
            return []
        return [replace(self, easing=replace(self.easing, gain=gain)) for gain in Tuning.gains]

    def under(self, operator: DifferentialOperator, theta: Array) -> Self:
        """A solution that needs far more steps than the present one counts as having failed."""
        by_run, easing = theta.reshape(1, len(self.starts), -1), Easing(max_steps=Tuning.few_steps)
        while easing.max_steps < MAX_STEPS and self.curves(by_run, True, easing).outcomes.any():
            easing = Easing(max_steps=2 * easing.max_steps)
        easing = Easing(max_steps=min(Tuning.more_steps * easing.max_steps, MAX_STEPS))
        problem = replace(self.renumbered(operator.outputs), easing=easing)
        return problem.respecified(operator=operator)

    def climbing_root(self, point: Array) -> Array:
        """A root of the covariance near a point, by which L-BFGS can scale its first steps."""
        return covariance_root(self.curved(), point, Tuning.climb_curvature)

    def magnitudes(self) -> dict[str, float]:
        """Guess the sizes of parameters with vague priors, and of outputs with no readings."""
        equations, rate = self.spec.equations, self.spec.hints.rate
        channels = channel_sizes(self.model.flow, equations, self.drive, rate)
        rates = np.append(rate, CHANGES / self.description.span[1:])
        return guess_magnitudes(equations, self.summary, rates, self.space, channels)

    @property
    def may_drift_out_of_phase(self) -> bool:
        """Whether a search should allow for the false peaks that an oscillation makes."""
        return True

    def better_resolved(self, theta: Array) -> tuple[Self, list[Finding]]:
        """The problem on a finer mesh, if it has one and needs that; or itself, with any doubts."""
        return self, []

    # Functions

    @property
    def functions(self) -> Functions:
        return self.model.functions

    def with_functions(self, choices: FunctionChoices) -> Self:
        return replace(self, spec=self.spec.changed(functions=choices))

    def arguments(self, theta: Array) -> Ranges:
        return ranges_of(self.argument_values(theta))

    def argument_values(self, theta: Array) -> dict[str, Array]:
        """By table or unknown function, its argument at the readings and on the way to them."""
        read_at = self.readings.runs, self.readings.points
        return argument_values(self.model.integrator, self.drive, *read_at, theta, self.effort())

    # Prediction

    @property
    def forecaster(self) -> Forecaster:
        """What integrates this problem for predictions. The problem must have only one run."""
        return Forecaster(
            self.spec, self.as_planned().drive, self.ends[0], self._depth, self.n_jobs
        )

    def as_planned(self) -> Self:
        """The problem in which the signals and doses for predictions are the ones that happened."""
        doses = self.doses if self.planned_doses is None else self.planned_doses
        return replace(self, signals=self.planned or self.signals, doses=doses)

    def conditionals(
        self, theta: Array, n_joint: int = 0, root: Array | None = None
    ) -> Iterator[ODEConditional]:
        root, forecaster = np.zeros((theta.shape[1], 0)) if root is None else root, self.forecaster
        never_negative = cache(partial(forecaster.never_negative, theta, root))
        for part in pieces(len(theta), min(_BATCH_ENTRIES // max(self.size, n_joint) ** 2, 400)):
            some, fitted = theta[part, None], {}
            if self.model.formulas and self.residuals.correlated:
                curves = self.curves(some, bool(root[self.model.moving].size))
                fitted = self.residuals.processes(some, curves)
            yield ODEConditional(forecaster, theta[part], root, fitted, never_negative)

    def uncertainty_about(self, mode: Array) -> Callable[[Array], Uncertainty]:
        """The covariance of a point estimate, from Fisher's information and the priors."""

        def at(theta: Array) -> Uncertainty:
            space, u = self.space, self.space.coordinates(theta)
            root = covariance_root(self.curved(), u[0], Tuning.band_curvature)
            # A noise level's own width is no part of the curve's.
            precision, physical = np.linalg.inv(root @ root.T), space.physical
            log_volume = -np.linalg.slogdet(precision[np.ix_(physical, physical)])[1] / 2
            return Uncertainty(space.slopes_at(u)[1][0] @ root, log_volume)

        return at

    def _gaussian_at(self, mode: Array) -> Gaussian:
        return Gaussian(mode, covariance_root(self.curved(), mode, Tuning.proposal_curvature))

    def along(self, timeline: Timeline, *, scored: bool = False, wary: bool = False) -> Self:
        """The problem with a table's runs added, and its signals `planned` for predictions.

        It warns where the new signals look like a mistake, such as impulses before a run's start.
        """
        problem, kinds = self.with_runs_of(timeline), self.layout.signals
        if not kinds:
            return problem
        problem.check_timeline(timeline)
        if timeline.doses is not None:
            doses = self.as_planned().doses
            assert doses is not None
            warn_of_changed_doses(doses, timeline, len(self.starts), scored=scored)
            problem = replace(problem, planned_doses=doses.replaced_by(timeline.doses))
        current, given = self.planned or self.signals, timeline.signals
        starts, ends, asked_until = problem.starts, problem.ends, timeline.last_times
        warn_if_outlasted(current, given, kinds, asked_until, starts, ends)
        if not (scored and warn_of_new_impulses(current, given, kinds, ends)) and wary:
            warn_of_rewritten_past(current, given, kinds, ends, asked_until)
        fresh = given[~np.isin(given.runs, current.runs)]
        warn_of_early_impulses(fresh, kinds, starts)
        asked_at = timeline.runs, timeline.times
        for finding in late_starts(fresh, kinds, self.spec.equations.sources, starts, asked_at):
            warn(finding.message)
        ends = np.maximum(ends, last_by_run(given.times, given.runs, len(ends)))
        return replace(problem, planned=current.replaced_by(given), ends=ends) if given else problem

    def check_timeline(self, timeline: Timeline) -> None:
        """Refuse signals and doses that this model cannot follow."""
        if timeline.doses is not None:
            check_doses(self.spec.equations, timeline.doses, self.starts)
        if (timeline.signals.times == -np.inf).any() and not self.spec.settings.steady:
            raise ValueError(
                "X gives signals at the time -inf, under which the system would come to rest "
                "before the start. Set steady=True, or drop those rows."
            )

    def with_runs_of(self, timeline: Timeline) -> Self:
        """The problem with a start and an end for each run that the timeline adds.

        A run starts at the time of the conditions; failing that, at the start of the operator's
        domain; and failing that, at its own first row.
        """
        layout, known, domain = timeline.layout, len(self.starts), self.spec.equations.domain
        if layout.n_runs == known:
            return self
        start, time = self.spec.flow.start, layout.inputs[0]
        if start is None and time in domain:
            start = layout.setting(time, list(domain[time]))[0]
        firsts = -last_by_run(-timeline.times, timeline.runs, layout.n_runs)[known:]
        firsts = np.nan_to_num(firsts, posinf=0) if start is None else np.full(len(firsts), start)
        lasts = timeline.last_times[known:]
        starts, ends = (
            np.append(self.starts, firsts),
            np.append(self.ends, np.where(np.isinf(lasts), firsts, lasts)),
        )
        wider: dict[str, Any] = {"layout": layout, "starts": starts, "ends": ends}
        experiments = tuple(replace(each, **wider) for each in self.experiments)
        return replace(self, experiments=experiments, **wider)

    def as_new_run(self) -> Self:
        """The problem for a run that starts afresh, with no readings or signals of its own.

        The earlier readings stay as an experiment, so they still inform the parameters.
        """
        bare = replace(super().as_new_run(), signals=Signals.none(), planned=None)
        bare = replace(
            bare, doses=None if self.doses is None else self.doses[:0], planned_doses=None
        )
        return replace(bare, ends=self.starts, experiments=self.experiments or (self,))

    def with_readings(self, readings: Readings) -> Self:
        """The problem with further readings, which were taken under the planned signals if any.

        The earlier readings keep the signals under which they were taken, as an experiment of their
        own, unless a discrepancy or bias ties them to the new ones.
        """
        self.model.check_readings(readings)
        experiments: list[ODEProblem] = [*self.experiments] or [self]
        # A discrepancy ties readings of one run together, so they must share an experiment.
        is_tied = self.model.formulas and len(self.readings)
        added = Readings.join([experiments.pop().readings, readings]) if is_tied else readings
        experiments.append(self.on_sample(added).as_planned())
        last = last_by_run(readings.points[:, 0], readings.runs, len(self.ends))
        joined, ends = super().with_readings(readings), np.maximum(self.ends, last)
        return replace(joined.as_planned(), ends=ends, experiments=tuple(experiments))

    def on_sample(self, sample: Readings) -> Self:
        return replace(self, readings=sample, experiments=())

    def respecified(self, **changes: Any) -> Self:
        spec = self.spec.changed(**changes)
        experiments = tuple(replace(each, spec=spec) for each in self.experiments)
        return replace(self, spec=spec, experiments=experiments)

    def some_runs(self, runs: Array) -> Self:
        experiments = (experiment.some_runs(runs) for experiment in self.experiments)
        return replace(
            super().some_runs(runs),
            signals=self.signals.of_runs(runs),
            planned=self.planned and self.planned.of_runs(runs),
            doses=None if self.doses is None else self.doses.of_runs(runs),
            planned_doses=None if self.planned_doses is None else self.planned_doses.of_runs(runs),
            starts=self.starts[runs],
            ends=self.ends[runs],
            experiments=tuple(each for each in experiments if len(each.readings)),
        )

    def check_points(self, points: Array, runs: Array) -> None:
        starts, is_at_rest = self.starts[runs], np.isinf(points[:, 0]) & self.spec.settings.steady
        for row in np.flatnonzero((points[:, 0] < starts - rounding_of(starts, 0.0)) & ~is_at_rest)[
            :1
        ]:
            raise ValueError(
                f"The solution starts at {self.layout.inputs[0]} = {starts[row]:g}, so it has no "
                f"value at {points[row, 0]:g}. Move the start with the operator's `domain` or its "
                "conditions."
                + " For the rest before it, set steady=True."
                * bool(np.isinf(points[row, 0]))
            )

    # Description

    @cached_property
    def description(self) -> Description:
        model, names = self.model, set(self.space.names)
        return Description(
            box=(self.starts.min(keepdims=True), self.ends.max(keepdims=True)),
            span=model.scales.span,
            sizes=model.sizes,
            known_noises=[name for name in model.outputs if names >= {*model.noise_names(name)}],
            added=model.parts_by_output(model.outputs),
            robust=[name for name, family in model.families.items() if family == "student"],
            functions=model.functions.described,
            derived=self.spec.equations.derived,
            smooths_readings=bool(model.formulas),
            learns_from_new_readings=bool(self.space.learned),
            operator=self.spec.operator,
        )

    def leave_one_out(self, theta: Array) -> list[LeftOut]:
        return self.leave_one_out_by_run(self.in_every_run(theta))

    def leave_one_out_by_run(self, theta: Array) -> list[LeftOut]:
        return self.residuals.left_out(theta, self.curves(theta, False))

    def doubts_of_setting(self) -> list[Finding]:
        read_at = self.readings.runs, self.readings.points[:, 0]
        sources = self.spec.equations.sources if self.layout.signals else ()
        return late_starts(self.signals, self.layout.signals, sources, self.starts, read_at)

    def doubts_of_draws(self, theta: Array) -> list[Finding]:
        """Report if the integration fails just beyond the draws.

        A sampler rejects the parameters at which it fails, so the draws themselves would show
        nothing.
        """
        u = self.space.coordinates(theta[:: max(len(theta) // Tuning.n_draws, 1)])
        beyond = self.space.theta_at(u.mean(axis=0) + Tuning.widening * (u - u.mean(axis=0)))
        return self.doubts_of_run_draws(beyond[:, None])

    def doubts_of_run_draws(self, theta: Array) -> list[Finding]:
        """Report if the integration fails for a noticeable share of these plausible parameters."""
        outcomes = self.curves(theta, False).outcomes.max(axis=1)
        if np.mean(outcomes > 0) < Tuning.failing_share:
            return []
        message = (
            f"The solution {FAILURES[outcomes.max()]} for about {np.mean(outcomes > 0):.0%} of the "
            "parameters that are otherwise plausible. These count as impossible, which cuts off "
            "part of the posterior. If they are unphysical, narrow the priors to say so."
        )
        return [Finding("convergence", (), message)]

    @cached_property
    def _depth(self) -> float:
        """The share of its peak down to which the solution must keep its relative accuracy.

        It is the least ratio of a nonzero reading to the largest, among the outputs whose noise is
        relative.
        """
        depths = [1.0]
        for index, output in enumerate(self.model.outputs):
            sizes = np.abs(self.readings.values[self.readings.outputs == index])
            is_relative = self.model.families[output] in ("lognormal", "combined")
            if (is_relative or output in self.model.scatters) and sizes.any():
                depths.append(sizes[sizes > 0].min() / sizes.max())
        return min(depths)

    @cached_property
    def _targets(self) -> Array:
        """For each query of the `course`, the value to nudge towards, or NaN for none."""
        targets = nudging_targets(self.residuals.readings)
        return np.append(targets, targets + np.nan) if self.model.scatters else targets
