"""Check the values from which a user wants a search to start, with or without groups."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

from .._base.messages import listed, suggestion
from .._parameters.space import Space
from .._problem.runs import RunsProblem
from .grouped_problem import GroupedProblem


def read_start(setting: Any, problem: RunsProblem) -> dict[str, float]:
    """The `start` setting's values of learned quantities. Another fit's `params_` will do."""
    if setting is None:
        return {}
    if not isinstance(setting, Mapping):
        raise ValueError(f"start must be a dict of values such as {{'k': 0.3}}, not {setting!r}.")
    space: Space = GroupedProblem.around(problem).space if problem.layout.groups else problem.space
    known, priors = {*problem.space.names, *space.names}, problem.space.priors | space.shared.priors
    for name, value in setting.items():
        if name not in known:
            learned = dict.fromkeys((*problem.space.shown, *space.shared.shown))
            raise ValueError(
                f"start names {name!r}, but the learned quantities are {listed(learned)}."
                + suggestion(name, learned)
            )
        prior = priors.get(name)
        if not isinstance(value, Real) or (
            prior and not prior.to_scipy().logpdf(value) > -float("inf")
        ):
            raise ValueError(
                f"start[{name!r}] must be a number that its prior allows, not {value!r}. Change "
                "it, or widen the prior."
            )
    return {name: float(value) for name, value in setting.items()}
