"""An initial-value problem's solution alone, at given parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._base.messages import listed, suggestion
from .._base.types import Array
from .ode import ODEProblem
from .queries import Query

# Another fit's `params_` may bring these along, and none of them moves the solution.
_IDLE = ("noise.", "discrepancy.", "bias.")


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
        (conditional,) = (bare.one_run(run) if layout.groups else bare).conditionals(theta)
        solution[runs == run] = conditional.mean(query).reshape(len(own), -1)
    return solution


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
