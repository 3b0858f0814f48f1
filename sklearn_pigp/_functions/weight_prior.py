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
from functools import cached_property

import numpy as np
from scipy import linalg

from .._base.types import Array
from .._parameters.coupling import Coupling, Link
from .covariance import WeightCovariance
from .stand_in import StandIn


class WeightPrior(Coupling):
    """The joint prior of all the functions' weights, in coordinates that suit a stand-in."""

    def __init__(self, covariances: Sequence[WeightCovariance], stand_in: StandIn | None) -> None:
        self.covariances = covariances
        self.weights = [name for each in covariances for name in each.weights]
        self.stand_in = stand_in or StandIn.empty(len(self.weights))
        self._last: _Factors | None = None

    @cached_property
    def settings(self) -> list[str]:
        return [parameter.name for each in self.covariances for parameter in each.parameters]

    def link(self, names: Sequence[str], standard: Array, order: int) -> Link:
        columns = self._columns(names)
        with np.errstate(all="ignore"):
            rows = [self._link_one(row, columns, order) for row in standard]
        return Link(*map(np.array, zip(*rows, strict=True)))

    def standard(self, names: Sequence[str], theta: Array) -> Array:
        (weights, settings, followed), standard = self._columns(names), theta.copy()
        with np.errstate(all="ignore"):
            for row in standard:
                factors, (targets, scale) = self._factors(row[settings]), self._given(row[followed])
                v = linalg.solve_triangular(
                    factors.root, row[weights], lower=True, check_finite=False
                )
                row[weights] = (factors.r @ v - targets @ factors.b) / scale
        return standard

    def root(self, names: Sequence[str], theta: Array) -> Array:
        """A root of the weights' prior covariance, at one `theta`."""
        return self._factors(theta[self._columns(names)[1]]).root

    def evidence(self, names: Sequence[str], theta: Array, gradient: bool) -> tuple[Array, Array]:
        """The stand-in's log-likelihood with the weights integrated out; slopes in the settings."""
        (_, settings, followed), values = self._columns(names), np.empty(len(theta))
        slopes = np.zeros(theta.shape)
        for index, row in enumerate(theta):
            factors, targets = self._factors(row[settings]), self._given(row[followed])[0]
            seen = targets @ factors.b
            v, misses = factors.u @ seen, targets - factors.b @ seen
            values[index] = factors.log_volume - (v @ v + misses @ misses) / 2
            if gradient:
                slopes[index, settings] = factors.slopes @ v @ v / 2 + factors.volume_slopes
        return values, slopes

    def _columns(self, names: Sequence[str]) -> tuple[list[int], ...]:
        """Where the weights, the kernels' settings and the followed parameters are in a vector."""
        places = {name: index for index, name in enumerate(names)}
        kinds = self.weights, self.settings, self.stand_in.follows
        return tuple([places[name] for name in kind] for kind in kinds)

    def _factors(self, settings: Array) -> _Factors:
        """The factors at these settings. The last are kept, since most calls repeat them."""
        last = self._last
        if last is None or not np.array_equal(last.settings, settings):
            last = self._last = _Factors(self, settings)
        return last

    def _given(self, followed: Array) -> tuple[Array, float]:
        """What the weights must explain at these values of other parameters; and the scale s."""
        stand_in, moves = self.stand_in, self.stand_in.moves(followed)[0]
        scale = np.exp(stand_in.swelling @ moves / len(self.weights))
        return stand_in.targets - stand_in.effects @ moves, scale

    def _link_one(self, standard: Array, columns: tuple[list[int], ...], order: int) -> tuple:
        """The fields of a `Link` for a single vector."""
        (weights, settings, followed), stand_in, none = columns, self.stand_in, np.zeros(0)
        factors, (targets, scale) = (
            self._factors(standard[settings]),
            self._given(standard[followed]),
        )
        w, theta, u, b = standard[weights], standard.copy(), factors.u, factors.b
        mean = u @ (targets @ b)
        v = mean + scale * u @ w
        theta[weights] = factors.root @ v
        value = (w @ w - v @ v) / 2 + factors.log_volume + len(w) * np.log(scale)
        if not order:
            return theta, value, none, none, none

        per_move = stand_in.moves(standard[followed])[1]
        effects, swelling = stand_in.effects * per_move, stand_in.swelling * per_move
        by_v, through_root = np.zeros((2, len(w), len(standard)))
        by_v[:, weights] = scale * u
        by_v[:, followed] = u @ (np.outer(scale * w, swelling / len(w)) - b.T @ effects)
        of_mean = factors.slopes @ mean @ u @ u.T - factors.root_slopes @ mean
        by_v[:, settings] = (of_mean + scale * factors.u_slopes @ w).T
        through_root[:, settings] = (factors.root_slopes @ v).T
        jacobian, slope = np.eye(len(standard)), -v @ by_v
        jacobian[weights] = factors.root @ (by_v + through_root)
        slope[weights] += w
        slope[settings] += factors.volume_slopes
        slope[followed] += swelling
        if order == 1:
            return theta, value, slope, jacobian, none

        # The stand-in's own information is taken out, and that of its evidence put in.
        by_misses, explained = stand_in.design @ jacobian[weights], b.T @ effects
        by_misses[:, followed] += effects
        curvature = -by_misses.T @ by_misses
        curvature[np.ix_(followed, followed)] += effects.T @ effects - explained.T @ explained
        curvature[np.ix_(settings, settings)] += factors.information
        curvature[weights, weights] += scale**2 - 1
        return theta, value, slope, jacobian, curvature


class _Factors:
    """All that depends on the kernels' settings alone. Slopes have an axis over those first."""

    def __init__(self, prior: WeightPrior, settings: Array) -> None:
        self._covariances, self.settings = prior.covariances, settings
        self._by_name = dict(zip(prior.settings, settings, strict=True))
        self._roots = [each.root(self._by_name) for each in prior.covariances]
        self.root = self._roots[0] if len(self._roots) == 1 else linalg.block_diag(*self._roots)
        self._x = prior.stand_in.design @ self.root
        # Squaring X, to use Cholesky's method, would lose half the digits of precise readings.
        q, r = np.linalg.qr(np.vstack([self._x, np.eye(len(self.root))]))
        signs = np.sign(r.diagonal())
        self.r, (self.b, self.u) = r * signs[:, None], np.split(q * signs, [len(self._x)])
        self.log_volume = -np.log(self.r.diagonal()).sum()

    @cached_property
    def slopes(self) -> Array:
        """L⁻¹ K′ L⁻ᵀ for each setting, where K′ is the slope of the prior covariance."""
        slopes, setting, first = np.zeros((len(self.settings), *self.root.shape)), 0, 0
        for covariance, root in zip(self._covariances, self._roots, strict=True):
            own = slice(first, first := first + len(root))
            for each in covariance.relative_slopes(self._by_name, root):
                slopes[setting, own, own], setting = each, setting + 1
        return slopes

    @cached_property
    def root_slopes(self) -> Array:
        """L⁻¹ L′, by the rule for differentiating Cholesky's factor."""
        return self.slopes * self._lower_half

    @cached_property
    def u_slopes(self) -> Array:
        half = self.b.T @ (self._x @ self.root_slopes @ self.u)
        return -self.u @ ((half + half.mT) * self._lower_half.T)

    @cached_property
    def volume_slopes(self) -> Array:
        return -np.einsum("sii->s", self._determined) / 2

    @cached_property
    def information(self) -> Array:
        """Fisher's information about the settings, under the stand-in."""
        return np.einsum("sij,tji->st", self._determined, self._determined) / 2

    @cached_property
    def _determined(self) -> Array:
        """The slopes, projected on the directions that the readings determine."""
        return self.slopes - self.u @ self.u.T @ self.slopes

    @cached_property
    def _lower_half(self) -> Array:
        return np.tri(len(self.root)) - np.eye(len(self.root)) / 2
