"""Read the `warp` setting, and see which inputs a log scale might suit.

A field that changes fast at the start of an input and slowly afterwards, as in diffusion from a
sudden source, fits no single length scale. On a log scale of that input, called a warp, it often
does. The signs of such a field that this module looks for are our own heuristics. They only propose
a warp, and `collocation.py` keeps it if the fit is clearly better.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._base.messages import check_choice, listed, suggestion
from ..._base.types import Array
from ..._operators import Warp
from ..._processes.symbols import input_name
from ..gp_problem import GPProblem
from ..model.constraint_rows import jump_between
from ..model.corners import Corner, corners


class Tuning:
    # A sample of this size shows how the readings are spread. With very few, crowding is chance.
    n_readings, fewest_places = 2000, 6
    # An input spans decades if its ends, or its range and its first quartile, have this ratio.
    decades_ratio = 20.0
    # In typical sizes. Conditions that disagree by less are not worth a fit on a log scale.
    plain_jump = 0.05
    # A positive input whose ends differ by the first ratio is worth a logarithm about zero. Its
    # unit is its start divided by the second, so the scale is logarithmic over the whole domain.
    positive_ratio, unit_ratio = 2, 10


def read_warp(problem: GPProblem, setting: Any) -> Warp:
    """Check the `warp` setting, and return the warp that it asks for; none yet under "auto"."""
    inputs = problem.system.inputs
    if setting is None or (isinstance(setting, str) and setting == "auto"):
        return Warp()
    if not isinstance(setting, Mapping):
        raise ValueError(
            f"warp must be 'auto', None or a dict like {{{inputs[0]!r}: 'log'}}, not {setting!r}."
        )
    for name, kind in setting.items():
        if name not in inputs:
            message = f"warp names {name!r}, but the inputs are {listed(inputs)}."
            raise ValueError(message + suggestion(name, inputs))
        check_choice(f"warp[{name!r}]", kind or "log", ("log",))
    return _on_log_scale(problem, [inputs.index(name) for name, kind in setting.items() if kind])


def promising_warp(problem: GPProblem) -> Warp:
    """Propose a log scale for each input along which a field under a law may start fastest.

    There are three signs: the readings crowd towards the start; the input enters a law and spans
    decades, as a radius may; or conditions disagree at its start. An input is passed over if it has
    a period or a kernel setting that the user gave, since those are in the input's own units.
    """
    system, (low, high), chosen = problem.system, problem.spec.box, []
    kernels = [p for formula in problem.model.formulas.values() for p in formula.parameters]
    for index, name in enumerate(system.inputs if system.laws else ()):
        if any(p.input == name and (p.given is not None or p.role == "period") for p in kernels):
            continue
        offsets, ratio = _offsets(problem, index), Tuning.decades_ratio
        has_enough = len(offsets) >= Tuning.fewest_places
        is_crowded = has_enough and ratio * np.quantile(offsets, 0.25) < offsets[-1]
        enters = any(input_name(index) in law.form.symbols for law in system.laws)
        is_radial = enters and 0 < ratio * low[index] <= high[index]
        if is_crowded or is_radial or index == _sudden_start(problem):
            chosen.append(index)
    return _on_log_scale(problem, chosen)


def _on_log_scale(problem: GPProblem, indices: list[int]) -> Warp:
    """The warp of the inputs at `indices`, with an origin and a unit chosen for each."""
    axes, (low, high) = {}, problem.spec.reach
    for index in indices:
        start, end = low[index], high[index]
        if 0 < Tuning.positive_ratio * start < end:
            axes[index] = 0.0, float(start) / Tuning.unit_ratio
        else:
            # Well before the first reading nothing can be known, so there the scale is even.
            axes[index] = float(start), float(_offsets(problem, index)[:1].sum() / 2 or 1.0)
    return Warp(axes)


def _offsets(problem: GPProblem, index: int) -> Array:
    """How far the distinct readings lie beyond the start of the domain, in order."""
    sample = problem.store.sample(Tuning.n_readings)
    offsets = np.unique(sample.points[:, index]) - problem.spec.box[0][index]
    return offsets[offsets > 0]


def jumps_at_corners(problem: GPProblem) -> list[Corner]:
    """The pairs of conditions that plainly disagree where they meet."""
    model, grid = problem.model, problem.grid
    if grid is None:
        return []
    return [c for c in corners(model.system) if jump_between(model, grid, c) > Tuning.plain_jump]


def _sudden_start(problem: GPProblem) -> int | None:
    """The position of an input at whose start, and nowhere else, conditions disagree; or None.

    Among several, the one in which the laws have the lowest order is taken to act as time.
    """
    model, low = problem.model, problem.spec.box[0]
    places = [condition.place for pair in jumps_at_corners(problem) for condition in pair]
    orders = np.max([o for law in model.system.laws for (_, o), _ in law.form.terms], axis=0)
    seen = [{place[name] for place in places if name in place} for name in problem.system.inputs]
    starts = [index for index, values in enumerate(seen) if values == {low[index]}]
    return min(starts, key=orders.__getitem__, default=None)
