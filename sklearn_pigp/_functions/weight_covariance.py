"""The prior covariance of one function's weights, and the default priors of its kernel."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from .._autodiff import Expression, derivative, evaluate
from .._base.matrices import diagonals
from .._base.types import Array
from .._operators.unknown import ARGUMENT, Unknown
from .._parameters.space import Parameter
from .._processes.kernel_formula import KernelFormula
from ..priors import LogNormal, LogUniform
from .basis import Basis


class Tuning:
    # A share of the variance that keeps a smooth kernel's matrix positive; and a least variance,
    # which does so for an amplitude of zero.
    jitter, least_variance = 1e-10, 1e-200
    # The outer cells are too wide to follow a kernel, so correlations fade over about this many
    # lengths of the domain beyond its ends, however far the kernel itself would carry them.
    fading = 1.5
    # A default length scale, and the shortest default period, as shares of the domain.
    length_share, period_share = 1 / 4, 1 / 40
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
        span = basis.high - basis.low
        formula = KernelFormula(unknown._kernel(), name, name, (ARGUMENT,), _Defaults(size, span))
        self.parameters, self._kernel, self._basis = formula.parameters, formula.expression, basis
        self.weights = [f"{name}.weight.{index}" for index in range(basis.size)]
        centres = basis.centres
        # Most cells are alike, so few distances are distinct.
        lags = np.abs(np.subtract.outer(centres, centres))
        _, firsts, places = np.unique(
            (lags / span).round(13), return_index=True, return_inverse=True
        )
        self._distances, self._places = lags.ravel()[firsts], places.reshape(lags.shape)
        beyond = (centres - np.clip(centres, basis.low, basis.high)) / (basis.high - basis.low)
        beyond = beyond * np.abs(beyond) / Tuning.fading**2
        self._fading = np.exp(-(np.subtract.outer(beyond, beyond) ** 2) / 2)

    def roots(self, settings: Mapping[str, Array]) -> Array:
        """The covariance's Cholesky factor L, for a batch of settings; NaN if they are extreme."""
        matrices = self._matrices(self._kernel, settings)
        diagonals(matrices)[:] += Tuning.least_variance
        found = (lapack.dpotrf(each, lower=True) for each in matrices)
        return np.array([root + (np.nan if failure else 0.0) for root, failure in found])

    def relative_slopes(self, settings: Mapping[str, Array], roots: Array) -> list[Array]:
        """For each of the `parameters`, L⁻¹ K′ L⁻ᵀ, where K′ is the covariance's slope in it."""
        inverses = np.array([lapack.dtrtri(root, lower=True)[0] for root in roots])
        slopes = (derivative(self._kernel, each.name) for each in self.parameters)
        return [inverses @ self._matrices(slope, settings) @ inverses.mT for slope in slopes]

    def _matrices(self, kernel: Expression, settings: Mapping[str, Array]) -> Array:
        """The weights' covariances under a kernel. They are linear in it, so slopes pass too."""
        columns = {name: values[:, None] for name, values in settings.items()}
        values = evaluate(kernel, {"lag 0": self._distances, "sign 0": 1.0, **columns})
        values = values + np.zeros((len(next(iter(columns.values()))), len(self._distances)))
        sharpen = self._basis.from_values
        matrices = sharpen @ (values[:, self._places] * self._fading) @ sharpen.T
        diagonals(matrices)[:] += Tuning.jitter * values[:, :1]
        return matrices
