"""Parameters whose prior is joint, and depends on other parameters: the weights of a function.

Each such parameter is listed with a standard normal prior, like any independent one. A `Coupling`
then turns those *standard* values into the values that the model uses, and supplies the rest of
their log-density.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from .._base.types import Array

WEIGHT = "weight"


class Link(NamedTuple):
    """A batch of standard vectors, turned into `theta`.

    `log_density` is to be added to that of the independent priors. From an order of 1 there is its
    `slope` in the standard vector, and the `jacobian` of `theta`, of shape (batch, names, names).
    An order of 2 adds its `curvature`. That is all there is in the coupling's settings, since the
    weights follow those in just such a way that a likelihood's information adds nothing.
    """

    theta: Array
    log_density: Array
    slope: Array
    jacobian: Array
    curvature: Array

    def gradients(self, by_theta: Array) -> Array:
        """A likelihood's gradient, carried to the standard vector, with the link's own added."""
        return (by_theta[:, None] @ self.jacobian)[:, 0] + self.slope

    def information(self, in_theta: Array, is_setting: Array) -> Array:
        """Likewise for Fisher's information. `is_setting` marks the settings among the names."""
        jacobian = self.jacobian * ~is_setting
        return jacobian.mT @ in_theta @ jacobian + self.curvature


class Coupling(ABC):
    """The map between standard vectors and `theta`. Both have a column for each of `names`."""

    @property
    @abstractmethod
    def settings(self) -> Sequence[str]:
        """The names of the parameters that shape the weights' prior."""

    @abstractmethod
    def link(self, names: Sequence[str], standard: Array, order: int) -> Link: ...

    @abstractmethod
    def standard(self, names: Sequence[str], theta: Array) -> Array:
        """Undo `link`."""
