"""How often suggest_terms finds a term that was left out, with PySINDy on the same readings.

Usage: python -m benchmarks.terms [N_SEEDS]
"""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

from benchmarks import pages, term_cases
from sklearn_pigp import inspection

ROOT = Path(__file__).parents[1]


def pysindy(system, X, y):
    """Whether any of its settings gives the missing term's own equation exactly, and the whole."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(file := Path(folder) / "data.npz", t=X.t.to_numpy(), y=y.to_numpy())
        command = ROOT / ".venv-pysindy/bin/python", ROOT / "benchmarks/peers/sindy_terms.py", file
        printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    true = [{term_cases.powers(p, system.rates) for _, p in each} for each in system.rates.values()]
    models = [[set(map(tuple, each)) for each in model] for model in json.loads(printed)["models"]]
    index = list(system.rates).index(system.missing[0])
    return any(model[index] == true[index] for model in models), true in models


def trial(system, seed):
    """The missing term's rank, whether the whole system is left alone, the costs, and PySINDy's."""
    warnings.simplefilter("ignore")
    (X, y), tables, costs = term_cases.readings(system, seed), [], []
    for is_whole in (False, True):
        # The first fit loads the compiled code, which would flatter the ratio.
        model = term_cases.model(system, is_whole).set_params(n_jobs=1).fit(X, y)
        times = [time.process_time()]
        model.fit(X, y)
        times.append(time.process_time())
        tables.append(inspection.suggest_terms(model))
        costs.append((time.process_time() - times[1]) / (times[1] - times[0]))
    rank = term_cases.rank_of_missing(system, tables[0])
    return rank == 1, rank <= 3, tables[1].term[0] == "", max(costs), *pysindy(system, X, y)


def row(name, term, results):
    first, three, alone, costs, equation, whole = np.transpose(results)
    shares = [f"{each.mean():.0%}" for each in (first, three, alone, equation, whole)]
    return [name, term, *shares[:3], f"{costs.max():.1f}", *shares[3:]]


if __name__ == "__main__":
    n_seeds, rows, everything = int(sys.argv[1]) if sys.argv[1:] else 5, [], []
    for name, system in term_cases.SYSTEMS.items():
        results = Parallel(2)(delayed(trial)(system, seed) for seed in range(n_seeds))
        rows.append(row(name, f"`{system.missing[1]}` for {system.missing[0]}", results))
        everything += results
        print(rows[-1], flush=True)
    header = ["System", "Left out", "It is first", "In the first three", "Whole system left alone"]
    header += ["Most cost, in fits", "PySINDy: that equation", "PySINDy: all equations"]
    text = pages.table(header, [*rows, row(f"**All, {n_seeds} seeds each**", "", everything)])
    print(text)
    pages.fill("validation.md", "benchmarks.terms", text)
