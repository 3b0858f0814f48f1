"""Find physical parameters, and combinations of them, about which the data say little."""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._base.finding import Finding
from .._base.messages import listed
from .._base.types import Array
from .._inference.laplace import curvature
from .._parameters.density import Density
from .._problem.fittable import SharedPosterior
from .approximation import approximate, steps_at, top_of

_ONLY = "The data determine only"
_QUARTILES = np.array([0.25, 0.75])
# The data's precision in a direction, as a multiple of the prior's.
_WEAK, _NONE = 1.0, 0.05
# A loss of log-likelihood that is no evidence; and, for precise data, the share of a move's whole
# loss that an error of 1% in a fitted power would leave.
_UNNOTICED, _SHARE_LEFT = 0.5, 1e-4


def unidentified(
    shared: SharedPosterior, mode: Array, covariance: Array, skipped: set[str]
) -> list[Finding]:
    """`covariance` is the posterior's, in the coordinates of `mode`."""
    space = shared.space
    names = [n for n in space.learned if space.by_name[n].role == "physical" and n not in skipped]
    if not names:
        return []
    chosen = [space.learned.index(name) for name in names]
    quartiles = np.column_stack([prior._quantile(_QUARTILES) for prior in space.priors.values()])
    widths = np.diff(space.joint.coordinates(quartiles), axis=0)[0, chosen] / 1.35
    # About a magnitude, the coordinates themselves say what would be vague.
    widths = np.minimum(widths, 2.0)
    peak, information = _information(shared, mode, chosen)
    strengths, directions = np.linalg.eigh(information * widths * widths[:, None])
    remaining = (
        directions.T @ (covariance[np.ix_(chosen, chosen)] / widths / widths[:, None]) @ directions
    )
    is_mixed = (np.abs(directions) > 0.1).sum(axis=0) > 1
    weak = ((strengths < _WEAK) & (remaining.diagonal() > 0.5)) | ((strengths < _NONE) & is_mixed)
    projector = directions[:, weak] @ directions[:, weak].T

    findings = []
    n_groups, group_of = connected_components(np.abs(projector) > 0.1)
    for group in (np.flatnonzero(group_of == index) for index in range(n_groups)):
        n_weak = round(float(projector.diagonal()[group].sum()))
        members = tuple(names[index] for index in group)
        if n_weak == len(group):
            message = (
                f"The data barely moved the prior of {listed(members)}. Measure where it matters "
                "more, or fix it at a known value."
            )
        elif n_weak:
            combination = "a combination"
            if n_weak == len(group) - 1:
                firm = np.linalg.eigh(projector[np.ix_(group, group)])[1][:, 0] / widths[group]
                combination = _name_combination(shared, peak, [chosen[i] for i in group], firm)
            message = (
                f"{_ONLY} {combination}, not {listed(members)} separately. Fix one "
                "of them, or write the equation with the combination as one parameter."
            )
        else:
            continue
        findings.append(Finding("unidentified", members, message))
    return findings


def confounded_in_all(
    stand_ins: list[tuple[SharedPosterior, Array]], skipped: set[str]
) -> list[Finding]:
    """The combinations that every one of some simpler problems leaves open."""
    findings: list[Finding] = []
    for number, (shared, start) in enumerate(stand_ins):
        gaussian = approximate(shared, start)
        found = unidentified(shared, gaussian.mean, gaussian.root @ gaussian.root.T, skipped)
        seen = {name for finding in findings for name in finding.parameters}
        # One group may well leave more open than all do together.
        findings = [
            f for f in found if not number or (set(f.parameters) <= seen and _ONLY in f.message)
        ]
        if not findings:
            break
    return findings


def _information(shared: SharedPosterior, mode: Array, chosen: list[int]) -> tuple[Array, Array]:
    """The likelihood's curvature in the chosen coordinates, with the others free to adjust.

    It is taken at the likelihood's own peak: only there is a curved ridge flat to second order.
    """

    def weakened(share: float) -> Density:
        weights = np.ones(len(mode))
        weights[chosen] = share
        return replace(shared.density, prior_weights=weights)

    # A trace of the prior keeps the peak from sliding along a ridge to the edge of the support.
    peak = top_of(replace(shared, density=weakened(0.01)), mode)
    steps = steps_at(shared, peak)
    hessian = np.linalg.inv(steps).T @ curvature(weakened(0.0), peak, steps) @ np.linalg.inv(steps)
    others = [index for index in range(len(mode)) if index not in chosen]
    coupling = hessian[np.ix_(chosen, others)]
    adjusted = coupling @ np.linalg.pinv(hessian[np.ix_(others, others)]) @ coupling.T
    return peak, hessian[np.ix_(chosen, chosen)] - adjusted


def _name_combination(shared: SharedPosterior, peak: Array, members: list[int], firm: Array) -> str:
    """Write the determined direction as a product or a sum, if one holds further out.

    Any combination looks like either close to the peak, so a name must be earned: each member is
    moved a long way, the first makes up for it, and the likelihood must not notice.
    """
    space = shared.space
    mapped = space.joint.map(peak[None])
    values, weights = mapped.value[0, members], firm / mapped.value_slope[0, members]
    powers = weights * values / (weights * values)[0]
    powers = np.where(
        np.abs(powers - powers.round()) < 0.03 * np.abs(powers), powers.round(), powers
    )
    weights = weights / weights[0]
    # For a sum, no move takes the first member more than halfway to zero.
    shifts = np.sign(values) * np.minimum(np.abs(values), np.abs(values[0] / weights)) / 2
    moved = np.tile(mapped.value[0], (2, 2, 2, len(members) - 1, 1))
    for index, member in enumerate(members[1:], start=1):
        for side, sign in enumerate((1, -1)):
            for_product, for_sum = moved[:, :, side, index - 1]
            for_product[:, member] *= 2.0**sign
            for_product[0, members[0]] *= 2.0 ** (-sign * powers[index])
            for_sum[:, member] += sign * shifts[index]
            for_sum[0, members[0]] -= sign * shifts[index] * weights[index]
    trials = np.vstack([mapped.value, moved.reshape(-1, len(peak))])
    top, *heights = shared.density.log_likelihood(space.theta(trials), False)[0]
    made_up, unopposed = np.moveaxis(top - np.reshape(heights, (2, 2, -1)), 1, 0)
    holds = np.abs(made_up) < np.maximum(
        _UNNOTICED, _SHARE_LEFT * np.nan_to_num(unopposed, posinf=0)
    )
    as_product, as_sum = holds.all(axis=1) & (unopposed.max(axis=1) > 4 * _UNNOTICED)
    if not as_product and not as_sum:
        return "a combination"
    # Where both hold, as for a / b = 1, the product is the likelier meaning.
    is_product = as_product and (not as_sum or made_up[0].max() < made_up[1].max() + _UNNOTICED)
    text = space.learned[members[0]]
    for member, power, weight in zip(members[1:], powers[1:], weights[1:], strict=True):
        name, size = space.learned[member], f"{abs(power if is_product else weight):.2g}"
        if is_product:
            text += f" {'*' if power > 0 else '/'} {name}" + (f"^{size}" if size != "1" else "")
        else:
            text += f" {'+' if weight > 0 else '-'} " + (f"{size} * " if size != "1" else "") + name
    return text
