"""Evaluate an expression on rows whose parameters may differ by run."""

from typing import Any

from .._autodiff import Expression, derivative, evaluate
from .._base.matrices import sums_by_run
from .._base.types import Array
from .._parameters.space import ParameterSpace


class RowFunction:
    """An expression in the parameters and inputs, for `theta` of shape (batch, runs, names).

    `points` holds the rows' inputs, and `runs` each row's run, in ascending order. Without them,
    the function has one value for each run.
    """

    def __init__(
        self,
        expression: Expression,
        space: ParameterSpace,
        points: Array | None = None,
        runs: Array | None = None,
    ) -> None:
        self._expression, self._runs = expression, runs
        # Symbols for data, such as "input 0", hold a space. Parameters' names do not.
        self._columns = {n: space.names.index(n) for n in expression.symbols if " " not in n}
        inputs = (name for name in expression.symbols if " " in name)
        self._data = {n: points[:, int(n.split()[1])] for n in inputs if points is not None}
        self._slopes = {
            column: derivative(expression, name)
            for name, column in self._columns.items()
            if name in space.varying
        }

    def value(self, theta: Array) -> Any:
        """Values that broadcast to (batch, rows), or without points to (batch, runs)."""
        value = evaluate(self._expression, self._arguments(theta))
        return value if self._data or not self._columns else self._by_row(value)

    def add_gradient(self, theta: Array, weights: Array, into: Array) -> None:
        """Add the gradient of Σ weights × value to `into`, which is shaped like `theta`."""
        if not self._slopes:
            return
        arguments = self._arguments(theta)
        weights = weights if self._data else self._by_run(weights, theta.shape[1])
        for column, slope in self._slopes.items():
            terms = weights * evaluate(slope, arguments)
            into[:, :, column] += self._by_run(terms, theta.shape[1]) if self._data else terms

    def _arguments(self, theta: Array) -> dict[str, Any]:
        values = {name: theta[:, :, column] for name, column in self._columns.items()}
        if not self._data:
            return values
        return {name: self._by_row(value) for name, value in values.items()} | self._data

    def _by_row(self, values: Array) -> Array:
        return values if self._runs is None or values.shape[1] == 1 else values[:, self._runs]

    def _by_run(self, values: Array, n_runs: int) -> Array:
        return values if self._runs is None else sums_by_run(values, self._runs, n_runs)
