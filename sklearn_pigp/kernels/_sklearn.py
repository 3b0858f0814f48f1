"""Convert scikit-learn's kernels into this package's.

A hyperparameter with bounds gets a log-uniform prior between them, and starts at its given value. A
fixed hyperparameter stays fixed.
"""

import copy
import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from sklearn.gaussian_process import kernels as sk

from ..priors import LogUniform
from ..priors._rule import Started
from ._base import Combination, Constant, Kernel, Product, StationaryKernel, Sum
from ._profiles import RBF, Matern, Periodic, RationalQuadratic

# Otherwise `sk.RBF() * Periodic()` wraps ours in a ConstantKernel, which cannot print it.
sk.Kernel.register(Kernel)


@dataclass(frozen=True)
class Shared:
    """Marks a length scale that all inputs share, where each would otherwise learn its own."""

    quantity: Any


def as_kernel(kernel: Any, inputs: tuple[str, ...]) -> Kernel:
    """A copy of `kernel` made of this package's classes alone."""
    if isinstance(kernel, Combination | sk.Sum | sk.Product):
        first, second = as_kernel(kernel.k1, inputs), as_kernel(kernel.k2, inputs)
        return Sum(first, second) if isinstance(kernel, Sum | sk.Sum) else _product(first, second)
    if isinstance(kernel, Kernel):
        return copy.deepcopy(kernel)
    if isinstance(kernel, Real):
        kernel = sk.ConstantKernel(kernel)
    if type(kernel) is sk.ConstantKernel:
        # Stored models may hold one of ours that a scikit-learn operator wrapped as a constant.
        if isinstance(kernel.constant_value, Kernel):
            return as_kernel(kernel.constant_value, inputs)
        return Constant(_quantity(kernel.constant_value, kernel.constant_value_bounds, power=0.5))
    if type(kernel) is sk.RBF or (type(kernel) is sk.Matern and kernel.nu == math.inf):
        return RBF(_length_scales(kernel, inputs))
    if type(kernel) in (sk.Matern, sk.RationalQuadratic, sk.ExpSineSquared):
        return _radial(kernel, inputs)
    if isinstance(kernel, sk.WhiteKernel):
        raise ValueError("Leave out WhiteKernel: the estimator's `noise` setting does its job.")
    raise ValueError(
        f"{kernel!r} is not a supported kernel. Use an instance from sklearn_pigp.kernels, such as "
        "RBF(), or subclass StationaryKernel."
    )


def _product(first: Kernel, second: Kernel) -> Kernel:
    """The product of two kernels. A constant becomes the other's amplitude, if that is unset."""
    for scale, shape in ((first, second), (second, first)):
        if not isinstance(scale, Constant):
            continue
        if isinstance(shape, StationaryKernel) and shape.amplitude is None:
            shape.amplitude = scale.amplitude
            return shape
    return Product(first, second)


def _radial(kernel: Any, inputs: tuple[str, ...]) -> Kernel:
    """Convert a kernel of the Euclidean distance, which matches ours only if there is one input."""
    if len(inputs) > 1:
        ours = "Periodic" if isinstance(kernel, sk.ExpSineSquared) else type(kernel).__name__
        raise ValueError(
            f"With several inputs scikit-learn's {type(kernel).__name__} is radial, not a product "
            f"over the inputs, so it cannot be converted. Use sklearn_pigp.kernels.{ours}."
        )
    length_scale = _length_scales(kernel, inputs)
    if isinstance(kernel, sk.Matern):
        return Matern(length_scale, nu=kernel.nu)
    if isinstance(kernel, sk.RationalQuadratic):
        return RationalQuadratic(length_scale, alpha=_quantity(kernel.alpha, kernel.alpha_bounds))
    return Periodic(length_scale, period=_quantity(kernel.periodicity, kernel.periodicity_bounds))


def _length_scales(kernel: Any, inputs: tuple[str, ...]) -> Any:
    values, bounds = np.ravel(kernel.length_scale), kernel.length_scale_bounds
    if len(values) == 1:
        return Shared(_quantity(values[0], bounds))
    if len(values) != len(inputs):
        raise ValueError(f"{kernel!r} has {len(values)} length scales for {len(inputs)} inputs.")
    each = [bounds] * len(values) if np.ndim(bounds) < 2 else bounds
    return {n: _quantity(v, b) for n, v, b in zip(inputs, values, each, strict=True)}


def _quantity(value: float, bounds: Any, power: float = 1.0) -> float | Started:
    """A hyperparameter as a number or a prior. A `power` of 0.5 makes a variance an amplitude."""
    start = float(value) ** power
    if isinstance(bounds, str):
        return start
    low, high = (float(bound) ** power for bound in np.ravel(bounds))
    return low if low == high else Started(LogUniform(low, high), start)
