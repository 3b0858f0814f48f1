"""Fixing values and fitting again from a given point, for every kind of problem."""

import pickle
import warnings
from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import curve_fit

from sklearn_pigp import DifferentialOperator, ODERegressor
from sklearn_pigp._problem.storage import load_problem, store_problem
from sklearn_pigp.priors import LogNormal, LogUniform, Pooled
from tests.generators import fits, generated, pick
from tests.support import noisy, sine_data, sine_model

T = np.linspace(0, 5, 30)


def decay(**parameters):
    return DifferentialOperator("diff(c, t) = -k * c", ["t"], parameters)


def refitted(model, values):
    """The problem with those values fixed, and its mode by name."""
    problem = model._fit.problem.fixing(values)
    space = problem.space
    start = space.coordinates(space.theta_of(model.params_))[0]
    mode = problem.refit(start, with_prior=model.inference != "mle")
    return problem, dict(zip(space.names, space.theta_at(mode.point[None])[0], strict=True))


def test_a_refit_with_a_fixed_rate_is_least_squares_in_the_rest():
    y = noisy(3 * np.exp(-0.7 * T), 0.05)
    model = ODERegressor(decay(k=LogUniform(0.01, 10)), inference="mle").fit(T, y)
    (size,), _ = curve_fit(lambda t, size: size * np.exp(-0.9 * t), T, y)
    noise = np.sqrt(np.mean((y - size * np.exp(-0.9 * T)) ** 2))
    expected = {"k": 0.9, "initial.c": size, "noise.c": noise}
    assert refitted(model, {"k": 0.9})[1] == pytest.approx(expected, rel=2e-3)
    assert "k" in model._fit.problem.space.learned


@pytest.mark.parametrize("name, value", [("k", 0.5), ("k.spread", 0.6), ("noise.c", 0.1)])
def test_a_shared_value_of_groups_is_fixed_as_if_the_user_had_given_it(name, value):
    rates = 0.7 * np.exp(0.3 * np.random.default_rng(0).normal(size=5))
    table = pd.concat([pd.DataFrame({"t": T, "id": i, "k": k}) for i, k in enumerate(rates)])
    X, y = table[["t", "id"]], noisy(3 * np.exp(-table.k * table.t), 0.05).rename("c")

    def fitted(prior=None, spread=None, noise=None):
        operator = decay(k=Pooled(prior or LogNormal(1, 1), spread))
        return ODERegressor(operator, noise=noise, group_column="id").fit(X, y)

    # A typical value can be given only through a prior too narrow to leave it any freedom.
    given = {"k": {"prior": LogNormal(value, 1e-4)}, "k.spread": {"spread": value}}
    expected = fitted(**given.get(name, {"noise": value})).params_
    problem, found = refitted(fitted(), {name: value})
    assert found == pytest.approx(expected, rel=0.02)
    assert (
        name not in load_problem(pickle.loads(pickle.dumps(store_problem(problem)))).space.learned
    )


@pytest.mark.parametrize("name", ["r", "noise.f"])
def test_only_a_learned_parameter_can_be_fixed(name):
    model = sine_model(noise={"f": 0.05}).fit(*sine_data())
    with pytest.raises(ValueError, match=f"'{name}' cannot be fixed.*'R', 'C'"):
        model._fit.problem.fixing({name: 1.0})


@generated(10)
def test_fixing_a_value_leaves_the_likelihood_and_the_other_priors_as_they_were(rng):
    case = fits.any_calibration(rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = case.model.fit(*case.data)
    whole, params = model._fit.problem, deepcopy(model.params_)
    name = pick(rng, *whole.space.shared.learned)
    params[name] *= 1.01
    fixed = whole.fixing({name: params[name]})
    assert fixed.space.shared.priors == {
        n: p for n, p in whole.space.shared.priors.items() if n != name
    }
    theta = fixed.space.theta_of(params)
    np.testing.assert_array_equal(theta, whole.space.theta_of(params))
    before, after = (each.log_likelihood(theta, False)[0] for each in (whole, fixed))
    assert after == pytest.approx(before, rel=1e-6, abs=1e-3)
