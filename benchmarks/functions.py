"""Unknown functions: their bands, their predictions under a new forcing, and their cost.

"coverage" counts how often 90% bands hold the true function, and how often they hold a constant
when nothing is missing. "forcing" compares predictions with those of a discrepancy on the output.
"speed" times a fit beside one with the true function given, and "network" beside a neural network
trained inside Diffrax. Usage: python -m benchmarks.functions [coverage|forcing|speed|network ...]
"""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.stats import norm

from benchmarks import pages
from benchmarks.as_written import met
from benchmarks.function_cases import CASES, forced_spring
from sklearn_pigp import DifferentialOperator, ODERegressor, Unknown
from sklearn_pigp.kernels import RBF
from sklearn_pigp.priors import LogUniform

N_SEEDS, SCORE = 20, norm.ppf(0.95)
SPRING, FRICTION, GROWTH, TRANSMISSION, HEATING, PREDATION = CASES.values()
CONSTANT = {
    "Growth at a constant rate": GROWTH.with_truth("0.15", lambda n: 0.15 + 0 * n),
    "Constant transmission": TRANSMISSION.with_truth("0.3", lambda t: 0.3 + 0 * t),
    "Constant heating": HEATING.with_truth("0.05", lambda t: 0.05 + 0 * t),
    "Predation in proportion": PREDATION.with_truth("0.7", lambda u: 0.7 + 0 * u),
}


def band(case, seed):
    """The ends of the function's 90% band, and whether the fit warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mean, sd = case.model().fit(*case.data(seed)).predict_function("f", case.arguments(), True)
    return mean - SCORE * sd, mean + SCORE * sd, bool(caught)


def bands(case):
    return map(
        np.array, zip(*Parallel(-1)(delayed(band)(case, s) for s in range(N_SEEDS)), strict=True)
    )


def coverage():
    rows = []
    for name, case in CASES.items():
        (low, high, warned), truth = bands(case), case.truth(case.arguments())
        share = np.mean((low < truth) & (truth < high))
        rows.append([name, f"{share:.1%} of the function", warned.sum(), met(0.8 <= share <= 0.97)])
    for name, case in CONSTANT.items():
        low, high, warned = bands(case)
        share = np.mean(low.max(axis=1) <= high.min(axis=1))
        rows.append([name, f"a constant in {share:.0%} of fits", warned.sum(), met(share >= 0.9)])
    return [f"Function, over {N_SEEDS} data sets", "90% bands hold", "Warned", "Met"], rows


def errors_under_new_forcing(seed):
    """The error, and the band's coverage, of a linear spring, a discrepancy and an `Unknown`."""
    (X, y), later = SPRING.data(seed), forced_spring(push=1.2, frequency=0.7)
    X = pd.concat([pd.DataFrame({"t": [0.0]}), X], ignore_index=True)
    y, truth = np.append(np.nan, y.x), later.states()[0]
    old, new = X.assign(F=1.5 * np.sin(1.1 * X.t)), X.assign(F=1.2 * np.sin(0.7 * X.t))
    found = []
    for spring, discrepancy in (("k * x", None), ("k * x", RBF()), ("f(x)", None)):
        is_linear = spring == "k * x"
        operator = DifferentialOperator(
            f"diff(x, t, 2) = F - c * diff(x, t) - {spring}",
            ["t"],
            {name: LogUniform(0.03, 30) for name in "ck"[: 1 + is_linear]},
            conditions=["x = 0 at t = 0", "diff(x, t) = 0 at t = 0"],
            signals={"F": "linear"},
            functions=None if is_linear else {"f": Unknown()},
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = ODERegressor(operator, discrepancy=discrepancy).fit(old, y)
            mean, sd = (each[1:] for each in model.predict(new, True, new_run=True))
        found.append(
            [np.sqrt(np.mean((mean - truth) ** 2)), np.mean(abs(mean - truth) < SCORE * sd)]
        )
    return found


def forcing():
    found = np.mean(
        Parallel(-1)(delayed(errors_under_new_forcing)(s) for s in range(N_SEEDS)), axis=0
    )
    names = "A linear spring", "With a discrepancy on the output", "With an `Unknown` spring"
    verdicts = "", "", met(found[2, 0] <= found[1, 0] / 5)
    rows = [
        [n, f"{e:.3f}", f"{c:.0%}", v] for n, (e, c), v in zip(names, found, verdicts, strict=True)
    ]
    return ["Model", "RMS error", "90% bands cover", "Met"], rows


def timed_fit(model, X, y):
    started = time.perf_counter()
    model.fit(X, y)
    return time.perf_counter() - started


def speed():
    rows = []
    SPRING.model().fit(*SPRING.data(0))
    for name, case in CASES.items():
        pairs = [
            [timed_fit(case.model(known), *case.data(s)) for known in (False, True)]
            for s in range(7)
        ]
        ours, given = np.median(pairs, axis=0)
        rows.append(
            [
                name,
                f"{ours:.2f} s",
                f"{given:.2f} s",
                f"{ours / given:.0f}×",
                met(ours <= 20 * given),
            ]
        )
    return ["Function", "Unknown", "Given", "Ratio", "Met"], rows


def by_network(system, case, parameter, seed):
    (X, y), at = case.data(seed), case.arguments()
    task = {"system": system, "times": list(X.t), "readings": list(y.iloc[:, 0]), "at": list(at)}
    task |= {"start": list(case.start.values()), "parameter": parameter, "seed": seed}
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "task.json"
        file.write_text(json.dumps(task | {"scale": np.abs(case.truth(at)).max()}))
        root = pages.DOCS.parent
        command = [
            root / ".venv-diffrax/bin/python",
            root / "benchmarks/peers/diffrax_network.py",
            file,
        ]
        found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    return found["seconds"], np.sqrt(np.mean((found["values"] - case.truth(at)) ** 2))


def by_unknown(case, seed):
    seconds, at = timed_fit(model := case.model(), *case.data(seed)), case.arguments()
    return seconds, np.sqrt(np.mean((model.predict_function("f", at) - case.truth(at)) ** 2))


def network():
    """The network's physical parameter starts a fifth below the truth."""
    rows, tasks = (
        [],
        {"spring": (SPRING, 0.24), "friction": (FRICTION, 3.2), "heating": (HEATING, 1)},
    )
    SPRING.model().fit(*SPRING.data(0))
    for system, (case, start) in tasks.items():
        pairs = [(by_unknown(case, s), by_network(system, case, start, s)) for s in range(3)]
        (ours, error), (theirs, their_error) = np.median(pairs, axis=0)
        cells = [
            f"{error:.2g}",
            f"{their_error:.2g}",
            f"{ours:.1f} s",
            f"{theirs:.0f} s",
            f"{theirs / ours:.0f}×",
        ]
        rows.append([system.title(), *cells, met(error < their_error and theirs >= 10 * ours)])
    return ["System", "Our error", "Network's", "Our time", "Network's", "Ratio", "Met"], rows


PARTS = {"coverage": coverage, "forcing": forcing, "speed": speed, "network": network}

if __name__ == "__main__":
    texts = []
    for part in sys.argv[1:] or PARTS:
        texts.append(pages.table(*PARTS[part]()))
        print(texts[-1], flush=True)
        page = "validation.md" if part in ("coverage", "forcing") else "performance.md"
        pages.fill(page, f"functions: {part}", texts[-1])
    sys.exit(any("**no**" in text for text in texts))
