"""Evaluate blocks of a model's means and covariances, for a batch of parameter vectors.

A block is a program evaluated on an array of points, or of pairs of points. In this folder a
"group" is one `Rows` object, and stacked groups make up the rows of a matrix.
"""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from .._autodiff import Program
from .._base.batches import pieces
from .._base.types import Array
from .processes import Processes
from .rows import Rows
from .symbols import pair_columns

# Elementwise work is done on this many entries at a time, which stay in the processor's cache.
TILE_ENTRIES = 2**15


def spans(groups: Sequence[Rows]) -> list[slice]:
    """The slice of rows that each group takes when the groups are stacked in order."""
    return [slice(*ends) for ends in pairwise(accumulate(map(len, groups), initial=0))]


class Block:
    """A program evaluated on pairs of points, whose leading dimensions broadcast together.

    `coefficients` are the program's own, for a batch of parameter vectors.
    """

    def __init__(self, program: Program, coefficients: Array, left: Array, right: Array) -> None:
        self._shape = (len(coefficients), *map(max, left.shape[:-1], right.shape[:-1]))
        columns = pair_columns(program.symbols, left, right)
        self._replay = program.replay(coefficients, program.bind(columns))

    def value(self) -> Array:
        """The values, with the batch's axis followed by the points' leading axes."""
        flat = self._replay.value()
        if flat.shape[1] > 1:
            return flat.reshape(self._shape)
        return flat.repeat(math.prod(self._shape[1:]), axis=1).reshape(self._shape)

    def _slope_sums(self, index: int, weights: Array) -> Array:
        """Weights times one of the program's slopes, summed along each row."""
        slope = self._replay.slope(index)
        if slope.shape[1] == 1:
            return slope * weights.sum(axis=2) if slope.any() else np.zeros(weights.shape[:2])
        return np.einsum("bij,bij->bi", slope.reshape(self._shape), weights)

    def gradient(self, weights: Array) -> Array:
        """The gradient of Σ weights × value in the parameters, of shape (batch, names)."""
        return self._replay.gradient(weights.reshape(len(weights), -1))

    def pull(self, weights: Array, n_slopes: int) -> tuple[Array, Array]:
        """Return `gradient(weights)`, and the weighted row sums of the first `n_slopes` slopes.

        The sums have shape (batch, rows, slopes). See `Processes.covariance` for the slopes.
        """
        sums = np.empty((*weights.shape[:2], n_slopes))
        for index in range(n_slopes):
            sums[:, :, index] = self._slope_sums(index, weights)
        return self.gradient(weights), sums


class PriorMoments:
    """The prior mean and variance of one form, at any points."""

    def __init__(self, model: Processes, theta: Array, rows: Rows) -> None:
        programs = model.mean(rows.form), model.covariance(rows.form, rows.form)
        self._mean, self._variance = ((p, p.coefficients(theta)) for p in programs)

    def mean(self, points: Array) -> Block:
        return Block(*self._mean, points, points)

    def variance(self, points: Array) -> Block:
        return Block(*self._variance, points, points)


def prior_mean(model: Processes, theta: Array, rows: Rows) -> Array:
    """The prior mean of some rows, of shape (batch, rows)."""
    program = model.mean(rows.form)
    return Block(program, program.coefficients(theta), rows.points, rows.points).value()


class Cross:
    """The prior covariance between stacked `groups` and the form of `rows`, at any points."""

    def __init__(
        self,
        model: Processes,
        theta: Array,
        groups: Sequence[Rows],
        rows: Rows,
        *,
        slopes: bool = False,
    ) -> None:
        self._groups, self._batch = groups, len(theta)
        programs = [model.covariance(group.form, rows.form, slopes=slopes) for group in groups]
        self._programs = [(program, program.coefficients(theta)) for program in programs]

    def blocks(self, points: Array, kind: Callable[..., Any] = Block) -> list[Any]:
        """One block for each group, made by `kind`, which takes the arguments of `Block`."""
        pairs = zip(self._programs, self._groups, strict=True)
        return [kind(*program, group.points[:, None], points[None]) for program, group in pairs]

    def value(self, points: Array) -> Array:
        """The whole covariance, of shape (batch, stacked rows, points)."""
        result = np.empty((self._batch, sum(map(len, self._groups)), len(points)))
        places = spans(self._groups)
        for program, group, span in zip(self._programs, self._groups, places, strict=True):
            for piece in pieces(len(group), TILE_ENTRIES // (self._batch * len(points))):
                block = Block(*program, group.points[piece, None], points[None])
                result[:, span][:, piece] = block.value()
        return result
