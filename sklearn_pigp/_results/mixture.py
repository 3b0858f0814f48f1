"""Predictions at one parameter vector, or averaged over many."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .._base.messages import warn
from .._base.resources import check_memory
from .._base.types import Array
from .._data.readings import Readings
from .._gp.blocks import pieces
from .._gp.rows import Rows
from .._problems.gp import Problem
from .._solvers.interface import Conditional, Solver, diagonals, threads_for

_CHUNK_ENTRIES = 2**18
_MIXTURE_ENTRIES = 2**22


@dataclass(frozen=True)
class Query:
    """A flat list of wanted values: output `outputs[i]` at `points[i]`."""

    points: Array
    outputs: Array
    component: str = "process"
    include_noise: bool = False

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, index: Any) -> Query:
        return Query(self.points[index], self.outputs[index], self.component, self.include_noise)


class Mixture:
    """An equal mixture of Gaussian processes, one for each row of `theta`."""

    def __init__(self, problem: Problem, theta: Array, solver: Solver | None = None) -> None:
        self.problem, self.theta = problem, theta
        self._solver = solver or problem.solver
        self._only: Conditional | None = None

    def with_readings(self, readings: Readings) -> Mixture:
        self.check_domain(readings.points)
        return Mixture(self.problem, self.theta, self._solver.with_readings(readings))

    def check_domain(self, points: Array) -> None:
        grid, system = self.problem.grid, self.problem.system
        if grid is None or all(constraint.place for constraint in system.constraints):
            return
        low, high = np.minimum(points.min(0), grid.low), np.maximum(points.max(0), grid.high)
        outside = (high - low) > (grid.high - grid.low) * (1 + 1e-9)
        if outside.any():
            wider = {
                n: (float(low[i]), float(high[i]))
                for i, n in enumerate(system.inputs)
                if outside[i]
            }
            warn(
                "Some points lie outside the domain in which the laws were enforced, so results "
                f"there do not obey them. Refit with the operator's domain={wider}."
            )

    def mean(self, query: Query) -> Array:
        total = np.zeros(len(query))
        with threads_for(self._solver):
            for conditional in self._conditionals():
                for where, rows in self._groups(query, self._chunk_length(conditional)):
                    total[where] += conditional.mean(rows).sum(axis=0)
        return total / len(self.theta)

    def moments(self, query: Query) -> tuple[Array, Array]:
        """The mean, and the mean of variances plus the variance of means."""
        anchor, first, second = np.zeros((3, len(query)))
        for index, where, means, variances in self._marginals(query):
            if index == 0:
                # Sums of squares about a nearby value keep their digits.
                anchor[where] = means[0]
            means = means - anchor[where]
            first[where] += means.sum(axis=0)
            second[where] += (variances + means**2).sum(axis=0)
        first /= len(self.theta)
        return anchor + first, np.maximum(second / len(self.theta) - first**2, 0)

    def covariance(self, query: Query) -> tuple[Array, Array]:
        total = np.zeros(_square(len(query)))
        means: list[Array] = []
        with threads_for(self._solver, len(query)):
            for conditional in self._conditionals(len(query)):
                mean, covariance = self._joint(conditional, query)
                total += covariance.sum(axis=0)
                means.extend(mean)
        centre = np.mean(means, axis=0)
        spread = np.array(means) - centre
        total += spread.T @ spread
        return centre, total / len(self.theta)

    def quantiles(self, query: Query, probabilities: list[float]) -> list[Array]:
        results = np.empty((len(probabilities), len(query)))
        for piece in pieces(len(query), _MIXTURE_ENTRIES // len(self.theta)):
            means, stds = np.empty((2, len(self.theta), piece.stop - piece.start))
            for index, where, mean, variance in self._marginals(query[piece]):
                draws = slice(index, index + len(mean))
                means[draws, where], stds[draws, where] = mean, np.sqrt(variance)
            results[:, piece] = [_mixture_quantile(means, stds, p) for p in probabilities]
        return list(results)

    def samples(self, query: Query, count: int, rng: np.random.Generator) -> Array:
        """Shape (len(query), count). Each sample comes from one parameter vector."""
        _square(len(query))
        samples, chosen = np.empty((len(query), count)), rng.integers(len(self.theta), size=count)
        with threads_for(self._solver, len(query)):
            for draw in np.unique(chosen):
                (mean,), (covariance,) = self._joint(self._condition(self.theta[[draw]]), query)
                normal = rng.standard_normal((len(query), (chosen == draw).sum()))
                samples[:, chosen == draw] = (
                    mean[:, None] + _root(covariance, query.outputs) @ normal
                )
        return samples

    def _condition(self, theta: Array) -> Conditional:
        if self._only is not None:
            return self._only
        with np.errstate(all="ignore"):
            conditional = self._solver.condition(theta)
        if not np.isfinite(conditional.shift).all():
            raise ValueError(
                "The covariance of these readings cannot be factorised at the fitted parameters. "
                "Check that the equations' coefficients are finite at their inputs."
            )
        if len(self.theta) == 1:
            self._only = conditional
        return conditional

    def _conditionals(self, n_wanted: int = 0) -> Iterator[Conditional]:
        batch = _CHUNK_ENTRIES // 8 // max(self._solver.size, n_wanted) ** 2
        return (self._condition(self.theta[part]) for part in pieces(len(self.theta), batch))

    def _chunk_length(self, conditional: Conditional) -> int:
        return max(_CHUNK_ENTRIES // (self._solver.size * len(conditional.theta)), 256)

    def _groups(self, query: Query, length: int) -> Iterator[tuple[Array, Rows]]:
        model = self.problem.model
        for index, output in enumerate(model.outputs):
            form, where = (
                model.form(output, query.component),
                np.flatnonzero(query.outputs == index),
            )
            for piece in pieces(len(where), length):
                yield where[piece], Rows.at(output, form, query.points[where[piece]])

    def _noise(self, theta: Array, output: str, query: Query) -> Array | float:
        if not query.include_noise:
            return 0.0
        model = self.problem.model
        return theta[:, [model.space.names.index(model.noise_of(output))]] ** 2

    def _marginals(self, query: Query) -> Iterator[tuple[int, Array, Array, Array]]:
        """For each batch and chunk: the batch's first draw, the rows, their means and variances."""
        index = 0
        with threads_for(self._solver):
            for conditional in self._conditionals():
                for where, rows in self._groups(query, self._chunk_length(conditional)):
                    means, variances = conditional.marginals(rows)
                    yield (
                        index,
                        where,
                        means,
                        variances + self._noise(conditional.theta, rows.label, query),
                    )
                index += len(conditional.theta)

    def _joint(self, conditional: Conditional, query: Query) -> tuple[Array, Array]:
        places, groups = zip(*self._groups(query, len(query)), strict=True)
        means, covariances = conditional.joint(groups)
        if len(groups) > 1:
            order = np.argsort(np.concatenate(places))
            means, covariances = means[:, order], covariances[:, order[:, None], order]
        for where, rows in zip(places, groups, strict=True):
            diagonals(covariances)[:, where] += self._noise(conditional.theta, rows.label, query)
        return means, covariances


def _square(size: int) -> tuple[int, int]:
    remedy = "Ask for fewer points, or use return_std."
    check_memory(5.0 * size**2, f"The joint covariance of {size:,} predictions", remedy)
    return size, size


def _root(covariance: Array, outputs: Array) -> Array:
    """A square root that tolerates singular matrices, and outputs of very different sizes."""
    scale = np.ones(len(outputs))
    for output in np.unique(outputs):
        scale[outputs == output] = np.sqrt(covariance.diagonal()[outputs == output].max()) or 1
    variances, axes = np.linalg.eigh(covariance / scale / scale[:, None])
    return scale[:, None] * (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T


def _mixture_quantile(means: Array, stds: Array, probability: float) -> Array:
    """Bisect between the smallest and the largest of the components' own quantiles."""
    own = means + stds * special.ndtri(probability)
    low, high = own.min(axis=0), own.max(axis=0)
    with np.errstate(all="ignore"):
        for _ in range(30 if len(means) > 1 else 0):
            middle = (low + high) / 2
            below = special.ndtr((middle - means) / stds).mean(axis=0) < probability
            low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (low + high) / 2
