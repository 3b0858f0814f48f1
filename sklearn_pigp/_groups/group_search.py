"""Find the mode of a grouped problem, with each group's pooled values integrated out.

Any group's likelihood may have false peaks, and fitting every group from many starts would be slow.
So a few groups, the scouts, are fitted alone by their method's own search. Their answers are tried
as the shared values φ. From the best tries, the search alternates between climbing in φ and
searching afresh for every group's own values z. With many groups, the tries are first compared on a
subset, the jury. This is our own heuristic.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic

import numpy as np
from scipy import special

from .._base.finding import Finding
from .._base.resources import evaluating
from .._base.types import Array
from .._fitting.multistart import contenders, multistart, spread_shares
from .._fitting.search import EVALUATIONS_PER_CLIMB, Outcome, Search
from .._fitting.waterfall import Waterfall
from .._inference.optimize import Mode, ranked
from .._parameters.correlations import correlated_names
from .._parameters.density import Evaluation
from .._parameters.settled import Settled
from .._problem.runs import AnyRuns
from .._results.rivals import is_apart
from ..priors import Prior
from .grouped_problem import GroupedProblem

ByRun = Callable[[Array, int], Evaluation]
# A start for φ, with the values of one group's parameters from which it was made.
Start = tuple[Array, Array]
# What an estimator's search returns, with or without groups.
Solved = Outcome[AnyRuns | GroupedProblem[AnyRuns]]


class Tuning:
    # Groups that are fitted alone: enough that one odd group cannot mislead the search.
    n_scouts = 4
    # Modes that are kept of each scout, and tries of shared values that are climbed.
    n_contenders = 2
    # Tries are compared on at most this many groups, since more would seldom reorder them.
    jury_size = 40
    # More groups than this are a population and not a set of experiments, so a few may stand in.
    most_together = 200
    # A scout at the edge of a prior would start the shared climb where the slope has vanished.
    farthest_start = 8
    # Starts for each group's own values, and the priors' tails that they leave out.
    n_own_starts, own_tail_share = 6, 0.02
    # An easier likelihood only has to reach the right basin, so it gets a short, rough climb.
    stage_gain, stage_steps = 0.1, 15
    # The gain at which a group's climb stops; finer ones follow, at the shared mode.
    own_tolerance = 0.01
    # Only a clear gain displaces a group's mode, so that the rounds come to an end.
    displacing_gain = 0.1
    # New own values are worth another shared climb if they gain this much, and this much a group.
    round_gain, round_gain_per_group = 1, 0.01
    # By then the groups have stopped trading modes, or never will.
    max_rounds = 3
    # The check of plausible values takes as many draws as these rows allow, within these bounds.
    plausible_rows, plausible_draws = 10**5, (3, 50)
    # Those draws spread no wider than the priors do.
    least_precision = 1.0


def with_scouts_priors(problem: AnyRuns, scouts: Sequence[AnyRuns]) -> AnyRuns:
    """Give the problem the median of each prior and magnitude that the scouts' fits chose."""
    priors, sizes, settled = {}, {}, [scout.spec.settled for scout in scouts]
    for name in settled[0].priors:
        each = sorted((scout.space.priors[name] for scout in scouts), key=Prior._magnitude)
        priors[name] = each[len(each) // 2]
    for name in {name: None for own in settled for name in own.magnitudes}:
        found = sorted(own.magnitudes[name] for own in settled if name in own.magnitudes)
        sizes[name] = found[len(found) // 2]
    return problem.respecified(settled=Settled(priors, sizes))


@dataclass(frozen=True)
class GroupStrategy(Generic[AnyRuns]):
    """The steps that a method supplies to the search of its groups. Only `alone` is required.

    Attributes
    ----------
    alone
        Fits a problem that has a single run.
    adopt
        Passes what the scouts' fits chose, such as priors, to the problem of all runs.
    stages
        Lists easier likelihoods, to be climbed in order before the true one.
    finish
        Checks a fit at `theta` of shape (1, groups, names). Returns the same problem, or a finer
        one to fit again, with any findings.
    heeded
        Picks, from each scout's findings, those that hold for all the groups.
    together
        Fits all the runs as one, for when no group has a value of its own.
    nearby
        Checks the problem at plausible draws of `theta` about the mode.
    """

    alone: Callable[[AnyRuns, Search], Outcome[AnyRuns]]
    adopt: Callable[[AnyRuns, Sequence[AnyRuns]], AnyRuns] = with_scouts_priors
    stages: Callable[[AnyRuns], list[ByRun]] = lambda problem: []
    finish: Callable[[AnyRuns, Array], tuple[AnyRuns, list[Finding]]] = lambda same, _: (same, [])
    heeded: Callable[[list[list[Finding]]], list[Finding]] = lambda doubts: []
    nearby: Callable[[AnyRuns, Array], list[Finding]] | None = None
    together: Callable[[AnyRuns, Search], Outcome[AnyRuns]] | None = None


def fit_groups(
    inner: AnyRuns, search: Search, strategy: GroupStrategy[AnyRuns]
) -> Outcome[GroupedProblem[AnyRuns]]:
    """Fit a problem whose runs are groups. Return the grouped problem, its modes and any doubts.

    If `strategy.finish` asks for a finer problem, the modes are climbed again on that problem,
    until it is satisfied. Each mode's point holds φ and then every group's z.
    """
    # A lone correlated quantity is refused now, and not after the scouts' fits.
    correlated_names(inner.space)
    if (
        strategy.together
        and not inner.space.grouped
        and inner.layout.n_runs <= Tuning.most_together
    ):
        # Each experiment may tell of other parameters, so none can scout for the rest.
        solved, modes, own = strategy.together(inner, search)
        problem, doubts = GroupedProblem.around(solved), [own]
    else:
        scouts, doubts = _scout(inner, replace(search, waterfall=Waterfall()), strategy)
        problem = GroupedProblem.around(strategy.adopt(inner, [scout for scout, _ in scouts]))
        with evaluating(problem.size):
            starts = _shared_starts(problem, [theta for _, theta in scouts])
            modes = _explore(problem, starts, search, strategy)
    with evaluating(problem.size):
        while modes:
            theta = problem.space.by_group(problem.space.theta_at(modes[0].point[None]))
            finer, findings = strategy.finish(problem.inner, theta)
            if finer is problem.inner:
                if strategy.nearby is not None:
                    findings += strategy.nearby(finer, plausible_draws(problem, modes[0].point))
                return problem, modes, [*findings, *strategy.heeded(doubts)]
            problem = problem.with_inner(finer)
            modes = ranked([_climb(problem, search, mode) for mode in modes])
    raise ValueError(
        "No shared values were found under which every group's readings are possible. Fit the "
        "groups one at a time to find the one at fault, and check its start and signals."
    )


def _scout(
    inner: AnyRuns, search: Search, strategy: GroupStrategy[AnyRuns]
) -> tuple[list[tuple[AnyRuns, Array]], list[list[Finding]]]:
    """Fit a few of the groups with the most readings, each alone.

    Returns each scout's problem with `theta` at its best modes, and each scout's findings. A scout
    whose fit fails is left out, unless all of them fail.
    """
    counts = np.bincount(inner.readings.runs, minlength=inner.layout.n_runs)
    rich = np.flatnonzero(counts >= max(np.median(counts[counts > 0]), 1))
    found, errors, doubts, search = [], [], [], replace(search, with_prior=True)
    for run in rich[np.unique(np.linspace(0, len(rich) - 1, Tuning.n_scouts).astype(int))]:
        try:
            problem, modes, findings = strategy.alone(inner.one_run(int(run)), search)
        except ValueError as error:
            errors.append(error)
            continue
        points = np.array([mode.point for mode in contenders(modes, Tuning.n_contenders)])
        found.append((problem, problem.space.theta_at(points)))
        doubts.append(findings)
    if not found:
        raise errors[0]
    return found, doubts


def _shared_starts(problem: GroupedProblem[AnyRuns], scouted: list[Array]) -> list[Start]:
    """Starts from the median of the scouts' best modes, and from their first few modes.

    `scouted` holds each scout's parameter vectors, best first. Shared quantities that a single
    group lacks, such as spreads, start at their central guesses.
    """
    shared, inner, reach = problem.space.shared, problem.inner.space, Tuning.farthest_start
    best = np.array([theta[0] for theta in scouted])
    base = dict(zip(shared.names, shared.central_theta()[0], strict=True))
    is_noise = [parameter.role == "noise" for parameter in inner.by_name.values()]
    starts, count = [], Tuning.n_scouts + Tuning.n_contenders
    for values in np.vstack([np.median(best, axis=0), *scouted])[:count]:
        # A group alone can be fitted too closely.
        values = np.where(is_noise, best.max(axis=0), values)
        theta = shared.theta_of(base | dict(zip(inner.names, values, strict=True)))[0]
        starts.append((np.clip(shared.coordinates(theta), -reach, reach), values))
    return starts


def _explore(
    problem: GroupedProblem[AnyRuns],
    starts: list[Start],
    search: Search,
    strategy: GroupStrategy[AnyRuns],
) -> list[Mode]:
    """Find the best mode and its rivals on the jury, and then refine them on all the groups."""
    jury, n_groups = problem, problem.layout.n_runs
    if n_groups > Tuning.jury_size:
        members = np.linspace(0, n_groups - 1, Tuning.jury_size).astype(int)
        jury = GroupedProblem.around(problem.inner.some_runs(members))
    own = _OwnSearch(jury, strategy.stages(jury.inner), search)
    tried = ranked([own.modes_at(phi, like=values) for phi, values in starts])
    chosen = tried[: Tuning.n_contenders]
    if search.start:
        guess = tried[0].point if tried else np.zeros(len(jury.space.learned))
        phi, z = jury.space.split_one(search.started(jury.space, guess[None])[0])
        chosen += ranked([own.modes_at(phi, z=z)])
    modes = multistart(chosen, [own.refine])
    modes[1:] = [mode for mode in contenders(modes)[1:] if _is_rival(jury, modes[0], mode)]
    if jury is problem:
        return modes
    own = _OwnSearch(problem, strategy.stages(problem.inner), search)
    return multistart([own.modes_at(m.point[: jury.space.n_shared]) for m in modes], [own.refine])


@dataclass(frozen=True)
class _OwnSearch(Generic[AnyRuns]):
    """The search for every group's own values z, which climbs all the groups in one batch.

    `stages` are easier likelihoods with fewer false peaks. The starts climb those first, in order.
    """

    problem: GroupedProblem[AnyRuns]
    stages: list[ByRun]
    search: Search

    def modes_at(self, phi: Array, *, like: Array | None = None, z: Array | None = None) -> Mode:
        """Find each group's best z at this φ. The mode's value is the marginal density of φ.

        The starts are spread over the priors. They also include any current `z`, and the unpooled
        values in `like`, which is one group's parameter vector.
        """
        problem, terms = self.problem, self.problem.terms
        starts = self._starts(like)[:, None].repeat(problem.layout.n_runs, axis=1)
        z, phis = starts[0] if z is None else z, np.tile(phi, (len(starts), 1))
        if problem.space.n_own:
            for stage in self.stages:
                self.search.tick()
                climb = replace(terms, by_run=stage).modes
                starts, _ = climb(phis, starts, Tuning.stage_gain, max_steps=Tuning.stage_steps)
            starts = np.concatenate([z[None], starts])
            z = terms.best_modes(phi, starts, Tuning.own_tolerance, edge=Tuning.displacing_gain)[0]
        point = np.concatenate([phi, z.ravel()])
        return Mode(point, float(problem.shared(point).density(phi[None], False)[0][0]))

    def refine(self, modes: Sequence[Mode]) -> list[Mode]:
        """Climb in φ and search again in z, by turns, until the groups keep their modes."""
        return [self._refined(mode) for mode in modes]

    def _refined(self, mode: Mode) -> Mode:
        problem = self.problem
        worthwhile = Tuning.round_gain + Tuning.round_gain_per_group * problem.layout.n_runs
        for _ in range(Tuning.max_rounds):
            mode = _climb(problem, self.search, mode)
            phi, z = problem.space.split_one(mode.point)
            again = self.modes_at(phi, z=z)
            before, after = problem.density()(np.array([mode.point, again.point]), False)[0]
            if not after > before + worthwhile:
                return mode
            mode = again
        return _climb(problem, self.search, mode)

    def _starts(self, like: Array | None) -> Array:
        """Starts for z, of shape (starts, own), which every group takes."""
        space, inner, count = self.problem.space, self.problem.inner.space, Tuning.n_own_starts - 1
        shares = spread_shares(len(inner.learned), count, self.search.seed, Tuning.own_tail_share)
        theta = inner.theta_at(inner.starts(shares))
        if like is not None:
            theta[-1] = like
        z = special.ndtri(shares[:, [inner.learned.index(name) for name in space.own]])
        values = theta[:, [inner.names.index(name) for name in space.own]]
        z[:, ~space.is_pooled] = space.unpooled.coordinates(values[:, ~space.is_pooled])
        return z


def _climb(problem: GroupedProblem[AnyRuns], search: Search, mode: Mode) -> Mode:
    """Climb in φ from a point, with each group's z following its own nearest mode."""
    search.tick.stage("the climb to the shared values", EVALUATIONS_PER_CLIMB)
    return problem.refit(mode.point, with_prior=search.with_prior, tick=search.tick)


def _is_rival(problem: GroupedProblem[AnyRuns], best: Mode, other: Mode) -> bool:
    """Whether two modes are separate peaks in φ, and not the same peak found twice."""
    density, count = problem.shared(best.point).density, problem.space.n_shared
    return is_apart(density, best.point[:count], other.point[:count])


def plausible_draws(problem: GroupedProblem[AnyRuns], point: Array) -> Array:
    """Draws from Laplace's approximation about a mode, of shape (draws, groups, names)."""
    count = int(np.clip(Tuning.plausible_rows // len(problem.readings), *Tuning.plausible_draws))
    space, rng = problem.space, np.random.default_rng(0)
    phi, z = space.split_one(point)
    roots = problem.terms.curvature_at(phi, z).roots(Tuning.least_precision)
    common = np.tile(rng.standard_normal((count, len(phi))).T, (len(z), 1, 1))
    moves = roots @ np.hstack([common, rng.standard_normal((*z.shape, count))])
    of_z = np.moveaxis(moves[:, len(phi) :], 2, 0).reshape(count, -1)
    return space.by_group(space.theta_at(point + np.hstack([moves[0, : len(phi)].T, of_z])))
