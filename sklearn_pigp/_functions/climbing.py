"""Climb to the mode at which the weights of the functions, on given bases, are integrated out.

A stand-in for the likelihood is made at the present fit, and the density is climbed in the
coordinates that it gives. That is repeated until a fresh stand-in no longer moves the mode.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._base.types import Array
from .._fitting.multistart import candidates_for
from .._fitting.search import Search
from .._groups.grouped_problem import GroupedProblem, inner_of
from .._inference.optimize import Mode, climb
from .._results.residual_checks import is_patterned
from .basis import Basis
from .function_problem import FunctionProblem
from .stand_in import stand_in_at

Whole = FunctionProblem | GroupedProblem[Any]


class Tuning:
    # The gain at which a climb ends. The knots leave errors of integration not far below it.
    tolerance = 0.002
    # A fresh stand-in that gains less than this has nothing left to change. Few fits need as many
    # rounds as they are allowed.
    settled_gain, max_rounds = 0.01, 12
    # A fit whose last round still gains this much is far from its mode.
    creeping_gain = 0.1
    # The kernels' settings are sought afresh among the candidates for so many starts, which costs
    # no integration; and among this many times more for each period.
    n_starts, more_for_period = 2, 30
    # Some candidates have their length scales shortened by so many of their priors' widths.
    shortening = 2.5
    # The settings are climbed on the stand-in only until they gain this, as the real climb follows.
    rough_gain = 0.1


@dataclass(frozen=True)
class FunctionFit:
    """A problem with one of its modes.

    It `is_stuck` if it could not be carried to other bases, and `creeps` if it never settled.
    """

    problem: Whole
    mode: Mode
    is_stuck: bool = False
    creeps: bool = False

    @property
    def inner(self) -> FunctionProblem:
        return inner_of(self.problem)

    @cached_property
    def theta(self) -> Array:
        return self.problem.space.theta_at(self.mode.point[None])

    @cached_property
    def values(self) -> dict[str, float]:
        return dict(zip(self.problem.space.names, self.theta[0].tolist(), strict=True))

    @property
    def by_run(self) -> Array:
        """`theta`, with shape (1, runs, names)."""
        if isinstance(self.problem, GroupedProblem):
            return self.problem.space.by_group(self.theta)
        return self.theta[:, None]

    @property
    def leaves_pattern(self) -> bool:
        return any(is_patterned(self.problem, p) for p in self.problem.leave_one_out(self.theta))

    def around(self, inner: FunctionProblem) -> Whole:
        """Another inner problem, within the same groups if there are any."""
        return self.problem.with_inner(inner) if isinstance(self.problem, GroupedProblem) else inner


def settled_on(
    fit: FunctionFit, bases: Mapping[str, Basis], search: Search, quieting: float = 1.0
) -> FunctionFit:
    """Carry a fit to some bases, and climb it under fresh stand-ins until it stays put.

    The first round also seeks the kernels' settings from several starts. The learned noise levels
    start `quieting` times lower. If the fit cannot be carried, it is returned as `is_stuck`.
    """
    functions, inner, space = fit.inner.functions, fit.inner, fit.problem.space.shared
    held = {each.name: fit.values[each.name] for each in functions.settings}
    if bases != functions.bases:
        inner = inner.with_functions(functions.choices.with_bases(bases, held))
    problem, values, found = fit.around(inner), carried(fit, inner), replace(fit, is_stuck=True)
    for name in np.array(space.learned)[space.with_role("noise")]:
        if space.priors[name]._share_below(values[name] / quieting) > 0:
            values[name] /= quieting
    for number in range(Tuning.max_rounds):
        inner, theta = inner_of(problem), problem.space.theta_of(values)[0]
        stand_in = stand_in_at(
            problem, theta, inner.functions.prior.root(problem.space.names, theta)
        )
        if stand_in is None:
            break
        problem = fit.around(inner.with_functions(inner.functions.choices.with_stand_in(stand_in)))
        start = problem.space.coordinates(problem.space.theta_of(values))[0]
        before = _height(problem, start, search)
        expected = start if number else _expected(problem, start, search.seed)
        mode = problem.refit(expected, with_prior=search.with_prior, tolerance=Tuning.tolerance)
        if not number and not mode.value >= before:
            mode = max(mode, climbed(problem, values, search), key=lambda each: each.value)
        search.tick()
        if mode.value == -np.inf:
            break
        found = FunctionFit(problem, mode, creeps=mode.value > before + Tuning.creeping_gain)
        values = found.values
        if not mode.value > before + Tuning.settled_gain:
            break
    return found


def _expected(problem: Whole, point: Array, seed: int) -> Array:
    """Move a point to the settings and weights that the stand-in finds best."""
    space, prior = problem.space.shared, inner_of(problem).functions.prior
    axes, point = space.setting_axes, point.copy()
    point[space.weight_axes] = 0.0

    def evidence(u: Array, gradient: bool = True) -> tuple[Array, Array]:
        points = np.tile(point[: len(space.learned)], (len(u), 1))
        points[:, axes] = u
        with np.errstate(all="ignore"):
            mapped = space.joint.map(points)
            values, slopes = prior.evidence(space.names, space.theta(mapped.value), gradient)
        slopes = slopes @ space.copies.T * mapped.value_slope + mapped.log_density_slope
        values = values + mapped.log_density[:, axes].sum(axis=1)
        return np.where(np.isnan(values), -np.inf, values), np.nan_to_num(slopes[:, axes])

    if len(axes):
        # A period has many narrow peaks, and needs many more candidates to land on the right one.
        count = Tuning.n_starts * (
            1 + Tuning.more_for_period * int(space.with_role("period").sum())
        )
        candidates = candidates_for(space, count, seed)[:, axes]
        # Fine detail lies far in the tail of a length scale's prior.
        shorter = candidates - Tuning.shortening * space.with_role("length_scale")[axes]
        candidates = np.vstack([point[axes], candidates, shorter[::2]])
        starts = candidates[
            np.argsort(-evidence(candidates, False)[0])[: 1 + count // Tuning.more_for_period]
        ]
        tops = (climb(evidence, start, tolerance=Tuning.rough_gain) for start in starts)
        point[axes] = max(tops, key=lambda top: top.value).point
    return point


def carried(fit: FunctionFit, target: FunctionProblem) -> dict[str, float]:
    """A fit's values, with weights for the bases of another problem."""
    return fit.values | fit.inner.functions.carried_to(target.functions, fit.values)


def climbed(problem: Whole, values: Mapping[str, float], search: Search) -> Mode:
    """The mode nearest to some values by name."""
    start = problem.space.coordinates(problem.space.theta_of(values))[0]
    return problem.refit(start, with_prior=search.with_prior, tolerance=Tuning.tolerance)


def _height(problem: Whole, point: Array, search: Search) -> float:
    """The density that `refit` climbs, at one point."""
    density = problem.shared(point, with_prior=search.with_prior).density
    return float(density(point[None, : len(density.space.learned)], False)[0][0])
