"""The stored form of a fit: built-in types, NumPy arrays and public classes, with a format number.

The keys written here are the format. Code may move and change, but these may not.
"""

from typing import Any

from .._data.layout import Layout
from .._data.readings import Readings, Summary
from .._gp.collocation import Grid
from .._gp.emulator import Runs
from .._gp.model import Assumptions
from .._solvers.dask_store import AbsentStore
from .._solvers.sparse_chunks import Sums
from .gp import Problem

FORMAT = 1

_RECORDS: dict[str, Any] = {
    "assumptions": Assumptions,
    "layout": Layout,
    "summary": Summary,
    "readings": Readings,
    "grid": Grid,
    "runs": Runs,
}
_PLAIN = ("operator", "inducing", "approximation", "n_jobs")


def check_format(state: dict[str, Any]) -> None:
    if state["format"] > FORMAT:
        raise ValueError(
            f"This model was stored in format {state['format']} by a newer sklearn-pigp; this "
            f"release reads formats up to {FORMAT}. Upgrade sklearn-pigp to load it."
        )


def store_problem(problem: Problem) -> dict[str, Any]:
    records = {key: getattr(problem, key) for key in _RECORDS}
    return {
        **{key: getattr(problem, key) for key in _PLAIN},
        **{key: None if record is None else dict(vars(record)) for key, record in records.items()},
        "rows_absent": problem.remote is not None,
        "sums": {theta: dict(vars(sums)) for theta, sums in problem.saved_sums.items()},
    }


def load_problem(state: dict[str, Any]) -> Problem:
    return Problem(
        **{key: state[key] for key in _PLAIN},
        **{key: state[key] and record(**state[key]) for key, record in _RECORDS.items()},
        remote=AbsentStore() if state["rows_absent"] else None,
        saved_sums={theta: Sums(**sums) for theta, sums in state["sums"].items()},
    )
