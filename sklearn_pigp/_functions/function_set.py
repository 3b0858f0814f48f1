"""All the unknown functions of one model: what fitting chose for them, and their parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._base.types import Array
from .._operators import Equations, Table
from .._operators.unknown_calls import level_name, unknown_name
from .._parameters.coupling import WEIGHT
from .._parameters.space import Parameter, ParameterSpace
from .._problem.described import LearnedFunction
from ..priors import Normal
from ..priors._rule import read_quantity
from .basis import Basis
from .stand_in import StandIn
from .weight_covariance import WeightCovariance
from .weight_prior import WeightPrior


class Tuning:
    # The cells that a function has at first, which resolve a few bends.
    first_cells = 12
    # A positive function typically varies by about this much in its logarithm.
    log_size = 0.5
    # A search holds an amplitude this many times above its guessed size. Too little leaves it
    # nothing to find, while too much only makes its first function rough.
    headroom = 10.0
    # The default prior of a level is this many times the function's guessed size.
    level_width = 3.0
    # A table with this many points in each cell is as accurate as the spline itself.
    points_per_cell = 16


@dataclass(frozen=True)
class FunctionChoices:
    """What fitting has chosen for the functions. It holds only built-in types, to be stored.

    Attributes
    ----------
    bases, sizes
        By function, the fields of its `Basis`, and a guess at the size of its values.
    stand_in
        The fields of a `StandIn`. Without one, the weights are not integrated out, so the kernels'
        settings are not learned. They are `held` at these values, or else at first guesses.
    """

    bases: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    sizes: Mapping[str, float] = field(default_factory=dict)
    stand_in: Mapping[str, Any] | None = None
    held: Mapping[str, float] = field(default_factory=dict)

    def with_bases(self, bases: Mapping[str, Basis], held: Mapping[str, float]) -> FunctionChoices:
        """Other bases, which leave any stand-in behind."""
        fields = {
            n: {key: vars(b)[key] for key in b.__dataclass_fields__} for n, b in bases.items()
        }
        return FunctionChoices(fields, self.sizes, None, held)

    def with_reach(self, ranges: Mapping[str, tuple[float, float]]) -> FunctionChoices:
        """The same bases, with a record of how far the fit took their arguments."""
        reached = {name: {"reached": ends} for name, ends in ranges.items()}
        return replace(self, bases={n: {**b, **reached.get(n, {})} for n, b in self.bases.items()})

    def with_stand_in(self, stand_in: StandIn) -> FunctionChoices:
        return replace(self, stand_in=dict(vars(stand_in)), held={})


class Functions:
    """The unknown functions of some equations, under some choices.

    Attributes
    ----------
    bases
        Each function's splines, in the order of `Equations.unknowns`.
    weights, settings
        The parameters that the functions add, besides their levels.
    prior
        The weights' joint prior.
    """

    def __init__(self, equations: Equations, choices: FunctionChoices) -> None:
        self._equations, self.choices, unknowns = equations, choices, equations.unknowns
        unplaced = Basis(0.0, 1.0, Tuning.first_cells, (0.0, 1.0))
        self.bases = dict.fromkeys(unknowns, unplaced)
        self.bases |= {name: Basis(**fields) for name, fields in choices.bases.items()}
        self._covariances = {
            name: WeightCovariance(name, unknowns[name], basis, self._size(name))
            for name, basis in self.bases.items()
        }
        each = list(self._covariances.values())
        self.weights = [Parameter(n, WEIGHT, Normal(0.0, 1.0)) for one in each for n in one.weights]
        self.settings = [
            self._setting(parameter, is_guessed=name not in equations.positive_unknowns)
            for name, covariance in self._covariances.items()
            for parameter in covariance.parameters
        ]
        stand_in = None if choices.stand_in is None else StandIn(**choices.stand_in)
        self.prior = WeightPrior(each, stand_in)

    def given_domain(self, name: str) -> tuple[float, float] | None:
        """The domain that the user gave to a function, if any."""
        return self._equations.unknowns[name]._ends()

    def only_start(self, name: str) -> set[str]:
        """The parameters that act only through conditions, if this function does not.

        A function could always undo their effect by a brief spike, so that is no news.
        """
        conditions = [each.residual for each in self._equations.relations if each.place]
        others = [each for each in self._equations.expressions if each not in conditions]
        placed, elsewhere = (
            {s for each in some for s in each.symbols} for some in (conditions, others)
        )
        return set() if unknown_name(list(self.bases).index(name)) in placed else placed - elsewhere

    def default_levels(self) -> dict[str, Normal]:
        """The default prior of each level, by the level's name."""
        widths = {name: Tuning.level_width * self._size(name) for name in self.bases}
        return {level_name(name): Normal(0.0, width) for name, width in widths.items()}

    @cached_property
    def described(self) -> dict[str, LearnedFunction]:
        """Each function as predictions and displays see it."""
        return {
            name: LearnedFunction(
                level=level_name(name),
                weights=tuple(self._covariances[name].weights),
                is_positive=name in self._equations.positive_unknowns,
                design=basis.design,
                domain=(basis.low, basis.high),
                reached=basis.reached,
                argument=self._equations.arguments[name],
            )
            for name, basis in self.bases.items()
        }

    def as_tables(self, values: Mapping[str, float]) -> dict[str, Table]:
        """Each function at these parameters, tabulated over all its cells."""
        tables = {}
        for name, basis in self.bases.items():
            places = (
                np.arange(Tuning.points_per_cell * (basis.size - 3) + 1) / Tuning.points_per_cell
            )
            at = np.interp(places + 1, np.arange(basis.size), basis.centres)
            tables[name] = Table(at, self.described[name].values(at, values)[0], "cubic")
        return tables

    def carried_to(self, other: Functions, values: Mapping[str, float]) -> dict[str, float]:
        """The weights with which the `other` bases give about the same functions as `values`."""
        carried: dict[str, float] = {}
        for name, basis in other.bases.items():
            if basis == self.bases[name]:
                continue
            weights: Array = np.array([values[each] for each in self._covariances[name].weights])
            found = basis.from_values @ self.bases[name].design(basis.centres) @ weights
            carried.update(zip(other._covariances[name].weights, found.tolist(), strict=True))
        return carried

    def _size(self, name: str) -> float:
        is_positive = name in self._equations.positive_unknowns
        return Tuning.log_size if is_positive else self.choices.sizes.get(name, 1.0)

    def _setting(self, parameter: Parameter, *, is_guessed: bool) -> Parameter:
        """A kernel's setting, which is held fixed for as long as there is no stand-in."""
        if isinstance(read_quantity(parameter.name, parameter.given), float | str):
            return parameter
        alone = ParameterSpace([parameter])
        if alone.grouped:
            raise ValueError(
                f"Groups share an unknown function, so {parameter.name!r} cannot differ by group. "
                "Give it a plain prior. The function's level may be Pooled."
            )
        if self.choices.stand_in is not None:
            return parameter
        value = float(alone.central_theta()[0, 0])
        if parameter.role == "amplitude" and parameter.given is None and is_guessed:
            value *= Tuning.headroom
        return replace(parameter, given=self.choices.held.get(parameter.name, value))
