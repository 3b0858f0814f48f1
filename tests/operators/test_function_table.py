"""Every entry of the table of functions, whenever it was added, against finite differences."""

import numpy as np
import pandas as pd
import pytest

from sklearn_pigp import DifferentialOperator, ODERegressor
from sklearn_pigp._operators.functions import COMPUTED, FUNCTIONS, Trait
from sklearn_pigp._problem.queries import Query
from sklearn_pigp.priors import Normal

X = np.array([-2.3, -0.6, 0.2, 0.7, 1.4])


@pytest.mark.parametrize("name", COMPUTED)
def test_its_forms_agree_and_its_traits_hold(name):
    entry = COMPUTED[name]
    with np.errstate(all="ignore"):
        x = X[np.isfinite(entry.of_arrays(X))]
        is_total = np.isfinite(entry.of_arrays(np.array([-1e4, -2.0, 0.0, 2.0, 1e4]))).all()
    y = entry.of_arrays(x)
    np.testing.assert_allclose([entry.of_number(each) for each in x], y, rtol=1e-14)
    differences = (entry.of_arrays(x + 1e-6) - entry.of_arrays(x - 1e-6)) / 2e-6
    np.testing.assert_allclose(entry.slope(x, y) if entry.slope else 0 * x, differences, rtol=1e-7)
    assert is_total or Trait.TOTAL not in entry.traits
    assert (entry.slope is None) == (Trait.JUMPS in entry.traits)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_is_parsed_typeset_and_integrated_with_its_slope(name):
    others = [0.25] * (FUNCTIONS[name].arguments[1] - 1)
    call = f"{name}({', '.join(['a', *map(str, others)])})"
    operator = DifferentialOperator(
        f"diff(u, t) = {call} + a", ["t"], {"a": Normal(0, 1)}, conditions=["u = 0 at t = 0"]
    )
    assert f"{name}(" not in operator._repr_latex_()
    problem = ODERegressor(operator)._unfitted(pd.DataFrame({"t": [0.0, 1.0]}))
    query = Query(np.ones((1, 1)), np.zeros(1, dtype=int))
    found = problem.forecaster.solve(problem.space.theta_of({"a": 0.6}), query, True)
    a = 0.6 + np.array([-1e-6, 0, 1e-6])
    below, value, above = FUNCTIONS[name].of_arrays(a, *others) + a
    assert found.values.item() == pytest.approx(value, rel=1e-9)
    assert found.slopes.item() == pytest.approx((above - below) / 2e-6, rel=1e-7)
