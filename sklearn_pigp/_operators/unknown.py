"""The public class for a function that is to be learned."""

import math
from numbers import Real
from typing import Any, Self

from .._base.settings import Configurable
from ..kernels import Kernel, Matern
from ..kernels._sklearn import as_kernel
from ..priors._rule import read_quantity

# What a kernel's one input is called, for messages and for settings that are given by input.
ARGUMENT = "argument"


class Unknown(Configurable):
    """A function of one value that the fit learns, for an operator's `functions`.

    It has a Gaussian-process prior f. If the prior of `level` allows no negative value, the
    function is level × exp(f), and so stays positive. Otherwise it is level + f. Groups share f.
    Only an estimator that integrates can take it.

    A function called `beta` adds the parameters `beta.level`, `beta.amplitude` and
    `beta.length_scale`. `predict_function` gives its values.

    Parameters
    ----------
    level : number, prior, name or None
        The value to which the function returns where the data say nothing. A number fixes it, a
        prior has it learned, a name ties it to that parameter, and None learns it under a weak
        prior.
    kernel : kernel, optional
        How smooth f is; by default `Matern(nu=2.5)`. Settings that are left out are learned.
    domain : (low, high), optional
        The range of the argument over which the function is resolved in detail. By default it is
        the range that the argument covers in the fit, with a margin. Beyond it, the band widens to
        the prior's.

    Examples
    --------
    >>> from sklearn_pigp.priors import LogNormal
    >>> Unknown(LogNormal(0.3, 1), domain=(0, 100))
    Unknown(level=LogNormal(median=0.3, sigma=1), domain=(0, 100))
    """

    def __init__(
        self, level: Any = 0, kernel: Any = None, *, domain: tuple[float, float] | None = None
    ) -> None:
        self.level = level
        self.kernel = kernel
        self.domain = domain
        read_quantity("The level of an Unknown", level)
        self._kernel()
        self._ends()

    def set_params(self, **params: Any) -> Self:
        """Change settings. A path such as `kernel__length_scale` reaches the default kernel too."""
        if self.kernel is None and any(path.startswith("kernel__") for path in params):
            params = {"kernel": self._kernel(), **params}
        return super().set_params(**params)

    def _kernel(self) -> Kernel:
        return Matern() if self.kernel is None else as_kernel(self.kernel, (ARGUMENT,))

    def _ends(self) -> tuple[float, float] | None:
        """The checked domain, if there is one."""
        if self.domain is None:
            return None
        try:
            low, high = self.domain
            are_numbers = isinstance(low, Real) and isinstance(high, Real)
        except (TypeError, ValueError):
            are_numbers = False
        if not are_numbers or not -math.inf < low < high < math.inf:
            raise ValueError(
                "The domain of an Unknown must be two finite numbers (low, high) with low < high, "
                f"not {self.domain!r}. Leave it out to have it follow the data."
            )
        return float(low), float(high)
