"""The likelihood of readings about integrated curves, run by run."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._base.types import Array
from .._data.readings import Readings
from .._parameters.density import Evaluation
from .correlated import Correlated, correlated_parts
from .integrator import Solution
from .ode_model import ODEModel


class Residuals:
    """`readings` are sorted by run. `theta` has shape (batch, runs, names)."""

    def __init__(self, model: ODEModel, readings: Readings, n_runs: int) -> None:
        self.model, self.readings = model, readings
        counts = np.bincount(readings.runs, minlength=n_runs)
        self._has_readings, self._firsts = counts > 0, (np.cumsum(counts) - counts)[counts > 0]
        self.independent: dict[str, Any] = {}
        self.correlated: list[Correlated] = []
        for index in np.unique(readings.outputs):
            output, where = model.outputs[index], np.flatnonzero(readings.outputs == index)
            if model.parts(output):
                self.correlated += correlated_parts(model, output, readings, where, n_runs)
            else:
                self.independent[output] = slice(None) if len(where) == len(readings) else where
        self._columns = {name: model.noise_columns(name) for name in self.independent}
        settings = [column for columns in self._columns.values() for column in columns]
        self._to_names = np.eye(len(model.space.names))[[*model.moving, *settings]]
        self.size = max((part.size for part in self.correlated), default=1)

    def noise_of(self, output: str, theta: Array, where: Any) -> tuple[Any, Any]:
        """The two settings of the likelihood at some readings, for arguments of `Likelihood`."""
        scales, runs = self.readings.scales[where], self.readings.runs[where]
        columns = self._columns.get(output) or self.model.noise_columns(output)
        each = (theta[:, :, c] if theta.shape[1] == 1 else theta[:, runs, c] for c in columns)
        noise, relative, *_ = *(values * scales for values in each), 0.0, 0.0
        return np.sqrt(noise**2 + self.model.floors[output] ** 2), relative

    def evaluate(self, theta: Array, curves: Solution, order: int) -> Evaluation:
        """Derivatives up to `order`. The second is Fisher's information, or near it."""
        batch, n_runs = theta.shape[:2]
        n_moving, n_columns = curves.slopes.shape[2], len(self._to_names)
        table = np.zeros((batch, len(self.readings), 1 + n_columns * min(order, 1)))
        weights = (
            np.zeros((batch, len(self.readings), 1 + n_columns - n_moving)) if order > 1 else table
        )
        column = 1 + n_moving
        for output, where in self.independent.items():
            likelihood, mu = self.model.likelihood(output), curves.values[:, where]
            noise = self.noise_of(output, theta, where)
            table[:, where, 0], slopes = likelihood.log_density(
                self.readings.values[where], mu, *noise
            )
            if not order:
                continue
            table[:, where, 1 : 1 + n_moving] = slopes.curve[:, :, None] * curves.slopes[:, where]
            scales = self.readings.scales[where]
            above_floor = np.sqrt(np.maximum(1 - (self.model.floors[output] / noise[0]) ** 2, 0))
            chain = (scales * above_floor, scales)[: len(likelihood.settings)]
            for offset, factor in enumerate(chain):
                table[:, where, column + offset] = slopes[1 + offset] * factor
            if order > 1:
                information = likelihood.information(mu, *noise)
                weights[:, where, 0] = information.curve
                for offset, factor in enumerate(chain):
                    weights[:, where, column - n_moving + offset] = (
                        information[1 + offset] * factor**2
                    )
            column += len(chain)
        sums = self._by_runs(table, n_runs)
        found = Evaluation(
            sums[..., 0],
            sums[..., 1:] @ self._to_names if order else np.zeros(theta.shape),
            self._information(curves.slopes, weights, n_runs) if order > 1 else np.zeros(0),
        )
        for part in self.correlated:
            self._add_correlated(part, theta, curves, order, found)
        return found

    def about_curves(
        self, part: Correlated, theta: Array, curves: Solution
    ) -> tuple[Array, Array, Array]:
        """Residuals, noise variances and the curve's slopes, on the scale that is Gaussian."""
        y, mu, slopes = (
            self.readings.values[part.where],
            curves.values[:, part.where],
            curves.slopes[:, part.where],
        )
        variances = self.noise_of(part.output, theta, part.where)[0] ** 2
        if self.model.is_logged(part.output):
            return np.log(y / mu), variances, slopes / mu[..., None]
        return y - mu, variances, slopes

    def _add_correlated(
        self, part: Correlated, theta: Array, curves: Solution, order: int, into: Evaluation
    ) -> None:
        residuals, variances, slopes = self.about_curves(part, theta, curves)
        scored, moving = part.score(theta, residuals, variances, order > 0), self.model.moving
        present, firsts = np.unique(self.readings.runs[part.where], return_index=True)

        def by_run(by_row: Array) -> Array:
            sums = np.zeros((len(by_row), theta.shape[1], *by_row.shape[2:]))
            sums[:, present] = np.add.reduceat(by_row, firsts, axis=1)
            return sums

        into.values[:] += scored.values
        if self.model.is_logged(part.output):
            into.values[:] -= by_run(np.log(self.readings.values[None, part.where]))
        if not order:
            return
        (noise,), weights = (
            self.model.noise_columns(part.output),
            self.readings.scales[part.where] ** 2,
        )
        into.gradients[:] += scored.by_theta
        into.gradients[:, :, noise] += (
            2 * theta[:, :, noise] * by_run(scored.by_variances * weights)
        )
        into.gradients[:, :, moving] -= by_run(scored.by_residuals[:, :, None] * slopes)
        if order > 1:
            white = part.whitened(theta, slopes, variances)
            for row, column in enumerate(moving):
                into.information[:, :, column, moving] += by_run(white[:, :, [row]] * white)

    def _by_runs(self, table: Array, n_runs: int) -> Array:
        if n_runs == 1:
            return table.sum(axis=1, keepdims=True)
        sums = np.zeros((len(table), n_runs, *table.shape[2:]))
        sums[:, self._has_readings] = np.add.reduceat(table, self._firsts, axis=1)
        return sums

    def _information(self, slopes: Array, weights: Array, n_runs: int) -> Array:
        n_moving, weighted = slopes.shape[2], slopes * weights[:, :, :1]
        own = np.zeros((len(slopes), n_runs, len(self._to_names), len(self._to_names)))
        if n_runs == 1:
            own[:, 0, :n_moving, :n_moving] = weighted.mT @ slopes
        else:
            for row in range(n_moving):
                own[:, :, row, :n_moving] = self._by_runs(weighted[:, :, [row]] * slopes, n_runs)
        np.einsum("brii->bri", own)[:, :, n_moving:] = self._by_runs(weights[:, :, 1:], n_runs)
        return self._to_names.T @ own @ self._to_names
