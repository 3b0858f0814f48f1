"""Learn the unknown functions of a problem, with or without groups.

The method's own search finds a first fit, with the kernels' settings held. From there three steps
repeat, from the innermost out:

1. The fit is climbed with the weights integrated out, as `climbing` describes.
2. Each function's domain is moved to where the solution takes its argument.
3. Each function's cells are halved, for as long as that changes the result.

The first search had only guesses for the domains and the settings. If the residuals keep a
pattern, it is run once more with what has been learned.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.finding import Finding
from .._base.resources import evaluating
from .._fitting.multistart import contenders
from .._fitting.search import EVALUATIONS_PER_CLIMB, Outcome, Search
from .._inference.optimize import Mode, ranked
from .._results.function_values import function_band
from .._results.mixture import Mixture
from .._results.residual_checks import unexplained
from .basis import Basis
from .climbing import FunctionFit, carried, climbed, settled_on
from .function_problem import FunctionProblem, Ranges

# The method's search from its priors alone.
Explore = Callable[[Any, Search], Outcome[Any]]


class Tuning:
    # The starts of the first search and of any second, besides the central one; and the most cells
    # that a search has, since the basin of a mode does not depend on fine detail.
    n_restarts, search_cells = (5, 15), 24
    # After a failed search, the functions' guessed sizes are raised by this factor.
    enlargement = 30.0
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
    # To look for missed detail, the noise is taken to be this many times lower.
    quieting = 4.0
    # The arguments at which the functions are compared.
    n_compared = 200


_HINT = (
    " That happens when it can take an amount below zero. If it should vanish with that amount, "
    "say so, as in c * f(c)."
)
_STUCK = (
    "The least change in an unknown function makes the readings impossible, so its detail and its "
    "band could not be checked." + _HINT
)
_CREEPS = (
    "The fit of an unknown function was still improving when it was stopped, so its estimate and "
    "its band may be far off." + _HINT
)


def learn_functions(
    problem: FunctionProblem, search: Search, explore: Explore
) -> tuple[FunctionFit, list[Mode], list[Finding]]:
    """Return the best fit, all its problem's modes, and any doubts about the bases."""
    settings, choices = problem.functions.prior.settings, problem.functions.choices
    if held := {name: search.start[name] for name in settings if name in search.start}:
        problem = problem.with_functions(replace(choices, held=held))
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
        others = [climbed(best.problem, carried(each, best.inner), search) for each in rivals]
    modes = ranked([best.mode, *others])
    return replace(best, mode=modes[0]), modes, findings


def _second_try(problem: FunctionProblem, fit: FunctionFit) -> FunctionProblem | None:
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
) -> tuple[FunctionFit, list[FunctionFit], list[Finding]]:
    """Search, and learn from the best mode. Also returns the modes that might rival it."""
    solved, modes, _ = explore(problem, search)
    first, *rivals = (FunctionFit(solved, mode) for mode in contenders(modes))
    search.tick.stage("the fit of the unknown functions", 8 * EVALUATIONS_PER_CLIMB)
    with evaluating(problem.size):
        best, findings = _placed(settled_on(first, first.inner.functions.bases, search), search), []
        for name in problem.functions.bases:
            best, doubts = _refined(best, name, search)
            findings += doubts
        best = _placed(best, search)
    if best.is_stuck or best.creeps:
        findings.append(Finding("convergence", (), _STUCK if best.is_stuck else _CREEPS))
    return best, rivals, findings


def _placed(fit: FunctionFit, search: Search) -> FunctionFit:
    """Move the domains until they hold the arguments, and record what those reach."""
    reached = fit.inner.arguments(fit.by_run)
    for _ in range(Tuning.max_moves):
        old, new = fit.inner.functions.bases, bases_over(fit.inner, reached)
        moved = {
            n: new[n] for n in old if new[n] != old[n] and _is_misplaced(old[n], new[n].reached)
        }
        if not moved or fit.is_stuck:
            break
        fit = settled_on(fit, old | moved, search)
        reached = fit.inner.arguments(fit.by_run)
    choices = fit.inner.functions.choices.with_reach(reached)
    return replace(fit, problem=fit.around(fit.inner.with_functions(choices)))


def _is_misplaced(basis: Basis, reached: tuple[float, float]) -> bool:
    """Whether a domain fails to hold a range with a margin, or is mostly wasted on it."""
    (low, high), length = reached, basis.high - basis.low
    margin = min(low - basis.low, basis.high - high) / length
    return margin < Tuning.least_margin or high - low < Tuning.least_used * length


def _refined(fit: FunctionFit, name: str, search: Search) -> tuple[FunctionFit, list[Finding]]:
    """Halve one function's cells until that no longer matters, or report that it still does.

    Of two bases that agree, the finer is kept. A pattern in the residuals may be detail that both
    miss, so then still finer ones are tried.
    """
    finer, agreed = fit, None
    telling = min(Tuning.max_cells, len(fit.problem.readings)) / 2
    while (basis := finer.inner.functions.bases[name]).n_cells < Tuning.max_cells:
        halved = replace(basis, n_cells=2 * basis.n_cells)
        coarser = finer
        finer = settled_on(coarser, coarser.inner.functions.bases | {name: halved}, search)
        # Fits that are still on their way cannot show whether the cells matter.
        if finer.is_stuck or (finer.creeps and coarser.creeps):
            return agreed or finer, []
        if agreed:
            # Detail that has been put down to noise cannot be found while the noise stays so high.
            bolder = settled_on(finer, finer.inner.functions.bases, search, Tuning.quieting)
            finer = max(finer, bolder, key=lambda each: each.mode.value)
        # A rough kernel's band widens a little with every halving, however fine the cells.
        widening = Tuning.widening * (1 + (halved.n_cells >= Tuning.max_cells))
        if _differ(agreed or fit, finer, name, widening):
            fit, agreed = finer, None
            continue
        agreed = agreed or finer
        if halved.n_cells >= telling or not finer.leaves_pattern:
            break
    if agreed:
        return agreed, []
    message = (
        f"{name!r} still changed when its domain was cut into {Tuning.max_cells} cells, which is "
        "the limit, so it has finer detail than its estimate and band show. Give it a smoother "
        "kernel or a narrower domain, write any jumps with where(), or fit a shorter stretch."
    )
    return fit, [Finding("misfit", (), message)]


def _differ(coarse: FunctionFit, fine: FunctionFit, name: str, most_widening: float) -> bool:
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
