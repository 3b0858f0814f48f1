"""Map a batch of coordinates through priors in closed form, in one compiled call."""

import math

from ..._base.compiling import entry_point
from ..._base.types import Array
from .._closed_forms import AFFINE, LOG_LOGISTIC, LOGISTIC


@entry_point
def map_forms(table: Array, coordinates: Array, parts: Array) -> None:
    """Fill the four `parts` of a `Mapped`.

    Each row of `table` holds the origin and the unit of a coordinate, and then its `ClosedForm`.
    """
    for axis in range(len(table)):
        origin, unit, link, a, b, tilt, precision, rate, loc, scale = table[axis]
        for point in range(len(coordinates)):
            u = origin + unit * coordinates[point, axis]
            if link >= LOGISTIC:
                up, down = 1 / (1 + math.exp(-u)), 1 / (1 + math.exp(u))
                value, slope = a * down + b * up, (b - a) * up * down
                log_density, pull = math.log(up * down), down - up
                if link == LOG_LOGISTIC:
                    value = math.exp(value)
                    slope *= value
            else:
                value = a + b * u if link == AFFINE else a * math.exp(b * u)
                slope = b if link == AFFINE else b * value
                score = (value - loc) / scale
                log_density = (tilt - precision * u / 2) * u - rate * value - score * score / 2
                pull = tilt - precision * u - (rate + score / scale) * slope
            parts[0, point, axis], parts[1, point, axis] = value, unit * slope
            parts[2, point, axis], parts[3, point, axis] = log_density, unit * pull
