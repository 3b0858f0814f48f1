"""Estimate whether the Kalman filter would be faster than a dense matrix.

The filter's time grows as the rows times the square of the state's size, and a dense
factorisation's as the cube of the rows.
"""

from collections.abc import Sequence

from ..processes import Processes
from .markov import typical_state_size, why_not_markov

# Below this many rows, loading the filter costs more than it saves.
FEWEST_FILTERED_ROWS = 300
# An evaluation by the filter takes as long as a dense one of order ∛(this × rows × state²).
_COST = 150


def equivalent_order(model: Processes, n_rows: int, processes: Sequence[str] = ()) -> int:
    """The order of a dense matrix that would take as long as filtering `n_rows` rows.

    Only the named `processes` count, or all of them if none is named.
    """
    size = typical_state_size({name: model.formulas[name] for name in processes or model.formulas})
    return round((_COST * n_rows * (size + 2) ** 2) ** (1 / 3))


def is_faster(model: Processes, n_rows: int, processes: Sequence[str] = ()) -> bool:
    """Whether these `processes`, by default all, can be filtered, and in less time."""
    formulas = {name: model.formulas[name] for name in processes or model.formulas}
    if why_not_markov(model.n_inputs, formulas) is not None:
        return False
    return n_rows >= max(FEWEST_FILTERED_ROWS, equivalent_order(model, n_rows, processes))
