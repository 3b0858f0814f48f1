"""ArviZ's statistics and containers, for both its 0.x and 1.x interfaces."""

import importlib
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from .._base.imports import quiet_import
from .._base.types import Array

UNDEFINED = dict.fromkeys(("ess_bulk", "ess_tail", "r_hat"), np.nan)
_SWITCH = threading.Lock()


@cache
def arviz() -> Any:
    """Import ArviZ quietly, with a temporary cache folder if the user's cannot be written."""
    # On import, ArviZ 0.23 announces its successor, and notes the date in the user's cache folder.
    try:
        with quiet_import():
            return importlib.import_module("arviz")
    except OSError:
        for name in [name for name in list(sys.modules) if name.startswith("arviz.")]:
            del sys.modules[name]
        with (
            tempfile.TemporaryDirectory() as folder,
            quiet_import(XDG_CACHE_HOME=folder, WIN_PD_OVERRIDE_LOCAL_APPDATA=folder),
        ):
            return importlib.import_module("arviz")


def convergence(draws: Array) -> dict[str, float]:
    """Bulk and tail effective sample size (ESS) and R-hat, for shape (chains, draws).

    These are the rank-normalised statistics of Vehtari and others (2021). They are NaN for constant
    draws or fewer than four, and R-hat is NaN for a single chain.
    """
    az, n_chains, n_draws = arviz(), *draws.shape
    if n_draws < 4 or np.ptp(draws) == 0:
        return dict(UNDEFINED)
    # ArviZ takes draws that span less than 1e-15 for constant, whatever their unit.
    draws = draws / 2.0 ** np.round(np.log2(np.ptp(draws)))
    with np.errstate(all="ignore"), _without_compiling(az):
        return {
            "ess_bulk": float(az.ess(draws, method="bulk")),
            "ess_tail": float(az.ess(draws, method="tail", prob=(0.05, 0.95))),
            "r_hat": float(az.rhat(draws)) if n_chains > 1 else np.nan,
        }


@contextmanager
def _without_compiling(az: Any) -> Iterator[None]:
    """Turn off ArviZ 0.x's use of Numba, which takes half a second to compile a variance."""
    with _SWITCH:
        was_on = az.__version__.startswith("0.") and az.Numba.numba_flag
        if was_on:
            az.Numba.disable_numba()
        try:
            yield
        finally:
            if was_on:
                az.Numba.enable_numba()


def from_groups(
    groups: dict[str, dict[str, Array]], dims: dict[str, list[str]], coords: dict[str, list[Any]]
) -> Any:
    """Build ArviZ's container from its groups of arrays, such as "posterior"."""
    az = arviz()
    if az.__version__.startswith("0."):
        return az.from_dict(**groups, dims=dims, coords=coords)
    return az.from_dict(groups, dims=dims, coords=coords)
