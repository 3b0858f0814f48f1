"""Estimate the integral of a density, given Gaussian approximations at its modes.

Draws from a heavy-tailed version of those Gaussians are weighted by the density: importance
sampling. Along a curved ridge, more Gaussians are strung first. If the weights are still very
uneven, the draws are led to the density in steps, and are resampled and moved after each. That is
the sequential Monte Carlo sampler of Del Moral, Doucet and Jasra (2006). A move adds a multiple of
the gap between two other draws, as in ter Braak's differential evolution (2006), and so adapts to
the density's shape.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

from .._base.types import Array
from .laplace import Gaussian, laplace
from .log_density import LogDensity
from .optimize import climb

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
    # A peak may be a curved ridge along an axis that is wider than the first number, where a
    # prior's width is about 1. It is one if, so many widths out, it is this much lower than a
    # Gaussian.
    ridge_width, ridge_probe, ridge_fall = 0.1, 2.5, 4.0
    # So many Gaussians are strung along a ridge. They spread over this many of its widths, or of a
    # prior's, and each is this share of that long.
    n_beads, reach, bead_share = 32, 1.0, 0.13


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


def log_integral(density: LogDensity, peaks: Sequence[Gaussian]) -> Integral:
    """Integrate a density over all its coordinates. The same input gives the same result."""

    def heights(u: Array) -> Array:
        return density(u, False)[0]

    if not len(peaks[0].mean):
        return Integral(float(heights(np.zeros((1, 0)))[0]), 0.0)
    rng = np.random.default_rng(0)
    beads = [bead for peak in peaks for bead in _beads(density, peak)]
    # On a ridge, few draws would miss the gaps between the beads, and so misjudge their own error.
    for count, enough in Tuning.sizes_and_errors[-1 if beads else 0 :]:
        found = _tempered(heights, *_drawn(heights, [*peaks, *beads], count, rng), rng)
        if found.error < enough:
            break
    return found


def _drawn(
    density: Heights, peaks: Sequence[Gaussian], count: int, rng: np.random.Generator
) -> tuple[Heights, Array]:
    """A mixture about some peaks, each in proportion to its mass, and draws from it."""
    volumes = np.array([np.linalg.slogdet(peak.root)[1] for peak in peaks])
    shares = special.softmax(density(np.array([peak.mean for peak in peaks])) + volumes)

    def mixture(u: Array) -> Array:
        parts = [_log_student(np.linalg.solve(p.root, (u - p.mean).T).T) for p in peaks]
        return special.logsumexp(parts - volumes[:, None], axis=0, b=shares[:, None])

    draws, owners = student_draws(count, len(peaks[0].mean), rng)[0], _picked(shares, count)
    for index, peak in enumerate(peaks):
        draws[owners == index] = peak.mean + draws[owners == index] @ peak.root.T
    return mixture, draws


def _beads(density: LogDensity, peak: Gaussian) -> Iterator[Gaussian]:
    """Gaussians along a peak's curved axes: at the modes when those are tethered elsewhere."""
    axes, widths, _ = np.linalg.svd(peak.root)
    probes = Tuning.ridge_probe * (axes * widths).T
    top, *ends = density(peak.mean + np.vstack([0 * peak.mean, probes, -probes]), False)[0]
    falls = top - np.reshape(ends, (2, -1)).max(axis=0) - Tuning.ridge_probe**2 / 2
    if not (is_curved := (widths > Tuning.ridge_width) & (falls > Tuning.ridge_fall)).any():
        return
    axes, spreads = axes[:, is_curved], Tuning.reach * np.maximum(widths[is_curved], 1)
    shares = qmc.Sobol(len(spreads), scramble=False).random(Tuning.n_beads) + 0.5 / Tuning.n_beads
    places = special.logit(shares)
    posts, tether = peak.mean + places * spreads @ axes.T, axes / (Tuning.bead_share * spreads)
    found = [peak]

    def tethered(post: Array, u: Array, gradient: bool = True) -> tuple[Array, Array]:
        (values, slopes), stretch = density(u, gradient), (u - post) @ tether
        return values - (stretch**2).sum(axis=1) / 2, slopes - stretch @ tether.T

    for post in posts[np.argsort((places**2).sum(axis=1))]:
        near = min(found, key=lambda each: np.linalg.norm((each.mean - post) @ tether))
        mode = climb(partial(tethered, post), near.mean, root=near.root).point
        found.append(laplace(partial(tethered, post), mode, passes=1, steps=near.root / 10))
        yield found[-1]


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
