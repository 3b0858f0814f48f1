"""Lay rows out along their one input, and pass them to the compiled Kalman filter.

Each row is a linear function of the state. Terms with constant coefficients are summed into one
vector for the whole group of rows. A coefficient that varies along the input keeps a vector of its
own, with a weight for each row.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._autodiff import Level
from ..._base.cores import Splitter
from ..._base.resources import keep_freed_memory
from ..._base.types import Array
from ..blocks import spans
from ..processes import Processes
from ..row_functions import RowFunction
from ..rows import Rows
from .engine import sweep_records as records
from .markov import State

# States are kept for stretches that stay in the processor's cache.
_KEPT_ENTRIES = 2**15
# From this many rows, a lone block repays the seconds of compiling a filter for its order.
_UNROLLED_ROWS = 5000


@dataclass(frozen=True)
class Swept:
    """The result of a sweep.

    `values` holds the log-likelihoods by (batch, runs), and `gradient` is shaped like `theta`.
    `firsts` and `seconds` are by (batch, rows), as `records.Outputs` describes.
    """

    values: Array
    firsts: Array
    seconds: Array
    gradient: Array


class Track:
    """Groups of rows, merged and sorted by run and then by their input.

    `runs` holds, for each group, the run of each row, in ascending order. Arrays over rows are in
    the track's own order, and `places` says where each group's rows are.
    """

    def __init__(
        self,
        model: Processes,
        groups: Sequence[Rows],
        runs: Sequence[Array] | None = None,
        n_runs: int = 1,
    ) -> None:
        keep_freed_memory()
        self.model, self.groups, self._split = model, groups, Splitter()
        self.runs = runs or [np.broadcast_to(0, len(rows)) for rows in groups]
        times, run_of = np.concatenate([r.points[:, 0] for r in groups]), np.concatenate(self.runs)
        order = np.lexsort((times, run_of)) if n_runs > 1 else np.argsort(times, kind="stable")
        position, self.size = np.empty(len(order), dtype=np.intp), len(order)
        position[order] = np.arange(len(order))
        self.places = [_as_slice(position[span]) for span in spans(groups)]
        edges = np.searchsorted(run_of[order], np.arange(n_runs + 1))
        gaps = np.diff(times[order], prepend=0.0)
        gaps[edges[:-1][edges[:-1] < len(gaps)]] = 0.0
        kinds = np.repeat(np.arange(len(groups), dtype=np.int32), list(map(len, groups)))[order]
        jitters, known = np.array([r.jitter for r in groups]), np.array([r.known for r in groups])
        self._rows = records.SortedRows(gaps, kinds, edges, jitters, known)

        self._keys = list(dict.fromkeys(key for rows in groups for key, _ in rows.form.terms))
        # A kind, a derivative, the slot of the vector that it goes into, and its coefficient.
        self._terms: list[tuple[int, int, int, RowFunction]] = []
        for kind, (rows, own) in enumerate(zip(groups, self.runs, strict=True)):
            slot = 0
            for key, coefficient in rows.form.terms:
                varies = bool(coefficient.level & Level.DATA)
                slot += varies
                on_rows = (rows.points, own) if varies else ()
                function = RowFunction(coefficient, model.space, *on_rows)
                self._terms.append((kind, self._keys.index(key), slot * varies, function))
        self._n_weights = max((slot for _, _, slot, _ in self._terms), default=0)

    def arranged(self, parts: Sequence[Any], batch: int) -> Array:
        """Merge one array for each group into shape (batch, rows), in the track's order."""
        whole = np.empty((batch, self.size))
        for place, part in zip(self.places, parts, strict=True):
            whole[:, place] = part
        return whole

    def sweep(
        self, mode: int, theta: Array, residuals: Array, variances: Array, *, gradient: bool = False
    ) -> Swept:
        """Filter the rows in one of the modes of `sweep_records`.

        `theta` has shape (batch, runs, names), and the residuals and noise variances come from
        `arranged`. A `gradient` needs the mode `ADJOINT`. It covers the covariance alone, so the
        caller adds what comes through the residuals and the variances.
        """
        # Imported here, since it loads Numba.
        from .engine.kalman import sweep

        batch, n_runs = theta.shape[:2]
        state = State(self.model, self._keys, theta.reshape(batch * n_runs, -1))
        size, by_key = state.size, state.vectors.reshape(batch, n_runs, -1, state.size)
        vectors = np.zeros((batch, n_runs, len(self.groups), 1 + self._n_weights, size))
        weights = np.zeros((batch, self.size, self._n_weights))
        factors = [function.value(theta) for *_, function in self._terms]
        for (kind, key, slot, _), factor in zip(self._terms, factors, strict=True):
            if slot:
                weights[:, self.places[kind], slot - 1] = factor
            scale = 1.0 if slot else np.asarray(factor)[..., None]
            vectors[:, :, kind, slot] += by_key[:, :, key] * scale
        rates = state.rates.reshape(batch, n_runs, -1, 2)
        residuals, variances = np.ascontiguousarray(residuals), np.ascontiguousarray(variances)
        given = records.Inputs(rates, vectors, weights, residuals, variances)
        by_row = np.empty((2, batch, self.size if mode != records.FILTER else 0))
        gradients = map(np.zeros_like, (rates, vectors, weights))
        out = records.Outputs(np.empty((batch, n_runs)), by_row[0], by_row[1], *gradients)

        longest, width = int(np.diff(self._rows.edges).max()), size * (size + 1)
        length = max(_KEPT_ENTRIES // width, math.isqrt(longest), 1)
        shapes = (10, width + 2), (length, width), (longest // length + 1, width)
        is_unrolled = len(state.layout) == 1 and self.size >= _UNROLLED_ROWS
        layout = (0,) * size if is_unrolled else state.layout

        def sweep_some(members: slice, _: slice) -> None:
            own = records.Inputs(*(each[members] for each in given))
            into = records.Outputs(*(each[members] for each in out))
            sweep(layout, mode, self._rows, own, into, *map(np.empty, shapes))

        self._split(sweep_some, batch)

        by_theta = np.zeros(theta.shape)
        if gradient:
            by_keys = np.zeros(by_key.shape)
            for (kind, key, slot, function), factor in zip(self._terms, factors, strict=True):
                pull = out.by_vectors[:, :, kind, slot]
                if slot:
                    by_keys[:, :, key] += pull
                    on_factor = out.by_weights[:, self.places[kind], slot - 1]
                else:
                    by_keys[:, :, key] += pull * np.asarray(factor)[..., None]
                    on_factor = np.vecdot(pull, by_key[:, :, key])
                function.add_gradient(theta, on_factor, by_theta)
            flat = by_keys.reshape(state.vectors.shape), out.by_rates.reshape(state.rates.shape)
            by_theta += state.gradient(*flat).reshape(theta.shape)
        return Swept(out.values, out.firsts, out.seconds, by_theta)


def _as_slice(positions: Array) -> Any:
    """Consecutive positions as a slice, which indexes without copying; others as they are."""
    is_range = len(positions) and (np.diff(positions) == 1).all()
    return slice(positions[0], positions[-1] + 1) if is_range else positions
