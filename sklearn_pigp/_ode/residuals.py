"""The likelihood of readings about integrated curves, run by run."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.resources import check_memory
from .._base.types import Array
from .._data.readings import Readings
from .._gp.rows import Rows
from .._parameters.density import Evaluation
from .._solvers.factors import invert_factors
from .._solvers.gram import Gram, Pullback
from .._solvers.interface import diagonals
from .._solvers.stacked import StackedGram, invert_stack, stacks_of
from .integrator import Solution
from .model import ODEModel

MAX_CORRELATED_ROWS = 10_000


@dataclass(frozen=True)
class Correlated:
    """Some runs' readings of an output that has a discrepancy or a bias, padded to one length."""

    output: str
    runs: Array
    where: Array
    is_real: Array
    gram: Gram | StackedGram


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
                self.correlated += self._stacks(output, where)
            else:
                self.independent[output] = slice(None) if len(where) == len(readings) else where
        self._columns = {name: model.noise_columns(name) for name in self.independent}
        settings = [column for columns in self._columns.values() for column in columns]
        self._to_names = np.eye(len(model.space.names))[[*model.moving, *settings]]
        self.size = max((part.gram.size for part in self.correlated), default=1)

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
        """With a row for each member of the batch and each of the part's runs."""
        shape, y = (
            (len(theta) * len(part.runs), part.where.shape[1]),
            self.readings.values[part.where],
        )
        mu, slopes = curves.values[:, part.where], curves.slopes[:, part.where]
        residuals = y - mu
        if self.model.is_logged(part.output):
            residuals, slopes = np.log(y / mu), slopes / mu[..., None]
        matrices, pullback = part.gram.covariance(theta[:, part.runs].reshape(shape[0], -1))
        noise = self.noise_of(part.output, theta, part.where.ravel())[0]
        diagonals(matrices)[:] += (noise**2 * part.is_real.ravel()).reshape(shape)
        inverse = invert_stack(matrices) if len(part.runs) > 1 else invert_factors(matrices)
        residuals = inverse @ (residuals * part.is_real).reshape(*shape, 1)
        slopes = inverse @ (slopes * part.is_real[..., None]).reshape(*shape, slopes.shape[-1])
        return Whitened(inverse, residuals[:, :, 0], slopes, pullback)

    def _stacks(self, output: str, where: Array) -> Iterator[Correlated]:
        by_run = np.split(where, np.flatnonzero(np.diff(self.readings.runs[where])) + 1)
        remedy, longest = (
            "Thin or average them, or leave out the discrepancy and bias.",
            max(map(len, by_run)),
        )
        if longest > MAX_CORRELATED_ROWS:
            raise ValueError(
                f"{output!r} has {longest:,} readings, and a discrepancy or bias serves at most "
                f"{MAX_CORRELATED_ROWS:,}. {remedy}"
            )
        check_memory(4.0 * longest**2, f"A discrepancy on {longest:,} readings", remedy)
        for members in stacks_of([len(own) for own in by_run]):
            chosen, form = [by_run[index] for index in members], self.model.added_form(output)
            sets = [[Rows.at(output, form, self.readings.points[own])] for own in chosen]
            gram = StackedGram(self.model, sets) if len(sets) > 1 else Gram(self.model, sets[0])
            padded = np.array([np.pad(own, (0, gram.size - len(own)), "edge") for own in chosen])
            is_real = np.arange(gram.size) < np.array([[len(own)] for own in chosen])
            yield Correlated(output, self.readings.runs[padded[:, 0]], padded, is_real, gram)

    def _add_correlated(
        self, part: Correlated, theta: Array, curves: Solution, order: int, into: Evaluation
    ) -> None:
        white, moving = self.whitened(part, theta, curves), self.model.moving
        shape, constants = (
            (len(theta), len(part.runs)),
            np.full(part.where.shape, math.log(2 * math.pi) / 2),
        )
        if self.model.is_logged(part.output):
            constants += np.log(self.readings.values[part.where])
        values = (np.log(diagonals(white.inverse_factor)) - white.residuals**2 / 2).sum(axis=1)
        into.values[:, part.runs] += values.reshape(shape) - (constants * part.is_real).sum(axis=1)
        if not order:
            return
        alpha = white.residuals[:, None] @ white.inverse_factor
        doubled = np.ascontiguousarray(
            alpha.mT * alpha - white.inverse_factor.mT @ white.inverse_factor
        )
        weights, (noise,) = (
            self.readings.scales[part.where] ** 2 * part.is_real,
            self.model.noise_columns(part.output),
        )
        by_variance = (diagonals(doubled).reshape(*shape, -1) * weights).sum(axis=2)
        gradients = white.pullback(doubled)
        gradients[:, noise] += (theta[:, part.runs, noise] * by_variance).ravel()
        gradients[:, moving] += (white.residuals[:, None] @ white.slopes)[:, 0]
        into.gradients[:, part.runs] += gradients.reshape(*shape, -1)
        if order > 1:
            information = (white.slopes.mT @ white.slopes).reshape(*shape, len(moving), len(moving))
            into.information[:, part.runs[:, None, None], moving[:, None], moving] += information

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
