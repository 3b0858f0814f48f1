"""Run the compiled integrator on a mesh: the tape, the solver, the queries' stencils, and rest."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._autodiff import Expression, constant
from .._base.types import Array
from .._ode.engine.records import (
    FIRINGS,
    FIRST_OUTPUT,
    PARTIALS,
    PARTIALS_END,
    RATES,
    RESTLESS,
    RESULTS,
    RESULTS_END,
    SOLVED,
    SPARSE,
    Limits,
    Schedule,
    Tape,
    Work,
)
from .._ode.integrator import Effort, Integrator
from .._ode.landmarks import paces_of, switches_of
from .._ode.settling import Advance
from .._ode.tape_writer import Spline
from .field_flow import FieldFlow
from .field_symbols import is_uniform
from .finite_volumes import FiniteVolumes
from .mesh import Mesh
from .sparse_lu import SparseSolver


class Tuning:
    # Up to this width, elimination on the band is faster than a sparse library's.
    widest_band = 32
    # From so many states on, one integration may take seconds. Ctrl-C is then looked for this
    # often.
    slow_size, seconds_per_look = 500, 0.1
    # Errors are judged against each cell's value only down to this share of its field's peak.
    floor = 0.1
    # Rounds on the way to rest each last four times longer, so these reach a million spans. Rest
    # must hold for several in a row, to this multiple of the tolerance, as a slow drift would not.
    rounds_to_rest, quiet_rounds, quiet = 14, 3, 1.0
    # A field is looked at in about this many places along each axis, since its ends and its
    # extremes are all that count.
    n_places = 24


class MeshIntegrator(Integrator):
    """An `Integrator` whose states are the fields' values in the cells of a mesh."""

    flow: FieldFlow

    def __init__(self, mesh: Mesh, *arguments: Any) -> None:
        self.mesh, self._running = mesh, dict[int, Work]()
        super().__init__(*arguments)

    def asking(self, schedule: Schedule, legs: Array, points: Array, reports: Array) -> Schedule:
        nodes, weights = map(np.ascontiguousarray, self.mesh.stencils(points[:, 1:]))
        # A report that is the same at all nodes has only one result.
        sections = self.tape.sections[FIRST_OUTPUT + reports]
        nodes[sections[:, RESULTS_END] - sections[:, RESULTS] == 1] = 0
        return (
            super().asking(schedule, legs, points, reports)._replace(nodes=nodes, weights=weights)
        )

    def everywhere(self, times: Array) -> Array:
        count = round(Tuning.n_places ** (1.5 ** (1 - len(self.mesh.faces))))
        return grid_of(times, *self.mesh.lines(np.linspace(0, 1, count)))

    def at_rest(
        self, advance: Advance, start: Array, rows: list[int], rtol: float
    ) -> tuple[Array, Array]:
        """Integrate for ever longer, which implicit steps do cheaply, until nothing moves."""
        n_states, states = len(self.flow.states), start.copy()
        is_moving = np.isin(
            np.arange(self.size) % n_states, [*rows, *range(len(self.flow.named_states))]
        )
        outcomes = np.where(np.isnan(start[:, :, 0, 0]), SOLVED, RESTLESS)
        is_open, n_quiet = outcomes != SOLVED, np.zeros(outcomes.shape, dtype=int)
        peaks = np.zeros(start.shape[:3])
        for number in range(Tuning.rounds_to_rest):
            if not is_open.any():
                break
            finals, ends = advance(np.where(is_open[..., None, None], states, np.nan), number)
            is_open &= ends == SOLVED
            peaks = np.fmax(peaks, finals[..., -1])
            is_quiet = np.abs(finals[..., 0] - states[..., 0]) <= Tuning.quiet * rtol * peaks
            n_quiet = (n_quiet + 1) * is_quiet[..., is_moving].all(axis=2)
            states = np.where((is_open[..., None] & is_moving)[..., None], finals[..., :-1], states)
            outcomes[is_open & (n_quiet == Tuning.quiet_rounds)] = SOLVED
            is_open &= outcomes != SOLVED
        states[outcomes != SOLVED] = np.nan
        return states, outcomes

    def _written(self, splines: Sequence[Spline], linear: set[str], has_clock: bool) -> Tape:
        """Only what is the same in every cell can end a step, or limit it."""
        flow = self.flow
        switches = [each for each in switches_of(flow) if is_uniform(each.atom.raised())]
        paces = paces_of(flow, {"input 0", *linear})
        paces = [each._replace(argument=_uniform_part(each.argument)) for each in paces]
        paces = [each for each in paces if each.argument.symbols & {"input 0", *linear}]
        writer = FiniteVolumes(self.mesh, flow, self.learned, splines, switches, paces, has_clock)
        tape = writer.tape()
        partials = tape.partials[slice(*tape.sections[RATES, [PARTIALS, PARTIALS_END]])]
        rows, columns = partials[partials[:, 1] < self.mesh.n_cells * len(flow.states), :2].T
        band = int(np.abs(rows.astype(int) - columns).max(initial=1))
        return tape._replace(
            n_fields=len(flow.states),
            band=band if band <= max(Tuning.widest_band, 3 * len(flow.states)) else SPARSE,
            has_fixed_jacobian=writer.has_fixed_jacobian,
        )

    def _run(self, engine: Callable[[], None], work: Work) -> None:
        """A long integration gets a thread of its own, so that this one can answer Ctrl-C."""
        if self.tape.band == SPARSE:
            engine = partial(self._sparse_solver.run, engine, work)
        elif self.size < Tuning.slow_size:
            engine()
            return
        self._running[id(work)] = work
        with ThreadPoolExecutor(1) as thread:
            try:
                running = thread.submit(engine)
                while not wait([running], Tuning.seconds_per_look).done:
                    pass
            except KeyboardInterrupt:
                # The loop gives up on events without end. Helper threads get no signal themselves.
                for each in list(self._running.values()):
                    each.tally[FIRINGS] = np.inf
                raise
            finally:
                del self._running[id(work)]
        running.result()
        if work.tally[FIRINGS] == np.inf:
            raise KeyboardInterrupt

    @cached_property
    def _sparse_solver(self) -> SparseSolver:
        return SparseSolver(self.tape, self.size)

    def limits(self, schedule: Schedule, effort: Effort) -> Limits:
        return (
            super().limits(schedule, effort)._replace(floor=float(min(Tuning.floor, effort.depth)))
        )


def grid_of(*lines: Array) -> Array:
    """Every combination of one value from each line, as rows. The last varies fastest."""
    return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, len(lines))


def _uniform_part(expression: Expression) -> Expression:
    """A sum without the terms that vary from cell to cell, even inside brackets."""
    total = constant(0.0)
    for monomial, number in expression.terms.items():
        term = constant(number)
        for atom, power in monomial:
            if not is_uniform(factor := atom.raised(power)):
                is_bracket = atom.name == "unexpanded" and power == 1
                factor = _uniform_part(atom.arguments[0]).whole() if is_bracket else constant(0.0)
            term *= factor
        total += term
    return total
