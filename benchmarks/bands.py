"""How often the 95% bands of a "map" fit hold the true curve.

Usage: python -m benchmarks.bands [N_DATA_SETS]
"""

import sys
import warnings

import numpy as np
from joblib import Parallel, delayed

from benchmarks import pages
from sklearn_pigp import DifferentialOperator, ODERegressor, PhysicsInformedGPRegressor
from sklearn_pigp.priors import LogUniform

RATE = {"k": LogUniform(0.01, 10)}
# The operator, its solution, and the noise.
MODELS = {
    "Decay from an unknown start": (
        DifferentialOperator("diff(c, t) = -k * c", ["t"], RATE),
        lambda t: 10 * np.exp(-0.3 * t),
        0.4,
    ),
    "Rise from a known start": (
        DifferentialOperator(
            "diff(c, t) = k * (top - c)",
            ["t"],
            RATE | {"top": LogUniform(1, 100)},
            conditions=["c = 0 at t = 0"],
        ),
        lambda t: 12 * (1 - np.exp(-0.4 * t)),
        0.3,
    ),
}
COUNTS, CHECKED = (6, 12, 50), np.array([1.0, 3.0, 5.0, 7.5])


def coverage(estimator, name, count, seed):
    warnings.simplefilter("ignore")
    (operator, curve, noise), t = MODELS[name], np.linspace(0, 8, count)
    model = estimator(operator).fit(t, np.random.default_rng(seed).normal(curve(t), noise))
    low, high = model.predict_interval(CHECKED, 0.95)
    return np.mean((low < curve(CHECKED)) & (curve(CHECKED) < high))


if __name__ == "__main__":
    seeds, rows = range(int(sys.argv[1]) if sys.argv[1:] else 200), []
    for name in MODELS:
        for estimator in (ODERegressor, PhysicsInformedGPRegressor):
            found = [
                np.mean(Parallel(-1)(delayed(coverage)(estimator, name, n, seed) for seed in seeds))
                for n in COUNTS
            ]
            met = "yes" if all(0.9 <= each <= 0.98 for each in found) else "**no**"
            rows.append([name, f"`{estimator.__name__}`", *(f"{each:.1%}" for each in found), met])
    header = [
        f"Model, over {len(seeds)} data sets",
        "Estimator",
        *(f"{n} readings" for n in COUNTS),
        "Met",
    ]
    text = pages.table(header, rows)
    print(text)
    pages.fill("validation.md", "benchmarks.bands", text)
    sys.exit("**no**" in text)
