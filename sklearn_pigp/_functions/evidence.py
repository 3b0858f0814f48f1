"""The likelihood of the named parameters, with the functions' weights integrated out."""

from dataclasses import replace
from typing import cast

import numpy as np

from .._base.types import Array
from .._groups.grouped_problem import GroupedProblem, inner_of
from .._problem.problem import Problem
from .._problem.runs import RunsProblem
from .._results.approximation import approximate


def log_evidence(problem: Problem, theta: Array) -> float:
    """Laplace's approximation to the integral over the weights, at the other values of `theta`."""
    shared, inner = problem.space.shared, inner_of(cast(RunsProblem, problem))
    values = dict(zip(problem.space.names, theta.tolist(), strict=True))
    named = {n: values[n] for n in shared.public(shared.names) if shared.source[n] == n}
    common = {
        n: v for n, v in named.items() if n in inner.space.names and n not in inner.space.grouped
    }
    held: Problem = inner.respecified(settled=inner.spec.settled.with_fixed(common))
    if isinstance(problem, GroupedProblem):
        held = replace(problem.with_inner(held), settled=problem.settled.with_fixed(named))
    point = held.space.coordinates(held.space.theta_of(values))[0]
    point[held.space.shared.weight_axes] = 0.0
    point = held.refit(point, with_prior=False).point
    posterior = held.shared(point, with_prior=False)
    gaussian = approximate(posterior, point[: len(posterior.space.learned)])
    height = posterior.density(gaussian.mean[None], False)[0][0]
    return float(height + np.linalg.slogdet(gaussian.root)[1])
