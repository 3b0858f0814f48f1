"""Default priors for the kernels of fields under a law, about which the readings say little.

Left free, a kernel drifts to where the law is not really enforced, so that the field can follow
noise or a wrong equation. Under a short length scale, the field breaks the law between the grid's
points. Under a long one, or a huge amplitude, it meets the law only thanks to the jitter, the tiny
variance that is added to each row.

So during the search the priors get walls: a floor under each length scale, and a ceiling over each
amplitude. Afterwards, narrow priors about the fitted length scales take their place. Settings that
the user gave are never changed. All of this is our own heuristic.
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
from .ordinary import OrdinaryGP


class Tuning:
    # A law holds between its points if a length scale spans this many gaps.
    fewest_gaps = 2.0
    # The readings need their detail, so any grid allows this share of their own length scale.
    shortest_share = 0.7
    # In medians of the default prior: the largest amplitude that does not lean on the jitter, and
    # a wall too far off to matter.
    largest_amplitude, far = 10.0, 1e9
    # A mode stops a little short of a wall that holds it back, so within this ratio it rests there.
    resting_ratio = 1.3
    # The mode is near the longest length scale that can follow the data, so centre a bit below it.
    final_share, final_width = 0.9, 0.25
    # A final prior reaches a little below the floor, so that the mode is not on its edge.
    floor_share = 0.95
    # More points ask more of a field, which the old length scales may be too long to give. An
    # amplitude that has grown to make up for them is then too large. So starts try these factors.
    shortenings, lowerings = (1.0, 0.88, 0.77, 0.67), (1.0, 0.4, 0.15)


def under_laws(problem: GPProblem, role: str = "length_scale") -> list[Parameter]:
    """The kernel settings with this `role` that the user left open, for fields under a law."""
    fields = dict.fromkeys(field for law in problem.system.laws for field in law.form.processes)
    parameters = (p for field in fields for p in problem.model.formulas[field].parameters)
    return [p for p in parameters if p.role == role and p.given is None]


def walls(problem: GPProblem, ordinary: OrdinaryGP, mode: Mode | None = None) -> dict[str, Prior]:
    """Default priors with floors under the length scales and ceilings over the amplitudes.

    A floor is the shortest length scale that the grid serves, or lower if the `ordinary` fit shows
    that the readings need it. Given a `mode`, the result holds only the settings that have a wall
    already or that lie beyond theirs.
    """
    found = {} if mode is None else _values(problem, mode)
    scales, priors = under_laws(problem), dict[str, Prior]()
    for parameter in [*scales, *under_laws(problem, "amplitude")] if scales else []:
        name, along, default = parameter.name, str(parameter.input), parameter.default
        assert isinstance(default, LogNormal)
        is_due = mode is None or isinstance(problem.space.priors[name], WalledLogNormal)
        low, high = default.median / Tuning.far, default.median * Tuning.largest_amplitude
        if parameter.role == "length_scale":
            low, high = _shortest_served(problem, parameter), default.median * Tuning.far
            if is_due or found[name] < low:
                low = min(low, Tuning.shortest_share * ordinary.length_scale(scales, along))
        if is_due or not low <= found[name] <= high:
            priors[name] = WalledLogNormal(default.median, default.sigma, low, high)
    return priors


def floored(problem: AnyGP) -> AnyGP:
    """The problem with floors put back under its final priors, for a search under another kernel.

    Points keep their meaning, and above the floors so does the density.
    """
    priors = dict[str, Prior]()
    for parameter in under_laws(problem):
        if type(prior := problem.space.priors[parameter.name]) is LogNormal:
            low = min(_shortest_served(problem, parameter), prior.median)
            high = prior.median * Tuning.far
            priors[parameter.name] = WalledLogNormal(prior.median, prior.sigma, low, high)
    return problem.with_priors(priors) if priors else problem


def rests_on_floor(problem: GPProblem, mode: Mode) -> dict[str, float]:
    """The floor of each length scale that has come down to it at the `mode`, by name."""
    found, margin = _values(problem, mode), Tuning.resting_ratio
    return {n: p.low for n, p in _walled(problem).items() if found[n] < margin * p.low}


def final_priors(problem: GPProblem, mode: Mode) -> dict[str, Prior]:
    """Priors to replace the walls: public distributions, narrow about each fitted length scale.

    A setting that rests against its wall gets a `LogUniform` prior, which still bounds it.
    """
    found, resting = _values(problem, mode), rests_on_floor(problem, mode)
    priors, margin = dict[str, Prior](), Tuning.resting_ratio
    for name, prior in _walled(problem).items():
        priors[name] = LogNormal(prior.median, prior.sigma)
        if margin * found[name] > prior.high:
            priors[name] = LogUniform(prior.median / Tuning.largest_amplitude, margin * prior.high)
    for name in (parameter.name for parameter in under_laws(problem)):
        priors[name] = LogNormal(Tuning.final_share * found[name], Tuning.final_width)
        if name in resting:
            low = Tuning.floor_share * min(resting[name], found[name])
            priors[name] = LogUniform(low, margin * found[name])
    return priors


def restarted(
    outcome: Outcome[Any], target: AnyGP, priors: dict[str, Prior], search: Search
) -> tuple[AnyGP, list[Mode]]:
    """The `target` problem under new `priors`, with starts carried over from an `outcome`.

    Each start is moved inside the walls. If the grid has changed, it also takes the best of several
    shorter length scales and lower amplitudes.
    """
    problem, modes, _ = outcome
    target = target.with_priors(priors)
    space, walled = target.space, _walled(target)
    scales = np.isin(space.names, [parameter.name for parameter in under_laws(target)])
    bounds = {name: (prior.low, prior.high) for name, prior in walled.items()}
    limits = [bounds.get(name, (-np.inf, np.inf)) for name in space.names]
    amplitudes = np.isin(space.names, [p.name for p in under_laws(target, "amplitude")])
    is_finer = target.grid is not problem.grid
    pairs = product(Tuning.shortenings, Tuning.lowerings) if is_finer else [(1, 1)]
    factors = np.array([shorter**scales * lower**amplitudes for shorter, lower in pairs])
    has_same_axes, chosen = set(priors) <= set(walled), []
    for start in contenders(modes):
        theta = problem.space.theta_at(start.point[None]) * factors
        points = space.coordinates(np.clip(theta, *np.transpose(limits)))
        with evaluating(target.size):
            best = points[search.density(target)(points, False)[0].argmax()]
        chosen.append(Mode(best, -np.inf, root=start.root if has_same_axes else None))
    return target, chosen


def _shortest_served(problem: GPProblem, length_scale: Parameter) -> float:
    """The shortest value of a length scale at which the laws hold between the grid's points."""
    assert problem.grid is not None
    count = problem.grid.counts[problem.system.inputs.index(str(length_scale.input))]
    return Tuning.fewest_gaps * length_scale.span / (count - 1)


def _walled(problem: GPProblem) -> dict[str, WalledLogNormal]:
    return {n: p for n, p in problem.space.priors.items() if isinstance(p, WalledLogNormal)}


def _values(problem: GPProblem, mode: Mode) -> dict[str, float]:
    space = problem.space
    return dict(zip(space.names, space.theta_at(mode.point[None])[0].tolist(), strict=True))
