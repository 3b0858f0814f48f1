"""An initial-value problem's solution alone, at given parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._base.messages import listed, suggestion, warn
from .._base.types import Array
from .._ode.integrator import FAILURES, FINEST_RTOL, MAX_STEPS
from .ode import ODEProblem
from .queries import Query

# Another fit's `params_` may bring these along, and none of them moves the solution.
_IDLE = ("noise.", "discrepancy.", "bias.")
# Errors add up over many steps, so two solutions agree within this multiple of the tolerance.
_AGREEMENT = 100
# Values below this share of an output's largest need not be accurate in themselves.
_DEEPEST = 1e-12


def simulate(
    problem: ODEProblem,
    X: Any,
    outputs: Sequence[int],
    fitted: Mapping[str, float],
    passed: Mapping[str, float],
) -> Array:
    """Shape (rows, outputs). What is `passed` overrides what was `fitted`."""
    layout, bare = problem.layout, problem.on_sample(problem.readings[:0])
    points, runs = layout.query(X, 0)[0], layout.runs(X)
    problem.check_points(points, runs)
    solution = np.empty((len(points), len(outputs)))
    for run in np.unique(runs):
        label = layout.groups[run] if layout.groups else None
        theta = _theta(problem, _for_group(fitted, label), _for_group(passed, label))
        own = points[runs == run]
        query = Query(np.repeat(own, len(outputs), axis=0), np.tile(outputs, len(own)), "physics")
        one = bare.one_run(run) if layout.groups else bare
        solution[runs == run] = _accurately(one, theta, query).reshape(len(own), -1)
    return solution


def _accurately(problem: ODEProblem, theta: Array, query: Query) -> Array:
    """Tighten the tolerance until a hundredth of it no longer changes the solution."""
    rtol, allowed = problem.settings.rtol, min(_AGREEMENT * problem.settings.rtol, 0.01)
    values = problem.solve(theta, query, False).values[0]
    while rtol > FINEST_RTOL:
        rtol = max(rtol / 100, FINEST_RTOL)
        finer = problem.solve_at(theta, query, rtol, False, max_steps=10 * MAX_STEPS)
        if finer.outcomes.any():
            doubt = f"at rtol={rtol:g} it {FAILURES[finer.outcomes.max()]}"
            break
        errors = np.abs(values - finer.values[0]) / _sizes(finer.values[0], query.outputs)
        if not (wrong := errors > (0.01 if rtol == FINEST_RTOL else allowed)).any():
            return finer.values[0] if (errors > allowed).any() else values
        values = finer.values[0]
        doubt = f"from time {query.points[wrong].min():g} on it still changes at rtol={rtol:g}"
    else:
        if problem.settings.rtol <= FINEST_RTOL:
            return values
    warn(
        f"The solution's accuracy could not be confirmed: {doubt}. That happens over a long "
        "stretch "
        "of chaos, or close to a blow-up. Simulate a shorter stretch.",
        ConvergenceWarning,
    )
    return values


def _sizes(values: Array, outputs: Array) -> Array:
    """What errors are shares of: an output's range if it changes sign, and otherwise each value."""
    sizes = np.abs(values)
    for output in np.unique(outputs):
        own = values[outputs == output]
        depth = 1.0 if own.min() < 0 < own.max() else _DEEPEST
        sizes[outputs == output] = np.maximum(np.abs(own), depth * np.abs(own).max())
    return sizes + 1e-300


def _for_group(values: Mapping[str, float], label: Any) -> dict[str, float]:
    ending = f"[{label}]"
    own = {
        name.removesuffix(ending): value for name, value in values.items() if name.endswith(ending)
    }
    return {n: v for n, v in values.items() if not n.endswith(("]", ".spread"))} | own


def _theta(problem: ODEProblem, fitted: dict[str, float], passed: dict[str, float]) -> Array:
    space = problem.space
    passed = {name: value for name, value in passed.items() if not name.startswith(_IDLE)}
    values = {name: 1.0 for name in space.learned if name.startswith(_IDLE)} | fitted | passed
    if missing := [name for name in space.learned if name not in values]:
        unknown = (suggestion(name, missing) for name in passed if name not in space.names)
        raise ValueError(
            f"simulate needs a value for {listed(missing)}. Pass them in params, or fit first."
            + next(unknown, "")
        )
    return space.replace(problem.theta(values)[0], passed)[None]
