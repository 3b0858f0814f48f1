"""Turn a kernel object into an expression in the lags x − x′, and name its parameters.

A kernel is a tree of sums and products. Each stationary leaf has a profile, a function of the
scaled distance s, which is recorded as an expression so that it can be differentiated. With several
inputs, a leaf is the product of its profile along each. A parameter is named by its path in the
tree, such as "kernel.k1.length_scale".
"""

import copy
import inspect
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._autodiff import Expression, constant, derivative, evaluate, record, substitute
from .._base.messages import listed
from .._operators.parsing import as_list
from .._parameters.space import Parameter
from ..kernels import Constant, Kernel, Product, StationaryKernel, Sum
from ..kernels._sklearn import Shared, as_kernel
from ..priors import LogNormal
from ..priors._rule import read_quantity
from .symbols import distance, parameter_symbol

_SCALED = "scaled distance"
# For an amplitude that multiplies another, and so has no unit.
_RELATIVE = LogNormal(1.0, 1.5)


class DefaultPriors(Protocol):
    """What supplies a kernel's parameters with their default priors. `index` is of an input."""

    def amplitude(self, process: str) -> LogNormal: ...

    def length_scale(self, name: str, given: Any, index: int, n_inputs: int) -> Parameter: ...

    def period(self, name: str, given: Any, index: int) -> Parameter: ...

    def shape(self, name: str, given: Any, index: int) -> Parameter: ...


class KernelTerm(NamedTuple):
    """One product in a sum of kernels: its amplitudes by name, and its factors with their paths."""

    amplitudes: tuple[str, ...] = ()
    factors: tuple[tuple[Kernel, str], ...] = ()

    def times(self, other: "KernelTerm") -> "KernelTerm":
        return KernelTerm(self.amplitudes + other.amplitudes, self.factors + other.factors)


class KernelFormula:
    """One process's covariance, with its parameters named under `prefix`.

    Attributes
    ----------
    expression
        The covariance, in the lags and the parameters.
    parameters
        The kernel's parameters, with default priors from `scales`.
    terms
        The same kernel multiplied out into a sum of products, for the state-space solver.
    """

    def __init__(
        self, kernel: Any, process: str, prefix: str, inputs: tuple[str, ...], scales: DefaultPriors
    ) -> None:
        self._kernel = as_kernel(kernel, inputs)
        self._inputs, self._scales = inputs, scales
        self.parameters: list[Parameter] = []
        self._profiles: list[tuple[Kernel, list[int], Expression]] = []
        # Where each fitted value goes: a part, its setting, and a name, names by input or number.
        self._slots: list[tuple[Kernel, str, Any]] = []
        self.expression, self.terms = self._build(self._kernel, prefix, scales.amplitude(process))

    def fitted(self, values: Mapping[str, float]) -> Kernel:
        """A copy of the kernel, with each setting replaced by its number in `values`."""
        kernel, slots = copy.deepcopy((self._kernel, self._slots))
        for part, setting, names in slots:
            if isinstance(names, dict):
                setattr(part, setting, {key: values[name] for key, name in names.items()})
            else:
                setattr(part, setting, values.get(names, names))
        return kernel

    def check_smoothness(self, user: str, field: str, orders: tuple[int, ...]) -> None:
        """Refuse a derivative, of these `orders` by input, that the process does not have.

        `user` is the output or constraint that takes the derivative, for the message.
        """
        for part, indices, profile in self._profiles:
            for index in indices:
                if (have := _smoothness(profile, orders[index])) < orders[index]:
                    ordinal = ("first", "second", "third", "fourth")[orders[index] - 1]
                    limit = ("not", "only once", "only twice", "only three times")[have]
                    raise ValueError(
                        f"{user!r} takes the {ordinal} derivative of {field!r} in "
                        f"{self._inputs[index]!r}, but {part!r} is {limit} differentiable. Use "
                        f"Matern(nu={orders[index] + 0.5}) or RBF()."
                    )

    def _build(
        self, kernel: Kernel, prefix: str, size: LogNormal
    ) -> tuple[Expression, list[KernelTerm]]:
        """The expression and terms of a subtree. `size` is its amplitude's default prior."""
        if isinstance(kernel, Sum):
            first, terms = self._build(kernel.k1, f"{prefix}.k1", size)
            second, more = self._build(kernel.k2, f"{prefix}.k2", size)
            return first + second, terms + more
        factors = list(_factors(kernel, prefix))
        plain = [part for part, _ in factors if not isinstance(part, Sum)]
        amplitude = _one_amplitude(prefix, [getattr(part, "amplitude", None) for part in plain])
        self._slots += [(part, "amplitude", 1.0) for part in plain]
        expression, terms = constant(1.0), [KernelTerm()]
        # The parts of a sum have amplitudes already; one more would be undetermined.
        if amplitude is not None or len(plain) == len(factors):
            name = f"{prefix}.amplitude"
            guide = LogNormal(size.median, 0.5)
            self.parameters.append(Parameter(name, "amplitude", amplitude, size, guide))
            self._slots.append((plain[0], "amplitude", name))
            expression, size = parameter_symbol(name) ** 2, _RELATIVE
            terms = [KernelTerm((name,))]
        for part, path in factors:
            if isinstance(part, Sum):
                factor, more = self._build(part, path, size)
                expression, size = expression * factor, _RELATIVE
                terms = [term.times(other) for term in terms for other in more]
            elif isinstance(part, StationaryKernel):
                expression *= self._stationary(part, path)
                terms = [term.times(KernelTerm((), ((part, path),))) for term in terms]
            elif not isinstance(part, Constant):
                raise ValueError(f"{part!r} has no formula. Subclass StationaryKernel instead.")
        return expression, terms

    def _stationary(self, kernel: StationaryKernel, prefix: str) -> Expression:
        """The expression of one leaf, without its amplitude."""
        active = self._inputs if kernel.inputs is None else as_list(kernel.inputs)
        if not active or len(set(active)) < len(active) or not set(active) <= set(self._inputs):
            choices = listed(self._inputs)
            raise ValueError(f"{kernel!r} must act on distinct inputs among {choices}.")
        indices = [self._inputs.index(name) for name in active]
        profile, shapes = _record_profile(kernel)
        self._profiles.append((kernel, indices, profile))
        settings = dict.fromkeys([kernel.distance_unit, *shapes])
        names = {setting: self._declare(kernel, setting, prefix, indices) for setting in settings}
        expression = constant(1.0)
        for index in indices:
            symbols = {key: parameter_symbol(names[key][index]) for key in settings}
            scaled = distance(index) / symbols[kernel.distance_unit]
            expression *= substitute(profile, {**symbols, _SCALED: scaled})
        return expression

    def _declare(
        self, kernel: StationaryKernel, setting: str, prefix: str, indices: list[int]
    ) -> dict[int, str]:
        """Add the parameters for one of a leaf's settings. Return their names by input index."""
        given, name = getattr(kernel, setting, None), f"{prefix}.{setting}"
        active = {self._inputs[index]: index for index in indices}
        by_input = setting in ("length_scale", kernel.distance_unit) or isinstance(given, Mapping)
        keys = listed(active)
        if isinstance(given, Mapping) and not set(given) <= set(active):
            raise ValueError(
                f"{name!r} is given for {listed(given)}, but the kernel's inputs are {keys}."
            )
        if isinstance(given, list | tuple | np.ndarray):
            raise ValueError(f"Give {name!r} as one value, or as a dict by input: {keys}.")
        separate = by_input and len(indices) > 1 and not isinstance(given, Shared)
        names = {key: f"{name}.{key}" if separate else name for key in active}
        self._slots.append((kernel, setting, names if separate else name))
        for key, index in list(active.items())[: None if separate else 1]:
            value = given.get(key) if isinstance(given, Mapping) else given
            value = value.quantity if isinstance(value, Shared) else value
            if setting != kernel.distance_unit:
                parameter = self._scales.shape(names[key], value, index)
            elif setting == "period":
                parameter = self._scales.period(names[key], value, index)
            else:
                parameter = self._scales.length_scale(names[key], value, index, len(indices))
            self.parameters.append(parameter)
        return {index: names[key] for key, index in active.items()}


def _factors(kernel: Kernel, prefix: str) -> Iterator[tuple[Kernel, str]]:
    """The factors of a nested product, each with its path."""
    if isinstance(kernel, Product):
        yield from _factors(kernel.k1, f"{prefix}.k1")
        yield from _factors(kernel.k2, f"{prefix}.k2")
    else:
        yield kernel, prefix


def _one_amplitude(prefix: str, amplitudes: list[Any]) -> Any:
    """Merge the factors' amplitudes, since the data can determine only their product.

    The result is a number, a quantity such as a prior, or None if no factor sets one.
    """
    given = [read_quantity(f"{prefix}.amplitude", a) for a in amplitudes if a is not None]
    numbers = [a for a in given if isinstance(a, float)]
    if len(numbers) == len(given):
        return math.prod(numbers) if numbers else None
    if len(decisive := [a for a in given if a != 1.0]) > 1:
        raise ValueError(f"A product has one amplitude, {prefix}.amplitude. Set it on one factor.")
    return decisive[0]


def _record_profile(kernel: StationaryKernel) -> tuple[Expression, list[str]]:
    """A kernel's profile as an expression, and the names of its shape parameters."""
    try:
        shapes = list(inspect.signature(kernel.profile).parameters)[1:]
        arguments = [parameter_symbol(name, nonnegative=True) for name in [_SCALED, *shapes]]
        profile = record(kernel.profile, *arguments)
    except (AttributeError, NotImplementedError, TypeError, ValueError) as error:
        raise ValueError(
            f"Cannot record {type(kernel).__name__}.profile: {error}. Write it with elementwise "
            "functions of autograd.numpy, and with `where` in place of `if`."
        ) from error
    if not 0 < _at_zero(profile) < math.inf:
        raise ValueError(f"{type(kernel).__name__}.profile must be positive and finite at s = 0.")
    return profile, shapes


def _at_zero(expression: Expression) -> float:
    """The value of a profile, or of a derivative of one, at zero distance."""
    # Any ordinary value will do for the shape parameters.
    values = {name: np.float64(0.0 if name == _SCALED else 1.3) for name in expression.symbols}
    with np.errstate(all="ignore"):
        return float(evaluate(expression, values))


def _smoothness(profile: Expression, wanted: int) -> int:
    """How many derivatives the process has, counting no higher than `wanted`.

    It has m of them if its profile's odd derivatives below order 2m vanish at zero.
    """
    for order in range(wanted):
        odd = derivative(profile, _SCALED)
        profile = derivative(odd, _SCALED)
        if not abs(_at_zero(odd)) < 1e-8 * abs(_at_zero(profile)) < math.inf:
            return order
    return wanted
