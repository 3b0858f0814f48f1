"""What the filter is given and what it fills in. This module alone does not load Numba."""

from typing import NamedTuple

from ...._base.types import Array

# Besides the likelihood, a sweep gives: nothing; gradients and smoothed values; the residuals with
# their correlation removed; or a draw from the prior, taking the residuals as standard normals.
FILTER, ADJOINT, WHITEN, SIMULATE = range(4)


class Rows(NamedTuple):
    """Sorted by run and time. Each run lies between two `edges`; the last two are by kind."""

    gaps: Array
    kinds: Array
    edges: Array
    jitters: Array
    are_known: Array


class Inputs(NamedTuple):
    """`rates` and `vectors` are by member and run, and the rest by member and row.

    A row reads the state through its kind's first vector, plus its `weights` times the others. One
    with infinite variance is a query.
    """

    rates: Array
    vectors: Array
    weights: Array
    residuals: Array
    variances: Array


class Outputs(NamedTuple):
    """`firsts` and `seconds` are the gradients in a row's residual and variance, or else a query's
    mean and variance. `values` leaves out the likelihood's constant."""

    values: Array
    firsts: Array
    seconds: Array
    by_rates: Array
    by_vectors: Array
    by_weights: Array
