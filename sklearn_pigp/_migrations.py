"""Bring the problems that earlier releases stored up to today's format.

An old format knew every method by name, so this lies above them all. Importing it is enough.
"""

from typing import Any

import numpy as np

from ._problem.storage import MIGRATIONS
from .priors import LogNormal


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """Format 1 has the keys of every method, and None for those that do not apply."""
    # Of its priors it kept only the medians of narrowed length scales; the rest are rebuilt.
    assumptions = dict(state["assumptions"])
    priors = {name: LogNormal(at, 0.25) for name, at in assumptions.pop("anchors").items()}
    # It kept no row numbers.
    rows = np.arange(len(state["readings"]["values"]))
    is_sparse = state["inducing"] is not None
    return state | {
        "kind": "emulated" if state["runs"] is not None else "sparse" if is_sparse else "gp",
        "assumptions": assumptions,
        "settled": {"priors": priors},
        "readings": {**state["readings"], "rows": rows, "runs": 0 * rows},
        "remote": is_sparse and state["rows_absent"],
    }


def _from_format_2(state: dict[str, Any]) -> dict[str, Any]:
    """Format 2 has no censored readings, and its layouts do not say whether they could take any."""
    if state["kind"] == "grouped":
        return state | {"inner": _from_format_2(state["inner"])}
    marks = np.zeros(len(state["readings"]["values"]), dtype=np.int8)
    return state | {
        "readings": {**state["readings"], "marks": marks},
        "layout": {**state["layout"], "integrates": state["kind"] == "ode"},
    }


MIGRATIONS.update({1: _from_format_1, 2: _from_format_2})
