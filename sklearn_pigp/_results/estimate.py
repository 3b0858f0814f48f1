"""Predictions of a point estimate, with bands that allow for the estimate's uncertainty.

The bands come from the delta method, which treats a prediction as linear in the parameters. Their
noise levels are adjusted for being uncertain too, as `noise_levels` explains.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from .._base.resources import evaluating
from .._base.types import Array
from .._data.readings import Readings
from .._problem.queries import Query
from .mixture import Band, Mixture
from .noise_levels import Widening, widening_of


@dataclass(frozen=True, kw_only=True)
class Estimate(Mixture):
    """Predictions whose means are those at the mode, and whose spreads come from a wide mixture.

    The wide mixture is built on first use. It has the widened noise levels, and carries the
    parameters' uncertainty. `theta` has several rows only where new groups' values were drawn.

    Attributes
    ----------
    widening
        Returns the parameters' uncertainty and the factors on the noise levels.
    with_prior, with_noise
        For a refit: whether to use the priors, and whether to treat the noise as uncertain.
    wide
        For a single group's estimate, its part of the wide mixture of all the groups.
    """

    widening: Callable[[], Widening]
    with_prior: bool
    with_noise: bool
    wide: Mixture | None = None

    def with_readings(self, readings: Readings) -> Mixture:
        """Add readings, and move to the new mode if the problem's parameters learn from them."""
        joined = self._joined(readings)
        if not joined.problem.description.learns_from_new_readings:
            return joined
        problem, start = joined.problem, np.median(joined.theta, axis=0, keepdims=True)
        with evaluating(problem.size):
            top = problem.refit(problem.space.coordinates(start)[0], with_prior=self.with_prior)
        mode = problem.space.theta_at(top.point[None])
        widening = cache(partial(widening_of, problem, mode, with_noise=self.with_noise))
        return replace(joined, theta=problem.completed(mode), widening=widening)

    def one_group(self, group: int) -> Mixture:
        if not self.problem.layout.groups:
            return self
        problem, theta, _ = self.problem.one_group(group, self.theta)
        return replace(self, problem=problem, theta=theta, wide=self._wide.one_group(group))

    def with_uncertainty(self) -> Mixture:
        return self._wide

    def moments(self, query: Query) -> tuple[Array, Array]:
        return self.mean(query), self._wide.moments(query)[1]

    def covariance(self, query: Query) -> tuple[Array, Array]:
        return self.mean(query), self._wide.covariance(query)[1]

    def bands(self, queries: Sequence[Query], probabilities: Sequence[float]) -> list[Band]:
        """Quantiles of the wide mixture, at probabilities shifted to follow the heavier tails."""
        widening, outputs, found = self.widening(), self.problem.layout.outputs, []
        for query, each in zip(queries, self._wide.marginals_of_each(queries), strict=True):
            shifted = [[widening.probability(name, p) for name in outputs] for p in probabilities]
            ends = [each.mixture_quantile(np.take(row, query.outputs)) for row in shifted]
            found.append(Band(self.mean(query), list(ends + self._offset(query))))
        return found

    def samples(self, query: Query, count: int, rng: np.random.Generator) -> Array:
        return self._wide.samples(query, count, rng) + self._offset(query)[:, None]

    @cached_property
    def _wide(self) -> Mixture:
        found = self.widening()
        return self.wide or Mixture(self.problem, found.widened(self.theta), found.uncertainty)

    def _offset(self, query: Query) -> Array:
        """The shift that centres the wide mixture on the mode's prediction.

        More noise smooths a Gaussian process's mean, so the two means can differ.
        """
        if (self.widening().factors == 1).all() or not self.problem.description.smooths_readings:
            return np.zeros(len(query))
        curve = replace(query, include_noise=False)
        return self.mean(curve) - self._wide.mean(curve)
