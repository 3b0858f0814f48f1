"""All that the layers above may ask of a method. `theta` always has shape (batch, names)."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Protocol, Self, cast

import numpy as np

from .._base.finding import Finding
from .._base.types import Array
from .._data.layout import Layout
from .._data.readings import Readings, Summary
from .._inference.log_density import LogDensity
from .._inference.optimize import Mode, climb
from .._parameters.density import Density
from .._parameters.settled import Settled
from .._parameters.space import ParameterSpace
from .queries import Marginals, Query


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
    def join(cls, parts: Sequence[LeftOut]) -> LeftOut:
        arrays = ((part.residuals, part.scores, part.log_density) for part in parts)
        readings = Readings.join([part.readings for part in parts])
        return cls(parts[0].output, readings, *map(np.hstack, zip(*arrays, strict=True)))

    def __getitem__(self, index: Any) -> LeftOut:
        arrays = (each[:, index] for each in (self.residuals, self.scores, self.log_density))
        return LeftOut(self.output, self.readings[index], *arrays)


class Uncertainty(NamedTuple):
    """A root of a point estimate's covariance, in the form that its problem can carry.

    `log_volume` is the log of that root's determinant, up to a constant.
    """

    root: Any
    log_volume: float


class Conditional(Protocol):
    """What the readings say about the outputs, for a batch of parameter vectors."""

    @property
    def chunk_length(self) -> int:
        """The longest query that `mean` and `marginals` should be given at once."""

    def mean(self, query: Query) -> Array: ...

    def marginals(self, query: Query) -> Marginals: ...

    def joint(self, query: Query) -> tuple[Array, Array]:
        """Means of shape (batch, n), and covariances of shape (batch, n, n)."""

    def samples(self, query: Query, count: int, rng: np.random.Generator) -> Array:
        """Joint draws of shape (n, count), for a batch of one."""


class Parametric(Protocol):
    """A posterior over few enough parameters to be checked as a whole."""

    @property
    def space(self) -> ParameterSpace: ...

    @property
    def log_likelihood(self) -> Callable[[Array, bool], tuple[Array, Array]]: ...

    def density(self, *, with_prior: bool = True) -> Density: ...

    def rough_root(self, point: Array) -> Array | None:
        """A guess at a root of the covariance, if the gradient is too rough for tiny steps."""


@dataclass(frozen=True, kw_only=True)
class Problem(ABC):
    """The plain facts of a fit. Whatever else a method needs, it rebuilds from its fields.

    `kind` names the method in a stored model, and `records` gives the class of each field that is
    stored as a dict.
    """

    kind: ClassVar[str]
    records: ClassVar[Mapping[str, Any]] = {
        "layout": Layout,
        "summary": Summary,
        "readings": Readings,
        "settled": Settled,
    }

    layout: Layout
    summary: Summary
    readings: Readings
    settled: Settled = field(default_factory=Settled)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), **self._facts()), ()

    # The density

    @property
    @abstractmethod
    def space(self) -> Any:
        """A `ParameterSpace`, or a `GroupedSpace`."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The order of the matrix that an evaluation factorises, as a measure of its cost."""

    @abstractmethod
    def log_likelihood(self, theta: Array, gradient: bool = True) -> tuple[Array, Array]:
        """Values and gradients in theta; −inf where the value cannot be computed."""

    @abstractmethod
    def density(self, *, with_prior: bool = True) -> LogDensity: ...

    @abstractmethod
    def threads(self, other_size: int = 0) -> AbstractContextManager[None]:
        """A context in which BLAS has as many threads as suit this problem's matrices."""

    def sampling_density(self, n_evaluations: int) -> LogDensity:
        """`density`, prepared as well as about so many evaluations can repay."""
        return self.density()

    def guess_magnitudes(self) -> dict[str, float]:
        """Where the physical parameters with vague priors may lie, judging without a fit."""
        return {}

    def population(self, point: Array) -> Parametric:
        """The part over the shared parameters, whose coordinates come first. `point` is a start."""
        return cast(Parametric, self)

    def rough_root(self, point: Array) -> Array | None:
        return None

    def stand_ins(self, theta: Array) -> list[tuple[Parametric, Array]]:
        """Simpler problems, each with a start, that share any combination this one leaves open."""
        return []

    def theta(self, values: Mapping[str, Any]) -> Array:
        """Values by name, numbers or arrays of draws, as rows of parameter vectors."""
        space = self.space
        if not space.learned:
            return space.theta(np.empty((1, 0)))
        return space.theta(np.column_stack([np.ravel(values[name]) for name in space.learned]))

    # Conditioning

    @abstractmethod
    def conditionals(self, theta: Array, n_joint: int = 0) -> Iterator[Conditional]:
        """One for each batch of `theta`, small enough for a joint query of `n_joint` values."""

    @abstractmethod
    def uncertainty_about(self, mode: Array) -> Callable[[Array], Uncertainty]:
        """A function that gives it at the mode, or there with other noise levels."""

    @abstractmethod
    def carrying(self, root: Any) -> Problem:
        """The problem whose predictions add, by linearising, the root of an `Uncertainty`."""

    def for_inputs(self, X: Any, *, scored: bool = False, wary: bool = False) -> Self:
        """The problem with whatever X says besides where to predict, such as new signals.

        If it is `wary`, it warns where X rewrites part of what was fitted.
        """
        return self

    @abstractmethod
    def as_new_run(self) -> Problem:
        """Another experiment on the same system, with no signals and no readings yet."""

    @property
    def learns_from_new_readings(self) -> bool:
        """Whether `with_readings` calls for new parameters. If not, they only move the fields."""
        return False

    def top_from(self, point: Array, *, with_prior: bool, tolerance: float = 1e-4) -> Mode:
        """The nearest mode, to within about that gain."""
        return climb(self.density(with_prior=with_prior), point, tolerance=tolerance)

    def updated_draws(self, theta: Array, before: Problem, runs: Array) -> Array:
        """From draws for the problem `before` it got further readings of some `runs`."""
        return theta

    @abstractmethod
    def with_readings(self, readings: Readings) -> Problem:
        """The problem with further readings to condition on."""

    @abstractmethod
    def leave_one_out(self, theta: Array) -> list[LeftOut]:
        """One record for each scored output. A large problem may cover only a sample."""

    def completed(self, theta: Array) -> Array:
        """Parameter vectors of the problem that this one came from, with what this one adds."""
        return theta

    def one_group(self, theta: Array, group: int) -> tuple[Problem, Array]:
        """A group's own problem and parameter vectors."""
        return self, theta

    def typical(self, params: Mapping[str, float]) -> dict[str, float]:
        """Values by name for a group like the rest."""
        return dict(params)

    def on_sample(self, sample: Readings) -> Self:
        """The same model, priors included, with other readings."""
        return replace(self, readings=sample)

    def inspect(
        self, theta: Array, check: Callable[[Problem, Array], list[Finding]]
    ) -> list[Finding]:
        """Run a check of residuals. A large problem runs it on a sample and its worst readings."""
        return check(self, theta)

    @abstractmethod
    def check_points(self, points: Array, runs: Array) -> None:
        """Warn of, or refuse, points at which predictions cannot be trusted."""

    @property
    def holds_its_rows(self) -> bool:
        """If not, a stored copy can predict only at parameters that were prepared."""
        return True

    def prepare(self, theta: Array) -> None:  # noqa: B027
        """Keep whatever a stored copy needs, besides its fields, to predict at these parameters."""

    # Description

    @property
    @abstractmethod
    def box(self) -> tuple[Array, Array]:
        """The lowest and highest value of each input at which the model holds."""

    @property
    @abstractmethod
    def span(self) -> Array:
        """The range of each input; never zero."""

    @property
    @abstractmethod
    def sizes(self) -> Mapping[str, float]:
        """How much each output varies."""

    @abstractmethod
    def parts(self, output: str) -> list[str]:
        """Which of "discrepancy" and "bias" are added to an output."""

    @abstractmethod
    def knows_noise(self, output: str) -> bool:
        """Whether a reading of an output can be predicted, and not only its value."""

    @property
    def given(self) -> tuple[str, ...]:
        """Outputs whose readings are conditioned on, not scored."""
        return ()

    @property
    def smooths_readings(self) -> bool:
        """Whether predicted means depend on the noise levels."""
        return True

    @property
    def robust_outputs(self) -> list[str]:
        """Those whose likelihood already discounts outliers."""
        return []

    @property
    def inducing_points(self) -> Mapping[str, Array]:
        return {}

    @property
    @abstractmethod
    def has_equation(self) -> bool:
        """Whether a misfit can be blamed on physics that a discrepancy could make up for."""

    # Doubts that only the method can have

    def doubts_of_setting(self) -> list[Finding]:
        """Faults that hold whatever the parameters are."""
        return []

    def doubts_of_draws(self, theta: Array) -> list[Finding]:
        """Approximations that serve the mode, but not these draws."""
        return []

    # Storage

    def to_state(self) -> dict[str, Any]:
        """Built-in types, arrays and public classes. The keys are part of the stored format."""
        # Every prior is spelt out, so that a better default cannot change a stored model.
        priors = {name: prior._uncut() for name, prior in self.space.priors.items()}
        facts = self._facts() | {"settled": self.settled.with_priors(priors)}
        return {
            name: dict(vars(value)) if name in self.records and value is not None else value
            for name, value in facts.items()
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        records = {n: state[n] and of(**state[n]) for n, of in cls.records.items() if n in state}
        return cls(**{**state, **records})

    def _facts(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self) if each.init}
