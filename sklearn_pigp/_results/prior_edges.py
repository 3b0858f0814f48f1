"""Find estimates that their priors hold back."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from .._base.finding import Finding
from .._base.types import Array
from .._inference.optimize import climb
from .._parameters.density import Density
from .._parameters.space import ParameterSpace
from ..priors import Normal

_EDGE_SHARE, _TAIL_SHARE = 0.05, 1e-3
# A posterior leans on an edge if its width is this share of its distance from it.
_LEANING = 0.6
# With the other parameters held, a posterior this narrow is clear of the edge.
_CLEAR = 0.02
# The mode lies about 1 below the edge in log-likelihood; 2 more is two standard deviations.
_GAIN_BEYOND = 3.0


def pressed_estimates(density: Density, point: Array) -> list[Finding]:
    """Physical parameters that the data clearly want elsewhere. Cheap if none is near an edge."""
    space = density.space
    return _at_bound(space, space.physical, point, lambda axis: _escapes(density, axis, point))


def leaning_estimates(
    space: ParameterSpace, axes: Iterable[int], centre: Array, widths: Array
) -> list[Finding]:
    """Near an edge, a narrow posterior is merely close to it; a leaning one piles up on it."""
    shares = widths * space.joint.units
    return _at_bound(space, axes, centre, lambda axis: shares[axis] > _LEANING)


def _at_bound(
    space: ParameterSpace, axes: Iterable[int], centre: Array, is_pressed: Callable[[int], bool]
) -> list[Finding]:
    findings = []
    values = space.joint.map(centre[None]).value[0]
    for axis in axes:
        name = space.learned[axis]
        parameter, prior = space.by_name[name], space.priors[name]
        share = prior._share_below(values[axis])
        side, edge = "upper" if share > 0.5 else "lower", prior._edges()[share > 0.5]
        if edge is None:
            found = axis in space.physical and min(share, 1 - share) < _TAIL_SHARE
            seen = f"lies far in the {side} tail"
        else:
            is_floor = side == "lower" and (
                parameter.role == "nugget" or (parameter.positive and edge == 0)
            )
            found = min(share, 1 - share) < _EDGE_SHARE and not is_floor and is_pressed(axis)
            seen = f"is pressed against the {side} edge"
        if found:
            message = (
                f"{name!r} = {values[axis]:.4g} {seen} of its prior, {prior!r}. Widen the prior; "
                "if that would be unphysical, check the units and the equation."
            )
            findings.append(Finding("at_bound", (name,), message))
    return findings


def _escapes(density: Density, axis: int, point: Array) -> bool:
    """Whether a parameter, freed from its prior, crosses the edge and fits far better."""
    space = density.space
    step = np.eye(len(point))[axis] * _CLEAR / space.joint.units[axis]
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
    freed = replace(density, space=space.with_prior(name, Normal(value, unit)))
    freed = replace(freed, prior_weights=weights)
    start = point * weights
    best = climb(freed, start, tolerance=0.05, max_steps=30)
    low, high = space.priors[name]._quantile(np.array([0.0, 1.0]))
    crossed = not low < value + unit * best.point[axis] < high
    return crossed and best.value > freed(start[None], False)[0][0] + _GAIN_BEYOND
