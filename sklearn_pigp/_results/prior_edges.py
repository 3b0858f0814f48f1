"""Find estimates that their priors hold back."""

from collections.abc import Iterable

import numpy as np

from .._base.finding import Finding
from .._base.types import Array
from .._inference.laplace import laplace
from .._inference.optimize import polish
from .._problems.interface import Problem

_EDGE_SHARE, _TAIL_SHARE = 0.05, 1e-3
# The posterior's width, as a share of its distance from the edge. At the first it leans on the
# edge; at the second, the likelihood alone peaks two standard deviations beyond it.
LEANING, PRESSED = 0.6, 0.925
# With the other parameters held, a posterior this narrow is clear of the edge.
_CLEAR = 0.02


def pressed_estimates(problem: Problem, point: Array) -> list[Finding]:
    """Physical parameters that the data clearly want elsewhere. Cheap if none is near an edge."""
    space, density = problem.space, problem.density()
    axes = [axis for axis in space.physical if _side(problem, axis, point)]
    widths = np.zeros(len(point))
    if bounded := [axis for axis in axes if _has_edge(problem, axis, point)]:
        steps = np.eye(len(point))[bounded] * _CLEAR / space.joint.units
        values = density(np.vstack([point, point + steps, point - steps]), False)[0]
        if not (values[1:].reshape(2, -1).mean(axis=0) < values[0] - 0.5).all():
            # The likelihood's own maximum sits on the edge itself, where nothing has a width.
            centre = polish(density, point).point
            widths = np.linalg.norm(laplace(density, centre, passes=1).root, axis=1)
    return at_bound(problem, axes, point, widths, PRESSED)


def at_bound(
    problem: Problem, axes: Iterable[int], centre: Array, widths: Array, bar: float
) -> list[Finding]:
    """Near an edge, a narrow posterior is merely close to it; a pressed one piles up on it."""
    space, findings = problem.space, []
    values = space.joint.map(centre[None]).value[0]
    for axis in axes:
        name, side = space.learned[axis], _side(problem, axis, centre)
        parameter, prior = space.by_name[name], space.priors[name]
        if not side:
            continue
        if _has_edge(problem, axis, centre):
            is_floor = parameter.role == "nugget" or (parameter.positive and prior._edges()[0] == 0)
            if (side == "lower" and is_floor) or widths[axis] * space.joint.units[axis] <= bar:
                continue
            seen = f"is pressed against the {side} edge"
        elif parameter.role == "physical":
            seen = f"lies far in the {side} tail"
        else:
            continue
        message = (
            f"{name!r} = {values[axis]:.4g} {seen} of its prior, {prior!r}. Widen the prior; if "
            "that would be unphysical, check the units and the equation."
        )
        findings.append(Finding("at_bound", (name,), message))
    return findings


def _share(problem: Problem, axis: int, point: Array) -> float:
    space = problem.space
    return space.priors[space.learned[axis]]._share_below(
        space.joint.map(point[None]).value[0, axis]
    )


def _has_edge(problem: Problem, axis: int, point: Array) -> bool:
    edges = problem.space.priors[problem.space.learned[axis]]._edges()
    return edges[_share(problem, axis, point) > 0.5] is not None


def _side(problem: Problem, axis: int, point: Array) -> str | None:
    """The end of its prior that an estimate is near, if any."""
    share = _share(problem, axis, point)
    near = min(share, 1 - share) < (_EDGE_SHARE if _has_edge(problem, axis, point) else _TAIL_SHARE)
    return ("lower" if share < 0.5 else "upper") if near else None
