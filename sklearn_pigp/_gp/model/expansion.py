"""Store and evaluate ū, the guess at the fields about which nonlinear terms are linearised.

ū is a posterior mean of the fields, or a weighted average of several. A posterior mean is the prior
mean plus a weighted sum of kernels, so it can be kept as plain arrays, stored with a fitted model,
and evaluated with any of its derivatives at any point.
"""

from collections.abc import Sequence
from typing import TypedDict

import numpy as np

from ..._autodiff import constant
from ..._base.batches import pieces
from ..._base.types import Array
from ..._operators import LinearForm
from ..._operators.terms import Derivative
from ..._processes.blocks import Cross, prior_mean, spans
from ..._processes.processes import Processes
from ..._processes.rows import Rows
from ..._processes.state_space.engine.sweep_records import ADJOINT
from ..._processes.state_space.markov import why_not_markov
from ..._processes.state_space.track import Track

# Covariances are formed so many entries at a time, which bounds memory.
_CHUNK_ENTRIES = 2**20
# Each mean in ū costs time to evaluate, so one with a smaller share than this is dropped.
_NEGLIGIBLE_SHARE = 1e-3
# A noise variance that dwarfs any covariance, yet does not overflow when it is squared.
_HUGE = 1e90


class Mean(TypedDict):
    """One posterior mean of the fields under the parameters `theta`, with its `share` of ū.

    Its value is the prior mean + Σ weights × cov(·, a derivative at points), and `terms` lists each
    derivative with its points and weights. The equations' coefficients are folded into the weights,
    so a mean does not depend on the ū that came before it.
    """

    share: float
    theta: Array
    terms: list[tuple[Derivative, Array, Array]]


# ū is the sum of these means. There are several after a step that went only part of the way.
Expansion = tuple[Mean, ...]


def posterior_mean(model: Processes, theta: Array, basis: Sequence[Rows], alpha: Array) -> Mean:
    """Build the fields' posterior mean under one parameter vector.

    `basis` holds the rows that the process is conditioned on, and `alpha` is their inverse
    covariance times their residuals. Discrepancies and biases are left out.
    """
    found: dict[Derivative, list[tuple[Array, Array]]] = {}
    for rows, span in zip(basis, spans(basis), strict=True):
        for key, coefficient in rows.form.terms:
            if key[0] in model.means:
                alone = Rows.at(rows.label, LinearForm(known=coefficient), rows.points)
                factors = prior_mean(model, theta[None], alone)[0]
                part = rows.points[:, : model.n_inputs], alpha[span] * factors
                found.setdefault(key, []).append(part)
    terms = [
        (key, np.vstack([points for points, _ in parts]), np.concatenate([w for _, w in parts]))
        for key, parts in found.items()
    ]
    return Mean(share=1.0, theta=theta, terms=terms)


def towards(old: Expansion, new: Mean, step: float) -> Expansion:
    """Blend ū with a `new` mean, which gets the share `step` and that of any dropped means."""
    means = [mean | {"share": (1 - step) * mean["share"]} for mean in old]
    kept = [mean for mean in means if mean["share"] > _NEGLIGIBLE_SHARE]
    return (*kept, new | {"share": 1 - sum(mean["share"] for mean in kept)})


def values_at(model: Processes, expansion: Expansion, form: LinearForm, points: Array) -> Array:
    """Evaluate a linear `form` of ū, such as one of its derivatives, at `points`."""
    total, query = np.zeros(len(points)), Rows.at("", form, points)
    for mean in expansion:
        theta = mean["theta"][None]
        values = prior_mean(model, theta, query)[0]
        for key, centres, weights in mean["terms"]:
            if key[0] in form.processes:
                basis = Rows.at("", LinearForm(((key, constant(1.0)),)), centres)
                values += _kernel_sum(model, theta, basis, weights, query)
        total += mean["share"] * values
    return total


def _kernel_sum(model: Processes, theta: Array, basis: Rows, weights: Array, query: Rows) -> Array:
    """Σ weights × cov(basis, query), in linear time if the sum is large and the kernel allows."""
    own = {process: model.formulas[process] for process in query.form.processes}
    if len(basis) * len(query) > _CHUNK_ENTRIES and why_not_markov(model.n_inputs, own) is None:
        # Under noise this large, the smoother's weights are the residuals divided by it.
        track = Track(model, [basis, query])
        moments = track.arranged([_HUGE * weights, 0], 1), track.arranged([_HUGE, np.inf], 1)
        return track.sweep(ADJOINT, theta[:, None], *moments).firsts[0, track.places[1]]
    cross = Cross(model, theta, [basis], query)
    parts = pieces(len(query), _CHUNK_ENTRIES // len(basis))
    return np.hstack([np.zeros(0), *(weights @ cross.value(query.points[p])[0] for p in parts)])
