"""A Gaussian that stands in for the likelihood of the weights, made at one estimate.

It has the likelihood's gradient and Fisher's information there, and is kept as a few made-up
readings: `targets` = `design` @ weights + `effects` @ moves + normal noise. The *moves* are those
of the other parameters from their `anchors`, on a log scale where they are positive.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._base.types import Array
from .._groups.group_terms import GroupTerms
from .._groups.grouped_problem import GroupedProblem, inner_of
from .._parameters.pooling import GroupedSpace
from .._problem.runs import RunsProblem

AnyProblem = RunsProblem | GroupedProblem


class Tuning:
    # Directions with less than this share of the largest information are lost in its rounding.
    least_information = 1e-13
    # The rise in the log of a noise level over which the weights' volume is differenced.
    noise_step = 0.05


@dataclass(frozen=True)
class StandIn:
    """The made-up readings, and the parameters that they `follow`.

    The made-up noise follows the real one. If it did not, weights that can pass through every
    reading would drive the real noise to zero. `swelling` says how much each move widens the
    weights' posterior, as a share of what the same rise in all the noise would do.
    """

    design: Array
    targets: Array
    follows: tuple[str, ...]
    anchors: Array
    is_logged: Array
    effects: Array
    swelling: Array

    @classmethod
    def empty(cls, n_weights: int) -> StandIn:
        """The stand-in for no readings at all."""
        none = np.zeros(0)
        return cls(np.zeros((0, n_weights)), none, (), none, none > 0, np.zeros((0, 0)), none)

    @property
    def shares(self) -> Array:
        """The slope, in each move, of the log of the made-up noise's sd. They sum to at most 1."""
        return self.swelling / max(self.swelling.sum(), 1.0)

    def moves(self, values: Array) -> tuple[Array, Array]:
        """The moves for these values of the followed parameters, and their slopes in the values."""
        ratios = np.where(self.is_logged, values / self.anchors, 1.0)
        moves = np.where(self.is_logged, np.log(ratios), values - self.anchors)
        return moves, 1 / np.where(self.is_logged, values, 1.0)


def likelihood_near(problem: AnyProblem, theta: Array) -> tuple[Array, Array]:
    """The log-likelihood's gradient and information in the learned shared values, at one `theta`.

    Any groups' own values are integrated out. The gradient is NaN if the readings are impossible.
    """
    inner = inner_of(problem)
    if not isinstance(problem, GroupedProblem):
        with np.errstate(all="ignore"):
            found, copies = inner.by_run(theta[None, None], 2), inner.space.copies
        values, gradient, information = (each[0, 0] for each in found)
        return copies @ gradient + 0 * values, copies @ information @ copies.T
    space = GroupedSpace(inner.space.uncoupled(), problem.layout.groups, problem.settled)
    (phi, z), count = space.split_one(space.coordinates(theta)), space.n_shared
    terms = GroupTerms(space, inner.by_run, True)(phi[None], z[None], 2, whole=True)
    gradients, curvatures = terms.gradients[0], terms.curvatures[0]
    gradients[terms.values[0] == -np.inf] = np.nan
    own = curvatures[:, count:, count:] + 1e-9 * np.eye(space.n_own)
    follows = np.linalg.solve(own, curvatures[:, count:, :count]).mT
    information = (curvatures[:, :count, :count] - follows @ curvatures[:, count:, :count]).sum(
        axis=0
    )
    gradient = (gradients[:, :count] - (follows @ gradients[:, count:, None])[..., 0]).sum(axis=0)
    slopes = space.shared.joint.map(phi[None]).value_slope[0]
    return gradient / slopes, information / np.outer(slopes, slopes)


def stand_in_at(problem: AnyProblem, theta: Array, root: Array) -> StandIn | None:
    """The stand-in at one `theta`, where `root` is a root of the weights' prior covariance.

    There is none where the readings are impossible.
    """
    space, (gradient, information) = problem.space.shared, likelihood_near(problem, theta)
    if not (np.isfinite(information).all() and np.isfinite(gradient).all()):
        return None
    values = theta[[space.names.index(name) for name in space.learned]]
    weights, noises = space.weight_axes, np.flatnonzero(space.with_role("noise")).tolist()
    followed = [*space.physical, *noises]
    is_logged = np.array([not space.priors[space.learned[i]]._is_signed() for i in followed], bool)

    # Functions may have different units, so each weight is measured against its prior.
    units, block = np.linalg.norm(root, axis=1), np.ix_(weights, weights)
    sizes, axes = np.linalg.eigh(information[block] * np.outer(units, units))
    is_kept = sizes > Tuning.least_information * sizes.max()
    sizes, axes = np.sqrt(sizes[is_kept, None]), axes[:, is_kept].T
    design, whiten = sizes * axes / units, axes * units / sizes
    effects = whiten @ information[np.ix_(weights, followed)]

    def log_volume(information: Array) -> float:
        precisions = np.linalg.eigvalsh(
            np.nan_to_num(root.T @ information[block] @ root, posinf=0, neginf=0)
        )
        return -float(np.log1p(np.maximum(precisions, 0)).sum()) / 2

    swelling, at_present = np.zeros(len(followed)), log_volume(information)
    in_all = log_volume(information * np.exp(-2 * Tuning.noise_step)) - at_present
    for place, axis in enumerate(noises, start=len(space.physical)):
        louder = problem.space.replace(
            theta, {space.learned[axis]: values[axis] * np.exp(Tuning.noise_step)}
        )
        change = log_volume(likelihood_near(problem, louder)[1]) - at_present
        swelling[place] = change / in_all if in_all > 0 else 0.0
    return StandIn(
        design,
        design @ values[weights] + whiten @ gradient[weights],
        tuple(space.learned[axis] for axis in followed),
        values[followed],
        is_logged,
        effects * np.where(is_logged, values[followed], 1.0),
        swelling,
    )
