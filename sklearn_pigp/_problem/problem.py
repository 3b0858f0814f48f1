"""The seam between a method and the rest: its three parts, the data that it holds, and storage."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from .._base.types import Array
from .._data.layout import Layout
from .._data.readings import Readings, Summary
from .._operators import DifferentialOperator
from .described import Described
from .fittable import Fittable
from .predictive import Predictive
from .record import Record

# Each class of problem, by the name under which it is stored.
KINDS: dict[str, type[Problem]] = {}


@dataclass(frozen=True, kw_only=True)
class Problem(Record, Fittable, Predictive, Described):
    """One fit's model and data. It never changes: every step returns another problem.

    A method does not subclass this directly, but `RunsProblem`, which has defaults for most of it.
    A subclass that sets `kind` can be stored under that name.
    """

    kind: ClassVar[str]

    layout: Layout
    readings: Readings

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "kind" in vars(cls):
            KINDS[cls.kind] = cls

    @property
    @abstractmethod
    def summary(self) -> Summary:
        """The summary of all the fitted readings, of which `readings` may hold only some."""

    def one_group(
        self, group: int, theta: Array, root: Array | None = None
    ) -> tuple[Problem, Array, Array | None]:
        """A group's own problem, parameter vectors and root. Without groups, nothing changes."""
        return self, theta, root

    @abstractmethod
    def under(self, operator: DifferentialOperator, theta: Array) -> Self:
        """The same readings and settings under slightly other equations, for use near `theta`.

        The operator must keep every output and signal, and may add outputs.
        """

    def prepared(self, theta: Array, root: Array | None = None) -> Self:
        """Add whatever a stored copy needs for `conditionals` at these arguments."""
        return self

    @abstractmethod
    def to_state(self) -> dict[str, Any]:
        """Built-in types, arrays and public classes. The keys are part of the stored format."""

    @classmethod
    @abstractmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self: ...
