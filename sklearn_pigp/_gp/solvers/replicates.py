"""Merge replicates, which are readings of one output at the same point.

With Gaussian noise, the likelihood of replicates is that of their weighted mean, times a factor for
their scatter about that mean. The factor depends only on the noise level. So a solver sees one row
for each distinct point, and this module supplies the rest exactly.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.types import Array
from ..._data.readings import Readings
from ..._problem.described import LeftOut
from ..._processes.blocks import spans
from ..._processes.rows import Rows, collapse
from ..model.gp_model import Model

# Noise counts as at least this share of an output's size, or identical replicates would make the
# likelihood unbounded.
_LEAST_NOISE = 1e-8


class Scatter(NamedTuple):
    """The part of the likelihood that comes from the scatter of replicates about their means.

    The first three arrays have an entry for each parameter, which matters only for noise levels.
    For several runs, every array has a first axis for the run.

    Attributes
    ----------
    n_extra
        The number of readings that merging removed.
    squares
        The weighted sum of the readings' squared distances from their means.
    floor
        A small standard deviation that is added to the noise level in quadrature.
    constant
        The terms of the log-likelihood that depend on no parameter.
    """

    n_extra: Array
    squares: Array
    floor: Array
    constant: Array

    @classmethod
    def of_runs(cls, each: Sequence["Scatter"]) -> "Scatter":
        """Stack the scatters of several runs."""
        return cls(*map(np.array, zip(*each, strict=True)))

    def added(self, theta: Array, values: Array, gradients: Array) -> tuple[Array, Array]:
        """Turn the merged rows' log-likelihood and gradient into those of all the readings.

        It overwrites its arguments. A value becomes −inf if it or its gradient is not finite.
        """
        if np.count_nonzero(self.n_extra):
            variance = theta * theta + self.floor * self.floor
            misfit = self.squares / variance
            values -= 0.5 * np.add.reduce(misfit + self.n_extra * np.log(variance), -1)
            gradients += (misfit - self.n_extra) * theta / variance
        values[~np.isfinite(values + np.add.reduce(gradients, -1))] = -np.inf
        return values + self.constant, gradients


class Merged:
    """One run's readings with their replicates merged: the rows `groups`, and their `scatter`."""

    def __init__(self, model: Model, readings: Readings) -> None:
        self._raw, self._names = model.rows(readings), model.space.names
        merged = [collapse(rows, noise_free=model.is_noise_free(rows)) for rows in self._raw]
        self.groups, self._replicates = [rows for rows, _ in merged], [r for _, r in merged]
        (n_extra, squares), floor = np.zeros((2, len(self._names))), np.ones(len(self._names))
        constant = 0.0
        for rows, replicates in (pair for pair in merged if not pair[0].known):
            column = self._names.index(str(rows.noise))
            constant += replicates.log_constant - replicates.n_extra * math.log(2 * math.pi) / 2
            if replicates.n_extra:
                n_extra[column], squares[column] = replicates.n_extra, replicates.squares
                floor[column] = _LEAST_NOISE * model.scales.size[rows.label]
        self.scatter = Scatter(n_extra, squares, floor, np.array(constant))

    def left_out(
        self, theta: Array, basis: Sequence[Rows], alpha: Array, precision: Array
    ) -> list[LeftOut]:
        """Each scored reading's residual and variance, if it is predicted from all the others.

        With K the covariance of the stacked `basis`, `alpha` is K⁻¹ times the residuals and
        `precision` is the diagonal of K⁻¹. The formulas are those of Rasmussen and Williams,
        "Gaussian Processes for Machine Learning" (2006), adjusted so that leaving out one replicate
        keeps the others in.
        """
        placed = zip(basis, spans(basis), strict=True)
        start_of = {(rows.label, rows.noise): span.start for rows, span in placed}
        results = []
        for rows, merged, replicates in zip(self._raw, self.groups, self._replicates, strict=True):
            if rows.known or rows.source is None:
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
            results.append(LeftOut.gaussian(rows.label, rows.source, residuals, variances))
        return results
