import inspect
import re

import pytest

import sklearn_pigp

ESTIMATORS = [name for name in sklearn_pigp.__all__ if name.endswith("Regressor")]


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_setting_is_described_once_and_in_order(name):
    estimator = getattr(sklearn_pigp, name)
    settings, attributes = estimator.__doc__.split("\nAttributes\n")
    described = re.findall(r"^(\w+) : .+\n    \S", settings, re.M)
    assert described == list(inspect.signature(estimator).parameters)
    assert "\nparams_ : " in attributes
