"""Where a system's physical parameters should lie, judging by the sizes of its readings."""

import math

import numpy as np

from .._autodiff import Expression, Level, symbol
from .._base.types import Array
from .._data.readings import Summary
from .._operators import LinearForm, System
from .balance import balanced
from .space import ParameterSpace

# A field is taken to change by its own spread this many times over the range of an input.
_CHANGES = 8


def guess_magnitudes(
    system: System, summary: Summary, span: Array, space: ParameterSpace
) -> dict[str, float]:
    """For each learned physical parameter whose prior leaves its order of magnitude open."""
    physical = {name: space.source[name] for name in system.parameters}
    loose = {n: space.priors[n] for n in physical if n in space.priors}
    unknown = {name: prior._magnitude() for name, prior in loose.items() if prior._is_vague()}
    if not unknown:
        return {}
    wanted = list(unknown)
    sizes: dict[str, tuple[str | None, float]] = {}
    for name, source in physical.items():
        fixed = space.fixed_value(name)
        size = abs(fixed) or 1.0 if fixed is not None else space.priors[source]._magnitude()
        sizes[name] = (source, 1.0) if source in unknown else (None, size)
    for index, reach in enumerate(np.maximum(np.abs(summary.low), np.abs(summary.high))):
        sizes[f"input {index}"] = None, reach / 2 or 1.0

    def sized(output: str, orders: tuple[int, ...] = ()) -> Expression:
        name, index = f"{output} {orders}", list(system.outputs).index(output)
        spread = math.sqrt(summary.squares[index] / max(summary.count[index], 1))
        whole = math.hypot(spread, summary.mean[index])
        rate = float(np.prod((_CHANGES / span[: len(orders)]) ** np.array(orders)))
        # A field's level balances constants, and its spread derivatives. This serves both.
        size = (spread if any(orders) else math.sqrt(spread * whole)) or whole
        sizes[name] = (None, rate * size) if size else (f"{output} size", rate)
        unknown.update({} if size else {f"{output} size": 1.0})
        return symbol(name, Level.DATA)

    def written(form: LinearForm) -> Expression:
        return sum((c * sized(*derivative) for derivative, c in form.terms), start=form.known)

    defined = [name for name in system.outputs if name not in system.fields]
    relations = [written(system.outputs[name]) - sized(name) for name in defined]
    relations += [written(constraint.form) for constraint in system.constraints]
    found = balanced(relations, sizes, unknown)
    return {name: found[name] for name in wanted}
