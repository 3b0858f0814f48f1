"""Noise levels that are learned from one output's own readings, by ordinary GP regression."""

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

_ROWS = 300
# A given signal is read in so many stretches, out of a sample that leaves them dense.
_STRETCHES, _DENSE_ROWS = 5, 50_000


def with_plug_in_noise(problem: AnyGP, search: Search) -> AnyGP:
    """Fix the noise levels that are set to "plug-in"."""
    noise = problem.spec.assumptions.noise
    noise = noise if isinstance(noise, Mapping) else dict.fromkeys(problem.layout.outputs, noise)
    plugged = [name for name, v in noise.items() if isinstance(v, str) and v == "plug-in"]
    if not plugged:
        return problem
    levels = problem.store.on_sample(_ROWS, _plug_in_levels, problem.layout, search.quiet())
    noise = {**noise, **{name: levels.get(name) for name in plugged}}
    return problem.respecified(assumptions=replace(problem.spec.assumptions, noise=noise))


def with_given_noise(problem: AnyGP, search: Search) -> tuple[AnyGP, list[Finding]]:
    """Confine each given signal's noise to the range that its own readings allow.

    Those readings are not scored, so the likelihood would gladly call them noise if that let the
    field ignore an equation which does not fit.
    """
    space, priors, findings = problem.space, {}, []
    for output in problem.model.given:
        name = f"noise.{output}"
        if (
            list(space.source.values()).count(name) == 1
            and name in space.learned
            and name not in space.grouped
        ):
            prior = None if space.by_name[name].given is None else space.priors[name]
            priors[name], outliers = problem.store.on_sample(
                _DENSE_ROWS, _own_range, problem.layout, output, prior, search.quiet()
            )
            findings += outliers
    return problem.with_priors(priors), findings


def _plug_in_levels(sample: Readings, layout: Layout, search: Search) -> dict[str, float]:
    levels = {}
    for index in np.unique(sample.outputs[sample.scales > 0]):
        problem = _alone(_noisy(sample, index), layout, Assumptions())
        levels[layout.outputs[index]] = _noise_at(
            problem, explore_process(problem, search)[0].point
        )
    return levels


def _own_range(
    sample: Readings, layout: Layout, output: str, prior: Prior | None, search: Search
) -> tuple[LogUniform, list[Finding]]:
    own = _stretches(_noisy(sample, layout.outputs.index(output)))
    # Under a kernel too smooth for it, a signal's detail would pass for noise.
    kernels = RBF(), Matern(nu=1.5)
    problems = [_alone(own, layout, Assumptions(k, noise=prior)) for k in kernels]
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
    """Stretches of neighbouring readings, spread along the record and about its two extremes."""
    if len(own) <= _ROWS:
        return own
    points = own.points / np.where((span := np.ptp(own.points, axis=0)) > 0, span, 1)
    spread = np.argsort(points[:, 0])[np.linspace(0, len(own) - 1, _STRETCHES).astype(int)[1:-1]]
    chosen = [
        np.argsort(np.abs(points - points[centre]).sum(axis=1))[: _ROWS // _STRETCHES]
        for centre in (*spread, own.values.argmin(), own.values.argmax())
    ]
    return own[np.unique(chosen)]


def _alone(own: Readings, layout: Layout, assumptions: Assumptions) -> GPProblem:
    own = replace(own, outputs=0 * own.outputs, runs=0 * own.runs)
    plain = Layout(layout.inputs, ("y",), ("y",))
    spec = GPSpecification(layout=plain, summary=Summary.of(own, 1), assumptions=assumptions)
    return GPProblem(spec=spec, layout=plain, readings=own)


def _noise_at(problem: GPProblem, point: Array) -> float:
    return float(problem.space.theta_at(point[None])[0, problem.space.names.index("noise.y")])
