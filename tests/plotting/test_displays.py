import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from sklearn_pigp import DifferentialOperator, SparsePIGPRegressor, datasets, plotting
from sklearn_pigp.kernels import RBF
from tests.support import sine_data, sine_model


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def model():
    return sine_model(
        SparsePIGPRegressor, discrepancy=RBF(), inference="laplace", n_draws=5, random_state=0
    ).fit(*sine_data())


@pytest.fixture(scope="module")
def heat():
    operator = DifferentialOperator("f = diff(u, t) - diff(u, x, 2)", ["t", "x"])
    return sine_model(SparsePIGPRegressor, operator=operator, inducing=8).fit(
        *datasets.make_heat(random_state=0)
    )


def test_fit_shows_the_predictions_under_the_users_names(model):
    display = plotting.FitDisplay.from_estimator(model, level=0.8)
    assert [(ax.get_xlabel(), ax.get_ylabel()) for ax in display.axes_] == [("t", "u"), ("t", "f")]
    (_, readings), (t, mean) = (line.get_data() for line in display.axes_[1].lines)
    np.testing.assert_allclose(sorted(readings), sorted(sine_data()[1][20:]))
    np.testing.assert_allclose(mean, model.predict(t, output="f"))
    np.testing.assert_allclose(
        display.bands["f"].upper, model.predict_interval(t, 0.8, output="f")[1]
    )


def test_components_and_inducing_points_show_what_the_model_holds(model, heat):
    band = plotting.ComponentsDisplay.from_estimator(model.posterior_).bands["u"]["discrepancy"]
    np.testing.assert_allclose(
        band.mean, model.predict(band.x, output="u", component="discrepancy")
    )
    for fit, name in ((model, "discrepancy.u"), (heat, "f")):
        marks = plotting.InducingPointsDisplay.from_estimator(fit).axes_[1].lines[-1]
        np.testing.assert_array_equal(np.sort(marks.get_xdata()), fit.inducing_points_[name][:, 0])


def test_posterior_shows_marginals_and_pairs(model):
    axes = plotting.PosteriorDisplay.from_estimator(model, truth={"R": 2, "C": 0.5}).axes_
    assert (axes[1, 0].get_xlabel(), axes[1, 0].get_ylabel()) == ("R", "C")
    np.testing.assert_array_equal(axes[1, 0].lines[0].get_ydata(), model.posterior_["C"].ravel())
    np.testing.assert_allclose(axes[0, 0].lines[0].get_ydata(), 1 / 4.5)


def test_field_has_time_across_and_space_up(heat):
    display = plotting.FieldDisplay.from_estimator(heat, resolution=5)
    point = pd.DataFrame({"t": display.ticks[0][[1]], "x": display.ticks[1][[3]]})
    np.testing.assert_allclose(
        [[display.mean[3, 1]], [display.std[3, 1]]], heat.predict(point, True, output="u")
    )
    assert (
        plotting.FitDisplay.from_estimator(heat, along="x", at={"t": 0.25}).axes_[0].get_title()
        == "t = 0.25"
    )


def test_residuals_of_a_sound_model_are_standard(model):
    for _, scores in plotting.ResidualsDisplay.from_estimator(model).residuals.values():
        assert len(scores) == 20 and 0.6 < scores.std() < 1.4


def test_ax_may_be_one_for_each_panel_or_one_to_divide(model):
    figure, axes = plt.subplots(1, 3)
    assert list(plotting.FitDisplay.from_estimator(model, ax=axes[:2]).axes_) == list(axes[:2])
    assert plotting.ResidualsDisplay.from_estimator(model, ax=axes[2]).figure_ is figure
    with pytest.raises(ValueError, match="needs 2 axes"):
        plotting.FitDisplay.from_estimator(model, ax=axes)


@pytest.mark.parametrize(
    ("display", "message"),
    [
        ("Components", "no discrepancy"),
        ("InducingPoints", "Only a Sparse"),
        ("Posterior", "no posterior"),
        ("Field", "two inputs"),
    ],
)
def test_a_plot_that_does_not_apply_says_why(display, message):
    with pytest.raises(ValueError, match=message):
        getattr(plotting, f"{display}Display").from_estimator(sine_model().fit(*sine_data()))


def test_a_slice_can_be_taken_at_a_datetime():
    X, y = datasets.make_heat(n_f=0, random_state=0)
    X = X[["x"]].assign(t=pd.Timestamp("2024-01-01") + pd.to_timedelta(X.t, unit="h"))
    model, when = SparsePIGPRegressor(inducing=8).fit(X, y), pd.Timestamp("2024-01-01 00:30")
    band = plotting.FitDisplay.from_estimator(model, at={"t": when}).bands["y"]
    np.testing.assert_allclose(band.mean, model.predict(pd.DataFrame({"x": band.x, "t": when})))


def test_a_costly_posterior_is_drawn_from_few_draws_with_the_bands_of_all(monkeypatch):
    model = sine_model(inference="laplace", random_state=0).fit(*sine_data())
    problem, counts = type(model._fit.problem), []
    conditionals = problem.conditionals

    def counted(self, theta, *arguments):
        counts.append(len(theta))
        return conditionals(self, theta, *arguments)

    monkeypatch.setattr(problem, "conditionals", counted)
    monkeypatch.setattr(plotting._common, "_WORK", 0)
    bands = plotting.FitDisplay.from_estimator(model).bands
    assert counts == [16]
    # Sixteen evenly spaced draws would miss by a fifth of the width.
    for output, band in bands.items():
        lower, upper = model.predict_interval(band.x, output=output)
        assert (
            abs(np.array([band.lower - lower, band.upper - upper])) < 0.1 * (upper - lower)
        ).all()


def test_the_title_fits_the_figure_with_five_inputs():
    names = ["time", "temperature", "relative_humidity", "wind_speed", "irradiance"]
    X = pd.DataFrame(np.random.default_rng(0).uniform(0, 1e4, (10, 5)), columns=names)
    model = sine_model(operator=None, output_column=None, kernel=RBF(1e4, 1.0), mean=0, noise=0.1)
    display = plotting.FitDisplay.from_estimator(model.fit(X, X.time / 1e4))
    display.figure_.canvas.draw()
    title = display.axes_[0].title
    assert all(name in title.get_text() for name in names[1:])
    assert all(display.figure_.bbox.contains(*p) for p in title.get_window_extent().corners())
