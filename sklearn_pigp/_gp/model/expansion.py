"""ū, about which nonlinear terms are expanded: a posterior mean, kept as plain data."""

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

_CHUNK_ENTRIES = 2**20
_NEGLIGIBLE_SHARE, _HUGE = 1e-3, 1e90


class Mean(TypedDict):
    """`share` × (the prior mean + Σ weights × cov(·, a derivative at points)), under `theta`.

    It holds no coefficient of a form, so it does not depend on the ū that came before it.
    """

    share: float
    theta: Array
    terms: list[tuple[Derivative, Array, Array]]


# Several, after a damped step.
Expansion = tuple[Mean, ...]


def posterior_mean(model: Processes, theta: Array, basis: Sequence[Rows], alpha: Array) -> Mean:
    """From the weights `alpha` of the rows that one parameter vector is conditioned on."""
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
    means = [mean | {"share": (1 - step) * mean["share"]} for mean in old]
    kept = [mean for mean in means if mean["share"] > _NEGLIGIBLE_SHARE]
    return (*kept, new | {"share": 1 - sum(mean["share"] for mean in kept)})


def expansion_values(
    model: Processes, expansion: Expansion, form: LinearForm, points: Array
) -> Array:
    total, query = np.zeros(len(points)), Rows.at("", form, points)
    for mean in expansion:
        theta = mean["theta"][None]
        values = prior_mean(model, theta, query)[0]
        for key, centres, weights in mean["terms"]:
            if key[0] in form.processes:
                basis = Rows.at("", LinearForm(((key, constant(1.0)),)), centres)
                values += _weighted_sum(model, theta, basis, weights, query)
        total += mean["share"] * values
    return total


def _weighted_sum(
    model: Processes, theta: Array, basis: Rows, weights: Array, query: Rows
) -> Array:
    """Σ weights × cov(basis, query)."""
    own = {process: model.formulas[process] for process in query.form.processes}
    if len(basis) * len(query) > _CHUNK_ENTRIES and why_not_markov(model.n_inputs, own) is None:
        # Under noise this large, the smoother's weights are the residuals divided by it.
        track = Track(model, [basis, query])
        moments = track.arranged([_HUGE * weights, 0], 1), track.arranged([_HUGE, np.inf], 1)
        return track.sweep(ADJOINT, theta[:, None], *moments).firsts[0, track.places[1]]
    cross = Cross(model, theta, [basis], query)
    parts = pieces(len(query), _CHUNK_ENTRIES // len(basis))
    return np.hstack([np.zeros(0), *(weights @ cross.value(query.points[p])[0] for p in parts)])
