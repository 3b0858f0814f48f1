"""The points at which laws and conditions are enforced."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._base.messages import check_count, listed
from ..._base.resources import check_memory
from ..._base.types import Array
from ..._data.layout import Layout
from ..._data.readings import Summary
from ..._operators import Constraint, System, Warp
from ..._operators.parsing import check_places

MAX_COLLOCATION_ROWS, MAX_FILTERED_ROWS = 20_000, 200_000
_POINTS_PER_DETAIL = 8


@dataclass(frozen=True)
class Grid:
    """Points over the domain, `counts` along each input.

    They are evenly spaced in the fields' own coordinates, unless `shares` says at what share of
    each input's range they lie.
    """

    low: Array
    high: Array
    counts: tuple[int, ...]
    shares: tuple[Array, ...] | None = None

    @classmethod
    def initial(
        cls,
        system: System,
        layout: Layout,
        summary: Summary,
        n_collocation: Any,
        *,
        detail: float | None = None,
        is_filtered: bool = False,
    ) -> Grid:
        low, high = _domain(system, layout, summary)
        grid = cls(low, high, _counts(system.inputs, n_collocation, summary, high - low))
        if is_filtered:
            wanted = _POINTS_PER_DETAIL * float(high[0] - low[0]) / (detail or np.inf)
            count = max(grid.counts[0], int(min(wanted, MAX_FILTERED_ROWS)))
            return replace(grid, counts=(count,)) if n_collocation == "auto" else grid
        size = grid.size(system)
        remedy = "Lower n_collocation, or use fewer inputs."
        check_memory(3.0 * size**2, f"A collocation grid of {size:,} points", remedy)
        if size > MAX_COLLOCATION_ROWS:
            raise ValueError(
                f"The collocation grid has {size:,} points, and the limit is "
                f"{MAX_COLLOCATION_ROWS:,}. {remedy}"
            )
        return grid

    def size(self, system: System) -> int:
        return sum(
            math.prod(
                n for name, n in zip(system.inputs, self.counts, strict=True) if name not in c.place
            )
            for c in system.constraints
        )

    def refined(self, growths: Sequence[float], needs: Sequence[Array] | None = None) -> Grid:
        """With so many times the points along each input. Gaps get new ones by their `needs`."""
        counts, shares = [], []
        for index, (count, growth) in enumerate(zip(self.counts, growths, strict=True)):
            need = np.ones(count - 1) if needs is None else needs[index]
            counts.append(math.ceil(growth * count))
            gaps = np.cumsum([0, *(1 + (counts[-1] - count) * need / need.sum())])
            shares.append(
                np.interp(np.linspace(0, gaps[-1], counts[-1]), gaps, self._shares(index))
            )
        return replace(self, counts=tuple(counts), shares=tuple(shares))

    def knots(self, index: int, warp: Warp) -> Array:
        """Where laws are enforced along one input."""
        return self._along(index, warp, np.linspace(0, 1, self.counts[index]))

    def points(
        self, system: System, constraint: Constraint, warp: Warp, between: int | None = None
    ) -> Array:
        """With `between`, the points halfway between the usual ones along that input."""
        axes, place = [], constraint.place
        for index, name in enumerate(system.inputs):
            # Conditions keep off the corners, where two of them often disagree.
            steps = np.linspace(0, 1, self.counts[index] + bool(place))
            for _ in range(bool(place) + (index == between)):
                steps = (steps[1:] + steps[:-1]) / 2
            axes.append(
                np.array([place[name]]) if name in place else self._along(index, warp, steps)
            )
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))

    def _shares(self, index: int) -> Array:
        return np.linspace(0, 1, self.counts[index]) if self.shares is None else self.shares[index]

    def _along(self, index: int, warp: Warp, steps: Array) -> Array:
        shares = np.interp(steps, np.linspace(0, 1, self.counts[index]), self._shares(index))
        low, high = warp.forward(np.array([self.low, self.high]))
        inside = warp.backward(low + shares[:, None] * (high - low))[:, index]
        return np.select([steps == 0, steps == 1], [self.low[index], self.high[index]], inside)


def _counts(
    inputs: tuple[str, ...], setting: Any, summary: Summary, extent: Array
) -> tuple[int, ...]:
    # Along one input, start fine enough for any oscillation that the readings could show.
    stretch = extent[0] / (summary.high[0] - summary.low[0] or extent[0] or 1)
    along_one = int(np.clip(np.clip(1.5 * summary.count.max(), 32, 64) * stretch, 32, 200))
    automatic = {1: along_one, 2: 12, 3: 6}.get(len(inputs), 4)
    if not isinstance(setting, Mapping):
        check_count("n_collocation", setting, 2, auto=True)
        each = automatic if setting == "auto" else max(2, round(setting ** (1 / len(inputs))))
        return (each,) * len(inputs)
    for name, count in setting.items():
        if name not in inputs:
            raise ValueError(f"n_collocation names {name!r}, but the inputs are {listed(inputs)}.")
        check_count(f"n_collocation[{name!r}]", count, 2)
    return tuple(int(setting.get(name, automatic)) for name in inputs)


def _domain(system: System, layout: Layout, summary: Summary) -> tuple[Array, Array]:
    low, high = summary.low.copy(), summary.high.copy()
    for index, name in enumerate(system.inputs):
        if name in system.domain:
            low[index], high[index] = layout.setting(name, list(system.domain[name]))
            check_places(system.constraints, name, low[index], high[index])
            continue
        places = [c.place[name] for c in system.constraints if name in c.place]
        low[index], high[index] = min([low[index], *places]), max([high[index], *places])
        if low[index] == high[index] and len(places) < len(system.constraints):
            raise ValueError(
                f"All readings and conditions have {name} = {low[index]:g}, so the laws have no "
                f"room to hold. Give the operator domain={{{name!r}: (low, high)}}."
            )
    return low, high
