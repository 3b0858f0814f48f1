"""The correlations between pooled quantities, as shared parameters with names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

from .._base.messages import listed
from .._base.types import Array
from ..priors import Pooled
from ..priors._correlation import CorrelatedPrior, Correlation, CorrelationMatrix, Pair
from .coupling import Coupling
from .settled import Settled
from .space import Parameter, ParameterSpace, magnitudes_by_axis


@dataclass(frozen=True)
class CorrelationParameter(Parameter):
    """The correlation of a `pair` of quantities, by their positions among the correlated ones."""

    pair: Pair = (0, 1)

    @property
    def positive(self) -> bool:
        return False


def correlated_names(space: ParameterSpace) -> list[str]:
    """The quantities that are marked as correlated. It raises an error if there is only one."""
    names = [n for n, q in space.grouped.items() if isinstance(q, Pooled) and q.correlated]
    if len(names) == 1:
        raise ValueError(
            f"Only {names[0]!r} has correlated=True, so it has nothing to be correlated with. Mark "
            "another Pooled quantity too, or leave correlated=True out."
        )
    return names


def correlation_parameters(names: Sequence[str]) -> list[Parameter]:
    """A parameter for each pair of these quantities."""
    prior = Correlation(len(names))
    return [
        CorrelationParameter(
            f"correlation.{names[i]}.{names[j]}", "correlation", prior, pair=(i, j)
        )
        for i, j in combinations(range(len(names)), 2)
    ]


class CorrelatedSpace(ParameterSpace):
    """A space whose last parameters are `correlation_parameters`, which make up one matrix.

    `priors` holds each correlation's marginal prior, and `joint` the prior of the whole matrix.
    """

    joint: CorrelatedPrior

    def __init__(
        self,
        parameters: Sequence[Parameter],
        settled: Settled | None = None,
        coupling: Coupling | None = None,
    ) -> None:
        super().__init__(parameters, settled, coupling)
        self._pairs = {p.name: p.pair for p in parameters if isinstance(p, CorrelationParameter)}
        fixed = {n: value for n in self._pairs if (value := self.fixed_value(n)) is not None}
        magnitudes = magnitudes_by_axis(self.priors, self.settled)
        self.joint = CorrelatedPrior(self.joint.priors, magnitudes, self._matrix_with(fixed))

    def replace(self, theta: Array, changes: Mapping[str, float]) -> Array:
        new = super().replace(theta, changes)
        if changes.keys() & self._pairs.keys():
            self._matrix_with({name: float(new[self.names.index(name)]) for name in self._pairs})
        return new

    def starts(self, probabilities: Array) -> Array:
        # Correlations that are drawn one by one may make no matrix, but partial ones always do.
        u = super().starts(probabilities)
        for axis in range(len(self.learned))[self.joint.axes]:
            partial = self.joint.priors[axis]._quantile(probabilities[:, axis])
            u[:, axis] = self.joint.along(axis, partial)
        return u

    def _matrix_with(self, values: Mapping[str, float]) -> CorrelationMatrix:
        """The matrix with these correlations fixed, or an error that names them."""
        size = 1 + max(last for _, last in self._pairs.values())
        try:
            return CorrelationMatrix(size, {self._pairs[n]: value for n, value in values.items()})
        except ValueError as error:
            shown = ", ".join(f"{value:g}" for value in values.values())
            raise ValueError(f"{listed(values)} cannot be {shown}. {error}") from None
