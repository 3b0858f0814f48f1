"""Readings whose noise has the same form, so that one call can score them all.

On a short record NumPy's overhead is the whole cost of scoring, and it would be paid again for each
output.
"""

from typing import Any

import numpy as np

from .._base.types import Array
from .._data.readings import Readings
from .course import Solution
from .likelihoods import Terms
from .ode_model import ODEModel


def form_of(model: ODEModel, output: str) -> tuple[str, bool]:
    """What alike outputs have in common: their likelihood, and whether a formula is their noise."""
    return model.families[output], output in model.scatters


class Alike:
    """The readings at the positions `where`, whose outputs must all have the same form.

    `columns` has a row for each learned setting of the likelihood, which holds its position in
    `theta` for each reading. `censored` lists the readings that are only limits.
    """

    def __init__(self, model: ODEModel, readings: Readings, where: Array) -> None:
        self.where: Any = slice(None) if np.array_equal(where, np.arange(len(readings))) else where
        self.readings = own = readings[self.where]
        indices, which = np.unique(own.outputs, return_inverse=True)
        outputs = [model.outputs[index] for index in indices]
        self.likelihood = model.likelihood(outputs[0])
        self.has_formula = outputs[0] in model.scatters
        self.columns = np.array([model.noise_columns(name) for name in outputs], int)[which].T
        self.censored = np.flatnonzero(own.marks)
        self._floor_squares = np.array([model.floors[name] for name in outputs])[which] ** 2

    def noise(self, theta: Array, scatter: Solution | None) -> tuple[Any, Any]:
        """The arguments `noise` and `relative` of the likelihood. `scatter` is any formula's."""
        runs = 0 if theta.shape[1] == 1 else self.readings.runs
        each = [theta[:, runs, columns] for columns in self.columns]
        if self.has_formula:
            assert scatter is not None
            formula = scatter.values[:, self.where]
            each.insert(0, np.where(formula > 0, formula, np.nan))
        noise, relative, *_ = [values * self.readings.scales for values in each] + [0.0, 0.0]
        return np.sqrt(noise * noise + self._floor_squares), relative

    def noise_slopes(self, noise: Array) -> tuple[Array, ...]:
        """The slopes of `noise` and of any `relative` in the values that they were made from."""
        scales, count = self.readings.scales, len(self.likelihood.settings)
        above_floor = np.sqrt(np.maximum(1 - self._floor_squares / (noise * noise), 0))
        return (scales * above_floor, scales)[:count]

    def log_densities(self, mu: Array, noise: tuple[Any, Any]) -> tuple[Array, Terms]:
        """Each reading's log-density or, if it is censored, its tail's; and their slopes."""
        values, slopes = self.likelihood.log_density(self.readings.values, mu, *noise)
        if not len(at := self.censored):
            return values, slopes
        own = self.readings[at]
        arguments = (np.broadcast_to(each, mu.shape)[:, at] for each in (mu, *noise))
        values[:, at], of_tails = self.likelihood.log_tail(own.values, own.marks, *arguments)
        columns = [np.array(np.broadcast_to(each, mu.shape)) for each in slopes]
        for column, each in zip(columns, of_tails, strict=True):
            column[:, at] = each
        return values, Terms(*columns)
