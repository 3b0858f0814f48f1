import numpy as np
import pytest

from benchmarks.cases import long_case
from sklearn_pigp import DifferentialOperator, SparsePIGPRegressor, kernels

EXACT = [
    "rbf",
    "rbf_discrepancy",
    "rational_quadratic",
    "matern",
    "periodic_discrepancy",
    "heat_bias",
]
SPARSE = ["fitc", "fitc_discrepancy", "vfe", "vfe_discrepancy"]


def kernel_of(description, inputs):
    if description is None:
        return None
    settings = {
        **description,
        "length_scale": dict(zip(inputs, description["length_scale"], strict=True)),
    }
    return getattr(kernels, settings.pop("type").removesuffix("(nu=2.5)"))(**settings)


@pytest.mark.parametrize("name", EXACT + SPARSE)
def test_likelihood_and_predictions_equal_the_dense_sympy_reference(reference, name):
    case, tolerance = reference["exact"][name], 1e-6 if name in EXACT else 1e-5
    settings = {
        part: kernel_of(case.get(part), case["inputs"])
        for part in ("kernel", "discrepancy", "bias")
    }
    settings |= {
        key: case[key] for key in ("mean", "noise", "approximation", "inducing", "y") if key in case
    }
    if name in SPARSE:
        settings |= {"estimator": SparsePIGPRegressor, "optimize_inducing": False}
    operator = DifferentialOperator(case["equation"], case["inputs"], case["parameters"])
    model, X, y = long_case(case["data"], operator, **settings)
    model.fit(X, y)
    assert model.log_marginal_likelihood() == pytest.approx(
        case["log_marginal_likelihood"], rel=tolerance
    )
    for output, expected in case["predict"].items():
        got = model.predict(case["at"], return_std=True, output=output)
        np.testing.assert_allclose(got, [expected["mean"], expected["std"]], rtol=tolerance)
