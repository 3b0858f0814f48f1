"""The cubic B-splines from which an unknown function is made.

The splines are evenly spaced in a *position*, which counts cells. Within the domain the cells are
of equal width. Outside it a few more grow geometrically, so that the function stays defined, and
uncertain, wherever a solution may go. Only four splines are nonzero in any cell. See de Boor
(1978), "A Practical Guide to Splines".
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from .._autodiff.piecewise import Piecewise
from .._base.types import Array

# The four splines of a cell: a row for each, with the coefficients of 1, u, u² and u³, where u runs
# from 0 to 1 across the cell.
CUBICS = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6


class Tuning:
    # So many cells on each side reach this many lengths of the domain. Each costs a sensitivity.
    outer_cells, reach = 5, 4.0


@dataclass(frozen=True)
class Basis:
    """Splines with `n_cells` from `low` to `high`. The fit took the argument over `reached`.

    Bases are equal if their splines are.
    """

    low: float
    high: float
    n_cells: int
    reached: tuple[float, float] = field(compare=False)

    @property
    def size(self) -> int:
        """The number of splines, and so of weights."""
        return self.n_cells + 2 * Tuning.outer_cells + 3

    @cached_property
    def position(self) -> Piecewise:
        """The position as a function of the argument. It starts at 0, and is constant far out."""
        steps, count = np.arange(Tuning.outer_cells + 1.0), self.n_cells
        places = np.concatenate([-steps[::-1], count + steps])
        slopes = 1 / np.cosh(np.concatenate([steps[::-1], steps]) / self._bend) / self._width
        return Piecewise.through(self._argument_at(places), places + Tuning.outer_cells, slopes)

    @cached_property
    def centres(self) -> Array:
        """The argument at the peak of each spline."""
        return self._argument_at(np.arange(self.size) - 1.0 - Tuning.outer_cells)

    @cached_property
    def from_values(self) -> Array:
        """The matrix that turns a smooth function's values at the `centres` into weights.

        Splines blur their weights. This sharpens them beforehand, which leaves an error of fourth
        order in the cells' width.
        """
        bends = np.eye(self.size, k=-1) - 2 * np.eye(self.size) + np.eye(self.size, k=1)
        bends[[0, -1]] = 0.0
        return np.eye(self.size) - bends / 6

    def design(self, at: Array) -> Array:
        """Every spline's value at some arguments, with shape (arguments, size)."""
        position = self.position.fun(at)
        cell = np.clip(np.floor(position), 0, self.size - 4).astype(int)
        design = np.zeros((len(at), self.size))
        values = np.vander(position - cell, 4, increasing=True) @ CUBICS.T
        np.put_along_axis(design, cell[:, None] + np.arange(4), values, axis=1)
        return design

    @property
    def _width(self) -> float:
        return (self.high - self.low) / self.n_cells

    @cached_property
    def _bend(self) -> float:
        """The number of outer cells over which their width grows e-fold."""
        wanted = Tuning.reach * self.n_cells
        return float(brentq(lambda a: a * np.sinh(Tuning.outer_cells / a) - wanted, 0.1, 100))

    def _argument_at(self, places: Array) -> Array:
        """The argument that lies so many cells above `low`."""
        inside = np.clip(places, 0, self.n_cells)
        return self.low + self._width * (
            inside + self._bend * np.sinh((places - inside) / self._bend)
        )
