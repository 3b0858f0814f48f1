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


def compare(name):
    title, case, solution = CASES[name]
    model, X, y, truth = case()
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
    rows, scores = [], []
    for method, result in (("sklearn-pigp", ours), ("DeepXDE", theirs)):
        errors = np.array(result["values"]) / list(truth.values()) - 1
        miss = np.sqrt(np.mean((result["field"] - solution(new.t, new.x)) ** 2))
        scores.append(np.array([np.abs(errors).max(), miss, result["seconds"]]))
        listed = ", ".join(f"{n} {error:+.1%}" for n, error in zip(truth, errors, strict=True))
        rows.append([title, method, listed, f"{miss:.2g}", f"{result['seconds']:.1f}", ""])
    is_met = (scores[0] < scores[1] / [1, 1, 10]).all()
    rows[0][-1] = f"{'yes' if is_met else '**no**'}: {scores[1][2] / scores[0][2]:.0f}× as fast"
    print(*rows, sep="\n", flush=True)
    return rows


if __name__ == "__main__":
    header = [
        "Equation",
        "Method",
        "Errors of the coefficients",
        "RMS error of u",
        "Seconds",
        "Met",
    ]
    rows = [row for name in CASES for row in compare(name)]
    pages.fill("performance.md", "benchmarks.pinn", pages.table(header, rows))
