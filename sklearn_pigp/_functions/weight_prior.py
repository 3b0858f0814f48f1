"""Coordinates for the weights in which they are, in effect, integrated out.

Under the stand-in for the likelihood, the weights have a Gaussian posterior at any value of the
other parameters. The standard vector w says how far they are from its mean, in units of its root.
That is an exact change of variables, and if the stand-in were exact too the posterior would split
into the other parameters' marginal posterior and a standard normal for w. So the joint mode is the
marginal mode, as in empirical Bayes; Laplace's Gaussian allows for the kernel's uncertainty; and a
sampler meets no funnel. `_inference/hierarchy.py` does the like for pooled values.

With the prior covariance L Lᵀ, the weights are L v. The design and the targets are divided by the
sd of the stand-in's noise. With X = design @ L, the QR factorisation of X stacked on the identity
has the blocks B and U in its first factor. Then v = U (Bᵀ targets + w).
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial
from itertools import pairwise, starmap

import numpy as np

from .._base.batches import in_pieces, pieces
from .._base.matrices import diagonals
from .._base.types import Array
from .._parameters.coupling import Coupling, Link
from .stand_in import StandIn
from .weight_covariance import WeightCovariance

# A batch is taken in pieces whose matrices hold about this many numbers, to bound the memory.
_BATCH_ENTRIES = 2**18


class WeightPrior(Coupling):
    """The joint prior of all the functions' weights, in coordinates that suit a stand-in."""

    def __init__(self, covariances: Sequence[WeightCovariance], stand_in: StandIn | None) -> None:
        self.covariances = covariances
        self.weights = [name for each in covariances for name in each.weights]
        self.stand_in = stand_in or StandIn.empty(len(self.weights))
        self._last: _Factors | None = None
        self._last_link: tuple[object, Link] | None = None

    @cached_property
    def settings(self) -> list[str]:
        return [parameter.name for each in self.covariances for parameter in each.parameters]

    def link(self, names: Sequence[str], standard: Array, order: int) -> Link:
        # A search of the groups' own values asks again and again at the same shared ones.
        key, last = (tuple(names), order, standard.tobytes()), self._last_link
        if last is None or last[0] != key:
            with np.errstate(all="ignore"):
                found = in_pieces(
                    partial(self._link, self._columns(names), order), self._piece, standard
                )
            if len(standard) > 1:
                return found
            last = self._last_link = key, found
        return last[1]._replace(theta=last[1].theta.copy())

    def standard(self, names: Sequence[str], theta: Array) -> Array:
        (weights, settings, followed), standard = self._columns(names), theta.copy()
        with np.errstate(all="ignore"):
            for part in pieces(len(theta), self._piece):
                some = theta[part]
                factors, targets = self._given(some[:, settings], some[:, followed])
                v = np.linalg.solve(factors.root, some[:, weights, None])
                standard[part, weights] = (factors.r @ v - factors.b.mT @ targets)[..., 0]
        return standard

    def root(self, names: Sequence[str], theta: Array) -> Array:
        """A root of the weights' prior covariance, at one `theta`."""
        return self._factors(theta[None, self._columns(names)[1]], np.ones(1)).root[0]

    def evidence(self, names: Sequence[str], theta: Array, gradient: bool) -> tuple[Array, Array]:
        """The stand-in's log-likelihood with the weights integrated out; slopes in the settings."""
        (_, settings, followed), values = self._columns(names), np.empty(len(theta))
        slopes = np.zeros(theta.shape)
        for part in pieces(len(theta), self._piece):
            factors, targets = self._given(theta[part, settings], theta[part, followed])
            seen = factors.b.mT @ targets
            v, misses = factors.u @ seen, targets - factors.b @ seen
            values[part] = factors.log_volume - (v.mT @ v + misses.mT @ misses)[:, 0, 0] / 2
            if gradient:
                slopes[part, settings] = (
                    (v.mT @ factors.slopes @ v)[..., 0, 0] / 2 + factors.volume_slopes
                ).T
        return values, slopes

    @property
    def _piece(self) -> int:
        return max(_BATCH_ENTRIES // len(self.weights) ** 2, 1)

    def _columns(self, names: Sequence[str]) -> tuple[list[int], ...]:
        """Where the weights, the kernels' settings and the followed parameters are in a vector."""
        places = {name: index for index, name in enumerate(names)}
        kinds = self.weights, self.settings, self.stand_in.follows
        return tuple([places[name] for name in kind] for kind in kinds)

    def _factors(self, settings: Array, sd: Array) -> _Factors:
        """The factors for a batch, or one set for all. The last are kept, as calls often repeat."""
        if (settings == settings[:1]).all() and (sd == sd[0]).all():
            settings, sd = settings[:1], sd[:1]
        last = self._last
        if not (last and np.array_equal(last.settings, settings) and np.array_equal(last.sd, sd)):
            last = self._last = _Factors(self, settings, sd)
        return last

    def _given(self, settings: Array, followed: Array) -> tuple[_Factors, Array]:
        """At these values of the other parameters, the factors, and the targets as columns."""
        stand_in, moves = self.stand_in, self.stand_in.moves(followed)[0]
        sd = np.exp(moves @ stand_in.shares)
        targets = (stand_in.targets - moves @ stand_in.effects.T) / sd[:, None]
        return self._factors(settings, sd), targets[..., None]

    def _link(self, columns: tuple[list[int], ...], order: int, standard: Array) -> Link:
        """Vectors are columns here, of shape (batch, length, 1)."""
        (weights, settings, followed), (batch, width) = columns, standard.shape
        factors, targets = self._given(standard[:, settings], standard[:, followed])
        w, theta, u, none = standard[:, weights, None], standard.copy(), factors.u, np.zeros(batch)
        mean = u @ (factors.b.mT @ targets)
        v = mean + u @ w
        theta[:, weights] = (factors.root @ v)[..., 0]
        values = (w.mT @ w - v.mT @ v)[:, 0, 0] / 2 + factors.log_volume
        if not order:
            return Link(theta, values, none, none, none)

        per_move = self.stand_in.moves(standard[:, followed])[1][:, None]
        effects = self.stand_in.effects * per_move / factors.sd[:, None, None]
        shares = self.stand_in.shares * per_move
        by_v, through_root = np.zeros((2, batch, len(weights), width))
        by_v[..., weights] = u
        by_log_sd = 2 * (factors.half_gram @ w - u.mT @ mean)
        by_v[..., followed] = u @ (by_log_sd * shares - factors.b.mT @ effects)
        of_mean = u @ (u.mT @ (factors.slopes @ mean)) - factors.root_slopes @ mean
        by_v[..., settings] = np.moveaxis((of_mean + factors.u_slopes @ w)[..., 0], 0, 2)
        through_root[..., settings] = np.moveaxis((factors.root_slopes @ v)[..., 0], 0, 2)
        jacobian, slopes = np.tile(np.eye(width), (batch, 1, 1)), -(v.mT @ by_v)[:, 0]
        jacobian[:, weights] = factors.root @ (by_v + through_root)
        slopes[:, weights] += w[..., 0]
        slopes[:, settings] += factors.volume_slopes.T
        slopes[:, followed] += factors.n_determined[:, None] * shares[:, 0]
        if order == 1:
            return Link(theta, values, slopes, jacobian, none)

        by_v[..., settings] = 0.0
        curvatures = by_v.mT @ by_v
        curvatures[:, np.array(settings)[:, None], settings] = factors.information
        curvatures[:, weights, weights] -= 1
        return Link(theta, values, slopes, jacobian, curvatures)


class _Factors:
    """All that depends on a batch of settings and the stand-in's `sd` alone.

    Slopes have a first axis over the settings.
    """

    def __init__(self, prior: WeightPrior, settings: Array, sd: Array) -> None:
        self._covariances, self.settings, size = prior.covariances, settings, len(prior.weights)
        self.sd = sd
        self._by_name = dict(zip(prior.settings, settings.T, strict=True))
        ends = np.cumsum([0, *(len(each.weights) for each in prior.covariances)])
        self._blocks, self.root = (
            list(starmap(slice, pairwise(ends))),
            np.zeros((len(settings), size, size)),
        )
        for covariance, own in zip(prior.covariances, self._blocks, strict=True):
            self.root[:, own, own] = covariance.roots(self._by_name)
        self._x = prior.stand_in.design @ self.root / sd[:, None, None]
        # Squaring X, to use Cholesky's method, would lose half the digits of precise readings.
        q, r = np.linalg.qr(np.hstack([self._x, np.broadcast_to(np.eye(size), self.root.shape)]))
        signs = np.sign(diagonals(r))
        self.r = r * signs[..., None]
        self.b, self.u = np.split(q * signs[:, None], [self._x.shape[1]], axis=1)
        self.log_volume = -np.log(diagonals(self.r)).sum(axis=1)
        self._lower_half = np.tri(size) - np.eye(size) / 2

    @cached_property
    def slopes(self) -> Array:
        """L⁻¹ K′ L⁻ᵀ for each setting, where K′ is the slope of the prior covariance."""
        slopes, setting = np.zeros((self.settings.shape[1], *self.root.shape)), 0
        for covariance, own in zip(self._covariances, self._blocks, strict=True):
            for each in covariance.relative_slopes(self._by_name, self.root[:, own, own]):
                slopes[setting, :, own, own], setting = each, setting + 1
        return slopes

    @cached_property
    def root_slopes(self) -> Array:
        """L⁻¹ L′, by the rule for differentiating Cholesky's factor."""
        return self.slopes * self._lower_half

    @cached_property
    def u_slopes(self) -> Array:
        half = self.b.mT @ (self._x @ self.root_slopes @ self.u)
        return -self.u @ ((half + half.mT) * self._lower_half.T)

    @cached_property
    def half_gram(self) -> Array:
        """The upper half of Bᵀ B. Twice U times this is the slope of U in the log of the sd."""
        return (self.b.mT @ self.b) * self._lower_half.T

    @cached_property
    def n_determined(self) -> Array:
        """How many weights the readings determine: the log-volume's slope in the log of the sd."""
        return (self.b**2).sum(axis=(1, 2))

    @cached_property
    def volume_slopes(self) -> Array:
        return -np.einsum("bij,sbij->sb", self._determined, self.slopes) / 2

    @cached_property
    def information(self) -> Array:
        """Fisher's information about the settings under the stand-in, a matrix for each member."""
        projected = self._determined @ self.slopes
        return np.einsum("sbij,tbji->bst", projected, projected) / 2

    @cached_property
    def _determined(self) -> Array:
        """The share of its prior variance that the readings take from each direction of v."""
        return np.eye(self.u.shape[1]) - self.u @ self.u.mT
