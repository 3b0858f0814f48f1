"""How often `fit` warns on the calibration study's data, and what its checks cost.

The model is right for those data, so each warning is a false alarm.
Usage: python -m benchmarks.false_alarms [N_DATA_SETS]
"""

import sys
import time
import warnings
from unittest import mock

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks import calibration, pages
from sklearn_pigp._estimators import base


def one_fit(simulate, seed):
    model, X, y, _ = simulate(np.random.default_rng(seed))
    check, checking = base.check_fit, []

    def timed_check(*arguments, **options):
        started = time.perf_counter()
        findings = check(*arguments, **options)
        checking.append(time.perf_counter() - started)
        return findings

    with (
        warnings.catch_warnings(record=True) as caught,
        mock.patch.object(base, "check_fit", timed_check),
    ):
        warnings.simplefilter("always")
        started = time.perf_counter()
        model.set_params(output_column="output").fit(X, y)
        total = time.perf_counter() - started
    for warning in caught:
        print(simulate.__name__, seed, warning.message)
    return {"warned": bool(caught), "checks": checking[0], "rest": total - checking[0]}


if __name__ == "__main__":
    count, rows = int(sys.argv[1]) if sys.argv[1:] else 500, []
    for title, simulate in calibration.STUDIES.items():
        fits = pd.DataFrame(Parallel(-1)(delayed(one_fit)(simulate, seed) for seed in range(count)))
        rate, cost = fits.warned.mean(), fits.checks.sum() / fits.rest.sum()
        met = "yes" if rate < 0.02 and cost <= 0.15 else "**no**"
        rows.append([title, count, f"{rate:.1%}", f"{cost:.1%}", met])
    text = pages.table(["Model", "Data sets", "Fits that warn", "Time added", "Met"], rows)
    print(text)
    pages.fill("validation.md", "false alarms", text)
    sys.exit("**no**" in text)
