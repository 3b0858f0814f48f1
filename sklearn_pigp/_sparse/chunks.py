"""The two passes that a sparse solver makes over each chunk of noisy rows.

The first pass, `chunk_sums`, gives the sums from which the objective and the posterior follow. The
second, `chunk_gradients`, needs that posterior, and gives each chunk's part of the gradient.

The basis is the exact rows followed by the inducing variables. With its covariance L Lᵀ, to whiten
is to multiply by L⁻¹. The whitened values of the exact rows are known, and those of the inducing
variables have the prior N(0, I). A chunk enters through A = L⁻¹ cov(basis, chunk), its residuals r,
and its diagonal noise covariance Λ. A name such as `by_noise` is the objective's gradient in the
noise.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from .._base.matrices import column_squares
from .._base.types import Array
from .._gp.model.gp_model import Model
from .._processes.blocks import Block, Cross, PriorMoments, spans
from .._processes.dense.taped import fastest_block
from .._processes.rows import JITTER, Rows

# The objective divides by the noise. With none, this must dwarf the inducing points' own jitter,
# or rounding would steer the fit.
_NOISE_FREE_JITTER = 1e-8
# So many entries of cov(basis, chunk) are kept for the second pass. Array programs hold many times
# as much for each entry as tapes do.
_KEPT_ENTRIES, _KEPT_TAPED_ENTRIES = 2**19, 2**22
# A smaller chunk counts as this many, which bounds their number too.
_LEAST_CHARGE = 2**17


@dataclass
class Basis:
    """The factorised basis at a batch of parameter vectors: all that a chunk needs to know.

    Attributes
    ----------
    inverse_factor
        L⁻¹, of shape (batch, rows, rows).
    known_shift
        The whitened residuals of the exact rows.
    moving
        The number of leading columns in which the inducing points get gradients.
    taped
        Whether compiled code builds the chunks' covariances.
    kept
        Chunks that the first pass keeps for the second, by the identity of their rows. They are
        not sent to other processes.
    """

    theta: Array
    groups: Sequence[Rows]
    inverse_factor: Array
    known_shift: Array
    fitc: bool
    moving: int = 0
    taped: bool = False
    kept: dict[int, Chunk] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "kept": {}}


class Additive:
    """A record of arrays that adds field by field."""

    def __add__(self, other: Self) -> Self:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return type(self)(*(mine + theirs for mine, theirs in pairs))


@dataclass(frozen=True)
class Sums(Additive):
    """The result of the first pass: A Λ⁻¹ Aᵀ, A Λ⁻¹ r, log N(r | 0, Λ), and VFE's penalty.

    Here r is what remains of the residuals once the exact rows are conditioned on. Each array has a
    leading axis of two, for the sum over all noisy rows and that over the `given` ones alone, and
    then an axis for the batch.
    """

    outer: Array
    projected: Array
    scalar: Array
    penalty: Array


@dataclass(frozen=True)
class Belief:
    """The posterior of the whitened basis, in the form that the second pass needs.

    `mean` has the leading axis of `Sums`. The gradient in A is `pull` A Λ⁻¹ plus terms of low rank,
    where the first `pull` is for scored rows and the second for `given` ones. `pull_back` is L⁻ᵀ
    `pull`.
    """

    mean: Array
    pull: Array
    pull_back: Array


@dataclass(frozen=True)
class Gradients(Additive):
    """The result of the second pass: gradients in `theta`, `known_shift` and the basis points.

    `outer` is a part of Σ (∂/∂A) Aᵀ, from which the solver gets the gradient in L.
    """

    theta: Array
    known_shift: Array
    points: Array
    outer: Array


class Chunk:
    """What both passes compute for some noisy rows of one output.

    `cross` is cov(basis, chunk) and `whitened` is A, both of shape (batch, basis, rows).
    `residuals`, the `prior` variance and the `noise` Λ have shape (batch, rows).
    """

    def __init__(self, model: Model, rows: Rows, basis: Basis) -> None:
        self.rows, theta = rows, basis.theta
        marginals = PriorMoments(model, theta, rows)
        self.mean, self.variance = marginals.mean(rows.points), marginals.variance(rows.points)
        cross = Cross(model, theta, basis.groups, rows, slopes=bool(basis.moving))
        self.blocks = cross.blocks(rows.points, fastest_block if basis.taped else Block)
        values = [block.value() for block in self.blocks]
        self.cross = values[0] if len(values) == 1 else np.hstack(values)
        self.whitened = basis.inverse_factor @ self.cross
        self.residuals = rows.values - self.mean.value()
        self.prior = self.variance.value()
        self.noise_column = model.space.names.index(str(rows.noise))
        self.jitter = _NOISE_FREE_JITTER if model.is_noise_free(rows) else JITTER
        self.noise = theta[:, [self.noise_column]] ** 2 * rows.weights + self.jitter * self.prior
        if basis.fitc:
            self.noise += np.maximum(self.gap(), 0)

    def gap(self) -> Array:
        """Each row's prior variance that the basis does not explain."""
        return self.prior - column_squares(self.whitened)

    def residuals_about(self, mean: Array) -> Array:
        """The residuals that remain if the leading whitened basis rows have the values `mean`."""
        return self.residuals - (mean[..., None, :] @ self.whitened[:, : mean.shape[-1]])[..., 0, :]


def chunk_sums(model: Model, rows: Rows, basis: Basis) -> Sums:
    """Make the first pass over a chunk, and keep the chunk for the second if there is room."""
    chunk = Chunk(model, rows, basis)
    root = chunk.noise**-0.5
    penalty = np.zeros(len(root)) if basis.fitc else 0.5 * (chunk.gap() / chunk.noise).sum(axis=1)
    residuals = chunk.residuals_about(basis.known_shift) * root
    room = _KEPT_ENTRIES if Block in map(type, chunk.blocks) else _KEPT_TAPED_ENTRIES
    keep = (len(basis.kept) + 1) * max(chunk.cross.size, _LEAST_CHARGE) <= room
    if keep:
        basis.kept[id(rows)] = chunk
    scaled = np.multiply(chunk.whitened, root[:, None], out=None if keep else chunk.whitened)
    terms = (
        scaled @ scaled.mT,
        (scaled @ residuals[:, :, None])[:, :, 0],
        -0.5 * (residuals**2 + np.log(2 * np.pi * chunk.noise)).sum(axis=1),
        penalty,
    )
    return Sums(*(np.array([term, term * rows.known]) for term in terms))


def chunk_gradients(model: Model, rows: Rows, basis: Basis, belief: Belief) -> Gradients:
    """Make the second pass over a chunk, given the posterior that the first pass led to."""
    chunk = basis.kept.pop(id(rows), None) or Chunk(model, rows, basis)
    precision, whitened = 1 / chunk.noise, chunk.whitened
    # A given row counts in the joint bound, and is taken out again with the given rows' own.
    signs = np.array([1.0, -1.0] if rows.known else [1.0])
    means, net = belief.mean[: len(signs)], signs.sum()
    alphas = chunk.residuals_about(means) * precision
    signed = alphas * signs[:, None, None]

    by_cross = belief.pull_back[int(rows.known)] @ whitened
    unsure = net * (chunk.prior - chunk.gap() if basis.fitc else chunk.prior)
    unsure -= np.einsum("bij,bij->bj", by_cross, chunk.cross)
    by_noise = 0.5 * ((unsure * precision - net) * precision + (signed * alphas).sum(axis=0))
    by_gap = by_noise if basis.fitc else -0.5 * net * precision

    projections = whitened @ signed.transpose(1, 2, 0)
    outer = means.transpose(1, 2, 0) @ projections.mT
    by_cross *= precision[:, None]
    for mean, weights in zip(means[:, :, None] @ basis.inverse_factor, signed, strict=True):
        by_cross += np.multiply(mean.mT, weights[:, None], out=chunk.cross)
    if basis.fitc:
        # FITC's noise depends on A. Under VFE these weights are zero.
        weighted = whitened * (-2 * by_gap - net * precision)[:, None]
        by_cross += basis.inverse_factor.mT @ weighted
        outer += weighted @ whitened.mT

    theta = chunk.mean.gradient(signed.sum(axis=0))
    theta += chunk.variance.gradient(by_gap + chunk.jitter * by_noise)
    column = chunk.noise_column
    theta[:, column] += 2 * basis.theta[:, column] * (by_noise @ rows.weights)
    by_theta, by_lags, by_inputs = pull_blocks(chunk.blocks, basis, by_cross)
    by_shift = projections[:, : basis.known_shift.shape[1]].sum(axis=2)
    return Gradients(sum(by_theta, start=theta), by_shift, by_lags + by_inputs, outer)


def pull_blocks(
    blocks: Sequence[Block], basis: Basis, weights: Array
) -> tuple[list[Array], Array, Array]:
    """Carry `weights`, a gradient in the covariance of the basis with other rows, further back.

    It returns three gradients: in the parameters, block by block; in the basis points, through
    their distances to the other rows; and in the basis points, through the forms' coefficients.
    """
    by_theta, by_points = [], np.zeros((*weights.shape[:2], 2 * basis.moving))
    for block, group, span in zip(blocks, basis.groups, spans(basis.groups), strict=True):
        own, slopes = block.pull(weights[:, span], 0 if group.known else 2 * basis.moving)
        by_theta.append(own)
        by_points[:, span, : slopes.shape[2]] = slopes
    return by_theta, by_points[..., : basis.moving], by_points[..., basis.moving :]
