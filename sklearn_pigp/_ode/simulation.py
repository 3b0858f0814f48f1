"""An initial-value problem's solution alone, at given parameters."""

from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._base.messages import listed, suggestion, warn
from .._base.types import Array
from .._parameters.space import ParameterSpace
from .._problem.queries import Query
from .forecast import Forecaster
from .integrator import FAILURES, FINEST_RTOL, MAX_STEPS
from .ode_problem import ODEProblem

# Another fit's `params_` may bring these along, and none of them moves the solution.
_IDLE = ("noise.", "discrepancy.", "bias.")
# Errors add up over many steps, so two solutions agree within this multiple of the tolerance.
_AGREEMENT = 100
# Values below this share of an output's largest need not be accurate in themselves.
_DEEPEST = 1e-12
# The same two bars where no finer tolerance is left, and failing them means a warning.
_AT_THE_FINEST = 0.01, 1e-6


def simulate(
    problem: ODEProblem,
    points: Array,
    runs: Array,
    outputs: Sequence[int],
    fitted: Mapping[str, float],
    passed: Mapping[str, float],
) -> Array:
    """Shape (points, outputs). What is `passed` overrides what was `fitted`."""
    groups, bare = problem.layout.groups, problem.on_sample(problem.readings[:0])
    problem.check_points(points, runs)
    solution = np.empty((len(points), len(outputs)))
    for run in np.unique(runs):
        label, own = groups[run] if groups else None, points[runs == run]
        theta = _theta(problem.space, _for_group(fitted, label), _for_group(passed, label))
        query = Query(np.repeat(own, len(outputs), axis=0), np.tile(outputs, len(own)), "physics")
        values, doubt = _accurately(bare.one_run(run).forecaster, theta, query)
        solution[runs == run] = values.reshape(len(own), -1)
        if doubt:
            warn(
                f"The solution's accuracy could not be confirmed: {doubt}. That happens over a "
                "long "
                "stretch of chaos, or close to a blow-up. Simulate a shorter stretch.",
                ConvergenceWarning,
            )
    return solution


def _accurately(run: Forecaster, theta: Array, query: Query) -> tuple[Array, str]:
    """Tighten the tolerance until a hundredth of it no longer changes the solution.

    Returns the values, and why they are in doubt if they are.
    """
    rtol, doubt = run.spec.settings.rtol, ""
    values, allowed = run.solve(theta, query, False).values[0], min(_AGREEMENT * rtol, 0.01)
    extent = cache(partial(_extent, run, theta, query))
    while rtol > FINEST_RTOL:
        rtol = max(rtol / 100, FINEST_RTOL)
        finer = run.attempt(theta, query, rtol, False, max_steps=10 * MAX_STEPS)
        if finer.outcomes.any():
            return values, f"at rtol={rtol:g} it {FAILURES[finer.outcomes.max()]}"
        gaps, sizes = np.abs(values - finer.values[0]), np.abs(finer.values[0])
        share, depth = _AT_THE_FINEST if rtol == FINEST_RTOL else (allowed, _DEEPEST)
        if (wrong := gaps > share * sizes).any():
            peaks, changes_sign = extent()
            wrong &= gaps > share * peaks * np.where(changes_sign, 1, depth)
        if not wrong.any():
            return finer.values[0] if rtol == FINEST_RTOL else values, ""
        values = finer.values[0]
        doubt = f"from time {query.points[wrong].min():g} on it still changes at rtol={rtol:g}"
    return values, doubt


def _extent(run: Forecaster, theta: Array, query: Query) -> tuple[Array, Array]:
    """For each wanted value, its output's peak, and whether that output changes sign.

    The times asked for may show neither, so the whole run is looked at, and each signal's wake.
    """
    start, end, changes = run.start, query.points.max(), run.signals.times
    origins = np.append(changes[:: len(changes) // 50 + 1], start)
    later = np.add.outer(origins, (end - start) * np.geomspace(1e-9, 1, 30)).ravel()
    times = np.clip([*later, *np.linspace(start, end, 200), *query.points[:, 0]], start, end)
    outputs, places = np.unique(query.outputs, return_inverse=True)
    everywhere = Query(np.repeat(times, len(outputs))[:, None], np.tile(outputs, len(times)))
    curves = run.attempt(theta, everywhere, run.spec.settings.rtol, False).values[0]
    curves = np.nan_to_num(curves, posinf=0, neginf=0).reshape(len(times), -1)
    peaks, lesser = np.abs(curves).max(axis=0), np.minimum(curves.max(axis=0), -curves.min(axis=0))
    return peaks[places], (lesser > run.spec.settings.rtol * peaks)[places]


def _for_group(values: Mapping[str, float], label: Any) -> dict[str, float]:
    ending = f"[{label}]"
    own = {
        name.removesuffix(ending): value for name, value in values.items() if name.endswith(ending)
    }
    return {n: v for n, v in values.items() if not n.endswith(("]", ".spread"))} | own


def _theta(space: ParameterSpace, fitted: dict[str, float], passed: dict[str, float]) -> Array:
    passed = {name: value for name, value in passed.items() if not name.startswith(_IDLE)}
    values = {name: 1.0 for name in space.learned if name.startswith(_IDLE)} | fitted | passed
    if missing := [name for name in space.learned if name not in values]:
        unknown = (suggestion(name, missing) for name in passed if name not in space.names)
        raise ValueError(
            f"simulate needs a value for {listed(missing)}. Pass them in params, or fit first."
            + next(unknown, "")
        )
    return space.replace(space.theta_of(values)[0], passed)[None]
