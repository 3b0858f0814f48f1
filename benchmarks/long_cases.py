"""Long records, simulated without the package."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from benchmarks.cases import windkessel
from sklearn_pigp import PhysicsInformedGPRegressor
from sklearn_pigp.kernels import Matern


def heartbeats(n_beats=100, seed=0):
    """A hundred rows of each output to a beat, with R = 1, C = 1.1 and noise levels 4 and 10."""
    rng, step = np.random.default_rng(seed), 5e-4
    starts = np.cumsum([0, *rng.uniform(0.7, 1.1, n_beats + 8)])
    t = np.arange(0, starts[-1], step)
    beat = np.searchsorted(starts, t, side="right") - 1
    systole = np.minimum((t - starts[beat]) / (0.35 * np.diff(starts)[beat] ** 0.5), 1)
    Q = 480 * rng.uniform(0.9, 1.1, len(starts))[beat] * np.sin(np.pi * systole) ** 2
    # The trapezoidal rule for C P′ = Q − P / R.
    half = step / 2 / 1.1
    P = lfilter([half, half], [1 + half, half - 1], Q)
    rows = np.linspace(np.searchsorted(t, starts[8]), len(t) - 1, 100 * n_beats).astype(int)
    y = pd.DataFrame({"P": P[rows], "Q": Q[rows]}) + rng.normal(0, [4, 10], (len(rows), 2))
    return PhysicsInformedGPRegressor(windkessel(), Matern()), pd.DataFrame({"t": t[rows]}), y
