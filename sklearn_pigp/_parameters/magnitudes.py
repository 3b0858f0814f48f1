"""Guess the sizes of parameters and unmeasured outputs from the sizes of the readings.

A vague prior, such as Uniform(0, 1e6), allows values that lie decades below a typical draw, so
random starts would miss them. This module gives a size to each symbol in the equations, and
`balance` solves for the sizes that are unknown.
"""

import math
from collections.abc import Mapping

import numpy as np

from .._autodiff import Level, constant, symbol
from .._base.types import Array
from .._data.readings import Summary
from .._operators import Equations
from .._operators.graph import (
    derivatives_in,
    expanded,
    integral_name,
    integral_symbol,
    tap_name,
    total_name,
)
from .._operators.unknown_calls import level_name, unknown_name
from ..priors import Prior
from .balance import Size, balanced
from .space import ParameterSpace

# Unless more is known, a field changes by its own spread this many times over an input's range.
CHANGES = 8


def guess_magnitudes(
    equations: Equations,
    summary: Summary,
    rates: Array,
    space: ParameterSpace,
    channels: Mapping[str, float] | None = None,
) -> dict[str, float]:
    """Return a magnitude for each parameter with a vague prior, and each unmeasured output.

    The processes of unknown functions get one too, under the names of their symbols.

    `rates` says how fast fields change along each input, and `channels` how large signals are.
    """
    unknown: dict[str, float] = {}
    sizes: dict[str, Size] = {n: (None, s) for n, s in (channels or {}).items()}
    for name in equations.parameters:
        source, fixed = space.source[name], space.fixed_value(name)
        size = space.priors[source]._magnitude() if fixed is None else abs(fixed) or 1.0
        sizes[name] = None, size
        if source in equations.parameters and _is_vague(space.priors.get(source)):
            unknown[source], sizes[name] = size, (source, 1.0)
    for index, reach in enumerate(np.maximum(np.abs(summary.low), np.abs(summary.high))):
        sizes[f"input {index}"] = None, reach / 2 or 1.0

    outputs, spreads = list(equations.outputs), summary.spreads

    def set_size(name: str, index: int, orders: tuple[int, ...]) -> None:
        """Size a symbol that is the derivative of output `index` to the given `orders`."""
        spread = spreads[index]
        whole = math.hypot(spread, summary.mean[index])
        rate = float(np.prod(rates[: len(orders)] ** np.array(orders)))
        # A field's level balances constants, and its spread derivatives. This serves both.
        size = (spread if any(orders) else math.sqrt(spread * whole)) or whole
        output = outputs[index]
        sizes[name] = (None, rate * size) if size else (output, rate)
        unknown.update({} if size else {output: 1.0})

    relations = [expanded(each.residual, equations.divergences) for each in equations.relations]
    for index, (output, expression) in enumerate(equations.outputs.items()):
        if output not in equations.fields:
            set_size(f"output {index}", index, ())
            relations.append(expression - symbol(f"output {index}", Level.DATA))
    for expression in (*equations.expressions, *relations):
        for name, (index, orders) in derivatives_in(expression).items():
            set_size(name, index, orders)
    for index, integrand in enumerate(equations.integrands):
        # An integral is as large as its integrand, times the time over which things change.
        name = integral_name(index)
        unknown[name], sizes[name] = 1.0, (name, 1.0)
        relations.append(integral_symbol(index) * constant(rates[0]) - integrand)
    for index, total in enumerate(equations.totals):
        name, extent = total_name(index), CHANGES / rates[total.axis]
        unknown[name], sizes[name] = 1.0, (name, 1.0)
        relations.append(symbol(name, Level.DATA) - total.integrand * constant(extent))
    for index, function in enumerate(equations.unknowns):
        name, level = unknown_name(index), level_name(function)
        unknown[name], sizes[name] = 1.0, (name, 1.0)
        if equations.parameters[level] in (None, 0.0):
            sizes[level] = sizes[name]
    for index, tap in enumerate(equations.taps):
        sizes[tap_name(index)] = sizes[integral_name(tap.integral)]
    additive = (i for i, n in enumerate(equations.unknowns) if n not in equations.positive_unknowns)
    return balanced(relations, sizes, unknown, [*map(unknown_name, additive)]) if unknown else {}


def vague_parameters(space: ParameterSpace) -> list[str]:
    """List the learned physical parameters whose priors are too wide to suggest a magnitude."""
    names = (space.learned[axis] for axis in space.physical)
    return [name for name in names if _is_vague(space.priors[name])]


def _is_vague(prior: Prior | None) -> bool:
    return prior is not None and prior._is_vague()
