"""Widen the bands of a point estimate to allow for uncertain noise levels.

With few readings, the fitted noise is too small and poorly known, which is why a regression's bands
use Student's t (Bates and Watts, 1988). Here the same is done for any likelihood and prior. Each
noise level's marginal posterior is found on a grid, with the other parameters integrated out by
Laplace's method. Bands are then computed at the level for which a Gaussian's 95% interval is right,
and other probabilities are shifted to follow the heavier tails.

A score, here, is a number of standard deviations from the mean.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import special
from scipy.interpolate import PchipInterpolator

from .._base.resources import evaluating
from .._base.types import Array
from .._problem.problem import Problem

# The Gaussian scores at which tails are tabulated. The bands match at that of a 95% interval.
_MATCHED = float(special.ndtri(0.975))
_SCORES = np.array([0.05, 0.4, 0.8, 1.2, 1.6, _MATCHED, 2.4, 3.0, 4.0])
# With this many readings to each learned parameter, the correction is below 1%.
_PLENTY = 100
# The grid, in the logarithm of a noise level: dense at its mode, and reaching many decades.
_OFFSETS = 0.12 * np.sinh(np.linspace(-4.5, 5.5, 21))
# The rise in that logarithm over which the other parameters' widths are compared: enough to stand
# out from the errors of their curvature, yet still near the mode.
_RISE = 0.3
# Much beyond this score, a probability would round to 1 and its quantile be infinite.
_LARGEST_SCORE = 7.0


@dataclass(frozen=True)
class Widening:
    """How to turn a point estimate's predictions into bands.

    Attributes
    ----------
    uncertainty
        A root of the parameters' covariance, at the widened noise levels.
    factors
        A multiplier for each shared parameter, which is 1 except for uncertain noise levels.
    tails
        By output, the score to use in place of each of the tabulated ones, `_SCORES`.
    """

    uncertainty: Array
    factors: Array
    tails: dict[str, Array] = field(default_factory=dict)

    def widened(self, theta: Array) -> Array:
        """Multiply `theta` by the factors. The groups' own values come last, and have none."""
        return theta * np.append(self.factors, np.ones(theta.shape[1] - len(self.factors)))

    def probability(self, output: str, wanted: float) -> float:
        """The probability at which the widened Gaussian has the true band's `wanted` quantile."""
        if output not in self.tails:
            return wanted
        score = float(special.ndtri(wanted))
        ratio = np.interp(abs(score), _SCORES, self.tails[output] / _SCORES)
        return float(special.ndtr(np.clip(score * ratio, -_LARGEST_SCORE, _LARGEST_SCORE)))


def widening_of(problem: Problem, theta: Array, *, with_noise: bool) -> Widening:
    """The widening at the mode `theta`. Unless `with_noise`, the noise levels count as known."""
    shared = problem.space.shared
    factors, shapes = np.ones(len(shared.names)), dict[str, Array]()
    with evaluating(problem.size):
        uncertainty_at = problem.uncertainty_about(theta)
        at_mode = uncertainty_at(theta)
        for name in _uncertain_noises(problem) if with_noise else []:
            copies = shared.copies[shared.learned.index(name)]
            louder = Widening(at_mode.root, np.exp(_RISE * copies)).widened(theta)
            # Each parameter that these readings determine widens with the noise, and adds about 1.
            n_fitted = max((uncertainty_at(louder).log_volume - at_mode.log_volume) / _RISE, 0)
            quantiles = _scaled_quantiles(problem, theta, name, n_fitted)
            factors[copies > 0] = factor = quantiles[_SCORES == _MATCHED][0] / _MATCHED
            shapes[name] = quantiles / factor
        plain = Widening(at_mode.root, factors)
        root = uncertainty_at(plain.widened(theta)).root if shapes else at_mode.root
    return Widening(root, factors, _by_output(problem, shapes))


def _uncertain_noises(problem: Problem) -> list[str]:
    """The learned noise levels that rest on few enough readings to need the correction."""
    shared, counts = problem.space.shared, dict[str, int]()
    for name in (name for name in shared.varying if shared.by_name[name].role == "noise"):
        count = problem.summary.noisy_count[problem.layout.outputs.index(name.split(".")[1])]
        counts[shared.source[name]] = counts.get(shared.source[name], 0) + count
    plenty = _PLENTY * len(problem.space.learned)
    # A pooled level is only the centre of the groups' own.
    return [n for n in counts if counts[n] < plenty and f"{n}.spread" not in shared.names]


def _scaled_quantiles(problem: Problem, theta: Array, name: str, n_fitted: float) -> Array:
    """Quantiles, at `_SCORES`, of a standard normal times σ / σ̂.

    σ is the noise level `name` under its marginal posterior, and σ̂ its estimate. Integrating out
    the `n_fitted` parameters whose widths grow with σ multiplies its density by σ to that power.
    """
    shared = problem.space.shared
    axis, level = shared.learned.index(name), theta[0, shared.names.index(name)]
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
    """Choose each output's tails from the `shapes` of the noise levels' own.

    Where several noise levels bear on an output, the best known is taken to matter most.
    """
    shared, tails = problem.space.shared, {}
    noises = [name for name in shared.names if shared.by_name[name].role == "noise"]
    for output in problem.layout.outputs:
        own = [name for name in noises if name.split(".")[1] == output] or noises
        if own and all(shared.source[name] in shapes for name in own):
            tails[output] = min((shapes[shared.source[name]] for name in own), key=np.max)
    return tails
