"""Long gaps of small linear systems, against a matrix exponential in 60 digits."""

import mpmath
import numpy as np
import pandas as pd

from sklearn_pigp import DifferentialOperator, ODERegressor
from sklearn_pigp._problem.queries import Query
from sklearn_pigp.priors import LogNormal
from tests.generators import decades, generated, pick


@generated(12)
def test_a_stiff_chain_keeps_every_states_digits_and_slopes(rng):
    """Implicit steps would be a hundred times less accurate, and lose a state that has decayed."""
    size, span = int(rng.integers(1, 7)), decades(rng, -4, 6)
    rates = decades(rng, 0, pick(rng, 2, 4, 5.5), size) / span
    back, inflow = pick(rng, 0.0, 2 / span), pick(rng, 0.0, 3 / span)
    sources = [f"{inflow} * gain + dose + {back} * y{size - 1}"]
    sources += [f"k{i} * y{i}" for i in range(size - 1)]
    laws = [f"diff(y{i}, t) = {sources[i]} - (k{i} + {back}) * y{i}" for i in range(size)]
    values = {f"k{i}": rate for i, rate in enumerate(rates)} | {"gain": 1.5}
    operator = DifferentialOperator(
        laws,
        ["t"],
        {name: LogNormal(value, 1) for name, value in values.items()},
        conditions=[f"y{i} = 0 at t = 0" for i in range(size)],
        signals={"dose": "impulse"},
    )
    # Even gaps, and their multiples, reuse a leap.
    times = span * pick(rng, np.sort(rng.random(4)), np.array([0.1, 0.2, 0.3, 0.6, 0.65, 1]))

    def exact(name, factor):
        own = {n: mpmath.mpf(float(v)) * (factor if n == name else 1) for n, v in values.items()}
        matrix = mpmath.zeros(size + 1)
        matrix[0, size], matrix[0, size - 1] = inflow * own["gain"], back
        for i in range(size):
            matrix[i, i] -= own[f"k{i}"] + back
            if i:
                matrix[i, i - 1] = own[f"k{i - 1}"]
        start = mpmath.matrix([1] + [0] * (size - 1) + [1])
        return np.array([list(mpmath.expm(matrix * float(t)) * start)[:size] for t in times])

    X = pd.DataFrame({"t": [0, *times], "dose": [1, *0 * times]})
    problem = ODERegressor(operator, noise=1.0)._unfitted(X)
    query = Query(np.repeat(times, size)[:, None], np.tile(range(size), len(times)))
    found = problem.forecaster.solve(problem.space.theta_of(values), query, True)
    name = pick(rng, *values)
    with mpmath.workdps(60):
        step, middle = mpmath.mpf("1e-20"), exact(name, 1)
        slope = ((exact(name, 1 + step) - middle) / step).astype(float).ravel()
    expected, column = middle.astype(float).ravel(), problem.space.learned.index(name)
    np.testing.assert_allclose(found.values[0], expected, rtol=1e-7, atol=1e-280)
    error = np.abs(found.slopes[0, :, column] * values[name] - slope)
    assert (error <= 1e-6 * (expected + np.abs(slope)) + 1e-280).all(), laws
