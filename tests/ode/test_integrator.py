"""Solutions against closed forms and SciPy, and sensitivities against finite differences."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special
from scipy.integrate import solve_ivp

from benchmarks.ode_cases import CLASSICS
from sklearn_pigp import DifferentialOperator, ODERegressor
from sklearn_pigp._ode.engine.methods import EXPLICIT, IMPLICIT
from sklearn_pigp._problem.queries import Query
from sklearn_pigp.priors import Normal
from tests.support import run_python

T = np.linspace(0, 30, 61)


def after(start):
    return np.maximum(T - start, 0)


def dry_friction(k, f):
    """Each half swing is a cosine about ±f / k, until the spring cannot beat the friction."""
    x, reach, half = np.empty(len(T)), 1.0, np.pi / np.sqrt(k)
    for swing in range(int(T[-1] / half) + 1):
        centre = np.sign(reach) * f / k if abs(reach) > f / k else reach
        x[swing * half <= T] = (
            centre + (reach - centre) * np.cos(np.sqrt(k) * after(swing * half))[swing * half <= T]
        )
        reach = 2 * centre - reach
    return x


def by_scipy(rates, start):
    return solve_ivp(rates, (0, 30), start, "DOP853", T, rtol=1e-11, atol=1e-13, max_step=0.05).y[0]


# The equations, their parameters with the open states, conditions, signals, and the first output.
CASES = {
    "logistic": (
        "diff(u, t) = r * u * (1 - u / K)",
        {"r": 0.4, "K": 5e8, "initial.u": 1e5},
        [],
        {},
        5e8 / (1 + 4999 * np.exp(-0.4 * T)),
    ),
    "stiff": (
        "diff(u, t) = -k * (u - a * cos(t)) - a * sin(t)",
        {"k": 1e7, "a": 2.0},
        ["u = a at t = 0"],
        {},
        2 * np.cos(T),
    ),
    "a brief pulse": (
        "diff(u, t) = k * step(t - a) * step(b - t) - u",
        {"k": 2.0, "a": 3.3, "b": 3.4},
        ["u = 0 at t = 0"],
        {},
        2 * (np.exp(-after(3.4)) - np.exp(-after(3.3))),
    ),
    "a tank that empties": (
        "diff(h, t) = -k * sqrt(h)",
        {"k": 0.09, "initial.h": 1.0},
        [],
        {},
        np.maximum(1 - 0.045 * T, 0) ** 2,
    ),
    "dry friction that sticks": (
        "diff(x, t, 2) = -k * x - f * sign(diff(x, t))",
        {"k": 2.0, "f": 0.13},
        ["x = 1 at t = 0", "diff(x, t) = 0 at t = 0"],
        {},
        dry_friction(2, 0.13),
    ),
    "a thermostat": (
        "diff(T, t) = P * step(target - T) - 1",
        {"P": 3.0, "target": 20.3},
        ["T = 10 at t = 0"],
        {},
        np.minimum(10 + 2 * T, 20.3),
    ),
    "a long chain": (
        [
            "diff(u9, t) = k * (u8 - u9)",
            "diff(u0, t) = -k * u0",
            *(f"diff(u{i}, t) = k * (u{i - 1} - u{i})" for i in range(1, 9)),
        ],
        {"k": 1.0},
        [f"u{i} = {int(not i)} at t = 0" for i in range(10)],
        {},
        T**9 * np.exp(-T) / special.factorial(9),
    ),
    "delayed doses": (
        "diff(c, t) = F * delay(dose, lag) - k * c",
        {"F": 0.8, "lag": 0.73, "k": 0.2},
        ["c = 0 at t = 0"],
        {"dose": ("impulse", [0, 8], [10, 5])},
        sum(
            0.8 * dose * (at < T) * np.exp(-0.2 * after(at)) for at, dose in [(0.73, 10), (8.73, 5)]
        ),
    ),
    "a reading precedes its impulse, which uses the state before": (
        "diff(u, t) = r * u - share * cull * u",
        {"r": 0.1, "share": 0.25},
        ["u = 1 at t = 0"],
        {"cull": ("impulse", [5, 5, 20], [1, 2, 1])},
        np.exp(0.1 * T) * 0.25 ** (T > 5) * 0.75 ** (T > 20),
    ),
    "a delayed held signal": (
        "tau * diff(T, t) + T = delay(q, lag)",
        {"tau": 3.0, "lag": 1.3},
        ["T = q at t = 0"],
        {"q": ("hold", [2, 5, 12], [1, 3, 0])},
        1 + 2 * (1 - np.exp(-after(6.3) / 3)) - 3 * (1 - np.exp(-after(13.3) / 3)),
    ),
    "the slope of a delayed linear signal": (
        "diff(u, t) = g * diff(delay(w, lag), t)",
        {"g": 2.0, "lag": 1.3},
        ["u = 0 at t = 0"],
        {"w": ("linear", [2, 9, 30], [1, 3, -1])},
        2 * (np.interp(T - 1.3, [2, 9, 30], [1, 3, -1]) - 1),
    ),
    "a mass matrix": (
        [
            "2 * diff(a, t) + cos(b) * diff(b, t) = -k * a",
            "cos(b) * diff(a, t) + diff(b, t) = sin(t) - b",
        ],
        {"k": 0.3},
        ["a + b = 3 at t = 0", "a = 2 * b at t = 0"],
        {},
        by_scipy(
            lambda t, y: np.linalg.solve(
                [[2, np.cos(y[1])], [np.cos(y[1]), 1]], [-0.3 * y[0], np.sin(t) - y[1]]
            ),
            [2, 1],
        ),
    ),
    "every function": (
        "diff(u, t) = a * (erf(u) + atan(u) + tan(u / 9) + tanh(u) "
        "+ log(2 + u^2) * sin(t)) - sinh(u) / cosh(u / 2) "
        "- max(u - 1, 0) * abs(cos(t)) + min(u, a) - (1 + u^2)^n * exp(-t)",
        {"a": 0.4, "n": 0.3, "initial.u": 2.0},
        [],
        {},
        by_scipy(
            lambda t, u: (
                0.4
                * (
                    special.erf(u)
                    + np.arctan(u)
                    + np.tan(u / 9)
                    + np.tanh(u)
                    + np.log(2 + u**2) * np.sin(t)
                )
                - np.sinh(u) / np.cosh(u / 2)
                - np.maximum(u - 1, 0) * abs(np.cos(t))
                + np.minimum(u, 0.4)
                - (1 + u**2) ** 0.3 * np.exp(-t)
            ),
            [2.0],
        ),
    ),
}


def posed(name, rtol=1e-6):
    equations, values, conditions, signals, expected = CASES[name]
    operator = DifferentialOperator(
        equations,
        ["t"],
        {key: Normal(0, 1) for key in values if "." not in key},
        conditions=conditions,
        signals={key: kind for key, (kind, _, _) in signals.items()},
    )
    given = [pd.DataFrame({"t": t, key: v}) for key, (_, t, v) in signals.items()]
    X = pd.concat([pd.DataFrame({"t": T}), *given], ignore_index=True)
    return ODERegressor(operator, rtol=rtol), X, values, expected


@pytest.mark.parametrize("name", CASES)
def test_solution_equals_the_independent_one(name):
    model, X, values, expected = posed(name)
    found = model.simulate(X, values, output=0)[: len(T)]
    np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize("name", CASES)
def test_sensitivities_equal_finite_differences(name):
    model, X, values, expected = posed(name, 1e-10)
    problem = model._unfitted(X)
    query = Query(T[:, None], np.zeros(len(T), dtype=int))
    slopes = problem.forecaster.solve(problem.space.theta_of(values), query, True).slopes[0]
    for column, key in enumerate(problem.space.learned):
        up, down = (
            model.simulate(X, values | {key: values[key] * f}, output=0) for f in (1.0001, 0.9999)
        )
        difference = (up - down)[: len(T)] / 2e-4
        np.testing.assert_allclose(
            slopes[:, column] * values[key],
            difference,
            atol=1e-3 * np.abs(difference).max() + 1e-5 * np.abs(expected).max(),
        )


@pytest.mark.parametrize("name", CLASSICS)
def test_classic_systems_agree_with_scipy_each_state_on_its_own_scale(name):
    classic = CLASSICS[name]
    model, X, y = classic.problem(0)
    values = classic.truth | {f"initial.{s}": classic.start[s] for s in classic.open_states}
    found = model.set_params(rtol=1e-8).simulate(X, values)[list(y)][: len(classic.times)]
    expected = classic.solve(classic.truth, list(classic.start.values()))
    assert (np.abs(found - expected).max() < 1e-4 * np.abs(expected).max(axis=0)).all()


@pytest.mark.parametrize("method", [EXPLICIT, IMPLICIT], ids=["explicit", "implicit"])
def test_tables_meet_butchers_conditions(method):
    a, b, c = method.a, method.a[-1], method.c
    sums = [
        b.sum(),
        b @ c,
        b @ c**2,
        b @ a @ c,
        b @ c**3,
        (b * c) @ a @ c,
        b @ a @ c**2,
        b @ a @ a @ c,
    ]
    np.testing.assert_allclose(sums, 1 / np.array([1, 2, 3, 6, 4, 8, 12, 24]))
    np.testing.assert_allclose(
        [method.error @ each for each in (c**0, c, c**2, a @ c)], 0, atol=1e-14
    )
    np.testing.assert_allclose(method.dense.sum(axis=1), b, atol=1e-14)


@pytest.mark.parametrize(
    ("law", "words"),
    [
        ("diff(u, t) = u^2", "blows up"),
        ("diff(u, t) = sqrt(-u)", "undefined"),
        ("diff(u, t) = 1 / (u - 1)", "undefined"),
        ("diff(u, t) = 1e6 * cos(1e6 * t)", "more than 100,000 steps"),
    ],
)
def test_a_solution_that_cannot_be_had_is_an_error_and_not_a_hang(law, words):
    operator = DifferentialOperator(law, ["t"], conditions=["u = 1 at t = 0"])
    with pytest.raises(ValueError, match=words):
        ODERegressor(operator).simulate(T)


SCRIPT = """
import sys
import sklearn_pigp as p
assert "numba" not in sys.modules
decay = p.DifferentialOperator("diff(u, t) = -k * u", ["t"], {"k": p.priors.LogUniform(0.1, 10)})
print(round(p.ODERegressor(decay).fit([0, 1, 2, 3], [8.01, 3.99, 2.01, 1]).params_["k"], 2))
print("tensorflow" in sys.modules)
"""


def test_numba_loads_on_first_use_and_tensorflow_never():
    assert run_python("-c", SCRIPT).split() == ["0.69", "False"]


@pytest.mark.slow
def test_a_cache_that_cannot_be_written_costs_only_time():
    refuse = """
import numba.core.caching as caching
def refuse(*arguments): raise PermissionError("read-only")
caching.IndexDataCacheFile.load = lambda *arguments: None
caching.IndexDataCacheFile.save = refuse
"""
    script = refuse + SCRIPT.replace('assert "numba" not in sys.modules', "")
    assert run_python("-c", script).split() == ["0.69", "False"]


@pytest.mark.parametrize("seed", range(5))
def test_a_linear_system_takes_exact_steps_whatever_the_tolerance(seed):
    rng, names = np.random.default_rng(seed), "uvw"
    units = 10.0 ** rng.integers(-4, 5, 3)
    matrix = (rng.normal(0, 0.5, (3, 3)) - 0.7 * np.eye(3)) * units[:, None] / units
    laws = [
        f"diff({name}, t) = {unit} * b + " + " + ".join(f"{name}{o} * {o}" for o in names)
        for name, unit in zip(names, units, strict=True)
    ]
    values = dict(zip((a + b for a in names for b in names), matrix.ravel(), strict=True))
    starts = [f"{name} = 0 at t = 0" for name in names]
    operator = DifferentialOperator(laws, ["t"], values | {"b": 2.0}, conditions=starts)
    found = ODERegressor(operator, rtol=1e-3).simulate(T[::10])[list(names)].to_numpy()
    driven = np.block([[matrix, 2 * units[:, None]], [np.zeros(4)]])
    expected = np.array([linalg.expm(driven * t)[:3, 3] for t in T[::10]])
    assert (np.abs(found - expected) <= 1e-6 * np.abs(expected).max(axis=0)).all()
