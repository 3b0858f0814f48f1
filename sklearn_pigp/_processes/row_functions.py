"""Expressions on rows whose parameters may differ by run. `theta` is (batch, runs, names)."""

from typing import Any

from .._autodiff import Expression, derivative, evaluate
from .._base.matrices import sums_by_run
from .._base.types import Array
from .._parameters.space import ParameterSpace


class RowFunction:
    """Without `points`, it has one value for each run. Otherwise `runs` must be in order."""

    def __init__(
        self,
        expression: Expression,
        space: ParameterSpace,
        points: Array | None = None,
        runs: Array | None = None,
    ) -> None:
        self._expression, self._runs = expression, runs
        self._columns = {n: space.names.index(n) for n in expression.symbols if " " not in n}
        inputs = (name for name in expression.symbols if " " in name)
        self._data = {n: points[:, int(n.split()[1])] for n in inputs if points is not None}
        self._slopes = {
            column: derivative(expression, name)
            for name, column in self._columns.items()
            if name in space.varying
        }

    def value(self, theta: Array) -> Any:
        """It broadcasts to (batch, rows), or without points to (batch, runs)."""
        value = evaluate(self._expression, self._arguments(theta))
        return value if self._data or not self._columns else self._by_row(value)

    def add_gradient(self, theta: Array, weights: Array, into: Array) -> None:
        """That of Σ weights × value."""
        if not self._slopes:
            return
        arguments = self._arguments(theta)
        weights = weights if self._data else self._by_run(weights, theta.shape[1])
        for column, slope in self._slopes.items():
            terms = weights * evaluate(slope, arguments)
            into[:, :, column] += self._by_run(terms, theta.shape[1]) if self._data else terms

    def _arguments(self, theta: Array) -> dict[str, Any]:
        values = {name: theta[:, :, column] for name, column in self._columns.items()}
        return (
            {n: self._by_row(v) for n, v in values.items()} | self._data if self._data else values
        )

    def _by_row(self, values: Array) -> Array:
        return values if self._runs is None or values.shape[1] == 1 else values[:, self._runs]

    def _by_run(self, values: Array, n_runs: int) -> Array:
        return values if self._runs is None else sums_by_run(values, self._runs, n_runs)
