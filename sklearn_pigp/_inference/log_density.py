"""The interface through which optimisers and samplers see a model."""

from typing import Protocol

from .._base.types import Array


class LogDensity(Protocol):
    """A log-density up to a constant. With `gradient` false, only its values may be used."""

    def __call__(self, u: Array, gradient: bool = True) -> tuple[Array, Array]:
        """Values and gradients for points of shape (batch, dimension); −inf where undefined."""
