"""Turn a row of PEtab's parameter table into a number or a prior, on the linear scale."""

import math
from collections.abc import Callable

from ..priors import (
    Cauchy,
    Gamma,
    Laplace,
    LogLaplace,
    LogNormal,
    LogUniform,
    Normal,
    Prior,
    Rayleigh,
    Uniform,
)
from ._petab_tables import Row, finite

# Each takes the numbers that the table gives, in its order.
_FAMILIES: dict[str, Callable[..., Prior]] = {
    "uniform": Uniform,
    "normal": Normal,
    "laplace": Laplace,
    "log-normal": lambda centre, width: LogNormal(math.exp(centre), width),
    "log-laplace": lambda centre, width: LogLaplace(math.exp(centre), width),
    "log-uniform": LogUniform,
    "cauchy": Cauchy,
    "chisquare": lambda degrees: Gamma(degrees / 2, 0.5),
    "exponential": lambda scale: Gamma(1, 1 / scale),
    "gamma": lambda shape, scale: Gamma(shape, 1 / scale),
    "rayleigh": Rayleigh,
}
_FORMAT_1 = {"logNormal": "log-normal", "logLaplace": "log-laplace"}
_ON_SCALE = {f"parameterScale{name.title()}": name for name in ("uniform", "normal", "laplace")}
_LOG_OF_BASE = {"lin": 0.0, "log": 1.0, "log10": math.log(10)}


def has_prior(row: Row) -> bool:
    """Whether a row states a prior, beyond its bounds and its scale."""
    stated = row["objectivePriorType"] or row["priorDistribution"]
    return is_estimated(row) and stated not in ("", "parameterScaleUniform")


def is_estimated(row: Row) -> bool:
    if (text := row["estimate"].lower().removesuffix(".0")) not in ("0", "1", "false", "true"):
        with row.at("estimate"):
            raise ValueError(f"It must be 1 or 0, or true or false, not {row['estimate']!r}.")
    return text in ("1", "true")


def quantity_of(row: Row, version: int) -> float | Prior:
    if not is_estimated(row):
        return finite(row, "nominalValue")
    low, high = row.number("lowerBound"), row.number("upperBound")
    unit = _LOG_OF_BASE[row.choice("parameterScale", _LOG_OF_BASE, "lin")] if version == 1 else 0.0
    if low == high:
        return finite(row, "lowerBound")
    kind_column, column = "priorDistribution", "priorParameters"
    options = list(_FAMILIES)
    if version == 1:
        kind_column, column = "objectivePriorType", "objectivePriorParameters"
        options = [*options[:3], *_FORMAT_1, *_ON_SCALE]
    kind = row.choice(kind_column, options, "parameterScaleUniform" if version == 1 else "uniform")
    numbers = row.formulas(column)
    with row.at():
        if not numbers and "uniform" in kind.lower():
            is_logged = kind == "log-uniform" or (unit and kind in _ON_SCALE)
            if not (0 if is_logged else -math.inf) < low < high < math.inf:
                raise ValueError(
                    f"Its bounds are {low:g} and {high:g}. With no other prior they must be finite "
                    "and in order, and on a logarithmic scale positive."
                )
            return (LogUniform if is_logged else Uniform)(low, high)
        try:
            return _stated(kind, [float(each) for each in numbers], unit).truncated(low, high)  # type: ignore[arg-type]
        except (TypeError, ArithmeticError):
            raise ValueError(f"{row[column]!r} are not the numbers of a {kind} prior.") from None


def _stated(kind: str, numbers: list[float], unit: float) -> Prior:
    """`unit` turns a number on the parameter's scale into a natural logarithm, unless it is 0."""
    if kind not in _ON_SCALE or not unit:
        return _FAMILIES[(_FORMAT_1 | _ON_SCALE).get(kind, kind)](*numbers)
    logs = [unit * each for each in numbers]
    is_uniform = _ON_SCALE[kind] == "uniform"
    return _FAMILIES[f"log-{_ON_SCALE[kind]}"](*(map(math.exp, logs) if is_uniform else logs))
