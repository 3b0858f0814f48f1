"""Many runs, patients or devices of one problem, independent given the parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self, cast

import numpy as np

from .._base.batches import pieces
from .._base.finding import Finding
from .._base.messages import listed
from .._base.progress import no_progress
from .._base.types import Array
from .._data.readings import Readings
from .._inference.log_density import LogDensity
from .._inference.optimize import Mode, climb
from .._parameters.density import Density
from .._parameters.pooling import GroupedSpace
from .._parameters.settled import Settled
from .._parameters.space import ParameterSpace
from .._problem.problem import LeftOut, Parametric, Problem, Uncertainty
from .._problem.runs import RunsProblem
from .._processes.conditioned import threads_for
from .group_conditional import GroupedConditional
from .group_terms import GroupRoots, GroupTerms, Marginal, group_uncertainty
from .new_groups import redrawn, with_new_groups

_MAX_CLIMBS = 10
# The gain at which a first, rough climb stops; and one too small to call for another climb.
_ROUGH, _SETTLED = 0.3, 0.1


@dataclass(frozen=True)
class Population:
    """The shared quantities alone, which the checks of parameters treat like any problem."""

    space: ParameterSpace
    log_likelihood: Marginal
    problem: GroupedProblem

    def rough_root(self, point: Array) -> Array:
        z = self.log_likelihood.modes_at(point)
        sizes, axes = np.linalg.eigh(self.problem.terms.population_curvature(point, z)[0])
        return axes / np.sqrt(np.maximum(sizes, 1.0))

    def density(self, *, with_prior: bool = True) -> Density:
        if with_prior:
            return Density(self.space, self.log_likelihood)
        inner = self.problem.inner
        weights = inner.density(with_prior=False).prior_weights * np.ones(len(inner.space.learned))
        kept = dict(zip(inner.space.learned, weights, strict=True))
        weights = np.array([kept.get(name, 0.0) for name in self.space.learned])
        return Density(self.space, self.log_likelihood.with_weight(0.0), weights)


@dataclass(frozen=True)
class AllAlike:
    """The runs of a problem, with one value of each parameter for all."""

    runs: RunsProblem

    @property
    def space(self) -> ParameterSpace:
        return self.runs.space

    def log_likelihood(self, theta: Array, gradient: bool = True) -> tuple[Array, Array]:
        each = np.repeat(theta[:, None], self.runs.layout.n_runs, axis=1)
        values, gradients, _ = self.runs.by_run(each, int(gradient))
        return values.sum(axis=1), gradients.sum(axis=1)

    def density(self, *, with_prior: bool = True) -> Density:
        return Density(self.space, self.log_likelihood, float(with_prior))

    def rough_root(self, point: Array) -> None:
        return None


@dataclass(frozen=True, kw_only=True)
class GroupedProblem(Problem):
    """`inner` holds all the groups as its runs. Any after the first `n_fitted` are new.

    Predictions carry any `uncertainty`, that of a point estimate.
    """

    kind: ClassVar[str] = "grouped"

    inner: RunsProblem
    n_fitted: int
    uncertainty: GroupRoots | None = None

    @classmethod
    def around(cls, inner: RunsProblem, settled: Settled | None = None) -> Self:
        facts: dict[str, Any] = {
            name: getattr(inner, name) for name in ("layout", "summary", "readings")
        }
        return cls(**facts, inner=inner, n_fitted=inner.layout.n_runs, settled=settled or Settled())

    def with_inner(self, inner: RunsProblem) -> Self:
        return replace(self, inner=inner, layout=inner.layout, readings=inner.readings)

    # The density

    @cached_property
    def space(self) -> GroupedSpace:
        return GroupedSpace(self.inner.space, self.layout.groups, self.settled)

    @cached_property
    def terms(self) -> GroupTerms:
        return GroupTerms(self.space, self.inner.by_run, self.inner.is_curved)

    @cached_property
    def size(self) -> int:
        return self.inner.one_run(int(np.bincount(self.readings.runs, minlength=1).argmax())).size

    def log_likelihood(self, theta: Array, gradient: bool = True) -> tuple[Array, Array]:
        """With the pooled values integrated out. It has no gradient; `population` has."""
        values = []
        for phi, z in zip(*self.space.split(self.space.coordinates(theta)), strict=True):
            marginal = Marginal(self.terms, phi, z).with_weight(0.0)
            values.append(marginal.value(phi, marginal.modes_at(phi, pooled_only=True)))
        return np.array(values), np.full(theta.shape, np.nan)

    def density(self, *, with_prior: bool = True) -> LogDensity:
        return self.terms.joint

    def population(self, point: Array) -> Population:
        (phi,), (z,) = self.space.split(point[None])
        return Population(self.space.shared, Marginal(self.terms, phi, z), self)

    def stand_ins(self, theta: Array) -> list[tuple[Parametric, Array]]:
        """The best-measured group alone, and all the groups with every value shared.

        A spread lends each pooled value a prior of its own, which hides what the equations
        confound. With no spreads, that shows in both of these.
        """
        inner, own = self.inner, self.space.by_group(theta)[0]
        if not {inner.space.learned[axis] for axis in inner.space.physical} & set(self.space.own):
            return []
        richest = int(np.bincount(self.readings.runs).argmax())
        starts = inner.space.coordinates(np.array([own[richest], np.median(own, axis=0)]))
        return [(cast(Parametric, inner.one_run(richest)), starts[0]), (AllAlike(inner), starts[1])]

    def plausible(self, point: Array, count: int) -> Array:
        """Draws from Laplace's Gaussian about a mode, by group as the inner problem takes them."""
        (phi,), (z,) = self.space.split(point[None])
        shared, follows, own = self.terms.population_curvature(phi, z)
        rng, (sizes, axes) = np.random.default_rng(0), np.linalg.eigh(shared)
        moves = rng.standard_normal((count, len(phi))) @ (axes / np.sqrt(np.maximum(sizes, 1))).T
        scatter = np.linalg.inv(np.linalg.cholesky(own)).mT @ rng.standard_normal((*z.shape, count))
        z = z + np.moveaxis(follows @ moves.T + scatter, 2, 0)
        u = np.hstack([phi + moves, z.reshape(count, -1)])
        return self.space.by_group(self.space.theta_at(u))

    def threads(self, other_size: int = 0) -> AbstractContextManager[None]:
        return threads_for(self, other_size)

    # Conditioning

    def uncertainty_about(self, mode: Array) -> Callable[[Array], Uncertainty]:
        return partial(group_uncertainty, self.terms)

    def carrying(self, root: GroupRoots) -> Self:
        return replace(self, uncertainty=root)

    def for_inputs(self, X: Any, *, scored: bool = False, wary: bool = False) -> Self:
        inner = self.inner.with_layout(self.layout.with_groups_of(X), X)
        inner = inner.for_inputs(X, scored=scored, wary=wary)
        return self if inner is self.inner else self.with_inner(inner)

    def as_new_run(self) -> Self:
        return self.with_inner(self.inner.as_new_run())

    def with_readings(self, readings: Readings) -> Self:
        return self.with_inner(self.inner.extended(readings))

    @property
    def learns_from_new_readings(self) -> bool:
        return self.inner.learns_from_new_readings

    def top_from(
        self,
        point: Array,
        *,
        with_prior: bool,
        tolerance: float = 3e-3,
        tick: Callable[[], object] = no_progress,
    ) -> Mode:
        """L-BFGS in φ, begun afresh while that gains, since the curvature changes on the way."""
        phi, population = point[: self.space.n_shared], self.population(point)
        density = population.density(with_prior=with_prior)
        population = replace(population, log_likelihood=cast(Marginal, density.log_likelihood))

        def counted(u: Array, gradient: bool = True) -> tuple[Array, Array]:
            tick()
            return density(u, gradient)

        found = climb(counted, phi, tolerance=_ROUGH, root=population.rough_root(phi), max_steps=60)
        for _ in range(_MAX_CLIMBS if tolerance < _ROUGH and found.value > -np.inf else 0):
            last, root = found, population.rough_root(found.point)
            found = climb(counted, last.point, tolerance=tolerance, root=root, max_steps=60)
            # The gradient is rough, so a climb may fail at the very top, or stall short of it.
            found = replace(found, converged=found.value < last.value + _SETTLED)
            if found.converged:
                break
        z = population.log_likelihood.modes_at(found.point)
        return Mode(np.concatenate([found.point, z.ravel()]), found.value, found.converged)

    def updated_draws(self, theta: Array, before: Problem, runs: Array) -> Array:
        """φ moves as its Laplace approximation does, and each group's z follows.

        The groups that were read again then draw their own values afresh.
        """
        space, u = self.space, self.space.coordinates(theta)
        modes, roots = [], []
        for problem in (before, self):
            point = problem.top_from(np.median(u, axis=0), with_prior=True).point
            (phi,), (z,) = space.split(point[None])
            curvature, follows, _ = cast(Self, problem).terms.population_curvature(phi, z)
            sizes, axes = np.linalg.eigh(curvature)
            modes.append(phi)
            roots.append(axes / np.sqrt(np.maximum(sizes, 1e-6)) @ axes.T)
        phi, z = space.split(u)
        moved = modes[1] + (phi - modes[0]) @ np.linalg.solve(roots[0], roots[1])
        z = z + np.einsum("gos,bs->bgo", follows, moved - phi)
        theta = space.theta_at(np.hstack([moved, z.reshape(len(u), -1)]))
        again = [run for run in np.unique(runs) if run < self.n_fitted]
        return self.completed(redrawn(self.inner, space, self.settled, theta, again))

    def completed(self, theta: Array) -> Array:
        if self.layout.n_runs == self.n_fitted or not self.space.n_own:
            return theta
        return with_new_groups(self.inner, self.space, self.settled, theta, self.n_fitted)

    def on_sample(self, sample: Readings) -> Self:
        return self.with_inner(self.inner.on_sample(sample))

    def one_group(self, theta: Array, group: int) -> tuple[Problem, Array]:
        one: Problem = self.inner.one_run(group)
        one = one if self.uncertainty is None else one.carrying(self._root(self.uncertainty, group))
        return one, self.space.by_group(theta, [group])[:, 0]

    def conditionals(self, theta: Array, n_joint: int = 0) -> Iterator[GroupedConditional]:
        size = max(self.size, n_joint, 1)
        for part in pieces(len(theta), min(256, 2**20 // size**2)):
            yield GroupedConditional(theta[part], self.one_group)

    def leave_one_out(self, theta: Array) -> list[LeftOut]:
        return self.inner.leave_one_out_by_run(self.space.by_group(theta))

    def check_points(self, points: Array, runs: Array) -> None:
        self.inner.check_points(points, runs)

    # Description

    @property
    def box(self) -> tuple[Array, Array]:
        return self.inner.box

    @property
    def span(self) -> Array:
        return self.inner.span

    @property
    def sizes(self) -> Mapping[str, float]:
        return self.inner.sizes

    def parts(self, output: str) -> list[str]:
        return self.inner.parts(output)

    def knows_noise(self, output: str) -> bool:
        return self.inner.knows_noise(output)

    @property
    def given(self) -> tuple[str, ...]:
        return self.inner.given

    @property
    def smooths_readings(self) -> bool:
        return self.inner.smooths_readings

    @property
    def robust_outputs(self) -> list[str]:
        return self.inner.robust_outputs

    @property
    def has_equation(self) -> bool:
        return self.inner.has_equation

    def typical(self, params: Mapping[str, float]) -> dict[str, float]:
        """A value for each of the inner problem's names: the shared one, or the groups' median."""
        medians = np.median(self.space.by_group(self.theta(params))[0], axis=0).tolist()
        return {
            name: params.get(name, m)
            for name, m in zip(self.inner.space.names, medians, strict=True)
        }

    def own_spreads(self, theta: Array) -> Array:
        """The standard deviation of each group's own values about a point estimate."""
        return np.linalg.norm(group_uncertainty(self.terms, theta).root.fitted, axis=2)[
            :, [self.inner.space.names.index(n) for n in self.space.own]
        ]

    def doubts_of_setting(self) -> list[Finding]:
        spreads = tuple(name for name in self.space.shared.learned if name.endswith(".spread"))
        message = (
            "Only one group has readings, so they say nothing of how groups differ: "
            f"{listed(spreads)} and the typical values rest on their priors. Add groups, or give "
            "plain priors in place of Pooled."
        )
        alone = spreads and len(np.unique(self.readings.runs)) == 1
        names = (*spreads, *(name.removesuffix(".spread") for name in spreads))
        return [
            *self.inner.doubts_of_setting(),
            *[Finding("unidentified", names, message)] * bool(alone),
        ]

    def doubts_of_draws(self, theta: Array) -> list[Finding]:
        some = self.space.by_group(theta[:: max(len(theta) // 200, 1)])
        return self.inner.doubts_of_run_draws(some)

    # Storage

    def to_state(self) -> dict[str, Any]:
        shared = self.space.shared.priors
        spreads = {
            name: prior._uncut() for name, prior in shared.items() if name.endswith(".spread")
        }
        return {"inner": self.inner, "spreads": spreads}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        return cls.around(state["inner"], Settled(state["spreads"]))

    def _root(self, roots: GroupRoots, group: int) -> Array:
        new, fitted = roots
        if group < self.n_fitted:
            return fitted[group]
        # Once a new group has readings, they and not the typical values decide its own.
        has_readings = (self.readings.runs == group).any()
        is_own = np.array(
            [self.inner.space.source[n] in self.space.own for n in self.inner.space.names]
        )
        return new * ~(is_own & has_readings)[:, None]
