"""Fit an initial-value problem, and check that the integration behind the fit can be trusted.

After the search, the curves are integrated again at a much finer tolerance. If that changes the
likelihood or the sensitivities noticeably, the fit is repeated at the finer tolerance. The final
fit is then checked for parameters that no reading depends on, for a noise level that has collapsed,
for readings that are running totals, and for plausible parameters at which the integration fails.

`theta` has shape (batch, runs, names).
"""

from dataclasses import replace

import numpy as np

from .._base.finding import Finding
from .._base.messages import listed
from .._base.resources import evaluating
from .._base.types import Array
from .._fitting.search import Outcome, Search
from .._fitting.wide_priors import across_decades
from .._groups.group_search import GroupStrategy, fit_groups
from .._groups.grouped_problem import GroupedProblem
from .._inference.optimize import ranked
from .._inference.scoring import covariance_root
from .._parameters.magnitudes import vague_parameters
from .._results.table_edges import beyond_tables
from .integrator import FINEST_RTOL
from .ode_problem import Easing, ODEProblem
from .ode_search import eased_likelihoods, fit_ode, leaves_pattern
from .running_totals import running_totals


class Tuning:
    # The reference solution: fine enough that its own errors are negligible, with steps to spare.
    finer = Easing(slack=0.01, max_steps=10**6)
    # Errors matter if they shift the log-likelihood by more than the first number, and also exceed
    # so many tolerances: with many precise readings, even an accurate curve can shift it.
    likelihood_shift, tolerances = 1, 10
    # A sensitivity may be wrong by the first share before it misleads a climb. One that moves the
    # curves by less than the second, relative to their sizes, may be all error and is ignored.
    slope_error, least_effect = 0.05, 1e-2
    # Plausible parameters at which to try the integration: fewer for many readings, to save time.
    fewest_draws, most_draws, readings_in_all_draws = 3, 50, 10**6
    # Those parameters spread no wider than the priors, whose curvature is about this.
    least_curvature = 1.0
    # A second point, this factor away, in case a slope vanishes only at the estimates.
    second_look = 1.01
    # A noise below this share of the smallest nonzero reading can only be fitting the zeros.
    collapsed_share = 0.02


_INACCURATE = (
    f"Even at rtol={FINEST_RTOL:g} the integrator's errors are large enough to move the estimates, "
    "as happens over a long stretch of chaos. Fit a shorter stretch, or several as groups."
)


def fit_accurately(problem: ODEProblem, search: Search) -> Outcome[ODEProblem]:
    """Fit one run, and tighten the tolerance while the integrator's errors move the estimates.

    Returns the problem at the tolerance that sufficed, its modes, and the findings of the checks.
    """
    problem, modes, findings = fit_across_decades(problem, search)
    with evaluating(problem.size):
        while True:
            theta = problem.space.theta_at(modes[0].point[None])[:, None]
            finer, doubts = tightened(problem, theta)
            if finer is problem:
                break
            problem, modes, _ = fit_ode(finer, modes, replace(search, local=True))
            if leaves_pattern(problem, modes[0]):
                # The errors may have misled the search itself.
                modes = ranked([*modes, *fit_ode(problem, (), search)[1]])
        theta = plausible_near(problem, modes[0].point)
        return problem, modes, [*findings, *doubts, *problem.doubts_of_run_draws(theta)]


def plausible_near(problem: ODEProblem, point: Array) -> Array:
    """Draws from Laplace's approximation about the mode of one run."""
    root = covariance_root(problem.curved(), point, Tuning.least_curvature)
    affordable = Tuning.readings_in_all_draws // len(problem.readings)
    count = int(np.clip(affordable, Tuning.fewest_draws, Tuning.most_draws))
    normal = np.random.default_rng(0).standard_normal((count, len(root)))
    return problem.space.theta_at(point + normal @ root.T)[:, None]


def fit_ode_groups(problem: ODEProblem, search: Search) -> Outcome[GroupedProblem[ODEProblem]]:
    """Fit several groups together.

    The scouts, the few groups that are first fitted alone, skip the check of accuracy. It is made
    once, on all the groups.
    """
    strategy = GroupStrategy(fit_across_decades, stages=eased_likelihoods, finish=tightened)
    strategy = replace(strategy, nearby=ODEProblem.doubts_of_run_draws, together=fit_across_decades)
    return fit_groups(problem, search, strategy)


def fit_across_decades(problem: ODEProblem, search: Search) -> Outcome[ODEProblem]:
    """Fit runs that share every parameter, with no check of the accuracy."""
    return across_decades(problem, search, guess=_vague_magnitudes, solve=fit_ode)


def _vague_magnitudes(problem: ODEProblem) -> dict[str, float]:
    """Guess the size of each quantity whose prior is vague.

    A physical parameter gets the size that balances the terms of its equation, and an initial state
    gets the size that the readings suggest.
    """
    vague = [problem.space.by_name[name] for name in vague_parameters(problem.space)]
    physical = [each.name for each in vague if each.role == "physical"]
    guess = problem.magnitudes() if physical else {}
    initial = {each.name: each.guide._magnitude() for each in vague if each.guide and each.given}
    return {name: guess[name] for name in physical} | initial


def tightened(problem: ODEProblem, theta: Array) -> tuple[ODEProblem, list[Finding]]:
    """Return the problem in a finer form if it needs one, or else itself with any doubts."""
    finer, doubts = problem.better_resolved(theta)
    if finer is not problem:
        return finer, []
    is_inaccurate = _is_inaccurate(problem, theta)
    if is_inaccurate and problem.spec.settings.rtol > FINEST_RTOL:
        rtol = max(problem.spec.settings.rtol * Tuning.finer.slack, FINEST_RTOL)
        return problem.respecified(settings=replace(problem.spec.settings, rtol=rtol)), []
    doubts += _idle_parameters(problem, np.vstack([theta, theta * Tuning.second_look]))
    doubts += _collapsed_noises(problem, theta) + running_totals(problem, theta)
    doubts += _beyond_tables(problem, theta)
    doubts += [Finding("misfit", (), message) for message in problem.course.doubts(theta)]
    return problem, [*doubts, *[Finding("convergence", (), _INACCURATE)] * is_inaccurate]


def _beyond_tables(problem: ODEProblem, theta: Array) -> list[Finding]:
    """Report each table whose argument leaves its range, at a reading or on the way to one."""
    if not (tables := problem.spec.equations.tables):
        return []
    uses = problem.argument_values(theta).items()
    return beyond_tables(tables, ((name, values) for name, values in uses if name in tables))


def _collapsed_noises(problem: ODEProblem, theta: Array) -> list[Finding]:
    """Report each "combined" noise level that has shrunk to nothing.

    Where a curve and its readings are both exactly zero, no noise at all fits best.
    """
    findings = []
    for index, output in enumerate(problem.layout.outputs):
        sizes = np.abs(problem.readings.values[problem.readings.outputs == index])
        name, family = f"noise.{output}", problem.model.families[output]
        if name in problem.space.varying and family == "combined" and not sizes.all():
            noise = theta[0, :, problem.space.names.index(name)].min()
            message = (
                f"{name!r} = {noise:.2g} has collapsed onto the {np.sum(sizes == 0)} readings that "
                "are exactly zero, which then outweigh all the others. Fix it near the sensor's "
                f"resolution with noise={{{output!r}: value}}, or drop those readings."
            )
            is_collapsed = noise < Tuning.collapsed_share * sizes[sizes > 0].min(initial=np.inf)
            findings += [Finding("at_bound", (name,), message)] * bool(is_collapsed)
    return findings


def _idle_parameters(problem: ODEProblem, theta: Array) -> list[Finding]:
    """Report the learned parameters in which the curve has zero slope at every reading."""
    space, moving = problem.space, problem.model.moving
    curves = problem.curves(theta, True)
    slopes = np.hstack([curves.slopes, curves.scatter.slopes]) if curves.scatter else curves.slopes
    felt = np.nan_to_num(slopes, nan=1.0).any(axis=(0, 1))
    if problem.spec.settings.steady:
        # What coming to rest forgets of an initial state, it forgets only to the tolerance.
        is_initial = moving >= len(problem.spec.equations.parameters)
        effects = np.abs(slopes).max(axis=(0, 1)) * np.abs(theta[..., moving]).max(axis=(0, 1))
        felt &= ~is_initial | (
            effects > problem.spec.settings.rtol * min(problem.model.sizes.values())
        )
    used = {space.source[space.names[column]] for column in moving[felt]}
    used |= {space.source[name] for name in space.names[len(problem.model.flow.parameters) :]}
    idle = [name for name in space.shown if name not in used]
    idle += [n for n, each in problem.functions.described.items() if used.isdisjoint(each.weights)]
    message = (
        f"No reading depends on {listed(idle)}, whose estimates merely repeat their priors. Add "
        "readings of an output that they affect, or fix them. "
        "inspection.next_measurements(model, candidates) chooses among readings."
    )
    return [Finding("unidentified", tuple(idle), message)] if idle else []


def _is_inaccurate(problem: ODEProblem, theta: Array) -> bool:
    """Whether the integrator's errors are large against the noise, or mislead the gradient."""
    coarse, fine = problem.curves(theta, True), problem.curves(theta, True, Tuning.finer)
    rough, exact = (problem.residuals.evaluate(theta, c, 0).values.sum() for c in (coarse, fine))
    sizes = np.array([problem.model.sizes[name] for name in problem.layout.outputs])
    sizes = sizes[problem.residuals.readings.outputs]
    error = np.max(np.abs(coarse.values - fine.values) / sizes)
    slopes = np.linalg.norm(fine.slopes[0] / sizes[:, None], axis=0)
    slope_errors = np.linalg.norm((coarse.slopes - fine.slopes)[0] / sizes[:, None], axis=0)
    effects = slopes * np.abs(theta[0][:, problem.model.moving]).max(axis=0)
    misleads = (effects > Tuning.least_effect) & (slope_errors > Tuning.slope_error * slopes)
    is_large = error > Tuning.tolerances * problem.spec.settings.rtol
    return bool(misleads.any() or (is_large and abs(rough - exact) > Tuning.likelihood_shift))
