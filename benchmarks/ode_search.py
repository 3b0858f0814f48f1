"""How often, and how fast, a search from wide priors reaches the best mode of a classic system.

Every answer is scored by SciPy's integrator, with each output's noise at its best value, against
`least_squares` started at the truth. Usage: python -m benchmarks.ode_search [SEEDS [PEER_SEEDS]]
"""

import sys
import time
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.optimize import differential_evolution, least_squares

from benchmarks import pages
from benchmarks.ode_cases import CLASSICS

RESTARTS, PEER_SECONDS = 10, 10


class OutOfTime(Exception):
    pass


class Objective:
    """Over the logarithms of the parameters, and the open states in units of their own size."""

    def __init__(self, classic, model, y):
        self.classic, self.y = classic, y.dropna().to_numpy()
        priors = model.operator.parameters.values()
        start, count = np.array(list(classic.start.values())), len(classic.open_states)
        self.sizes = np.where(start, np.abs(start), 1)[:count]
        self.truth = np.r_[np.log(list(classic.truth.values())), start[:count] / self.sizes]
        self.low = np.r_[[np.log(p.low) for p in priors], np.full(count, -3.0)]
        self.high = np.r_[[np.log(p.high) for p in priors], np.full(count, 3.0)]
        self.deadline, self.best = np.inf, (np.inf, self.truth)

    def residuals(self, x, rtol=1e-6):
        if time.perf_counter() > self.deadline:
            raise OutOfTime
        classic, count = self.classic, len(self.classic.truth)
        start = x[count:] * self.sizes if classic.open_states else list(classic.start.values())
        curves = classic.solve(dict(zip(classic.truth, np.exp(x), strict=False)), start, rtol)
        scaled = np.clip(np.nan_to_num((curves - self.y) / self.y.std(axis=0), nan=1e3), -1e3, 1e3)
        self.best = min(self.best, (float((scaled**2).sum()), x.copy()), key=lambda pair: pair[0])
        return scaled

    def log_likelihood(self, x):
        return -len(self.y) / 2 * np.log((self.residuals(x, 1e-10) ** 2).mean(axis=0)).sum()

    def descend(self, x, weights=1.0, rtol=1e-6):
        def weighted(x):
            return (self.residuals(x, rtol) * weights).ravel()

        return least_squares(
            weighted, x, bounds=(self.low, self.high), diff_step=rtol**0.5 / 10, max_nfev=50
        ).x

    def settle(self, x):
        """Least squares, reweighted so that it maximises the likelihood."""
        for _ in range(2):
            x = self.descend(x, 1 / self.residuals(x).std(axis=0), 1e-10)
        return x

    def starts(self, rng, count):
        """From the priors, with each measured state at its first reading."""
        points = rng.uniform(self.low, self.high, (count, len(self.low)))
        for column, state in enumerate(self.classic.measured.values()):
            if self.classic.open_states:
                first = self.y[0, column] / self.sizes[state]
                points[:, len(self.classic.truth) + state] = np.clip(first, -2.9, 2.9)
        return points


def ours(objective, model, X, y):
    found = model.fit(X, y).params_
    states = [found[f"initial.{name}"] for name in objective.classic.open_states]
    return np.r_[
        np.log([found[name] for name in objective.classic.truth]), states / objective.sizes
    ]


def restarts(objective, rng):
    for start in objective.starts(rng, RESTARTS):
        objective.descend(start)


def evolution(objective, rng):
    differential_evolution(
        lambda x: (objective.residuals(x) ** 2).sum(),
        list(zip(objective.low, objective.high, strict=True)),
        init=objective.starts(rng, 15 * len(objective.low)),
        polish=False,
        seed=rng,
    )


def trial(name, seed, with_peers):
    warnings.simplefilter("ignore")
    model, X, y = CLASSICS[name].problem(seed)
    objective = Objective(CLASSICS[name], model, y)
    target, results = objective.log_likelihood(objective.settle(objective.truth)) - 1, []
    started = time.perf_counter()
    found = ours(objective, model, X, y)
    seconds = time.perf_counter() - started
    results.append((name, "ours", objective.log_likelihood(found) > target, seconds))
    for peer in (restarts, evolution) if with_peers else ():
        started, objective.best = time.perf_counter(), (np.inf, objective.low)
        objective.deadline = started + PEER_SECONDS
        with suppress(OutOfTime):
            peer(objective, np.random.default_rng(seed))
        seconds, objective.deadline = time.perf_counter() - started, np.inf
        # The last descent is a gift: it is not timed.
        reached = objective.log_likelihood(objective.settle(objective.best[1])) > target
        results.append((name, peer.__name__, reached, seconds))
    return results


if __name__ == "__main__":
    counts = [int(argument) for argument in sys.argv[1:]] or [20]
    n_seeds, n_peer_seeds = counts[0], counts[-1]
    # Once, so that the integrator is compiled before any clock starts.
    trial("Lorenz", 0, False)
    jobs = (delayed(trial)(name, s, s < n_peer_seeds) for name in CLASSICS for s in range(n_seeds))
    trials = [row for rows in Parallel(-1)(jobs) for row in rows]
    results = pd.DataFrame(trials, columns=["system", "method", "reached", "seconds"])
    rows, met = [], True
    for name, own in results.groupby("system", sort=False):
        by_method = (each for _, each in own.groupby("method", sort=False))
        cells = [f"{m.reached.sum()} of {len(m)}, {m.seconds.median():.2g} s" for m in by_method]
        passed = own[own.method == "ours"].reached.mean() >= 0.95
        rows.append([name, *cells, "yes" if passed else "**no**"])
        met &= passed
    header = ["System", "`ODERegressor`", "`least_squares`, restarted", "`differential_evolution`"]
    text = pages.table([*header[: len(rows[0]) - 1], "Met"], rows)
    print(text)
    if n_peer_seeds:
        pages.fill("performance.md", "make search", text)
    sys.exit(not met)
