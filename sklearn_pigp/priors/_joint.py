"""The joint prior of a vector of independent parameters."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
from scipy import special

from .._base.types import Array
from ._closed_forms import closed_form
from ._prior import Mapped, Prior

# A prior's mass is summed over so many coordinates, which leave out this share at each end.
_N_NODES, _TAIL = 400, 1e-5


class JointPrior:
    """Maps unconstrained coordinates u of shape (batch, priors) to values, and back.

    Priors of the same family are mapped together, in one call.

    `magnitudes` gives a likely value for some of the parameters, by position, where a vague prior
    is no guide. The origin of such a coordinate moves to that value, and its unit shortens to suit.
    The change is linear, so it moves no mode.
    """

    def __init__(
        self, priors: Sequence[Prior], magnitudes: Mapping[int, float] | None = None
    ) -> None:
        self.priors = list(priors)
        self._origins, self.units = np.zeros(len(priors)), np.ones(len(priors))
        self._moved = bool(magnitudes)
        for index, value in (magnitudes or {}).items():
            prior = priors[index]
            self._origins[index] = origin = prior._coordinate(np.array(value))
            slope = float(prior._map(origin, *prior._settings()).value_slope)
            # One unit spans a few magnitudes, and more if the value may have to change its sign.
            self.units[index] = min(1.0, (10 if prior._is_signed() else 2) * abs(value) / slope)
        self._families = []
        families = [prior._family() for prior in priors]
        for family in dict.fromkeys(families):
            members = [index for index, own in enumerate(families) if own == family]
            settings = np.array([priors[index]._settings() for index in members], dtype=float)
            transform = priors[members[0]]._map
            self._families.append((transform, np.array(members), tuple(settings.T[:, :, None])))

    def map(self, u: Array) -> Mapped:
        """Each prior's value and log-density at u, with their slopes, all in the shape of u."""
        parts = np.empty((4, *u.T.shape))
        u = self._origins + self.units * u if self._moved else u
        for transform, members, settings in self._families:
            mapped = transform(u.T.take(members, axis=0), *settings)
            for part, values in zip(parts, mapped, strict=True):
                part[members] = values
        if self._moved:
            parts[1::2] *= self.units[:, None]
        return Mapped(*parts.transpose(0, 2, 1))

    def compiled_map(self) -> Callable[[Array], Mapped]:
        """`map` as compiled code, or as it is if some prior has no closed form."""
        forms = [closed_form(prior) for prior in self.priors]
        if not forms or None in forms:
            return self.map
        table = np.column_stack([self._origins, self.units, np.array(forms)])
        return partial(_map_forms, np.ascontiguousarray(table))

    def to_coordinates(self, u: Array, mapped: Mapped, by_values: Array) -> Array:
        """Turn gradients in the values into gradients in u. `mapped` is `map(u)`."""
        return by_values * mapped.value_slope

    def to_values(self, point: Array, by_coordinates: Array) -> Array:
        """Turn the gradient in u at a single point into the gradient in the values."""
        return by_coordinates / self.map(point[None]).value_slope[0]

    def curvature(self, u: Array) -> Array:
        """Minus the second derivative of each log-density in u, by a central difference.

        It has a floor, so that it stays positive even in a flat tail.
        """
        above, below = np.split(self.map(np.vstack([u + 1e-3, u - 1e-3])).log_density_slope, 2)
        return np.maximum((below - above) / 2e-3, 0.02 * self.units**2)

    def coordinates(self, values: Array) -> Array:
        """The finite coordinates u of values with shape (..., priors): the inverse of `map`."""
        u = np.empty(values.shape)
        for axis in range(len(self.priors)):
            u[..., axis] = self.along(axis, values[..., axis])
        # A value that has rounded onto the edge of its support has no finite coordinate.
        return np.where(np.isinf(u), 30 * np.sign(u) / self.units, np.nan_to_num(u))

    def log_mass(self) -> float:
        """The logarithm of the integral over u of the density that `map` gives up to a constant."""
        tails = np.array([_TAIL, 1 - _TAIL])
        ends = np.reshape([prior._quantile(tails) for prior in self.priors], (-1, 2))
        first, last = JointPrior.coordinates(self, ends.T)
        u = np.linspace(first, last, _N_NODES)
        with np.errstate(all="ignore"):
            logs = np.nan_to_num(self.map(u).log_density, nan=-np.inf)
        return float((special.logsumexp(logs, axis=0) + np.log(u[1] - u[0])).sum())

    def along(self, axis: int, values: Array) -> Array:
        """The coordinates of values of the parameter at `axis`; not finite outside its support."""
        with np.errstate(all="ignore"):
            return (self.priors[axis]._coordinate(values) - self._origins[axis]) / self.units[axis]


def _map_forms(table: Array, u: Array) -> Mapped:
    # Imported here, since it loads Numba.
    from .engine.mapping import map_forms

    parts = np.empty((4, *u.shape))
    # Numba would compile again for any other layout or type.
    map_forms(table, np.array(u, float, order="C"), parts)
    return Mapped(parts[0], parts[1], parts[2], parts[3])
