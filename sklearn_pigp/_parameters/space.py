"""Every quantity of a model by name: which are fixed, learned or tied, and under what prior.

A quantity is fixed if the user gave a number, tied if they gave another quantity's name, and
otherwise learned. Searches and samplers work on u, which has one unconstrained coordinate for each
learned quantity. Models work on `theta`, which has a value for every quantity, in the user's units.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.messages import listed, suggestion
from .._base.types import Array
from ..priors import ByGroup, Pooled, Prior
from ..priors._joint import JointPrior
from ..priors._rule import Started, read_quantity, ungrouped
from .coupling import WEIGHT, Coupling
from .settled import Settled

_PHYSICAL = ("physical", "initial")
# Roles whose likelihood can have many narrow peaks.
_RUGGED = (*_PHYSICAL, "period")


class Tuning:
    # A magnitude is a rough guess, so a search about it goes this many times lower and higher.
    reach = 300.0
    # Starts and scans keep between these quantiles of a prior, since its tails are too extreme.
    bulk = 0.002, 0.998


@dataclass(frozen=True)
class Parameter:
    """One quantity of a model, with the setting that the user has `given` for it.

    `role` says what it is for, such as "physical" or "noise". `default` is the prior that a setting
    of None stands for, and `guide` is a distribution from which to draw starts. A kernel's setting
    belongs to an `input`, whose range is `span`.
    """

    name: str
    role: str
    given: Any
    default: Prior | None = None
    guide: Prior | None = None
    input: str | None = None
    span: float = 1.0

    @property
    def positive(self) -> bool:
        """Whether the role rules out negative values."""
        return self.role not in (*_PHYSICAL, "mean", WEIGHT)


class Space(ABC):
    """Maps the learned coordinates u to `theta`, a vector with a value for every one of `names`.

    `learned` lists the names that have a coordinate, and `varying` also those tied to them. `each`
    lists the groups' own values, such as "ka[7]", which come last in all three.
    """

    names: tuple[str, ...]
    learned: tuple[str, ...]
    varying: tuple[str, ...]
    each: tuple[str, ...] = ()
    shared: "ParameterSpace"

    @abstractmethod
    def theta(self, values: Array) -> Array:
        """Expand the learned parameters' values to full vectors, with the fixed and tied ones."""

    @abstractmethod
    def theta_at(self, u: Array) -> Array:
        """Convert coordinates of shape (batch, learned) to full vectors."""

    @abstractmethod
    def coordinates(self, theta: Array) -> Array:
        """Convert full vectors to coordinates, which undoes `theta_at`."""

    @abstractmethod
    def replace(self, theta: Array, changes: Mapping[str, float]) -> Array:
        """One vector with some values changed. Tied names follow the name they are tied to."""

    def public(self, names: Iterable[str]) -> tuple[str, ...]:
        """Leave out the weights of unknown functions, which mean nothing to a user."""
        known = self.shared.by_name
        return tuple(name for name in names if name not in known or known[name].role != WEIGHT)

    @property
    def shown(self) -> tuple[str, ...]:
        """The learned names that a user sees."""
        return self.public(self.learned)

    def theta_of(self, values: Mapping[str, Any]) -> Array:
        """Full vectors from values by name, which are numbers or arrays of draws."""
        columns = [np.ravel(values[name]) for name in self.learned]
        return self.theta(np.column_stack(columns) if columns else np.empty((1, 0)))


class ParameterSpace(Space):
    """The parameters of one run.

    `source` maps each name to the end of its chain of ties, which may be itself. `priors` holds the
    learned parameters' priors, and `joint` maps their coordinates to values. `grouped` holds the
    quantities that would differ between several runs. If there is a `coupling`, the values that
    `joint` gives to weights are only standard ones, which it turns into those of `theta`.
    `is_setting` marks the names that shape it.
    """

    def __init__(
        self,
        parameters: Sequence[Parameter],
        settled: Settled | None = None,
        coupling: Coupling | None = None,
    ) -> None:
        self.settled, self.shared, self.coupling = settled or Settled(), self, coupling
        self.by_name = {parameter.name: parameter for parameter in parameters}
        self.names = tuple(self.by_name)
        given = {p.name: self.settled.fixed.get(p.name, p.given) for p in parameters}
        given = {name: read_quantity(name, value) for name, value in given.items()}
        self._quantities = {name: ungrouped(quantity) for name, quantity in given.items()}
        self.grouped = {n: q for n, q in given.items() if isinstance(q, ByGroup | Pooled)}
        self.source = {name: self._source_of(name) for name in self.names}
        self.priors: dict[str, Prior] = {}
        self._fixed = np.zeros(len(self.names))
        for index, name in enumerate(self.names):
            quantity = self._quantities[self.source[name]]
            if isinstance(quantity, float):
                self._fixed[index] = self._checked(name, quantity)
            elif self.source[name] == name:
                self.priors[name] = self._prior(name)
        self.learned = tuple(self.priors)
        self.varying = tuple(name for name in self.names if self.source[name] in self.priors)
        self.joint = joint_prior(self.priors, self.settled)
        self.is_setting = np.isin(self.names, coupling.settings if coupling else [])
        # Row i marks the names that take the value of learned parameter i.
        rows = {name: row for row, name in enumerate(self.learned)}
        sources = [rows.get(self.source[name], -1) for name in self.names]
        self.copies = 1.0 * np.equal.outer(np.arange(len(rows)), sources)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (list(self.by_name.values()), self.settled, self.coupling)

    def uncoupled(self) -> "ParameterSpace":
        """The space in which the weights are their own coordinates."""
        return type(self)(list(self.by_name.values()), self.settled)

    def prior_weights(self, with_prior: bool) -> Array | float:
        """The factor on each log-prior. A function's is part of the model, so it always counts."""
        if with_prior or self.coupling is None:
            return float(with_prior)
        return np.isin(range(len(self.learned)), self.weight_axes + self.setting_axes) * 1.0

    def check_fixable(self, names: Iterable[str]) -> None:
        """Raise an error unless all these names are learned."""
        for name in set(names) - set(self.learned):
            raise ValueError(
                f"{name!r} cannot be fixed, because it is not among the learned parameters, "
                f"{listed(self.shown)}." + suggestion(name, self.shown)
            )

    def with_prior(self, name: str, prior: Prior) -> "ParameterSpace":
        """Return the space with another prior for one parameter, which loses any magnitude."""
        others = {n: size for n, size in self.settled.magnitudes.items() if n != name}
        settled = Settled({**self.priors, name: prior}, others, self.settled.fixed)
        return type(self)(list(self.by_name.values()), settled, self.coupling)

    def theta(self, values: Array) -> Array:
        return values @ self.copies + self._fixed

    def theta_at(self, u: Array) -> Array:
        with np.errstate(all="ignore"):
            theta = self.theta(self.joint.map(u).value)
        return self.coupling.link(self.names, theta, 0).theta if self.coupling else theta

    def slopes_at(self, u: Array) -> tuple[Array, Array]:
        """`theta_at`, and its slopes of shape (batch, names, learned), correlations apart."""
        mapped = JointPrior.map(self.joint, u)
        theta, slopes = self.theta(mapped.value), self.copies.T * mapped.value_slope[:, None]
        if self.coupling is None:
            return theta, slopes
        link = self.coupling.link(self.names, theta, 1)
        return link.theta, link.jacobian @ slopes

    def to_theta(self, point: Array, by_coordinates: Array) -> Array:
        """A gradient in `theta` that gives this gradient in the coordinates, at a single point."""
        slopes, columns = np.zeros(len(self.names)), [*map(self.names.index, self.learned)]
        slopes[columns] = self.joint.to_values(point, by_coordinates)
        if self.coupling is None:
            return slopes
        standard = self.theta(self.joint.map(point[None]).value)
        return np.linalg.solve(self.coupling.link(self.names, standard, 1).jacobian[0].T, slopes)

    def coordinates(self, theta: Array) -> Array:
        if self.coupling:
            theta = self.coupling.standard(self.names, np.atleast_2d(theta)).reshape(theta.shape)
        return self.joint.coordinates(theta[..., [self.names.index(n) for n in self.learned]])

    def fixed_value(self, name: str) -> float | None:
        """Return the value at which a quantity is fixed, or None if it varies."""
        return None if name in self.varying else float(self._fixed[self.names.index(name)])

    def replace(self, theta: Array, changes: Mapping[str, float]) -> Array:
        current = dict(zip(self.names, theta, strict=True))
        for name in changes:
            if name not in current:
                raise ValueError(self._no_such(name))
        new = {name: changes.get(self.source[name], current[name]) for name in self.names}
        for name, value in changes.items():
            if not isinstance(read_quantity(name, value), float):
                raise ValueError(f"{name!r} must be a number here, not {value!r}.")
            if value not in (current[name], new[name]):
                raise ValueError(f"{name!r} is tied to {self.source[name]!r}. Change that instead.")
        return np.array([self._checked(name, float(value)) for name, value in new.items()])

    def starts(self, probabilities: Array) -> Array:
        """Turn probabilities of shape (starts, learned) into coordinates from which to optimise.

        Each probability picks a quantile of the parameter's guide or prior, and ½ gives the best
        single guess. A parameter that has a magnitude is spread over the decades around it instead:
        of every four starts, the third is negated if it may be, and the fourth ignores the
        magnitude. A start that the prior finds implausible is replaced by the prior's own quantile.
        """
        values = np.empty(probabilities.shape)
        for index, (name, prior) in enumerate(self.priors.items()):
            parameter, quantity = self.by_name[name], self._quantities[name]
            as_given = parameter.role in ("physical", "period") and quantity is not None
            guide = prior if as_given or parameter.guide is None else parameter.guide
            own = probabilities[:, index]
            if parameter.role == WEIGHT:
                # A flat function is the best guess, but it may leave a system with no solution.
                own = np.where(np.arange(len(own)) <= len(own) / 2, 0.5, own)
            column = guide._quantile(own)
            if name in self.settled.magnitudes:
                # The magnitude may be a poor guess, so some starts go by the prior all the same.
                turn = np.arange(len(own)) % 4
                near = self.settled.magnitudes[name] * Tuning.reach ** (2 * own - 1)
                near = np.where((turn == 2) & prior._is_signed(), -near, near)
                column = np.where(turn == 3, column, near)
            low, high = prior._quantile(np.array(Tuning.bulk))
            column = np.where(_plausible(prior, column), column, prior._quantile(own))
            if isinstance(quantity, Started):
                column[own == 0.5] = np.clip(quantity.start, low, high)
            values[:, index] = column
        return self.joint.coordinates(values)

    def central_point(self) -> Array:
        """The coordinates of the best single guess."""
        return self.starts(np.full((1, len(self.learned)), 0.5))[0]

    def central_theta(self) -> Array:
        """The best single guess, as a batch of one full vector."""
        return self.theta_at(self.central_point()[None])

    def moved(self, theta: Array, steps: Array) -> Array:
        """Add steps to `theta`. Positive parameters move by factors, as in Laplace's Gaussian."""
        priors = (self.priors.get(self.source[name]) for name in self.names)
        is_positive = [prior is not None and not prior._is_signed() for prior in priors]
        with np.errstate(all="ignore"):
            return np.where(is_positive, theta * np.exp(steps / theta), theta + steps)

    def with_role(self, role: str) -> Array:
        """Mark the learned parameters that have the given role."""
        return np.array([self.by_name[name].role == role for name in self.learned], dtype=bool)

    def scan(self, name: str, count: int) -> Array:
        """Return sorted values at which to try one parameter: `count` quantiles of its prior.

        If it has a magnitude, a quarter of those stay, and up to four times `count` lie around the
        magnitude, with some negatives too if the prior allows them.
        """
        prior = self.priors[name]
        values = prior._quantile(np.linspace(*Tuning.bulk, count))
        if name not in self.settled.magnitudes:
            return values
        near = self.settled.magnitudes[name] * Tuning.reach ** np.linspace(-1, 1, 4 * count)
        near = np.concatenate([near, -near[::4]]) if prior._is_signed() else near
        return np.sort([*values[::4], *near[_plausible(prior, near)]])

    @property
    def physical(self) -> list[int]:
        """The axes of u that belong to the equations' parameters and to initial states."""
        return [i for i, name in enumerate(self.learned) if self.by_name[name].role in _PHYSICAL]

    @property
    def weight_axes(self) -> list[int]:
        """The axes of u that belong to the weights of unknown functions."""
        return np.flatnonzero(self.with_role(WEIGHT)).tolist()

    @property
    def setting_axes(self) -> list[int]:
        """The axes of u that belong to the kernels of unknown functions."""
        return [i for i, name in enumerate(self.learned) if self.is_setting[self.names.index(name)]]

    @property
    def rugged(self) -> list[int]:
        """The axes of u along which the likelihood can have many narrow peaks."""
        return [i for i, name in enumerate(self.learned) if self.by_name[name].role in _RUGGED]

    def _source_of(self, name: str) -> str:
        """Follow a chain of ties to the name that has a value or a prior."""
        trail = [name]
        while isinstance(target := self._quantities[trail[-1]], str):
            # "kernel.period" stands for the same input's period, however many inputs there are.
            suffix = f".{self.by_name[trail[-1]].input}"
            spellings = (target, target + suffix, target.removesuffix(suffix))
            found = next((spelling for spelling in spellings if spelling in self.by_name), None)
            if found is None:
                raise ValueError(f"{trail[-1]!r} is tied to nothing. {self._no_such(target)}")
            if found in trail:
                raise ValueError(f"The ties {listed(trail)} form a loop. Give one of them a value.")
            trail.append(found)
        return trail[-1]

    def _prior(self, name: str) -> Prior:
        """The prior in force, cut at zero if the parameter or one tied to it must be positive."""
        quantity = self._quantities[name]
        prior = quantity.prior if isinstance(quantity, Started) else quantity
        prior = self.settled.priors.get(name) or prior or self.by_name[name].default
        assert isinstance(prior, Prior)
        if not any(self.by_name[n].positive for n in self.names if self.source[n] == name):
            return prior
        try:
            return prior._cut_at_zero()
        except ValueError as error:
            raise ValueError(f"The prior of {name!r} cannot be used. {error}") from None

    def _checked(self, name: str, value: float) -> float:
        """Return a fixed value, or raise an error if its role rules it out."""
        parameter = self.by_name[name]
        may_vanish = parameter.role in ("noise", "amplitude")
        if parameter.positive and (value < 0 or (value == 0 and not may_vanish)):
            raise ValueError(f"{name!r} must be positive, not {value:g}.")
        return value

    def _no_such(self, name: str) -> str:
        names = self.public(self.names)
        hint = suggestion(name, names)
        return f"There is no parameter {name!r}; the names are {listed(names)}.{hint}"


def joint_prior(priors: Mapping[str, Prior], settled: Settled) -> JointPrior:
    """Join priors by name into one over a vector, with coordinates centred on any magnitudes."""
    return JointPrior(list(priors.values()), magnitudes_by_axis(priors, settled))


def magnitudes_by_axis(names: Iterable[str], settled: Settled) -> dict[int, float]:
    """The magnitudes that have been settled, by position among `names`."""
    sizes = settled.magnitudes
    return {axis: sizes[name] for axis, name in enumerate(names) if name in sizes}


def _plausible(prior: Prior, values: Array) -> Array:
    """Marks values in the bulk of a prior, or between that and an edge at zero."""
    low, high = prior._quantile(np.array(Tuning.bulk))
    edge = prior._edges()[0]
    if edge is not None and 0 <= edge < low / 2:
        return (edge < values) & (values <= high)
    return (low <= values) & (values <= high)
