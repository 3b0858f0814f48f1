import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from sklearn_pigp import DifferentialOperator, ODERegressor, PhysicsInformedGPRegressor, plotting
from sklearn_pigp.kernels import RBF
from sklearn_pigp.priors import LogUniform
from tests.support import noisy

DECAY = DifferentialOperator(
    ["diff(c, t) = -k * c", "rate = k * c"], ["t"], {"k": LogUniform(0.1, 10)}
)


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def rod(places):
    """Only f is measured."""
    X = pd.DataFrame({"t": np.linspace(0, 1, 12)}).merge(pd.DataFrame({"x": places}), how="cross")
    operator = DifferentialOperator("f = u + diff(u, t)", ["t", "x"], conditions="u = 0 at x = 0")
    model = PhysicsInformedGPRegressor(operator, RBF(1, 1), mean=0, noise=0.01, n_collocation=16)
    return model.fit(X, (X.x * np.sin(3 * X.t)).rename("f"))


def dots(ax):
    return [line.get_ydata() for line in ax.lines if line.get_marker() == "."]


def test_a_lone_sensor_is_where_the_plot_is():
    display = plotting.FitDisplay.from_estimator(rod([0.8]))
    (ax,), band = display.axes_, display.bands["f"]
    assert ax.get_title() == "x = 0.8" and list(map(len, dots(ax))) == [12]
    np.testing.assert_allclose(band.mean, 0.8 * np.sin(3 * band.x), atol=0.03)


def test_every_sensor_is_shown_unless_one_is_chosen():
    model = rod([0.2, 0.22, 0.9])
    (ax,) = plotting.FitDisplay.from_estimator(model).axes_
    assert ax.get_legend_handles_labels()[1] == ["x = 0.2", "x = 0.22", "x = 0.9"]
    peak = np.sin(3 * np.linspace(0, 1, 12)).max()
    assert [each.max() / peak for each in dots(ax)] == pytest.approx([0.2, 0.22, 0.9])
    (ax,) = plotting.FitDisplay.from_estimator(model, at={"x": 0.5}).axes_
    assert ax.get_title() == "x = 0.5" and not dots(ax)


@pytest.mark.filterwarnings("error")
def test_an_unmeasured_field_can_be_mapped():
    display = plotting.FieldDisplay.from_estimator(rod([0.3, 0.9]), resolution=8)
    display.figure_.canvas.draw()
    assert np.abs(display.mean[0]).max() < 1e-3 < np.abs(display.mean[-1]).max()


@pytest.mark.parametrize(
    ("t", "expected"),
    [
        (np.linspace(0, 3, 300), ("linear", "linear")),
        (np.linspace(0, 20, 30), ("linear", "log")),
        (np.geomspace(1e-4, 3, 30), ("log", "linear")),
        (np.append(0, np.geomspace(1e-4, 3, 30)), ("symlog", "linear")),
    ],
)
def test_axes_are_logarithmic_where_readings_span_decades(t, expected):
    y = pd.Series(np.exp(noisy(-t, 0.05)), name="c")
    model = ODERegressor(DECAY, likelihood="lognormal").fit(t, y)
    display = plotting.FitDisplay.from_estimator(model)
    (ax,), x = display.axes_, display.bands["c"].x
    assert (ax.get_xscale(), ax.get_yscale()) == expected
    assert ax.get_ylim()[0] < y.min() < y.max() < ax.get_ylim()[1]
    assert (np.median(x) < 0.1) == (expected[0] != "linear")
    assert plotting.ResidualsDisplay.from_estimator(model).axes_[0].get_xscale() == expected[0]
    (ax,) = plotting.FitDisplay.from_estimator(model, xscale="linear", yscale="log").axes_
    assert (ax.get_xscale(), ax.get_yscale()) == ("linear", "log")


def test_only_a_measured_output_gets_a_noise_band():
    t = np.linspace(0, 5, 20)
    model = ODERegressor(DECAY).fit(t, pd.Series(noisy(np.exp(-t), 0.02), name="c"))
    bands = plotting.FitDisplay.from_estimator(
        model, outputs=["c", "rate"], include_noise=True
    ).bands
    for name, band in bands.items():
        expected = model.predict_interval(band.x, output=name, include_noise=name == "c")
        np.testing.assert_allclose((band.lower, band.upper), expected, atol=1e-6)
