"""The likelihood of the readings, given the integrated curves.

The gradient follows by the chain rule from the curves' sensitivities. The curvature is Fisher's
information, which needs only those same first derivatives: with Gaussian noise it is the
Gauss–Newton matrix JᵀJ / noise².
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._base.matrices import diagonals, sums_by_run
from .._base.types import Array
from .._data.readings import Readings
from .._parameters.density import Evaluation
from .._problem.described import LeftOut
from .._processes.conditioned import Process
from .correlated import Correlated, correlated_parts
from .integrator import Solution
from .ode_model import ODEModel


class Residuals:
    """Scores readings, which must be sorted by run, against curves at the same points.

    The readings of an output are `independent` unless it has a discrepancy or a bias, in which case
    they belong to parts that are `correlated`. In the methods, `theta` has shape (batch, runs,
    names).
    """

    def __init__(self, model: ODEModel, readings: Readings, n_runs: int) -> None:
        self.model, self.readings = model, readings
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
        """The arguments `noise` and `relative` of a `Likelihood`, for the readings at `where`."""
        scales, runs = self.readings.scales[where], self.readings.runs[where]
        columns = self._columns.get(output) or self.model.noise_columns(output)
        each = (theta[:, :, c] if theta.shape[1] == 1 else theta[:, runs, c] for c in columns)
        noise, relative, *_ = *(values * scales for values in each), 0.0, 0.0
        return np.sqrt(noise**2 + self.model.floors[output] ** 2), relative

    def evaluate(self, theta: Array, curves: Solution, order: int) -> Evaluation:
        """Each run's log-likelihood, with its derivatives up to `order`.

        Order 1 adds the gradient, and order 2 adds Fisher's information. The information is
        approximate: it leaves out the cross terms of the noise parameters, and for correlated
        readings it covers only the parameters that move the curve.
        """
        (batch, n_runs), y = theta.shape[:2], self.readings.values
        n_moving, n_columns = curves.slopes.shape[2], len(self._to_names)
        # For each reading, `table` holds its log-density and then its gradient, and `weights` holds
        # its information about the curve and then about each noise parameter.
        table = np.zeros((batch, len(y), 1 + n_columns * min(order, 1)))
        weights = np.zeros((batch, len(y), 1 + n_columns - n_moving)) if order > 1 else table
        column = 1 + n_moving
        for output, where in self.independent.items():
            likelihood, mu = self.model.likelihood(output), curves.values[:, where]
            noise = self.noise_of(output, theta, where)
            table[:, where, 0], slopes = likelihood.log_density(y[where], mu, *noise)
            if not order:
                continue
            table[:, where, 1 : 1 + n_moving] = slopes.curve[:, :, None] * curves.slopes[:, where]
            scales = self.readings.scales[where]
            above_floor = np.sqrt(np.maximum(1 - (self.model.floors[output] / noise[0]) ** 2, 0))
            chain = (scales * above_floor, scales)[: len(likelihood.settings)]
            for k, factor in enumerate(chain):
                table[:, where, column + k] = slopes[1 + k] * factor
            if order > 1:
                information = likelihood.information(mu, *noise)
                weights[:, where, 0] = information.curve
                for k, factor in enumerate(chain):
                    weights[:, where, column - n_moving + k] = information[1 + k] * factor**2
            column += len(chain)
        sums = sums_by_run(table, self.readings.runs, n_runs)
        found = Evaluation(
            sums[..., 0],
            sums[..., 1:] @ self._to_names if order else np.zeros(theta.shape),
            self._information(curves.slopes, weights, n_runs) if order > 1 else np.zeros(0),
        )
        for part in self.correlated:
            self._add_correlated(part, theta, curves, order, found)
        return found

    def left_out(self, theta: Array, curves: Solution) -> list[LeftOut]:
        """For each output, how well every reading is predicted from the others.

        The curve is not refitted. One reading hardly moves it, so the plain residual of an
        independent reading stands in for its leave-one-out residual.
        """
        y, misses = self.readings.values, self.readings.values - curves.values
        scores, densities = np.empty((2, *misses.shape))
        for output, where in self.independent.items():
            arguments = y[where], curves.values[:, where], *self.noise_of(output, theta, where)
            scores[:, where] = self.model.likelihood(output).scores(*arguments)
            densities[:, where] = self.model.likelihood(output).log_density(*arguments)[0]
        for part in self.correlated:
            about, variances, _ = self._about_curves(part, theta, curves)
            precision, where = part.precisions(theta, variances), part.where
            miss = -part.score(theta, about, variances, True).by_residuals / precision
            misses[:, where], scores[:, where] = miss, miss * np.sqrt(precision)
            densities[:, where] = 0.5 * (np.log(precision / (2 * np.pi)) - scores[:, where] ** 2)
            if self.model.is_logged(part.output):
                misses[:, where] = -y[where] * np.expm1(-miss)
                densities[:, where] -= np.log(y[where])
        as_given = np.argsort(self.readings.rows)
        whole = LeftOut("", self.readings, misses, scores, densities)[as_given]
        return [
            replace(whole[whole.readings.outputs == index], output=self.model.outputs[index])
            for index in np.unique(whole.readings.outputs)
        ]

    def processes(self, theta: Array, curves: Solution) -> dict[str, tuple[Process, Array]]:
        """Condition the added processes of a single run on its residuals.

        Each output that has any gets its conditioned process, and the curve's slopes at its
        readings.
        """
        found = {}
        for part in self.correlated:
            residuals, variances, slopes = self._about_curves(part, theta, curves)
            found[part.output] = part.process(theta, residuals, variances), slopes
        return found

    def _about_curves(
        self, part: Correlated, theta: Array, curves: Solution
    ) -> tuple[Array, Array, Array]:
        """A part's residuals, noise variances and curve slopes; of the logarithm if "lognormal"."""
        y = self.readings.values[part.where]
        mu, slopes = curves.values[:, part.where], curves.slopes[:, part.where]
        variances = self.noise_of(part.output, theta, part.where)[0] ** 2
        if self.model.is_logged(part.output):
            return np.log(y / mu), variances, slopes / mu[..., None]
        return y - mu, variances, slopes

    def _add_correlated(
        self, part: Correlated, theta: Array, curves: Solution, order: int, into: Evaluation
    ) -> None:
        """Add one correlated part's log-likelihood and derivatives `into` the totals, in place."""
        residuals, variances, slopes = self._about_curves(part, theta, curves)
        scored, moving = part.score(theta, residuals, variances, order > 0), self.model.moving
        by_run = partial(sums_by_run, runs=self.readings.runs[part.where], n_runs=theta.shape[1])
        into.values[:] += scored.values
        if self.model.is_logged(part.output):
            into.values[:] -= by_run(np.log(self.readings.values[None, part.where]))
        if not order:
            return
        (noise,) = self.model.noise_columns(part.output)
        weights = self.readings.scales[part.where] ** 2
        into.gradients[:] += scored.by_theta
        by_noise_squared = by_run(scored.by_variances * weights)
        into.gradients[:, :, noise] += 2 * theta[:, :, noise] * by_noise_squared
        into.gradients[:, :, moving] -= by_run(scored.by_residuals[:, :, None] * slopes)
        if order > 1:
            white = part.whitened(theta, slopes, variances)
            for row, column in enumerate(moving):
                into.information[:, :, column, moving] += by_run(white[:, :, [row]] * white)

    def _information(self, slopes: Array, weights: Array, n_runs: int) -> Array:
        """The independent readings' information, of shape (batch, runs, names, names)."""
        by_run = partial(sums_by_run, runs=self.readings.runs, n_runs=n_runs)
        n_moving, weighted = slopes.shape[2], slopes * weights[:, :, :1]
        own = np.zeros((len(slopes), n_runs, len(self._to_names), len(self._to_names)))
        if n_runs == 1:
            own[:, 0, :n_moving, :n_moving] = weighted.mT @ slopes
        else:
            for row in range(n_moving):
                own[:, :, row, :n_moving] = by_run(weighted[:, :, [row]] * slopes)
        diagonals(own)[:, :, n_moving:] = by_run(weights[:, :, 1:])
        return self._to_names.T @ own @ self._to_names
