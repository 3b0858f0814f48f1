"""See that a fit's integration is accurate, and that it exists around the estimates."""

from dataclasses import replace

import numpy as np

from .._base.finding import Finding
from .._base.messages import listed
from .._base.types import Array
from .._inference.scoring import covariance_root
from .._problems.ode import ODEProblem, Scouting
from .ode_search import fit_ode
from .strategy import Outcome, Search
from .wide_priors import across_decades

_FINER = Scouting(slack=0.01, max_steps=10**6)
_FINEST, _PLAUSIBLE_DRAWS = 1e-11, 50
_INACCURATE = (
    f"Even at rtol={_FINEST:g} the integrator's errors are large enough to move the estimates, as "
    "happens over a long stretch of chaos. Fit a shorter stretch, or several as groups."
)


def fit_accurately(problem: ODEProblem, search: Search) -> Outcome[ODEProblem]:
    """Fit, and tighten the tolerance for as long as the integrator's errors move the estimates."""
    problem, modes, findings = across_decades(problem, search, fit_ode)
    with problem.threads(), np.errstate(all="ignore"):
        while _is_inaccurate(problem, problem.space.theta_at(modes[0].point[None])[:, None]):
            if problem.settings.rtol <= _FINEST:
                findings = [*findings, Finding("convergence", (), _INACCURATE)]
                break
            finer = replace(
                problem.settings, rtol=max(problem.settings.rtol * _FINER.slack, _FINEST)
            )
            problem, modes, _ = fit_ode(
                replace(problem, settings=finer), modes, replace(search, local=True)
            )
        root = covariance_root(problem.curved(), modes[0].point, 1.0)
        count = int(np.clip(10**6 // len(problem.readings), 3, _PLAUSIBLE_DRAWS))
        normal = np.random.default_rng(0).standard_normal((count, len(root)))
        theta = problem.space.theta_at(modes[0].point + normal @ root.T)[:, None]
        return problem, modes, [*findings, *_unmoved(problem, theta[:3]), *problem.cut_off(theta)]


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
    sizes = np.array([problem.sizes[name] for name in problem.layout.outputs])
    sizes = sizes[problem.residuals.readings.outputs]
    error = np.max(np.abs(coarse.values - fine.values) / sizes)
    slope_errors, slopes = (
        np.linalg.norm(each[0] / sizes[:, None], axis=0)
        for each in (coarse.slopes - fine.slopes, fine.slopes)
    )
    # A sensitivity too small to matter may be all error.
    matters = slopes * np.abs(theta[0][:, problem.model.moving]).max(axis=0) > 1e-2
    moves_likelihood = abs(values[0] - values[1]) > 1 and error > 10 * problem.settings.rtol
    return bool(moves_likelihood or (matters & (slope_errors > 0.05 * slopes)).any())
