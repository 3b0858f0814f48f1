"""Noise levels that are learned from one output's own readings."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .._data.layout import Layout
from .._data.readings import Readings, Summary
from .._problems.gp import GPProblem
from .search import AnyGP, explore
from .strategy import Search

_PLUG_IN_ROWS = 300


def with_plug_in_noise(problem: AnyGP, search: Search) -> AnyGP:
    assumptions = problem.assumptions
    noise = assumptions.noise
    noise = noise if isinstance(noise, Mapping) else dict.fromkeys(problem.layout.outputs, noise)
    if plugged := [name for name, v in noise.items() if isinstance(v, str) and v == "plug-in"]:
        levels = problem.store.on_sample(_PLUG_IN_ROWS, _plug_in_noise, problem.layout, search)
        noise = {**noise, **{name: levels.get(name) for name in plugged}}
        problem = replace(problem, assumptions=replace(assumptions, noise=noise))
    return problem


def _plug_in_noise(sample: Readings, layout: Layout, search: Search) -> dict[str, float]:
    """Each output's noise, as an ordinary GP on its own readings estimates it."""
    plain, levels = Layout(layout.inputs, ("y",), ("y",)), {}
    for index in np.unique(sample.outputs[sample.scales > 0]):
        own = sample[(sample.outputs == index) & (sample.scales > 0)]
        own = replace(own, outputs=np.zeros_like(own.outputs))
        problem = GPProblem(layout=plain, summary=Summary.of(own, 1), readings=own)
        theta = problem.space.theta_at(explore(problem, search)[0].point[None])[0]
        levels[layout.outputs[index]] = float(theta[problem.space.names.index("noise.y")])
    return levels
