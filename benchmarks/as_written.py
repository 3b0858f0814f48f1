"""Models with events, limits of detection, daily totals and dosing records.

"search" counts the fits from priors two decades wide that find the truth, "coverage" how often 90%
intervals hold it, and "scaling" how the time grows with the size of the model. The data come from
closed forms and SciPy. Usage: python -m benchmarks.as_written [search|coverage|scaling ...]
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.integrate import solve_ivp

from benchmarks import pages
from sklearn_pigp import DifferentialOperator, Dose, ODERegressor
from sklearn_pigp.priors import LogNormal, LogUniform


def operator(laws, priors, start, **settings):
    conditions = [f"{each} at t = 0" for each in start]
    return DifferentialOperator(laws, ["t"], priors, conditions=conditions, **settings)


def two_decades(truth, rng):
    """Priors in which the truth lies anywhere but at the very ends."""
    lows = {name: value / 10 ** rng.uniform(0.2, 1.8) for name, value in truth.items()}
    return {name: LogUniform(low, 100 * low) for name, low in lows.items()}


def bouncing(t, g, e, h0):
    """The height of a dropped ball, and the number of its bounces so far."""
    first = np.sqrt(2 * h0 / g)
    speeds = g * first * e ** np.arange(1, 400)
    impacts = first + np.append(0, np.cumsum(2 * speeds / g))
    count = np.searchsorted(impacts, t)
    since = t - impacts[count - 1]
    return np.where(count, speeds[count - 1] * since - g * since**2 / 2, h0 - g * t**2 / 2), count


def ball(rng):
    truth, t = {"g": 9.81, "e": 0.85, "h0": 2.0}, np.linspace(0.02, 5, 100)
    laws, start = ["diff(h, t) = v", "diff(v, t) = -g"], ["h = h0", "v = 0"]
    system = operator(laws, two_decades(truth, rng), start, events=["v = -e * v when h < 0"])
    return ODERegressor(system), t, rng.normal(bouncing(t, **truth)[0], 0.02), truth


def heated(t, tau, power, low, high):
    """A room at 10 outside and 15 inside, whose heater starts on. Each stretch is exponential."""
    found, now, level, is_on = np.empty(len(t)), 0.0, 15.0, True
    while now <= t[-1]:
        goal, limit = (10 + power * tau, high) if is_on else (10, low)
        found[t >= now] = goal + (level - goal) * np.exp((now - t[t >= now]) / tau)
        now, level, is_on = now + tau * np.log((level - goal) / (limit - goal)), limit, not is_on
    return found


def thermostat(rng):
    truth, t = {"tau": 30.0, "power": 0.7, "high": 22.0, "band": 3.0}, np.linspace(1, 150, 150)
    events = ["on = 0 when T > high", "on = 1 when T < high - band"]
    laws = ["diff(T, t) = (10 - T) / tau + power * on"]
    system = operator(laws, two_decades(truth, rng), ["T = 15", "on = 1"], events=events)
    return ODERegressor(system), t, rng.normal(heated(t, 30, 0.7, 19, 22), 0.1), truth


def censored(rng):
    """A drug by mouth, with the lowest third of its readings below the limit of detection."""
    truth, t = {"ka": 1.2, "k": 0.25, "V": 20.0}, np.linspace(0.25, 24, 45)
    curve = 5 * 1.2 / 0.95 * (np.exp(-0.25 * t) - np.exp(-1.2 * t))
    limit, y = np.quantile(curve, 1 / 3), curve * np.exp(rng.normal(0, 0.25, len(t)))
    priors = {"ka": LogNormal(2, 0.7), "k": LogNormal(0.2, 0.7), "V": LogNormal(30, 1)}
    laws = ["diff(gut, t) = -ka * gut", "diff(c, t) = ka * gut / V - k * c"]
    model = ODERegressor(operator(laws, priors, ["gut = 100", "c = 0"]), likelihood="lognormal")
    return (
        model,
        t,
        pd.Series([f"<{limit}" if each < limit else each for each in y], name="c"),
        truth,
    )


def daily_counts(rng):
    truth, days = {"beta": 0.45, "gamma": 0.2, "seed": 20.0}, np.arange(91.0)

    def rates(_, x):
        return -0.45 * x[0] * x[1] / 1e6, 0.45 * x[0] * x[1] / 1e6 - 0.2 * x[1]

    left = solve_ivp(rates, (0, 90), [1e6, 20], t_eval=days, rtol=1e-10, atol=1e-8).y[0]
    cases = rng.poisson(rng.gamma(25, -np.diff(left) / 25))
    laws = ["new = beta * S * I / 1e6", "diff(S, t) = -new", "diff(I, t) = new - gamma * I"]
    priors = {
        "beta": LogUniform(0.03, 3),
        "gamma": LogUniform(0.02, 2),
        "seed": LogUniform(1, 1000),
    }
    system = operator(
        [*laws, "cases = integral(new, t, t - 1, t)"], priors, ["S = 1e6", "I = seed"]
    )
    model = ODERegressor(system, likelihood="negative-binomial")
    return model, days[1:], pd.Series(cases, name="cases"), truth


def fitted(case, seed):
    """The summary's rows for the true values, those values, and whether there was a warning."""
    model, t, y, truth = case(np.random.default_rng(seed))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        started = time.perf_counter()
        seconds = (model.fit(pd.DataFrame({"t": t}), y), time.perf_counter() - started)[1]
        rows = model.summary().loc[list(truth)].assign(truth=truth.values())
    return rows, seconds, bool(caught)


def search(n_seeds=20):
    rows = []
    for name, case in {"Bouncing ball": ball, "Thermostat": thermostat}.items():
        found = Parallel(-1)(delayed(fitted)(case, seed) for seed in range(n_seeds))
        right = sum((abs(each.estimate / each.truth - 1) < 0.05).all() for each, _, _ in found)
        seconds = np.median([each[1] for each in found])
        rows.append([name, right, f"{seconds:.1f} s", met(right >= 0.95 * n_seeds)])
    return ["System", f"Found, of {n_seeds}", "Median time", "Met"], rows


def coverage(n_seeds=200):
    rows = []
    for name, case in {"A third censored": censored, "Daily counts": daily_counts}.items():
        found = Parallel(-1)(delayed(fitted)(case, seed) for seed in range(n_seeds))
        shares = (
            sum((each.low < each.truth) & (each.truth < each.high) for each, _, _ in found)
            / n_seeds
        )
        listed = ", ".join(f"`{name}` {share:.1%}" for name, share in shares.items())
        rows.append(
            [name, listed, sum(each[2] for each in found), met(shares.between(0.85, 0.95).all())]
        )
    return [f"Model, over {n_seeds} data sets", "90% intervals cover", "Warned", "Met"], rows


def sized(kind, count):
    """A model and a table with `count` events, doses or rows."""
    rate = {"k": LogUniform(0.1, 10)}
    if kind == "events":
        system = operator(
            ["diff(u, t) = k * (2 - u)"], rate, ["u = 0"], events=["u = 0 when u > 1"]
        )
        return ODERegressor(system), pd.DataFrame({"t": np.linspace(0, count * np.log(2), 20)})
    dose = {"dose": Dose(lag="k / 10")}
    model = ODERegressor(operator(["diff(u, t) = dose - k * u"], rate, ["u = 0"], signals=dose))
    if kind == "doses":
        first = pd.DataFrame({"t": [0], "AMT": 1, "II": 1, "ADDL": count - 1})
        return model, pd.concat([first, pd.DataFrame({"t": np.linspace(1, count, 20)})])
    rows = np.arange(count)
    return model, pd.DataFrame(
        {"t": rows / 4, "AMT": rows % 4 == 0, "SS": rows % 400 == 0, "II": 1}
    ).astype(float)


def scaling():
    rows = []
    for kind in ("events", "doses", "rows"):
        seconds = []
        for count in (5_000, 50_000):
            model, X = sized(kind, count)
            repeats = []
            for _ in range(5):
                started = time.perf_counter()
                model.log_likelihood(X, np.zeros(len(X)), {"k": 1, "noise.u": 1e3})
                repeats.append(time.perf_counter() - started)
            seconds.append(min(repeats))
        ratio = seconds[1] / seconds[0]
        rows.append(
            [
                kind.title(),
                *(f"{1e3 * each:.0f} ms" for each in seconds),
                f"{ratio:.1f}",
                met(ratio < 12),
            ]
        )
    return ["`log_likelihood` with", "5,000", "50,000", "Ratio", "Met"], rows


def met(is_met):
    return "yes" if is_met else "**no**"


if __name__ == "__main__":
    texts = []
    for part in sys.argv[1:] or ("search", "coverage", "scaling"):
        texts.append(
            pages.table(*{"search": search, "coverage": coverage, "scaling": scaling}[part]())
        )
        print(texts[-1], flush=True)
        pages.fill(
            "validation.md" if part == "coverage" else "performance.md",
            f"as written: {part}",
            texts[-1],
        )
    sys.exit(any("**no**" in text for text in texts))
