"""Find physical parameters, and combinations of them, about which the data say little.

The likelihood's curvature is measured in units of the priors' widths. An eigenvector with a small
eigenvalue is then a direction in which the data add little to the prior. Parameters that such
directions link are reported together. If the data determine just one combination of them, it is
named where possible, such as "a / b". This is our own heuristic.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from .._base.finding import Finding
from .._base.messages import listed
from .._base.types import Array
from .._inference.laplace import curvature
from .._parameters.density import Density
from .._problem.fittable import SharedPosterior
from .approximation import approximate, find_mode, steps_at

_ONLY = "The data determine only"
_QUARTILES = np.array([0.25, 0.75])


class Tuning:
    # A direction is weak if the data's precision is below the prior's and this share of the prior's
    # variance remains. A combination is also weak if the data give it next to no precision.
    weak_precision, variance_left, no_precision = 1.0, 0.5, 0.05
    # The most that counts as a prior's width. About a magnitude, the coordinates themselves say
    # what would be vague.
    widest_prior = 2.0
    # A parameter with a smaller part in a direction is there by noise, and is not named.
    least_part = 0.1
    # A trace of the prior keeps the peak from sliding along a ridge to the edge of the support.
    prior_trace = 0.01
    # A fitted power within this share of a whole number is taken to be that number.
    power_rounding = 0.03
    # A loss of log-likelihood that is no evidence, and one that clearly is. For precise data, the
    # share of a move's whole loss that an error of 1% in a fitted power would leave.
    unnoticed, noticed, share_left = 0.5, 2.0, 1e-4


def unidentified(
    shared: SharedPosterior, mode: Array, covariance: Array, skipped: set[str]
) -> list[Finding]:
    """Report the poorly determined physical parameters, apart from those `skipped`.

    `covariance` is the posterior's, in the coordinates of `mode`.
    """
    space = shared.space
    names = [n for n in space.learned if space.by_name[n].role == "physical" and n not in skipped]
    if not names:
        return []
    chosen = [space.learned.index(name) for name in names]
    quartiles = np.column_stack([prior._quantile(_QUARTILES) for prior in space.priors.values()])
    ranges = np.diff(space.joint.coordinates(quartiles), axis=0)[0, chosen]
    # A Gaussian's interquartile range is 1.35 standard deviations.
    widths = np.minimum(ranges / 1.35, Tuning.widest_prior)
    peak, information = _information(shared, mode, chosen)
    strengths, directions = np.linalg.eigh(information * widths * widths[:, None])
    scaled = covariance[np.ix_(chosen, chosen)] / widths / widths[:, None]
    is_wide = (directions.T @ scaled @ directions).diagonal() > Tuning.variance_left
    is_mixed = (np.abs(directions) > Tuning.least_part).sum(axis=0) > 1
    weak = (strengths < Tuning.weak_precision) & is_wide
    weak |= (strengths < Tuning.no_precision) & is_mixed
    projector = directions[:, weak] @ directions[:, weak].T

    findings = []
    n_groups, group_of = connected_components(np.abs(projector) > Tuning.least_part)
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
        message += (
            f" inspection.profile(model, {members[0]!r}) shows how far it can move, and "
            "inspection.next_measurements(model, candidates) what to measure."
        )
        findings.append(Finding("unidentified", members, message))
    return findings


def confounded_in_all(
    stand_ins: list[tuple[SharedPosterior, Array]], skipped: set[str]
) -> list[Finding]:
    """Report what the data leave undetermined in every one of some simpler posteriors.

    Each of the `stand_ins` comes with a start. See `SharedPosterior.stand_ins`.
    """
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
    """The likelihood's peak, and its curvature there in the `chosen` coordinates.

    The other coordinates are free to adjust. The posterior's mode would not do, since a curved
    ridge is flat to second order only at the likelihood's own peak.
    """

    def weakened(share: float) -> Density:
        weights = np.ones(len(mode))
        weights[chosen] = share
        return replace(shared.density, prior_weights=weights)

    peak = find_mode(replace(shared, density=weakened(Tuning.prior_trace)), mode)
    steps = steps_at(shared, peak)
    hessian = np.linalg.inv(steps).T @ curvature(weakened(0.0), peak, steps) @ np.linalg.inv(steps)
    others = [index for index in range(len(mode)) if index not in chosen]
    coupling = hessian[np.ix_(chosen, others)]
    adjusted = coupling @ np.linalg.pinv(hessian[np.ix_(others, others)]) @ coupling.T
    return peak, hessian[np.ix_(chosen, chosen)] - adjusted


def _name_combination(shared: SharedPosterior, peak: Array, members: list[int], firm: Array) -> str:
    """Write the well-determined direction `firm` as a product or a sum of the `members`.

    Close to the peak, any combination looks like both. So each member is moved a long way, and the
    first is moved to make up for it. A formula holds if the likelihood then barely changes, though
    it falls without the second move. If neither holds, the result is "a combination".
    """
    space = shared.space
    mapped = space.joint.map(peak[None])
    values, weights = mapped.value[0, members], firm / mapped.value_slope[0, members]
    powers = weights * values / (weights * values)[0]
    is_whole = np.abs(powers - powers.round()) < Tuning.power_rounding * np.abs(powers)
    powers = np.where(is_whole, powers.round(), powers)
    weights = weights / weights[0]
    # For a sum, no move takes the first member more than halfway to zero.
    shifts = np.sign(values) * np.minimum(np.abs(values), np.abs(values[0] / weights)) / 2
    # The axes: product or sum, made up for or not, up or down, the member moved, the parameters.
    at_peak = space.theta_at(peak[None])[:, [*map(space.names.index, space.learned)]]
    moved = np.tile(at_peak[0], (2, 2, 2, len(members) - 1, 1))
    for index, member in enumerate(members[1:], start=1):
        for side, sign in enumerate((1, -1)):
            for_product, for_sum = moved[:, :, side, index - 1]
            for_product[:, member] *= 2.0**sign
            for_product[0, members[0]] *= 2.0 ** (-sign * powers[index])
            for_sum[:, member] += sign * shifts[index]
            for_sum[0, members[0]] -= sign * shifts[index] * weights[index]
    trials = np.vstack([at_peak, moved.reshape(-1, len(peak))])
    top, *heights = shared.density.log_likelihood(space.theta(trials), False)[0]
    made_up, unopposed = np.moveaxis(top - np.reshape(heights, (2, 2, -1)), 1, 0)
    allowed = np.maximum(Tuning.unnoticed, Tuning.share_left * np.nan_to_num(unopposed, posinf=0))
    holds = (np.abs(made_up) < allowed).all(axis=1)
    as_product, as_sum = holds & (unopposed.max(axis=1) > Tuning.noticed)
    if not as_product and not as_sum:
        return "a combination"
    # Where both hold, as for a / b = 1, the product is the likelier meaning.
    product_loss, sum_loss = made_up.max(axis=1)
    is_product = as_product and (not as_sum or product_loss < sum_loss + Tuning.unnoticed)
    text = space.learned[members[0]]
    for member, power, weight in zip(members[1:], powers[1:], weights[1:], strict=True):
        name, size = space.learned[member], f"{abs(power if is_product else weight):.2g}"
        if is_product:
            text += f" {'*' if power > 0 else '/'} {name}" + (f"^{size}" if size != "1" else "")
        else:
            text += f" {'+' if weight > 0 else '-'} " + (f"{size} * " if size != "1" else "") + name
    return text
