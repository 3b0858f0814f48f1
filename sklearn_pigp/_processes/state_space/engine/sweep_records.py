"""What the filter is given and what it fills in. This module alone does not load Numba."""

from typing import NamedTuple

from ...._base.types import Array

# Besides the likelihood, a sweep gives: nothing; gradients and smoothed values; the residuals with
# their correlation removed; or a draw from the prior, taking the residuals as standard normals.
FILTER, ADJOINT, WHITEN, SIMULATE = range(4)


class SortedRows(NamedTuple):
    """The rows, sorted by run and time.

    `gaps` holds each row's distance from the one before, and `kinds` the group of rows that it is
    from. Run i lies between `edges[i]` and `edges[i + 1]`. `jitters` and `are_known` are by kind.
    """

    gaps: Array
    kinds: Array
    edges: Array
    jitters: Array
    are_known: Array


class Inputs(NamedTuple):
    """What depends on the parameters, for each member of a batch.

    `rates` and `vectors` are by member and run, and the rest by member and row. A row reads the
    state through its kind's first vector, plus its `weights` times the others. A row with infinite
    variance is a query: it is predicted, and tells the filter nothing.
    """

    rates: Array
    vectors: Array
    weights: Array
    residuals: Array
    variances: Array


class Outputs(NamedTuple):
    """The arrays that a sweep fills in.

    Attributes
    ----------
    values
        The log-likelihood by member and run, less its constant.
    firsts, seconds
        Under `ADJOINT`, the gradients in a row's residual and variance, or a query's mean and
        variance. Under `WHITEN` and `SIMULATE`, `firsts` holds the result.
    by_rates, by_vectors, by_weights
        The gradients in those `Inputs`.
    """

    values: Array
    firsts: Array
    seconds: Array
    by_rates: Array
    by_vectors: Array
    by_weights: Array
