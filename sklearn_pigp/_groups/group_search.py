"""Find the mode of a grouped problem, with each group's pooled values integrated out.

A few groups are fitted alone, by their method's own search. Their answers are tried as the shared
values, and the best is climbed, in turn with a fresh search for every group's own values.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, TypeVar

import numpy as np
from scipy import special
from scipy.stats import qmc

from .._base.finding import Finding
from .._base.types import Array
from .._fitting.search import Outcome, Search
from .._inference.optimize import Mode, ranked
from .._parameters.density import Evaluation
from .._problem.runs import RunsProblem
from .._results.rivals import HOPELESS, is_apart
from .group_terms import GroupTerms
from .grouped_problem import GroupedProblem

AnyRuns = TypeVar("AnyRuns", bound=RunsProblem)
Likelihood = Callable[[Array, int], Evaluation]

_SCOUTS, _CONTENDERS, _OWN_STARTS, _MAX_ROUNDS = 4, 2, 6, 3
# Contenders are compared on at most this many groups.
_JURY = 40
_EVALUATIONS_PER_CLIMB, _PLAUSIBLE_DRAWS = 25, 50
# With no prior to curve it, a ridge can rise by little in each step and by much in all.
_ALONG_A_RIDGE = 3e-4


@dataclass(frozen=True)
class Strategy(Generic[AnyRuns]):
    """What a method lends to the search of its groups.

    `alone` fits one run. `adopt` gives the problem of all runs whatever those fits settled.
    `stages` lists easier likelihoods, to be climbed in order. `finish` checks a fit at the inner
    `theta`, and returns a finer problem if it needs one. `heeded` picks from the findings of the
    runs that were fitted alone those that hold for all. `nearby` checks plausible inner `theta`.
    """

    alone: Callable[[AnyRuns, Search], Outcome[AnyRuns]]
    adopt: Callable[[AnyRuns, Sequence[AnyRuns]], AnyRuns]
    stages: Callable[[AnyRuns], list[Likelihood]]
    finish: Callable[[AnyRuns, Array], tuple[AnyRuns, list[Finding]]]
    heeded: Callable[[list[list[Finding]]], list[Finding]] = lambda doubts: []
    nearby: Callable[[AnyRuns, Array], list[Finding]] | None = None


def fit_groups(
    inner: AnyRuns, search: Search, strategy: Strategy[AnyRuns]
) -> Outcome[GroupedProblem]:
    scouts, doubts = _scout(inner, search, strategy)
    inner = strategy.adopt(inner, [problem for problem, _ in scouts])
    problem = GroupedProblem.around(inner)
    with problem.threads(), np.errstate(all="ignore"):
        starts = _shared_starts(problem, [theta for _, theta in scouts])
        jury = inner
        if inner.layout.n_runs > _JURY:
            jury = inner.some_runs(np.linspace(0, inner.layout.n_runs - 1, _JURY).astype(int))
        judged = GroupedProblem.around(jury)
        tried = ranked(
            [_with_own_modes(judged, strategy.stages(jury), search, *start) for start in starts]
        )
        if not tried:
            raise ValueError(_IMPOSSIBLE)
        modes = ranked(
            [_settle(judged, strategy.stages(jury), search, mode) for mode in tried[:_CONTENDERS]]
        )
        modes = [modes[0], *(mode for mode in modes[1:] if _is_rival(judged, modes[0], mode))]
        if jury is not inner:
            phis = (mode.point[: problem.space.n_shared] for mode in modes)
            modes = [
                _with_own_modes(problem, strategy.stages(inner), search, phi, None) for phi in phis
            ]
            modes = ranked(
                [_settle(problem, strategy.stages(inner), search, mode) for mode in modes]
            )
        while modes:
            theta = problem.space.by_group(problem.space.theta_at(modes[0].point[None]))
            finer, findings = strategy.finish(inner, theta)
            if finer is inner:
                if strategy.nearby is not None:
                    count = int(np.clip(10**5 // len(inner.readings), 3, _PLAUSIBLE_DRAWS))
                    findings += strategy.nearby(inner, problem.plausible(modes[0].point, count))
                return problem, modes, [*findings, *strategy.heeded(doubts)]
            inner, problem = finer, GroupedProblem.around(finer)
            modes = ranked([_climb(problem, search, mode) for mode in modes])
    raise ValueError(_IMPOSSIBLE)


_IMPOSSIBLE = (
    "No shared values were found under which every group's readings are possible. Fit the groups "
    "one at a time to find the one at fault, and check its start and signals."
)


def _scout(
    inner: AnyRuns, search: Search, strategy: Strategy[AnyRuns]
) -> tuple[list[tuple[AnyRuns, Array]], list[list[Finding]]]:
    """Fits of the best-measured groups, each with the values of its modes; and their findings."""
    counts = np.bincount(inner.readings.runs, minlength=inner.layout.n_runs)
    rich = np.flatnonzero(counts >= max(np.median(counts[counts > 0]), 1))
    found, errors, doubts = [], [], []
    for run in rich[np.unique(np.linspace(0, len(rich) - 1, _SCOUTS).astype(int))]:
        try:
            problem, modes, findings = strategy.alone(
                inner.one_run(int(run)), replace(search, with_prior=True)
            )
        except ValueError as error:
            errors.append(error)
            continue
        close = [mode.point for mode in modes[:2] if mode.value > modes[0].value - HOPELESS]
        found.append((problem, problem.space.theta_at(np.array(close))))
        doubts.append(findings)
    if not found:
        raise errors[0]
    return found, doubts


def _shared_starts(problem: GroupedProblem, scouted: list[Array]) -> list[tuple[Array, Array]]:
    """φ for each scout's modes and for their median, each with the scout's values by name."""
    shared, names = problem.space.shared, problem.inner.space.names
    best = np.array([theta[0] for theta in scouted])
    base = shared.theta_at(shared.starts(np.full((1, len(shared.learned)), 0.5)))[0]
    is_noise = [problem.inner.space.by_name[name].role == "noise" for name in names]
    starts = []
    for values in np.vstack([np.median(best, axis=0), *scouted])[: 2 + _SCOUTS]:
        # A group alone can be fitted too closely.
        values = np.where(is_noise, best.max(axis=0), values)
        by_name = dict(zip(names, values, strict=True))
        theta = np.array([by_name.get(name, b) for name, b in zip(shared.names, base, strict=True)])
        starts.append((np.clip(shared.coordinates(theta), -8, 8), values))
    return starts


def _with_own_modes(
    problem: GroupedProblem,
    stages: list[Likelihood],
    search: Search,
    phi: Array,
    like: Array | None,
    z: Array | None = None,
) -> Mode:
    """Search every group's own values at φ. Starts include `z`, and the inner values `like`."""
    space, n_groups = problem.space, problem.layout.n_runs
    starts = _own_starts(problem, like, search.seed)[:, None].repeat(n_groups, axis=1)
    phis, found = np.tile(phi, (len(starts), 1)), [starts[:1] if z is None else z[None]]
    if space.n_own:
        for stage in stages:
            search.tick()
            starts = GroupTerms(space, stage, problem.terms.is_curved).modes(
                phis, starts, 0.1, max_steps=15
            )[0]
        found.append(starts)
        starts = np.concatenate(found)
        starts, values = problem.terms.modes(np.tile(phi, (len(starts), 1)), starts, 0.01)
        # Only a clear gain displaces a mode, so that rounds come to an end.
        found = [
            starts[
                (values - 0.1 * (np.arange(len(values)) > 0)[:, None]).argmax(axis=0),
                np.arange(n_groups),
            ][None]
        ]
    point = np.concatenate([phi, found[0].ravel()])
    return Mode(point, float(problem.population(point).density()(phi[None], False)[0][0]))


def _own_starts(problem: GroupedProblem, like: Array | None, seed: int) -> Array:
    space, inner = problem.space, problem.inner.space
    size = len(inner.learned)
    shares = np.vstack(
        [
            np.full(size, 0.5),
            0.02 + 0.96 * qmc.LatinHypercube(size, seed=seed).random(_OWN_STARTS - 1),
        ]
    )
    theta = inner.theta_at(inner.starts(shares))
    if like is not None:
        theta[-1] = like
    z = special.ndtri(shares[:, [inner.learned.index(name) for name in space.own]])
    values = theta[:, [inner.names.index(name) for name in space.own]]
    z[:, ~space.is_pooled] = space.unpooled.coordinates(values[:, ~space.is_pooled])
    return z


def _settle(problem: GroupedProblem, stages: list[Likelihood], search: Search, mode: Mode) -> Mode:
    for _ in range(_MAX_ROUNDS):
        mode = _climb(problem, search, mode)
        (phi,), (z,) = problem.space.split(mode.point[None])
        again = _with_own_modes(problem, stages, search, phi, None, z)
        gain = problem.density()(np.array([mode.point, again.point]), False)[0]
        if not gain[1] > gain[0] + 1 + 0.01 * problem.layout.n_runs:
            break
        mode = again
    else:
        mode = _climb(problem, search, mode)
    return mode


def _climb(problem: GroupedProblem, search: Search, mode: Mode) -> Mode:
    search.tick.stage("the climb to the shared values", _EVALUATIONS_PER_CLIMB)
    top_from = partial(problem.top_from, mode.point, with_prior=search.with_prior, tick=search.tick)
    return top_from() if search.with_prior else top_from(tolerance=_ALONG_A_RIDGE)


def _is_rival(problem: GroupedProblem, best: Mode, other: Mode) -> bool:
    population, count = problem.population(best.point), problem.space.n_shared
    is_close = other.value > best.value - HOPELESS
    return is_close and is_apart(
        population.space, population.density(), best.point[:count], other.point[:count]
    )
