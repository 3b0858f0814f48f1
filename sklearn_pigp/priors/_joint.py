"""Independent priors over a vector, mapped family by family."""

from collections.abc import Sequence

import numpy as np

from .._base.types import Array
from ._distributions import Mapped, Prior


class JointPrior:
    """Maps unconstrained coordinates of shape (batch, priors) to values and back."""

    def __init__(self, priors: Sequence[Prior]) -> None:
        self.priors = list(priors)
        self._families = []
        for family in dict.fromkeys(type(prior) for prior in priors):
            members = [index for index, prior in enumerate(priors) if type(prior) is family]
            settings = np.array([priors[index]._settings() for index in members], dtype=float)
            self._families.append((family._map, np.array(members), tuple(settings.T[:, :, None])))

    def map(self, u: Array) -> Mapped:
        parts = np.empty((4, *u.T.shape))
        for transform, members, settings in self._families:
            mapped = transform(u.T.take(members, axis=0), *settings)
            for part, values in zip(parts, mapped, strict=True):
                part[members] = values
        return Mapped(*parts.transpose(0, 2, 1))

    def coordinates(self, values: Array) -> Array:
        u = np.empty(values.shape)
        with np.errstate(all="ignore"):
            for index, prior in enumerate(self.priors):
                u[..., index] = prior._coordinate(values[..., index])
        # A value that has rounded onto the edge of its support has no finite coordinate.
        return np.nan_to_num(u, posinf=30.0, neginf=-30.0)
