"""Climb to the modes of a log-density, and tell distinct modes apart.

A climb uses SciPy's L-BFGS, the limited-memory quasi-Newton method of Byrd, Lu, Nocedal and Zhu
(1995). It stops on the gain in log-density, which means the same for every model. Given a root, a
matrix R for which R Rᵀ guesses the covariance, it works in coordinates where the peak is about
round, and so needs fewer steps.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from .._base.types import Array
from .laplace import laplace
from .log_density import LogDensity

# Gains in log-density at which a climb stops: enough to rank modes, to refit one, and to report it.
ROUGH, CLOSE, FINE = 1e-3, 1e-4, 1e-8


class Tuning:
    # Progress is judged over this many values, since one short step may precede a long one. Values
    # within `rounding` are equal, and a line search would spend dozens of evaluations on the noise.
    window, rounding = 4, 1e-9
    # L-BFGS remembers many steps, as evaluations cost far more, and gives up a line search early.
    memory, line_search_steps = 25, 12
    # A stalled climb starts afresh at most so often. If that gains less, it was at the top already.
    max_restarts, negligible_gain = 4, 0.01
    # Differences for a rough curvature must outgrow the gradient's noise. A first step along the
    # resulting root must not be so long that it leaves the mode's basin.
    curvature_step, widest_step = 3e-3, 0.5
    # After this many steps, a borrowed curvature is probably wrong and worth measuring again.
    follow_steps = 12
    # Newton's steps, in standard deviations, too short to matter: to a search, and to a result.
    near_top, at_top = 0.1, 0.01
    # Newton's steps converge fast or not at all. They may lose this much value to rounding.
    newton_steps, newton_slack = 8, 1e-3
    # Climbs to one peak end this near, or on a flat top farther apart but at about one height.
    same_point, same_top, same_height = 0.02, 0.5, 0.05
    # Beyond this coordinate a logit is within 0.1% of its bound, and its slope has all but gone.
    saturated = 7.0


@dataclass(frozen=True)
class Mode:
    """The point at which a climb ended, and the log-density there.

    `steepness` is the length of the gradient, or 0 if that is unknown. `root` is a root of the
    approximate covariance, or None until `with_root` measures it. `origins` tells apart the starts
    that led here, if a search keeps track of them.
    """

    point: Array
    value: float
    converged: bool = True
    steepness: float = 0.0
    root: Array | None = None
    origins: frozenset[bytes] = frozenset()


class _Stalled(Exception):
    """Raised to end a climb whose successive evaluations differ by rounding alone."""


def climb(
    density: LogDensity,
    start: Array,
    *,
    tolerance: float = ROUGH,
    root: Array | None = None,
    max_steps: int = 500,
) -> Mode:
    """Climb from `start` until a few steps together gain less than `tolerance`.

    Returns the best point that was evaluated. `root` @ `root`.T guesses the covariance.
    """
    best = Mode(start, -np.inf)
    # The values of the latest evaluations, and the best value after each of the latest steps.
    recent, heights = deque[float](maxlen=Tuning.window), deque[float](maxlen=Tuning.window)

    def objective(w: Array) -> tuple[float, Array]:
        """Minus the log-density and its gradient, at an offset w from the start."""
        nonlocal best
        point = start + (w if root is None else root @ w)
        (value,), (gradient,) = density(point[None])
        if value == -np.inf:
            # A failed evaluation must look bad but finite, or the line search gives up.
            return (10 + abs(best.value) / 10 - best.value if best.value > -np.inf else 0.0), 0 * w
        if value > best.value:
            best = Mode(point, float(value), steepness=float(np.sqrt(gradient @ gradient)))
        recent.append(value)
        if len(recent) == Tuning.window and min(recent) > best.value - Tuning.rounding:
            raise _Stalled
        return -value, -(gradient if root is None else gradient @ root)

    def after_step(w: Array) -> None:
        """Stop the climb if the last few steps have gained too little."""
        heights.append(best.value)
        if len(heights) == Tuning.window and heights[-1] - heights[0] < tolerance:
            raise StopIteration

    if not len(start):
        return Mode(start, float(density(start[None], False)[0][0]))
    limits = {"maxiter": max_steps, "maxcor": Tuning.memory, "maxls": Tuning.line_search_steps}
    options = {"ftol": 0.0, "gtol": tolerance**0.5 / 10, **limits}
    try:
        result = minimize(
            objective, 0 * start, jac=True, method="L-BFGS-B", callback=after_step, options=options
        )
    except _Stalled:
        return best
    # SciPy's status is 99 when the callback has stopped it.
    return replace(best, converged=result.status in (0, 99))


def polish(density: LogDensity, start: Array, root: Array | None = None) -> Mode:
    """Climb to the very top, starting afresh if rounding noise cuts a line search short.

    The result counts as converged if L-BFGS says so, or if a fresh start gains next to nothing.
    """
    mode = climb(density, start, tolerance=FINE, root=root)
    for _ in range(Tuning.max_restarts):
        if mode.converged:
            break
        again = climb(density, mode.point, tolerance=FINE, root=root)
        was_at_top = again.value < mode.value + Tuning.negligible_gain
        mode = replace(again, converged=again.converged or was_at_top)
    return mode


def with_root(density: LogDensity, mode: Mode) -> Mode:
    """Give a mode a rough root of its covariance, unless it has one."""
    if mode.root is not None:
        return mode
    steps = Tuning.curvature_step * np.eye(len(mode.point))
    return replace(mode, root=laplace(density, mode.point, passes=1, steps=steps).root)


def follow(density: LogDensity, mode: Mode) -> Mode:
    """Climb from the mode of a similar density, reusing that mode's curvature.

    If a short climb does not converge, the curvature is measured again where it stopped.
    """
    found = mode = with_root(density, mode)
    for _ in range(Tuning.max_restarts):
        found = climb(density, found.point, root=_capped(mode.root), max_steps=Tuning.follow_steps)
        if found.converged or found.value == -np.inf:
            break
        mode = with_root(density, found)
        if _is_top(density, mode):
            return replace(mode, converged=True)
    return replace(found, root=mode.root)


def _capped(root: Array | None) -> Array | None:
    """Limit a root's width in every direction, so that a first step stays in the mode's basin."""
    if root is None or not len(root):
        return root
    axes, widths, _ = np.linalg.svd(root)
    return axes * np.minimum(widths, Tuning.widest_step)


def _is_top(density: LogDensity, mode: Mode) -> bool:
    """Whether Newton's step is a small part of a standard deviation."""
    return bool(np.abs(density(mode.point[None])[1] @ mode.root).max() < Tuning.near_top)


def settle(density: LogDensity, mode: Mode, root: Array) -> Mode:
    """Refine a point near a mode by Newton's steps, with `root` @ `root`.T as the covariance.

    The steps use the gradient alone, which stays accurate after the value's gains drown in
    rounding. They end once a step fails to halve the gradient.
    """
    point, steepest = mode.point, np.inf
    for _ in range(Tuning.newton_steps if len(point) else 0):
        (value,), (gradient,) = density(point[None])
        slope = np.abs(gradient @ root).max()
        if not slope < steepest / 2 or not value > mode.value - Tuning.newton_slack:
            break
        mode, steepest = Mode(point, float(value), mode.converged or slope < Tuning.at_top), slope
        point = point + root @ (gradient @ root)
    return mode


def peaks_along(density: LogDensity, base: Array, axis: int, grid: Array, count: int) -> list[Mode]:
    """Vary one coordinate of `base` over a sorted grid, and return the `count` highest peaks."""
    points = np.tile(base, (len(grid), 1))
    points[:, axis] = grid
    values = np.pad(density(points, False)[0], 1, constant_values=-np.inf)
    middle = values[1:-1]
    peaks = np.flatnonzero((middle > values[:-2]) & (middle >= values[2:]))
    return [Mode(points[i], middle[i]) for i in peaks[np.argsort(-middle[peaks])[:count]]]


def ranked(modes: Sequence[Mode]) -> list[Mode]:
    """Sort modes highest first, and drop the failed ones and the repeats of a higher one."""
    distinct: list[Mode] = []
    for mode in sorted((m for m in modes if m.value > -np.inf), key=lambda mode: -mode.value):
        twin = next((i for i, other in enumerate(distinct) if _alike(mode, other)), None)
        if twin is None:
            distinct.append(mode)
        elif mode.origins:
            distinct[twin] = replace(distinct[twin], origins=distinct[twin].origins | mode.origins)
    return distinct


def _alike(lower: Mode, higher: Mode) -> bool:
    """Whether two climbs seem to have ended on the same peak."""
    distance = np.abs(lower.point - higher.point).max(initial=0)
    is_level = higher.value - lower.value < Tuning.same_height
    return bool(distance < (Tuning.same_top if is_level else Tuning.same_point))


def climb_off_edges(
    density: LogDensity, start: Array, ascend: Callable[[LogDensity, Array], Mode] = climb
) -> Mode:
    """Climb, and climb again if some coordinates end at the edge of their priors.

    Far out, the map from a coordinate to its value flattens and hides the way back. The second
    climb returns those coordinates to `start`, and the higher of the two modes wins.
    """
    mode = ascend(density, start)
    if np.abs(mode.point).max(initial=0) < Tuning.saturated:
        return mode
    again = ascend(density, np.where(np.abs(mode.point) < Tuning.saturated, mode.point, start))
    return max(mode, again, key=lambda mode: mode.value)
