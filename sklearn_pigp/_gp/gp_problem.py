"""A physics-informed Gaussian process, solved exactly."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np

from .._base.batches import pieces
from .._base.finding import Finding
from .._base.messages import warn
from .._base.types import Array
from .._data.readings import Readings
from .._data.signal_checks import late_starts
from .._data.signals import Signals
from .._operators import DifferentialOperator, Equations, System, Warp
from .._parameters.density import Density, Evaluation
from .._parameters.magnitudes import CHANGES, guess_magnitudes, vague_parameters
from .._parameters.space import ParameterSpace
from .._problem.problem import LeftOut, Problem, Uncertainty
from .._problem.runs import RunsProblem, of_runs
from .._problem.uncertainty import MeanShifts, physical_part, shifted, uncertainty_about
from .._processes.conditioned import CHUNK_ENTRIES, Conditioned, Process, Solver, threads_for
from .._processes.dense.stacked import StackedSolver
from .._processes.rows import Rows
from .._processes.scales import DETAIL
from .._sparse.chunk_store import LocalStore, Store
from .enforcement import coarse_for_draws
from .faults import first_undefined, uninformed
from .gp_conditional import GPConditional
from .known_functions import hidden_sizes, warn_of_new_signals
from .linearisation import distorted_draws, settled_at
from .model.constraint_rows import constraint_rows
from .model.expansion import Expansion, Mean, posterior_mean
from .model.gp_model import Assumptions, Backdrop, Model
from .model.grid import Grid
from .signposts import moving_jumps, stepped_signals
from .solvers.dense_solver import ExactSolver
from .solvers.filtered_solver import FilteredRuns, StateSpaceSolver
from .solvers.replicates import Merged, Scatter

# Fewer evaluations of a small problem take less time than loading Numba does.
_WORTH_COMPILING = 5000


@dataclass(frozen=True, kw_only=True)
class GPProblem(RunsProblem):
    """Without an operator it is ordinary regression. Laws and conditions hold on `grid`.

    Nonlinear terms are expanded about each run's entry of `expansions`. Laws and predictions use
    the `planned` signals if there are any; `deciles` says how large those of the fit were.
    A `strain` is that of `ExactSolver`, and is zero outside a search. A long record has a
    `detail`, its shortest length scale; if it `is_filtered`, it has the state-space solver.
    """

    kind: ClassVar[str] = "gp"
    records: ClassVar[Mapping[str, Any]] = {
        **Problem.records,
        "assumptions": Assumptions,
        "grid": Grid,
        "warp": Warp,
        "signals": Signals,
        "planned": Signals,
    }

    operator: DifferentialOperator | None = None
    assumptions: Assumptions = field(default_factory=Assumptions)
    grid: Grid | None = None
    warp: Warp = field(default_factory=Warp)
    signals: Signals | None = None
    planned: Signals | None = None
    deciles: Mapping[str, list[float]] = field(default_factory=dict)
    expansions: tuple[Expansion, ...] = ()
    strain: float = 0.0
    detail: float | None = None
    is_filtered: bool = False

    @cached_property
    def equations(self) -> Equations:
        operator = self.operator
        return Equations.plain(self.layout.inputs) if operator is None else operator._equations()

    @cached_property
    def system(self) -> System:
        return System.of(self.equations)

    @cached_property
    def model(self) -> Model:
        return self._prior.against(Backdrop(self.signals, self.planned, self.expansions))

    @cached_property
    def _prior(self) -> Model:
        facts = self.system, self.assumptions, self.summary, self.layout.measurable
        known: dict[str, Any] = {**self.deciles, DETAIL: None if self.warp.axes else self.detail}
        if self.system.expanded:
            known |= hidden_sizes(
                self.equations, self.summary, self._rates, self.settled, self._channel_sizes
            )
        return Model(*facts, self.reach, self.settled, self.warp, known)

    @property
    def _rates(self) -> Array:
        return CHANGES / self.span if self.detail is None else np.array([1 / self.detail])

    @property
    def _channel_sizes(self) -> dict[str, float]:
        sizes = (float(np.abs(each).mean()) or 1.0 for each in self.deciles.values())
        return {f"channel {index}": size for index, size in enumerate(sizes)}

    @cached_property
    def constraints(self) -> list[Rows]:
        return self._constraints_of(0)

    @cached_property
    def store(self) -> Store:
        return LocalStore(self.readings)

    @cached_property
    def solver(self) -> Solver:
        return self.exact_solver(self.readings, self.constraints)

    def exact_solver(
        self, readings: Readings, constraints: list[Rows], *, reuse: bool = True
    ) -> Solver:
        if self.is_filtered:
            return StateSpaceSolver(self.model, readings, constraints)
        return ExactSolver(self.model, readings, constraints, reuse=reuse, strain=self.strain)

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

    def sampling_density(self, n_evaluations: int) -> Density:
        if isinstance(self.solver, ExactSolver) and n_evaluations >= _WORTH_COMPILING:
            return Density(self.space, self.solver.compiled())
        return self.density()

    def guess_magnitudes(self) -> dict[str, float]:
        if not (vague := vague_parameters(self.space)):
            return {}
        guess = guess_magnitudes(
            self.equations, self.summary, self._rates, self.space, self._channel_sizes
        )
        return {name: guess[name] for name in vague}

    def threads(self, other_size: int = 0) -> AbstractContextManager[None]:
        return threads_for(self, other_size)

    def conditionals(self, theta: Array, n_joint: int = 0) -> Iterator[GPConditional]:
        if self.system.expanded and not any(self.expansions):
            # A group that the fit never saw has a ū of its own under each parameter vector.
            problem = self
            for own in theta:
                problem = settled_at(problem, own)
                yield from problem.conditionals(own[None])
            return
        shifts = MeanShifts()
        if self.uncertainty is not None:
            # Rows of `theta` differ only for a new group, whose own scatter dwarfs these shifts.
            around = shifted(np.median(theta, axis=0), self.uncertainty)
            shifts = MeanShifts([process.mean_alone() for process in self._processes(around)])
        for process in self._processes(theta, n_joint):
            yield GPConditional(process, shifts)

    def _processes(self, theta: Array, n_joint: int = 0) -> Iterator[Process]:
        entries = max(len(self.readings) // 8 if self.is_filtered else self.size**2, n_joint**2, 1)
        for part in pieces(len(theta), CHUNK_ENTRIES // 8 // entries):
            with np.errstate(all="ignore"):
                process = self.conditioned(theta[part])
            yield process

    def uncertainty_about(self, mode: Array) -> Callable[[Array], Uncertainty]:
        return uncertainty_about(self.density(), mode)

    def carrying(self, root: Array) -> Self:
        return self._with_root(physical_part(self.space, root))

    def as_new_run(self) -> GPProblem:
        empty = {"readings": self.readings[:0], "signals": Signals.none(), "planned": None}
        return self._alike(**empty, expansions=())

    def with_readings(self, readings: Readings) -> Self:
        if self.system.expanded or self.system.channels:
            return self.extended(readings)
        extended = self._alike()
        vars(extended).update(solver=self.solver.with_readings(readings))
        return extended

    def extended(self, readings: Readings) -> Self:
        joined = Readings.join([self.readings, readings])
        extended = self._alike(readings=joined, signals=self.planned or self.signals)
        return extended._linearised_again(readings.runs)

    def _linearised_again(self, runs: Array) -> Self:
        """After a change to what some runs are conditioned on."""
        expansions = list(self.expansions)
        for run in np.unique(runs[runs < len(expansions)]):
            own = self.one_run(run) if self.layout.groups else self
            (expansions[run],) = settled_at(own, expansions[run][-1]["theta"]).expansions
        return self.about(expansions) if expansions else self

    def each_run(self) -> list[Self]:
        return [self.one_run(run) for run in range(len(self.layout.groups))] or [self]

    def is_finite(self, theta: Array) -> bool:
        return first_undefined(self, theta[None]) is None

    def with_kernel(self, kernel: Any) -> Self:
        """For its likelihood alone, with ū held. The kernel must have the same learned settings."""
        # Every prior stays as it is, default ones too.
        settled = self.settled.with_priors(self.space.priors)
        other = replace(self, assumptions=replace(self.assumptions, kernel=kernel), settled=settled)
        vars(other)["model"] = other._prior.against(replace(self.model.backdrop, author=self.model))
        return other

    def exact_on(self, sample: Readings) -> GPProblem:
        """The same model, solved exactly, on few enough readings for that."""
        return self.on_sample(sample)

    def about(self, expansions: Iterable[Expansion]) -> Self:
        return self._alike(expansions=tuple(expansions))

    def on_grid(self, grid: Grid | None) -> Self:
        """With the same priors, which a fresh problem has only if the domain is the same."""
        self._prior  # noqa: B018
        return self._alike(grid=grid)

    def some_runs(self, runs: Array, **changes: Any) -> Self:
        signals = {n: (s := getattr(self, n)) and of_runs(s, runs) for n in ("signals", "planned")}
        known = self.expansions
        expansions = tuple(known[run] if run < len(known) else () for run in runs if known)
        return super().some_runs(runs, **signals, expansions=expansions, **changes)

    def for_inputs(self, X: Any, *, scored: bool = False, wary: bool = False) -> Self:
        if self.signals is None:
            return self
        given, times, runs = self.layout.read_signals(X)
        current = self.planned or self.signals
        planned = current.replaced_by(given)
        warn_of_new_signals(self.system, self.readings, current, given, times, runs, wary)
        return (
            self
            if planned.equals(current)
            else self._alike(planned=planned)._linearised_again(given.runs)
        )

    def posterior_mean(self, theta: Array) -> Mean:
        """Of the fields, under one parameter vector."""
        with self.threads(), np.errstate(all="ignore"):
            process = self.conditioned(theta[None])
            return posterior_mean(self.model, theta, process.basis, process.weights[0])

    def at_own_values(self, theta: Array) -> Self:
        return settled_at(self, np.median(theta, axis=0)) if self.system.expanded else self

    def leave_one_out(self, theta: Array) -> list[LeftOut]:
        return [
            LeftOut(out.rows.label, out.rows.source, out.residuals, out.scores, out.log_density)
            for out in self.solver.leave_one_out(theta)
            if out.rows.source is not None
        ]

    def by_run(self, theta: Array, order: int) -> Evaluation:
        solver, scatter = self._stacked
        found = scatter.added(theta, *solver.log_likelihood(theta, order > 0))
        return Evaluation(*found, np.zeros(0))

    def leave_one_out_by_run(self, theta: Array) -> list[LeftOut]:
        found: dict[str, list[LeftOut]] = {}
        for run in np.unique(self.readings.runs):
            for each in self.one_run(run).leave_one_out(theta[:, run]):
                readings = replace(each.readings, runs=each.readings.runs + run)
                found.setdefault(each.output, []).append(replace(each, readings=readings))
        return [LeftOut.join(parts) for parts in found.values()]

    def doubts_of_run_draws(self, theta: Array) -> list[Finding]:
        if self.grid is None and not self.system.expanded:
            return []
        richest = int(np.bincount(self.readings.runs).argmax())
        return self.one_run(richest).doubts_of_draws(theta[:, richest])

    @cached_property
    def _stacked(self) -> tuple[StackedSolver | FilteredRuns, Scatter]:
        ordered = self.readings[np.argsort(self.readings.runs, kind="stable")]
        edges = np.searchsorted(ordered.runs, np.arange(self.layout.n_runs + 1))
        by_run = [Merged(self.model, ordered[begin:end]) for begin, end in pairwise(edges)]
        is_alike = not self.system.channels and not self.system.expanded
        sets = [
            [*(self.constraints if is_alike else self._constraints_of(run)), *merged.groups]
            for run, merged in enumerate(by_run)
        ]
        solver = (FilteredRuns if self.is_filtered else StackedSolver)(self.model, sets)
        return solver, Scatter.of_runs([merged.scatter for merged in by_run])

    def _constraints_of(self, run: int) -> list[Rows]:
        return [] if self.grid is None else constraint_rows(self.model, self.grid, run)

    def _alike(self, **changes: Any) -> Self:
        copy = super()._alike(**changes)
        vars(copy).pop("model", None)
        vars(copy).update({name: vars(self)[name] for name in {"_prior"} & vars(self).keys()})
        return copy

    @property
    def reach(self) -> tuple[Array, Array]:
        low, high = self.box
        return np.minimum(low, self.summary.low), np.maximum(high, self.summary.high)

    @property
    def _has_rows(self) -> bool:
        return bool(self.constraints or len(self.readings))

    def conditioned(self, theta: Array) -> Process:
        if self._has_rows:
            return self.solver.condition(theta)
        return Conditioned.on_nothing(self.model, theta)

    def check_points(self, points: Array, runs: Array) -> None:
        grid, system = self.grid, self.system
        if grid is None or not system.laws:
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
        low, high = self.reach
        return np.where(high > low, high - low, 1.0)

    @property
    def sizes(self) -> Mapping[str, float]:
        return self.model.scales.size

    def parts(self, output: str) -> list[str]:
        return self.model.parts(output)

    def knows_noise(self, output: str) -> bool:
        return f"noise.{output}" in self.space.names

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
            *uninformed(self),
            *stepped_signals(self.readings, self.layout.outputs, self.given),
            *moving_jumps(self.equations, self.space),
            *self._late_signals(),
        ]

    def _late_signals(self) -> list[Finding]:
        if self.signals is None or self.grid is None:
            return []
        starts = np.full(self.layout.n_runs, self.grid.low[0])
        read_at = self.readings.runs, self.readings.points[:, 0]
        return late_starts(
            self.signals, self.layout.signals, self.equations.sources, starts, read_at
        )

    def doubts_of_draws(self, theta: Array) -> list[Finding]:
        with self.threads(), np.errstate(all="ignore"):
            return [*coarse_for_draws(self, theta), *distorted_draws(self, theta)]
