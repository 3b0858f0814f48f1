"""Read the `warp` setting, and see which inputs a log scale might suit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._base.messages import check_choice, listed, suggestion
from ..._base.types import Array
from ..._operators import Constraint, Warp
from ..._processes.symbols import input_name
from ..gp_problem import GPProblem
from ..model.constraint_rows import jump_between
from ..model.corners import corners

_SAMPLE = 2000
# The ratio of an input's ends, or of its range to its first quarter of values, that spans decades.
_DECADES = 20.0
# In typical sizes, the smallest disagreement that a log scale is tried for.
_JUMP = 0.05


def read_warp(problem: GPProblem, setting: Any) -> Warp:
    """The warp that is asked for; none yet under "auto"."""
    inputs = problem.system.inputs
    if setting is None or (isinstance(setting, str) and setting == "auto"):
        return Warp()
    if not isinstance(setting, Mapping):
        raise ValueError(
            f"warp must be 'auto', None or a dict like {{{inputs[0]!r}: 'log'}}, not {setting!r}."
        )
    for name, kind in setting.items():
        if name not in inputs:
            raise ValueError(
                f"warp names {name!r}, but the inputs are {listed(inputs)}."
                + suggestion(name, inputs)
            )
        check_choice(f"warp[{name!r}]", kind or "log", ("log",))
    return _on_log_scale(problem, [inputs.index(name) for name, kind in setting.items() if kind])


def promising_warp(problem: GPProblem) -> Warp:
    """A log scale for each input along which a field under a law may change fastest at the start.

    Not if a kernel's setting along it was given, since that is in the input's own units.
    """
    system, (low, high), chosen = problem.system, problem.spec.box, []
    kernels = [p for formula in problem.model.formulas.values() for p in formula.parameters]
    for index, name in enumerate(system.inputs if system.laws else ()):
        if any(p.input == name and (p.given is not None or p.role == "period") for p in kernels):
            continue
        offsets = _offsets(problem, index)
        is_crowded = len(offsets) >= 6 and _DECADES * np.quantile(offsets, 0.25) < offsets[-1]
        enters = any(input_name(index) in law.form.symbols for law in system.laws)
        is_radial = enters and 0 < _DECADES * low[index] <= high[index]
        if is_crowded or is_radial or index == _sudden_start(problem):
            chosen.append(index)
    return _on_log_scale(problem, chosen)


def _on_log_scale(problem: GPProblem, indices: list[int]) -> Warp:
    axes, (low, high) = {}, problem.spec.reach
    for index in indices:
        start, end = low[index], high[index]
        if 0 < 2 * start < end:
            axes[index] = 0.0, float(start) / 10
        else:
            # Well before the first reading nothing can be known, so there the scale is even.
            axes[index] = float(start), float(_offsets(problem, index)[:1].sum() / 2 or 1.0)
    return Warp(axes)


def _offsets(problem: GPProblem, index: int) -> Array:
    """How far the distinct readings lie beyond the start of the domain, in order."""
    offsets = np.unique(problem.store.sample(_SAMPLE).points[:, index]) - problem.spec.box[0][index]
    return offsets[offsets > 0]


def jumps_at_corners(problem: GPProblem) -> list[tuple[Constraint, Constraint]]:
    """The pairs of conditions that plainly disagree where they meet."""
    model, grid = problem.model, problem.grid
    if grid is None:
        return []
    return [pair for pair in corners(model.system) if jump_between(model, grid, pair) > _JUMP]


def _sudden_start(problem: GPProblem) -> int | None:
    """The input that acts as time, if conditions disagree at its start alone."""
    model, grid, inputs = problem.model, problem.grid, problem.system.inputs
    assert grid is not None
    pairs = jumps_at_corners(problem)
    orders = np.max([o for law in model.system.laws for (_, o), _ in law.form.terms], axis=0)
    starts = [
        index
        for index, name in enumerate(inputs)
        if {c.place[name] for pair in pairs for c in pair if name in c.place} == {grid.low[index]}
    ]
    return min(starts, key=orders.__getitem__, default=None)
