"""All that shapes a physics-informed process's prior, from which its model is built."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._autodiff import constant, evaluate
from ..._base.messages import listed
from ..._base.types import Array
from ..._operators import DifferentialOperator, Equations, System, Warp
from ..._parameters.magnitudes import CHANGES, guess_magnitudes
from ..._parameters.space import Parameter, ParameterSpace
from ..._problem.runs import Specification
from ..._processes.scales import DETAIL
from .gp_model import Assumptions, Model, typical_values
from .grid import Grid


@dataclass(frozen=True, kw_only=True)
class GPSpecification(Specification):
    """Without an `operator` it is ordinary regression.

    Of the `grid`, only the extent matters here, which refining keeps. `deciles` says how large the
    fit's signals were. A long record has a `detail`, its shortest length scale.
    """

    operator: DifferentialOperator | None = None
    assumptions: Assumptions = field(default_factory=Assumptions)
    grid: Grid | None = None
    warp: Warp = field(default_factory=Warp)
    deciles: Mapping[str, list[float]] = field(default_factory=dict)
    detail: float | None = None

    @cached_property
    def equations(self) -> Equations:
        operator = self.operator
        return Equations.plain(self.layout.inputs) if operator is None else operator._equations()

    @cached_property
    def system(self) -> System:
        return linear_view(self.equations)

    @cached_property
    def model(self) -> Model:
        facts = self.system, self.assumptions, self.summary, self.layout.measurable
        known: dict[str, Any] = {**self.deciles, DETAIL: None if self.warp.axes else self.detail}
        if self.system.expanded:
            # Nonlinear terms must be expanded somewhere before the forms can size a hidden field.
            typical = typical_values(self.equations.parameters, self.settled).items()
            guess = self.magnitudes(
                ParameterSpace([Parameter(n, "physical", q) for n, q in typical])
            )
            known |= {name: guess[name] for name in self.equations.fields if name in guess}
        return Model(*facts, self.reach, self.settled, self.warp, known)

    @property
    def space(self) -> ParameterSpace:
        return self.model.space

    @property
    def box(self) -> tuple[Array, Array]:
        """Where the laws hold; without any, where the readings lie."""
        box = self.grid or self.summary
        return box.low, box.high

    @property
    def reach(self) -> tuple[Array, Array]:
        """The box, widened to hold the readings."""
        low, high = self.box
        return np.minimum(low, self.summary.low), np.maximum(high, self.summary.high)

    @property
    def span(self) -> Array:
        low, high = self.reach
        return np.where(high > low, high - low, 1.0)

    def magnitudes(self, space: ParameterSpace) -> dict[str, float]:
        """Of the parameters with vague priors, and of the outputs that have no readings."""
        rates = CHANGES / self.span if self.detail is None else np.array([1 / self.detail])
        sizes = (float(np.abs(each).mean()) or 1.0 for each in self.deciles.values())
        channels = {f"channel {index}": size for index, size in enumerate(sizes)}
        return guess_magnitudes(self.equations, self.summary, rates, space, channels)


def linear_view(equations: Equations) -> System:
    """With each lag as a number. It refuses signals that a Gaussian process cannot follow."""
    if impulses := [name for name, kind in equations.signals.items() if kind == "impulse"]:
        raise ValueError(
            f"The impulse {listed(impulses)} makes a field jump, which a Gaussian process cannot. "
            "Use ODERegressor."
        )
    fixed = {n: np.float64(q) for n, q in equations.parameters.items() if isinstance(q, float)}
    for channel in equations.channels:
        if not channel.lag.symbols <= set(fixed):
            raise ValueError(
                f"A GP estimator can delay {channel.signal!r} only by a fixed lag. Fix "
                f"{listed(sorted(channel.lag.symbols - set(fixed)))}, or use ODERegressor."
            )
    channels = (replace(c, lag=constant(evaluate(c.lag, dict(fixed)))) for c in equations.channels)
    return System.of(replace(equations, channels=tuple(channels)))
