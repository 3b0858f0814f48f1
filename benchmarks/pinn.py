"""Inverse problems for two nonlinear PDEs, beside a physics-informed neural network in DeepXDE.

Usage: python -m benchmarks.pinn. Both sides get one thread, and are timed by the processor.
"""

import json
import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import nonlinear_cases, pages

ROOT = Path(__file__).parents[1]
CASES = {
    "burgers": ("Burgers", nonlinear_cases.burgers, nonlinear_cases.burgers_solution),
    "fisher": ("Fisher–KPP", nonlinear_cases.fisher, nonlinear_cases.fisher_solution),
}


def deepxde(name, **arrays):
    with tempfile.TemporaryDirectory() as folder:
        np.savez(file := Path(folder) / "data.npz", **arrays)
        command = [ROOT / ".venv-deepxde/bin/python", ROOT / "benchmarks/peers/deepxde_inverse.py"]
        settings = os.environ | {"DDE_BACKEND": "pytorch", "OMP_NUM_THREADS": "1"}
        done = subprocess.run(
            [*command, name, file],
            env=settings,
            cwd=folder,
            capture_output=True,
            text=True,
            check=True,
        )
    return json.loads(done.stdout.splitlines()[-1])


def compare(name, seed):
    """For each side: the coefficients' relative errors, the field's RMS error, and the seconds."""
    _, case, solution = CASES[name]
    model, X, y, truth = case(seed)
    new = nonlinear_cases.table(**{n: np.linspace(X[n].min(), X[n].max(), 40) for n in X})
    began = time.process_time()
    field = model.fit(X, y).predict(new)
    ours = {
        "values": [model.params_[n] for n in truth],
        "field": field,
        "seconds": time.process_time() - began,
    }
    starts = [prior.to_scipy().median() for prior in model.operator.parameters.values()]
    theirs = deepxde(name, X=X.to_numpy(), y=np.asarray(y), new=new.to_numpy(), starts=starts)
    scores = [
        [
            *(np.array(result["values"]) / list(truth.values()) - 1),
            np.sqrt(np.mean((result["field"] - solution(new.t, new.x)) ** 2)),
            result["seconds"],
        ]
        for result in (ours, theirs)
    ]
    print(name, seed, np.round(scores, 5).tolist(), flush=True)
    return scores


def rows_for(name):
    title, case, _ = CASES[name]
    scores = np.array([compare(name, seed) for seed in range(3)])
    errors, seconds = np.sqrt((scores[..., :-1] ** 2).mean(axis=0)), scores[..., -1].mean(axis=0)
    is_met = (errors[0] < errors[1]).all() and 10 * seconds[0] < seconds[1]
    verdict = f"{'yes' if is_met else '**no**'}: {seconds[1] / seconds[0]:.0f}× as fast"
    for side, method in enumerate(("sklearn-pigp", "DeepXDE")):
        listed = ", ".join(f"{n} {e:.1%}" for n, e in zip(case()[3], errors[side], strict=False))
        cells = listed, f"{errors[side, -1]:.2g}", f"{seconds[side]:.1f}", "" if side else verdict
        yield [title, method, *cells]


if __name__ == "__main__":
    header = [
        "Equation",
        "Method",
        "Errors of the coefficients",
        "RMS error of u",
        "Seconds",
        "Met",
    ]
    rows = [row for name in CASES for row in rows_for(name)]
    pages.fill("performance.md", "benchmarks.pinn", pages.table(header, rows))
