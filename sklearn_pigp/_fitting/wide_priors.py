"""Find the decade in which a parameter lies, if its prior says only that it is positive or finite.

Starts drawn from `Uniform(0, 1e6)` all lie in its top two decades, and default priors scaled from
it are as far off. So such a parameter is given a magnitude, which steers both and leaves its own
prior as it is.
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

# How far below its guessed magnitude a parameter is sought.
_MARGIN = 1e8


def across_decades(
    problem: AnyRuns,
    search: Search,
    *,
    guess: Callable[[AnyRuns], dict[str, float]],
    solve: Callable[[AnyRuns, Sequence[Mode], Search], Outcome[AnyRuns]],
) -> Outcome[AnyRuns]:
    """Search with every decade equally welcome, then finish under the priors as they were given.

    Under those, the top decade weighs a million times more than one six below. That is enough to
    favour absurd values, at which the equation is too fast to be enforced at all. `guess`
    says where the parameters with vague priors may lie, judging without a fit.
    """
    priors, settled = problem.space.priors, problem.spec.settled
    guessed = _overlooked(priors, guess(problem))
    even = {
        name: _by_decades(priors[name], size)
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


def _by_decades(prior: Prior, size: float) -> LogUniform:
    low, high = prior._quantile(np.array([0.0, 0.998]))
    return LogUniform(max(float(low), size / _MARGIN), float(high))


def _overlooked(priors: Mapping[str, Prior], magnitudes: Mapping[str, float]) -> dict[str, float]:
    return {name: size for name, size in magnitudes.items() if priors[name]._overlooks(size)}


def _found_magnitudes(
    priors: Mapping[str, Prior], solved: RunsProblem, point: Array
) -> dict[str, float]:
    """Each estimate, or its uncertainty if that is larger, as where the truth is zero."""
    space, density = solved.space, solved.density()
    values, found = space.joint.map(point[None]).value[0], {}
    for axis in space.physical:
        prior, moved = priors[space.learned[axis]], np.array([point, point])
        size = float(np.copysign(max(abs(values[axis]), 1e-30 * prior._magnitude()), values[axis]))
        while prior._overlooks(size) and abs(size) < prior._magnitude():
            moved[1, axis] = space.joint.along(axis, values[axis] + np.array([size]))[0]
            with evaluating(solved.size):
                top, beside = density(moved, False)[0]
            if beside < top - 0.5:
                break
            size *= 10
        found[space.learned[axis]] = size
    return found
