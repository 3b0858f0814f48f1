"""The ways in which a user may set any quantity of a model.

A number fixes the quantity, a prior has it learned, `None` asks for its default prior, and another
quantity's name ties it to that quantity. `ByGroup` and `Pooled` give each group its own value.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from ._by_score import Cauchy, LogLaplace, Rayleigh
from ._distributions import Beta, Gamma, HalfNormal, Laplace, LogNormal, LogUniform, Normal, Uniform
from ._groups import ByGroup, Pooled
from ._prior import Prior
from ._truncated_scipy import TruncatedDistribution


@dataclass(frozen=True)
class Started:
    """A prior with a value at which the optimiser should start."""

    prior: Prior
    start: float


Quantity = float | Prior | Started | ByGroup | Pooled | str | None


def read_quantity(name: str, value: Any) -> Quantity:
    """Check the user's setting for the quantity `name`, and return it as a `Quantity`.

    Numbers become floats, and frozen SciPy distributions become this package's priors.
    """
    if value is None or isinstance(value, str | Prior | Started):
        return value
    if isinstance(value, ByGroup | Pooled):
        prior = read_quantity(name, value.prior)
        if prior is not None and not isinstance(prior, Prior):
            raise ValueError(
                f"{type(value).__name__} needs a prior for {name!r}, such as LogNormal(1, 1), not "
                f"{value.prior!r}. A known value that differs by group is a held signal."
            )
        return replace(value, prior=prior)
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, Real) and not isinstance(value, bool):
        if not math.isfinite(value):
            raise ValueError(f"{name!r} must be finite, not {value!r}.")
        return float(value)
    if hasattr(value, "dist") and hasattr(value, "kwds"):
        return _from_scipy(name, value)
    raise ValueError(
        f"{name!r} must be a number, a prior such as Uniform(low, high), or the name of another "
        f"parameter, not {value!r}."
    )


def ungrouped(quantity: Any) -> Any:
    """The prior inside a `ByGroup` or `Pooled`. Any other setting is returned as it is."""
    return quantity.prior if isinstance(quantity, ByGroup | Pooled) else quantity


def _from_scipy(name: str, frozen: Any) -> Prior:
    """The prior that equals a frozen `scipy.stats` distribution."""
    if isinstance(frozen.dist, TruncatedDistribution) and not (frozen.args or frozen.kwds):
        return frozen.dist.truncated
    family = frozen.dist.name
    if family not in _FAMILIES:
        raise ValueError(
            f"{name!r} has a scipy.stats.{family} prior, which is not supported. Use one of "
            f"{', '.join(sorted(_FAMILIES))}."
        )
    order = [*(frozen.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0, **dict(zip(order, frozen.args, strict=False)), **frozen.kwds}
    if given["loc"] != 0 and family not in ("uniform", "norm", "truncnorm", "laplace", "cauchy"):
        raise ValueError(
            f"{name!r} has a shifted {family} prior, which is not supported: use loc=0."
        )
    if given["scale"] != 1 and family == "beta":
        raise ValueError(
            f"{name!r} has a stretched beta prior, which is not supported: use scale=1, and "
            "multiply by the scale in the equation."
        )
    if not given["scale"] > 0:
        raise ValueError(f"The prior of {name!r} has no support: its scale must be positive.")
    return _FAMILIES[family](*(given[key] for key in order))


# Each takes SciPy's shape arguments, and then its loc and scale.
_FAMILIES: dict[str, Callable[..., Prior]] = {
    "uniform": lambda loc, scale: Uniform(loc, loc + scale),
    "loguniform": lambda a, b, loc, scale: LogUniform(a * scale, b * scale),
    "reciprocal": lambda a, b, loc, scale: LogUniform(a * scale, b * scale),
    "norm": Normal,
    "truncnorm": lambda a, b, loc, scale: Normal(loc, scale).truncated(
        loc + a * scale, loc + b * scale
    ),
    "cauchy": Cauchy,
    "loglaplace": lambda c, loc, scale: LogLaplace(scale, 1 / c),
    "rayleigh": lambda loc, scale: Rayleigh(scale),
    "laplace": Laplace,
    "beta": lambda a, b, loc, scale: Beta(a, b),
    "halfnorm": lambda loc, scale: HalfNormal(scale),
    "lognorm": lambda s, loc, scale: LogNormal(scale, s),
    "gamma": lambda a, loc, scale: Gamma(a, 1 / scale),
}
