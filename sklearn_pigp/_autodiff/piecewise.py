"""A function made of polynomial pieces, which an expression can call as it calls `sin`."""

from __future__ import annotations

import hashlib
from functools import cached_property
from typing import Any

import numpy as np
from autograd.extend import defvjp, primitive

from .._base.types import Array


class Piecewise:
    """Polynomials that meet at sorted `knots`, with a constant before the first and after the last.

    `coefficients` has a row for each piece, those two included, and a column for each power from 0
    up. A piece is a polynomial in the distance from its entry of `anchors`. `jumps` says whether
    neighbouring pieces disagree where they meet.
    """

    def __init__(self, knots: Array, coefficients: Array, *, jumps: bool = False) -> None:
        self.knots, self.coefficients, self.jumps = knots, coefficients, jumps
        self.anchors = np.append(knots[0], knots)
        # Expressions tell functions apart by name, so the name must follow from the numbers.
        digest = hashlib.blake2b(knots.tobytes() + coefficients.tobytes(), digest_size=12)
        self.__name__ = f"piecewise_{digest.hexdigest()}"

    @classmethod
    def through(cls, x: Array, y: Array, slopes: Array | None = None) -> Piecewise:
        """Straight lines through the points; or, given the `slopes` there, Hermite's cubics."""
        widths = np.diff(x)
        chords = np.diff(y) / widths
        inner = [y[:-1], chords]
        if slopes is not None:
            excess = (slopes[:-1] + slopes[1:] - 2 * chords) / widths
            inner[1:] = slopes[:-1], (chords - slopes[:-1]) / widths - excess, excess / widths
        coefficients = np.zeros((len(x) + 1, len(inner)))
        coefficients[1:-1], coefficients[[0, -1], 0] = np.column_stack(inner), y[[0, -1]]
        return cls(x, coefficients)

    def __call__(self, x: Any) -> Any:
        return piecewise(x, self)

    def fun(self, x: Any) -> Any:
        """The values at plain numbers. Autograd's own primitives offer that under this name."""
        piece = np.searchsorted(self.knots, x, side="right") - (x == self.knots[-1])
        distance = np.clip(x, self.knots[0], self.knots[-1]) - self.anchors[piece]
        total = 0 * distance
        for column in self.coefficients.T[::-1]:
            total = total * distance + column[piece]
        return total

    @cached_property
    def slope(self) -> Piecewise:
        """The derivative. It counts as jumping, since at least at the two ends it does."""
        powers = np.arange(1, self.coefficients.shape[1])
        lowered = self.coefficients[:, 1:] * powers if len(powers) else 0 * self.coefficients
        return Piecewise(self.knots, lowered, jumps=True)

    @cached_property
    def position(self) -> Piecewise:
        """A continuous function that is 0 at the first knot, 1 at the second, and so on.

        It levels off at a half beyond each end, so its floor plus 1 is the number of the piece.
        """
        knots, count = self.knots, len(self.knots)
        before, after = (3 * knots[0] - knots[1]) / 2, (3 * knots[-1] - knots[-2]) / 2
        places = np.array([before, *knots, after])
        return Piecewise.through(places, np.array([-0.5, *range(count), count - 0.5]))


@primitive
def piecewise(x: Any, curve: Piecewise) -> Any:
    """The one primitive behind every curve, so that autograd's registry does not grow with them."""
    return curve.fun(x)


defvjp(piecewise, lambda result, x, curve: lambda weight: weight * curve.slope(x))
