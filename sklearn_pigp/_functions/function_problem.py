"""What a method's problem must offer for its unknown functions to be learned."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Self

from .._base.types import Array
from .._problem.runs import RunsProblem
from .function_set import FunctionChoices, Functions

# The lowest and the highest value of each function's argument, by the function's name.
Ranges = dict[str, tuple[float, float]]


@dataclass(frozen=True, kw_only=True)
class FunctionProblem(RunsProblem):
    """A problem whose equations may hold unknown functions. `by_run` must take an order of 2."""

    @property
    @abstractmethod
    def functions(self) -> Functions: ...

    @abstractmethod
    def with_functions(self, choices: FunctionChoices) -> Self:
        """The same problem under other choices for its functions."""

    @abstractmethod
    def arguments(self, theta: Array) -> Ranges:
        """How far the solution takes each argument, at `theta` of shape (1, runs, names)."""
