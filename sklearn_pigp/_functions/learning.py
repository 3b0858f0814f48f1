"""Learn the unknown functions of a problem, with or without groups.

The method's own search finds a first fit, with the kernels' settings held. From there three steps
repeat, from the innermost out:

1. A stand-in for the likelihood is made at the fit, which is then climbed with the weights
   integrated out, until that no longer moves it.
2. Each function's domain is moved to where the solution takes its argument.
3. Each function's cells are halved, for as long as that changes the result.

The first search had only guesses for the domains and the settings. If the residuals keep a
pattern, it is run once more with what has been learned.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._base.finding import Finding
from .._base.resources import evaluating
from .._base.types import Array
from .._fitting.multistart import candidates_for, contenders
from .._fitting.search import EVALUATIONS_PER_CLIMB, Outcome, Search
from .._groups.grouped_problem import GroupedProblem, inner_of
from .._inference.optimize import Mode, climb, ranked
from .._results.function_values import function_band
from .._results.mixture import Mixture
from .._results.residual_checks import is_patterned, unexplained
from .basis import Basis
from .function_problem import FunctionProblem, Ranges
from .stand_in import stand_in_at

Whole = FunctionProblem | GroupedProblem[Any]
# The method's search from its priors alone.
Explore = Callable[[Any, Search], Outcome[Any]]


class Tuning:
    # The starts of the first search and of any second, besides the central one; and the most cells
    # that a search has, since the basin of a mode does not depend on fine detail.
    n_restarts, search_cells = (5, 15), 24
    # After a failed search, the functions' guessed sizes are raised by this factor.
    enlargement = 30.0
    # The gain at which a climb ends. The knots leave errors of integration not far below it.
    tolerance = 0.002
    # A fresh stand-in that gains less than this has nothing left to change. Few fits need as many
    # rounds as they are allowed.
    settled_gain, max_rounds = 0.01, 12
    # The kernels' settings are sought afresh among the candidates for so many starts, which costs
    # no integration; and among this many times more for each period.
    n_starts, more_for_period = 2, 30
    # A domain has this margin at each end, as a share of what is reached. It is moved if less than
    # the first share of it is reached, or if a margin has shrunk below the second.
    margin, least_used, least_margin = 0.1, 0.6, 0.02
    # A domain that still moves after so many times follows a solution that the data leave open.
    max_moves = 5
    # The most cells. A sensitivity to each weight is integrated, and their matrices are dense.
    max_cells = 192
    # Finer cells matter if they raise the log-evidence by the first number, move the function by
    # the second in standard deviations, or change those deviations by the third as a share.
    evidence_gain, shift, widening = 1.0, 0.25, 0.15
    # The arguments at which the functions are compared.
    n_compared = 200


@dataclass(frozen=True)
class Estimate:
    """A problem with one of its modes."""

    problem: Whole
    mode: Mode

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


def learn_functions(
    problem: FunctionProblem, search: Search, explore: Explore
) -> tuple[Estimate, list[Mode], list[Finding]]:
    """Return the best fit, all its problem's modes, and any doubts about the bases."""
    # Under a guessed kernel a pattern is no sign of a false peak, so it earns no more starts.
    counts = Tuning.n_restarts if search.n_restarts == "auto" else (search.n_restarts,) * 2
    best, rivals, findings = _learned(problem, replace(search, n_restarts=counts[0]), explore)
    if (again := _second_try(problem, best)) is not None:
        second = _learned(
            again, replace(search, n_restarts=counts[1], seed=search.seed + 1), explore
        )
        if second[0].mode.value > best.mode.value + Tuning.evidence_gain:
            best, rivals, findings = second[0], [*second[1], best], second[2]
    with evaluating(problem.size):
        others = [climbed(best.problem, _carried(each, best.inner), search) for each in rivals]
    modes = ranked([best.mode, *others])
    return replace(best, mode=modes[0]), modes, findings


def _second_try(problem: FunctionProblem, fit: Estimate) -> FunctionProblem | None:
    """The problem to search next, if the `fit` that its own guesses led to may have been misled."""
    functions, bases = problem.functions, fit.inner.functions.bases
    left_out = fit.problem.leave_one_out(fit.theta)
    if any(unexplained(fit.problem, each) for each in left_out):
        # A failed fit has learned nothing, and the likeliest cause is a function held too small.
        sizes = {name: Tuning.enlargement * size for name, size in functions.choices.sizes.items()}
        return problem.with_functions(replace(functions.choices, sizes=sizes))
    if not fit.leaves_pattern:
        return None
    held = {each.name: fit.values[each.name] for each in functions.settings}
    coarse = {n: replace(b, n_cells=min(b.n_cells, Tuning.search_cells)) for n, b in bases.items()}
    return problem.with_functions(functions.choices.with_bases(coarse, held))


def bases_over(problem: FunctionProblem, ranges: Ranges) -> dict[str, Basis]:
    """The problem's bases, with their domains about these ranges unless the user gave them."""
    bases = {}
    for name, basis in problem.functions.bases.items():
        low, high = reached = ranges.get(name, basis.reached)
        # An argument that never varies still needs a domain.
        margin = Tuning.margin * (high - low if high - low > 1e-9 * abs(high) else abs(high) or 1.0)
        domain = problem.functions.given_domain(name) or (low - margin, high + margin)
        bases[name] = Basis(*domain, basis.n_cells, reached)
    return bases


def _learned(
    problem: FunctionProblem, search: Search, explore: Explore
) -> tuple[Estimate, list[Estimate], list[Finding]]:
    """Search, and learn from the best mode. Also returns the modes that might rival it."""
    solved, modes, _ = explore(problem, search)
    first, *rivals = (Estimate(solved, mode) for mode in contenders(modes))
    search.tick.stage("the fit of the unknown functions", 8 * EVALUATIONS_PER_CLIMB)
    with evaluating(problem.size):
        best, findings = _placed(_settled(first, first.inner.functions.bases, search), search), []
        for name in problem.functions.bases:
            best, doubts = _refined(best, name, search)
            findings += doubts
        return _placed(best, search), rivals, findings


def _placed(fit: Estimate, search: Search) -> Estimate:
    """Move the domains until they hold the arguments, and record what those reach."""
    for _ in range(Tuning.max_moves):
        old, new = fit.inner.functions.bases, bases_over(fit.inner, fit.inner.arguments(fit.by_run))
        moved = {
            n: new[n] for n in old if new[n] != old[n] and _is_misplaced(old[n], new[n].reached)
        }
        if not moved:
            break
        fit = _settled(fit, old | moved, search)
    choices = fit.inner.functions.choices.with_reach(fit.inner.arguments(fit.by_run))
    return replace(fit, problem=fit.around(fit.inner.with_functions(choices)))


def _is_misplaced(basis: Basis, reached: tuple[float, float]) -> bool:
    """Whether a domain fails to hold a range with a margin, or is mostly wasted on it."""
    (low, high), length = reached, basis.high - basis.low
    margin = min(low - basis.low, basis.high - high) / length
    return margin < Tuning.least_margin or high - low < Tuning.least_used * length


def _refined(fit: Estimate, name: str, search: Search) -> tuple[Estimate, list[Finding]]:
    """Halve one function's cells until that no longer matters, or report that it still does.

    A pattern in the residuals may be detail that even the finer cells miss, so it earns one more
    look.
    """
    finer, may_look_on = fit, True
    while (basis := finer.inner.functions.bases[name]).n_cells < Tuning.max_cells:
        halved = replace(basis, n_cells=2 * basis.n_cells)
        finer = _settled(finer, finer.inner.functions.bases | {name: halved}, search)
        # A rough kernel's band widens a little with every halving, however fine the cells.
        widening = Tuning.widening * (1 + (halved.n_cells >= Tuning.max_cells))
        if _differ(fit, finer, name, widening):
            fit, may_look_on = finer, True
        elif may_look_on and finer.leaves_pattern:
            may_look_on = False
        else:
            return fit, []
    message = (
        f"{name!r} still changed when its domain was cut into {Tuning.max_cells} cells, which is "
        "the limit, so it has finer detail than its estimate and band show. Give it a smoother "
        "kernel or a narrower domain, write any jumps with where(), or fit a shorter stretch."
    )
    return fit, [Finding("misfit", (), message)] if fit is finer else []


def _differ(coarse: Estimate, fine: Estimate, name: str, most_widening: float) -> bool:
    """Whether a finer basis changes a function, its band or the evidence noticeably."""
    if fine.mode.value > coarse.mode.value + Tuning.evidence_gain:
        return True
    at, bands = np.linspace(*fine.inner.functions.bases[name].reached, Tuning.n_compared), []
    for fit in (coarse, fine):
        root = fit.problem.uncertainty_about(fit.theta)(fit.theta).root
        bands.append(function_band(Mixture(fit.problem, fit.theta, root).one_group(0), name, at))
    spreads = [np.maximum(band.sd, np.finfo(float).tiny) for band in bands]
    shift = np.sqrt(np.mean(((bands[1].mean - bands[0].mean) / spreads[1]) ** 2))
    widening = abs(np.mean(np.log(spreads[1] / spreads[0])))
    return bool(shift > Tuning.shift or widening > most_widening)


def _settled(fit: Estimate, bases: Mapping[str, Basis], search: Search) -> Estimate:
    """Carry a fit to some bases, and climb it under fresh stand-ins until it stays put.

    The first round also seeks the kernels' settings from several starts.
    """
    functions = fit.inner.functions
    held = {each.name: fit.values[each.name] for each in functions.settings}
    inner = fit.inner
    if bases != functions.bases:
        inner = inner.with_functions(functions.choices.with_bases(bases, held))
    problem, values = fit.around(inner), _carried(fit, inner)
    for number in range(Tuning.max_rounds):
        inner, theta = inner_of(problem), np.array([values[name] for name in problem.space.names])
        prior = inner.functions.prior
        stand_in = stand_in_at(problem, theta, prior.root(problem.space.names, theta))
        problem = fit.around(inner.with_functions(inner.functions.choices.with_stand_in(stand_in)))
        start = problem.space.coordinates(problem.space.theta_of(values))[0]
        before = _height(problem, start, search)
        expected = start if number else _expected(problem, start, search.seed)
        mode = problem.refit(expected, with_prior=search.with_prior, tolerance=Tuning.tolerance)
        if not number and not mode.value >= before:
            mode = max(mode, climbed(problem, values, search), key=lambda each: each.value)
        search.tick()
        values = (found := Estimate(problem, mode)).values
        if not mode.value > before + Tuning.settled_gain:
            break
    return found


def _expected(problem: Whole, point: Array, seed: int) -> Array:
    """Move a point to the settings and weights that the stand-in finds best."""
    space, prior = problem.space.shared, inner_of(problem).functions.prior
    axes, point = space.setting_axes, point.copy()
    point[space.weight_axes] = 0.0

    def evidence(settings: Array, gradient: bool = True) -> tuple[Array, Array]:
        u = np.tile(point[: len(space.learned)], (len(settings), 1))
        u[:, axes] = settings
        with np.errstate(all="ignore"):
            mapped = space.joint.map(u)
            values, slopes = prior.evidence(space.names, space.theta(mapped.value), gradient)
        slopes = slopes @ space.copies.T * mapped.value_slope + mapped.log_density_slope
        values = values + mapped.log_density[:, axes].sum(axis=1)
        return np.where(np.isnan(values), -np.inf, values), np.nan_to_num(slopes[:, axes])

    if len(axes):
        # A period has many narrow peaks, and needs many more candidates to land on the right one.
        count = Tuning.n_starts * (
            1 + Tuning.more_for_period * int(space.with_role("period").sum())
        )
        candidates = np.vstack([point[axes], candidates_for(space, count, seed)[:, axes]])
        starts = candidates[
            np.argsort(-evidence(candidates, False)[0])[: 1 + count // Tuning.more_for_period]
        ]
        tops = (climb(evidence, start, tolerance=Tuning.evidence_gain / 10) for start in starts)
        point[axes] = max(tops, key=lambda top: top.value).point
    return point


def _carried(fit: Estimate, target: FunctionProblem) -> dict[str, float]:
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
