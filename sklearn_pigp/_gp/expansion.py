"""ū, about which nonlinear terms are expanded: a posterior mean, kept as plain data."""

from collections.abc import Sequence
from typing import TypedDict

import numpy as np

from .._autodiff import constant
from .._base.batches import pieces
from .._base.types import Array
from .._operators import LinearForm
from .._operators.terms import Derivative
from .blocks import Cross, PriorMoments, spans
from .processes import Processes
from .rows import Rows

_CHUNK_ENTRIES = 2**20
_NEGLIGIBLE_SHARE = 1e-3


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
                factors = PriorMoments(model, theta[None], alone).mean(rows.points).value()[0]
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
        values = PriorMoments(model, theta, query).mean(points).value()[0]
        for key, centres, weights in mean["terms"]:
            if key[0] in form.processes:
                basis = Rows.at("", LinearForm(((key, constant(1.0)),)), centres)
                cross = Cross(model, theta, [basis], query)
                for piece in pieces(len(points), _CHUNK_ENTRIES // len(centres)):
                    values[piece] += weights @ cross.value(points[piece])[0]
        total += mean["share"] * values
    return total
