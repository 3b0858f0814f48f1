"""Readings at one point enter a solver as their mean. Their scatter about it is handled here."""

import math
from collections.abc import Sequence

import numpy as np

from .._base.types import Array
from .._data.readings import Readings
from .._gp.blocks import spans
from .._gp.model import Model
from .._gp.rows import Rows, collapse
from .interface import LeftOut


class Merged:
    """`groups` holds the merged rows."""

    def __init__(self, model: Model, readings: Readings) -> None:
        self._raw, self._names = model.rows(readings), model.space.names
        merged = [collapse(rows, noise_free=model.is_noise_free(rows)) for rows in self._raw]
        self.groups, self._replicates = [rows for rows, _ in merged], [r for _, r in merged]
        scatter = [
            (
                self._names.index(str(rows.noise)),
                r.n_extra,
                r.squares,
                1e-8 * model.scales.size[rows.label],
            )
            for rows, r in merged
            if r.n_extra and not rows.known
        ]
        columns, self._n_extra, self._squares, self._floor = np.array(scatter).reshape(-1, 4).T
        self._columns = columns.astype(int)
        self._constant = sum(r.log_constant for rows, r in merged if not rows.known)
        self._constant -= self._n_extra.sum() * math.log(2 * math.pi) / 2

    def with_scatter(self, theta: Array, values: Array, gradients: Array) -> tuple[Array, Array]:
        """From the likelihood of the merged rows to that of the readings; −inf where not finite."""
        if len(self._columns):
            # The floor bounds the likelihood of identical replicates.
            noise = theta[:, self._columns]
            variance = noise**2 + self._floor**2
            misfit = self._squares / variance
            values -= 0.5 * (misfit + self._n_extra * np.log(variance)).sum(axis=1)
            gradients[:, self._columns] += (misfit - self._n_extra) * noise / variance
        values[~np.isfinite(values + gradients.sum(axis=1))] = -np.inf
        return values + self._constant, gradients

    def left_out(
        self, theta: Array, basis: Sequence[Rows], alpha: Array, precision: Array
    ) -> list[LeftOut]:
        """From K⁻¹ times the residuals, and the diagonal of K⁻¹, over the stacked `basis`."""
        start_of = {
            (r.label, r.noise): span.start for r, span in zip(basis, spans(basis), strict=True)
        }
        results = []
        for rows, merged, replicates in zip(self._raw, self.groups, self._replicates, strict=True):
            if rows.known:
                continue
            row = start_of[rows.label, rows.noise] + replicates.merged_row
            residuals, variances = alpha[:, row] / precision[:, row], 1 / precision[:, row]
            if replicates.n_extra:
                noise = theta[:, [self._names.index(str(rows.noise))]] ** 2
                merged_noise = noise * merged.weights[replicates.merged_row]
                # A replicate holds `share` of its merged row's precision; the rest stays in.
                share = merged.weights[replicates.merged_row] / rows.weights
                kept = 1 - share + share * merged_noise * precision[:, row]
                from_mean = rows.values - merged.values[replicates.merged_row]
                many = np.bincount(replicates.merged_row)[replicates.merged_row] > 1
                residuals[:, many] = ((from_mean + merged_noise * alpha[:, row]) / kept)[:, many]
                variances[:, many] = (noise * rows.weights / kept)[:, many]
            results.append(LeftOut(rows, residuals, variances))
        return results
