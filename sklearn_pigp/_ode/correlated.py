"""The likelihood of residuals that a discrepancy or a bias ties together.

A residual is a reading minus the integrated curve. Under a discrepancy or a bias, one run's
residuals are jointly Gaussian, with the covariance of that process plus the noise. `Stacked`
evaluates their density with dense matrices. `Filtered` gets the same answer from a Kalman filter,
in time linear in the number of readings, for kernels that have a state-space form.

`theta` has shape (batch, runs, names). `residuals` and the noise `variances` have shape (batch,
readings), with the readings in the order of `where`.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from .._base.matrices import column_squares, diagonals
from .._base.resources import check_memory
from .._base.types import Array
from .._data.readings import Readings
from .._processes.conditioned import Conditioned, Process
from .._processes.dense.factors import invert_factors
from .._processes.dense.gram import Gram, Pullback
from .._processes.dense.stacked import StackedGram, gaussian_terms, invert_stack, stacks_of
from .._processes.processes import Processes
from .._processes.rows import Rows
from .._processes.state_space.engine.sweep_records import ADJOINT, FILTER, WHITEN
from .._processes.state_space.filter_cost import equivalent_order, is_faster
from .._processes.state_space.smoothed import Smoothed
from .._processes.state_space.track import Track
from .likelihoods import LOG_ROOT_TWO_PI

# A dense covariance of this order takes 800 MB, and every evaluation must factorise it.
MAX_DENSE_ROWS = 10_000


class Scored(NamedTuple):
    """The log-density, of shape (batch, runs), and its gradient in each argument of `score`."""

    values: Array
    by_theta: Array
    by_residuals: Array
    by_variances: Array


class Correlated(Protocol):
    """The interface to the joint Gaussian density of some runs' readings of one output.

    `where` holds the positions of those readings among all, sorted by run. `size` is the order of a
    dense matrix that would cost as much to work with.
    """

    output: str
    where: Array
    size: int

    def score(self, theta: Array, residuals: Array, variances: Array, gradient: bool) -> Scored:
        """The residuals' log-density. The gradients in it mean nothing unless `gradient` is set."""

    def whitened(self, theta: Array, columns: Array, variances: Array) -> Array:
        """L⁻¹ times `columns`, of shape (batch, readings, k), for the covariance L Lᵀ.

        The inner products of the curve's whitened slopes are Fisher's information.
        """

    def precisions(self, theta: Array, variances: Array) -> Array:
        """The diagonal of the inverse covariance, from which leave-one-out residuals follow."""

    def process(self, theta: Array, residuals: Array, variances: Array) -> Process:
        """The added processes, conditioned on the residuals. There must be only one run."""


def correlated_parts(
    model: Processes, output: str, readings: Readings, where: Array, n_runs: int
) -> Iterator[Correlated]:
    """Cover one output's readings, at the positions `where`, with the cheaper kind of solver.

    A filter takes all the runs at once. Dense matrices take them in stacks of similar length.
    """
    by_run = np.split(where, np.flatnonzero(np.diff(readings.runs[where])) + 1)
    longest, form = max(map(len, by_run)), model.added_form(output)
    if is_faster(model, longest, form.processes):
        rows = Rows.at(output, form, readings.points[where])
        yield Filtered(model, rows, where, readings.runs[where], n_runs)
        return
    remedy = "Give it a Matern kernel, which serves any number; or thin or average the readings."
    if longest > MAX_DENSE_ROWS:
        raise ValueError(
            f"{output!r} has {longest:,} readings, and a discrepancy or bias with this kernel "
            f"serves at most {MAX_DENSE_ROWS:,}. {remedy}"
        )
    check_memory(4.0 * longest**2, f"A discrepancy on {longest:,} readings", remedy)
    for members in stacks_of([len(own) for own in by_run]):
        chosen = [by_run[index] for index in members]
        sets = [Rows.at(output, form, readings.points[own]) for own in chosen]
        runs = readings.runs[[own[0] for own in chosen]]
        yield Stacked(model, sets, np.concatenate(chosen), runs)


class Stacked:
    """Dense covariance matrices for runs of similar length, padded to one size to form a batch."""

    def __init__(self, model: Processes, sets: list[Rows], where: Array, runs: Array) -> None:
        self.output, self.where, self._model, self._runs = sets[0].label, where, model, runs
        self._gram = StackedGram(model, [[own] for own in sets]) if sets[1:] else Gram(model, sets)
        self.size, self._counts = self._gram.size, np.array(list(map(len, sets)))
        self._is_real = np.arange(self.size) < self._counts[:, None]

    def score(self, theta: Array, residuals: Array, variances: Array, gradient: bool) -> Scored:
        inverse, pullback = self._inverse_factors(theta, variances)
        own, alpha, doubled = gaussian_terms(inverse, self._padded(residuals), 0, gradient)
        values, by_theta = np.zeros(theta.shape[:2]), np.zeros(theta.shape)
        values[:, self._runs] = own.reshape(len(theta), -1) - self._counts * LOG_ROOT_TWO_PI
        if not gradient:
            return Scored(values, by_theta, residuals, variances)
        by_variances = self._unpadded(diagonals(doubled)) / 2
        by_theta[:, self._runs] = pullback(doubled).reshape(len(theta), len(self._runs), -1)
        return Scored(values, by_theta, -self._unpadded(alpha), by_variances)

    def whitened(self, theta: Array, columns: Array, variances: Array) -> Array:
        return self._unpadded(self._inverse_factors(theta, variances)[0] @ self._padded(columns))

    def precisions(self, theta: Array, variances: Array) -> Array:
        return self._unpadded(column_squares(self._inverse_factors(theta, variances)[0]))

    def process(self, theta: Array, residuals: Array, variances: Array) -> Process:
        inverse = self._inverse_factors(theta, variances)[0]
        shift = (inverse @ residuals[:, :, None])[:, :, 0]
        return Conditioned(self._model, theta[:, 0], self._gram.groups, inverse, shift)

    def _inverse_factors(self, theta: Array, variances: Array) -> tuple[Array, Pullback]:
        """L⁻¹ for each covariance L Lᵀ, and a function that carries a gradient back to `theta`."""
        matrices, pullback = self._gram.covariance(theta[:, self._runs].reshape(-1, theta.shape[2]))
        diagonals(matrices)[:] += self._padded(variances)
        return (invert_stack if len(self._runs) > 1 else invert_factors)(matrices), pullback

    def _padded(self, columns: Array) -> Array:
        """Reshape (batch, readings, ...) to (batch × runs, size, ...), filling in with zeros."""
        padded = np.zeros((len(columns), *self._is_real.shape, *columns.shape[2:]))
        padded[:, self._is_real] = columns
        return padded.reshape(len(columns) * len(self._runs), self.size, *columns.shape[2:])

    def _unpadded(self, padded: Array) -> Array:
        """The reverse of `_padded`: drop the padding, and give the shape (batch, readings, ...)."""
        shape = len(padded) // len(self._runs), len(self._runs), *padded.shape[1:]
        return padded.reshape(shape)[:, self._is_real]


class Filtered:
    """A Kalman filter over all the runs.

    The readings must be sorted by run and time, so that the filter's track keeps their order.
    """

    def __init__(
        self, model: Processes, rows: Rows, where: Array, runs: Array, n_runs: int
    ) -> None:
        self.output, self.where, self._model = rows.label, where, model
        self._track = Track(model, [rows], [runs], n_runs)
        self._counts = np.bincount(runs, None, n_runs)
        self.size = equivalent_order(model, int(self._counts.max()), rows.form.processes)

    def score(self, theta: Array, residuals: Array, variances: Array, gradient: bool) -> Scored:
        mode = ADJOINT if gradient else FILTER
        swept = self._track.sweep(mode, theta, residuals, variances, gradient=gradient)
        values = swept.values - self._counts * LOG_ROOT_TWO_PI
        return Scored(values, swept.gradient, swept.firsts, swept.seconds)

    def whitened(self, theta: Array, columns: Array, variances: Array) -> Array:
        whitened = np.empty(columns.shape)
        for k in range(columns.shape[2]):
            whitened[:, :, k] = self._track.sweep(WHITEN, theta, columns[:, :, k], variances).firsts
        return whitened

    def precisions(self, theta: Array, variances: Array) -> Array:
        return -2 * self._track.sweep(ADJOINT, theta, 0 * variances, variances).seconds

    def process(self, theta: Array, residuals: Array, variances: Array) -> Process:
        return Smoothed(self._model, theta[:, 0], self._track.groups, [residuals], [variances])
