"""Description: what diagnoses and displays may ask of a problem."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from .._autodiff import Expression
from .._base.finding import Finding
from .._base.types import Array
from .._data.readings import Readings
from .._operators import DifferentialOperator


@dataclass(frozen=True, kw_only=True)
class LearnedFunction:
    """An unknown function: level × exp(f) if it `is_positive`, and otherwise level + f.

    At some arguments, f is `design(arguments)` times the weights. `level` and `weights` are names
    of parameters. It is resolved over `domain`, and the fit took its `argument` over `reached`.
    """

    level: str
    weights: tuple[str, ...]
    is_positive: bool
    design: Callable[[Array], Array]
    domain: tuple[float, float]
    reached: tuple[float, float]
    argument: str

    def values(self, at: Array, params: Mapping[str, Any]) -> Array:
        """Shape (draws, arguments), for parameters by name that are numbers or arrays of draws."""
        level = np.reshape(params[self.level], (-1, 1))
        process = np.column_stack([params[name] for name in self.weights]) @ self.design(at).T
        return level * np.exp(process) if self.is_positive else level + process


@dataclass(frozen=True, kw_only=True)
class Description:
    """The facts about a model that do not depend on its parameters' values.

    Attributes
    ----------
    box
        The lowest and the highest value of each input at which the model holds.
    span
        The range of each input; never zero.
    sizes
        How much each output varies.
    known_noises
        The outputs of which a reading can be predicted, and not only the true value.
    added
        By output, which of "discrepancy" and "bias" are added to it.
    given
        The outputs whose readings are conditioned on, and not scored.
    robust
        The outputs whose likelihood already discounts outliers.
    has_equation
        Whether the user gave equations, which a discrepancy could make up for.
    smooths_readings
        Whether predicted means follow the readings, and so depend on the noise levels.
    learns_from_new_readings
        Whether further readings call for new parameters. If not, they only move the fields.
    holds_its_rows
        If not, a stored copy can predict only at the parameters for which it was `prepared`.
    derived
        The outputs that depend on parameters alone, as expressions of them.
    basis_points
        If the model is approximated through its values at some points, those points by name.
    functions
        The unknown functions in the equations, by name.
    operator
        The equations with their priors, as the user gave them.
    scores_more_than_readings
        Whether the likelihood also counts values that the model made for itself.
    """

    box: tuple[Array, Array]
    span: Array
    sizes: Mapping[str, float]
    known_noises: Collection[str]
    added: Mapping[str, list[str]] = field(default_factory=dict)
    given: tuple[str, ...] = ()
    robust: Collection[str] = ()
    has_equation: bool = True
    smooths_readings: bool = False
    learns_from_new_readings: bool = True
    holds_its_rows: bool = True
    derived: Mapping[str, Expression] = field(default_factory=dict)
    basis_points: Mapping[str, Array] = field(default_factory=dict)
    functions: Mapping[str, LearnedFunction] = field(default_factory=dict)
    operator: DifferentialOperator | None = None
    scores_more_than_readings: bool = False


@dataclass(frozen=True)
class LeftOut:
    """Readings of one output, each judged by all the others. Arrays have shape (batch, readings).

    Under a correct model the `scores` are standard normal.
    """

    output: str
    readings: Readings
    residuals: Array
    scores: Array
    log_density: Array

    @classmethod
    def gaussian(cls, output: str, readings: Readings, residuals: Array, variances: Array) -> Self:
        """Build the record for residuals that are Gaussian with these variances."""
        scores = residuals / np.sqrt(variances)
        log_density = -0.5 * (scores**2 + np.log(2 * np.pi * variances))
        return cls(output, readings, residuals, scores, log_density)

    @classmethod
    def join(cls, parts: Sequence[LeftOut]) -> LeftOut:
        """Join records of the same output, along the readings."""
        arrays = ((part.residuals, part.scores, part.log_density) for part in parts)
        readings = Readings.join([part.readings for part in parts])
        return cls(parts[0].output, readings, *map(np.hstack, zip(*arrays, strict=True)))

    def __getitem__(self, index: Any) -> LeftOut:
        arrays = (each[:, index] for each in (self.residuals, self.scores, self.log_density))
        return LeftOut(self.output, self.readings[index], *arrays)


class Described(ABC):
    """What the model is like, how well it explains each reading, and what it doubts of itself."""

    @property
    @abstractmethod
    def description(self) -> Description: ...

    @abstractmethod
    def leave_one_out(self, theta: Array) -> list[LeftOut]:
        """One record for each scored output. A large problem may cover only a sample."""

    @abstractmethod
    def on_sample(self, sample: Readings) -> Self:
        """The same model, priors included, with other readings."""

    def apply_check(
        self, theta: Array, check: Callable[[Self, Array], list[Finding]]
    ) -> list[Finding]:
        """Check residuals. A large problem offers only a sample and its worst readings."""
        return check(self, theta)

    def doubts_of_setting(self) -> list[Finding]:
        """Report faults that hold whatever the parameters are."""
        return []

    def doubts_of_draws(self, theta: Array) -> list[Finding]:
        """Report approximations that are accurate at the mode, but not at these draws."""
        return []
