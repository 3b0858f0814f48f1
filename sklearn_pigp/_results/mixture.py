"""Predictions at one parameter vector, or averaged over many."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.batches import pieces
from .._base.resources import check_square
from .._base.types import Array
from .._data.readings import Readings
from .._problem.problem import Conditional, Problem
from .._problem.queries import Marginals, Query
from .thinning import representative

_MIXTURE_ENTRIES = 2**22


class Band(NamedTuple):
    mean: Array
    quantiles: list[Array]


class Mixture:
    """An equal mixture of a problem's predictions, one for each row of `theta`."""

    def __init__(self, problem: Problem, theta: Array) -> None:
        self.problem, self.theta = problem, theta
        self._only: list[Conditional] = []

    def with_readings(self, readings: Readings) -> Mixture:
        joined = self._joined(readings)
        if not (problem := joined.problem).learns_from_new_readings:
            return joined
        with problem.threads(), np.errstate(all="ignore"):
            return Mixture(
                problem, problem.updated_draws(joined.theta, self.problem, readings.runs)
            )

    def for_inputs(self, X: Any, *, scored: bool = False, wary: bool = False) -> Mixture:
        problem = self.problem.for_inputs(X, scored=scored, wary=wary)
        if problem is self.problem:
            return self
        has_new_groups = problem.layout.n_runs > self.problem.layout.n_runs
        return self._like(problem, problem.completed(self.theta) if has_new_groups else self.theta)

    def as_new_run(self) -> Mixture:
        return self._like(self.problem.as_new_run(), self.theta)

    def one_group(self, group: int) -> Mixture:
        return (
            Mixture(*self.problem.one_group(self.theta, group))
            if self.problem.layout.groups
            else self
        )

    def thinned(self, count: int) -> Mixture:
        """At most `count` of the parameter vectors, chosen to stand for all."""
        if count >= len(self.theta):
            return self
        return Mixture(self.problem, self.theta[representative(self.theta, count)])

    def mean(self, query: Query) -> Array:
        total = np.zeros(len(query))
        with self.problem.threads():
            for conditional in self._conditionals():
                for piece in pieces(len(query), conditional.chunk_length):
                    total[piece] += conditional.mean(query[piece]).sum(axis=0)
        return total / len(self.theta)

    def moments(self, query: Query) -> tuple[Array, Array]:
        """The mean, and the mean of variances plus the variance of means."""
        anchor, first, second = np.zeros((3, len(query)))
        with self.problem.threads():
            for index, conditional in enumerate(self._conditionals()):
                for piece, marginals in _in_chunks(conditional, query):
                    if index == 0:
                        # Sums of squares about a nearby value keep their digits.
                        anchor[piece] = marginals.mean[0]
                    means = marginals.mean - anchor[piece]
                    first[piece] += means.sum(axis=0)
                    second[piece] += (marginals.variance + means**2).sum(axis=0)
        first /= len(self.theta)
        return anchor + first, np.maximum(second / len(self.theta) - first**2, 0)

    def covariance(self, query: Query) -> tuple[Array, Array]:
        check_square(len(query))
        total = np.zeros((len(query), len(query)))
        means: list[Array] = []
        with self.problem.threads(len(query)):
            for conditional in self._conditionals(len(query)):
                mean, covariance = conditional.joint(query)
                total += covariance.sum(axis=0)
                means.extend(mean)
        centre = np.mean(means, axis=0)
        spread = np.array(means) - centre
        total += spread.T @ spread
        return centre, total / len(self.theta)

    def marginals_of_each(self, queries: Sequence[Query]) -> list[Marginals]:
        """With a row for each parameter vector. It conditions once for all the queries."""
        with self.problem.threads():
            batches = [
                [Marginals.joined([m for _, m in _in_chunks(conditional, q)], 1) for q in queries]
                for conditional in self._conditionals()
            ]
        return [Marginals.joined(parts, axis=0) for parts in zip(*batches, strict=True)]

    def bands(self, queries: Sequence[Query], probabilities: Sequence[float]) -> list[Band]:
        return [
            Band(each.mean.mean(axis=0), [each.mixture_quantile(p) for p in probabilities])
            for each in self.marginals_of_each(queries)
        ]

    def quantiles(self, query: Query, probabilities: list[float]) -> list[Array]:
        results = np.empty((len(probabilities), len(query)))
        for piece in pieces(len(query), _MIXTURE_ENTRIES // len(self.theta)):
            results[:, piece] = self.bands([query[piece]], probabilities)[0].quantiles
        return list(results)

    def samples(self, query: Query, count: int, rng: np.random.Generator) -> Array:
        """Shape (len(query), count). Each sample comes from one parameter vector."""
        samples, chosen = np.empty((len(query), count)), rng.integers(len(self.theta), size=count)
        with self.problem.threads(len(query)):
            for draw in np.unique(chosen):
                one = self if len(self.theta) == 1 else Mixture(self.problem, self.theta[[draw]])
                (conditional,) = one._conditionals()
                samples[:, chosen == draw] = conditional.samples(query, sum(chosen == draw), rng)
        return samples

    def _like(self, problem: Problem, theta: Array) -> Mixture:
        return Mixture(problem, theta)

    def _joined(self, readings: Readings) -> Mixture:
        """With further readings, and the shared parameters as they were."""
        self.problem.check_points(readings.points, readings.runs)
        problem = self.problem.with_readings(readings)
        return self._like(problem, problem.completed(self.theta))

    def _conditionals(self, n_joint: int = 0) -> Iterable[Conditional]:
        if len(self.theta) > 1:
            return self.problem.conditionals(self.theta, n_joint)
        self._only = self._only or list(self.problem.conditionals(self.theta))
        return self._only


def _in_chunks(conditional: Conditional, query: Query) -> Iterator[tuple[slice, Marginals]]:
    for piece in pieces(len(query), conditional.chunk_length):
        yield piece, conditional.marginals(query[piece])
