"""One formula that covers the commonest priors, so that compiled code can map them all."""

import math
from typing import NamedTuple

from ._distributions import (
    Gamma,
    HalfNormal,
    LogNormal,
    LogUniform,
    Normal,
    PositiveNormal,
    Uniform,
)
from ._prior import Prior

# How the value follows from u: a + b u; a exp(b u); the point between a and b whose logit is u; and
# the exponential of that point.
AFFINE, EXPONENTIAL, LOGISTIC, LOG_LOGISTIC = range(4)


class ClosedForm(NamedTuple):
    """A prior's `_map`, as a link from u to the value and a log-density of u.

    The logistic links have the logistic distribution's log-density. For the others it is
    `tilt` u − `precision` u² / 2 − `rate` × value − ((value − `loc`) / `scale`)² / 2.
    """

    link: int
    a: float
    b: float
    tilt: float = 0.0
    precision: float = 0.0
    rate: float = 0.0
    loc: float = 0.0
    scale: float = math.inf


def closed_form(prior: Prior) -> ClosedForm | None:
    """The prior in that form, if it has one. A subclass does not inherit its parent's."""
    kind, settings = type(prior), prior._settings()
    if kind is Uniform:
        return ClosedForm(LOGISTIC, *settings)
    if kind is LogUniform:
        return ClosedForm(LOG_LOGISTIC, *map(math.log, settings))
    if kind in (Normal, LogNormal):
        centre, width = settings
        return ClosedForm(AFFINE if kind is Normal else EXPONENTIAL, centre, width, precision=1.0)
    if kind is HalfNormal:
        return ClosedForm(EXPONENTIAL, settings[0], 1.0, tilt=1.0, scale=settings[0])
    if kind is PositiveNormal:
        loc, scale, median, width = settings
        return ClosedForm(EXPONENTIAL, median, width, tilt=width, loc=loc, scale=scale)
    if kind is Gamma:
        shape, mean, width = settings
        return ClosedForm(EXPONENTIAL, mean, width, tilt=shape * width, rate=shape / mean)
    return None
