"""The public class for a signal that is read from dosing records."""

import math
from numbers import Real
from typing import Any

from .._base.settings import Configurable


class Dose(Configurable):
    """A kind of signal: the rate at which a table's doses arrive, boluses and infusions alike.

    With a `Dose` among an operator's `signals`, X is read by NONMEM's rules, from whichever of the
    columns AMT, CMT, EVID, MDV, RATE, II, ADDL, SS and CENS it has, in any letter case.

    Each setting but `cmt` is a number, or text with an expression of parameters and signals, which
    is taken at the dose's row.

    Parameters
    ----------
    cmt : int or str, optional
        Take the doses whose CMT is this. A dose with no CMT goes to 1. None takes them all.
    fraction
        Multiplies the amount, as a bioavailability does. A given RATE then runs for a shorter time.
    lag
        How long after its row a dose begins to arrive.
    duration
        How long a dose with RATE = -2 takes to arrive.
    rate
        How fast a dose with RATE = -1 arrives.

    Examples
    --------
    >>> Dose(cmt=1, fraction="F", lag="tlag")
    Dose(cmt=1, fraction='F', lag='tlag')
    """

    def __init__(
        self,
        cmt: int | str | None = None,
        *,
        fraction: float | str = 1,
        lag: float | str = 0,
        duration: float | str | None = None,
        rate: float | str | None = None,
    ) -> None:
        self.cmt = cmt
        self.fraction = fraction
        self.lag = lag
        self.duration = duration
        self.rate = rate
        is_whole = _is_number(cmt) and float(str(cmt)) % 1 == 0 and float(str(cmt)) >= 1
        if not (cmt is None or is_whole or (isinstance(cmt, str) and cmt.strip())):
            raise ValueError(f"A Dose's cmt must be None, a name or a number from 1, not {cmt!r}.")
        for name, value in self._settings().items():
            may_vanish = name in ("fraction", "lag")
            is_valid = _is_number(value) and (value > 0 or (may_vanish and value == 0))
            if not (is_valid or isinstance(value, str) or (value is None and not may_vanish)):
                raise ValueError(
                    f"A Dose's {name} must be {'0 or ' * may_vanish}a positive number, or text "
                    f"that names parameters and signals, not {value!r}. To learn it, give it a "
                    "name and put its prior in `parameters`."
                )

    def _settings(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("fraction", "lag", "duration", "rate")}


def compartment_name(label: Any) -> str:
    """One spelling for a compartment, whether it came as 2, 2.0 or "2"."""
    try:
        return f"{float(label):.15g}"
    except (TypeError, ValueError):
        return str(label).strip()


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
