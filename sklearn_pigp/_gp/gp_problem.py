"""The physics-informed Gaussian process as the core sees it, with predictions and checks."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar, Self, TypeVar

import numpy as np

from .._autodiff import evaluate
from .._base.batches import pieces
from .._base.finding import Finding
from .._base.messages import warn
from .._base.resources import evaluating
from .._base.types import Array
from .._data.readings import Readings
from .._data.signal_checks import late_starts
from .._data.signals import Signals
from .._data.timeline import Timeline
from .._operators import DifferentialOperator
from .._problem.conditional import Conditional
from .._problem.described import Description
from .._problem.uncertainty import linearised
from .._processes.conditioned import CHUNK_ENTRIES
from .._processes.symbols import input_name
from .enforcement import coarse_for_draws
from .faults import uninformed
from .gp_conditional import GPConditional
from .gp_signals import warn_of_new_signals
from .linear_problem import LinearProblem
from .linearisation import distorted_draws, settled_at
from .signposts import moving_jumps, stepped_signals

AnyGP = TypeVar("AnyGP", bound="GPProblem")


@dataclass(frozen=True, kw_only=True)
class GPProblem(LinearProblem):
    """A `LinearProblem` that can predict, describe itself and raise doubts about a fit.

    If the equations are nonlinear, it linearises them again whenever the readings or the signals
    change, since both move ū, the guess at the fields.
    """

    kind: ClassVar[str] = "gp"

    def exact_on(self, sample: Readings) -> GPProblem:
        """The same model on a `sample` of readings, solved exactly even if this problem is not."""
        return self.on_sample(sample)

    @property
    def is_exact(self) -> bool:
        """Whether the likelihood is exact. A subclass that approximates it says False."""
        return True

    def under(self, operator: DifferentialOperator, theta: Array) -> Self:
        """The grid, the priors and ū are held, so it suits only equations with the same laws.

        `theta` has a row for each run.
        """
        pinned = self.with_priors(self.space.priors).renumbered(operator.outputs)
        problem = pinned.respecified(operator=operator)
        if not problem.system.expanded:
            return problem
        means = [(run.posterior_mean(own),) for run, own in zip(self.each_run, theta, strict=True)]
        return replace(problem.about(means), author=self.model)

    # Prediction

    def conditionals(
        self, theta: Array, n_joint: int = 0, root: Array | None = None
    ) -> Iterator[Conditional]:
        if not self.system.expanded or any(self.expansions):
            yield from linearised(partial(self._in_batches, n_joint), self.space, theta, root)
            return
        # A group that the fit never saw has a ū of its own under each parameter vector.
        problem = self
        for own in theta:
            problem = settled_at(problem, own)
            yield from problem.conditionals(own[None], 0, root)

    def along(self, timeline: Timeline, *, scored: bool = False, wary: bool = False) -> Self:
        problem = super().along(timeline)
        if self.signals is None:
            return problem
        current, given = self.planned or self.signals, timeline.signals
        planned = current.replaced_by(given)
        warn_of_new_signals(self.system, self.readings, current, timeline, wary)
        if planned.equals(current):
            return problem
        return replace(problem, planned=planned)._linearised_again(given.runs)

    def as_new_run(self) -> Self:
        bare = super().as_new_run()
        return replace(bare, signals=Signals.none(), planned=None, expansions=())

    def with_readings(self, readings: Readings) -> Self:
        joined = replace(super().with_readings(readings), signals=self.planned or self.signals)
        return joined._linearised_again(readings.runs)

    def ready_at(self, theta: Array) -> Self:
        return settled_at(self, np.median(theta, axis=0)) if self.system.expanded else self

    def check_points(self, points: Array, runs: Array) -> None:
        grid, inputs = self.grid, self.system.inputs
        if grid is None or not self.system.laws:
            return
        low, high = np.minimum(points.min(0), grid.low), np.maximum(points.max(0), grid.high)
        outside = np.flatnonzero((high - low) > (grid.high - grid.low) * (1 + 1e-9))
        if wider := {inputs[i]: (float(low[i]), float(high[i])) for i in outside}:
            warn(
                "Some points lie outside the domain in which the laws were enforced, so results "
                f"there do not obey them. Refit with the operator's domain={wider}."
            )

    def _in_batches(self, n_joint: int, theta: Array) -> Iterator[GPConditional]:
        """Condition on the readings, in batches of `theta` that are small enough for memory."""
        entries = max(len(self.readings) // 8 if self.is_filtered else self.size**2, n_joint**2, 1)
        for part in pieces(len(theta), CHUNK_ENTRIES // 8 // entries):
            yield GPConditional(self.model, self.conditioned(theta[part]))

    def _linearised_again(self, runs: Array) -> Self:
        """Find a new ū for each of `runs`, at the parameters that gave its present one."""
        expansions = list(self.expansions)
        for run in np.unique(runs[runs < len(expansions)]):
            theta = expansions[run][-1]["theta"]
            (expansions[run],) = settled_at(self.one_run(run), theta).expansions
        return self.about(expansions) if expansions else self

    # Description

    @cached_property
    def description(self) -> Description:
        spec, model = self.spec, self.spec.model
        return Description(
            box=spec.box,
            span=spec.span,
            sizes=model.scales.size,
            known_noises=[name for name in model.outputs if f"noise.{name}" in model.space.names],
            added=model.parts_by_output(model.outputs),
            given=model.given,
            has_equation=spec.operator is not None,
            derived=spec.equations.derived,
            smooths_readings=True,
            learns_from_new_readings=False,
            operator=spec.operator,
        )

    def doubts_of_setting(self) -> list[Finding]:
        equations, layout, signals = self.spec.equations, self.layout, self.signals
        findings = uninformed(self) + stepped_signals(self.readings, self.model)
        findings += moving_jumps(equations, self.space)
        if signals is not None and self.grid is not None:
            starts = np.full(layout.n_runs, self.grid.low[0])
            read_at = self.readings.runs, self.readings.points[:, 0]
            findings += late_starts(signals, layout.signals, equations.sources, starts, read_at)
        return findings

    def table_uses(self, theta: Array) -> Iterator[tuple[str, Array]]:
        """Each table's name, with its argument at the readings and constraints of a single run."""
        model, ends = self.model, np.array([self.summary.low, self.summary.high])
        sets = [
            (rows.form, rows.points) for rows in (*model.rows(self.readings), *self.constraints)
        ]
        if not self.description.holds_its_rows:
            measured = np.array(model.outputs)[self.summary.count > 0]
            sets += [(model.form(output), model.locate(ends)) for output in measured]
        for form, points in sets:
            values = dict(zip(self.space.names, theta[0], strict=True))
            values |= {input_name(index): column for index, column in enumerate(points.T)}
            for name, argument in self.spec.equations.lookups(form.expressions):
                yield name, np.ravel(evaluate(argument, values))

    def doubts_of_draws(self, theta: Array) -> list[Finding]:
        if self.grid is None and not self.system.expanded:
            return []
        with evaluating(self.size):
            return [*coarse_for_draws(self, theta), *distorted_draws(self, theta)]
