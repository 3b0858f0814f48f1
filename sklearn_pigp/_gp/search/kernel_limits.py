"""Default priors for the kernels of fields under a law, about which the readings say little.

Left free, a kernel drifts to where the law is not really enforced, so that the field can follow
noise or a wrong equation. Under a short length scale the law slips between its points. Under a long
one, or a huge amplitude, it holds only by jitter.
"""

from itertools import product
from typing import Any

import numpy as np

from ..._base.resources import evaluating
from ..._fitting.multistart import contenders
from ..._fitting.search import Outcome, Search
from ..._inference.optimize import Mode
from ..._parameters.space import Parameter
from ...priors import LogNormal, LogUniform, Prior
from ...priors._distributions import WalledLogNormal
from ..gp_problem import AnyGP, GPProblem
from .ordinary import Ordinary

# Constraints that a kernel can meet have a squared misfit of some hundreds; by jitter, millions.
STRAIN = 3e-4
# A law holds between its points if a length scale spans this many gaps.
_GAPS = 2.0
# Any grid allows this share of an ordinary Gaussian process's length scale.
_SHORTEST = 0.7
# In medians of the default prior: the largest amplitude, and a wall too far off to matter.
_LARGEST, _FAR = 10.0, 1e9
_RESTING = 1.3
# The mode lies near the longest length scale that can follow the data, so centre a little below it.
_ANCHOR_SHARE, _ANCHOR_WIDTH = 0.9, 0.25
_SHORTENINGS, _LOWERINGS = (1.0, 0.88, 0.77, 0.67), (1.0, 0.4, 0.15)


def under_laws(problem: GPProblem, role: str = "length_scale") -> list[Parameter]:
    fields = dict.fromkeys(field for law in problem.system.laws for field in law.form.processes)
    parameters = (p for field in fields for p in problem.model.formulas[field].parameters)
    return [p for p in parameters if p.role == role and p.given is None]


def walls(problem: GPProblem, ordinary: Ordinary, mode: Mode | None = None) -> dict[str, Prior]:
    """Floors under length scales, at what the grid serves or the readings need, and ceilings over
    amplitudes. Given a `mode`, only for settings that have a wall already or lie beyond theirs."""
    found, scales, priors = _values(problem, mode), under_laws(problem), dict[str, Prior]()
    for parameter in [*scales, *under_laws(problem, "amplitude")] if scales else []:
        name, along, default = parameter.name, str(parameter.input), parameter.default
        assert problem.grid is not None and isinstance(default, LogNormal)
        is_due = mode is None or isinstance(problem.space.priors[name], WalledLogNormal)
        low, high = default.median / _FAR, default.median * _LARGEST
        if parameter.role == "length_scale":
            gap = parameter.span / (problem.grid.counts[problem.system.inputs.index(along)] - 1)
            low, high = _GAPS * gap, default.median * _FAR
            if is_due or found[name] < low:
                low = min(low, _SHORTEST * ordinary.length_scale(scales, along))
        if is_due or not low <= found[name] <= high:
            priors[name] = WalledLogNormal(default.median, default.sigma, low, high)
    return priors


def rests_on_floor(problem: GPProblem, mode: Mode) -> dict[str, float]:
    """The floors that length scales have come down to."""
    found = _values(problem, mode)
    return {n: p.low for n, p in _walled(problem).items() if found[n] < _RESTING * p.low}


def anchors(problem: GPProblem, mode: Mode) -> dict[str, Prior]:
    """Narrow priors about the fitted length scales, and public ones in place of the walls."""
    found, resting = _values(problem, mode), rests_on_floor(problem, mode)
    priors: dict[str, Prior] = {
        name: LogUniform(prior.median / _LARGEST, _RESTING * prior.high)
        if _RESTING * found[name] > prior.high
        else LogNormal(prior.median, prior.sigma)
        for name, prior in _walled(problem).items()
    }
    for name in (parameter.name for parameter in under_laws(problem)):
        priors[name] = LogNormal(_ANCHOR_SHARE * found[name], _ANCHOR_WIDTH)
        if name in resting:
            priors[name] = LogUniform(
                0.95 * min(resting[name], found[name]), _RESTING * found[name]
            )
    return priors


def restarted(
    outcome: Outcome[Any], target: AnyGP, priors: dict[str, Prior], search: Search
) -> tuple[AnyGP, list[Mode]]:
    """`target` under new priors, with starts from a fit on a grid that may have been coarser."""
    problem, modes, _ = outcome
    target = target.with_priors(priors)
    space, walled = target.space, _walled(target)
    scales = np.isin(space.names, [parameter.name for parameter in under_laws(target)])
    limits = [
        (walled[n].low, walled[n].high) if n in walled else (-np.inf, np.inf) for n in space.names
    ]
    # More points ask more of a field, which the old length scales may be too long to give.
    # An amplitude that has grown to make up for them is then too large.
    amplitudes = np.isin(space.names, [p.name for p in under_laws(target, "amplitude")])
    pairs = product(_SHORTENINGS, _LOWERINGS) if target.grid is not problem.grid else [(1, 1)]
    factors = np.array([shorter**scales * lower**amplitudes for shorter, lower in pairs])
    has_same_axes, chosen = set(priors) <= set(walled), []
    for start in contenders(modes):
        theta = problem.space.theta_at(start.point[None]) * factors
        points = space.coordinates(np.clip(theta, *np.transpose(limits)))
        with evaluating(target.size):
            best = points[search.density(target)(points, False)[0].argmax()]
        chosen.append(Mode(best, -np.inf, root=start.root if has_same_axes else None))
    return target, chosen


def _walled(problem: GPProblem) -> dict[str, WalledLogNormal]:
    return {n: p for n, p in problem.space.priors.items() if isinstance(p, WalledLogNormal)}


def _values(problem: GPProblem, mode: Mode | None) -> dict[str, float]:
    if mode is None:
        return {}
    space = problem.space
    return dict(zip(space.names, space.theta_at(mode.point[None])[0].tolist(), strict=True))
