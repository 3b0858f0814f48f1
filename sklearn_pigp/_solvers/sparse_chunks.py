"""The two passes that a sparse solver makes over each chunk of noisy rows.

With basis covariance L Lᵀ, a chunk enters through A = L⁻¹ cov(basis, chunk). The basis starts with
the exact rows, whose whitened values are known; the inducing variables after them are N(0, I).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._base.types import Array
from .._model.blocks import Block, Cross, Marginals, spans
from .._model.model import Model
from .._model.rows import Rows
from .gram import JITTER
from .interface import column_squares


@dataclass(frozen=True)
class Basis:
    """What every chunk needs to know. With `moving`, locations get gradients too."""

    theta: Array
    groups: Sequence[Rows]
    inverse_factor: Array
    known_shift: Array
    fitc: bool
    moving: bool = False


class Additive:
    """A record of arrays that adds field by field."""

    def __add__(self, other: Self) -> Self:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return type(self)(*(mine + theirs for mine, theirs in pairs))


@dataclass(frozen=True)
class Sums(Additive):
    """Over rows with noise Λ and residual r: A Λ⁻¹ Aᵀ, A Λ⁻¹ r, the scalar terms, and VFE's penalty.

    Each has a leading axis of two: over all noisy rows, and over the `given` ones alone.
    """

    outer: Array
    projected: Array
    scalar: Array
    penalty: Array


@dataclass(frozen=True)
class Belief:
    """The inducing variables' mean and covariance, with the leading axis of `Sums`."""

    mean: Array
    covariance: Array


@dataclass(frozen=True)
class Gradients(Additive):
    """In the parameters, the known shift and the basis points; and Σ (∂/∂A) Aᵀ, for L."""

    theta: Array
    known_shift: Array
    points: Array
    outer: Array


class Chunk:
    def __init__(self, model: Model, rows: Rows, basis: Basis) -> None:
        theta, self.n_known = basis.theta, basis.known_shift.shape[1]
        marginals = Marginals(model, theta, rows)
        self.mean, self.variance = marginals.mean(rows.points), marginals.variance(rows.points)
        self.blocks = Cross(model, theta, basis.groups, rows, slopes=basis.moving).blocks(
            rows.points
        )
        values = [block.value() for block in self.blocks]
        self.whitened = basis.inverse_factor @ (
            values[0] if len(values) == 1 else np.hstack(values)
        )
        self.free = self.whitened[:, self.n_known :]
        self.residuals = rows.values - self.mean.value()
        if self.n_known:
            self.residuals -= (basis.known_shift[:, None] @ self.whitened[:, : self.n_known])[:, 0]
        prior = self.variance.value()
        self.gap = prior - column_squares(self.whitened)
        self.noise_column = model.space.names.index(str(rows.noise))
        self.noise = theta[:, [self.noise_column]] ** 2 * rows.weights + JITTER * prior
        if basis.fitc:
            self.noise += np.maximum(self.gap, 0)


def chunk_sums(model: Model, rows: Rows, basis: Basis) -> Sums:
    chunk = Chunk(model, rows, basis)
    root = chunk.noise**-0.5
    residuals, scaled = chunk.residuals * root, chunk.free * root[:, None]
    terms = (
        scaled @ scaled.mT,
        (scaled @ residuals[:, :, None])[:, :, 0],
        -0.5 * (residuals**2 + np.log(2 * np.pi * chunk.noise)).sum(axis=1),
        0.5 * (chunk.gap / chunk.noise).sum(axis=1) * (not basis.fitc),
    )
    return Sums(*(np.stack([term, term * rows.known]) for term in terms))


def chunk_gradients(model: Model, rows: Rows, basis: Basis, belief: Belief) -> Gradients:
    chunk = Chunk(model, rows, basis)
    precision, known = 1 / chunk.noise, chunk.n_known
    # A given row counts in the joint bound, and is taken out again with the given rows' own.
    signs = np.array([1.0, -1.0] if rows.known else [1.0])
    means, net = belief.mean[: len(signs)], signs.sum()
    alphas = (chunk.residuals - (means[:, :, None] @ chunk.free)[:, :, 0]) * precision
    signed = alphas * signs[:, None, None]
    alpha = signed.sum(axis=0)
    unsure = np.tensordot(signs, belief.covariance[: len(signs)], 1) @ chunk.free

    by_noise = np.einsum("bij,bij->bj", unsure, chunk.free) * precision**2 - net * precision
    by_noise = 0.5 * (by_noise + (signed * alphas).sum(axis=0))
    if basis.fitc:
        by_gap = by_noise
    else:
        by_gap = -0.5 * net * precision
        by_noise = by_noise - by_gap * chunk.gap * precision

    by_whitened = chunk.whitened * (-2 * by_gap[:, None])
    unsure *= precision[:, None]
    by_whitened[:, known:] += means.transpose(1, 2, 0) @ signed.transpose(1, 0, 2) - unsure
    by_whitened[:, :known] += basis.known_shift[:, :, None] * alpha[:, None]

    theta = chunk.mean.gradient(alpha) + chunk.variance.gradient(by_gap + JITTER * by_noise)
    theta[:, chunk.noise_column] += (
        2 * basis.theta[:, chunk.noise_column] * (by_noise @ rows.weights)
    )
    by_cross = basis.inverse_factor.mT @ by_whitened
    for block, span in zip(chunk.blocks, spans(basis.groups), strict=True):
        theta += block.gradient(by_cross[:, span])
    return Gradients(
        theta,
        (chunk.whitened[:, :known] @ alpha[:, :, None])[:, :, 0],
        point_gradients(chunk.blocks, basis, by_cross).sum(axis=0),
        by_whitened @ chunk.whitened.mT,
    )


def point_gradients(blocks: Sequence[Block], basis: Basis, weights: Array) -> Array:
    """Of Σ weights × cov(basis, ·) in the basis points: through the lags, and the coefficients."""
    n_inputs = basis.groups[0].points.shape[1] if basis.moving else 0
    gradients = np.zeros((2, *weights.shape[:2], n_inputs))
    for block, rows, span in zip(blocks, basis.groups, spans(basis.groups), strict=True):
        for index in range(0 if rows.known else 2 * n_inputs):
            route, along = divmod(index, n_inputs)
            gradients[route, :, span, along] = block.slope_sums(index, weights[:, span])
    return gradients
