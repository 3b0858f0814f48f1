"""scikit-learn's checks on the two estimators that cannot be made without a model."""

import re
from dataclasses import dataclass

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_pigp import DifferentialOperator, KennedyOHaganRegressor, ODERegressor
from sklearn_pigp.priors import Normal

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

BY_DESIGN = {
    "check_fit1d": "A one-dimensional X is the times.",
    "check_fit2d_predict1d": "A one-dimensional X is the times.",
    "check_regressor_multioutput": "y may have only the columns that the operator has outputs for.",
    "check_regressors_train": "It asks for a good fit in a column that the equation does not use.",
    "check_n_features_in_after_fitting": "The signals' columns may be left out of a prediction.",
    "check_dtype_object": "A cell that is no number raises ValueError, as in any table here.",
    "check_estimators_empty_data_messages": "The error names the inputs that X lacks instead.",
    "check_estimators_pickle": "It puts NaN among the times, where only signals may have it.",
}


def ramp(width=1):
    """Signals that change nothing take up the columns after the first."""
    signals = {f"s{index}": "impulse" for index in range(1, width)}
    law = " + 0 * ".join(["diff(y, t) = a", *signals])
    return DifferentialOperator(
        law, ["t"], {"a": Normal(0, 10)}, domain={"t": (-200, 200)}, signals=signals
    )


@parametrize_with_checks(
    [ODERegressor(ramp(), n_restarts_optimizer=0)], expected_failed_checks=lambda _: BY_DESIGN
)
def test_the_ode_estimator(estimator, check):
    # Each check has data of its own width, which its first attempt reveals.
    try:
        check(estimator)
    except (ValueError, AssertionError) as error:
        if not (
            found := re.search(r"X has (\d+) features, but the in", f"{error} {error.__cause__}")
        ):
            raise
        check(clone(estimator).set_params(operator=ramp(int(found[1]))))


@dataclass(frozen=True)
class Proportional:
    """A function's repr holds its address, which would give each worker other test names."""

    def __call__(self, X, a):
        return a * np.asarray(X, dtype=float)[:, 0]


@pytest.mark.slow
@parametrize_with_checks(
    [KennedyOHaganRegressor(Proportional(), {"a": Normal(0, 2)}, n_runs=2, n_restarts_optimizer=0)]
)
def test_the_emulator(estimator, check):
    check(estimator)
