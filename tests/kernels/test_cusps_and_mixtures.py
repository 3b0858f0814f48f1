import autograd.numpy as anp
import numpy as np
import pytest
from scipy.stats import multivariate_normal
from sklearn.base import clone
from sklearn.gaussian_process import kernels as sk

from sklearn_pigp import PhysicsInformedGPRegressor, SparsePIGPRegressor
from sklearn_pigp.kernels import RBF, Periodic, StationaryKernel
from sklearn_pigp.priors import Uniform
from tests.support import assert_gradient_matches_differences

T = np.linspace(0, 20, 60)[:, None]
Y = np.linalg.cholesky(np.exp(-np.sqrt(abs(T - T.T)))) @ np.random.default_rng(0).normal(size=60)


class Stretched(StationaryKernel):
    def __init__(self, length_scale=None, amplitude=None, gamma=None):
        super().__init__(length_scale, amplitude)
        self.gamma = gamma

    def profile(self, s, gamma):
        return anp.exp(-(s**gamma))


class Root(StationaryKernel):
    def profile(self, s):
        return anp.exp(-anp.sqrt(s))


@pytest.mark.parametrize("kernel", [Stretched(gamma=Uniform(0.1, 0.9)), Root()], ids=repr)
@pytest.mark.parametrize("X", [T, np.c_[T // 3, T % 3 // 0.3]], ids=["line", "grid"])
def test_a_kernel_with_a_cusp_has_its_likelihood_and_gradient(kernel, X):
    model = PhysicsInformedGPRegressor(kernel=kernel, mean=0, noise=0.1).fit(X, Y)
    fitted = model.kernel_
    scales = [*fitted.length_scale.values()] if X.shape[1] > 1 else fitted.length_scale
    exponent = (abs((X[:, None] - X) / scales) ** getattr(fitted, "gamma", 0.5)).sum(axis=2)
    covariance = fitted.amplitude**2 * np.exp(-exponent) + 0.01 * np.eye(60)
    expected = multivariate_normal(cov=covariance).logpdf(Y)
    assert model.log_marginal_likelihood() == pytest.approx(expected, rel=1e-6)
    assert_gradient_matches_differences(model)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_inducing_points_move_under_a_kernel_with_a_cusp():
    start = {"y": np.linspace(8, 9, 6)[:, None]}
    model = SparsePIGPRegressor(kernel=Root(3.0, 1.0), mean=0, noise=0.5, inducing=start)
    moved = model.fit(T, Y).log_marginal_likelihood()
    assert moved > model.set_params(optimize_inducing=False).fit(T, Y).log_marginal_likelihood() + 1


@pytest.mark.parametrize(
    ("kernel", "sign"), [(sk.RBF() * Periodic(), "*"), (sk.RBF() + Periodic(), "+")]
)
def test_a_scikit_learn_kernel_combined_with_ours_prints_clones_and_is_set(kernel, sign):
    assert repr(kernel) == f"RBF(length_scale=1) {sign} Periodic()"
    model = clone(PhysicsInformedGPRegressor(kernel=kernel))
    assert model.kernel == kernel and repr(kernel) in repr(model)
    model.set_params(kernel__k2__period=3.0)
    assert model.get_params()["kernel__k2__period"] == 3 and kernel.k2.period is None
    assert model.fit(T, Y).params_["kernel.k2.period"] == 3


def test_a_converted_kernel_has_a_free_amplitude_unless_a_constant_fixes_it():
    def amplitude(kernel):
        model = PhysicsInformedGPRegressor(kernel=kernel, mean=0).fit(T, 30 * Y)
        return model.params_["kernel.amplitude"]

    assert amplitude(sk.RBF(1.0, "fixed")) == pytest.approx(amplitude(RBF(1.0)))
    assert amplitude(sk.ConstantKernel(1.0, "fixed") * sk.RBF(1.0, "fixed")) == 1
