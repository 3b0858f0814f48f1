import autograd.numpy as anp
import numpy as np
import pandas as pd
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk

from sklearn_pigp import DifferentialOperator, PhysicsInformedGPRegressor
from sklearn_pigp.kernels import RBF, Matern, Periodic, RationalQuadratic, StationaryKernel
from sklearn_pigp.priors import LogUniform, Uniform
from tests.support import (
    assert_gradient_matches_differences,
    prior_covariance,
    sine_data,
    sine_model,
    sine_operator,
)

RNG = np.random.default_rng(0)
X2 = RNG.uniform(0, 3, (30, 2))
Y = np.sin(2 * X2[:, 0]) + 0.3 * X2[:, 1] + RNG.normal(0, 0.1, 30)
SCALE = sk.ConstantKernel(1.7, "fixed")


class Cauchy(StationaryKernel):
    def __init__(self, length_scale=None, amplitude=None, tail=None):
        super().__init__(length_scale, amplitude)
        self.tail = tail

    def profile(self, s, tail):
        return 1 / (1 + s**2 / (2 * tail)) ** tail


class MaternWithAbs(StationaryKernel):
    def profile(self, s):
        return (1 + anp.sqrt(3 * s**2)) * anp.exp(-(3**0.5) * anp.abs(s))


@pytest.mark.parametrize(
    ("ours", "theirs", "n_inputs"),
    [
        (RBF(0.7, 1.7**0.5), SCALE * sk.RBF(0.7, "fixed"), 2),
        (RBF({"x0": 0.7, "x1": 2.0}, 1.7**0.5), SCALE * sk.RBF([0.7, 2.0], "fixed"), 2),
        (
            RationalQuadratic(0.7, 1.7**0.5, 2),
            SCALE * sk.RationalQuadratic(0.7, 2, "fixed", "fixed"),
            1,
        ),
        (Periodic(0.7, 1.7**0.5, 2), sk.ExpSineSquared(0.7, 2, "fixed", "fixed") * SCALE, 1),
        *[
            (Matern(0.7, 1.7**0.5, nu), SCALE * sk.Matern(0.7, "fixed", nu), 1)
            for nu in (0.5, 1.5, 2.5, 3.5, 4.5)
        ],
        (
            RBF(2, 1.7**0.5) * Periodic(1, period=2) + Matern(0.3, 1.7**0.5),
            SCALE * sk.RBF(2, "fixed") * sk.ExpSineSquared(1, 2, "fixed", "fixed")
            + SCALE * sk.Matern(0.3, "fixed", 2.5),
            1,
        ),
    ],
)
def test_fixed_kernels_and_their_conversions_predict_as_scikit_learn_does(ours, theirs, n_inputs):
    X, new = X2[:, :n_inputs], X2[:6, :n_inputs] + 0.21
    peer = GaussianProcessRegressor(theirs, alpha=0.01).fit(X, Y)
    for kernel in (ours, theirs):
        model = PhysicsInformedGPRegressor(kernel=kernel, mean=0, noise=0.1).fit(X, Y)
        for got, expected in zip(
            model.predict(new, return_cov=True), peer.predict(new, return_cov=True), strict=True
        ):
            np.testing.assert_allclose(got, expected, rtol=1e-6, atol=1e-8)
        assert model.log_marginal_likelihood() == pytest.approx(peer.log_marginal_likelihood_value_)


def test_mle_with_a_converted_kernel_reaches_scikit_learns_optimum():
    kernel = sk.ConstantKernel(1.0) * sk.RBF(1.0)
    peer = GaussianProcessRegressor(kernel + sk.WhiteKernel(0.1), alpha=0).fit(X2, Y)
    model = PhysicsInformedGPRegressor(kernel=kernel, mean=0, inference="mle").fit(X2, Y)
    assert model.params_["kernel.length_scale"] == pytest.approx(
        peer.kernel_.k1.k2.length_scale, rel=1e-3
    )
    assert model.params_["kernel.amplitude"] ** 2 == pytest.approx(
        peer.kernel_.k1.k1.constant_value, rel=1e-2
    )


@pytest.mark.parametrize(
    ("own", "built_in"),
    [
        (Cauchy(0.3, 2, 1.5), RationalQuadratic(0.3, 2, 1.5)),
        (MaternWithAbs(0.3, 2), Matern(0.3, 2, 1.5)),
    ],
)
def test_a_users_kernel_gets_the_derivatives_of_the_same_built_in_one(own, built_in):
    X, operator = sine_data(n=5)[0], sine_operator(2.0, 0.5)
    np.testing.assert_allclose(
        prior_covariance(operator, own, X), prior_covariance(operator, built_in, X), atol=1e-10
    )


def test_a_users_kernel_is_learned():
    model = sine_model(kernel=Cauchy(tail=Uniform(1, 5))).fit(*sine_data())
    assert model.params_["C"] == pytest.approx(0.5, rel=0.05)
    assert model.kernel_.tail == model.params_["kernel.tail"]
    assert_gradient_matches_differences(model)


def test_names_follow_the_structure_and_the_fitted_kernel_reproduces_the_fit():
    X = pd.DataFrame(X2, columns=["t", "x"])
    kernel = Periodic(period=LogUniform(2, 5), inputs=["t"]) * RBF(inputs=["x"]) + RBF()
    model = PhysicsInformedGPRegressor(kernel=kernel, mean="linear").fit(X, Y)
    assert set(model.params_) == {
        *(
            "kernel.k1.amplitude",
            "kernel.k1.k1.period",
            "kernel.k1.k1.length_scale",
            "kernel.k1.k2.length_scale",
        ),
        *("kernel.k2.amplitude", "kernel.k2.length_scale.t", "kernel.k2.length_scale.x"),
        *("mean.y", "mean.y.slope.t", "mean.y.slope.x", "noise.y"),
    }
    again = PhysicsInformedGPRegressor(
        kernel=model.kernel_, mean="linear", noise=model.params_["noise.y"]
    )
    np.testing.assert_allclose(again.fit(X, Y).predict(X), model.predict(X), atol=1e-3)


@pytest.mark.parametrize(("nu", "order"), [(0.5, 1), (1.5, 2), (2.5, 3), (3.5, 4)])
def test_a_kernel_too_rough_for_the_derivative_is_refused(nu, order):
    operator = DifferentialOperator(f"f = diff(u, t, {order})", ["t"])
    with pytest.raises(
        ValueError, match=rf"'f' takes the \w+ derivative of 'u' in 't'.*Use Matern\(nu={nu + 1}\)"
    ):
        sine_model(operator=operator, kernel=RBF() + Matern(nu=nu)).fit(*sine_data())


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (sk.Matern(), "radial.*sklearn_pigp.kernels.Matern"),
        (sk.RBF() + sk.WhiteKernel(), "noise"),
        (sk.DotProduct(), "not a supported kernel"),
        (RBF(inputs=["z"]), "among 'x0', 'x1'"),
        (RBF({"z": 1}), "given for 'z'"),
        (RBF(-1), "must be positive"),
        (RBF(Uniform(-2, -1)), "no support"),
        (RBF("kernel.period"), "tied to nothing"),
        (RBF(amplitude=Uniform(1, 2)) * RBF(amplitude=Uniform(1, 2)), "one amplitude"),
    ],
)
def test_unusable_kernels_are_named(kernel, message):
    with pytest.raises(ValueError, match=message):
        PhysicsInformedGPRegressor(kernel=kernel).fit(X2, Y)
