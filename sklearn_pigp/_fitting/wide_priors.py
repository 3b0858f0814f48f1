"""Find a parameter's order of magnitude when its prior is too vague to suggest one.

Starts drawn from `Uniform(0, 1e6)` nearly all lie in its top two decades, and default priors scaled
from it are as far off. So such a parameter is given a magnitude, a rough size that steers both the
starts and the default priors, and leaves its own prior as it is. This is our own heuristic.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from .._base.resources import evaluating
from .._base.types import Array
from .._inference.optimize import Mode
from .._problem.runs import AnyRuns, RunsProblem
from ..priors import LogUniform, Prior
from .multistart import contenders
from .search import Outcome, Search, carried_over


class Tuning:
    # A guessed magnitude may be far too high, so the search reaches this many times lower. It ends
    # at this quantile of the prior, which may have no upper bound.
    reach_below, top_quantile = 1e8, 0.998
    # The least magnitude, as a share of the prior's, since zero has no decade.
    least_share = 1e-30
    # The fall in log-density that marks one standard deviation from the mode.
    noticed_fall = 0.5


def across_decades(
    problem: AnyRuns,
    search: Search,
    *,
    guess: Callable[[AnyRuns], dict[str, float]],
    solve: Callable[[AnyRuns, Sequence[Mode], Search], Outcome[AnyRuns]],
) -> Outcome[AnyRuns]:
    """Search with equal weight on every decade, then finish under the priors that were given.

    Under a uniform prior, the top decade weighs a million times more than the sixth below it. That
    is enough to favour absurd values, at which the equation is too fast to be enforced at all.

    `guess` estimates the magnitudes of the parameters with vague priors, without fitting. `solve`
    is the method's search, which takes any earlier modes as starts.
    """
    priors, settled = problem.space.priors, problem.spec.settled
    guessed = _overlooked(priors, guess(problem))
    even = {
        name: _log_uniform(priors[name], size)
        for name, size in guessed.items()
        if size < priors[name]._magnitude() and not priors[name]._is_signed()
    }
    scouted = problem.respecified(settled=replace(settled.with_priors(even), magnitudes=guessed))
    solved, modes, findings = solve(scouted if guessed else problem, (), search)
    found = _overlooked(priors, _found_magnitudes(priors, solved, modes[0].point))
    if not guessed and not found:
        return solved, modes, findings
    if not found:
        return solve(problem, carried_over(modes, solved, problem), search)
    final = solved.respecified(settled=replace(settled, magnitudes=found))
    close = contenders(modes, len(modes))
    return solve(final, carried_over(close, solved, final), replace(search, local=True))


def _log_uniform(prior: Prior, size: float) -> LogUniform:
    """A stand-in for `prior` that weighs all decades equally, down to far below `size`."""
    low, high = prior._quantile(np.array([0.0, Tuning.top_quantile]))
    return LogUniform(max(float(low), size / Tuning.reach_below), float(high))


def _overlooked(priors: Mapping[str, Prior], magnitudes: Mapping[str, float]) -> dict[str, float]:
    """Keep the magnitudes that their priors allow, but that lie decades from a typical draw."""
    return {name: size for name, size in magnitudes.items() if priors[name]._overlooks(size)}


def _found_magnitudes(
    priors: Mapping[str, Prior], solved: RunsProblem, point: Array
) -> dict[str, float]:
    """The magnitude of each physical parameter at the mode `point`.

    This is its estimate, raised tenfold at a time until a move of that size lowers the density. So
    where the truth is zero, the magnitude is the estimate's uncertainty.
    """
    space, density = solved.space, solved.density()
    values, found = space.joint.map(point[None]).value[0], {}
    for axis in space.physical:
        prior, moved = priors[space.learned[axis]], np.array([point, point])
        least = Tuning.least_share * prior._magnitude()
        size = float(np.copysign(max(abs(values[axis]), least), values[axis]))
        while prior._overlooks(size) and abs(size) < prior._magnitude():
            moved[1, axis] = space.joint.along(axis, values[axis] + np.array([size]))[0]
            with evaluating(solved.size):
                top, beside = density(moved, False)[0]
            if beside < top - Tuning.noticed_fall:
                break
            size *= 10
        found[space.learned[axis]] = size
    return found
