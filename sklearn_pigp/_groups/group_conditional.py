"""Answer a query about several groups, by asking each group's own problem."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._base.batches import pieces
from .._base.types import Array
from .._problem.conditional import Conditional
from .._problem.problem import Problem
from .._problem.queries import Marginals, Query


@dataclass(frozen=True)
class GroupedConditional(Conditional):
    """For a `problem` with groups. Any `root` is as its `conditionals` take it."""

    problem: Problem
    theta: Array
    root: Array | None

    @property
    def chunk_length(self) -> int:
        return 2**21 // len(self.theta)

    def mean(self, query: Query) -> Array:
        means = np.empty((len(self.theta), len(query)))
        for where, own, parts in self._by_group(query):
            means[:, where] = np.vstack(
                [np.hstack([part.mean(own[p]) for p in _chunks(part, own)]) for part in parts]
            )
        return means

    def marginals(self, query: Query) -> Marginals:
        places, found = [], []
        for where, own, parts in self._by_group(query):
            batches = [
                Marginals.joined([part.marginals(own[p]) for p in _chunks(part, own)], 1)
                for part in parts
            ]
            places.append(where)
            found.append(Marginals.joined(batches, 0))
        whole, order = Marginals.joined(found, 1), np.argsort(np.concatenate(places))
        return type(whole)(*(array[:, order] for array in vars(whole).values()))

    def joint(self, query: Query) -> tuple[Array, Array]:
        means = np.empty((len(self.theta), len(query)))
        covariances = np.zeros((*means.shape, len(query)))
        for where, own, parts in self._by_group(query, joint=True):
            mean, covariance = map(
                np.concatenate, zip(*(part.joint(own) for part in parts), strict=True)
            )
            means[:, where], covariances[:, where[:, None], where] = mean, covariance
        return means, covariances

    def samples(self, query: Query, count: int, rng: np.random.Generator) -> Array:
        samples = np.empty((len(query), count))
        for where, own, (part,) in self._by_group(query):
            samples[where] = part.samples(own, count, rng)
        return samples

    def _by_group(
        self, query: Query, joint: bool = False
    ) -> Iterator[tuple[Array, Query, Iterable[Conditional]]]:
        assert query.runs is not None
        order = np.argsort(query.runs, kind="stable")
        for where in np.split(order, np.flatnonzero(np.diff(query.runs[order])) + 1):
            group = int(query.runs[where[0]])
            problem, theta, root = self.problem.one_group(group, self.theta, self.root)
            conditionals = problem.conditionals(theta, joint * len(where), root)
            yield where, replace(query[where], runs=None), conditionals


def _chunks(conditional: Conditional, query: Query) -> Iterator[slice]:
    return pieces(len(query), conditional.chunk_length)
