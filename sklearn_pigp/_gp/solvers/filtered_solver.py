"""The exact likelihood in linear time, by a Kalman filter along the one input.

With one input, a Gaussian process with a Matérn kernel is the solution of a linear stochastic
differential equation, and each row is a linear measurement of its state. A Kalman filter then gives
the likelihood in one pass over the rows, and a backward pass gives the gradient. See Hartikainen
and Särkkä, "Kalman Filtering and Smoothing Solutions to Temporal Gaussian Process Regression
Models" (2010). The filter itself is in `_processes/state_space`.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._autodiff import Level, constant, symbol
from ..._base.batches import pieces
from ..._base.types import Array
from ..._data.readings import Readings
from ..._problem.described import LeftOut
from ..._processes.covariance import mean_of
from ..._processes.row_functions import RowFunction
from ..._processes.rows import Rows
from ..._processes.state_space.engine.sweep_records import ADJOINT, FILTER
from ..._processes.state_space.filter_cost import equivalent_order
from ..._processes.state_space.smoothed import BATCH_ENTRIES, Smoothed
from ..._processes.state_space.track import Track
from ..model.gp_model import Model
from .replicates import Merged


class StateSpaceSolver:
    """A `Solver` that filters one run's readings and `constraints`, to `DenseSolver`'s result."""

    def __init__(self, model: Model, readings: Readings, constraints: Sequence[Rows]) -> None:
        self.model, self._merged = model, Merged(model, readings)
        self._runs = FilteredRuns(model, [[*constraints, *self._merged.groups]])
        self.size = equivalent_order(model, self._runs.n_rows)

    def log_likelihood(self, theta: Array, gradient: bool = True) -> tuple[Array, Array]:
        values, gradients = self._runs.log_likelihood(theta[:, None], gradient)
        return self._merged.scatter.added(theta, values[:, 0], gradients[:, 0])

    def condition(self, theta: Array) -> Smoothed[Model]:
        rows = self._runs.all_rows
        return Smoothed(self.model, theta, rows.track.groups, *rows.moments(theta[:, None]))

    def leave_one_out(self, theta: Array) -> list[LeftOut]:
        process = self.condition(theta)
        return self._merged.left_out(theta, process.basis, process.weights, process.precisions())


class FilteredRuns:
    """The likelihoods of several runs at once, as `StackedSolver` gives them for dense matrices.

    `sets` holds each run's rows. The known rows are filtered a second time on their own, since log
    p(scored | known) = log p(all) − log p(known).
    """

    def __init__(self, model: Model, sets: Sequence[Sequence[Rows]]) -> None:
        by_kind: dict[Any, list[tuple[int, Rows]]] = {}
        for run, groups in enumerate(sets):
            for rows in groups:
                by_kind.setdefault((rows.label, rows.noise, rows.form), []).append((run, rows))
        self._kinds = [_joined(parts) for parts in by_kind.values()]
        self._model, self._n_runs = model, len(sets)
        self.n_rows = sum(len(rows) for rows, _ in self._kinds)
        scored_runs = (runs for rows, runs in self._kinds if not rows.known)
        scored = (np.bincount(runs, minlength=len(sets)) for runs in scored_runs)
        self._constants = -math.log(2 * math.pi) / 2 * sum(scored, start=np.zeros(len(sets)))

    @cached_property
    def all_rows(self) -> "_Filtered":
        return _Filtered(self._model, self._kinds, self._n_runs)

    def log_likelihood(self, theta: Array, gradient: bool) -> tuple[Array, Array]:
        """Values of shape (batch, runs) and gradients, for `theta` of (batch, runs, names)."""
        values, gradients = np.tile(self._constants, (len(theta), 1)), np.zeros(theta.shape)
        for part in pieces(len(theta), BATCH_ENTRIES // 8 // self.n_rows):
            for sign, rows in self._signed:
                value, slope = rows.log_density(theta[part], gradient)
                values[part] += sign * value
                gradients[part] += sign * slope
        return values, gradients

    @cached_property
    def _signed(self) -> list[tuple[int, "_Filtered"]]:
        """The sets of rows whose log-densities are added (+1) and subtracted (−1)."""
        known = [(rows, runs) for rows, runs in self._kinds if rows.known]
        if len(known) == len(self._kinds):
            return []
        divisor = [(-1, _Filtered(self._model, known, self._n_runs))] if known else []
        return [(1, self.all_rows), *divisor]


class _Filtered:
    """Rows in the order in which the filter visits them, with their means and noise variances.

    Each of `kinds` is a group of rows that share one form, with the run of each row.
    """

    def __init__(self, model: Model, kinds: Sequence[tuple[Rows, Array]], n_runs: int) -> None:
        self.track = Track(model, [rows for rows, _ in kinds], [runs for _, runs in kinds], n_runs)
        self._functions: list[tuple[Any, ...]] = []
        for rows, runs in kinds:
            mean = mean_of(rows.form, tuple(model.means.items()))
            noise = rows.slack or constant(0.0)
            if rows.noise:
                noise = symbol(rows.noise, Level.PARAMETER) ** 2
            weights = rows.weights if rows.noise and (rows.weights != 1).any() else None
            functions = (RowFunction(e, model.space, rows.points, runs) for e in (mean, noise))
            self._functions.append((rows.values, *functions, weights))

    def moments(self, theta: Array) -> tuple[list[Any], list[Any]]:
        """For each group of rows, the residuals from the prior mean and the noise variances."""
        residuals, variances = [], []
        for values, mean, noise, weights in self._functions:
            residuals.append(values - mean.value(theta))
            variance = noise.value(theta)
            variances.append(variance if weights is None else variance * weights)
        return residuals, variances

    def log_density(self, theta: Array, gradient: bool) -> tuple[Array, Array]:
        """Each run's log-density without its constant, and its gradient if that is wanted."""
        track = self.track
        moments = (track.arranged(parts, len(theta)) for parts in self.moments(theta))
        swept = track.sweep(ADJOINT if gradient else FILTER, theta, *moments, gradient=gradient)
        through_means = np.zeros(theta.shape)
        for place, (_, mean, noise, weights) in zip(track.places, self._functions, strict=True):
            if gradient:
                mean.add_gradient(theta, swept.firsts[:, place], through_means)
                by_noise = swept.seconds[:, place]
                by_noise = by_noise if weights is None else by_noise * weights
                noise.add_gradient(theta, by_noise, swept.gradient)
        return swept.values, swept.gradient - through_means


def _joined(parts: Sequence[tuple[int, Rows]]) -> tuple[Rows, Array]:
    """Join several runs' rows of one form into a single group, and give the run of each row."""
    runs, groups = zip(*parts, strict=True)
    if len(parts) == 1:
        return groups[0], np.broadcast_to(runs[0], len(groups[0]))
    names = "points", "values", "weights"
    columns = {name: np.concatenate([getattr(rows, name) for rows in groups]) for name in names}
    return replace(groups[0], **columns, source=None), np.repeat(runs, list(map(len, groups)))
