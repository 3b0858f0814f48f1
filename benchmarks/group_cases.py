"""Grouped problems that the benchmarks and the tests share."""

import numpy as np
import pandas as pd

from benchmarks.ode_cases import PUBLISHED
from sklearn_pigp import DifferentialOperator, ODERegressor, PhysicsInformedGPRegressor, datasets
from sklearn_pigp.kernels import RBF
from sklearn_pigp.priors import HalfNormal, LogNormal, Pooled


def theoph():
    operator = DifferentialOperator(
        ["diff(gut, Time) = -ka * gut", "diff(conc, Time) = ka * gut * ke / Cl - ke * conc"],
        ["Time"],
        {name: Pooled(LogNormal(at, 1)) for name, at in {"ka": 1, "ke": 0.1, "Cl": 0.05}.items()},
        conditions=["gut = Dose at Time = 0", "conc = 0 at Time = 0"],
        signals=["Dose"],
    )
    data = datasets.fetch_theoph(PUBLISHED, download_if_missing=False)
    model = ODERegressor(operator, group_column="Subject", noise=HalfNormal(2))
    return model, data[["Time", "Dose", "Subject"]], data.conc


def oral_dose(**medians):
    return DifferentialOperator(
        [
            f"diff(gut, time) = {'delay(amt, lag)' if 'lag' in medians else 'amt'} - ka * gut",
            "diff(conc, time) = (ka * gut - Cl * conc) / V",
        ],
        ["time"],
        {name: Pooled(LogNormal(median, 1)) for name, median in medians.items()},
        conditions=["gut = 0 at time = 0", "conc = 0 at time = 0"],
        signals={"amt": "impulse"},
    )


def warfarin():
    """From the file as it is, with "." in its empty cells."""
    data = pd.read_csv(PUBLISHED / "warfarin_data.csv").query("dvid == 1")
    operator = oral_dose(lag=0.5, ka=1, V=10, Cl=0.1)
    model = ODERegressor(operator, group_column="id", likelihood="combined", noise={"conc": 0.25})
    return model, data, data.dv.rename("conc")


COHORT = {"ka": (1.2, 0.4), "V": (8.0, 0.2), "Cl": (0.8, 0.3)}


def cohort(n_subjects, seed, times=(0.5, 1, 2, 4, 8, 12, 24)):
    """One oral dose each, by Bateman's closed form. Also returns each subject's true values."""
    rng = np.random.default_rng(seed)
    truth = pd.DataFrame(
        {n: at * np.exp(rng.normal(0, sd, n_subjects)) for n, (at, sd) in COHORT.items()}
    )
    table = (
        truth.rename_axis("id")
        .reset_index()
        .merge(pd.DataFrame({"time": [0, *times]}), how="cross")
    )
    ka, ke, t = table.ka, table.Cl / table.V, table.time
    conc = 100 / table.V * ka / (ka - ke) * (np.exp(-ke * t) - np.exp(-ka * t))
    table = table.assign(
        amt=np.where(t == 0, 100, np.nan), conc=(conc + rng.normal(0, 0.3, len(t))).where(t > 0)
    )
    model = ODERegressor(oral_dose(ka=2, V=5, Cl=0.5), group_column="id")
    return model, table[["time", "amt", "id"]], table.conc, truth


def windkessel_cohort(n_subjects, seed):
    """The paper's study: a two-element model and a discrepancy, on data from three elements."""
    rng, parts = np.random.default_rng(seed), []
    truth = pd.DataFrame(
        {
            "R": 1.05 * np.exp(rng.normal(0, 0.1, n_subjects)),
            "C": 1.1 * np.exp(rng.normal(0, 0.1, n_subjects)),
        }
    )
    for subject, (R, C) in truth.iterrows():
        X, y = datasets.make_windkessel(
            12, 12, n_replicates=1, R1=0.05, R=R - 0.05, C=C, irregular=True, random_state=rng
        )
        parts.append(X.assign(subject=subject, y=y))
    table = pd.concat(parts, ignore_index=True)
    operator = DifferentialOperator(
        "Q = P / R + C * diff(P, t)", ["t"], dict.fromkeys("RC", Pooled(LogNormal(1.5, 0.5)))
    )
    model = PhysicsInformedGPRegressor(
        operator, discrepancy=RBF(), output_column="output", group_column="subject"
    )
    return model, table.drop(columns="y"), table.y, truth
