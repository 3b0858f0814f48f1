"""Let fields vary on the log scale of some inputs, by a change of coordinates in the forms."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import autograd.numpy as anp
import numpy as np

from .._autodiff import constant, record, substitute
from .._base.types import Array
from .graph import input_symbol
from .system import System
from .terms import LinearForm


@dataclass(frozen=True)
class Warp:
    """s = asinh((x − origin) / unit), for each input whose position is a key of `axes`.

    That is a logarithm beyond a few units, and unlike one it is defined at the origin and before.
    """

    axes: Mapping[int, tuple[float, float]] = field(default_factory=dict)

    def forward(self, points: Array) -> Array:
        points = np.array(points, dtype=float) if self.axes else points
        for index, (origin, unit) in self.axes.items():
            points[..., index] = np.arcsinh((points[..., index] - origin) / unit)
        return points

    def backward(self, points: Array) -> Array:
        points = np.array(points, dtype=float) if self.axes else points
        for index, (origin, unit) in self.axes.items():
            points[..., index] = origin + unit * np.sinh(points[..., index])
        return points

    def of_system(self, system: System) -> System:
        """Its places and its domain stay in the user's coordinates."""
        if not self.axes:
            return system
        return replace(
            system,
            outputs={name: self._of_form(form) for name, form in system.outputs.items()},
            constraints=tuple(replace(c, form=self._of_form(c.form)) for c in system.constraints),
            expanded=tuple(map(self._of_form, system.expanded)),
        )

    def _of_form(self, form: LinearForm) -> LinearForm:
        originals, slopes = {}, {}
        for index, (origin, unit) in self.axes.items():
            s = input_symbol(index)
            original = constant(origin) + constant(unit) * record(anp.sinh, s)
            originals[f"input {index}"] = original.whole()
            slopes[index] = (constant(unit) * record(anp.cosh, s)) ** -1
        known, *coefficients = (
            substitute(e, originals) if e.symbols & set(originals) else e for e in form.expressions
        )
        parts = [LinearForm(known=known)]
        for ((process, orders), _), coefficient in zip(form.terms, coefficients, strict=True):
            plain = tuple(0 if index in slopes else order for index, order in enumerate(orders))
            term = LinearForm((((process, plain), constant(1.0)),))
            for index, slope in slopes.items():
                for _ in range(orders[index]):
                    term = term.differentiated(index).times(slope)
            parts.append(term.times(coefficient.whole()))
        return LinearForm.sum(parts)
