"""The values of an unknown function, with their uncertainty."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from .._base.batches import pieces
from .._base.messages import listed, suggestion
from .._base.types import Array
from .._data.columns import as_numbers, check_finite
from .._data.times import as_datetimes
from .._parameters.pooling import GroupedSpace
from .._problem.described import LearnedFunction
from .._problem.problem import Problem
from .mixture import Mixture

# Arguments are taken this many at a time, which bounds the memory that the draws take.
_AT_ONCE = 2000


class FunctionBand(NamedTuple):
    """A function's mean and standard deviation at some arguments, and a row for each quantile."""

    mean: Array
    sd: Array
    quantiles: Array


def function_of(problem: Problem, name: str) -> LearnedFunction:
    """The unknown function of this name, or an error that lists those there are."""
    functions = problem.description.functions
    if not functions:
        raise ValueError(
            "This model has no unknown function. Declare one with functions={name: Unknown()} on "
            "the operator."
        )
    if not isinstance(name, str) or name not in functions:
        raise ValueError(
            f"There is no unknown function {name!r}; there is {listed(functions)}."
            + suggestion(name, functions)
        )
    return functions[name]


def read_arguments(problem: Problem, name: str, at: Any) -> Array:
    """A function's arguments as finite numbers. A function of a datetime input takes datetimes."""
    shape, time, role = np.shape(at), problem.layout.inputs[0], f"The argument of {name!r}"
    column = at if isinstance(at, pd.Series | pd.Index) else np.ravel(at)
    if function_of(problem, name).argument == time and as_datetimes(pd.Series(column)) is not None:
        if problem.layout.groups:
            raise ValueError(
                "Each group counts its time from its own first row, so a date is ambiguous. Give "
                "the seconds since a group's start."
            )
        return problem.layout.setting(time, column).reshape(shape)
    check_finite(numbers := as_numbers(pd.Series(column), role), role)
    return numbers.reshape(shape)


def function_band(
    mixture: Mixture, name: str, at: Array, probabilities: Sequence[float] = ()
) -> FunctionBand:
    """From the draws, or by the delta method if there is a `root`. Groups take typical values."""
    function, shared = function_of(mixture.problem, name), mixture.problem.space.shared
    if function.level not in shared.names:
        raise ValueError(
            f"Each group has its own {function.level!r}, so {name!r} has no typical values. Make "
            "the level Pooled, or define an output that calls the function and predict that."
        )
    params = dict(zip(shared.names, mixture.theta.T, strict=False))
    bands = []
    for part in pieces(max(len(at), 1), _AT_ONCE):
        values = function.values(at[part], params)
        if mixture.root is None:
            quantiles = np.quantile(values, probabilities, axis=0)
            bands.append(FunctionBand(values.mean(axis=0), values.std(axis=0), quantiles))
        else:
            bands.append(_linearised(mixture, function, at[part], values[0], probabilities))
    return FunctionBand(*(np.concatenate(each, axis=-1) for each in zip(*bands, strict=True)))


def _linearised(
    mixture: Mixture,
    function: LearnedFunction,
    at: Array,
    mean: Array,
    probabilities: Sequence[float],
) -> FunctionBand:
    """A Gaussian band; for a positive function, a Gaussian in its logarithm."""
    # The last of the groups' roots is that of the typical values.
    problem, theta, root = mixture.problem, mixture.theta, mixture.root
    space, rows = problem.space, np.array(root, ndmin=3)[-1]
    names = (space.inner if isinstance(space, GroupedSpace) else space).names
    by_level = rows[names.index(function.level)]
    if function.is_positive:
        by_level = by_level / theta[0, problem.space.names.index(function.level)]
    moves = function.design(at) @ rows[[*map(names.index, function.weights)]] + by_level
    spread = np.linalg.norm(moves, axis=1)
    offsets = special.ndtri(probabilities)[:, None] * spread
    if function.is_positive:
        return FunctionBand(mean, mean * spread, mean * np.exp(offsets))
    return FunctionBand(mean, spread, mean + offsets)
