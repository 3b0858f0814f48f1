import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning

from benchmarks import cases
from sklearn_pigp import DifferentialOperator, ODERegressor, datasets
from sklearn_pigp._results.report import sampler_findings
from sklearn_pigp.kernels import RBF
from sklearn_pigp.priors import LogNormal, LogUniform, Normal, Uniform
from tests.support import noisy, sine_data, sine_model, sine_operator

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def found(model):
    return {finding.kind: finding for finding in model.diagnose().findings}


@pytest.mark.parametrize("inference", ["mle", "map", "laplace"])
def test_table1_is_a_misfit_without_a_discrepancy_and_not_with_one(reference, estimator, inference):
    model, X, y = cases.long_case(
        "table1.csv", cases.windkessel(), estimator=estimator, inference=inference, random_state=0
    )
    assert "discrepancy={'P': RBF()}" in found(model.fit(X, y))["misfit"].message
    assert "misfit" not in found(model.set_params(discrepancy=RBF()).fit(X, y))


@pytest.mark.parametrize("inference", ["mle", "map", "nuts"])
@pytest.mark.parametrize("prior", [Uniform(0.1, 3), LogUniform(0.1, 10)], ids=repr)
@pytest.mark.parametrize("combination", ["a * b", "a / b", "a + b"])
def test_a_combination_that_the_data_determine_is_named(inference, prior, combination):
    if inference == "nuts" and combination != "a * b":
        inference = "laplace"
    X, y = sine_data()
    operator = DifferentialOperator(
        f"f = ({combination}) * u + diff(u, t)", ["t"], {"a": prior, "b": prior}
    )
    model = sine_model(
        operator=operator, inference=inference, n_draws=30, n_warmup=40, random_state=0
    )
    finding = found(model.fit(X, y * np.where(X.output == "f", 2, 1)))["unidentified"]
    assert finding.parameters == ("a", "b")
    assert f"only {combination}," in finding.message


def test_a_parameter_that_barely_matters_is_named():
    parameters = {"C": Uniform(0, 1), "tiny": Normal(0, 1e-4)}
    operator = DifferentialOperator("f = u / 2 + C * diff(u, t) + tiny * t", ["t"], parameters)
    finding = found(sine_model(operator=operator).fit(*sine_data()))["unidentified"]
    assert finding.parameters == ("tiny",) and "barely moved" in finding.message


@pytest.mark.parametrize("inference", ["mle", "map", "laplace"])
def test_an_estimate_pressed_on_its_bound_differs_from_one_merely_near_it(inference):
    model = sine_model(
        operator=sine_operator(C=Uniform(0.05, 0.45)), inference=inference, random_state=0
    )
    report = found(model.fit(*sine_data()))
    assert report["at_bound"].parameters == ("C",) and "upper edge" in report["at_bound"].message
    assert "at_bound" not in found(
        model.set_params(operator__parameters__C=Uniform(0, 100)).fit(*sine_data())
    )


def test_discrepancy_and_bias_on_one_output_are_confounded():
    model = sine_model(discrepancy=RBF(), bias=RBF()).fit(*sine_data())
    assert "bias.u.amplitude" in found(model)["confounded"].parameters
    assert "[confounded]" in str(model.diagnose())
    assert "confounded" not in found(model.set_params(bias={"f": RBF()}).fit(*sine_data()))


def test_noise_fixed_far_too_low_is_a_misfit():
    assert (
        "times as large"
        in found(sine_model(noise=0.01, kernel=RBF(0.3)).fit(*sine_data()))["misfit"].message
    )


def test_a_second_mode_of_equal_weight_is_reported():
    operator = DifferentialOperator("f = u / 2 + a**2 * diff(u, t)", ["t"], {"a": Uniform(-2, 2)})
    with pytest.warns(ConvergenceWarning, match="another mode.*a = "):
        sine_model(operator=operator, inference="laplace").fit(*sine_data())


@pytest.mark.parametrize("problem", ["sine", "windkessel"])
def test_well_specified_data_pass_in_silence(problem):
    def report(seed):
        if problem == "sine":
            return sine_model().fit(*sine_data(seed)).diagnose()
        return (
            sine_model(operator=cases.windkessel())
            .fit(*datasets.make_windkessel(random_state=seed))
            .diagnose()
        )

    assert sum(str(report(seed)) == "No problems found." for seed in range(20)) >= 17


@pytest.mark.parametrize(
    ("rate", "named"),
    [
        ("a * b^2", "a * b^2"),
        ("a / sqrt(b)", "a / b^0.5"),
        ("a + 3 * b", "a + 3 * b"),
        ("a * b / (a + b)", "a combination"),
        ("a * exp(-b)", "a combination"),
        ("a + b^2", "a combination"),
    ],
)
def test_a_combination_is_named_only_if_it_holds_far_from_the_estimates(rate, named):
    law = DifferentialOperator(
        f"diff(y, t) = -({rate}) * y", ["t"], dict.fromkeys("ab", LogNormal(0.4, 1))
    )
    t = np.linspace(0, 3, 30)
    (finding,) = ODERegressor(law).fit(t, noisy(np.exp(-0.6 * t), 0.005)).diagnose().findings
    assert finding.message.startswith(f"The data determine only {named}, not 'a', 'b' separately")


def test_a_message_names_only_the_first_few_of_many_parameters():
    names = [f"k[{index}]" for index in range(100)]
    summary = pd.DataFrame({"r_hat": 1.2, "ess_bulk": 1000, "ess_tail": 1000}, index=names)
    statistics = dict.fromkeys(("diverging", "reached_max_treedepth"), np.zeros((2, 5)))
    (finding,) = sampler_findings(summary, statistics)
    assert "'k[9]' and 90 more" in finding.message and finding.parameters == tuple(names)
