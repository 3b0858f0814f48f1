"""ArviZ's statistics and containers, for both its 0.x and 1.x interfaces."""

import warnings
from functools import cache
from typing import Any

import numpy as np

from .._base.types import Array


@cache
def arviz() -> Any:
    # ArviZ 0.23 announces its successor on import.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz


def convergence(draws: Array) -> dict[str, float]:
    """Bulk and tail ESS and rank-normalised R-hat, for draws of shape (chains, draws)."""
    az, n_chains, n_draws = arviz(), *draws.shape
    if n_draws < 4 or np.ptp(draws) == 0:
        return dict.fromkeys(("ess_bulk", "ess_tail", "r_hat"), np.nan)
    # ArviZ takes draws that span less than 1e-15 for constant, whatever their unit.
    draws = draws / 2.0 ** np.round(np.log2(np.ptp(draws)))
    with np.errstate(all="ignore"):
        return {
            "ess_bulk": float(az.ess(draws, method="bulk")),
            "ess_tail": float(az.ess(draws, method="tail", prob=(0.05, 0.95))),
            "r_hat": float(az.rhat(draws)) if n_chains > 1 else np.nan,
        }


def from_groups(groups: dict[str, dict[str, Array]], dims: dict[str, list[str]]) -> Any:
    az = arviz()
    if az.__version__.startswith("0."):
        return az.from_dict(**groups, dims=dims)
    return az.from_dict(groups, dims=dims)
