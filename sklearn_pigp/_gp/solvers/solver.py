"""What a physics-informed problem asks of its linear algebra."""

from typing import Protocol

from ..._base.types import Array
from ..._problem.described import LeftOut
from ..._processes.conditioned import Process


class Solver(Protocol):
    """`size` is the order of the matrix that is factorised, and `theta` is (batch, names)."""

    size: int

    def log_likelihood(self, theta: Array, gradient: bool = True) -> tuple[Array, Array]:
        """log p(scored rows | known rows), and its gradient; −inf where it cannot be computed."""

    def condition(self, theta: Array) -> Process: ...

    def leave_one_out(self, theta: Array) -> list[LeftOut]: ...
