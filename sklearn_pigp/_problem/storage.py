"""The stored form of a fit: built-in types, NumPy arrays and public classes, with a format number.

The keys that a problem writes are the format. Code may move and change, but these may not.
"""

from typing import Any

import numpy as np

from .._emulator.emulator_problem import EmulatedProblem
from .._gp.gp_problem import GPProblem
from .._groups.grouped_problem import GroupedProblem
from .._ode.ode_problem import ODEProblem
from .._sparse.sparse_problem import SparseProblem
from ..priors import LogNormal
from .problem import Problem

FORMAT = 2

_KINDS = {
    method.kind: method
    for method in (GPProblem, SparseProblem, EmulatedProblem, ODEProblem, GroupedProblem)
}


def check_format(state: dict[str, Any]) -> None:
    if state["format"] > FORMAT:
        raise ValueError(
            f"This model was stored in format {state['format']} by a newer sklearn-pigp; this "
            f"release reads formats up to {FORMAT}. Upgrade sklearn-pigp to load it."
        )


def store_problem(problem: Problem) -> dict[str, Any]:
    state = {"kind": problem.kind, **problem.to_state()}
    return state | ({"inner": store_problem(state["inner"])} if "inner" in state else {})


def load_problem(state: dict[str, Any], stored_format: int) -> Problem:
    facts = _from_format_1(state) if stored_format == 1 else dict(state)
    if "inner" in facts:
        facts["inner"] = load_problem(facts["inner"], stored_format)
    return _KINDS[facts.pop("kind")].from_state(facts)


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has the keys of every method, and None for those that do not apply."""
    shared = ("operator", "assumptions", "layout", "summary", "readings", "grid")
    facts = {key: state[key] for key in shared}
    # Of its priors it kept only the medians of narrowed length scales; the rest are rebuilt.
    facts["assumptions"] = dict(facts["assumptions"])
    anchors = facts["assumptions"].pop("anchors")
    facts["settled"] = {"priors": {name: LogNormal(at, 0.25) for name, at in anchors.items()}}
    # It kept no row numbers.
    rows = np.arange(len(facts["readings"]["values"]))
    facts["readings"] = {**facts["readings"], "rows": rows, "runs": 0 * rows}
    if state["runs"] is not None:
        return facts | {"kind": "emulated", "runs": state["runs"]}
    if state["inducing"] is None:
        return facts | {"kind": "gp"}
    facts |= {key: state[key] for key in ("inducing", "approximation", "n_jobs", "sums")}
    return facts | {"kind": "sparse", "remote": state["rows_absent"]}
