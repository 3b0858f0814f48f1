"""A physics-informed Gaussian process, solved exactly."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np

from .._base.batches import pieces
from .._base.finding import Finding
from .._base.messages import listed, warn
from .._base.types import Array
from .._data.readings import Readings
from .._gp.blocks import PriorMoments
from .._gp.collocation import Grid
from .._gp.model import Assumptions, Model
from .._gp.rows import Rows
from .._operators import DifferentialOperator, Equations, System
from .._parameters.density import Density, Evaluation
from .._parameters.magnitudes import CHANGES, guess_magnitudes, vague_parameters
from .._parameters.space import ParameterSpace
from .._solvers.exact import ExactSolver
from .._solvers.interface import Conditioned, Solver, threads_for
from .._solvers.stacked import StackedSolver
from .._solvers.stores import LocalStore, Store
from .enforcement import loose_under_draws
from .gp_conditional import CHUNK_ENTRIES, GPConditional
from .interface import LeftOut, Problem
from .runs import RunsProblem
from .signposts import moving_jumps, stepped_signals


@dataclass(frozen=True, kw_only=True)
class GPProblem(RunsProblem):
    """Without an operator it is ordinary regression. Laws and conditions hold on `grid`."""

    kind: ClassVar[str] = "gp"
    records: ClassVar[Mapping[str, Any]] = {
        **Problem.records,
        "assumptions": Assumptions,
        "grid": Grid,
    }

    operator: DifferentialOperator | None = None
    assumptions: Assumptions = field(default_factory=Assumptions)
    grid: Grid | None = None

    @cached_property
    def equations(self) -> Equations:
        operator = self.operator
        return Equations.plain(self.layout.inputs) if operator is None else operator._equations()

    @cached_property
    def system(self) -> System:
        return System.of(self.equations)

    @cached_property
    def model(self) -> Model:
        low, high = self.box
        box = np.minimum(low, self.summary.low), np.maximum(high, self.summary.high)
        return Model(
            self.system, self.assumptions, self.summary, self.layout.measurable, box, self.settled
        )

    @cached_property
    def constraints(self) -> list[Rows]:
        return [] if self.grid is None else self.grid.rows(self.system)

    @cached_property
    def store(self) -> Store:
        return LocalStore(self.readings)

    @cached_property
    def solver(self) -> Solver:
        return ExactSolver(self.model, self.readings, self.constraints)

    @property
    def space(self) -> ParameterSpace:
        return self.model.space

    @property
    def size(self) -> int:
        return self.solver.size if self._has_rows else 1

    def log_likelihood(self, theta: Array, gradient: bool = True) -> tuple[Array, Array]:
        return self.solver.log_likelihood(theta, gradient)

    def density(self, *, with_prior: bool = True) -> Density:
        weights = 1.0 if with_prior else self.model.guarded()
        return Density(self.space, self.solver.log_likelihood, weights)

    def guess_magnitudes(self) -> dict[str, float]:
        if not (vague := vague_parameters(self.space)):
            return {}
        guess = guess_magnitudes(self.equations, self.summary, CHANGES / self.span, self.space)
        return {name: guess[name] for name in vague}

    def threads(self, other_size: int = 0) -> AbstractContextManager[None]:
        return threads_for(self, other_size)

    def conditionals(self, theta: Array, n_joint: int = 0) -> Iterator[GPConditional]:
        for part in pieces(len(theta), CHUNK_ENTRIES // 8 // max(self.size, n_joint) ** 2):
            with np.errstate(all="ignore"):
                process = self._conditioned(theta[part])
            yield GPConditional(process)

    def with_readings(self, readings: Readings) -> Self:
        extended = replace(self)
        vars(extended).update(model=self.model, solver=self.solver.with_readings(readings))
        return extended

    def leave_one_out(self, theta: Array) -> list[LeftOut]:
        return [
            LeftOut(out.rows.label, out.rows.source, out.residuals, out.scores, out.log_density)
            for out in self.solver.leave_one_out(theta)
            if out.rows.source is not None
        ]

    def by_run(self, theta: Array, order: int) -> Evaluation:
        return Evaluation(*self._stacked.log_likelihood(theta, order > 0), np.zeros(0))

    def leave_one_out_by_run(self, theta: Array) -> list[LeftOut]:
        found: dict[str, list[LeftOut]] = {}
        for run in np.unique(self.readings.runs):
            for each in self.one_run(run).leave_one_out(theta[:, run]):
                readings = replace(each.readings, runs=each.readings.runs + run)
                found.setdefault(each.output, []).append(replace(each, readings=readings))
        return [LeftOut.join(parts) for parts in found.values()]

    def doubts_of_run_draws(self, theta: Array) -> list[Finding]:
        return self.doubts_of_draws(theta.reshape(-1, theta.shape[2]))

    @cached_property
    def _stacked(self) -> StackedSolver:
        ordered = self.readings[np.argsort(self.readings.runs, kind="stable")]
        edges = np.searchsorted(ordered.runs, np.arange(self.layout.n_runs + 1))
        by_run = (self.model.rows(ordered[begin:end]) for begin, end in pairwise(edges))
        return StackedSolver(self.model, [[*self.constraints, *rows] for rows in by_run])

    @property
    def _has_rows(self) -> bool:
        return bool(self.constraints or len(self.readings))

    def _conditioned(self, theta: Array) -> Conditioned[Model]:
        if self._has_rows:
            return self.solver.condition(theta)
        return Conditioned.on_nothing(self.model, theta)

    def check_points(self, points: Array, runs: Array) -> None:
        grid, system = self.grid, self.system
        if grid is None or all(constraint.place for constraint in system.constraints):
            return
        low, high = np.minimum(points.min(0), grid.low), np.maximum(points.max(0), grid.high)
        outside = (high - low) > (grid.high - grid.low) * (1 + 1e-9)
        if outside.any():
            wider = {
                n: (float(low[i]), float(high[i]))
                for i, n in enumerate(system.inputs)
                if outside[i]
            }
            warn(
                "Some points lie outside the domain in which the laws were enforced, so results "
                f"there do not obey them. Refit with the operator's domain={wider}."
            )

    @property
    def box(self) -> tuple[Array, Array]:
        box = self.grid or self.summary
        return box.low, box.high

    @property
    def span(self) -> Array:
        return self.model.scales.span

    @property
    def sizes(self) -> Mapping[str, float]:
        return self.model.scales.size

    def parts(self, output: str) -> list[str]:
        return self.model.parts(output)

    @property
    def given(self) -> tuple[str, ...]:
        return self.model.given

    @property
    def has_equation(self) -> bool:
        return self.operator is not None

    @property
    def may_oscillate(self) -> bool:
        """Without a law or a parameter inside sin or cos, nothing in the model can."""
        forms = self.system.outputs.values()
        calls = (a.function for form in forms for e in form.expressions for a in e.atoms)
        return bool(self.constraints) or any(calls)

    def doubts_of_setting(self) -> list[Finding]:
        return [
            *self._uninformed(),
            *stepped_signals(self.readings, self.layout.outputs, self.given),
            *moving_jumps(self.equations, self.space),
        ]

    def _uninformed(self) -> list[Finding]:
        """Parameters that no scored reading depends on, whose estimates repeat their priors."""
        model, space = self.model, self.space
        measured = [name for name, n in zip(model.outputs, self.summary.count, strict=True) if n]
        noisy = zip(model.outputs, self.summary.noisy_count, strict=True)
        if not any(n and name not in model.given for name, n in noisy):
            message = (
                "Every reading is exact or `given`, so none is scored, and the estimates just "
                "repeat their priors. To learn from noise-free readings, use noise=0 instead of "
                "noise_scale=0."
            )
            return [Finding("unidentified", space.learned, message)] if space.learned else []
        forms = [*map(model.form, measured), *(c.form for c in self.system.constraints)]
        used = {space.source.get(name) for form in forms for name in form.symbols}
        used |= {space.source[n] for n in space.names if space.by_name[n].role != "physical"}
        idle = [n for n in self.system.parameters if n in space.learned and n not in used]
        idle += [
            parameter.name
            for process, formula in model.formulas.items()
            if "." in process and process.split(".")[1] not in measured
            for parameter in formula.parameters
            if parameter.name in space.learned
        ]
        message = (
            f"Only {listed(measured)} was measured, and it does not depend on {listed(idle)}, "
            "whose estimates merely repeat their priors. Add readings of an output that they "
            "enter, or write the equation as a law."
        )
        return [Finding("unidentified", tuple(idle), message)] if idle else []

    def doubts_of_draws(self, theta: Array) -> list[Finding]:
        return [] if self.grid is None else loose_under_draws(self.model, self.grid, theta)

    def why_undefined(self) -> str:
        """The likeliest reason that no starting point has a likelihood."""
        model, space = self.model, self.space
        theta = space.theta_at(space.starts(np.full((1, len(space.learned)), 0.5)))
        for rows in [*self.constraints, *model.rows(self.readings)]:
            prior = PriorMoments(model, theta, rows)
            with np.errstate(all="ignore"):
                moments = prior.mean(rows.points).value() + prior.variance(rows.points).value()
            for point in rows.points[~np.isfinite(moments[0])][:1]:
                where = ", ".join(
                    f"{n} = {x:g}" for n, x in zip(self.system.inputs, point, strict=False)
                )
                return (
                    f"The equation for {rows.label!r} is not finite at {where}. Multiply it "
                    "through by what it divides by, or keep the readings, the domain and the "
                    "priors to where its coefficients are finite."
                )
        return (
            "The likelihood could not be computed at any starting point. Check that no output has "
            "both zero noise and zero amplitude, and that your own kernel is positive definite."
        )
