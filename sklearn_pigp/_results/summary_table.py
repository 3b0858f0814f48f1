"""The table of estimates that `summary()` returns, and the derived quantities in it.

Without draws, the uncertainty is that of Laplace's Gaussian in the unconstrained coordinates. A
quantity's standard deviation follows by the delta method. The ends of its interval are its values
at the Gaussian's own ends, along the direction in which it changes fastest. So they keep within its
bounds, and follow the skew of a positive quantity.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.exceptions import ConvergenceWarning

from .._autodiff import evaluate
from .._base.messages import listed, warn
from .._base.resources import evaluating
from .._base.types import Array
from .._inference.laplace import Gaussian
from .._parameters.density import Density
from .._problem.problem import Problem
from .approximation import approximate
from .noise_levels import widening_of

_COLUMNS = ["estimate", "sd", "low", "high"]


class Tuning:
    # In standard deviations: a step short enough to be linear, and long enough to outgrow rounding.
    step = 1e-4
    # A peak's skew, or a slight bend in a ridge, changes the distance to an end by less than this.
    mismatch = 3.0


def shared_derived(problem: Problem) -> list[str]:
    """The derived quantities that have one value for all groups, or a typical one."""
    names = set(problem.space.shared.names)
    return [name for name, each in problem.description.derived.items() if each.symbols <= names]


def derived_values(problem: Problem, name: str, values: Mapping[str, Any]) -> Array | None:
    """A derived quantity from the parameters' values, or None if there is none of that name.

    A name such as "half_life[7]" takes the values of that group.
    """
    plain, bracket, label = str(name).partition("[")
    expression, groups = problem.description.derived.get(plain), problem.layout.groups
    if expression is None or (bracket and label[:-1] not in map(str, groups)):
        return None
    sources = {
        symbol: problem.space.shared.source.get(symbol, symbol) for symbol in expression.symbols
    }
    known = {
        s: values.get(source + bracket + label, values.get(s)) for s, source in sources.items()
    }
    if any(each is None for each in known.values()):
        return None
    with np.errstate(all="ignore"):
        return np.array(evaluate(expression, known), dtype=float)


def summary_of_draws(
    problem: Problem, draws: Mapping[str, Array], ends: Sequence[float]
) -> pd.DataFrame:
    """The mean, standard deviation and quantiles at `ends` of each quantity's draws."""
    rows = {
        name: [each.mean(), each.std(ddof=min(1, each.size - 1)), *np.quantile(each, ends)]
        for name, each in _quantities(problem, draws).items()
    }
    return _table(rows)


def summary_of_estimate(
    problem: Problem, theta: Array, ends: Sequence[float], *, with_prior: bool
) -> pd.DataFrame:
    """The table for the mode `theta`, which is that of the likelihood unless `with_prior`."""
    space, point = problem.space.shared, problem.space.coordinates(theta)[0]
    centre = point[: len(space.learned)]

    def at(moves: Array) -> dict[str, Array]:
        return _quantities(
            problem, dict(zip(space.names, space.theta_at(centre + moves).T, strict=True))
        )

    root, score, _ = root_and_score(problem, theta, ends[1], with_prior)
    above, below = at(Tuning.step * root.T), at(-Tuning.step * root.T)
    best, rows = _quantities(problem, dict(zip(space.names, theta.T, strict=False))), {}
    for name, (estimate,) in best.items():
        slopes = (above[name] - below[name]) / (2 * Tuning.step)
        deviation = float(np.linalg.norm(slopes))
        direction = root @ slopes / (deviation or 1.0)
        reached = at(np.outer([-score, score], direction))[name]
        rows[name] = [estimate, deviation, *np.sort([*reached, estimate])[[0, -1]]]
    return _table(rows)


def root_and_score(
    problem: Problem, theta: Array, upper: float, with_prior: bool
) -> tuple[Array, float, Array]:
    """A root of the shared coordinates' covariance, and how many deviations reach `upper`.

    Both allow for uncertain noise levels, as the bands of predictions do. The third result is
    `theta` with the noise levels that the root stands for.
    """
    space, point = problem.space.shared, problem.space.coordinates(theta)[0]
    if not space.learned:
        return np.zeros((0, 0)), 0.0, theta
    with evaluating(problem.size):
        shared = problem.shared(point, with_prior=with_prior)
        gaussian = approximate(shared, point[: len(space.learned)])
        widening = widening_of(problem, theta, with_noise=True)
        plain = problem.uncertainty_about(theta)(theta).root
        doubtful = _unlike_gaussian(shared.density, gaussian, float(special.ndtri(upper)))
    if doubtful:
        warn(
            f"The fit's peak is far from Gaussian in {listed(doubtful)}, so its intervals cannot "
            "be trusted. See diagnose(), or use inference='nuts'.",
            ConvergenceWarning,
        )
    root = gaussian.root.copy()
    # With groups, the readings are many, and the roots are of each group's own parameters.
    for axis in () if problem.layout.groups else space.physical:
        row = space.names.index(space.learned[axis])
        before, after = (np.linalg.norm(each[row]) for each in (plain, widening.uncertainty))
        root[axis] *= after / before if before else 1.0
    shifted = min((widening.probability(name, upper) for name in widening.tails), default=upper)
    widened = theta if problem.layout.groups else widening.widened(theta)
    return root, float(special.ndtri(shifted)), widened


def _unlike_gaussian(density: Density, gaussian: Gaussian, score: float) -> list[str]:
    """The physical parameters at whose intervals' ends the density is not as the Gaussian says."""
    space, covariance = density.space, gaussian.root @ gaussian.root.T
    if not gaussian.proper:
        return list(space.shown)
    moves = score * (covariance / np.sqrt(covariance.diagonal())).T[space.physical]
    points = gaussian.mean + np.vstack([0 * gaussian.mean, moves, -moves])
    top, *ends = density(points, False)[0]
    # In standard deviations, how far out the ends really are.
    with np.errstate(invalid="ignore"):
        scores = np.sqrt(2 * np.maximum(top - np.reshape(ends, (2, -1)), 0))
    is_sound = (scores > score / Tuning.mismatch) & (scores < score * Tuning.mismatch)
    return [
        space.learned[axis] for axis in np.array(space.physical, dtype=int)[~is_sound.all(axis=0)]
    ]


def _quantities(problem: Problem, values: Mapping[str, Array]) -> dict[str, Array]:
    """The values of each learned shared quantity, and then of each derived one."""
    found = {name: values[name] for name in problem.space.shared.shown}
    derived = ((name, derived_values(problem, name, values)) for name in shared_derived(problem))
    return found | {name: each for name, each in derived if each is not None}


def _table(rows: Mapping[str, list[float]]) -> pd.DataFrame:
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=_COLUMNS, dtype=float)
