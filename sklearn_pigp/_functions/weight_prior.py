"""Coordinates for the weights in which they are, in effect, integrated out.

Under the stand-in for the likelihood, the weights have a Gaussian posterior at any value of the
other parameters. The standard vector w says how far they are from its mean, in units of its root.
That is an exact change of variables, and if the stand-in were exact too the posterior would split
into the other parameters' marginal posterior and a standard normal for w. So the joint mode is the
marginal mode, as in empirical Bayes; Laplace's Gaussian allows for the kernel's uncertainty; and a
sampler meets no funnel. `_inference/hierarchy.py` does the like for pooled values.

With the prior covariance L Lᵀ, the weights are L v. With X = design @ L, the QR factorisation of X
stacked on the identity has the blocks B and U in its first factor. Then v = U (Bᵀ targets + s w),
where s lets the posterior swell with the noise.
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
                factors, (targets, scale) = (
                    self._factors(some[:, settings]),
                    self._given(some[:, followed]),
                )
                v = np.linalg.solve(factors.root, some[:, weights, None])
                standard[part, weights] = ((factors.r @ v - factors.b.mT @ targets) / scale)[..., 0]
        return standard

    def root(self, names: Sequence[str], theta: Array) -> Array:
        """A root of the weights' prior covariance, at one `theta`."""
        return self._factors(theta[None, self._columns(names)[1]]).root[0]

    def evidence(self, names: Sequence[str], theta: Array, gradient: bool) -> tuple[Array, Array]:
        """The stand-in's log-likelihood with the weights integrated out; slopes in the settings."""
        (_, settings, followed), values = self._columns(names), np.empty(len(theta))
        slopes = np.zeros(theta.shape)
        for part in pieces(len(theta), self._piece):
            factors, targets = (
                self._factors(theta[part, settings]),
                self._given(theta[part, followed])[0],
            )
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

    def _factors(self, settings: Array) -> _Factors:
        """The factors for a batch, or one set for all. The last are kept, as calls often repeat."""
        settings, last = settings[:1] if (settings == settings[:1]).all() else settings, self._last
        if last is None or not np.array_equal(last.settings, settings):
            last = self._last = _Factors(self, settings)
        return last

    def _given(self, followed: Array) -> tuple[Array, Array]:
        """At these values of the other parameters, the targets as columns, and the scale s."""
        stand_in, moves = self.stand_in, self.stand_in.moves(followed)[0]
        scale = np.exp(moves @ stand_in.swelling / len(self.weights))
        return (stand_in.targets - moves @ stand_in.effects.T)[..., None], scale[:, None, None]

    def _link(self, columns: tuple[list[int], ...], order: int, standard: Array) -> Link:
        """Vectors are columns here, of shape (batch, length, 1)."""
        (weights, settings, followed), (batch, width) = columns, standard.shape
        factors, (targets, scale) = (
            self._factors(standard[:, settings]),
            self._given(standard[:, followed]),
        )
        w, theta, u, none = standard[:, weights, None], standard.copy(), factors.u, np.zeros(batch)
        mean = u @ (factors.b.mT @ targets)
        v = mean + scale * (u @ w)
        theta[:, weights] = (factors.root @ v)[..., 0]
        values = ((w.mT @ w - v.mT @ v) / 2 + len(weights) * np.log(scale))[
            :, 0, 0
        ] + factors.log_volume
        if not order:
            return Link(theta, values, none, none, none)

        per_move = self.stand_in.moves(standard[:, followed])[1][:, None]
        effects, swelling = self.stand_in.effects * per_move, self.stand_in.swelling * per_move
        by_v, through_root = np.zeros((2, batch, len(weights), width))
        by_v[..., weights] = scale * u
        by_v[..., followed] = u @ (scale * w * swelling / len(weights) - factors.b.mT @ effects)
        of_mean = u @ (u.mT @ (factors.slopes @ mean)) - factors.root_slopes @ mean
        by_v[..., settings] = np.moveaxis((of_mean + scale * (factors.u_slopes @ w))[..., 0], 0, 2)
        through_root[..., settings] = np.moveaxis((factors.root_slopes @ v)[..., 0], 0, 2)
        jacobian, slopes = np.tile(np.eye(width), (batch, 1, 1)), -(v.mT @ by_v)[:, 0]
        jacobian[:, weights] = factors.root @ (by_v + through_root)
        slopes[:, weights] += w[..., 0]
        slopes[:, settings] += factors.volume_slopes.T
        slopes[:, followed] += swelling[:, 0]
        if order == 1:
            return Link(theta, values, slopes, jacobian, none)

        by_v[..., settings] = 0.0
        curvatures = by_v.mT @ by_v
        curvatures[:, np.array(settings)[:, None], settings] = factors.information
        curvatures[:, weights, weights] -= 1
        return Link(theta, values, slopes, jacobian, curvatures)


class _Factors:
    """All that depends on a batch of settings alone. Slopes have a first axis over the settings."""

    def __init__(self, prior: WeightPrior, settings: Array) -> None:
        self._covariances, self.settings, size = prior.covariances, settings, len(prior.weights)
        self._by_name = dict(zip(prior.settings, settings.T, strict=True))
        ends = np.cumsum([0, *(len(each.weights) for each in prior.covariances)])
        self._blocks, self.root = (
            list(starmap(slice, pairwise(ends))),
            np.zeros((len(settings), size, size)),
        )
        for covariance, own in zip(prior.covariances, self._blocks, strict=True):
            self.root[:, own, own] = covariance.roots(self._by_name)
        self._x = prior.stand_in.design @ self.root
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
