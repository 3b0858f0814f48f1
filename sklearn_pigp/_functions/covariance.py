"""The prior covariance of one function's weights, and the default priors of its kernel."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._autodiff import Expression, derivative, evaluate
from .._base.types import Array
from .._operators.unknown import ARGUMENT, Unknown
from .._parameters.space import Parameter
from .._processes.kernel_formula import KernelFormula
from .._processes.symbols import pair_columns
from ..priors import LogNormal, LogUniform
from .basis import Basis


class Tuning:
    # A share of the variance that keeps a smooth kernel's matrix positive; and a least variance,
    # which does so for an amplitude of zero.
    jitter, least_variance = 1e-10, 1e-200
    # The outer cells are too wide to follow a kernel, so correlations fade over about this many
    # lengths of the domain beyond its ends, however far the kernel itself would carry them.
    fading = 1.5
    # A default length scale, and the shortest default period, as shares of the argument's range.
    length_share, period_share = 1 / 3, 1 / 40
    # The widths of the default priors, on the log scale. The sizes are only rough guesses.
    amplitude_width, length_width = 1.5, 1.0


@dataclass(frozen=True)
class _Defaults:
    """Default priors for a process of about this `size`, whose argument ranges over `span`."""

    size: float
    span: float

    def amplitude(self, process: str) -> LogNormal:
        return LogNormal(self.size, Tuning.amplitude_width)

    def length_scale(self, name: str, given: object, index: int, n_inputs: int) -> Parameter:
        prior = LogNormal(Tuning.length_share * self.span, Tuning.length_width)
        return Parameter(name, "length_scale", given, prior)

    def period(self, name: str, given: object, index: int) -> Parameter:
        prior = LogUniform(Tuning.period_share * self.span, 2 * self.span)
        return Parameter(name, "period", given, prior)

    def shape(self, name: str, given: object, index: int) -> Parameter:
        return Parameter(name, "shape", given, LogNormal(1.0, 1.0))


class WeightCovariance:
    """The covariance of the weights of the function `name`, whose process is of about `size`.

    `parameters` holds the kernel's settings, and `weights` the weights' names.
    """

    def __init__(self, name: str, unknown: Unknown, basis: Basis, size: float) -> None:
        span = float(np.ptp(basis.reached)) or basis.high - basis.low
        formula = KernelFormula(unknown._kernel(), name, name, (ARGUMENT,), _Defaults(size, span))
        self.parameters, self._kernel, self._basis = formula.parameters, formula.expression, basis
        self.weights = [f"{name}.weight.{index}" for index in range(basis.size)]
        centres = basis.centres
        self._pairs = pair_columns(["sign 0"], centres[:, None, None], centres[None, :, None])
        beyond = (centres - np.clip(centres, basis.low, basis.high)) / (basis.high - basis.low)
        beyond = beyond * np.abs(beyond) / Tuning.fading**2
        self._fading = np.exp(-(np.subtract.outer(beyond, beyond) ** 2) / 2)

    def root(self, settings: Mapping[str, float]) -> Array:
        """The covariance's Cholesky factor L, which is NaN if the settings are too extreme."""
        matrix = self._matrix(self._kernel, settings)
        try:
            return np.linalg.cholesky(matrix + Tuning.least_variance * np.eye(len(matrix)))
        except np.linalg.LinAlgError:
            return np.full(matrix.shape, np.nan)

    def relative_slopes(self, settings: Mapping[str, float], root: Array) -> list[Array]:
        """For each of the `parameters`, L⁻¹ K′ L⁻ᵀ, where K′ is the covariance's slope in it."""
        inverse = linalg.solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False)
        slopes = (derivative(self._kernel, each.name) for each in self.parameters)
        return [inverse @ self._matrix(slope, settings) @ inverse.T for slope in slopes]

    def _matrix(self, kernel: Expression, settings: Mapping[str, float]) -> Array:
        """The weights' covariance under a kernel. It is linear in it, so it serves slopes too."""
        values = evaluate(kernel, {**self._pairs, **settings}) + 0 * self._pairs["lag 0"]
        values, sharpen = values.reshape(self._fading.shape), self._basis.from_values
        jitter = Tuning.jitter * values[0, 0] * np.eye(len(values))
        return sharpen @ (values * self._fading) @ sharpen.T + jitter
