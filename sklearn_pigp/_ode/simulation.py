"""The work behind `simulate` and `log_likelihood`, which take given parameters.

A fit checks the integrator's accuracy against its readings, but a simulation may use any parameters
and times. So each solution is confirmed by integrating again at a finer tolerance.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._base.messages import listed, suggestion, warn
from .._base.resources import evaluating
from .._base.types import Array
from .._parameters.space import ParameterSpace
from .._problem.queries import Query
from .forecast import Forecaster
from .integrator import FAILURES, FINEST_RTOL, MAX_STEPS
from .ode_problem import Easing, ODEProblem

# Another fit's `params_` may bring these along, and none of them moves the solution.
_IDLE = ("noise.", "discrepancy.", "bias.")


class Tuning:
    # Each check is this many times finer, so that its own errors are negligible, and it may take
    # this many steps to get there.
    refinement, max_steps = 100, 10 * MAX_STEPS
    # Errors add up over many steps, so two solutions agree within this multiple of the tolerance.
    agreement = 100
    # Values below this share of an output's largest need not be accurate in themselves.
    deepest = 1e-12
    # The share by which solutions may differ at most, and a laxer depth. These are the bars where
    # no finer tolerance is left, and failing them means a warning.
    widest_gap, deepest_at_the_finest = 0.01, 1e-6
    # A log-likelihood is confirmed once a finer tolerance changes it by less than this.
    likelihood_gap = 1e-3
    # A peak is needed only roughly. It is sought at so many even times, and at so many delays after
    # each of some changes of the signals. The least delay, a share of the run, catches fast spikes.
    n_even, n_delays, n_changes, least_delay = 200, 30, 50, 1e-9


def simulate(
    problem: ODEProblem,
    points: Array,
    runs: Array,
    outputs: Sequence[int],
    fitted: Mapping[str, float],
    passed: Mapping[str, float],
    confirmed: Callable[[ODEProblem, Array, Query], Array],
) -> Array:
    """Solve each run by `confirmed`, and return an array of shape (points, outputs).

    The parameter values that the user `passed` override those that were `fitted`.
    """
    groups, bare = problem.layout.groups, problem.on_sample(problem.readings[:0])
    problem.check_points(points, runs)
    solution = np.empty((len(points), len(outputs)))
    for run in np.unique(runs):
        label, own = groups[run] if groups else None, points[runs == run]
        idle = {name: 1.0 for name in problem.space.learned if name.startswith(_IDLE)}
        moving = {name: value for name, value in passed.items() if not name.startswith(_IDLE)}
        theta = _theta("simulate", problem.space, label, idle | dict(fitted), moving)
        query = Query(np.repeat(own, len(outputs), axis=0), np.tile(outputs, len(own)), "physics")
        solution[runs == run] = confirmed(bare.one_run(run), theta, query).reshape(len(own), -1)
    return solution


def confirmed_by_tolerance(problem: ODEProblem, theta: Array, query: Query) -> Array:
    """The solution of one run, with a warning unless a finer tolerance confirms it."""
    values, doubt = _confirmed_solution(problem.forecaster, theta, query)
    if doubt:
        warn(
            f"The solution's accuracy could not be confirmed: {doubt}. That happens over a long "
            "stretch of chaos, or close to a blow-up. Simulate a shorter stretch.",
            ConvergenceWarning,
        )
    return values


def given_theta(
    problem: ODEProblem, fitted: Mapping[str, float], passed: Mapping[str, float]
) -> Array:
    """The values for `log_likelihood`, in which those `passed` override those `fitted`."""
    labels = problem.layout.groups or [None]
    theta = np.zeros((1, len(labels), len(problem.space.names)))
    for run in np.unique(problem.readings.runs):
        theta[:, run] = _theta("log_likelihood", problem.space, labels[run], fitted, passed)
    return theta


def log_likelihood(problem: ODEProblem, theta: Array) -> float:
    """The log-density of a problem's readings, at `theta` of shape (1, runs, names)."""
    rtol, read = problem.spec.settings.rtol, np.unique(problem.readings.runs)
    for doubt in problem.course.doubts(theta):
        warn(doubt)
    last, slack = np.nan, 1.0
    with evaluating(problem.size):
        while True:
            curves = problem.curves(theta, False, Easing(slack=slack, max_steps=Tuning.max_steps))
            if curves.outcomes.any():
                warn(
                    f"The solution {FAILURES[curves.outcomes.max()]}, so the readings count as "
                    "impossible."
                )
                return -np.inf
            if fault := problem.residuals.scatter_fault(curves):
                raise ValueError(fault)
            value = float(problem.residuals.evaluate(theta, curves, 0).values[0, read].sum())
            if not np.isfinite(value) or np.isclose(value, last, rtol, Tuning.likelihood_gap):
                return value if np.isfinite(value) else -np.inf
            if rtol * slack <= FINEST_RTOL:
                break
            last, slack = value, max(slack / Tuning.refinement, FINEST_RTOL / rtol)
    if abs(value - last) > Tuning.widest_gap:
        warn(
            f"The log-likelihood still changes by {abs(value - last):.2g} at rtol={FINEST_RTOL:g}.",
            ConvergenceWarning,
        )
    return value


def _confirmed_solution(run: Forecaster, theta: Array, query: Query) -> tuple[Array, str]:
    """Tighten the tolerance until a much finer one no longer changes the solution.

    Returns the values, and the reason to doubt them, which is empty if they were confirmed.
    Differences are relative to each value; but for an output that changes sign, to its peak.
    """
    rtol, doubt = run.spec.settings.rtol, ""
    values = run.solve(theta, query, False).values[0]
    share, depth = min(Tuning.agreement * rtol, Tuning.widest_gap), Tuning.deepest
    extent = cache(partial(_peaks_and_signs, run, theta, query))
    while rtol > FINEST_RTOL:
        rtol = max(rtol / Tuning.refinement, FINEST_RTOL)
        finer = run.attempt(theta, query, rtol, False, max_steps=Tuning.max_steps)
        if finer.outcomes.any():
            return values, f"at rtol={rtol:g} it {FAILURES[finer.outcomes.max()]}"
        gaps, sizes = np.abs(values - finer.values[0]), np.abs(finer.values[0])
        if rtol == FINEST_RTOL:
            share, depth = Tuning.widest_gap, Tuning.deepest_at_the_finest
        if (wrong := gaps > share * sizes).any():
            peaks, changes_sign = extent()
            wrong &= gaps > share * peaks * np.where(changes_sign, 1, depth)
        if not wrong.any():
            return finer.values[0] if rtol == FINEST_RTOL else values, ""
        values = finer.values[0]
        doubt = f"from time {query.points[wrong].min():g} on it still changes at rtol={rtol:g}"
    return values, doubt


def _peaks_and_signs(run: Forecaster, theta: Array, query: Query) -> tuple[Array, Array]:
    """For each wanted value, its output's peak, and whether that output changes sign.

    The times asked for may show neither. So the run is sampled evenly, and also at geometrically
    growing delays after its start and after changes of the signals.
    """
    drive, finite = run.drive, query.points[np.isfinite(query.points)]
    start, end = drive.starts[0], finite.max(initial=drive.starts[0])
    changes = run.changes(theta)
    origins = np.append(changes[:: len(changes) // Tuning.n_changes + 1], start)
    delays = (end - start) * np.geomspace(Tuning.least_delay, 1, Tuning.n_delays)
    later, even = np.add.outer(origins, delays).ravel(), np.linspace(start, end, Tuning.n_even)
    times = np.append(np.clip([*later, *even], start, end), query.points[:, 0])
    outputs, places = np.unique(query.outputs, return_inverse=True)
    everywhere = Query(np.repeat(times, len(outputs))[:, None], np.tile(outputs, len(times)))
    curves = run.attempt(theta, everywhere, run.spec.settings.rtol, False).values[0]
    curves = np.nan_to_num(curves, posinf=0, neginf=0).reshape(len(times), -1)
    peaks, lesser = np.abs(curves).max(axis=0), np.minimum(curves.max(axis=0), -curves.min(axis=0))
    return peaks[places], (lesser > run.spec.settings.rtol * peaks)[places]


def _for_group(values: Mapping[str, float], label: Any) -> dict[str, float]:
    """The values for one group, by plain name: "ka[7]" replaces "ka" for the group labelled 7."""
    ending = f"[{label}]"
    own = {n.removesuffix(ending): v for n, v in values.items() if n.endswith(ending)}
    plain = (
        n for n in values if not n.endswith(("]", ".spread")) and not n.startswith("correlation.")
    )
    return {name: values[name] for name in plain} | own


def _theta(
    caller: str,
    space: ParameterSpace,
    label: Any,
    fitted: Mapping[str, float],
    passed: Mapping[str, float],
) -> Array:
    """One group's parameter vector, of shape (1, names). It raises if a value is missing."""
    passed = _for_group(passed, label)
    values = _for_group(fitted, label) | passed
    if any(space.learned[axis] not in values for axis in space.weight_axes):
        raise ValueError(
            f"{caller} needs the values of the unknown functions. Fit first, or put a Table in the "
            "place of each Unknown."
        )
    if missing := [name for name in space.learned if name not in values]:
        unknown = (suggestion(name, missing) for name in passed if name not in space.names)
        where = "" if label is None else f" in the group {label!r}"
        raise ValueError(
            f"{caller} needs a value for {listed(missing)}{where}. Pass them in params, or fit "
            "first." + next(unknown, "")
        )
    return space.replace(space.theta_of(values)[0], passed)[None]
