"""Predictions at one parameter vector, or averaged over many."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from .._base.batches import pieces
from .._base.resources import check_square, evaluating
from .._base.types import Array
from .._data.readings import Readings
from .._data.timeline import Timeline
from .._problem.conditional import Conditional
from .._problem.problem import Problem
from .._problem.queries import Marginals, Query
from .thinning import representative

# Quantiles need every draw's prediction at once. This bounds the numbers that are held for that.
_MIXTURE_ENTRIES = 2**22


class Band(NamedTuple):
    """A predicted mean, with an array of quantiles for each probability that was asked for."""

    mean: Array
    quantiles: list[Array]


@dataclass(frozen=True)
class Mixture:
    """An equal mixture of a problem's predictions, one for each row of `theta`.

    The rows are usually posterior draws. For a point estimate, `root` is a root of the parameters'
    covariance, and each prediction's spread then includes that uncertainty.
    """

    problem: Problem
    theta: Array
    root: Array | None = None

    def with_readings(self, readings: Readings) -> Mixture:
        """Condition on more readings, and update the draws if the parameters learn from them."""
        joined = self._joined(readings)
        if not (problem := joined.problem).description.learns_from_new_readings:
            return joined
        with evaluating(problem.size):
            theta = problem.updated_draws(joined.theta, self.problem, readings.runs)
        return Mixture(problem, theta)

    def along(self, timeline: Timeline | None, *, scored: bool = False, wary: bool) -> Self:
        """Take on a table's signals and groups, and draw values for any new groups.

        The arguments are those of `Predictive.along`.
        """
        if timeline is None:
            return self
        if (problem := self.problem.along(timeline, scored=scored, wary=wary)) is self.problem:
            return self
        has_new_groups = problem.layout.n_runs > self.problem.layout.n_runs
        theta = problem.completed(self.theta) if has_new_groups else self.theta
        return replace(self, problem=problem, theta=theta)

    def as_new_run(self) -> Self:
        """The same parameters, for another experiment that has no signals or readings yet."""
        return replace(self, problem=self.problem.as_new_run())

    def one_group(self, group: int) -> Mixture:
        """The predictions of a single group, as a mixture without groups."""
        if not self.problem.layout.groups:
            return self
        return Mixture(*self.problem.one_group(group, self.theta, self.root))

    def with_uncertainty(self) -> Mixture:
        """A plain mixture that carries the parameters' uncertainty, as draws or as a `root`."""
        return self

    def thinned(self, count: int) -> Mixture:
        """Keep at most `count` of the parameter vectors, chosen to stand for all."""
        if count >= len(self.theta):
            return self
        return Mixture(self.problem, self.theta[representative(self.theta, count)], self.root)

    def mean(self, query: Query) -> Array:
        """The predicted mean of each queried value."""
        total = np.zeros(len(query))
        with evaluating(self.problem.size):
            for conditional in self._conditionals():
                for piece in pieces(len(query), conditional.chunk_length):
                    total[piece] += conditional.mean(query[piece]).sum(axis=0)
        return total / len(self.theta)

    def moments(self, query: Query) -> tuple[Array, Array]:
        """Each value's mean and variance: the mean of variances plus the variance of means."""
        anchor, first, second = np.zeros((3, len(query)))
        with evaluating(self.problem.size):
            for index, conditional in enumerate(self._conditionals()):
                for piece in pieces(len(query), conditional.chunk_length):
                    marginals = conditional.marginals(query[piece])
                    if index == 0:
                        # Sums of squares about a nearby value keep their digits.
                        anchor[piece] = marginals.mean[0]
                    means = marginals.mean - anchor[piece]
                    first[piece] += means.sum(axis=0)
                    second[piece] += (marginals.variance + means**2).sum(axis=0)
        first /= len(self.theta)
        return anchor + first, np.maximum(second / len(self.theta) - first**2, 0)

    def covariance(self, query: Query) -> tuple[Array, Array]:
        """The mean of shape (n,) and the covariance of shape (n, n), for n queried values."""
        check_square(len(query))
        total = np.zeros((len(query), len(query)))
        means: list[Array] = []
        with evaluating(self.problem.size, len(query)):
            for conditional in self._conditionals(len(query)):
                mean, covariance = conditional.joint(query)
                total += covariance.sum(axis=0)
                means.extend(mean)
        centre = np.mean(means, axis=0)
        spread = np.array(means) - centre
        total += spread.T @ spread
        return centre, total / len(self.theta)

    def marginals_of_each(self, queries: Sequence[Query]) -> list[Marginals]:
        """For each query, its values' distributions, with a row for each parameter vector.

        The costly conditioning on the readings is done once for all the queries.
        """
        with evaluating(self.problem.size):
            conditionals = self._conditionals()
            batches = [[marginals_in_chunks(each, q) for q in queries] for each in conditionals]
        return [Marginals.joined(parts, axis=0) for parts in zip(*batches, strict=True)]

    def bands(self, queries: Sequence[Query], probabilities: Sequence[float]) -> list[Band]:
        """The mean and the quantiles at these `probabilities`, for each query."""
        return [
            Band(each.mean.mean(axis=0), [each.mixture_quantile(p) for p in probabilities])
            for each in self.marginals_of_each(queries)
        ]

    def quantiles(self, query: Query, probabilities: list[float]) -> list[Array]:
        """An array of quantiles for each probability, computed in pieces to bound memory."""
        results = np.empty((len(probabilities), len(query)))
        for piece in pieces(len(query), _MIXTURE_ENTRIES // len(self.theta)):
            results[:, piece] = self.bands([query[piece]], probabilities)[0].quantiles
        return list(results)

    def samples(self, query: Query, count: int, rng: np.random.Generator) -> Array:
        """Joint draws of shape (len(query), count), each under one random parameter vector."""
        samples, chosen = np.empty((len(query), count)), rng.integers(len(self.theta), size=count)
        with evaluating(self.problem.size, len(query)):
            for draw in np.unique(chosen):
                one = self if len(self.theta) == 1 else replace(self, theta=self.theta[[draw]])
                (conditional,) = one._conditionals()
                samples[:, chosen == draw] = conditional.samples(query, sum(chosen == draw), rng)
        return samples

    def _joined(self, readings: Readings) -> Self:
        """Add readings to the problem, leaving the shared parameters as they are."""
        self.problem.check_points(readings.points, readings.runs)
        problem = self.problem.with_readings(readings)
        return replace(self, problem=problem, theta=problem.completed(self.theta))

    def _conditionals(self, n_joint: int = 0) -> Iterable[Conditional]:
        """Conditionals that cover `theta` in batches. That of a lone vector is cached."""
        if len(self.theta) > 1:
            return self.problem.conditionals(self.theta, n_joint, self.root)
        return self._only_conditional

    @cached_property
    def _only_conditional(self) -> list[Conditional]:
        return list(self.problem.conditionals(self.theta, 0, self.root))


def marginals_in_chunks(conditional: Conditional, query: Query) -> Marginals:
    """Answer a query of any length, in pieces no longer than the conditional can take."""
    chunks = pieces(len(query), conditional.chunk_length)
    return Marginals.joined([conditional.marginals(query[piece]) for piece in chunks], 1)
