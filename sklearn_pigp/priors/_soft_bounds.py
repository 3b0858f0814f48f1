"""A smooth map from the whole line onto an interval, which bends only near the interval's ends.

With t = centre + width × u and softplus(x) = log(1 + eˣ), the map is

    t + width × (softplus((low − t) / width) − softplus((t − high) / width)).

It is t itself far from both ends, and it approaches an end exponentially, as the inverse of a logit
does. Either end may be infinite. Softplus is from Dugas and others (2001), "Incorporating
Second-Order Functional Knowledge for Better Option Pricing".
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._base.types import Array


class Tuning:
    # A value that has rounded onto an end is put this many widths inside, to keep u finite.
    least_gap = 1e-13


class SoftBounds(NamedTuple):
    """The settings of the map, as numbers or as arrays that broadcast with u."""

    low: Any
    high: Any
    centre: Any
    width: Any

    @classmethod
    def around(cls, quartiles: Array, low: float, high: float) -> SoftBounds:
        """The map under which a distribution with these quartiles has a width near 1 about 0."""
        if not np.isfinite(quartiles).all():
            # The distribution is so wide that its quartiles have overflowed.
            return cls(low, high, min(max(0.0, low), high), 1.0)
        # A Gaussian's interquartile range is 1.35 standard deviations.
        width = min(1.0, float(quartiles[2] - quartiles[0]) / 1.35)
        centre = width * float(cls(low, high, 0.0, width).coordinate(quartiles[1]))
        return cls(low, high, centre, width)

    def map(self, u: Array) -> tuple[Array, Array, Array]:
        """The point of the interval at u, the logarithm of its slope, and the slope of that."""
        low, high, centre, width = self
        t = centre + width * u
        above, below = (t - low) / width, (high - t) / width
        rounding = np.log1p(np.exp(-np.abs(above))) - np.log1p(np.exp(-np.abs(below)))
        steepest = -width * np.expm1((low - high) / width)
        log_slope = np.log(steepest) + special.log_expit(above) + special.log_expit(below)
        bend = special.expit(-above) - special.expit(-below)
        return np.clip(t, low, high) + width * rounding, log_slope, bend

    def coordinate(self, point: Array) -> Array:
        """The u of a point of the interval: the inverse of `map`."""
        low, high, centre, width = self
        with np.errstate(invalid="ignore"):
            gaps = np.array([point - low, high - point]) / width
        gaps = np.where(gaps > 0, gaps, Tuning.least_gap)
        from_low, from_high = np.log(-np.expm1(-gaps))
        return (point - centre) / width + from_low - from_high
