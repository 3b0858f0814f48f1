"""What uncertain noise levels do to the bands of a point estimate.

With few readings, the fitted noise is too small and poorly known, which is why a regression's
bands use Student's t. Here the same is done for any likelihood and prior. Each noise level's
marginal posterior is found on a grid, with the other parameters integrated out by Laplace's method.
Bands are then computed at the level for which a Gaussian's 95% interval is right, and other
probabilities are shifted to follow the heavier tails.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import special
from scipy.interpolate import PchipInterpolator

from .._base.resources import evaluating
from .._base.types import Array
from .._problem.problem import Problem
from .._problem.uncertainty import Uncertainty

# With this many readings to each learned parameter, the correction is below 1%.
_PLENTY = 100
# The grid, in the logarithm of a noise level: close at its mode, and reaching many decades.
_OFFSETS = 0.12 * np.sinh(np.linspace(-4.5, 5.5, 21))
# The rise in that logarithm over which the other parameters' widths are compared.
_RISE = 0.3
# The Gaussian scores at which tails are tabulated. The bands match at the first.
_MATCHED = float(special.ndtri(0.975))
_SCORES = np.array([0.05, 0.4, 0.8, 1.2, 1.6, _MATCHED, 2.4, 3.0, 4.0])
_LARGEST_SCORE = 7.0


@dataclass(frozen=True)
class Widening:
    """The parameters' `uncertainty`, at noise levels that are the estimates times `factors`.

    By output, `tails` holds the score that each of the tabulated ones turns into.
    """

    uncertainty: Array
    factors: Array
    tails: dict[str, Array] = field(default_factory=dict)

    def widened(self, theta: Array) -> Array:
        """The groups' own values come last, and have no factor."""
        return theta * np.append(self.factors, np.ones(theta.shape[1] - len(self.factors)))

    def probability(self, output: str, wanted: float) -> float:
        """That at which the widened Gaussian has the wanted quantile of the true band."""
        if output not in self.tails:
            return wanted
        score = float(special.ndtri(wanted))
        ratio = np.interp(abs(score), _SCORES, self.tails[output] / _SCORES)
        return float(special.ndtr(np.clip(score * ratio, -_LARGEST_SCORE, _LARGEST_SCORE)))


def widening_of(problem: Problem, theta: Array, *, with_noise: bool) -> Widening:
    """`theta` is the mode. Unless `with_noise`, its noise levels are taken as known."""
    shared = problem.space.shared
    factors, shapes = np.ones(len(shared.names)), dict[str, Array]()
    with evaluating(problem.size):
        uncertainty_at = problem.uncertainty_about(theta)
        at_mode = uncertainty_at(theta)
        for name in _uncertain_noises(problem) if with_noise else []:
            quantiles = _scaled_quantiles(problem, theta, name, uncertainty_at, at_mode)
            factor = quantiles[_SCORES == _MATCHED][0] / _MATCHED
            factors[shared.copies[shared.learned.index(name)] > 0] = factor
            shapes[name] = quantiles / factor
        plain = Widening(at_mode.root, factors)
        root = uncertainty_at(plain.widened(theta)).root if shapes else at_mode.root
    return Widening(root, factors, _by_output(problem, shapes))


def _uncertain_noises(problem: Problem) -> list[str]:
    shared, counts = problem.space.shared, dict[str, int]()
    for name in (name for name in shared.varying if shared.by_name[name].role == "noise"):
        count = problem.summary.noisy_count[problem.layout.outputs.index(name.split(".")[1])]
        counts[shared.source[name]] = counts.get(shared.source[name], 0) + count
    return [
        name
        for name, count in counts.items()
        # A pooled level is only the centre of the groups' own.
        if count < _PLENTY * len(problem.space.learned) and f"{name}.spread" not in shared.names
    ]


def _scaled_quantiles(
    problem: Problem,
    theta: Array,
    name: str,
    uncertainty_at: Callable[[Array], Uncertainty],
    at_mode: Uncertainty,
) -> Array:
    """Of a standard normal times the noise level over its estimate, at each of the scores."""
    shared = problem.space.shared
    axis, level = shared.learned.index(name), theta[0, shared.names.index(name)]
    louder = Widening(at_mode.root, np.exp(_RISE * shared.copies[axis])).widened(theta)
    # Each parameter that these readings determine grows wider with the noise, and adds about 1.
    n_fitted = max((uncertainty_at(louder).log_volume - at_mode.log_volume) / _RISE, 0)

    points = np.repeat(problem.space.coordinates(theta), len(_OFFSETS), axis=0)
    centre, along = points[0, axis], shared.joint.along(axis, level * np.exp(_OFFSETS))
    if not np.isfinite(along).all():
        # The prior ends within the grid, and its own coordinate leads up to that edge.
        along = np.where(np.isfinite(along), along, centre + _OFFSETS)
    points[:, axis] = along = np.sort(along)
    logs = np.log(shared.joint.map(points[:, : len(shared.learned)]).value[:, axis] / level)
    heights = problem.density()(points, False)[0] + n_fitted * logs
    usable = np.isfinite(heights) & (np.diff(along, prepend=-np.inf) > 0)
    if usable.sum() < 3:
        return _SCORES

    along, heights, logs = along[usable], heights[usable], logs[usable]
    fine = np.interp(np.linspace(0, len(along) - 1, 400), np.arange(len(along)), along)
    weights = np.exp(PchipInterpolator(along, heights - heights.max())(fine)) * np.gradient(fine)
    ratios = np.exp(PchipInterpolator(along, logs)(fine))
    candidates = np.geomspace(ratios.min() * _SCORES[0], ratios.max() * _SCORES[-1], 600)
    beyond = special.ndtr(-candidates[:, None] / ratios) @ weights / weights.sum()
    scores = -special.ndtri(np.maximum(beyond, 1e-300))
    return np.exp(np.interp(np.log(_SCORES), np.log(scores), np.log(candidates)))


def _by_output(problem: Problem, shapes: dict[str, Array]) -> dict[str, Array]:
    """Where several noise levels bear on an output, the best known is taken to matter most."""
    shared, tails = problem.space.shared, {}
    noises = [name for name in shared.names if shared.by_name[name].role == "noise"]
    for output in problem.layout.outputs:
        own = [name for name in noises if name.split(".")[1] == output] or noises
        if own and all(shared.source[name] in shapes for name in own):
            tails[output] = min((shapes[shared.source[name]] for name in own), key=np.max)
    return tails
