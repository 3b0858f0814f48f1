"""See that a fit's integration is accurate, and that it exists around the estimates."""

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
from .integrator import FINEST_RTOL
from .ode_problem import Easing, ODEProblem
from .ode_search import eased_likelihoods, fit_ode, leaves_pattern
from .running_totals import running_totals

_FINER = Easing(slack=0.01, max_steps=10**6)
_PLAUSIBLE_DRAWS = 50
_INACCURATE = (
    f"Even at rtol={FINEST_RTOL:g} the integrator's errors are large enough to move the estimates, "
    "as happens over a long stretch of chaos. Fit a shorter stretch, or several as groups."
)


def fit_accurately(problem: ODEProblem, search: Search) -> Outcome[ODEProblem]:
    """Fit, and tighten the tolerance for as long as the integrator's errors move the estimates."""
    problem, modes, findings = _fit_across_decades(problem, search)
    with evaluating(problem.size):
        while True:
            finer, doubts = tightened(
                problem, problem.space.theta_at(modes[0].point[None])[:, None]
            )
            if finer is problem:
                break
            problem, modes, _ = fit_ode(finer, modes, replace(search, local=True))
            if leaves_pattern(problem, modes[0]):
                # The errors may have misled the search itself.
                modes = ranked([*modes, *fit_ode(problem, (), search)[1]])
        root = covariance_root(problem.curved(), modes[0].point, 1.0)
        count = int(np.clip(10**6 // len(problem.readings), 3, _PLAUSIBLE_DRAWS))
        normal = np.random.default_rng(0).standard_normal((count, len(root)))
        theta = problem.space.theta_at(modes[0].point + normal @ root.T)[:, None]
        return problem, modes, [*findings, *doubts, *problem.doubts_of_run_draws(theta)]


def fit_ode_groups(problem: ODEProblem, search: Search) -> Outcome[GroupedProblem[ODEProblem]]:
    """Scouts skip the check of accuracy, which is made on all the groups together."""
    strategy = GroupStrategy(_fit_across_decades, stages=eased_likelihoods, finish=tightened)
    return fit_groups(problem, search, replace(strategy, nearby=ODEProblem.doubts_of_run_draws))


def _fit_across_decades(problem: ODEProblem, search: Search) -> Outcome[ODEProblem]:
    return across_decades(problem, search, guess=_vague_magnitudes, solve=fit_ode)


def _vague_magnitudes(problem: ODEProblem) -> dict[str, float]:
    """Parameters by the balance of their equations, and initial states by the readings."""
    vague = [problem.space.by_name[name] for name in vague_parameters(problem.space)]
    physical = [each.name for each in vague if each.role == "physical"]
    guess = problem.magnitudes() if physical else {}
    initial = {each.name: each.guide._magnitude() for each in vague if each.guide and each.given}
    return {name: guess[name] for name in physical} | initial


def tightened(problem: ODEProblem, theta: Array) -> tuple[ODEProblem, list[Finding]]:
    """The problem with a finer tolerance if it needs one; or else itself, with any doubts."""
    is_inaccurate = _is_inaccurate(problem, theta)
    if is_inaccurate and problem.spec.settings.rtol > FINEST_RTOL:
        rtol = max(problem.spec.settings.rtol * _FINER.slack, FINEST_RTOL)
        return problem.respecified(settings=replace(problem.spec.settings, rtol=rtol)), []
    doubts = [*_unmoved(problem, np.vstack([theta, theta * 1.01])), *_collapsed(problem, theta)]
    doubts += running_totals(problem, theta)
    return problem, [*doubts, *[Finding("convergence", (), _INACCURATE)] * is_inaccurate]


def _collapsed(problem: ODEProblem, theta: Array) -> list[Finding]:
    """Where a curve and its readings are both exactly zero, no noise at all fits best."""
    findings = []
    for index, output in enumerate(problem.layout.outputs):
        sizes = np.abs(problem.readings.values[problem.readings.outputs == index])
        name = f"noise.{output}"
        if (
            name in problem.space.varying
            and problem.model.families[output] == "combined"
            and not sizes.all()
        ):
            noise = theta[0, :, problem.space.names.index(name)].min()
            message = (
                f"{name!r} = {noise:.2g} has collapsed onto the {np.sum(sizes == 0)} readings that "
                "are exactly zero, which then outweigh all the others. Fix it near the sensor's "
                f"resolution with noise={{{output!r}: value}}, or drop those readings."
            )
            is_collapsed = noise < 0.02 * sizes[sizes > 0].min(initial=np.inf)
            findings += [Finding("at_bound", (name,), message)] * bool(is_collapsed)
    return findings


def _unmoved(problem: ODEProblem, theta: Array) -> list[Finding]:
    space, moving = problem.space, problem.model.moving
    felt = np.nan_to_num(problem.curves(theta, True).slopes, nan=1.0).any(axis=(0, 1))
    used = {space.source[space.names[column]] for column in moving[felt]}
    used |= {space.source[name] for name in space.names[len(problem.model.flow.parameters) :]}
    idle = [name for name in space.learned if name not in used]
    message = (
        f"No reading depends on {listed(idle)}, whose estimates merely repeat their priors. Add "
        "readings of an output that they affect, or fix them."
    )
    return [Finding("unidentified", tuple(idle), message)] if idle else []


def _is_inaccurate(problem: ODEProblem, theta: Array) -> bool:
    """Whether errors are large against the noise, or mislead the gradient."""
    coarse, fine = problem.curves(theta, True), problem.curves(theta, True, _FINER)
    values = [problem.residuals.evaluate(theta, each, 0).values.sum() for each in (coarse, fine)]
    sizes = np.array([problem.model.sizes[name] for name in problem.layout.outputs])
    sizes = sizes[problem.residuals.readings.outputs]
    error = np.max(np.abs(coarse.values - fine.values) / sizes)
    slope_errors, slopes = (
        np.linalg.norm(each[0] / sizes[:, None], axis=0)
        for each in (coarse.slopes - fine.slopes, fine.slopes)
    )
    # A sensitivity too small to matter may be all error.
    matters = slopes * np.abs(theta[0][:, problem.model.moving]).max(axis=0) > 1e-2
    moves_likelihood = abs(values[0] - values[1]) > 1 and error > 10 * problem.spec.settings.rtol
    return bool(moves_likelihood or (matters & (slope_errors > 0.05 * slopes)).any())
