"""The covariances of many small, independent sets of rows, evaluated as one batch.

With many runs of a few readings each, a loop over the runs would spend its time in Python's
overhead. So sets of similar size are padded to one shape and stacked, and a single pass of each
program serves them all.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import accumulate, combinations_with_replacement, pairwise

import numpy as np

from ..._autodiff.program import StackedBases
from ..._base.batches import pieces
from ..._base.matrices import diagonals
from ..._base.types import Array
from ..processes import Processes
from ..rows import Rows
from ..symbols import pair_columns
from .factors import invert_factors
from .gram import Pullback, ignore_empty_rows, means_and_slacks, upper_cells, with_diagonal

# Sets whose sizes differ by less than this factor share a stack, and the smaller are padded.
_PADDING = 1.3
# Up to this order a plain compiled loop beats a call to LAPACK for each matrix.
_SMALL_ORDER = 64
# A batch is split so that its matrices hold about this many numbers, which bounds memory.
_BATCH_ENTRIES = 2**19


def stacks_of(sizes: Sequence[int]) -> Iterator[Array]:
    """Yield the positions of sets of similar size, in stacks that fit the processor's cache.

    Empty sets are left out.
    """
    counts = np.array(sizes)
    classes = np.ceil(np.log(np.maximum(counts, 1)) / np.log(_PADDING))
    for size_class in np.unique(classes[counts > 0]):
        members = np.flatnonzero((classes == size_class) & (counts > 0))
        n_stacks = math.ceil(len(members) * counts[members].max() ** 2 / 2**16)
        yield from np.array_split(members, min(n_stacks, len(members)))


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

    Each kind of rows is padded to the same number in every set. `is_real`, of shape (sets, rows),
    is False for the padding, which gets unit variance and no residual, and so changes nothing.
    """

    def __init__(self, model: Processes, sets: Sequence[Sequence[Rows]]) -> None:
        def kind(rows: Rows) -> tuple[bool, str, str]:
            return not rows.known, rows.label, rows.noise or ""

        by_kind = [{kind(rows): rows for rows in each} for each in sets]
        examples = dict(sorted({k: rows for each in by_kind for k, rows in each.items()}.items()))
        self.groups = list(examples.values())
        padded = (_padded([each.get(k) for each in by_kind], rows) for k, rows in examples.items())
        is_real, points, values, weights = zip(*padded, strict=True)
        self.is_real, self._values = np.hstack(is_real), np.hstack(values)
        self.weights, self.size = np.hstack(weights) * self.is_real, self.is_real.shape[1]
        lengths = [each.shape[1] for each in is_real]
        self.spans = [slice(*ends) for ends in pairwise(accumulate(lengths, initial=0))]
        self._jitter = np.repeat([rows.jitter for rows in self.groups], lengths)
        self._is_real_pair = self.is_real[:, :, None] & self.is_real[:, None]
        bind = partial(StackedBases, n_sets=len(sets))
        self._means, self._slacks = means_and_slacks(model, self.groups, points, bind)
        self._blocks, placed = [], list(zip(self.groups, self.spans, points, strict=True))
        for (left, down, here), (right, across, there) in combinations_with_replacement(placed, 2):
            program, (i, j) = model.covariance(left.form, right.form), upper_cells(down, across)
            bases = bind(pair_columns(program.symbols, here[:, i], there[:, j]))
            self._blocks.append((program, bases, (i + down.start) * self.size + j + across.start))

    def tiled(self, by_set: Array, length: int) -> Array:
        """Repeat an array with a row for each set, until it has `length` rows as `theta` does."""
        return np.tile(by_set, (length // len(by_set), 1))

    def residuals(self, theta: Array) -> tuple[Array, Pullback]:
        """Values minus prior means, with a pullback that takes the gradient in the means."""
        means, pullback = self._means(theta)
        residuals = self.tiled(self._values, len(theta)) - means
        return residuals * self.tiled(self.is_real, len(theta)), pullback

    def covariance(self, theta: Array) -> tuple[Array, Pullback]:
        """A matrix for each row of `theta`, without noise; and the pullback of `with_diagonal`."""
        replays = [(p.replay(p.coefficients(theta), on), cells) for p, on, cells in self._blocks]
        flat = np.zeros((len(theta), self.size**2))
        is_padding = self.tiled(~self.is_real, len(theta))
        for replay, cells in replays:
            flat[:, cells] = replay.value()
        if is_padding.any():
            flat.reshape(-1, *self._is_real_pair.shape)[:] *= self._is_real_pair

        def through_entries(doubled: Array) -> Array:
            diagonals(doubled)[is_padding] = 0.0
            weights = doubled.reshape(len(theta), -1)
            return np.add.reduce([r.gradient(weights.take(cells, axis=1)) for r, cells in replays])

        matrices = flat.reshape(-1, self.size, self.size)
        found = with_diagonal(matrices, through_entries, theta, self._jitter, self._slacks)
        diagonals(matrices)[:] += is_padding
        return found


def _padded(present: Sequence[Rows | None], example: Rows) -> tuple[Array, ...]:
    """Pad one kind of rows in every set. Return which are real, and points, values and weights.

    A short set repeats its last row, and a set without any repeats the `example`'s first.
    """
    lengths = np.array([[len(rows or ())] for rows in present])
    places = np.arange(lengths.max())
    filled = [r[np.minimum(places, len(r) - 1)] if r else example[0 * places] for r in present]
    columns = zip(*((rows.points, rows.values, rows.weights) for rows in filled), strict=True)
    return places < lengths, *map(np.array, columns)


def gaussian_terms(
    inverse: Array, residuals: Array, n_known: int, gradient: bool
) -> tuple[Array, Array, Array]:
    """log p(later rows | the first `n_known`), less its constant, for a batch of Gaussians.

    `inverse` holds L⁻¹ for each covariance K = L Lᵀ. With the values come the gradient in the
    means, α = K⁻¹ `residuals`, and twice the gradient in the covariance, ααᵀ − K⁻¹. Each of these
    is that of all rows less that of the known rows alone, and is empty unless `gradient`.
    """
    z, scored = (inverse @ residuals[:, :, None]).mT, inverse[:, n_known:]
    values = (np.log(diagonals(inverse)) - z[:, 0] ** 2 / 2)[:, n_known:].sum(axis=1)
    if not gradient:
        return values, np.zeros(0), np.zeros(0)
    alpha = z[:, :, n_known:] @ scored
    doubled = alpha.mT * alpha - scored.mT @ scored
    if n_known:
        crossed = alpha.mT * (z[:, :, :n_known] @ inverse[:, :n_known])
        doubled += crossed + crossed.mT
    return values, alpha[:, 0], np.ascontiguousarray(doubled)


class StackedSolver:
    """The likelihood p(scored rows | known rows) of many runs, each with its own set of rows."""

    def __init__(self, model: Processes, sets: Sequence[Sequence[Rows]]) -> None:
        sizes = [sum(map(len, each)) * any(not rows.known for rows in each) for each in sets]
        self._stacks = [
            (runs, StackedGram(model, [sets[i] for i in runs])) for runs in stacks_of(sizes)
        ]
        self._names = model.space.names

    def log_likelihood(self, theta: Array, gradient: bool) -> tuple[Array, Array]:
        """Values by (batch, runs) and gradients, for `theta` of shape (batch, runs, names)."""
        values, gradients = np.zeros(theta.shape[:2]), np.zeros(theta.shape)
        for runs, gram in self._stacks:
            for part in pieces(len(theta), _BATCH_ENTRIES // (len(runs) * gram.size**2)):
                flat = theta[part, runs].reshape(-1, theta.shape[2])
                value, slope = self._evaluate(gram, flat, gradient)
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
        values, alpha, doubled = gaussian_terms(invert_stack(matrices), residuals, known, gradient)
        counts = gram.tiled(gram.is_real[:, known:], len(theta)).sum(axis=1)
        values -= counts * math.log(2 * math.pi) / 2
        if not gradient:
            return values, np.zeros(theta.shape)
        gradients, by_noise = through_mean(alpha), diagonals(doubled) * weights
        for column, span in noises:
            gradients[:, column] += theta[:, column] * by_noise[:, span].sum(axis=1)
        return values, gradients + through_covariance(doubled)
