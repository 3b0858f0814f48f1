"""The likelihood of readings about integrated curves, run by run."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._base.resources import check_memory
from .._base.types import Array
from .._data.readings import Readings
from .._gp.rows import Rows
from .._solvers.factors import invert_factors
from .._solvers.gram import Gram, Pullback
from .._solvers.interface import diagonals
from .integrator import Solution
from .model import ODEModel

MAX_CORRELATED_ROWS = 10_000


class Evaluation(NamedTuple):
    """Shapes (batch, runs), (batch, runs, names) and (batch, runs, names, names)."""

    values: Array
    gradients: Array
    information: Array


@dataclass(frozen=True)
class Correlated:
    """One run's readings of an output that has a discrepancy or a bias."""

    output: str
    run: int
    where: Array
    rows: Rows
    gram: Gram


@dataclass(frozen=True)
class Whitened:
    """L⁻¹ for the covariance L Lᵀ of some residuals, and L⁻¹ times them and their slopes."""

    inverse_factor: Array
    residuals: Array
    slopes: Array
    pullback: Pullback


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
                self.correlated += self._by_run(output, where)
            else:
                self.independent[output] = slice(None) if len(where) == len(readings) else where
        self._columns = {name: model.noise_columns(name) for name in self.independent}
        settings = [column for columns in self._columns.values() for column in columns]
        self._to_names = np.eye(len(model.space.names))[[*model.moving, *settings]]
        self.size = max((len(part.where) for part in self.correlated), default=1)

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

    def whitened(self, part: Correlated, theta: Array, curves: Solution) -> Whitened:
        mu, slopes = curves.values[:, part.where], curves.slopes[:, part.where]
        residuals = part.rows.values - mu
        if self.model.is_logged(part.output):
            residuals, slopes = np.log(part.rows.values / mu), slopes / mu[:, :, None]
        matrices, pullback = part.gram.covariance(theta[:, part.run])
        diagonals(matrices)[:] += self.noise_of(part.output, theta, part.where)[0] ** 2
        inverse = invert_factors(matrices)
        return Whitened(
            inverse, (inverse @ residuals[:, :, None])[:, :, 0], inverse @ slopes, pullback
        )

    def _by_run(self, output: str, where: Array) -> Iterator[Correlated]:
        for own in np.split(where, np.flatnonzero(np.diff(self.readings.runs[where])) + 1):
            remedy = "Thin or average them, or leave out the discrepancy and bias."
            if len(own) > MAX_CORRELATED_ROWS:
                raise ValueError(
                    f"{output!r} has {len(own):,} readings, and a discrepancy or bias serves at "
                    f"most {MAX_CORRELATED_ROWS:,}. {remedy}"
                )
            check_memory(4.0 * len(own) ** 2, f"A discrepancy on {len(own):,} readings", remedy)
            some = self.readings[own]
            rows = Rows(
                output, self.model.added_form(output), some.points, some.values, some.scales**2
            )
            yield Correlated(output, int(some.runs[0]), own, rows, Gram(self.model, [rows]))

    def _add_correlated(
        self, part: Correlated, theta: Array, curves: Solution, order: int, into: Evaluation
    ) -> None:
        white, moving = self.whitened(part, theta, curves), self.model.moving
        volume = np.log(diagonals(white.inverse_factor)).sum(axis=1)
        volume -= np.log(part.rows.values).sum() if self.model.is_logged(part.output) else 0
        misfit = (white.residuals**2).sum(axis=1) + len(part.where) * math.log(2 * math.pi)
        into.values[:, part.run] += volume - misfit / 2
        if not order:
            return
        alpha = white.residuals[:, None] @ white.inverse_factor
        doubled = np.ascontiguousarray(
            alpha.mT * alpha - white.inverse_factor.mT @ white.inverse_factor
        )
        gradients, (noise,) = into.gradients[:, part.run], self.model.noise_columns(part.output)
        gradients[:, noise] += theta[:, part.run, noise] * (diagonals(doubled) @ part.rows.weights)
        gradients[:, moving] += (white.residuals[:, None] @ white.slopes)[:, 0]
        gradients += white.pullback(doubled)
        if order > 1:
            into.information[:, part.run, moving[:, None], moving] += white.slopes.mT @ white.slopes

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
