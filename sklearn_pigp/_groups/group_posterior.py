"""The posterior of the shared values, with every group's own integrated out.

At given shared values φ, each group's pooled values z are climbed to their mode and integrated out
by Laplace's method, as nonlinear mixed-effects software does (Wolfinger, Biometrika, 1993). Values
that differ by group without being pooled are maximised instead.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._base.matrices import inverse_root
from .._base.progress import Progress
from .._base.types import Array
from .._inference.hierarchy import GivenShared, Hierarchy
from .._inference.laplace import Gaussian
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


@dataclass(frozen=True)
class Marginal:
    """The likelihood of φ. Each group's climb starts from its mode `z` at the anchor `phi`."""

    terms: GroupTerms
    phi: Array
    z: Array

    def __call__(self, theta: Array, gradient: bool = True) -> tuple[Array, Array]:
        """As a problem's `log_likelihood`, over the shared space."""
        values, gradients, _ = zip(*(self.evaluate(row, gradient) for row in theta), strict=True)
        return np.array(values), np.array(gradients)

    def evaluate(self, theta: Array, gradient: bool) -> tuple[float, Array, Marginal]:
        """At one vector: the value, its gradient, and this likelihood anchored there."""
        shared = self.terms.space.shared
        phi, slopes = shared.coordinates(theta), np.zeros(len(theta))
        z = self.modes_at(phi)
        value = self.value(phi, z)
        if gradient and value > -np.inf:
            columns = [shared.names.index(name) for name in shared.learned]
            slopes[columns] = self._slope(phi, z) / shared.joint.map(phi[None]).value_slope[0]
        return value, slopes, Marginal(self.terms, phi, z)

    def without_unpooled_priors(self) -> Marginal:
        return replace(self, terms=replace(self.terms, unpooled_weight=0.0))

    def modes_at(self, phi: Array, *, pooled_only: bool = False) -> Array:
        if not self.z.size:
            return self.z
        centre, scale = self.terms.space.links(np.array([self.phi, phi]))[:2]
        # Readings that say much hold a group's value as φ moves, and those that say little its z.
        starts = np.array([self.z, (centre[0] + scale[0] * self.z - centre[1]) / scale[1]])
        better = self.terms(np.array([phi, phi]), starts, 0).values.argmax(axis=0)
        start = starts[better, np.arange(len(better))][None]
        found, _ = self.terms.modes(phi[None], start, Tuning.own_tolerance, pooled_only=pooled_only)
        return found[0]

    def value(self, phi: Array, z: Array) -> float:
        terms = self.terms(phi[None], z[None], 2 * bool(self.terms.space.is_pooled.any()))
        return float((terms.values - self._half_log_determinants(terms)).sum())

    def rough_root(self, phi: Array) -> Array:
        curvature = self.terms.curvature_at(phi, self.modes_at(phi))
        return inverse_root(curvature.shared, Tuning.least_precision)

    def _half_log_determinants(self, terms: Terms) -> Array:
        pooled = self.terms.space.is_pooled
        if not pooled.any():
            return np.zeros(terms.values.shape)
        return np.linalg.slogdet(terms.curvatures[:, :, pooled][:, :, :, pooled])[1] / 2

    def _slope(self, phi: Array, z: Array) -> Array:
        """At a mode only Laplace's determinant feels how z follows φ. That is differenced."""
        count, cap = len(phi), Tuning.steepest_determinant
        slope = self.terms(phi[None], z[None], 1).gradients[0]
        if not self.terms.space.is_pooled.any():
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
    """`density` is the `marginal` times the shared priors, for the runs of `inner`."""

    marginal: Marginal
    inner: RunsProblem

    def rough_root(self, point: Array) -> Array:
        return self.marginal.rough_root(point)

    def geometry(self, gaussian: Gaussian) -> Geometry:
        terms, phi = self.marginal.terms, gaussian.mean
        if not terms.space.each:
            return Dense(gaussian)
        z = self.marginal.modes_at(phi)
        _, follows, own = terms.curvature_at(phi, z)
        groups = GivenShared.at_mode(terms.space.links, phi, z, own, follows)
        return Hierarchy(gaussian, groups, terms.space.common_axes)

    def stand_ins(self, theta: Array) -> list[tuple[SharedPosterior, Array]]:
        """The best-measured group alone, and all the groups with every value shared.

        A spread lends each pooled value a prior of its own, which hides what the equations
        confound. With no spreads, that shows in both of these.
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
        """L-BFGS in φ, begun afresh while that gains, since the curvature changes on the way.

        The mode holds φ and then every group's z.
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
