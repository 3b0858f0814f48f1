"""Estimate the integral of a density, given Gaussian approximations at its modes.

Draws from a heavy-tailed version of those Gaussians are weighted by the density: importance
sampling. If the weights are very uneven, as along a curved ridge, the draws are led to the density
in steps, and are resampled and moved after each. That is the sequential Monte Carlo sampler of Del
Moral, Doucet and Jasra (2006). A move adds a multiple of the gap between two other draws, as in ter
Braak's differential evolution (2006), and so adapts to the density's shape.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

from .._base.types import Array
from .laplace import Gaussian

# The logarithm of a density at each row.
Heights = Callable[[Array], Array]


class Tuning:
    # Student's degrees of freedom: tails that cover a skewed peak, and yet waste few draws.
    degrees = 6
    # Most peaks are nearly Gaussian and need few draws. More are taken while the error, in the
    # integral's logarithm, exceeds a bar that is strict for few draws, which may misjudge it.
    sizes_and_errors = (128, 0.05), (512, 0.08), (2048, 0.0)
    # A step keeps this share of the draws' worth. The last may keep less, as no move follows it.
    kept_share, last_share = 0.5, 0.2
    # Moves after each step. Their lengths spread down to this share of the usual, to suit ridges.
    n_moves, shortest = 5, 0.1
    # A density that needs more steps is too unlike its approximation for any result to hold.
    max_steps = 12


class Integral(NamedTuple):
    """The logarithm of an integral, and a rough standard error of that."""

    log_value: float
    error: float


def student_draws(count: int, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Evenly spread draws from the standard multivariate t distribution, with its log-density."""
    shares = qmc.Sobol(size + 1, seed=rng).random(count).clip(1e-12, 1 - 1e-12)
    squares = special.chdtri(Tuning.degrees, shares[:, :1]) / Tuning.degrees
    draws = special.ndtri(shares[:, 1:]) / np.sqrt(squares)
    return draws, _log_student(draws)


def log_integral(density: Heights, peaks: Sequence[Gaussian]) -> Integral:
    """Integrate a density over all its coordinates. The same input gives the same result."""
    if not len(peaks[0].mean):
        return Integral(float(density(np.zeros((1, 0)))[0]), 0.0)
    masses = density(np.array([peak.mean for peak in peaks]))
    shares = special.softmax(masses + [np.linalg.slogdet(peak.root)[1] for peak in peaks])

    def proposal(u: Array) -> Array:
        parts = [
            _log_student(np.linalg.solve(peak.root, (u - peak.mean).T).T)
            - np.linalg.slogdet(peak.root)[1]
            for peak in peaks
        ]
        return special.logsumexp(parts, axis=0, b=shares[:, None])

    rng = np.random.default_rng(0)
    for count, enough in Tuning.sizes_and_errors:
        draws = student_draws(count, len(peaks[0].mean), rng)[0]
        owners = _picked(shares, count)
        for index, peak in enumerate(peaks):
            draws[owners == index] = peak.mean + draws[owners == index] @ peak.root.T
        found = _tempered(density, proposal, draws, rng)
        if found.error < enough:
            break
    return found


def _tempered(density: Heights, proposal: Heights, u: Array, rng: np.random.Generator) -> Integral:
    """Lead draws from the proposal to the density, through proposal^(1 − β) × density^β."""
    count, size = u.shape
    base, power, total, variance = proposal(u), 0.0, 0.0, 0.0
    excess = density(u) - base
    if not np.isfinite(excess).any():
        return Integral(-np.inf, np.inf)
    for number in range(1, Tuning.max_steps + 1):
        rise = left = 1 - power
        if number < Tuning.max_steps and _worth(rise * excess) < Tuning.last_share:
            # Draws at which the density is zero are lost however small the step is.
            while _worth(rise * excess) < Tuning.kept_share * np.isfinite(excess).mean():
                rise /= 1.3
        total += special.logsumexp(rise * excess) - np.log(count)
        # Resampled draws are not independent, which about doubles a later step's variance.
        variance += min(number, 2) * (1 / _worth(rise * excess) - 1) / count
        if rise == left:
            break
        power, kept = power + rise, _picked(special.softmax(rise * excess), count)
        u, base, excess = u[kept], base[kept], excess[kept]
        for _ in range(Tuning.n_moves):
            lengths = 2.38 / np.sqrt(2 * size) * Tuning.shortest ** rng.random((count, 1))
            tried = u + lengths * (rng.permutation(u) - rng.permutation(u))
            new_base = proposal(tried)
            new_excess = density(tried) - new_base
            gain = new_base - base + power * (new_excess - excess)
            taken = np.log(rng.random(count)) < gain
            u[taken], base[taken], excess[taken] = tried[taken], new_base[taken], new_excess[taken]
    return Integral(float(total), float(np.sqrt(max(variance, 0))))


def _worth(log_weights: Array) -> float:
    """The effective number of some weighted draws, as a share of their count."""
    weights = special.softmax(log_weights)
    return float(1 / (weights @ weights) / len(weights))


def _picked(shares: Array, count: int) -> Array:
    """`count` sorted positions, each as often as its share says."""
    return np.searchsorted(np.cumsum(shares)[:-1], (np.arange(count) + 0.5) / count)


def _log_student(draws: Array) -> Array:
    degrees, size = Tuning.degrees, draws.shape[1]
    constant = special.gammaln((degrees + size) / 2) - special.gammaln(degrees / 2)
    falls = (degrees + size) / 2 * np.log1p((draws**2).sum(axis=1) / degrees)
    return constant - size / 2 * np.log(degrees * np.pi) - falls
