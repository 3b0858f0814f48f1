"""Answer queries from a Gaussian process that a solver has conditioned on the readings."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from .._base.types import Array
from .._problem.queries import Marginals, Query
from .._problem.uncertainty import MeanShifts
from .._processes.conditioned import Process, diagonals
from .._processes.rows import Rows


@dataclass(frozen=True)
class GPConditional:
    """`shifts` adds the uncertainty of a point estimate."""

    process: Process
    shifts: MeanShifts = field(default_factory=MeanShifts)

    def __post_init__(self) -> None:
        if not np.isfinite(self.process.weights).all():
            raise ValueError(
                "The covariance of these readings cannot be factorised at the fitted parameters. "
                "Check that the equations' coefficients are finite at their inputs."
            )

    @property
    def chunk_length(self) -> int:
        return self.process.chunk_length

    def mean(self, query: Query) -> Array:
        means = np.empty((len(self.process.theta), len(query)))
        for where, rows in self._by_output(query):
            means[:, where] = self.process.mean(rows)
        return means

    def marginals(self, query: Query) -> Marginals:
        means, variances = np.empty((2, len(self.process.theta), len(query)))
        for where, rows in self._by_output(query):
            means[:, where], variance = self.process.marginals(rows)
            variances[:, where] = variance + self._noise(rows.label, query)
            variances[:, where] += (self.shifts(rows) ** 2).sum(axis=1)
        return Marginals(means, variances)

    def joint(self, query: Query) -> tuple[Array, Array]:
        places, groups = zip(*self._by_output(query), strict=True)
        means, covariances = self.process.joint(groups)
        if self.shifts.means:
            moves = np.vstack([self.shifts(rows) for rows in groups])
            covariances += moves @ moves.T
        if len(groups) > 1:
            order = np.argsort(np.concatenate(places))
            means, covariances = means[:, order], covariances[:, order[:, None], order]
        for where, rows in zip(places, groups, strict=True):
            diagonals(covariances)[:, where] += self._noise(rows.label, query)
        return means, covariances

    def samples(self, query: Query, count: int, rng: np.random.Generator) -> Array:
        places, groups = zip(*self._by_output(query), strict=True)
        samples = np.empty((len(query), count))
        samples[np.concatenate(places)] = self.process.deviations(groups, count, rng).T
        for where, rows in zip(places, groups, strict=True):
            samples[where] += self.process.mean(rows).T
            if query.include_noise:
                samples[where] += rng.normal(
                    0, np.sqrt(self._noise(rows.label, query)), (len(where), count)
                )
        if self.shifts.means:
            moves = np.vstack([self.shifts(rows) for rows in groups])
            samples[np.concatenate(places)] += moves @ rng.standard_normal((moves.shape[1], count))
        return samples

    def _by_output(self, query: Query) -> Iterator[tuple[Array, Rows]]:
        model = self.process.model
        for index, output in enumerate(model.outputs):
            if len(where := np.flatnonzero(query.outputs == index)):
                form = model.form(output, query.component)
                yield where, Rows.at(output, form, model.locate(query.points[where], planned=True))

    def _noise(self, output: str, query: Query) -> Array | float:
        if not query.include_noise:
            return 0.0
        model = self.process.model
        return self.process.theta[:, [model.space.names.index(model.noise_of(output))]] ** 2
