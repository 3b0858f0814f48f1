"""Draw the parameters of groups that the fit never saw, or that have further readings.

A group without readings draws from the population. A group with readings uses importance
resampling: for each draw of the shared values, several proposals are made about the group's mode,
and one is picked in proportion to the ratio of the true density to the proposal's.
"""

from collections.abc import Iterable

import numpy as np
from scipy import special
from scipy.stats import qmc

from .._base.types import Array
from .._parameters.pooling import GroupedSpace
from .._parameters.settled import Settled
from .._problem.runs import RunsProblem
from .group_terms import GroupTerms


class Tuning:
    # A point estimate is repeated this often, to hold the scatter between groups.
    fewest_draws = 256
    # A method that linearises does so again at the values that it finds, but not for ever.
    max_rounds = 3
    # Starts guard against a false peak. They lie far from the mode, so they get a long climb. The
    # mode only centres the proposals, so it need not be precise.
    n_starts, max_steps, tolerance = 12, 60, 0.01
    # Proposals for each draw, at one evaluation each. They are wider than Laplace's Gaussian, so as
    # to cover heavier tails.
    n_proposals, widening = 12, 1.3


def with_new_groups(
    inner: RunsProblem, space: GroupedSpace, settled: Settled, theta: Array, n_fitted: int
) -> Array:
    """Extend `theta` with fresh draws for each group after the first `n_fitted`.

    If it has few rows, they are repeated first, so the result may have more.
    """
    known = theta[:, : len(space.shared.names) + n_fitted * space.n_own]
    known = np.tile(known, (-(-Tuning.fewest_draws // len(known)), 1))
    unknown = np.zeros((len(known), (len(space.labels) - n_fitted) * space.n_own))
    new = range(n_fitted, len(space.labels))
    return redrawn(inner, space, settled, np.hstack([known, unknown]), new)


def redrawn(
    inner: RunsProblem, space: GroupedSpace, settled: Settled, theta: Array, groups: Iterable[int]
) -> Array:
    """Copy `theta`, with the values of some `groups` drawn afresh.

    Each is drawn given the row's shared values and the group's readings. A group's index seeds its
    draws, so that predictions are repeatable.
    """
    theta, count = theta.copy(), len(space.shared.names)
    phi = space.shared.coordinates(theta[:, :count])
    alone = GroupedSpace(inner.space, ["new"], settled)
    for group in groups if space.n_own else ():
        rng, one = np.random.default_rng(group), inner.one_run(group)
        z = _from_prior(alone, qmc.LatinHypercube(space.n_own, seed=rng).random(len(phi)))
        from_prior, ready = z, None
        for _ in range(Tuning.max_rounds if len(one.readings) else 0):
            own = alone.by_group(alone.theta_at(np.hstack([phi, z])))[:, 0]
            if (again := one.ready_at(own)) is ready:
                break
            ready = again
            terms = GroupTerms(alone, ready.by_run, ready.gives_information)
            z = _given_readings(terms, phi, from_prior, rng)
        first = count + group * space.n_own
        values = alone.own_values(alone.theta_at(np.hstack([phi, z])))[:, 0]
        theta[:, first : first + space.n_own] = values
    return theta


def _from_prior(space: GroupedSpace, shares: Array) -> Array:
    """The z at which each of a group's own values has these prior probabilities."""
    z = special.ndtri(shares)
    for index, axis in enumerate(np.flatnonzero(~space.is_pooled)):
        values = space.unpooled.priors[index]._quantile(shares[:, axis])
        z[:, axis] = space.unpooled.along(index, values)
    return z


def _given_readings(
    terms: GroupTerms, phi: Array, from_prior: Array, rng: np.random.Generator
) -> Array:
    """Draw one group's z for each row of φ, given the group's readings.

    The best mode is sought once, at the median φ, with the draws `from_prior` as starts. It is then
    followed to each row's own φ, where the proposals are made.
    """
    centre = np.median(phi, axis=0)
    starts = np.vstack([0 * from_prior[:1], from_prior[: Tuning.n_starts]])[:, None]
    (best,), (value,) = terms.best_modes(
        centre, starts, Tuning.tolerance, max_steps=Tuning.max_steps
    )
    if not value > -np.inf:
        raise ValueError(
            "A new group's readings are impossible for every value that was tried. Check them, "
            "and that condition_on holds its doses and other signals."
        )
    mode = terms.modes(phi, terms.space.carried(best[None], centre, phi), Tuning.tolerance)[0]
    factors = np.linalg.cholesky(terms(phi, mode, 2).curvatures[:, 0])
    normal = rng.standard_normal((len(phi), Tuning.n_proposals, mode.shape[2]))
    proposals = mode + Tuning.widening * normal @ np.linalg.inv(factors)
    flat = proposals.reshape(-1, 1, mode.shape[2])
    heights = terms(np.repeat(phi, Tuning.n_proposals, axis=0), flat, 0).values
    weights = heights.reshape(len(phi), -1) + (normal**2).sum(axis=2) / 2
    # Adding Gumbel noise to log-weights and taking the largest picks in proportion to the weights.
    return proposals[np.arange(len(phi)), (weights + rng.gumbel(size=weights.shape)).argmax(axis=1)]
