"""Read the `inducing` setting, and choose first places for the points."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.stats import qmc

from .._base.messages import check_count, listed, suggestion
from .._base.types import Array
from .._data.readings import Readings
from .sparse_problem import SparseProblem

MAX_INDUCING = 5000

Requests = dict[str, int | Array]


def read_inducing(problem: SparseProblem, setting: Any) -> Requests | None:
    """A count or points for each output or process that has any; None for "auto"."""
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
            raise ValueError(
                f"inducing names {name!r}, which is not among {listed(known)}."
                + suggestion(name, known)
            )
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
        raise ValueError(
            f"inducing asks for {total:,} points; give between 1 and {MAX_INDUCING:,}."
        )
    return requests


def among_readings(sample: Readings, problem: SparseProblem, name: str, count: int) -> Array:
    """Points that follow an output's readings, and are those readings if there are enough."""
    points = _points_of(sample, problem, name)
    if count >= len(points) and len(sample) == problem.summary.n_rows:
        return points
    if points.shape[1] == 1:
        return np.quantile(points, np.linspace(0, 1, count) if count > 1 else [0.5], axis=0)
    return _farthest_first(problem, points, count)


def covering(sample: Readings, problem: SparseProblem, name: str, count: int) -> Array:
    """Points that cover where a process is seen: every reading for a field, else its output's."""
    is_field = name in problem.system.fields
    points = np.unique(sample.points, axis=0) if is_field else _points_of(sample, problem, name)
    if points.shape[1] > 1:
        return _farthest_first(problem, points, count)
    # Evenly spaced, except that long gaps between readings get few.
    warp, summary = problem.model.warp, problem.model.summary
    along = np.unique([*warp.forward(points)[:, 0], *summary.low, *summary.high])
    if len(along) == 1:
        return warp.backward(
            along[:, None] + problem.spec.span * np.linspace(-0.5, 0.5, count)[:, None]
        )
    gaps = np.diff(along)
    covered = np.concatenate([[0], np.cumsum(np.minimum(gaps, 20 * np.quantile(gaps, 0.75)))])
    even = np.interp(np.linspace(0, covered[-1], count), covered, along)
    return coarse_to_fine(problem, warp.backward(even[:, None]))


def coarse_to_fine(problem: SparseProblem, points: Array) -> Array:
    """Order points as a pivoted Cholesky would. Neighbours first would cost gradients 7 digits."""
    return _farthest_first(problem, points, len(points))


def _points_of(sample: Readings, problem: SparseProblem, name: str) -> Array:
    own = sample.outputs == problem.model.outputs.index(name.rpartition(".")[2])
    return np.unique(sample.points[own] if own.any() else sample.points, axis=0)


def _farthest_first(problem: SparseProblem, points: Array, count: int) -> Array:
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
