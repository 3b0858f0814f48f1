"""Cut a course into parts, so that each run carries sensitivities only to the parameters it uses.

An experiment may switch off a term through a signal that is zero throughout, or read only some of
the outputs. Runs that are left with the same parameters make one part, with an integrator of its
own for the equations that remain.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._autodiff import Expression, constant, substitute
from .._base.types import Array
from .course import Course, Solution
from .flow import Flow
from .integrator import Effort, Integrator
from .legs import Drive


class Tuning:
    # Fewer parameters leave too little to save, and more kinds of run take too long to set up.
    fewest_parameters, most_kinds = 8, 300
    # The parts must cut the columns that are integrated to this share, to be worth their overhead.
    worthwhile = 0.7
    # Coming to rest, which the runs of a part can share, costs about as much as so many runs.
    runs_per_rest = 10


class Kind(NamedTuple):
    """The channels that are zero throughout some runs, and the outputs that are asked of them."""

    idle: frozenset[str]
    asked: frozenset[int]


class Part(NamedTuple):
    """A course for some `runs`, with the positions of its `queries` and its slopes' `columns`."""

    course: Course
    runs: Array
    queries: Array
    columns: Array


def course_in_parts(
    integrator: Integrator, drive: Drive, runs: Array, points: Array, asked: Array
) -> Course | Parts:
    """A `Course`, or its `Parts` if those are much cheaper."""
    flow, learned = integrator.flow, integrator.learned
    whole = Course(integrator, drive, runs, points, asked)
    if len(learned) < Tuning.fewest_parameters or not integrator.can_narrow:
        return whole
    if len(kinds := _kinds(integrator, drive, runs, asked)) > Tuning.most_kinds:
        return whole
    alike = defaultdict(list)
    for kind in kinds:
        alike[_used(_narrowed(flow, kind), learned)].append(kind)
    plans, cost, rest = [], 0, Tuning.runs_per_rest * integrator.is_steady
    for some in alike.values():
        idle, outputs = zip(*some, strict=True)
        kind = Kind(frozenset.intersection(*idle), frozenset.union(*outputs))
        narrow, own = _narrowed(flow, kind), np.sort([run for each in some for run in kinds[each]])
        plans.append((kind, narrow, used := _used(narrow, learned), own))
        cost += (1 + len(used)) * (len(own) + rest)
    if cost > Tuning.worthwhile * (1 + len(learned)) * (len(drive.starts) + rest):
        return whole
    parts = []
    for kind, narrow, used, own in plans:
        at = np.flatnonzero(np.isin(runs, own))
        driven = Drive(drive.starts[own], drive.signals.of_runs(own), None)
        queries = np.searchsorted(own, runs[at]), points[at], asked[at]
        course = Course(integrator.narrowed(kind, narrow, used), driven, *queries)
        parts.append(Part(course, own, at, np.flatnonzero(np.isin(learned, used))))
    return Parts(parts, whole, len(runs), len(learned))


class Parts:
    """Does what the `whole` course does, part by part."""

    def __init__(self, parts: list[Part], whole: Course, n_queries: int, n_learned: int) -> None:
        self.parts, self.doubts, self._shape = parts, whole.doubts, (n_queries, n_learned)

    @property
    def prefers_adjoint(self) -> bool:
        return all(part.course.prefers_adjoint for part in self.parts)

    def solve(
        self, theta: Array, effort: Effort, slopes: bool, nudging: tuple[float, Array] | None = None
    ) -> Solution:
        (n_queries, n_learned), batch = self._shape, len(theta)
        values, by_theta = (
            np.empty((batch, n_queries)),
            np.zeros((batch, n_queries, n_learned * slopes)),
        )
        outcomes = np.zeros(theta.shape[:2], dtype=np.int64)
        for course, runs, at, columns in self.parts:
            own = nudging and (nudging[0], nudging[1][at])
            values[:, at], found, outcomes[:, runs] = course.solve(
                theta[:, runs], effort, slopes, own
            )
            if slopes:
                by_theta[:, at[:, None], columns] = found
        return Solution(values, by_theta, outcomes)

    def gradients(self, theta: Array, effort: Effort, weights: Array) -> Array:
        found = np.zeros((*theta.shape[:2], self._shape[1]))
        for course, runs, at, columns in self.parts:
            found[:, runs[:, None], columns] = course.gradients(
                theta[:, runs], effort, weights[:, at]
            )
        return found


def _kinds(
    integrator: Integrator, drive: Drive, runs: Array, asked: Array
) -> dict[Kind, list[int]]:
    """The runs that have queries, by their kind."""
    signals, names = drive.signals, list(integrator.equations.signals)
    is_given, is_used = np.zeros((2, len(drive.starts), len(names)), dtype=bool)
    is_given[signals.runs, signals.signals] = True
    is_used[signals.runs[signals.values != 0], signals.signals[signals.values != 0]] = True
    flow, is_idle, found = integrator.flow, is_given & ~is_used, defaultdict(list)
    columns = {n: names.index(c.signal) for n, c in flow.channels.items() if n not in flow.kicks}
    order = np.argsort(runs)
    present, firsts = np.unique(runs[order], return_index=True)
    for run, own in zip(present, np.split(asked[order], firsts[1:]), strict=False):
        idle = frozenset(name for name, column in columns.items() if is_idle[run, column])
        found[Kind(idle, frozenset(own.tolist()))].append(run)
    return found


def _narrowed(flow: Flow, kind: Kind) -> Flow:
    """The flow without the idle channels, and with zero for each output that is not asked."""

    def without(each: Expression) -> Expression:
        return _zeroed(each, idle) if (idle := kind.idle & each.symbols) else each

    outputs = (without(e) if i in kind.asked else constant(0.0) for i, e in enumerate(flow.outputs))
    rates, initial = (tuple(map(without, each)) for each in (flow.rates, flow.initial))
    narrow = replace(flow, rates=rates, initial=initial, outputs=tuple(outputs))
    kept = narrow.symbols | flow.kicks.keys()
    return replace(narrow, channels={n: each for n, each in flow.channels.items() if n in kept})


@lru_cache(maxsize=4096)
def _zeroed(expression: Expression, names: Collection[str]) -> Expression:
    return substitute(expression, dict.fromkeys(names, constant(0.0)))


def _used(flow: Flow, learned: Sequence[str]) -> tuple[str, ...]:
    return tuple(name for name in learned if name in flow.symbols)
