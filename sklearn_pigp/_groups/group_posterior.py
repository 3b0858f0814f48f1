"""The posterior of the shared values, with every group's own values integrated out.

At given shared coordinates φ, each group's pooled coordinates z are climbed to their mode. The
integral over z is then replaced by that of the Gaussian with the same mode and curvature. This is
Laplace's method, as used for nonlinear mixed-effects models (Wolfinger, "Laplace's approximation
for nonlinear mixed models", Biometrika, 1993). Values that differ by group without being pooled are
maximised instead.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from .._base.matrices import inverse_root
from .._base.progress import Progress
from .._base.types import Array
from .._inference.hierarchy import GivenShared, Hierarchy
from .._inference.laplace import Gaussian
from .._inference.normalising import student_draws
from .._inference.optimize import Mode, climb
from .._inference.transport import Dense, Geometry
from .._parameters.density import Density
from .._problem.fittable import SharedPosterior
from .._problem.runs import RunsProblem
from .group_terms import GroupTerms, Terms


class Tuning:
    # The gain at which a group's climb stops. Its error becomes noise in the shared gradient.
    own_tolerance = 1e-7
    # In coordinates whose priors have widths near 1: the step over which terms are differenced.
    step = 1e-3
    # A reading that a group's curve only just reaches makes its determinant jump, so the slope of
    # that is capped.
    steepest_determinant = 20
    # A rough root is for taking steps, so it is no wider than the priors are.
    least_precision = 1.0
    # The gain at which the first, rough climb stops; and one too small to call for another climb.
    rough_gain, settled_gain = 0.3, 0.1
    # By then the first guess at the curvature is stale, and a fresh climb does better.
    steps_per_climb = 60
    # A search that still gains after so many is reported as unconverged.
    max_climbs = 10
    # Evenly spread draws that give a group's integral to about a percent.
    n_proposals = 256


@dataclass(frozen=True)
class MarginalLikelihood:
    """The likelihood of φ, with the pooled z integrated out.

    `phi` is an anchor, at which the groups' modes `z` are known. Each evaluation starts its climbs
    from those, so it is fastest near the anchor. If it `integrates_all`, the unpooled z are
    integrated out too.
    """

    terms: GroupTerms
    phi: Array
    z: Array
    integrates_all: bool = False

    def __call__(self, theta: Array, gradient: bool = True) -> tuple[Array, Array]:
        """Values and gradients for a batch of shared parameter vectors, as `log_likelihood`."""
        values, gradients, _ = zip(*(self.evaluate(row, gradient) for row in theta), strict=True)
        return np.array(values), np.array(gradients)

    def evaluate(self, theta: Array, gradient: bool) -> tuple[float, Array, MarginalLikelihood]:
        """At one parameter vector: the value, the gradient, and this likelihood anchored there."""
        shared = self.terms.space.shared
        phi, slopes = shared.coordinates(theta), np.zeros(len(theta))
        z = self.modes_at(phi)
        value = self.value(phi, z)
        if gradient and value > -np.inf:
            slopes = shared.to_theta(phi, self._slope(phi, z))
        return value, slopes, replace(self, phi=phi, z=z)

    def without_unpooled_priors(self) -> MarginalLikelihood:
        """The version for maximum likelihood, in which unpooled values have no priors."""
        return replace(self, terms=replace(self.terms, unpooled_weight=0.0))

    def modes_at(self, phi: Array, *, pooled_only: bool = False) -> Array:
        """Each group's mode in z at this φ, of shape (groups, own).

        Each group climbs from the better of two starts: the anchor's z, or the z that keeps the
        anchor's parameter values. With `pooled_only`, the unpooled values are not moved.
        """
        if not self.z.size:
            return self.z
        # As φ moves, a group with informative readings keeps its value, and any other keeps its z.
        starts = np.array([self.z, self.terms.space.carried(self.z, self.phi, phi[None])[0]])
        better = self.terms(np.array([phi, phi]), starts, 0).values.argmax(axis=0)
        start = starts[better, np.arange(len(better))][None]
        found, _ = self.terms.modes(phi[None], start, Tuning.own_tolerance, pooled_only=pooled_only)
        return found[0]

    def value(self, phi: Array, z: Array) -> float:
        """Laplace's approximation to the log-likelihood, given the groups' modes `z` at `phi`."""
        terms = self.terms(phi[None], z[None], 2 * bool(self._is_integrated.any()))
        return float((terms.values - self._half_log_determinants(terms)).sum())

    def rough_root(self, phi: Array) -> Array:
        """A cheap root of the covariance of φ, by which to scale the steps of a climb."""
        curvature = self.terms.curvature_at(phi, self.modes_at(phi))
        return inverse_root(curvature.shared, Tuning.least_precision)

    def shortfall(self, phi: Array) -> float:
        """The error of Laplace's method over every z, by importance sampling in each group."""
        z, size = self.modes_at(phi), self.z.shape[1]
        top = self.terms(phi[None], z[None], 2)
        draws, log_proposal = student_draws(Tuning.n_proposals, size, np.random.default_rng(0))
        moves = draws @ np.linalg.inv(np.linalg.cholesky(top.curvatures[0]))
        heights = self.terms(np.tile(phi, (len(draws), 1)), z + moves.swapaxes(0, 1), 0).values
        ratios = heights - top.values - log_proposal[:, None] - size / 2 * np.log(2 * np.pi)
        return float(special.logsumexp(ratios, axis=0, b=1 / len(draws)).sum())

    @property
    def _is_integrated(self) -> Array:
        return self.terms.space.is_pooled | self.integrates_all

    def _half_log_determinants(self, terms: Terms) -> Array:
        """Laplace's correction by group: half the log-determinant of the curvature in pooled z."""
        pooled = self._is_integrated
        if not pooled.any():
            return np.zeros(terms.values.shape)
        return np.linalg.slogdet(terms.curvatures[:, :, pooled][:, :, :, pooled])[1] / 2

    def _slope(self, phi: Array, z: Array) -> Array:
        """The gradient of `value` in φ, allowing for the way that the modes `z` move with φ.

        At a mode, a group's term is flat in z, so that movement matters mainly through Laplace's
        determinant. The determinant's slopes and the movement come from central differences.
        """
        count, cap = len(phi), Tuning.steepest_determinant
        slope = self.terms(phi[None], z[None], 1).gradients[0]
        if not self._is_integrated.any():
            return slope[:, :count].sum(axis=0)
        steps = Tuning.step * np.vstack([np.eye(slope.shape[1]), -np.eye(slope.shape[1])])
        moved = self.terms(phi + steps[:, :count], z + steps[:, None, count:], 2)

        def differenced(values: Array) -> Array:
            return np.subtract(*np.split(values, 2)) / (2 * Tuning.step)

        by_determinant = np.clip(differenced(self._half_log_determinants(moved)).T, -cap, cap)
        hessians = np.moveaxis(differenced(moved.gradients[:, :, count:]), 0, 2)
        follows = -np.linalg.pinv(hessians[:, :, count:]) @ hessians[:, :, :count]
        pull = slope[:, None, count:] - by_determinant[:, None, count:]
        return (slope[:, :count] - by_determinant[:, :count] + (pull @ follows)[:, 0]).sum(axis=0)


@dataclass(frozen=True)
class GroupedPosterior(SharedPosterior):
    """The posterior of the shared values: `density` is `marginal` times their priors.

    `inner` is the method's own problem, which holds the groups as its runs.
    """

    marginal: MarginalLikelihood
    inner: RunsProblem

    def rough_root(self, point: Array) -> Array:
        return self.marginal.rough_root(point)

    def geometry(self, gaussian: Gaussian) -> Geometry:
        """Coordinates for sampling φ and z together, in which both are nearly standard normal.

        When a spread is small the groups' values crowd together, and a sampler struggles in that
        funnel (Papaspiliopoulos and others, 2007). So each z is measured from its approximate mean
        and covariance given φ.
        """
        terms, phi = self.marginal.terms, gaussian.mean
        if not terms.space.each:
            return Dense(gaussian)
        z = self.marginal.modes_at(phi)
        _, follows, own = terms.curvature_at(phi, z)
        groups = GivenShared.at_mode(terms.space.links, phi, z, own, follows)
        return Hierarchy(gaussian, groups, terms.space.common_axes, terms)

    def integrated(self) -> GroupedPosterior:
        marginal = replace(self.marginal, integrates_all=True)
        return GroupedPosterior(
            replace(self.density, log_likelihood=marginal), marginal, self.inner
        )

    def log_constant(self, point: Array) -> float:
        space, constant = self.marginal.terms.space, super().log_constant(point)
        if not space.each:
            return constant
        # For a pooled z, the constants of its prior and of Laplace's Gaussian cancel.
        unpooled = len(space.unpooled.priors) * np.log(2 * np.pi) / 2 - space.unpooled.log_mass()
        return float(constant + len(space.labels) * unpooled + self.marginal.shortfall(point))

    def stand_ins(self, theta: Array) -> list[tuple[SharedPosterior, Array]]:
        """Two simpler posteriors: of the best-measured group, and with every value shared.

        Pooling gives each group's value a prior of its own, which hides parameters that the
        equations determine only in combination. Neither of these has pooling, so it shows in both.
        """
        inner, space = self.inner, self.marginal.terms.space
        if not {inner.space.learned[axis] for axis in inner.space.physical} & set(space.own):
            return []

        def all_alike(theta: Array, gradient: bool = True) -> tuple[Array, Array]:
            each = np.repeat(theta[:, None], inner.layout.n_runs, axis=1)
            values, gradients, _ = inner.by_run(each, int(gradient))
            return values.sum(axis=1), gradients.sum(axis=1)

        own, richest = space.by_group(theta)[0], inner.readings.richest_run
        starts = inner.space.coordinates(np.array([own[richest], np.median(own, axis=0)]))
        densities = inner.one_run(richest).density(), Density(inner.space, all_alike)
        return list(zip(map(SharedPosterior, densities), starts, strict=True))

    def climbed(self, start: Array, tolerance: float, tick: Progress) -> Mode:
        """Climb in φ by L-BFGS, and return a mode that holds φ and then every group's z.

        The curvature changes on the way, so the climb is restarted for as long as that gains.
        """
        marginal, best = self.marginal, -np.inf

        def log_likelihood(theta: Array, gradient: bool) -> tuple[Array, Array]:
            # A long climb would leave the groups' modes behind, so the anchor follows the best φ.
            nonlocal marginal, best
            value, slopes, anchored = marginal.evaluate(theta[0], gradient)
            if value > best:
                marginal, best = anchored, value
            return np.array([value]), slopes[None]

        density = tick.counting(replace(self.density, log_likelihood=log_likelihood))
        ascend = partial(climb, density, max_steps=Tuning.steps_per_climb)
        found = ascend(start, tolerance=Tuning.rough_gain, root=marginal.rough_root(start))
        goes_on = tolerance < Tuning.rough_gain and found.value > -np.inf
        for _ in range(Tuning.max_climbs if goes_on else 0):
            last = found
            found = ascend(last.point, tolerance=tolerance, root=marginal.rough_root(last.point))
            # The gradient is rough, so a climb may fail at the very top, or stall short of it.
            found = replace(found, converged=found.value < last.value + Tuning.settled_gain)
            if found.converged:
                break
        point = np.concatenate([found.point, marginal.modes_at(found.point).ravel()])
        return Mode(point, found.value, found.converged)
