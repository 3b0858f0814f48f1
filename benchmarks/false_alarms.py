"""How often `fit` warns on clean data, and what its checks cost.

The model is right for those data, so each warning is a false alarm.
Usage: python -m benchmarks.false_alarms [N_DATA_SETS]
"""

import sys
import time
import warnings
from contextlib import ExitStack
from unittest import mock

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks import calibration, cases, pages
from sklearn_pigp import DifferentialOperator, ODERegressor
from sklearn_pigp._data import training
from sklearn_pigp._estimator import calibrator
from sklearn_pigp._gp import gp_estimator
from sklearn_pigp._ode import accuracy
from sklearn_pigp._ode.ode_problem import ODEProblem
from sklearn_pigp.priors import LogNormal, LogUniform, Pooled

CHECKS = [
    (calibrator, "check_fit"),
    (calibrator, "misread_dose_rows"),
    (training, "stacked_runs"),
    (training, "unread_dosing_columns"),
    (gp_estimator, "kernel_doubts"),
    (accuracy, "_is_inaccurate"),
    (accuracy, "running_totals"),
    (ODEProblem, "doubts_of_run_draws"),
]


def from_the_prior(simulate):
    def study(rng):
        model, X, y, _ = simulate(rng)
        return model.set_params(output_column="output"), X, y

    return study


def troughs(rng):
    """Six subjects on repeated boluses. Readings at the times of doses are listed after them."""
    doses, t, parts = np.array([0.0, 12, 24]), np.array([1.0, 4, 12, 14, 24, 30]), []
    for subject, V in enumerate(rng.lognormal(np.log(20), 0.25, 6)):
        c = (100 / V * np.exp(-0.12 * (t[:, None] - doses)) * (t[:, None] > doses)).sum(axis=1)
        rows = (
            pd.DataFrame({"t": doses, "dose": 100.0}),
            pd.DataFrame({"t": t, "c": rng.lognormal(np.log(c), 0.1)}),
        )
        parts.append(pd.concat(rows).sort_values("t", kind="stable").assign(id=subject))
    operator = DifferentialOperator(
        "diff(c, t) = dose / V - k * c",
        ["t"],
        {"k": LogUniform(0.01, 1), "V": Pooled(LogNormal(30, 1))},
        conditions=["c = 0 at t = 0"],
        signals={"dose": "impulse"},
    )
    table = pd.concat(parts)
    return ODERegressor(operator, likelihood="lognormal", group_column="id"), table, table.c


def counts(rng):
    """Independent counts that grow fast enough to rise nearly every time."""
    t, priors = np.arange(15.0), {"r": LogUniform(0.03, 3), "K": LogUniform(100, 1e5)}
    operator = DifferentialOperator("diff(N, t) = r * N * (1 - N / K)", ["t"], priors)
    return (
        ODERegressor(operator, likelihood="poisson"),
        t,
        rng.poisson(3000 / (1 + 150 * np.exp(-0.5 * t))),
    )


STUDIES = {title: from_the_prior(simulate) for title, simulate in calibration.STUDIES.items()} | {
    "An oscillator under a law": cases.oscillator,
    "Pooled subjects, with troughs": troughs,
    "Counts of a growing population": counts,
}


def one_fit(title, seed):
    model, X, y = STUDIES[title](np.random.default_rng(seed))
    checking = []

    def timed(check):
        def call(*arguments, **options):
            started = time.perf_counter()
            findings = check(*arguments, **options)
            checking.append(time.perf_counter() - started)
            return findings

        return call

    with warnings.catch_warnings(record=True) as caught, ExitStack() as patches:
        warnings.simplefilter("always")
        for owner, name in CHECKS:
            patches.enter_context(mock.patch.object(owner, name, timed(getattr(owner, name))))
        started = time.perf_counter()
        model.fit(X, y)
        total = time.perf_counter() - started
    for warning in caught:
        print(title, seed, warning.message)
    return {"warned": bool(caught), "checks": sum(checking), "rest": total - sum(checking)}


if __name__ == "__main__":
    count, rows = int(sys.argv[1]) if sys.argv[1:] else 150, []
    for title in STUDIES:
        fits = pd.DataFrame(Parallel(-1)(delayed(one_fit)(title, seed) for seed in range(count)))
        rate, cost = fits.warned.mean(), fits.checks.sum() / fits.rest.sum()
        met = "yes" if rate < 0.02 and cost <= 0.25 else "**no**"
        rows.append([title, count, f"{rate:.1%}", f"{cost:.1%}", met])
    text = pages.table(["Model", "Data sets", "Fits that warn", "Time added", "Met"], rows)
    print(text)
    pages.fill("validation.md", "false alarms", text)
    sys.exit("**no**" in text)
