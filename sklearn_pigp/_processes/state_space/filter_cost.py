"""When the Kalman filter is faster than a dense matrix."""

from collections.abc import Sequence

from ..processes import Processes
from .markov import typical_state_size, why_not_markov

# Below this many rows, loading the filter costs more than it saves.
FEWEST_FILTERED_ROWS = 300
# An evaluation by the filter takes as long as a dense one of order ∛(this × rows × state²).
_COST = 150


def equivalent_order(model: Processes, n_rows: int, processes: Sequence[str] = ()) -> int:
    """That of a dense matrix which would take as long, for some or else all of the processes."""
    size = typical_state_size({name: model.formulas[name] for name in processes or model.formulas})
    return round((_COST * n_rows * (size + 2) ** 2) ** (1 / 3))


def is_faster(model: Processes, n_rows: int, processes: Sequence[str] = ()) -> bool:
    formulas = {name: model.formulas[name] for name in processes or model.formulas}
    is_possible = why_not_markov(model.n_inputs, formulas) is None
    return is_possible and n_rows >= max(
        FEWEST_FILTERED_ROWS, equivalent_order(model, n_rows, processes)
    )
