"""Draw the values of groups that the fit never saw, from the population and their own readings."""

from collections.abc import Iterable

import numpy as np
from scipy import special
from scipy.stats import qmc

from .._base.types import Array
from .._parameters.pooling import GroupedSpace
from .._parameters.settled import Settled
from .._problem.runs import RunsProblem
from .group_terms import GroupTerms

# A point estimate is repeated this often, to hold the scatter between groups.
_FEWEST_DRAWS = 256
# A method that linearises does so again at the values that it finds.
_ROUNDS = 3
_STARTS, _PROPOSALS, _WIDER = 12, 12, 1.3


def with_new_groups(
    inner: RunsProblem, space: GroupedSpace, settled: Settled, theta: Array, n_fitted: int
) -> Array:
    """`theta` with fresh draws for each group after the first `n_fitted`."""
    known = theta[:, : len(space.shared.names) + n_fitted * space.n_own]
    known = np.tile(known, (-(-_FEWEST_DRAWS // len(known)), 1))
    unknown = np.zeros((len(known), (len(space.labels) - n_fitted) * space.n_own))
    new = range(n_fitted, len(space.labels))
    return redrawn(inner, space, settled, np.hstack([known, unknown]), new)


def redrawn(
    inner: RunsProblem, space: GroupedSpace, settled: Settled, theta: Array, groups: Iterable[int]
) -> Array:
    """`theta` with some groups' values drawn afresh, given its shared ones and their readings."""
    theta, count = theta.copy(), len(space.shared.names)
    phi = space.shared.coordinates(theta[:, :count])
    alone = GroupedSpace(inner.space, ["new"], settled)
    for group in groups if space.n_own else ():
        rng, one = np.random.default_rng(group), inner.one_run(group)
        z = _from_prior(alone, qmc.LatinHypercube(space.n_own, seed=rng).random(len(phi)))
        from_prior, ready = z, None
        for _ in range(_ROUNDS if len(one.readings) else 0):
            own = alone.by_group(alone.theta_at(np.hstack([phi, z])))[:, 0]
            if (again := one.ready_at(own)) is ready:
                break
            ready = again
            z = _given_readings(
                GroupTerms(alone, ready.by_run, ready.gives_information), phi, from_prior, rng
            )
        first = count + group * space.n_own
        values = alone.own_values(alone.theta_at(np.hstack([phi, z])))[:, 0]
        theta[:, first : first + space.n_own] = values
    return theta


def _from_prior(space: GroupedSpace, shares: Array) -> Array:
    z = special.ndtri(shares)
    for index, axis in enumerate(np.flatnonzero(~space.is_pooled)):
        z[:, axis] = space.unpooled.along(
            index, space.unpooled.priors[index]._quantile(shares[:, axis])
        )
    return z


def _given_readings(
    terms: GroupTerms, phi: Array, from_prior: Array, rng: np.random.Generator
) -> Array:
    """For each φ, one of several proposals about the group's mode, chosen by importance."""
    centre = np.median(phi, axis=0)
    starts = np.vstack([0 * from_prior[:1], from_prior[:_STARTS]])[:, None]
    (best,), (value,) = terms.best_modes(centre, starts, 0.01, max_steps=60)
    if not value > -np.inf:
        raise ValueError(
            "A new group's readings are impossible for every value that was tried. Check them, "
            "and that condition_on holds its doses and other signals."
        )
    location, scale = terms.space.links(np.vstack([centre, phi]))[:2]
    start = (location[0] + scale[0] * best - location[1:]) / scale[1:]
    mode = terms.modes(phi, start[:, None], 0.01)[0]
    factors = np.linalg.cholesky(terms(phi, mode, 2).curvatures[:, 0])
    normal = rng.standard_normal((len(phi), _PROPOSALS, mode.shape[2]))
    proposals = mode + _WIDER * normal @ np.linalg.inv(factors)
    flat = proposals.reshape(-1, 1, mode.shape[2])
    heights = terms(np.repeat(phi, _PROPOSALS, axis=0), flat, 0).values.reshape(len(phi), -1)
    weights = heights + (normal**2).sum(axis=2) / 2
    return proposals[np.arange(len(phi)), (weights + rng.gumbel(size=weights.shape)).argmax(axis=1)]
