"""Wrappers of a prior that give each group its own value of a quantity."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class ByGroup:
    """Gives each group its own value of a quantity, unrelated to the other groups' values.

    For a quantity `ka`, the value of the group labelled 7 is named `ka[7]`.

    Parameters
    ----------
    prior : prior or None
        The prior of each group's value. `None` stands for the quantity's default, if it has one.
    """

    prior: Any = None


@dataclass(frozen=True)
class Pooled:
    """Gives each group its own value of a quantity, scattered about a learned typical value.

    The groups inform each other, so a group with few readings is drawn towards the typical value.
    With z standard normal, a group's value is typical × exp(spread × z) if the prior allows no
    negative value, and otherwise typical + spread × z. For a quantity `ka`, the typical value is
    named `ka`, the spread `ka.spread`, and the value of the group labelled 7 `ka[7]`.

    Parameters
    ----------
    prior : prior or None
        The prior of the typical value. `None` stands for the quantity's default, if it has one.
    spread : number, prior or name, optional
        How much the groups differ. The default is `HalfNormal(0.5)` if the prior allows no
        negative value, and otherwise `HalfNormal` of the prior's standard deviation.
    correlated : bool
        If True, this quantity's z is correlated with those of all the others that are so marked.
        The correlation matrix is learned under an LKJ(2) prior, which mildly favours weak
        correlations. The entry for `CL` and `V` is named `correlation.CL.V`, in the order of the
        operator's `parameters`.
    """

    prior: Any = None
    spread: Any = None
    # Objects that were stored without this setting read the default from the class.
    correlated: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.correlated, bool | np.bool_):
            raise ValueError(
                f"correlated must be True or False, not {self.correlated!r}. Set it to True on "
                "each of the quantities whose correlations should be learned."
            )

    def __repr__(self) -> str:
        marked = ", correlated=True" if self.correlated else ""
        return f"Pooled(prior={self.prior!r}, spread={self.spread!r}{marked})"
