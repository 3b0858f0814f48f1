"""Many runs, patients or devices of one problem, independent given the parameters."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from .._base.batches import pieces
from .._base.finding import Finding
from .._base.messages import listed
from .._base.types import Array
from .._data.readings import Readings
from .._inference.density import LogDensity
from .._parameters.density import Density
from .._parameters.pooling import GroupedSpace
from .._parameters.settled import Settled
from .._parameters.space import ParameterSpace
from .._solvers.interface import threads_for
from .group_conditional import GroupedConditional
from .group_terms import GroupTerms, Marginal
from .interface import LeftOut, Problem
from .new_groups import with_new_groups
from .runs import RunsProblem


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


@dataclass(frozen=True, kw_only=True)
class GroupedProblem(Problem):
    """`inner` holds all the groups as its runs. Any after the first `n_fitted` are new.

    `estimate` is the parameter vector of a point estimate, whose uncertainty predictions carry.
    """

    kind: ClassVar[str] = "grouped"

    inner: RunsProblem
    n_fitted: int
    estimate: Array | None = None

    @classmethod
    def around(cls, inner: RunsProblem, settled: Settled | None = None) -> Self:
        facts: dict[str, Any] = {
            name: getattr(inner, name) for name in ("layout", "summary", "readings")
        }
        return cls(**facts, inner=inner, n_fitted=inner.layout.n_runs, settled=settled or Settled())

    def with_inner(self, inner: RunsProblem) -> Self:
        changed = replace(self, inner=inner, layout=inner.layout, readings=inner.readings)
        vars(changed).update(
            {name: vars(self)[name] for name in {"_uncertainty"} & vars(self).keys()}
        )
        return changed

    # The density

    @cached_property
    def space(self) -> GroupedSpace:
        return GroupedSpace(self.inner.space, self.layout.groups, self.settled)

    @cached_property
    def terms(self) -> GroupTerms:
        return GroupTerms(self.space, self.inner.by_run, self.inner.is_curved)

    @cached_property
    def size(self) -> int:
        return self.inner.one_run(int(np.bincount(self.readings.runs).argmax())).size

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

    def threads(self, other_size: int = 0) -> AbstractContextManager[None]:
        return threads_for(self, other_size)

    # Conditioning

    def at_estimate(self, theta: Array) -> Self:
        return replace(self, estimate=theta) if self.inner.linearises else self

    def for_inputs(self, X: Any, *, scored: bool = False) -> Self:
        inner = self.inner.with_layout(self.layout.with_groups_of(X), X).for_inputs(
            X, scored=scored
        )
        return self if inner is self.inner else self._derived(inner)

    def with_readings(self, readings: Readings) -> Self:
        return self._derived(self.inner.extended(readings))

    def completed(self, theta: Array) -> Array:
        if self.layout.n_runs == self.n_fitted or not self.space.n_own:
            return theta
        return with_new_groups(self.inner, self.space, self.settled, theta, self.n_fitted)

    def on_sample(self, sample: Readings) -> Self:
        return self.with_inner(self.inner.on_sample(sample))

    def one_group(self, theta: Array, group: int) -> tuple[Problem, Array]:
        one = self.inner.one_run(group)
        one = one if self.estimate is None else one.with_uncertainty(self._root(group))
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

    @property
    def given(self) -> tuple[str, ...]:
        return self.inner.given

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
        return np.linalg.norm(replace(self, estimate=theta)._uncertainty[1], axis=2)[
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

    def _derived(self, inner: RunsProblem) -> Self:
        if self.estimate is not None:
            self._uncertainty  # noqa: B018
        return self.with_inner(inner)

    @cached_property
    def _uncertainty(self) -> tuple[Array, Array]:
        """Roots of the covariance of inner parameters: a new group's, and each fitted group's.

        The first columns stand for φ, which all groups have in common.
        """
        assert self.estimate is not None
        space = self.space
        phi, z = space.split(space.coordinates(self.estimate))
        shared, follows, own = self.terms.population_curvature(phi[0], z[0])
        sizes, axes = np.linalg.eigh(shared)
        of_phi = axes / np.sqrt(np.maximum(sizes, 1e-6))
        roots = np.zeros((len(own), *(space.n_shared + space.n_own,) * 2))
        roots[:, : space.n_shared, : space.n_shared] = of_phi
        new = space.inner.copies.T @ space.spread(phi, 0 * z[:, :1]).slopes[0, 0] @ roots[0]
        roots[:, space.n_shared :, : space.n_shared] = follows @ of_phi
        roots[:, space.n_shared :, space.n_shared :] = np.linalg.inv(np.linalg.cholesky(own)).mT
        return new, space.inner.copies.T @ space.spread(phi, z).slopes[0] @ roots

    def _root(self, group: int) -> Array:
        new, fitted = self._uncertainty
        if group < self.n_fitted:
            return fitted[group]
        # Once a new group has readings, they and not the typical values decide its own.
        has_readings = (self.readings.runs == group).any()
        is_own = np.array(
            [self.inner.space.source[n] in self.space.own for n in self.inner.space.names]
        )
        return new * ~(is_own & has_readings)[:, None]
