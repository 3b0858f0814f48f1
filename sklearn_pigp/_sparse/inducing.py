"""Read the `inducing` setting, and choose first places for the inducing points.

Along one input, the points follow the readings' quantiles or are evenly spaced. With more inputs,
they are picked from the readings one by one, each as far as possible from those before it.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.stats import qmc

from .._base.messages import check_count, listed, suggestion
from .._base.types import Array
from .._data.readings import Readings
from .sparse_problem import SparseProblem

# Every evaluation factorises a matrix of this order, so more points would defeat the purpose.
MAX_INDUCING = 5000
# A gap between readings counts as at most so many usual ones, so that a pause takes few points.
_LONGEST_GAP = 20

# What the user asked for, by output or process: a count of points, or the points themselves.
Requests = dict[str, int | Array]


def read_inducing(problem: SparseProblem, setting: Any) -> Requests | None:
    """Check the `inducing` setting, and return its counts or points by name; None for "auto"."""
    model = problem.model
    if not isinstance(setting, Mapping):
        if np.ndim(setting) == 0:
            check_count("inducing", setting, 1, auto=True)
        if isinstance(setting, str):
            return None
        noisy = zip(model.outputs, problem.summary.noisy_count, strict=True)
        setting = {name: setting for name, count in noisy if count}
    known = list(dict.fromkeys([*model.outputs, *model.formulas]))
    requests: Requests = {}
    for name, request in setting.items():
        if name not in known:
            message = f"inducing names {name!r}, which is not among {listed(known)}."
            raise ValueError(message + suggestion(name, known))
        if np.ndim(request) == 0:
            check_count(f"inducing[{name!r}]", request, 1)
            requests[name] = min(int(request), problem.summary.n_rows)
        else:
            try:
                requests[name] = problem.layout.points(request)
            except ValueError as error:
                raise ValueError(f"Cannot read the points in inducing[{name!r}]. {error}") from None
    total = sum(r if isinstance(r, int) else len(r) for r in requests.values())
    if not 0 < total <= MAX_INDUCING:
        allowed = f"between 1 and {MAX_INDUCING:,}"
        raise ValueError(f"inducing asks for {total:,} points; give {allowed}.")
    return requests


def among_readings(sample: Readings, problem: SparseProblem, name: str, count: int) -> Array:
    """Place `count` points where an output was read, or one at each reading if that takes fewer."""
    points = _points_of(sample, problem, name)
    if count >= len(points) and len(sample) == problem.summary.n_rows:
        return points
    if points.shape[1] == 1:
        return np.quantile(points, np.linspace(0, 1, count) if count > 1 else [0.5], axis=0)
    return _farthest_first(problem, points, count)


def covering(sample: Readings, problem: SparseProblem, name: str, count: int) -> Array:
    """Spread `count` points over all the readings for a field, or else over its output's."""
    is_field = name in problem.system.fields
    points = np.unique(sample.points, axis=0) if is_field else _points_of(sample, problem, name)
    if points.shape[1] > 1:
        return _farthest_first(problem, points, count)
    # Evenly spaced, except that long gaps between readings get few.
    warp, summary = problem.model.warp, problem.model.summary
    along = np.unique([*warp.forward(points)[:, 0], *summary.low, *summary.high])
    if len(along) == 1:
        offsets = problem.spec.span * np.linspace(-0.5, 0.5, count)[:, None]
        return warp.backward(along[:, None] + offsets)
    gaps = np.diff(along)
    covered = np.r_[0, np.cumsum(np.minimum(gaps, _LONGEST_GAP * np.quantile(gaps, 0.75)))]
    even = np.interp(np.linspace(0, covered[-1], count), covered, along)
    return coarse_to_fine(problem, warp.backward(even[:, None]))


def coarse_to_fine(problem: SparseProblem, points: Array) -> Array:
    """Order points so that each is far from those before it, as a pivoted Cholesky factor would.

    With neighbours first, the gradients would lose seven digits.
    """
    return _farthest_first(problem, points, len(points))


def _points_of(sample: Readings, problem: SparseProblem, name: str) -> Array:
    """The distinct points at which an output was read, or all the points if it was not.

    `name` is that of the output, or of its discrepancy or bias.
    """
    own = sample.outputs == problem.model.outputs.index(name.rpartition(".")[2])
    return np.unique(sample.points[own] if own.any() else sample.points, axis=0)


def _farthest_first(problem: SparseProblem, points: Array, count: int) -> Array:
    """Pick `count` of the points: the most central, then always the farthest from those picked.

    If there are too few, it returns them all, and fills up with points of a Halton sequence.
    """
    model = problem.model
    span, warped = model.scales.span, model.warp.forward(points)
    if count > len(points):
        # Derivatives need points around the readings, not only at them.
        filler = qmc.Halton(len(span), scramble=False).random(count - len(points))
        return np.vstack([points, model.warp.backward(model.summary.low + span * filler)])
    scaled = (warped - warped.mean(axis=0)) / span
    chosen, nearest = [int(np.argmin((scaled**2).sum(axis=1)))], np.full(len(points), np.inf)
    while len(chosen) < count:
        nearest = np.minimum(nearest, ((scaled - scaled[chosen[-1]]) ** 2).sum(axis=1))
        nearest[chosen[-1]] = -1
        chosen.append(int(np.argmax(nearest)))
    return points[chosen]
