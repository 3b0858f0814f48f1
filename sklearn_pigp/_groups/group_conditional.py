"""Answer a query about several groups, by asking each group's own problem.

The query is split by group, and the answers are put back in the query's order.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._base.batches import pieces
from .._base.types import Array
from .._problem.conditional import Conditional
from .._problem.problem import Problem
from .._problem.queries import Marginals, Query
from .._results.mixture import marginals_in_chunks


@dataclass(frozen=True)
class GroupedConditional(Conditional):
    """Predictions of a `problem` with groups, at a batch of parameter vectors.

    Different groups' predictions are treated as independent. `root` is the uncertainty of a point
    estimate, in the form that `GroupedProblem` describes.
    """

    problem: Problem
    theta: Array
    root: Array | None

    @property
    def chunk_length(self) -> int:
        # This bounds the memory of a result, which has a row for each parameter vector.
        return 2**21 // len(self.theta)

    def mean(self, query: Query) -> Array:
        means = np.empty((len(self.theta), len(query)))
        for where, own, parts in self._by_group(query):
            means[:, where] = np.vstack([_mean_in_chunks(part, own) for part in parts])
        return means

    def marginals(self, query: Query) -> Marginals:
        places, found = [], []
        for where, own, parts in self._by_group(query):
            places.append(where)
            found.append(Marginals.joined([marginals_in_chunks(part, own) for part in parts], 0))
        whole, order = Marginals.joined(found, 1), np.argsort(np.concatenate(places))
        return type(whole)(*(array[:, order] for array in vars(whole).values()))

    def joint(self, query: Query) -> tuple[Array, Array]:
        means = np.empty((len(self.theta), len(query)))
        covariances = np.zeros((*means.shape, len(query)))
        for where, own, parts in self._by_group(query, joint=True):
            mean, covariance = zip(*(part.joint(own) for part in parts), strict=True)
            means[:, where] = np.concatenate(mean)
            covariances[:, where[:, None], where] = np.concatenate(covariance)
        return means, covariances

    def samples(self, query: Query, count: int, rng: np.random.Generator) -> Array:
        samples = np.empty((len(query), count))
        for where, own, (part,) in self._by_group(query):
            samples[where] = part.samples(own, count, rng)
        return samples

    def _by_group(
        self, query: Query, joint: bool = False
    ) -> Iterator[tuple[Array, Query, Iterable[Conditional]]]:
        """For each group: its positions in the query, its own query, and its conditionals.

        A group may need several conditionals, each for a part of the batch.
        """
        assert query.runs is not None
        order = np.argsort(query.runs, kind="stable")
        for where in np.split(order, np.flatnonzero(np.diff(query.runs[order])) + 1):
            group = int(query.runs[where[0]])
            problem, theta, root = self.problem.one_group(group, self.theta, self.root)
            conditionals = problem.conditionals(theta, joint * len(where), root)
            yield where, replace(query[where], runs=None), conditionals


def _mean_in_chunks(conditional: Conditional, query: Query) -> Array:
    chunks = pieces(len(query), conditional.chunk_length)
    return np.hstack([conditional.mean(query[piece]) for piece in chunks])
