"""Checks of a fit that need no knowledge of the true answer."""

import numpy as np
from scipy.spatial import KDTree

from .._base.finding import Finding
from .._base.messages import listed
from .._base.types import Array
from .._inference.laplace import laplace
from .._inference.optimize import polish
from .._problems.interface import LeftOut, Problem
from ..priors import LogUniform, Uniform
from .findings import Report
from .identifiability import unidentified

# Neighbouring residuals must agree by this many standard errors: about 1 in 400 by chance.
_MISFIT_SCORE = 2.8
_MIN_CORRELATION = 0.1
_EDGE_SHARE = 0.05
_TAIL_SHARE = 1e-3


def diagnose(problem: Problem, theta: Array, known: list[Finding]) -> Report:
    """`theta` holds one estimate or many draws, and `known` what fitting itself found."""
    space, density = problem.space, problem.density()
    with problem.threads(), np.errstate(all="ignore"):
        u = space.coordinates(theta)
        centre = np.median(u, axis=0)
        mode = polish(density, centre).point
        if len(u) > 1:
            covariance = np.atleast_2d(np.cov(u.T))
        else:
            root = laplace(density, mode).root
            centre, covariance = mode, root @ root.T
        pressed = _at_bound(problem, centre, np.sqrt(covariance.diagonal()))
        skipped = {name for finding in pressed for name in finding.parameters}
        skipped |= {n for f in known if f.kind == "unidentified" for n in f.parameters}
        left_out = problem.leave_one_out(theta if len(u) == 1 else space.theta_at(mode[None]))
        findings = [
            *known,
            *pressed,
            *unidentified(problem, mode, covariance, skipped),
            *(finding for part in left_out for finding in _misfit(problem, part)),
            *_confounded(problem),
        ]
    return Report(findings)


def _at_bound(problem: Problem, centre: Array, widths: Array) -> list[Finding]:
    space, findings = problem.space, []
    values = space.joint.map(centre[None]).value[0]
    for (name, prior), value, width in zip(space.priors.items(), values, widths, strict=True):
        parameter, share = space.by_name[name], float(prior.to_scipy().cdf(value))
        side = "lower" if share < 0.5 else "upper"
        if isinstance(prior, Uniform | LogUniform):
            # Near an edge, a narrow posterior is merely close to it; a pressed one piles up on it.
            is_floor = parameter.role == "nugget" or (prior.low == 0 and parameter.positive)
            natural = side == "lower" and is_floor
            pressed = min(share, 1 - share) < _EDGE_SHARE and width > 0.6 and not natural
        else:
            pressed = parameter.role == "physical" and min(share, 1 - share) < _TAIL_SHARE
        if pressed:
            message = (
                f"{name!r} = {value:.4g} is pressed against the {side} edge of its prior, "
                f"{prior!r}. Widen the prior; if that edge is a physical limit, check the units "
                "and the equation."
            )
            findings.append(Finding("at_bound", (name,), message))
    return findings


def _misfit(problem: Problem, left_out: LeftOut) -> list[Finding]:
    """Under a correct model, leave-one-out residuals are standard, and unlike their neighbours'."""
    rows, output = left_out.readings, left_out.output
    scores = left_out.scores[0]
    if len(rows) < 8 or not np.isfinite(scores).all() or not scores.any():
        return []
    points = (rows.points - rows.points.min(axis=0)) / problem.span
    nearest = KDTree(points).query(points, k=3)[1]
    pairs = np.sort(np.column_stack([np.repeat(np.arange(len(rows)), 3), nearest.ravel()]), axis=1)
    first, second = np.unique(pairs[pairs[:, 0] < pairs[:, 1]], axis=0).T
    power = float(np.mean(scores**2))
    correlation = float(np.mean(scores[first] * scores[second])) / power
    if correlation > max(_MISFIT_SCORE / np.sqrt(len(first)), _MIN_CORRELATION) and power > 0.01:
        seen = f"are alike at neighbouring readings (correlation {correlation:.2f})"
        advice = f"The model misses something systematic: try discrepancy={{{output!r}: RBF()}}."
        if "discrepancy" in problem.parts(output) or not problem.has_equation:
            advice = (
                "The model misses something systematic: try a rougher kernel, such as Matern()."
            )
    elif power > 2 + 4 * np.sqrt(2 / len(rows)):
        seen = f"are {np.sqrt(power):.1f} times as large as the model expects"
        advice = "Let the noise be learned under a wider prior, or try a discrepancy."
    else:
        return []
    message = (
        f"The leave-one-out residuals of {output!r} {seen}, so estimates may be biased. {advice}"
    )
    return [Finding("misfit", (f"noise.{output}",), message)]


def _confounded(problem: Problem) -> list[Finding]:
    findings = []
    for output in problem.layout.outputs:
        if len(pair := [f"{part}.{output}" for part in problem.parts(output)]) == 2:
            names = tuple(
                n for part in pair for n in problem.space.names if n.startswith(f"{part}.")
            )
            message = (
                f"{listed(pair)} add to the same readings, so only their priors decide how much "
                "counts as real and is kept in predictions. Keep one, or give them kernels that "
                "differ for a physical reason."
            )
            findings.append(Finding("confounded", names, message))
    return findings
