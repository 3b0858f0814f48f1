"""Likelihood times prior, as a function of unconstrained coordinates."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._base.matrices import diagonals
from .._base.types import Array
from ..priors._prior import Mapped
from .space import ParameterSpace

# Fewer evaluations of a small problem take less time than loading Numba does.
WORTH_COMPILING = 5000


class Evaluation(NamedTuple):
    """Each run's log-likelihood, with its gradient and Fisher's information if they were asked for.

    The shapes are (batch, runs), (batch, runs, names) and (batch, runs, names, names).
    """

    values: Array
    gradients: Array
    information: Array


@dataclass(frozen=True)
class Density:
    """The log-posterior and its gradient, at coordinates u of shape (batch, learned).

    A point whose value or gradient is not finite gets −inf and a zero gradient, so that a search
    can carry on. `prior_weights` scales each parameter's log-prior; 0 leaves it out. The priors
    are compiled if `n_evaluations` can repay that.
    """

    space: ParameterSpace
    log_likelihood: Callable[[Array, bool], tuple[Array, Array]]
    prior_weights: Array | float = 1.0
    n_evaluations: int = 0

    def __call__(self, u: Array, gradient: bool = True) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            mapped = self._map(u)
            theta = self.space.theta(mapped.value)
            if self.space.coupling is None:
                values, by_theta = self.log_likelihood(theta, gradient)
            else:
                link = self.space.coupling.link(self.space.names, theta, int(gradient))
                values, by_theta = self.log_likelihood(link.theta, gradient)
                values = values + link.log_density
                by_theta = link.gradients(by_theta) if gradient else by_theta
            gradients = self.space.joint.to_coordinates(u, mapped, by_theta @ self.space.copies.T)
            weights, log_priors = self.prior_weights, mapped.log_density
            if isinstance(weights, np.ndarray) or weights != 1:
                log_priors = np.where(weights, weights * log_priors, 0)
            values = values + np.add.reduce(log_priors, 1)
            gradients += weights * mapped.log_density_slope
            if not math.isfinite(np.add.reduce(values) + np.add.reduce(gradients, None)):
                failed = ~np.isfinite(values + gradients.sum(axis=1))
                values[failed], gradients[failed] = -np.inf, 0.0
        return values, gradients

    @cached_property
    def _map(self) -> Callable[[Array], Mapped]:
        joint = self.space.joint
        return joint.compiled_map() if self.n_evaluations >= WORTH_COMPILING else joint.map


@dataclass(frozen=True)
class CurvedDensity:
    """A log-posterior that also gives a curvature, for Levenberg–Marquardt steps.

    A call returns values, gradients and, if `order` is 2, Fisher's information plus the priors'
    curvature. `evaluate(theta, order)` gives the same three for the likelihood alone, in `theta`.
    """

    space: ParameterSpace
    evaluate: Callable[[Array, int], Sequence[Array]]
    prior_weights: Array | float = 1.0

    def __call__(self, u: Array, order: int) -> tuple[Array, Array, Array]:
        space = self.space
        with np.errstate(all="ignore"):
            mapped = space.joint.map(u)
            values, by_theta, information, plain = self._linked(space.theta(mapped.value), order)
            gradients = by_theta @ space.copies.T * mapped.value_slope
            checks = gradients.sum(axis=1)
            if order > 1:
                chain = space.copies * mapped.value_slope[:, :, None]
                information = chain @ information @ chain.mT
                diagonal = diagonals(information)
                # A link's part is left alone, since less of it could make the matrix indefinite.
                own = ((chain @ plain) * chain).sum(axis=2) if space.coupling else diagonal
                correction = noise_correction(mapped, gradients, own)
                diagonal += np.where(space.with_role("noise"), (correction - 1) * own, 0)
                diagonal += self.prior_weights * space.joint.curvature(u)
                checks = checks + diagonal.sum(axis=1)
            weights = self.prior_weights
            values = values + np.where(weights, weights * mapped.log_density, 0).sum(axis=1)
            gradients += np.where(weights, weights * mapped.log_density_slope, 0)
            failed = ~np.isfinite(values + checks)
        values[failed], gradients[failed] = -np.inf, 0.0
        if order > 1:
            information[failed] = 0.0
        return values, gradients, information

    def _linked(self, standard: Array, order: int) -> Sequence[Array]:
        """The likelihood as a function of the standard vector, with the weights' prior in it.

        Its own information in `theta` comes last.
        """
        if self.space.coupling is None:
            values, gradients, information = self.evaluate(standard, order)
            return values, gradients, information, information
        link = self.space.coupling.link(self.space.names, standard, order)
        values, gradients, information = self.evaluate(link.theta, order)
        return (
            values + link.log_density,
            link.gradients(gradients) if order else gradients,
            link.information(information, self.space.is_setting) if order > 1 else information,
            information,
        )


def prior_terms(space: ParameterSpace, u: Array, order: int) -> tuple[Array, Array, Array]:
    """The log-prior at coordinates u, its gradient and, for an order of 2, its curvature."""
    with np.errstate(all="ignore"):
        mapped = space.joint.map(u)
    values, gradients, curvatures = mapped.log_density.sum(axis=1), mapped.log_density_slope, u[:0]
    if order > 1:
        curvatures = space.joint.curvature(u)[:, None] * np.eye(u.shape[1])
    if space.coupling is None:
        return values, gradients, curvatures
    link = space.coupling.link(space.names, space.theta(mapped.value), max(order, 1))
    chain = space.copies * mapped.value_slope[:, :, None]
    if order > 1:
        curvatures += chain @ link.curvature @ chain.mT
    return (
        values + link.log_density,
        gradients + (chain @ link.slope[..., None])[..., 0],
        curvatures,
    )


def noise_correction(mapped: Mapped, gradients: Array, information: Array) -> Array:
    """Return the factor on a noise level's information with which one step lands on its best value.

    The log-likelihood is far from quadratic in the log of a noise level, so a plain Newton step
    overshoots a level that is too low. For Gaussian noise the best step is log(1 + e) / 2, where e
    is twice the gradient over the information, and Newton's step is e / 2.
    """
    excess = 2 * gradients / information * mapped.value_slope / mapped.value
    excess = np.clip(np.nan_to_num(excess), -1 + 1e-6, 1e30)
    return np.where(np.abs(excess) > 1e-6, excess / np.log1p(excess), 1.0)
