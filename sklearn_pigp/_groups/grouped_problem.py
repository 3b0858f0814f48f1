"""A problem for many groups, such as patients or devices, which wraps any method's problem.

The groups are independent given the parameters. A parameter may be shared by all, `Pooled` (drawn
for each group from a population with a typical value and a spread), or `ByGroup` (unrelated between
groups). Coordinates are φ for the shared quantities, followed by z for each group's own.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Generic, Self, cast

import numpy as np

from .._base.batches import pieces
from .._base.finding import Finding
from .._base.matrices import symmetric_power
from .._base.messages import listed
from .._base.progress import Progress, no_progress
from .._base.types import Array
from .._data.readings import Readings, Summary
from .._data.timeline import Timeline
from .._inference.log_density import LogDensity
from .._inference.optimize import Mode
from .._operators import DifferentialOperator
from .._parameters.density import Density
from .._parameters.pooling import GroupedSpace
from .._parameters.settled import Settled
from .._problem.described import Description, LeftOut
from .._problem.fittable import Quadratic
from .._problem.problem import Problem
from .._problem.runs import AnyRuns
from .._problem.storage import load_problem, store_problem
from .._problem.uncertainty import Uncertainty
from ..priors import Prior
from .group_conditional import GroupedConditional
from .group_posterior import GroupedPosterior, MarginalLikelihood
from .group_terms import GroupTerms
from .new_groups import redrawn, with_new_groups


class Tuning:
    # The gain at which a refit stops. With no prior to curve it, a ridge can rise by little in each
    # step and by much in all, so that needs a finer one.
    tolerance, tolerance_without_prior = 3e-3, 3e-4
    # A direction that nothing determines must still have a finite width.
    least_precision = 1e-6
    # The draws that are checked for faults of the method's own; enough to see one in fifty.
    checked_draws = 200


@dataclass(frozen=True, kw_only=True)
class GroupedProblem(Problem, Generic[AnyRuns]):
    """A method's problem, `inner`, with parameters that may differ between its runs.

    The runs are the groups. Any after the first `n_fitted` are new, that is, first met in a
    prediction. `settled` holds the chosen priors and fixed values of typical values and spreads.

    A `root` here is a stack of covariance roots in the inner parameters: one for each fitted group,
    and a last one for any new group.
    """

    kind: ClassVar[str] = "grouped"

    inner: AnyRuns
    n_fitted: int
    settled: Settled

    @classmethod
    def around(cls, inner: AnyRuns, settled: Settled | None = None) -> Self:
        """Wrap a problem, counting all its runs as fitted groups."""
        data: dict[str, Any] = {"layout": inner.layout, "readings": inner.readings}
        return cls(**data, inner=inner, n_fitted=inner.layout.n_runs, settled=settled or Settled())

    def with_inner(self, inner: AnyRuns) -> Self:
        """Replace the inner problem. Any groups that it adds count as new."""
        if inner is self.inner:
            return self
        return replace(self, inner=inner, layout=inner.layout, readings=inner.readings)

    @property
    def summary(self) -> Summary:
        return self.inner.summary

    def under(self, operator: DifferentialOperator, theta: Array) -> Self:
        return self.with_inner(self.inner.under(operator, self.space.by_group(theta)[0]))

    # The density

    @cached_property
    def space(self) -> GroupedSpace:
        return GroupedSpace(self.inner.space, self.layout.groups, self.settled)

    @cached_property
    def terms(self) -> GroupTerms:
        """The log-posterior as one term for each group."""
        return GroupTerms(self.space, self.inner.by_run, self.inner.gives_information)

    @cached_property
    def size(self) -> int:
        """The size of the group with the most readings, since groups are solved separately."""
        return self.inner.one_run(self.readings.richest_run).size

    def log_likelihood(self, theta: Array, gradient: bool = True) -> tuple[Array, Array]:
        """With the pooled values integrated out. The gradient is NaN; `shared` offers one."""
        values = []
        for row in theta:
            problem = self._with_fixed_values_of(row)
            phi, z = problem.space.split_one(problem.space.coordinates(row))
            marginal = MarginalLikelihood(problem.terms, phi, z).without_unpooled_priors()
            values.append(marginal.value(phi, marginal.modes_at(phi, pooled_only=True)))
        return np.array(values), np.full(theta.shape, np.nan)

    def _with_fixed_values_of(self, row: Array) -> Self:
        """The problem under a vector's values of the fixed quantities, which have no coordinate."""
        shared, spec = self.space.shared, self.inner.spec
        values = zip(shared.names, row.tolist(), strict=False)
        changed = {name: v for name, v in values if shared.fixed_value(name) not in (None, v)}
        if not changed:
            return self
        common = {
            n: v for n, v in changed.items() if n in spec.space.names and n not in self.space.own
        }
        inner = self.inner.with_priors(spec.space.priors)
        inner = inner.respecified(settled=inner.spec.settled.with_fixed(common))
        return replace(self, inner=inner, settled=self.settled.with_fixed(changed))

    def density(self, *, with_prior: bool = True, n_evaluations: int = 0) -> LogDensity:
        """The joint log-posterior of φ and every z. It always includes the priors."""
        return self.terms.joint

    def shared(self, point: Array, *, with_prior: bool = True) -> GroupedPosterior:
        """The posterior of φ with the groups integrated out, starting from the z in `point`.

        Without the prior, pooled values still follow their population, since that is part of the
        likelihood.
        """
        marginal = MarginalLikelihood(self.terms, *self.space.split_one(point))
        weights: Array | float = 1.0
        if not with_prior:
            # A method may keep some priors even then.
            learned = self.inner.space.learned
            kept = self.inner.density(with_prior=False).prior_weights * np.ones(len(learned))
            by_name = dict(zip(learned, kept, strict=True))
            weights = np.array([by_name.get(name, 0.0) for name in self.space.shared.learned])
            marginal = marginal.without_unpooled_priors()
        return GroupedPosterior(Density(self.space.shared, marginal, weights), marginal, self.inner)

    def fixing(self, values: Mapping[str, float]) -> Self:
        """Shared values can be fixed, and pooled ones' typical values, spreads and correlations."""
        self.space.shared.check_fixable(values)
        common = values.keys() & set(self.inner.space.learned) - set(self.space.own)
        inner = self.inner.fixing({name: values[name] for name in common}) if common else self.inner
        return replace(self, inner=inner, settled=self.settled.with_fixed(values))

    def with_priors(self, priors: Mapping[str, Prior]) -> Self:
        # A spread's default follows its quantity's prior, and must not move with it.
        kept = {name: self.space.shared.priors[name] for name in self._learned_as("spread")}
        inner = {name: prior for name, prior in priors.items() if name in self.inner.space.learned}
        others = {name: prior for name, prior in priors.items() if name not in inner}
        settled = self.settled.with_priors(kept | others)
        return replace(self, inner=self.inner.with_priors(inner), settled=settled)

    def quadratic(self, point: Array) -> Quadratic:
        """It leaves out the slope of Laplace's determinant, which is slight but in the spreads."""
        phi = point[: self.space.n_shared]
        z = self.shared(point).marginal.modes_at(phi)
        gradient = self.terms.joint(np.append(phi, z)[None])[1][0, : len(phi)]
        return Quadratic(gradient, self.terms.curvature_at(phi, z).shared)

    def eased(self) -> list[Self]:
        return [self.with_inner(each) for each in self.inner.eased()]

    def refit(
        self,
        point: Array,
        *,
        with_prior: bool,
        tolerance: float | None = None,
        tick: Progress = no_progress,
    ) -> Mode:
        usual = Tuning.tolerance if with_prior else Tuning.tolerance_without_prior
        posterior = self.shared(point, with_prior=with_prior)
        return posterior.climbed(point[: self.space.n_shared], tolerance or usual, tick)

    # Prediction

    def conditionals(
        self, theta: Array, n_joint: int = 0, root: Array | None = None
    ) -> Iterator[GroupedConditional]:
        # A batch's matrices hold at most about a million numbers.
        for part in pieces(len(theta), min(256, 2**20 // max(self.size, n_joint) ** 2)):
            yield GroupedConditional(self, theta[part], root)

    def one_group(
        self, group: int, theta: Array, root: Array | None = None
    ) -> tuple[Problem, Array, Array | None]:
        one, space, names = self.inner.one_run(group), self.inner.space, self.inner.space.names
        if root is not None:
            root = root[min(group, self.n_fitted)]
            if group >= self.n_fitted and len(one.readings):
                # Once a new group has readings, they and not the typical values decide its own.
                root = root * np.array([[space.source[n] not in space.grouped] for n in names])
        return one, self.space.by_group(theta, [group])[:, 0], root

    def uncertainty_about(self, mode: Array) -> Callable[[Array], Uncertainty]:
        """Laplace's approximation, as one root for each group in the inner parameters.

        Each root covers the uncertainty of both the shared values and the group's own.
        """
        space, count = self.space, self.space.n_shared

        def at(theta: Array) -> Uncertainty:
            phi, z = space.split(space.coordinates(theta))
            curvature = self.terms.curvature_at(phi[0], z[0])
            roots = curvature.roots(Tuning.least_precision)
            # A new group sits at the typical values, and is unsure only as far as they are.
            roots = np.concatenate([roots, roots[:1] * (np.arange(len(roots[0])) < count)[:, None]])
            slopes = space.spread(phi, np.concatenate([z, 0 * z[:, :1]], axis=1)).slopes[0]
            physical = curvature.shared[np.ix_(space.shared.physical, space.shared.physical)]
            log_precision = np.linalg.slogdet(curvature.own)[1].sum()
            log_precision += np.linalg.slogdet(physical)[1]
            return Uncertainty(space.inner.copies.T @ slopes @ roots, -log_precision / 2)

        return at

    def spread_by_run(self, point: Array, root: Array) -> tuple[Array, Array]:
        space, (phi, z) = self.space, self.space.split_one(point)
        _, follows, own = self.terms.curvature_at(phi, z)
        # A new group is a typical one, of which only the priors know anything.
        typical, of_priors = np.where(space.is_pooled, 0.0, np.median(z, axis=0)), np.ones(len(z.T))
        of_priors[~space.is_pooled] = space.unpooled.curvature(typical[None, ~space.is_pooled])[0]
        follows, own = np.vstack([follows, 0 * follows[:1]]), np.vstack([own, [np.diag(of_priors)]])
        spread = space.spread(phi[None], np.vstack([z, typical])[None])
        by_phi, by_z = np.split(space.inner.copies.T @ spread.slopes[0], [len(phi)], axis=2)
        roots = (by_phi + by_z @ follows) @ root, by_z @ np.linalg.inv(np.linalg.cholesky(own)).mT
        return space.inner.theta(spread.values[0]), np.concatenate(roots, axis=2)

    def along(self, timeline: Timeline, *, scored: bool = False, wary: bool = False) -> Self:
        return self.with_inner(self.inner.along(timeline, scored=scored, wary=wary))

    def as_new_run(self) -> Self:
        return self.with_inner(self.inner.as_new_run())

    def with_readings(self, readings: Readings) -> Self:
        return self.with_inner(self.inner.with_readings(readings))

    def updated_draws(self, theta: Array, before: Self, runs: Array) -> Array:
        """Update the draws for further readings, without sampling the whole posterior again.

        The draws of φ are shifted and scaled as Laplace's approximation is, and each group's z
        follows φ. The groups with further readings then draw their own values afresh.
        """
        space, u = self.space, self.space.coordinates(theta)
        modes, roots = [], []
        for problem in (before, self):
            phi, z = space.split_one(problem.refit(np.median(u, axis=0), with_prior=True).point)
            curvature = problem.terms.curvature_at(phi, z)
            modes.append(phi)
            roots.append(symmetric_power(curvature.shared, -0.5, Tuning.least_precision))
        phi, z = space.split(u)
        moved = modes[1] + (phi - modes[0]) @ np.linalg.solve(roots[0], roots[1])
        z = z + np.einsum("gos,bs->bgo", curvature.follows, moved - phi)
        theta = space.theta_at(np.hstack([moved, z.reshape(len(u), -1)]))
        again = [run for run in np.unique(runs) if run < self.n_fitted]
        return self.completed(redrawn(self.inner, space, self.settled, theta, again))

    def completed(self, theta: Array) -> Array:
        if self.layout.n_runs == self.n_fitted or not self.space.n_own:
            return theta
        return with_new_groups(self.inner, self.space, self.settled, theta, self.n_fitted)

    def check_points(self, points: Array, runs: Array) -> None:
        self.inner.check_points(points, runs)

    # Description

    @property
    def description(self) -> Description:
        return self.inner.description

    def leave_one_out(self, theta: Array) -> list[LeftOut]:
        return self.inner.leave_one_out_by_run(self.space.by_group(theta))

    def on_sample(self, sample: Readings) -> Self:
        return self.with_inner(self.inner.on_sample(sample))

    def doubts_of_setting(self) -> list[Finding]:
        """The inner problem's doubts, and one more if values are pooled over a single group."""
        findings = self.inner.doubts_of_setting()
        spreads = self._learned_as("spread")
        scatter = spreads + self._learned_as("correlation")
        if not scatter or len(np.unique(self.readings.runs)) != 1:
            return findings
        message = (
            "Only one group has readings, so they say nothing of how groups differ: "
            f"{listed(scatter)} and the typical values rest on their priors. Add groups, or give "
            "plain priors in place of Pooled."
        )
        names = (*scatter, *(name.removesuffix(".spread") for name in spreads))
        return [*findings, Finding("unidentified", names, message)]

    def doubts_of_draws(self, theta: Array) -> list[Finding]:
        some = theta[:: max(len(theta) // Tuning.checked_draws, 1)]
        return self.inner.doubts_of_run_draws(self.space.by_group(some))

    def _learned_as(self, role: str) -> tuple[str, ...]:
        """The learned shared parameters that have a role."""
        shared = self.space.shared
        return tuple(name for name in shared.learned if shared.by_name[name].role == role)

    # Storage

    def to_state(self) -> dict[str, Any]:
        """The inner problem, with the spreads' priors and any fixed values."""
        priors = self.space.shared.priors
        spreads = {name: priors[name]._uncut() for name in self._learned_as("spread")}
        return {"inner": store_problem(self.inner), "spreads": spreads, "fixed": self.settled.fixed}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        settled = Settled(state["spreads"], fixed=state.get("fixed", {}))
        return cls.around(cast(AnyRuns, load_problem(state["inner"])), settled)


def inner_of(problem: AnyRuns | GroupedProblem[AnyRuns]) -> AnyRuns:
    """The method's own problem, with or without groups around it."""
    return problem.inner if isinstance(problem, GroupedProblem) else problem
