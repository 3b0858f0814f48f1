"""The likelihood of censored readings, which are known only to lie below or above a limit.

An independent one counts by the probability of its tail (Tobin, 1958; in pharmacology, the method
M3 of Beal, 2001). Under a discrepancy or a bias the readings are jointly Gaussian, and the joint
probability of many tails has no closed form. Expectation propagation approximates it (Minka, 2001;
Rasmussen and Williams, 2006, section 3.6). Each censored reading is replaced by an ordinary one,
its *stand-in*, with a value and an extra variance chosen so that, given all the other readings, it
has the mean and variance of the true tail. With one censored reading in a run, that is exact.

A mark is 1 for a reading below its limit, and −1 for one above.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from .._base.types import Array
from .correlated import Correlated
from .likelihoods import LOG_ROOT_TWO_PI


class Tuning:
    # Stand-ins have settled once they move their readings by less than this many standard
    # deviations, which keeps the gradient about as exact. That usually takes a dozen rounds.
    tolerance, max_rounds = 1e-8, 200
    # All are updated at once, which can overshoot. Each round that fails to improve shortens the
    # updates by the first factor, down to the second share.
    slowing, least_pace = 0.7, 0.2
    # A limit that says next to nothing still says this much, so that variances stay finite.
    least_share = 1e-7


def informative_share(log_tails: Array) -> Array:
    """How much a limit with these log-probabilities tells, as a share of an ordinary reading.

    That is the curvature of a Gaussian tail's logarithm: near 0 if the limit is sure to hold, and
    near 1 if it is sure not to.
    """
    return _tail_moments(special.ndtri_exp(np.clip(log_tails, -1e6, -1e-300)))[1]


def tail_scores(log_tails: Array, marks: Array) -> Array:
    """Scores that are standard normal under a correct model: each a random place in its tail."""
    shares = np.random.default_rng(0).random(len(marks))
    return marks * special.ndtri_exp(log_tails + np.log(shares))


class StandIns(NamedTuple):
    """Residuals and variances in which censored readings have their stand-ins.

    For the censored readings alone, `corrections` turn the Gaussian log-density of those into the
    approximate true one. `margins` say how far each limit is on the safe side of what the other
    readings predict, and `spreads` how uncertain that prediction is.
    """

    residuals: Array
    variances: Array
    corrections: Array
    margins: Array
    spreads: Array


def stand_ins(
    part: Correlated, theta: Array, residuals: Array, variances: Array, marks: Array
) -> StandIns:
    """Find the stand-ins by expectation propagation. A censored reading's residual is its limit's.

    At the result, the gradient of the Gaussian log-density is that of the whole approximation.
    """
    at, residuals = np.flatnonzero(marks), residuals.copy()
    variances = variances * np.ones(residuals.shape)
    limits, noises, sides = residuals[:, at], variances[:, at], marks[at]
    # A stand-in's precision, and that times its value, are what can be averaged.
    precisions, pulls, pace, last = 1 / noises, limits / noises, 1.0, np.inf
    for _ in range(Tuning.max_rounds):
        residuals[:, at], variances[:, at] = pulls / precisions, noises + 1 / precisions
        totals = 1 / part.precisions(theta, variances)[:, at]
        gaps = -part.score(theta, residuals, variances, True).by_residuals[:, at] * totals
        # What all the other readings predict for each censored one.
        means, spreads = (
            residuals[:, at] - gaps,
            np.sqrt(np.maximum(totals - 1 / precisions, noises)),
        )
        margins = sides * (limits - means)
        shifts, shares = _tail_moments(margins / spreads)
        shares = np.clip(shares, Tuning.least_share, 1 - Tuning.least_share)
        wanted = shares / (1 - shares) / spreads**2
        more = wanted - precisions, wanted * (means - sides * spreads * shifts / shares) - pulls
        changes = np.abs(more[0]) * spreads**2 + np.abs(more[1] - means * more[0]) * spreads
        change = np.nan_to_num(changes * (1 - shares)).max()
        if change < Tuning.tolerance:
            break
        pace, last = (
            pace if change < last else max(pace * Tuning.slowing, Tuning.least_pace),
            change,
        )
        precisions, pulls = precisions + pace * more[0], pulls + pace * more[1]
    as_ordinary = -0.5 * (gaps**2 / totals + np.log(totals)) - LOG_ROOT_TWO_PI
    corrections = special.log_ndtr(margins / spreads) - as_ordinary
    return StandIns(residuals, variances, corrections, margins, spreads)


def _tail_moments(limits: Array) -> tuple[Array, Array]:
    """How far cutting a standard normal off above `limits` lowers its mean, and its variance."""
    shifts = np.sqrt(2 / np.pi) / special.erfcx(-limits / np.sqrt(2))
    return shifts, np.clip(shifts * (shifts + limits), 0, 1)
