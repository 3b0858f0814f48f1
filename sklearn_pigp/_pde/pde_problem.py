"""A partial differential equation with its readings. On its mesh, it is an `ODEProblem`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._base.finding import Finding
from .._base.messages import warn
from .._base.types import Array
from .._ode.course import Solution
from .._ode.forecast import Forecaster
from .._ode.integrator import FINEST_RTOL
from .._ode.ode_problem import ODEProblem
from .._operators import DifferentialOperator
from .._problem.described import Description
from .._problem.fittable import SharedPosterior
from .._problem.queries import Query
from .grading import coarsened, first_mesh
from .pde_model import PDESpecification
from .refinement import better_resolved, finer_check, profile_values
from .well_posed import refuse_ill_posed, wrong_signs


class Tuning:
    # A prediction warns if a finer mesh moves it by this share of its output's size. The fit's own
    # check keeps errors far below that, wherever the solution is like the fitted one.
    visible_error = 0.03


@dataclass(frozen=True, kw_only=True)
class PDEProblem(ODEProblem):
    """A well-posed problem on a box, with readings that scatter about its solution."""

    kind: ClassVar[str] = "pde"
    # The steps' errors are allowed to be a fair part of a standard deviation, and so is a mesh's.
    roughness: ClassVar[float] = 1e-3

    spec: PDESpecification

    def graded(self, counts: list[int | None]) -> Self:
        """The problem on its first real mesh, after a check that it is well posed."""
        spec, space, summary = self.spec, self.space, self.summary
        refuse_ill_posed(self, spec.flow)
        values = profile_values(self, space.central_theta()[0])
        fixed = {name: values[name] for name in space.names if space.fixed_value(name) is not None}
        read = np.clip([summary.low[1:], summary.high[1:]], *spec.mesh.box)
        mesh = first_mesh(spec.flow, spec.mesh.box, (read[0], read[1]), values, fixed, counts)
        problem = self.respecified(mesh=mesh, is_fixed=counts[0] is not None)
        n_fields = len(spec.equations.fields)
        spreads, levels = summary.spreads[:n_fields], np.abs(summary.mean[:n_fields])
        swings = 2 * spreads[spreads > 0] / (levels + spreads)[spreads > 0]
        return problem.for_swing(float(swings.min(initial=1)))

    def under(self, operator: DifferentialOperator, theta: Array) -> Self:
        problem = super().under(operator, theta)
        refuse_ill_posed(problem, problem.spec.flow)
        return problem

    def for_swing(self, share: float) -> Self:
        """The problem at a tolerance for fields that change by this share of their size.

        Errors are judged against the size, which says nothing of a millikelvin on 293 K.
        """
        settings = self.spec.settings
        decades = np.ceil(np.log10(min(share, 1)))
        rtol = max(settings.rtol * 10**decades, min(settings.rtol, FINEST_RTOL))
        return self.respecified(settings=replace(settings, rtol=float(rtol))) if decades else self

    @property
    def may_drift_out_of_phase(self) -> bool:
        """A single field of first order in time cannot oscillate by itself."""
        return len(self.spec.flow.named_states) > 1

    def better_resolved(self, theta: Array) -> tuple[Self, list[Finding]]:
        if findings := wrong_signs(self, self.spec.flow, theta, self.readings.points[:, 0]):
            return self, findings
        return better_resolved(self, theta)

    def doubts_of_run_draws(self, theta: Array) -> list[Finding]:
        """Whether a solution exists hardly depends on the mesh, so a cheap one is asked."""
        is_dear = self.spec.mesh.n_cells > 2 * (cheap := coarsened(self.spec.mesh)).n_cells
        return ODEProblem.doubts_of_run_draws(
            self.respecified(mesh=cheap) if is_dear else self, theta
        )

    def shared(self, point: Array, *, with_prior: bool = True) -> SharedPosterior:
        return _RoughPosterior(self.density(with_prior=with_prior), self)

    @property
    def forecaster(self) -> MeshForecaster:
        return MeshForecaster(**vars(super().forecaster), finer=self._finer_spec)

    @cached_property
    def _finer_spec(self) -> PDESpecification:
        return finer_check(self)[0].spec

    def check_points(self, points: Array, runs: Array) -> None:
        super().check_points(points, runs)
        low, high = self.spec.mesh.box
        # Single precision, as in many files, puts a place on a face this far beyond it.
        slack = 1e-7 * np.maximum(np.abs(low), np.abs(high))
        for row, index in np.argwhere(
            (points[:, 1:] < low - slack) | (points[:, 1:] > high + slack)
        )[:1]:
            name = self.layout.inputs[1 + index]
            raise ValueError(
                f"{name} = {points[row, 1 + index]:g} lies outside the box, where {name} runs from "
                f"{low[index]:g} to {high[index]:g}. Check its unit, or move the conditions or the "
                "operator's `domain` to include it."
            )

    @cached_property
    def description(self) -> Description:
        usual, (low, high) = super().description, self.spec.mesh.box
        box = np.append(usual.box[0], low), np.append(usual.box[1], high)
        return replace(usual, box=box, span=np.append(usual.span[0], high - low))


@dataclass(frozen=True)
class _RoughPosterior(SharedPosterior):
    """A posterior whose gradient carries the steps' errors, so its curvature needs long steps."""

    problem: PDEProblem

    def rough_root(self, point: Array) -> Array:
        return self.problem.climbing_root(point)


@dataclass(frozen=True)
class MeshForecaster(Forecaster):
    """Checks each prediction on a `finer` mesh, since it may be unlike the fitted solution."""

    finer: PDESpecification

    def solve(self, theta: Array, query: Query, slopes: bool) -> Solution:
        found, rtol = super().solve(theta, query, slopes), self.spec.settings.rtol
        check = replace(self, spec=self.finer).attempt(theta[:1], query, rtol, False).values[0]
        for index in np.unique(query.outputs):
            output, own = self.spec.model.outputs[index], query.outputs == index
            error = np.sqrt(np.mean((found.values[0, own] - check[own]) ** 2))
            if error > Tuning.visible_error * max(
                self.spec.model.sizes[output], np.ptp(check[own])
            ):
                warn(
                    f"The fit's mesh is too coarse for these predictions of {output!r}: a finer "
                    f"one moves them by {error:.2g}. Use simulate, which refines the mesh as it "
                    "needs to, or fit with a higher n_cells.",
                    ConvergenceWarning,
                )
        return found

    def never_negative(self, theta: Array, root: Array) -> list[bool]:
        """A flux at a face can take any field below zero, so no band is cut."""
        return [False] * len(self.spec.model.outputs)
