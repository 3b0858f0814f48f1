"""Hold one quantity at a value, and maximise the likelihood over all the others.

A profile speaks for the data alone. So each physical parameter is freed from its prior, and keeps
only its sign if the prior allowed no other.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.resources import evaluating
from .._base.types import Array
from .._inference.optimize import climb
from .._parameters.space import ParameterSpace
from .._problem.problem import Problem
from .._results.summary_table import derived_values
from ..priors import LogNormal, Normal, Prior
from .inspected import by_name

Values = Mapping[str, float]


class Tuning:
    # The gain at which a refit stops. It moves the end of an interval by a hundredth of a percent.
    tolerance = 1e-4
    # Newton's method meets a derived quantity's value in a few steps, or not at all. Its steps and
    # differences are in coordinates whose priors have widths near 1.
    newton_steps, longest_step, last_step, difference = 40, 1.0, 1e-10, 1e-6


class Held(NamedTuple):
    """The highest log-likelihood that was found, and the value of every parameter there."""

    height: float
    values: Values


@dataclass(frozen=True)
class Holder:
    """Refits a `problem` with the parameter or derived quantity `name` held."""

    problem: Problem
    name: str

    def value_at(self, values: Values) -> float:
        derived = derived_values(self.problem, self.name, values)
        return values[self.name] if derived is None else float(derived)

    def best(self, start: Values) -> Held:
        """Climb with nothing held."""
        return _refitted(self._freed(start), start)

    def at(self, value: float, start: Values) -> Held:
        """Climb with the quantity held. The height is −inf where the model cannot take that."""
        problem = self._freed(start)
        try:
            if self.name in problem.space.learned:
                return _refitted(problem.fixing({self.name: value}), start)
            return self._along_level(problem, value, start)
        except (ValueError, np.linalg.LinAlgError):
            return Held(-np.inf, start)

    def _freed(self, values: Values) -> Problem:
        """The problem whose physical coordinates are unbounded, and centred on some values."""
        space, priors = self.problem.space.shared, dict[str, Prior]()
        for name in (space.learned[axis] for axis in space.physical):
            prior, value = space.priors[name], values[name]
            if prior._is_signed():
                width = space.settled.magnitudes.get(name) or np.ptp(prior._quantile(_QUARTILES))
                priors[name] = Normal(value, float(max(abs(width), abs(value))))
            else:
                priors[name] = LogNormal(max(value, np.finfo(float).tiny), 1.0)
        return self.problem.with_priors(priors)

    def _along_level(self, problem: Problem, value: float, start: Values) -> Held:
        """Climb while one parameter, the pivot, keeps a derived quantity at a value."""
        point = problem.space.coordinates(problem.space.theta_of(start))[0]
        with evaluating(problem.size):
            shared = problem.shared(point, with_prior=False)
            space, first = shared.space, point[: len(shared.space.learned)].copy()
            pivot = int(np.abs(self._with_slopes(space, first)[1]).argmax())
            is_free = np.arange(len(first)) != pivot

            def completed(free: Array) -> tuple[Array, Array] | None:
                whole = np.insert(free, pivot, first[pivot])
                for _ in range(Tuning.newton_steps):
                    found, slopes = self._with_slopes(space, whole)
                    step = (value - found) / slopes[pivot]
                    whole[pivot] += np.clip(step, -Tuning.longest_step, Tuning.longest_step)
                    if abs(step) < Tuning.last_step:
                        return whole, slopes
                return None

            def density(u: Array, gradient: bool = True) -> tuple[Array, Array]:
                if (met := completed(u[0])) is None:
                    return np.array([-np.inf]), 0 * u
                height, slope = shared.density(met[0][None], gradient)
                return height, (slope - slope[:, [pivot]] * met[1] / met[1][pivot])[:, is_free]

            mode = climb(density, first[is_free], tolerance=Tuning.tolerance / 100)
            if (met := completed(mode.point)) is None:
                return Held(-np.inf, start)
        return Held(mode.value, {**start, **by_name(space, met[0])})

    def _with_slopes(self, space: ParameterSpace, u: Array) -> tuple[float, Array]:
        """The derived quantity at a point, and its slopes in the coordinates."""
        steps = Tuning.difference * np.vstack([0 * u, np.eye(len(u)), -np.eye(len(u))])
        values = dict(zip(space.names, space.theta_at(u + steps).T, strict=True))
        found = np.asarray(derived_values(self.problem, self.name, values))
        return found[0], np.subtract(*np.split(found[1:], 2)) / (2 * Tuning.difference)


_QUARTILES = np.array([0.25, 0.75])


def _refitted(problem: Problem, start: Values) -> Held:
    point = problem.space.coordinates(problem.space.theta_of(start))[0]
    with evaluating(problem.size):
        mode = problem.refit(point, with_prior=False, tolerance=Tuning.tolerance)
    return Held(mode.value, by_name(problem.space, mode.point))
