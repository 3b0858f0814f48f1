"""The models and data that the benchmarks and the tests share.

Each function returns an unfitted estimator with its X and y. The reference data live outside the
repository, in the folder that PIGP_REFERENCE_DIR names (../shared by default).
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

from sklearn_pigp import DifferentialOperator, PhysicsInformedGPRegressor, datasets
from sklearn_pigp.kernels import RBF, Periodic
from sklearn_pigp.priors import HalfNormal, LogUniform, Normal, Uniform

REFERENCE = Path(os.environ.get("PIGP_REFERENCE_DIR", Path(__file__).parents[2] / "shared"))
DATA = REFERENCE / "data"


def windkessel(R=None, C=None):
    parameters = {"R": R or Uniform(0.5, 3), "C": C or Uniform(0.5, 3)}
    return DifferentialOperator("Q = P / R + C * diff(P, t)", ["t"], parameters)


def long_case(
    file, operator, kernel=None, *, y="y", estimator=PhysicsInformedGPRegressor, **settings
):
    data = pd.read_csv(DATA / file)
    model = estimator(operator, kernel, output_column="output", **settings)
    return model, data[[*operator.inputs, "output"]], data[y]


def table1():
    kernel = RBF(HalfNormal(0.2357), HalfNormal(20))
    model, X, y = long_case(
        "table1.csv", windkessel(), kernel, discrepancy=kernel, noise=Uniform(0, 20)
    )
    return model.set_params(mean=Normal(y[X.output == "P"].mean(), 20)), X, y


def patient(discrepancy=True):
    return long_case(
        "patient.csv",
        windkessel(),
        Periodic(HalfNormal(1), HalfNormal(50), Uniform(0.8, 1.2)),
        discrepancy=Periodic(HalfNormal(1), HalfNormal(50), "kernel.period")
        if discrepancy
        else None,
        mean=Normal(100, 50),
        noise=HalfNormal(15),
    )


def heat(y="y", bias=False):
    operator = DifferentialOperator(
        "f = diff(u, t) - alpha * diff(u, x, 2)", ["t", "x"], {"alpha": Uniform(0, 10)}
    )
    kernel = RBF({"t": HalfNormal(1), "x": HalfNormal(1 / 3)}, HalfNormal(5))
    settings = {"mean": Normal(0, 1), "noise": Uniform(0, 3), "bias": kernel if bias else None}
    return long_case("heat.csv", operator, kernel, y=y, **settings)


# By their names in reference.json.
POSTERIORS = {
    "table1": table1,
    "patient": patient,
    "patient_plain": lambda: patient(discrepancy=False),
    "heat": heat,
    "heat_biased_plain": lambda: heat("y_biased"),
    "heat_biased": lambda: heat("y_biased", bias=True),
}


def oscillation(t, omega=2.0, zeta=0.1):
    return np.exp(-zeta * omega * t) * np.cos(omega * np.sqrt(1 - zeta**2) * t)


def oscillator(seed=0, domain=None):
    operator = DifferentialOperator(
        "diff(u, t, 2) + 2 * zeta * omega * diff(u, t) + omega^2 * u = 0",
        ["t"],
        {"omega": LogUniform(0.5, 8), "zeta": LogUniform(0.01, 1)},
        domain=domain,
    )
    t = np.linspace(0, 10, 25)
    y = oscillation(t) + np.random.default_rng(seed).normal(0, 0.1, len(t))
    return PhysicsInformedGPRegressor(operator), t[:, None], y


def heater(kernel=None, discrepancy=None, step=8):
    data = datasets.fetch_tclab(DATA / "published", download_if_missing=False).iloc[::step]
    operator = DifferentialOperator(
        "Q1 = (a2 * diff(T1, Time, 2) + a1 * diff(T1, Time) + T1 - 22.2) / K",
        ["Time"],
        {"K": LogUniform(0.1, 10), "a1": LogUniform(20, 2000), "a2": LogUniform(100, 30_000)},
    )
    model = PhysicsInformedGPRegressor(operator, kernel, discrepancy=discrepancy, given=["Q1"])
    return model, data[["Time"]], data[["T1", "Q1"]]


def angstrom_bar():
    data = datasets.fetch_angstrom_bar(DATA / "published", download_if_missing=False)
    data = data[(data.t > 4800) & (data.t <= 6400)]
    data = data[data.groupby("sensor").cumcount() % 32 == 0]
    operator = DifferentialOperator(
        "diff(u, t) = D * diff(u, x, 2) - loss * u",
        ["t", "x"],
        {"D": LogUniform(1e-5, 3e-4), "loss": LogUniform(1e-5, 1e-2)},
        conditions=["diff(u, x) = 0 at x = 0.3"],
    )
    return PhysicsInformedGPRegressor(operator), data[["t", "x"]], data.temperature - 22.2


def three_element_windkessel(two_sided):
    parameters = {"R1": LogUniform(0.005, 0.5), "R2": LogUniform(0.3, 3), "C": LogUniform(0.3, 3)}
    if two_sided:
        law = "diff(P, t) + P / (R2 * C) = Q / C * (1 + R1 / R2) + R1 * diff(Q, t)"
        return long_case(
            "table1.csv", DifferentialOperator(law, ["t"], parameters, fields=["P", "Q"])
        )
    outputs = ["P = (R1 + R2) * z + R1 * R2 * C * diff(z, t)", "Q = z + R2 * C * diff(z, t)"]
    return long_case("table1.csv", DifferentialOperator(outputs, ["t"], parameters))


def compartment_truth(t):
    """Both compartments, for absorption at rate 1 and elimination at rate 0.3."""

    def rates(_, amounts):
        return [-amounts[0], amounts[0] - 0.3 * amounts[1]]

    return solve_ivp(rates, (0, t[-1]), [1, 0], t_eval=t, rtol=1e-9, atol=1e-12).y


def compartments(seed=0):
    operator = DifferentialOperator(
        ["diff(gut, t) = -ka * gut", "diff(blood, t) = ka * gut - ke * blood"],
        ["t"],
        {"ka": LogUniform(0.2, 5), "ke": LogUniform(0.05, 2)},
        fields=["gut", "blood"],
        conditions=["gut = 1 at t = 0", "blood = 0 at t = 0"],
    )
    t = np.linspace(0.2, 10, 30)
    blood = compartment_truth(t)[1] + np.random.default_rng(seed).normal(0, 0.01, len(t))
    return PhysicsInformedGPRegressor(operator), t[:, None], pd.Series(blood, name="blood")
