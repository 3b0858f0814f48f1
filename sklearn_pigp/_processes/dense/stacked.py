"""The covariances of many small, independent sets of rows, evaluated as one batch."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement

import numpy as np

from ..._autodiff.program import StackedBases
from ..._base.batches import pieces
from ..._base.matrices import diagonals
from ..._base.types import Array
from ..processes import Processes
from ..rows import Rows
from ..symbols import pair_columns
from .factors import invert_factors
from .gram import Pullback, ignore_empty_rows, slack_program

# Sets whose sizes differ by less than this factor share a stack, and the smaller are padded.
_PADDING = 1.3
# Up to this order a plain compiled loop beats a call to LAPACK for each matrix.
_SMALL_ORDER = 64
_BATCH_ENTRIES = 2**19


def stacks_of(sizes: Sequence[int]) -> Iterator[Array]:
    """The positions of sets of similar size, in stacks that fit the processor's cache."""
    counts = np.array(sizes)
    classes = np.ceil(np.log(np.maximum(counts, 1)) / np.log(_PADDING))
    for size_class in np.unique(classes[counts > 0]):
        members = np.flatnonzero((classes == size_class) & (counts > 0))
        yield from np.array_split(
            members, min(math.ceil(len(members) * counts[members].max() ** 2 / 2**16), len(members))
        )


def invert_stack(matrices: Array) -> Array:
    """As `invert_factors`, with no Python loop over small matrices."""
    if matrices.shape[1] > _SMALL_ORDER or len(matrices) < 4:
        return invert_factors(matrices)
    # Imported here, since it loads Numba.
    from .engine.small_factors import invert_all

    inverses = np.zeros(matrices.shape)
    invert_all(matrices, inverses)
    return inverses


class StackedGram:
    """As `Gram`, for several `sets` of rows. `theta` has a row for each batch member and set.

    Rows of one kind are padded to a common number. `is_real` marks the others, and padding gets
    unit variance and no residual, so that it changes nothing.
    """

    def __init__(self, model: Processes, sets: Sequence[Sequence[Rows]]) -> None:
        def kind(rows: Rows) -> tuple[bool, str, str]:
            return not rows.known, rows.label, rows.noise or ""

        by_kind = [{kind(rows): rows for rows in each} for each in sets]
        examples = dict(sorted({k: rows for each in by_kind for k, rows in each.items()}.items()))
        self.groups, padded = list(examples.values()), []
        for key, example in examples.items():
            present = [each.get(key, example[:0]) for each in by_kind]
            length = max(map(len, present))
            places = [np.minimum(np.arange(length), len(rows) - 1) for rows in present]
            filled = [
                rows[p] if len(rows) else example[0 * p]
                for rows, p in zip(present, places, strict=True)
            ]
            real = np.arange(length) < np.array([[len(rows)] for rows in present])
            padded.append(
                [
                    real,
                    *(
                        np.array([getattr(rows, n) for rows in filled])
                        for n in ("points", "values", "weights")
                    ),
                ]
            )
        self.is_real, self.values, self.weights = (
            np.concatenate([each[part] for each in padded], axis=1) for part in (0, 2, 3)
        )
        self.weights = self.weights * self.is_real
        self.size, ends = self.is_real.shape[1], np.cumsum([p[0].shape[1] for p in padded])
        self.spans = [slice(end - p[0].shape[1], end) for end, p in zip(ends, padded, strict=True)]
        self._jitter = np.repeat([r.jitter for r in self.groups], np.diff(ends, prepend=0))
        self._pairs = (self.is_real[:, :, None] & self.is_real[:, None]).reshape(len(sets), -1)

        self._means, self._blocks = [], []
        placed = list(zip(self.groups, self.spans, (p[1] for p in padded), strict=True))
        for rows, _, points in placed:
            program = model.mean(rows.form)
            self._means.append(
                (program, StackedBases(pair_columns(program.symbols, points, points), len(sets)))
            )
        self._slacks = [
            (span, program, StackedBases(pair_columns(program.symbols, points, points), len(sets)))
            for rows, span, points in placed
            for program in ([slack_program(model, rows)] if rows.slack else [])
        ]
        for (left, down, here), (right, across, there) in combinations_with_replacement(placed, 2):
            program, shape = (
                model.covariance(left.form, right.form),
                (here.shape[1], there.shape[1]),
            )
            i, j = np.triu_indices(shape[0]) if down == across else np.indices(shape).reshape(2, -1)
            bases = StackedBases(pair_columns(program.symbols, here[:, i], there[:, j]), len(sets))
            self._blocks.append((program, bases, (i + down.start) * self.size + j + across.start))

    def tiled(self, by_set: Array, length: int) -> Array:
        """An array with a row for each set, repeated for each member of a batch."""
        return np.tile(by_set, (length // len(by_set), 1))

    def residuals(self, theta: Array) -> tuple[Array, Pullback]:
        runs = [program.run(program.coefficients(theta), bases) for program, bases in self._means]
        residuals = self.tiled(self.values, len(theta))
        for run, span in zip(runs, self.spans, strict=True):
            residuals[:, span] -= run.value()

        def pullback(weights: Array) -> Array:
            parts = zip(runs, self.spans, strict=True)
            return np.add.reduce([run.gradient(weights[:, span]) for run, span in parts])

        return residuals * self.tiled(self.is_real, len(theta)), pullback

    def covariance(self, theta: Array) -> tuple[Array, Pullback]:
        runs = [
            program.run(program.coefficients(theta), bases) for program, bases, _ in self._blocks
        ]
        flat = np.zeros((len(theta), self.size**2))
        for run, (_, _, cells) in zip(runs, self._blocks, strict=True):
            flat[:, cells] = run.value()
        is_padded = not self.is_real.all()
        if is_padded:
            flat.reshape(-1, *self._pairs.shape)[:] *= self._pairs
        matrices = flat.reshape(-1, self.size, self.size)
        diagonal = diagonals(matrices)
        diagonal *= 1 + self._jitter
        diagonal += self.tiled(~self.is_real, len(theta))
        slacks = [(span, p.run(p.coefficients(theta), bases)) for span, p, bases in self._slacks]
        for span, run in slacks:
            diagonal[:, span] += run.value()

        def pullback(doubled: Array) -> Array:
            by_slack = [run.gradient(diagonals(doubled)[:, span] / 2) for span, run in slacks]
            diagonals(doubled)[:] *= (1 + self._jitter) / 2 * self.tiled(self.is_real, len(theta))
            weights, parts = doubled.reshape(len(theta), -1), zip(runs, self._blocks, strict=True)
            return np.add.reduce(
                [*(run.gradient(weights.take(block[2], axis=1)) for run, block in parts), *by_slack]
            )

        return matrices, pullback


class StackedSolver:
    """log p(scored rows | known rows) for each of many runs. `theta` is (batch, runs, names)."""

    def __init__(self, model: Processes, sets: Sequence[Sequence[Rows]]) -> None:
        sizes = [sum(map(len, each)) * any(not rows.known for rows in each) for each in sets]
        self._stacks = [
            (runs, StackedGram(model, [sets[i] for i in runs])) for runs in stacks_of(sizes)
        ]
        self._names = model.space.names

    def log_likelihood(self, theta: Array, gradient: bool) -> tuple[Array, Array]:
        values, gradients = np.zeros(theta.shape[:2]), np.zeros(theta.shape)
        for runs, gram in self._stacks:
            for part in pieces(len(theta), _BATCH_ENTRIES // (len(runs) * gram.size**2)):
                value, slope = self._evaluate(
                    gram, theta[part, runs].reshape(-1, theta.shape[2]), gradient
                )
                values[part, runs] = value.reshape(-1, len(runs))
                gradients[part, runs] = slope.reshape(-1, len(runs), theta.shape[2])
        return values, gradients

    def _evaluate(self, gram: StackedGram, theta: Array, gradient: bool) -> tuple[Array, Array]:
        matrices, through_covariance = gram.covariance(theta)
        residuals, through_mean = gram.residuals(theta)
        parts = list(zip(gram.groups, gram.spans, strict=True))
        noises = [(self._names.index(rows.noise), span) for rows, span in parts if rows.noise]
        known = sum(span.stop - span.start for rows, span in parts if rows.known)
        weights, diagonal = gram.tiled(gram.weights, len(theta)), diagonals(matrices)
        for column, span in noises:
            diagonal[:, span] += theta[:, [column]] ** 2 * weights[:, span]
        ignore_empty_rows(diagonal[:, :known])
        inverse = invert_stack(matrices)
        z = (inverse @ residuals[:, :, None]).mT
        counts = gram.tiled(gram.is_real[:, known:].sum(axis=1, keepdims=True), len(theta))[:, 0]
        misfit = (z[:, 0, known:] ** 2).sum(axis=1) + counts * math.log(2 * math.pi)
        values = np.log(diagonals(inverse)[:, known:]).sum(axis=1) - misfit / 2
        if not gradient:
            return values, np.zeros(theta.shape)
        # Known rows come first, so the tail of L⁻¹ belongs to p(y | known).
        scored = inverse[:, known:]
        alpha, doubled = z[:, :, known:] @ scored, -(scored.mT @ scored)
        whole = alpha + z[:, :, :known] @ inverse[:, :known]
        doubled += alpha.mT * whole + (whole - alpha).mT * alpha if known else alpha.mT * alpha
        gradients = through_mean(alpha[:, 0])
        for column, span in noises:
            gradients[:, column] += theta[:, column] * (
                diagonals(doubled)[:, span] * weights[:, span]
            ).sum(axis=1)
        return values, gradients + through_covariance(doubled)
