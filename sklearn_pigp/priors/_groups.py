"""The two values of the one rule that give each group a quantity of its own."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class ByGroup:
    """A value for each group, unrelated to the others', under `prior`.

    `None` stands for the quantity's default prior, if it has one. The value of group 7 is named
    like `ka[7]`.
    """

    prior: Any = None


@dataclass(frozen=True)
class Pooled:
    """A value for each group, scattered about a typical value that has `prior`.

    With z standard normal, a group has typical × exp(spread × z) if the prior allows no negative
    value, and otherwise typical + spread × z. The names are like `ka`, `ka.spread` and `ka[7]`.

    Parameters
    ----------
    prior : prior or None
        `None` stands for the quantity's default prior, if it has one.
    spread : number, prior or name, optional
        By default `HalfNormal(0.5)` in the first case, and `HalfNormal` of the prior's standard
        deviation in the second.
    """

    prior: Any = None
    spread: Any = None
