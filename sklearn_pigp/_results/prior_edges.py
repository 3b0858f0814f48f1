"""Find estimates that their priors hold back.

An estimate near a bound of its prior may be right, or the data may favour a value beyond it. Two
tests tell these apart. After a fit, the parameter is freed from its prior to see whether it crosses
the bound. In a diagnosis, the posterior's width is compared with its distance from the bound. A
physical estimate far in an unbounded tail is reported too.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from .._base.finding import Finding
from .._base.types import Array
from .._inference.optimize import climb
from .._parameters.density import Density
from .._parameters.space import ParameterSpace
from ..priors import Normal


class Tuning:
    # The share of a prior beyond an estimate, below which the estimate is near an edge. A prior
    # with no edge holds nothing back until much further out.
    edge_share, tail_share = 0.05, 1e-3
    # A posterior leans on an edge if its width is this share of its distance from it.
    leaning = 0.6
    # With the other parameters held, a posterior this narrow is clear of the edge.
    clear_width = 0.02
    # The mode lies about 1 below the edge in log-likelihood; 2 more is two standard deviations.
    # Only a gain of that size matters, so the climb beyond the edge is rough and short.
    gain_beyond, tolerance, max_steps = 3.0, 0.05, 30


def pressed_estimates(density: Density, point: Array) -> list[Finding]:
    """Report physical parameters for which the data clearly favour values beyond the prior.

    This needs no evaluation of the density unless an estimate is near an edge.
    """
    space = density.space
    return _at_bound(space, space.physical, point, lambda axis: _escapes(density, axis, point))


def leaning_estimates(
    space: ParameterSpace, axes: Iterable[int], centre: Array, widths: Array
) -> list[Finding]:
    """Report the parameters on these `axes` whose posteriors pile up against an edge.

    `centre` and `widths` are the posterior's, in coordinates. A narrow posterior near an edge is
    merely close to it, and is not reported.
    """
    shares = widths * space.joint.units
    return _at_bound(space, axes, centre, lambda axis: shares[axis] > Tuning.leaning)


def _at_bound(
    space: ParameterSpace, axes: Iterable[int], centre: Array, is_pressed: Callable[[int], bool]
) -> list[Finding]:
    """Report each estimate that is far in a tail, or near an edge where `is_pressed(axis)`."""
    findings = []
    values = space.joint.map(centre[None]).value[0]
    for axis in axes:
        name = space.learned[axis]
        parameter, prior = space.by_name[name], space.priors[name]
        share = prior._share_below(values[axis])
        side = "upper" if share > 0.5 else "lower"
        edge = prior._edge_beside(values[axis], share > 0.5)
        beyond = min(share, 1 - share)
        if edge is None:
            found = axis in space.physical and beyond < Tuning.tail_share
            seen = f"lies far in the {side} tail"
        else:
            may_vanish = parameter.role == "nugget" or (parameter.positive and edge == 0)
            is_floor = side == "lower" and may_vanish
            found = beyond < Tuning.edge_share and not is_floor and is_pressed(axis)
            seen = f"is pressed against the {side} edge"
        if found:
            message = (
                f"{name!r} = {values[axis]:.4g} {seen} of its prior, {prior!r}. Widen the prior; "
                "if that would be unphysical, check the units and the equation. "
                f"inspection.profile(model, {name!r}) shows where the data alone put it."
            )
            findings.append(Finding("at_bound", (name,), message))
    return findings


def _escapes(density: Density, axis: int, point: Array) -> bool:
    """Whether a parameter, freed from its prior, crosses the edge and fits far better.

    Its prior is swapped for a Normal with no weight, which serves only to give it an unbounded
    coordinate. The density is then climbed again.
    """
    space = density.space
    step = np.eye(len(point))[axis] * Tuning.clear_width / space.joint.units[axis]
    middle, *beside = density(point + np.outer([0, 1, -1], step), False)[0]
    if np.mean(beside) < middle - 0.5:
        return False
    # The likelihood's own maximum sits on the edge itself, where the coordinate has no scale.
    point = climb(density, point).point
    mapped, name = space.joint.map(point[None]), space.learned[axis]
    value, unit = mapped.value[0, axis], mapped.value_slope[0, axis] / space.joint.units[axis]
    if not unit > 0:
        return True
    weights = np.arange(len(point)) != axis
    unbounded = space.with_prior(name, Normal(value, unit))
    freed = replace(density, space=unbounded, prior_weights=weights)
    start = point * weights
    best = climb(freed, start, tolerance=Tuning.tolerance, max_steps=Tuning.max_steps)
    low, high = space.priors[name]._quantile(np.array([0.0, 1.0]))
    crossed = not low < value + unit * best.point[axis] < high
    return crossed and best.value > freed(start[None], False)[0][0] + Tuning.gain_beyond
