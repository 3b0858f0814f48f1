"""Answer queries from a Gaussian process that a solver has conditioned on the readings."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .._base.matrices import diagonals
from .._base.types import Array
from .._problem.conditional import Conditional
from .._problem.queries import Marginals, Query
from .._processes.conditioned import Process
from .._processes.rows import Rows
from .model.gp_model import Model


@dataclass(frozen=True)
class GPConditional(Conditional):
    """Predictions of the outputs, from a `process` that is conditioned on the readings.

    A query names outputs, whereas the process knows only linear forms of the fields. This class
    translates between the two with the help of the `model`, and adds the noise if it is wanted.
    """

    model: Model
    process: Process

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
        return self.mean_alone()(query)

    def mean_alone(self) -> Callable[[Query], Array]:
        model, batch, of_rows = self.model, len(self.process.theta), self.process.mean_alone()

        def mean(query: Query) -> Array:
            means = np.empty((batch, len(query)))
            for where, rows in _by_output(model, query):
                means[:, where] = of_rows(rows)
            return means

        return mean

    def marginals(self, query: Query) -> Marginals:
        means, variances = np.empty((2, len(self.process.theta), len(query)))
        for where, rows in _by_output(self.model, query):
            means[:, where], variance = self.process.marginals(rows)
            variances[:, where] = variance + self._noise(rows.label, query)
        return Marginals(means, variances)

    def joint(self, query: Query) -> tuple[Array, Array]:
        places, groups = zip(*_by_output(self.model, query), strict=True)
        means, covariances = self.process.joint(groups)
        if len(groups) > 1:
            order = np.argsort(np.concatenate(places))
            means, covariances = means[:, order], covariances[:, order[:, None], order]
        for where, rows in zip(places, groups, strict=True):
            diagonals(covariances)[:, where] += self._noise(rows.label, query)
        return means, covariances

    def samples(self, query: Query, count: int, rng: np.random.Generator) -> Array:
        places, groups = zip(*_by_output(self.model, query), strict=True)
        samples = np.empty((len(query), count))
        samples[np.concatenate(places)] = self.process.deviations(groups, count, rng).T
        for where, rows in zip(places, groups, strict=True):
            samples[where] += self.process.mean(rows).T
            if query.include_noise:
                noise = np.sqrt(self._noise(rows.label, query))
                samples[where] += rng.normal(0, noise, (len(where), count))
        return samples

    def _noise(self, output: str, query: Query) -> Array | float:
        """An output's noise variance, of shape (batch, 1); zero if the query leaves noise out."""
        if not query.include_noise:
            return 0.0
        model = self.model
        return self.process.theta[:, [model.space.names.index(model.noise_of(output))]] ** 2


def _by_output(model: Model, query: Query) -> Iterator[tuple[Array, Rows]]:
    """Split a query by output, into the positions of that output's entries and their rows."""
    for index, output in enumerate(model.outputs):
        if len(where := np.flatnonzero(query.outputs == index)):
            form = model.form(output, query.component)
            yield where, Rows.at(output, form, model.locate(query.points[where], planned=True))
