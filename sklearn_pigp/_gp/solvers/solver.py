"""What a physics-informed problem asks of its linear algebra."""

from typing import Protocol

from ..._base.types import Array
from ..._problem.described import LeftOut
from ..._processes.conditioned import Process


class Solver(Protocol):
    """The likelihood and the posterior of one run, for `theta` of shape (batch, names).

    Known rows (laws, conditions, exact and `given` readings) are conditioned on. All other rows are
    scored, which means that they count in the likelihood. `size` measures the cost: it is the order
    of the matrix that is factorised, or of one that would take as long.
    """

    size: int

    def log_likelihood(self, theta: Array, gradient: bool = True) -> tuple[Array, Array]:
        """log p(scored rows | known rows), and its gradient; −inf where it cannot be computed."""

    def condition(self, theta: Array) -> Process:
        """The process given all the rows, from which predictions are made."""

    def leave_one_out(self, theta: Array) -> list[LeftOut]:
        """How well the other rows predict each scored reading, by output."""
