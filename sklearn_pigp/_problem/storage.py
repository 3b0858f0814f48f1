"""The stored form of a fit: built-in types, NumPy arrays and public classes, with a format number.

The keys that a problem writes are the format. Code may move and change, but these may not.
"""

from collections.abc import Callable
from typing import Any

from .problem import KINDS, Problem

FORMAT = 3
# By format number, what turns a problem's stored state into that of the next format.
MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}


def check_format(state: dict[str, Any]) -> None:
    """Refuse a state that was stored in a newer format than this release reads."""
    if state["format"] > FORMAT:
        raise ValueError(
            f"This model was stored in format {state['format']} by a newer sklearn-pigp; this "
            f"release reads formats up to {FORMAT}. Upgrade sklearn-pigp to load it."
        )


def store_problem(problem: Problem) -> dict[str, Any]:
    """Return a problem's stored state, with the `kind` by which its class is found again."""
    return {"kind": problem.kind, **problem.to_state()}


def load_problem(state: dict[str, Any], stored_format: int = FORMAT) -> Problem:
    """Rebuild a problem, after migrating its state to the present format."""
    for number in range(stored_format, FORMAT):
        state = MIGRATIONS[number](state)
    return KINDS[state["kind"]].from_state(state)
