"""The base classes of kernels, and their sums and products."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

from .._base.settings import Configurable


class Kernel(Configurable):
    """Base class of all kernels. `+` and `*` combine them."""

    def __add__(self, other: Any) -> Sum:
        return Sum(self, other)

    def __radd__(self, other: Any) -> Sum:
        return Sum(other, self)

    def __mul__(self, other: Any) -> Product:
        return Product(self, other)

    def __rmul__(self, other: Any) -> Product:
        return Product(other, self)


class StationaryKernel(Kernel):
    """Base class of the kernels that depend only on the distance between two points.

    The covariance is amplitude² times a product with one factor for each input. The factor is
    the kernel's *profile*: the correlation as a function of the scaled distance in that input.

    Each setting below but `inputs` takes a number to fix it, a prior to learn it, another
    parameter's name to tie it to that parameter, or `None` to learn it under a default prior.

    A subclass defines `profile(self, s, ...)` in `autograd.numpy`, with `profile(0) = 1`. `s` is
    |x − x′| divided by the setting that `distance_unit` names. Further arguments of `profile` are
    positive settings, which `__init__` takes and stores under the same names.

    Parameters
    ----------
    length_scale : number, prior, name, None, or dict of these by input
        How far apart two points can be and still be alike.
    amplitude : number, prior, name or None
        The standard deviation of the function.
    inputs : list of str, optional
        The inputs that the kernel varies with; all of them by default.
    """

    distance_unit: ClassVar[str] = "length_scale"
    profile: Callable[..., Any]
    inputs: Sequence[str] | None = None

    def __init__(
        self,
        length_scale: Any = None,
        amplitude: Any = None,
        *,
        inputs: Sequence[str] | None = None,
    ) -> None:
        self.length_scale = length_scale
        self.amplitude = amplitude
        self.inputs = inputs


class Constant(Kernel):
    """A function that takes one unknown value everywhere, such as a sensor's offset.

    Parameters
    ----------
    amplitude : number, prior, name or None
        The standard deviation of that value.
    """

    def __init__(self, amplitude: Any = None) -> None:
        self.amplitude = amplitude


class Combination(Kernel):
    """Base class of the kernels that are made of two others."""

    def __init__(self, k1: Any, k2: Any) -> None:
        self.k1 = k1
        self.k2 = k2


class Sum(Combination):
    """`k1 + k2`: the sum of two independent functions, each with its own amplitude."""

    def __repr__(self) -> str:
        return f"{self.k1!r} + {self.k2!r}"


class Product(Combination):
    """`k1 * k2`: the product of two kernels. It has one amplitude, which either factor may set."""

    def __repr__(self) -> str:
        return " * ".join(f"({k!r})" if isinstance(k, Sum) else repr(k) for k in (self.k1, self.k2))
