"""The parameters of many groups: those that all share, and those that each has for itself.

The coordinates are φ, for the shared quantities, and then z, with a row for each group. A `Pooled`
quantity adds its typical value and its spread to φ, and its z is standard normal. A group's value
is then typical + spread × z, or typical × exp(spread × z) if it must be positive. This is the
non-centred form of Papaspiliopoulos, Roberts and Sköld (2007). For a `ByGroup` quantity, z is the
coordinate of its own prior.

Correlated quantities also add their correlations to φ. Their z stay independent, and a root of the
correlation matrix mixes them before the spreads apply. So the prior of z never depends on φ.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.types import Array
from .._inference.scalings import scaling_of
from ..priors import HalfNormal, Pooled, Prior
from .correlations import CorrelatedSpace, correlated_names, correlation_parameters
from .settled import Settled
from .space import Parameter, ParameterSpace, Space, joint_prior


class Spread(NamedTuple):
    """Each group's learned parameters at some (φ, z), and the prior of z.

    `values` has shape (batch, groups, learned). `slopes` has one more axis, over φ and then that
    group's z. `log_prior` and its slope have the shape of z.
    """

    values: Array
    slopes: Array
    log_prior: Array
    log_prior_slope: Array


class GroupedSpace(Space):
    """The parameters of all groups. `theta` holds the shared values, and then each group's own.

    `inner` is the space of a single group, and `shared` an ordinary space over φ. `own` names the
    quantities that differ by group. Among those, `is_pooled` marks the pooled ones, and `is_logged`
    the ones pooled on a log scale. `unpooled` is the joint prior of the rest. `correlated`
    holds the positions of those that are correlated.
    """

    def __init__(self, inner: ParameterSpace, labels: Sequence[object], settled: Settled) -> None:
        self.inner, self.labels, self.own = inner, tuple(labels), tuple(inner.grouped)
        self.is_pooled = np.array([isinstance(inner.grouped[n], Pooled) for n in self.own], bool)
        is_signed = np.array([inner.priors[n]._is_signed() for n in self.own], bool)
        self.is_logged = self.is_pooled & ~is_signed
        self.shared = _shared_space(inner, settled)
        self.each = tuple(f"{name}[{label}]" for label in self.labels for name in self.own)
        self.names, self.learned = self.shared.names + self.each, self.shared.learned + self.each
        self.varying = self.shared.varying + self.each
        self.n_shared, self.n_own = len(self.shared.learned), len(self.own)
        unpooled = {n: inner.priors[n] for n in self.own if n not in self.shared.by_name}
        self.unpooled = joint_prior(unpooled, inner.settled)
        pooled = [name for name in self.own if name in self.shared.by_name]
        # Positions among the shared names; or, for those ending in _at, the inner learned ones.
        self._typical = [self.shared.names.index(name) for name in pooled]
        self._spreads = [self.shared.names.index(f"{name}.spread") for name in pooled]
        self._own_at = np.array([inner.learned.index(name) for name in self.own], dtype=int)
        common = [name for name in inner.learned if name not in self.own]
        self._common_at = [inner.learned.index(name) for name in common]
        self.correlated = np.array([self.own.index(n) for n in correlated_names(inner)], dtype=int)
        self._common = [self.shared.names.index(name) for name in common]

    def theta(self, values: Array) -> Array:
        shared, own = values[:, : self.n_shared], values[:, self.n_shared :]
        return np.hstack([self.shared.theta(shared), own])

    def theta_at(self, u: Array) -> Array:
        phi, z = self.split(u)
        with np.errstate(all="ignore"):
            own = self.spread(phi, z).values[:, :, self._own_at]
        return np.hstack([self.shared.theta_at(phi), own.reshape(len(u), -1)])

    def coordinates(self, theta: Array) -> Array:
        rows = np.atleast_2d(theta)
        shared, z = rows[:, : len(self.shared.names)], self.own_values(rows).copy()
        typical, spreads = shared[:, None, self._typical], shared[:, None, self._spreads]
        with np.errstate(all="ignore"):
            pooled, logged = z[:, :, self.is_pooled], self.is_logged[self.is_pooled]
            shift = np.where(logged, np.log(pooled / typical), pooled - typical)
            z[:, :, self.is_pooled] = np.nan_to_num(shift / spreads, posinf=0, neginf=0)
        z[:, :, ~self.is_pooled] = self.unpooled.coordinates(z[:, :, ~self.is_pooled])
        phi = self.shared.coordinates(shared)
        if isinstance(self.shared, CorrelatedSpace):
            matrix = self.shared.joint.matrix
            root = matrix.at(phi[:, self.shared.joint.axes]).root
            z[:, :, self.correlated] = matrix.whitened(root, z[:, :, self.correlated])
        u = np.hstack([phi, z.reshape(len(rows), -1)])
        return u.reshape(*theta.shape[:-1], -1)

    def replace(self, theta: Array, changes: Mapping[str, float]) -> Array:
        count, places = len(self.shared.names), {name: i for i, name in enumerate(self.each)}
        shared_changes = {name: value for name, value in changes.items() if name not in places}
        shared = self.shared.replace(theta[:count], shared_changes)
        own = theta[count:].copy()
        for name in places.keys() & changes.keys():
            own[places[name]] = changes[name]
        return np.concatenate([shared, own])

    # The structure

    def split(self, u: Array) -> tuple[Array, Array]:
        """Split coordinates into φ, of shape (batch, shared), and z, of (batch, groups, own)."""
        own = u[:, self.n_shared :]
        return u[:, : self.n_shared], own.reshape(len(u), len(self.labels), self.n_own)

    def split_one(self, point: Array) -> tuple[Array, Array]:
        """Split a single point into φ and z, with no batch axis."""
        return point[: self.n_shared], point[self.n_shared :].reshape(len(self.labels), self.n_own)

    def own_values(self, theta: Array) -> Array:
        """Pick the groups' own values out of `theta`: shape (batch, groups, own)."""
        return theta[:, len(self.shared.names) :].reshape(len(theta), len(self.labels), self.n_own)

    def by_group(self, theta: Array, groups: slice | list[int] = slice(None)) -> Array:
        """The inner space's `theta` for each group: shape (batch, groups, names)."""
        own = self.own_values(theta)[:, groups]
        values = np.empty((*own.shape[:2], len(self.inner.learned)))
        values[:, :, self._common_at] = theta[:, None, self._common]
        values[:, :, self._own_at] = own
        return self.inner.theta(values)

    def spread(self, phi: Array, z: Array) -> Spread:
        """Compute every group's parameters from the coordinates, with their slopes."""
        shared, by_phi = self.shared.slopes_at(phi)
        values = np.empty((*z.shape[:2], len(self.inner.learned)))
        slopes = np.zeros((*values.shape, self.n_shared + self.n_own))
        values[:, :, self._common_at] = shared[:, None, self._common]
        slopes[:, :, self._common_at, : self.n_shared] = by_phi[:, None, self._common]
        own, by_z, log_prior, prior_slope = np.empty(z.shape), np.empty(z.shape), -(z**2) / 2, -z
        mixing = scaling_of(*self._mixing(phi)) if len(self.correlated) else None
        if self.is_pooled.any():
            mixed = mixing.times(z) if mixing else z
            pooled, logged = mixed[:, :, self.is_pooled], self.is_logged[self.is_pooled]
            typical, spread = shared[:, None, self._typical], shared[:, None, self._spreads]
            by_typical = np.where(logged, np.exp(spread * pooled), 1.0)
            own[:, :, self.is_pooled] = value = typical * by_typical + ~logged * spread * pooled
            unit = np.where(logged, value, 1.0)
            by_z[:, :, self.is_pooled] = unit * spread
            slopes[:, :, self._own_at[self.is_pooled], : self.n_shared] = (
                by_typical[..., None] * by_phi[:, None, self._typical]
                + (unit * pooled)[..., None] * by_phi[:, None, self._spreads]
            )
        if not self.is_pooled.all():
            flat = z[:, :, ~self.is_pooled].reshape(-1, len(self.unpooled.priors))
            mapped = self.unpooled.map(flat)
            for into, part in zip((own, by_z, log_prior, prior_slope), mapped, strict=True):
                into[:, :, ~self.is_pooled] = part.reshape(*z.shape[:2], -1)
        values[:, :, self._own_at] = own
        if mixing:
            slopes[:, :, self._own_at, : self.n_shared] += by_z[..., None] * mixing.moves(z)
            slopes[:, :, self._own_at, self.n_shared :] = by_z[..., None] * mixing.scale
        else:
            slopes[:, :, self._own_at, self.n_shared + np.arange(self.n_own)] = by_z
        return Spread(values, slopes, log_prior, prior_slope)

    def links(self, phi: Array) -> tuple[Array, Array, Array, Array]:
        """Return the centre and the scale of each own quantity, and then their slopes in φ.

        A group's likelihood depends on z only through centre + scale × z. That sum is a pooled
        value or its logarithm, and for an unpooled quantity it is z itself. If any quantities are
        correlated, the scale is a matrix.
        """
        shared, by_phi = self.shared.slopes_at(phi)
        centre, scale = np.zeros((len(phi), self.n_own)), np.ones((len(phi), self.n_own))
        by_centre, by_scale = np.zeros((2, len(phi), self.n_own, self.n_shared))
        typical, logged = shared[:, self._typical], self.is_logged[self.is_pooled]
        divisor = np.where(logged, typical, 1.0)
        centre[:, self.is_pooled] = np.where(logged, np.log(divisor), typical)
        by_centre[:, self.is_pooled] = by_phi[:, self._typical] / divisor[:, :, None]
        scale[:, self.is_pooled] = shared[:, self._spreads]
        by_scale[:, self.is_pooled] = by_phi[:, self._spreads]
        if len(self.correlated):
            root, by_root = self._mixing(phi)
            by_scale = by_scale[:, :, None] * root[..., None] + scale[:, :, None, None] * by_root
            scale = scale[:, :, None] * root
        return centre, scale, by_centre, by_scale

    def carried(self, z: Array, source: Array, targets: Array) -> Array:
        """For each φ in `targets`, the z that keeps the values that `z` gives at the φ `source`.

        `z` has shape (groups, own), and the result (targets, groups, own).
        """
        centre, scale, _, by_scale = self.links(np.vstack([source, targets]))
        seen = centre[0] + scaling_of(scale[:1], by_scale[:1]).times(z[None])
        return scaling_of(scale[1:], by_scale[1:]).solve(seen - centre[1:, None])

    @property
    def common_axes(self) -> Array:
        """The axes of φ that enter the likelihood directly, and not through a group's own value."""
        return np.flatnonzero(self.shared.copies[:, self._common].any(axis=1))

    def _mixing(self, phi: Array) -> tuple[Array, Array]:
        """A root of the correlation matrix of all own quantities, and its slopes in φ."""
        assert isinstance(self.shared, CorrelatedSpace)
        joint, rows, columns = self.shared.joint, self.correlated[:, None], self.correlated
        built, slopes = joint.matrix.with_slopes(phi[:, joint.axes])
        root = np.tile(np.eye(self.n_own), (len(phi), 1, 1))
        by_root = np.zeros((*root.shape, self.n_shared))
        root[:, rows, columns] = built.root
        by_root[:, rows, columns, joint.axes] = np.moveaxis(slopes.root, 1, -1)
        return root, by_root


def _shared_space(inner: ParameterSpace, settled: Settled) -> ParameterSpace:
    """Build the space over φ, which drops `ByGroup` quantities and gives pooled ones a spread."""
    parameters = []
    for name, parameter in inner.by_name.items():
        source = inner.source[name]
        if source in inner.grouped and not isinstance(inner.grouped[source], Pooled):
            continue
        prior = inner.priors.get(name)
        parameters.append(replace(parameter, given=prior) if prior else parameter)
        if isinstance(pooled := inner.grouped.get(name), Pooled):
            default = _default_spread(inner.priors[name])
            parameters.append(Parameter(f"{name}.spread", "spread", pooled.spread, default))
    kind = ParameterSpace
    if correlated := correlated_names(inner):
        kind, parameters = CorrelatedSpace, parameters + correlation_parameters(correlated)
    fixed = {**inner.settled.fixed, **settled.fixed}
    space = kind(
        parameters, Settled(settled.priors, inner.settled.magnitudes, fixed), inner.coupling
    )
    for name in space.grouped:
        raise ValueError(f"{name!r} is the spread between groups, so it cannot differ by group.")
    return space


def _default_spread(prior: Prior) -> HalfNormal:
    """The prior of a spread: as wide as a signed quantity's prior, or 0.5 on the log scale."""
    return HalfNormal(float(prior.to_scipy().std()) if prior._is_signed() else 0.5)
