"""The built-in kernels."""

from collections.abc import Sequence
from math import factorial, sqrt
from typing import Any

import autograd.numpy as np

from .._base.types import Array
from ._base import StationaryKernel


class RBF(StationaryKernel):
    r"""The radial basis function, or squared exponential, for very smooth functions.

    Its profile is $\exp(-s^2 / 2)$, with $s = r / \ell$. It has derivatives of every order.
    """

    def profile(self, s: Array) -> Array:
        return np.exp(-(s**2) / 2)


class RationalQuadratic(StationaryKernel):
    r"""A mixture of RBF kernels over length scales: $(1 + s^2 / 2\alpha)^{-\alpha}$.

    Here $s = r / \ell$. The smaller `alpha`, the wider the mixture; as it grows, the kernel tends
    to `RBF`. Like the length scale, `alpha` is learned unless you give it a number.
    """

    def __init__(
        self,
        length_scale: Any = None,
        amplitude: Any = None,
        alpha: Any = None,
        *,
        inputs: Sequence[str] | None = None,
    ) -> None:
        super().__init__(length_scale, amplitude, inputs=inputs)
        self.alpha = alpha

    def profile(self, s: Array, alpha: Array) -> Array:
        return (1 + s**2 / (2 * alpha)) ** -alpha


class Periodic(StationaryKernel):
    r"""Functions that repeat exactly: $\exp(-2 \sin^2(\pi s) / \ell^2)$, $s = r / \text{period}$.

    Here `length_scale` has no unit: near 1 it gives a smooth wave, and smaller values add detail.
    """

    distance_unit = "period"

    def __init__(
        self,
        length_scale: Any = None,
        amplitude: Any = None,
        period: Any = None,
        *,
        inputs: Sequence[str] | None = None,
    ) -> None:
        super().__init__(length_scale, amplitude, inputs=inputs)
        self.period = period

    def profile(self, s: Array, length_scale: Array) -> Array:
        return np.exp(-2 * np.sin(np.pi * s) ** 2 / length_scale**2)


class Matern(StationaryKernel):
    r"""Functions with nu − ½ derivatives: $e^{-z}$ times a polynomial in $z = \sqrt{2\nu} r/\ell$.

    `nu` is 0.5, 1.5, 2.5, 3.5 or 4.5, and must exceed the highest derivative in the equations.
    The smaller `nu`, the rougher the function.
    """

    def __init__(
        self,
        length_scale: Any = None,
        amplitude: Any = None,
        nu: float = 2.5,
        *,
        inputs: Sequence[str] | None = None,
    ) -> None:
        if nu not in (0.5, 1.5, 2.5, 3.5, 4.5):
            raise ValueError(f"nu must be 0.5, 1.5, 2.5, 3.5 or 4.5, not {nu!r}. Or use RBF().")
        super().__init__(length_scale, amplitude, inputs=inputs)
        self.nu = nu

    def profile(self, s: Array) -> Array:
        p, z = int(self.nu), sqrt(2 * self.nu) * s
        polynomial = sum(
            factorial(2 * p - k) / (factorial(k) * factorial(p - k)) * (2 * z) ** k
            for k in range(p + 1)
        )
        return factorial(p) / factorial(2 * p) * polynomial * np.exp(-z)

    def __repr__(self) -> str:
        shown = super().__repr__()
        return "Matern(nu=2.5)" if shown == "Matern()" else shown
