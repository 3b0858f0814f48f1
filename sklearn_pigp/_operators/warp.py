"""Let fields vary on the log scale of some inputs.

A stationary kernel has one length scale, which suits no field that changes quickly at first and
slowly later. A warp replaces such an input x by a coordinate s that is like log x, and the Gaussian
process is placed on s. The chain rule rewrites each form: ∂/∂x = (ds/dx) ∂/∂s.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import autograd.numpy as anp
import numpy as np

from .._autodiff import constant, record
from .._base.types import Array
from .graph import input_symbol
from .system import System, with_values
from .terms import LinearForm


@dataclass(frozen=True)
class Warp:
    """The change of coordinates s = asinh((x − origin) / unit), for some of the inputs.

    `axes` maps the position of each warped input to its origin and unit. Beyond a few units s acts
    like a logarithm, but it is also defined at the origin and before it.
    """

    axes: Mapping[int, tuple[float, float]] = field(default_factory=dict)

    def forward(self, points: Array) -> Array:
        """Map points of shape (..., inputs) from the user's coordinates to the warped ones."""
        points = np.array(points, dtype=float) if self.axes else points
        for index, (origin, unit) in self.axes.items():
            points[..., index] = np.arcsinh((points[..., index] - origin) / unit)
        return points

    def backward(self, points: Array) -> Array:
        """Map points from the warped coordinates back to the user's."""
        points = np.array(points, dtype=float) if self.axes else points
        for index, (origin, unit) in self.axes.items():
            points[..., index] = origin + unit * np.sinh(points[..., index])
        return points

    def of_system(self, system: System) -> System:
        """The system with its forms in warped coordinates. Places and domain stay in the user's."""
        if not self.axes:
            return system
        return replace(
            system,
            outputs={name: self._of_form(form) for name, form in system.outputs.items()},
            constraints=tuple(replace(c, form=self._of_form(c.form)) for c in system.constraints),
            expanded=tuple(map(self._of_form, system.expanded)),
        )

    def _of_form(self, form: LinearForm) -> LinearForm:
        """Write x through s in the coefficients, and apply the chain rule to each derivative."""
        originals, slopes = {}, {}
        for index, (origin, unit) in self.axes.items():
            s = input_symbol(index)
            original = constant(origin) + constant(unit) * record(anp.sinh, s)
            originals[f"input {index}"] = original.whole()
            slopes[index] = (constant(unit) * record(anp.cosh, s)) ** -1
        known, *coefficients = (with_values(each, originals) for each in form.expressions)
        parts = [LinearForm(known=known)]
        for ((process, orders), _), coefficient in zip(form.terms, coefficients, strict=True):
            plain = tuple(0 if index in slopes else order for index, order in enumerate(orders))
            term = LinearForm((((process, plain), constant(1.0)),))
            for index, slope in slopes.items():
                for _ in range(orders[index]):
                    term = term.differentiated(index).times(slope)
            parts.append(term.times(coefficient.whole()))
        return LinearForm.sum(parts)
