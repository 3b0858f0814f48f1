"""Find the highest mode of a density that may have many."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from .._base.types import Array
from .laplace import laplace
from .log_density import LogDensity

ROUGH, CLOSE, FINE = 1e-3, 1e-4, 1e-8
_ROUNDING = 1e-9
_SATURATED = 7.0
_FOLLOWED, _CURVATURE_STEP, _WIDEST_STEP = 1e-3, 3e-3, 0.5


@dataclass(frozen=True)
class Mode:
    """Where a climb ended. `steepness` is the length of the gradient there, if it is known.

    `root` @ `root`.T is about the covariance there, if that has been needed.
    """

    point: Array
    value: float
    converged: bool = True
    steepness: float = 0.0
    root: Array | None = None


class _Level(Exception):
    """Successive evaluations differ by rounding alone."""


def climb(
    density: LogDensity,
    start: Array,
    *,
    tolerance: float = ROUGH,
    root: Array | None = None,
    max_steps: int = 500,
) -> Mode:
    """L-BFGS until steps gain less than `tolerance`. `root` @ `root`.T guesses the covariance."""
    best = Mode(start, -np.inf)
    heights: list[float] = []
    tried: list[float] = []

    def objective(w: Array) -> tuple[float, Array]:
        nonlocal best
        point = start + (w if root is None else root @ w)
        (value,), (gradient,) = density(point[None])
        if value == -np.inf:
            # A failed evaluation must look bad but finite, or the line search gives up.
            return (10 + abs(best.value) / 10 - best.value if best.value > -np.inf else 0.0), 0 * w
        if value > best.value:
            best = Mode(point, float(value), steepness=float(np.sqrt(gradient @ gradient)))
        tried.append(value)
        # A line search would spend dozens of evaluations on the noise.
        if len(tried) > 3 and min(tried[-4:]) > best.value - _ROUNDING:
            raise _Level
        return -value, -(gradient if root is None else gradient @ root)

    def stop_when_flat(w: Array) -> None:
        heights.append(best.value)
        if len(heights) > 3 and heights[-1] - heights[-4] < tolerance:
            raise StopIteration

    if not len(start):
        return Mode(start, float(density(start[None], False)[0][0]))
    options = {
        "maxiter": max_steps,
        "ftol": 0.0,
        "gtol": tolerance**0.5 / 10,
        "maxcor": 25,
        "maxls": 12,
    }
    try:
        result = minimize(
            objective,
            0 * start,
            jac=True,
            method="L-BFGS-B",
            callback=stop_when_flat,
            options=options,
        )
    except _Level:
        return best
    return replace(best, converged=result.status in (0, 99))


def polish(density: LogDensity, start: Array, root: Array | None = None) -> Mode:
    """Climb to the very top, starting afresh if rounding noise cuts a line search short."""
    mode = climb(density, start, tolerance=FINE, root=root)
    for _ in range(4):
        if mode.converged:
            break
        again = climb(density, mode.point, tolerance=FINE, root=root)
        mode = replace(again, converged=again.converged or again.value < mode.value + 0.01)
    return mode


def with_root(density: LogDensity, mode: Mode) -> Mode:
    if mode.root is not None:
        return mode
    steps = _CURVATURE_STEP * np.eye(len(mode.point))
    return replace(mode, root=laplace(density, mode.point, passes=1, steps=steps).root)


def follow(density: LogDensity, mode: Mode) -> Mode:
    """Climb from the mode of a density much like this one, with its curvature."""
    found = mode = with_root(density, mode)
    for _ in range(4):
        found = climb(
            density, found.point, tolerance=_FOLLOWED, root=_capped(mode.root), max_steps=12
        )
        if found.converged or found.value == -np.inf:
            break
        mode = with_root(density, found)
        if _is_top(density, mode):
            return replace(mode, converged=True)
    return replace(found, root=mode.root)


def _capped(root: Array | None) -> Array | None:
    """No first step should be so long that it leaves the mode's basin."""
    if root is None or not len(root):
        return root
    axes, widths, _ = np.linalg.svd(root)
    return axes * np.minimum(widths, _WIDEST_STEP)


def _is_top(density: LogDensity, mode: Mode) -> bool:
    """Whether Newton's step is a small part of a standard deviation."""
    return bool(np.abs(density(mode.point[None])[1] @ mode.root).max() < 0.1)


def settle(density: LogDensity, mode: Mode, root: Array) -> Mode:
    """Newton steps from near a mode, with `root` @ `root`.T as the inverse curvature.

    They go by the gradient alone, which stays accurate after the value's gains drown in rounding.
    """
    point, steepest = mode.point, np.inf
    for _ in range(8 if len(point) else 0):
        (value,), (gradient,) = density(point[None])
        slope = np.abs(gradient @ root).max()
        if not slope < steepest / 2 or not value > mode.value - 1e-3:
            break
        mode, steepest = Mode(point, float(value), mode.converged or slope < 0.01), slope
        point = point + root @ (gradient @ root)
    return mode


def peaks_along(density: LogDensity, base: Array, axis: int, grid: Array, count: int) -> list[Mode]:
    """The highest local maxima when one coordinate of `base` runs through a sorted grid."""
    points = np.tile(base, (len(grid), 1))
    points[:, axis] = grid
    values = np.pad(density(points, False)[0], 1, constant_values=-np.inf)
    middle = values[1:-1]
    peaks = np.flatnonzero((middle > values[:-2]) & (middle >= values[2:]))
    return [Mode(points[i], middle[i]) for i in peaks[np.argsort(-middle[peaks])[:count]]]


def ranked(modes: Sequence[Mode]) -> list[Mode]:
    """Distinct modes, highest first."""
    distinct: list[Mode] = []
    for mode in sorted(modes, key=lambda mode: -mode.value):
        if mode.value > -np.inf and not any(_alike(mode, other) for other in distinct):
            distinct.append(mode)
    return distinct


def _alike(lower: Mode, higher: Mode) -> bool:
    distance = np.abs(lower.point - higher.point).max(initial=0)
    return bool(distance < 0.02 or (higher.value - lower.value < 0.05 and distance < 0.5))


def climb_off_edges(
    density: LogDensity, start: Array, ascend: Callable[[LogDensity, Array], Mode] = climb
) -> Mode:
    """Far out, a coordinate's map flattens and hides the way back; so try again from closer in."""
    mode = ascend(density, start)
    if np.abs(mode.point).max(initial=0) < _SATURATED:
        return mode
    again = ascend(density, np.where(np.abs(mode.point) < _SATURATED, mode.point, start))
    return max(mode, again, key=lambda mode: mode.value)
