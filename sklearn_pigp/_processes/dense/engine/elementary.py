"""The exponential, sine and cosine in plain arithmetic, which the compiler can vectorise.

Calls to the C library's versions would prevent that. Each function takes a whole multiple of log 2
or π/2 from its argument, sums a Taylor series for the small remainder, and then restores the
multiple exactly.
"""

import math

import numpy as np

from ...._autodiff.program import LOWEST_EXPONENT
from ...._base.compiling import in_order

# Adding this rounds a number to an integer, and leaves that integer in the sum's lowest bits.
_ROUNDER = 1.5 * 2**52
# Each constant as a short head, whose multiples are exact, and the rest.
_LOG_TWO = 0.6931471803691238, 1.9082149292705877e-10
_QUARTER_TURN = 1.5707963267341256, 6.077100506506192e-11
# The Taylor coefficients of even and of odd order.
_EVEN, _ODD = (tuple(1 / math.factorial(n) for n in range(first, 16, 2)) for first in (0, 1))


@in_order
def _series(c: tuple[float, ...], x: float) -> float:
    """Σ cₙ xⁿ over eight terms by Estrin's scheme, whose short chains keep the processor busy."""
    square = x * x
    low = c[0] + c[1] * x + square * (c[2] + c[3] * x)
    return low + square * square * (c[4] + c[5] * x + square * (c[6] + c[7] * x))


@in_order
def exp(x: float) -> float:
    """eˣ, as a power of two times the exponential of the remainder."""
    bounded = LOWEST_EXPONENT if x < LOWEST_EXPONENT else x
    shifted = np.float64(bounded * (1 / math.log(2)) + _ROUNDER)
    doublings = shifted - _ROUNDER
    rest = bounded - doublings * _LOG_TWO[0] - doublings * _LOG_TWO[1]
    total = _series(_EVEN, rest * rest) + rest * _series(_ODD, rest * rest)
    scale = np.int64((shifted.view(np.int64) + 1023) << 52).view(np.float64)
    return math.inf if x > 709 else float(total * scale)


@in_order
def sine_and_cosine(x: float) -> tuple[float, float]:
    """Both functions from one reduction of the angle. They are NaN beyond 1e15."""
    shifted = np.float64(x * (2 / math.pi) + _ROUNDER)
    quarters, quadrant = shifted - _ROUNDER, shifted.view(np.int64)
    rest = float(x - quarters * _QUARTER_TURN[0] - quarters * _QUARTER_TURN[1])
    # So large an angle has no digits left after the point.
    rest = math.nan if abs(x) > 1e15 else rest
    odd, even = rest * _series(_ODD, -rest * rest), _series(_EVEN, -rest * rest)
    sign = -1.0 if quadrant & 2 else 1.0
    return sign * (even if quadrant & 1 else odd), sign * (-odd if quadrant & 1 else even)
