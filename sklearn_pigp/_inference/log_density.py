"""The one thing that inference is given."""

from typing import Protocol

from .._base.types import Array


class LogDensity(Protocol):
    def __call__(self, u: Array, gradient: bool = True) -> tuple[Array, Array]:
        """Values and gradients for points of shape (batch, dimension); −inf where undefined."""
