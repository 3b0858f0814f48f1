"""Check whether the physical estimates depend on the choice of kernel.

A kernel says how smooth a field is. If it says so wrongly, the physical parameters bend to make up
for it, and the residuals need not show that. So the fit is repeated from its mode under a kernel of
another smoothness. The estimates are in doubt if that moves one of them by a fair part of its
uncertainty, unless the other kernel explains the readings far worse. This check is our own
heuristic.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from ..._base.finding import Finding
from ..._base.resources import evaluating
from ..._base.types import Array
from ..._data.readings import Readings
from ..._fitting.search import Search
from ..._groups.grouped_problem import GroupedProblem, inner_of
from ..._inference.optimize import Mode, climb, follow, with_root
from ..._parameters.space import ParameterSpace
from ..._processes.processes import by_name
from ...kernels import RBF, Matern, RationalQuadratic
from ...kernels._base import Combination, Kernel
from ...kernels._sklearn import as_kernel
from ..gp_problem import GPProblem
from ..signposts import integrator_advice
from .gp_search import Tuning as SearchTuning
from .gp_search import pilot_sample
from .kernel_limits import floored
from .warp_choice import jumps_at_corners


class Tuning:
    # In standard deviations. A kernel that is merely plausible must move an estimate further than
    # one that the readings prefer.
    small_shift, large_shift = 0.5, 1.0
    # Gains in log-density. Above the first, the readings prefer the other kernel. Below the second,
    # they rule it out, so its estimates do not matter.
    preferred_gain, plausible_gain = 2.0, -15.0
    # A mixture of length scales this wide follows a front, and still has every derivative.
    alpha = 2.0
    # The state-space solver cannot take RBF, so a very smooth Matérn kernel stands in for it.
    smoothest_nu = 4.5
    # The other kernel's length scales start at the best of these multiples, with the amplitudes
    # times their roots. A rough kernel follows a smooth field only by far larger values of both.
    stretches = (0.15, 0.25, 0.4, 0.6, 0.8, 1.0, 1.25)
    # Only a sizeable shift matters, so a short, rough climb is enough.
    tolerance, max_steps = 0.1, 20
    # Samples must cost a small part of the fit: so many readings of an approximated problem, or
    # one in so many of a filtered one.
    sparse_rows, thinning = 200, 10
    # A long record's sample is cut from at most this many readings of each output, to bound memory.
    many_rows = 50_000


def kernel_doubts(
    problem: GPProblem | GroupedProblem[GPProblem], mode: Mode, search: Search
) -> list[Finding]:
    """Refit from the `mode` under a second kernel, and report a physical estimate that moves."""
    runs = inner_of(problem)
    if not problem.space.shared.physical or (kernel := _other_kernel(runs)) is None:
        return []
    search.tick.stage("the check of the kernel", 2 * Tuning.max_steps)
    with evaluating(problem.size):
        if isinstance(problem, GroupedProblem):
            other = problem.with_inner(floored(runs.with_kernel(kernel)))
            before, after = _refit_groups(problem, other, mode, search)
        elif _may_move(problem, kernel, mode, search):
            before, after = _refit(problem, problem.with_kernel(kernel), mode, search)
        else:
            return []
    space = problem.space.shared
    if (found := _doubtful_shift(runs, space, before, after)) is None:
        return []
    (axis, shift), gain = found, after.value - before.value
    old, new = space.joint.map(np.array([before.point, after.point])).value[:, axis]
    message = (
        f"The estimates depend on the kernel. With kernel={kernel!r}, {space.learned[axis]!r} "
        f"moves from {old:.4g} to {new:.4g}, or by {shift:.2g} standard deviations, and the "
        f"log-density changes by {gain:+.1f}. Fit with that kernel too, and trust the estimates "
        "only as far as the two agree; inspection.compare weighs them. A sharp front suits no "
        "kernel: leave it out, or calibrate "
        "a simulator with KennedyOHaganRegressor." + integrator_advice(runs.system)
    )
    return [Finding("misfit", (space.learned[axis],), message)]


def _doubtful_shift(
    runs: GPProblem, space: ParameterSpace, before: Mode, after: Mode
) -> tuple[int, float] | None:
    """The axis and the shift of the physical parameter that moves most, or None if harmless."""
    assert before.root is not None
    shifts = np.abs(after.point - before.point) / np.linalg.norm(before.root, axis=1)
    axis, gain = max(space.physical, key=shifts.__getitem__), after.value - before.value
    if not (shifts[axis] > Tuning.small_shift and gain > Tuning.plausible_gain):
        return None
    # Conditions that disagree at a corner prove, without any readings, that the field has a jump.
    is_clear = shifts[axis] > Tuning.large_shift or gain > Tuning.preferred_gain
    return (axis, float(shifts[axis])) if is_clear or jumps_at_corners(runs) else None


def _other_kernel(problem: GPProblem) -> Any:
    """The `kernel` setting with the same parameters and another smoothness, if there is one."""
    system = problem.system
    given = by_name("kernel", problem.spec.assumptions.kernel, system.fields)
    kernels = {f: as_kernel(RBF() if k is None else k, system.inputs) for f, k in given.items()}
    others = {field: _swapped(kernel, problem.is_filtered) for field, kernel in kernels.items()}
    if others == kernels:
        return None
    first, *rest = others.values()
    return first if all(other == first for other in rest) else others


def _swapped(kernel: Kernel, is_filtered: bool) -> Kernel:
    """Swap RBF for a rougher kernel, and Matérn for a smoother one, also within combinations.

    A kernel with a fixed length scale stays, since that value would not suit another kernel.
    """
    if isinstance(kernel, Combination):
        return type(kernel)(*(_swapped(part, is_filtered) for part in (kernel.k1, kernel.k2)))
    if type(kernel) not in (RBF, Matern):
        return kernel
    settings = {n: v for n, v in kernel.get_params(deep=False).items() if n != "nu"}
    scale = settings["length_scale"]
    scales = scale.values() if isinstance(scale, Mapping) else [scale]
    if any(isinstance(each, Real) for each in scales):
        return kernel
    if type(kernel) is RBF:
        return RationalQuadratic(**settings, alpha=Tuning.alpha)
    return Matern(**settings, nu=Tuning.smoothest_nu) if is_filtered else RBF(**settings)


def _may_move(problem: GPProblem, kernel: Any, mode: Mode, search: Search) -> bool:
    """Whether to check all the rows: yes if they are few, or if a sample shows a shift."""
    count = n_rows = problem.summary.n_rows
    if not problem.is_exact:
        count = Tuning.sparse_rows
    elif problem.is_filtered and n_rows > SearchTuning.max_filtered_rows:
        count = min(n_rows // Tuning.thinning, Tuning.many_rows)
    elif not problem.is_filtered and problem.size > SearchTuning.max_dense_rows:
        count = SearchTuning.max_dense_rows // 2
    if count >= n_rows and problem.is_exact:
        return True
    arguments = problem.without_readings(), count, kernel, mode.point, search.quiet()
    per_output = count if problem.spec.detail is None else Tuning.many_rows
    return bool(problem.store.on_sample(per_output, _moves_on_sample, *arguments))


def _moves_on_sample(
    sample: Readings, problem: GPProblem, count: int, kernel: Any, point: Array, search: Search
) -> bool:
    """Make the whole check on about `count` readings of a sample, where the rows are kept."""
    pilot = problem.exact_on(pilot_sample(problem, sample, count))
    with evaluating(pilot.size):
        mode = follow(search.density(pilot), Mode(point, -np.inf))
        before, after = _refit(pilot, pilot.with_kernel(kernel), mode, search)
    return _doubtful_shift(pilot, pilot.space, before, after) is not None


def _refit(problem: GPProblem, other: GPProblem, mode: Mode, search: Search) -> tuple[Mode, Mode]:
    """The mode with its value and covariance root, and the `other` problem's mode near it."""
    density, changed = search.density(problem), search.density(floored(other))
    before = with_root(density, mode)
    before = replace(before, value=float(density(mode.point[None], False)[0][0]))
    starts = _stretched(problem.space, mode.point)
    values = changed(starts, False)[0]
    # A rough kernel may have a higher peak at shorter scales, where it follows what was noise.
    shortest = np.flatnonzero(values > before.value + Tuning.plausible_gain)[:1]
    ascend = partial(climb, changed, tolerance=Tuning.tolerance, max_steps=Tuning.max_steps)
    ends = [ascend(starts[i], root=before.root) for i in sorted({values.argmax(), *shortest})]
    return before, max(ends, key=lambda end: end.value)


def _refit_groups(
    problem: GroupedProblem[GPProblem], other: GroupedProblem[GPProblem], mode: Mode, search: Search
) -> tuple[Mode, Mode]:
    """As `_refit`, for groups. Both results hold only the coordinates that the groups share."""
    count = problem.space.n_shared
    phi, z = mode.point[:count], mode.point[count:]
    before = replace(mode, point=phi, root=problem.shared(mode.point).rough_root(phi))
    starts = np.array([[*start, *z] for start in _stretched(problem.space.shared, phi)])
    start = starts[other.density()(starts, False)[0].argmax()]
    after = other.refit(start, with_prior=search.with_prior, tolerance=np.inf, tick=search.tick)
    return before, replace(after, point=after.point[:count])


def _stretched(space: ParameterSpace, point: Array) -> Array:
    """Starts for the other kernel: the `point`, with its length scales and amplitudes rescaled."""
    powers = {"length_scale": 1.0, "amplitude": 0.5}
    exponents = [powers.get(p.role, 0) * n.startswith("kernel") for n, p in space.by_name.items()]
    factors = np.array(Tuning.stretches)[:, None] ** exponents
    return space.coordinates(space.theta_at(point[None]) * factors)
