"""Learn an output's noise level from its own readings, by ordinary Gaussian-process regression.

This is done before the main fit, in two cases. A noise level that is set to "plug-in" is fixed at
such an estimate. The noise level of a `given` output is confined to a range about it.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._base.finding import Finding
from ..._base.resources import evaluating
from ..._base.types import Array
from ..._data.layout import Layout
from ..._data.readings import Readings, Summary
from ..._fitting.search import Search
from ..._inference.laplace import laplace
from ..._results.outliers import find_outliers
from ...kernels import RBF, Matern
from ...priors import LogUniform, Prior
from ..gp_problem import AnyGP, GPProblem
from ..model.gp_model import Assumptions
from ..model.gp_specification import GPSpecification
from .gp_search import explore_process


class Tuning:
    # So many readings pin a noise level to some percent, and are quick to fit.
    n_rows = 300
    # Thinning would make a given signal's detail look like noise. So it is read in a few
    # stretches, out of a sample that is large enough to leave them dense.
    n_stretches, dense_rows = 5, 50_000


def with_plug_in_noise(problem: AnyGP, search: Search) -> AnyGP:
    """Fix each noise level that is set to "plug-in" at its estimate from that output alone."""
    noise = problem.spec.assumptions.noise
    noise = noise if isinstance(noise, Mapping) else dict.fromkeys(problem.layout.outputs, noise)
    plugged = [name for name, v in noise.items() if isinstance(v, str) and v == "plug-in"]
    if not plugged:
        return problem
    levels = problem.store.on_sample(Tuning.n_rows, _plug_in_levels, problem.layout, search.quiet())
    noise = {**noise, **{name: levels.get(name) for name in plugged}}
    return problem.respecified(assumptions=replace(problem.spec.assumptions, noise=noise))


def with_given_noise(problem: AnyGP, search: Search) -> tuple[AnyGP, list[Finding]]:
    """Confine each `given` output's noise to the range that its own readings allow.

    Those readings do not count in the likelihood, which would therefore call them all noise if that
    let the field ignore an equation that does not fit. The findings report outliers among them.
    """
    space, priors, findings = problem.space, {}, []
    for output in problem.model.given:
        name = f"noise.{output}"
        is_untied = list(space.source.values()).count(name) == 1
        if is_untied and name in space.learned and name not in space.grouped:
            prior = None if space.by_name[name].given is None else space.priors[name]
            task = _own_range, problem.layout, output, prior, search.quiet()
            priors[name], outliers = problem.store.on_sample(Tuning.dense_rows, *task)
            findings += outliers
    return problem.with_priors(priors), findings


def _plug_in_levels(sample: Readings, layout: Layout, search: Search) -> dict[str, float]:
    """The estimated noise level of each output that has noisy readings in the sample."""
    levels = {}
    for index in np.unique(sample.outputs[sample.scales > 0]):
        problem = _regression(_noisy(sample, index), layout, Assumptions())
        best = explore_process(problem, search)[0]
        levels[layout.outputs[index]] = _noise_at(problem, best.point)
    return levels


def _own_range(
    sample: Readings, layout: Layout, output: str, prior: Prior | None, search: Search
) -> tuple[LogUniform, list[Finding]]:
    """A narrow prior about the estimate of one output's noise level, and any outliers found.

    `prior` is the user's prior for that level, if there is one.
    """
    own = _stretches(_noisy(sample, layout.outputs.index(output)))
    # Under a kernel too smooth for it, a signal's detail would pass for noise.
    kernels = RBF(), Matern(nu=1.5)
    problems = [_regression(own, layout, Assumptions(k, noise=prior)) for k in kernels]
    search = replace(search, with_prior=True, n_restarts="auto")
    fits = [(explore_process(problem, search)[0], problem) for problem in problems]
    mode, problem = max(fits, key=lambda fit: fit[0].value)
    with evaluating(problem.size):
        root = laplace(problem.density(), mode.point).root
    # A uniform prior of this reach has the variance of the posterior.
    step = np.eye(len(root))[-1] * 3**0.5 * np.linalg.norm(root[-1])
    low, high = (_noise_at(problem, mode.point + side * step) for side in (-1, 1))
    theta = problem.space.theta_at(mode.point[None])
    return LogUniform(low, high), find_outliers(problem, theta, name=output)


def _noisy(sample: Readings, index: Any) -> Readings:
    """An output's noisy readings in the group that has the most."""
    own = sample[(sample.outputs == index) & (sample.scales > 0)]
    return own[own.runs == own.richest_run]


def _stretches(own: Readings) -> Readings:
    """Pick stretches of neighbouring readings: along the record, and about its two extremes."""
    if len(own) <= Tuning.n_rows:
        return own
    points = own.points / np.where((span := np.ptp(own.points, axis=0)) > 0, span, 1)
    ranks = np.linspace(0, len(own) - 1, Tuning.n_stretches).astype(int)[1:-1]
    centres = *np.argsort(points[:, 0])[ranks], own.values.argmin(), own.values.argmax()
    length = Tuning.n_rows // Tuning.n_stretches
    chosen = [np.argsort(np.abs(points - points[at]).sum(axis=1))[:length] for at in centres]
    return own[np.unique(chosen)]


def _regression(own: Readings, layout: Layout, assumptions: Assumptions) -> GPProblem:
    """The problem of ordinary regression on one output's readings, which it calls "y"."""
    own = replace(own, outputs=0 * own.outputs, runs=0 * own.runs)
    plain = Layout(layout.inputs, ("y",), ("y",))
    spec = GPSpecification(layout=plain, summary=Summary.of(own, 1), assumptions=assumptions)
    return GPProblem(spec=spec, layout=plain, readings=own)


def _noise_at(problem: GPProblem, point: Array) -> float:
    return float(problem.space.theta_at(point[None])[0, problem.space.names.index("noise.y")])
