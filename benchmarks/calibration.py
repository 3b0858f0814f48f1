"""Simulation-based calibration: if the posterior is right, the truth's rank among draws is uniform.

Parameters are drawn from their priors, and readings from covariances or rates written by hand.
Usage: python -m benchmarks.calibration [N_DATA_SETS [STUDY ...]]. Other studies keep their rows.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats
from scipy.integrate import odeint

from benchmarks import pages
from benchmarks.ode_cases import CLASSICS
from sklearn_pigp import DifferentialOperator, ODERegressor, PhysicsInformedGPRegressor
from sklearn_pigp.kernels import RBF
from sklearn_pigp.priors import LogNormal, Normal, Uniform


def draw(priors, rng):
    return [prior.to_scipy().rvs(random_state=rng) for prior in priors]


def windkessel(rng):
    physical = {"R": Uniform(0.5, 3), "C": Uniform(0.5, 3)}
    kernel, discrepancy = (
        RBF(LogNormal(0.12, 0.3), LogNormal(20, 0.5)),
        RBF(LogNormal(0.15, 0.5), LogNormal(8, 0.7)),
    )
    mean, noise = Normal(95, 15), {"P": LogNormal(4, 0.5), "Q": LogNormal(10, 0.5)}
    R, C, level, *noises = draw([*physical.values(), mean, *noise.values()], rng)
    length, amplitude = draw([kernel.length_scale, kernel.amplitude], rng)
    extra_length, extra_amplitude = draw([discrepancy.length_scale, discrepancy.amplitude], rng)

    t = np.tile(np.arange(15) / 15, 2)
    lag = t[:, None] - t
    s, k = lag / length, amplitude**2 * np.exp(-((lag / length) ** 2) / 2)
    pp = k + extra_amplitude**2 * np.exp(-((lag / extra_length) ** 2) / 2)
    pq, qq = k * (1 / R + C * s / length), k * (R**-2 + (C / length) ** 2 * (1 - s**2))
    covariance = np.block([[pp, pq], [pq.T, qq]]) + np.diag(np.repeat(noises, len(t)) ** 2)
    y = rng.multivariate_normal(
        np.repeat([level, level / R], len(t)), covariance, method="cholesky"
    )
    X = pd.DataFrame({"t": np.tile(t, 2), "output": np.repeat(["P", "Q"], len(t))})
    operator = DifferentialOperator("Q = P / R + C * diff(P, t)", ["t"], physical)
    return (
        PhysicsInformedGPRegressor(
            operator, kernel, discrepancy=discrepancy, mean=mean, noise=noise
        ),
        X,
        y,
        {"R": R, "C": C},
    )


def heat(rng):
    physical = {"alpha": Uniform(0.1, 3)}
    kernel = RBF({"t": LogNormal(1, 0.4), "x": LogNormal(0.35, 0.3)}, LogNormal(1, 0.5))
    mean, noise = Normal(0, 1), {"u": LogNormal(0.2, 0.5), "f": LogNormal(1, 0.5)}
    priors = [
        physical["alpha"],
        *kernel.length_scale.values(),
        kernel.amplitude,
        mean,
        *noise.values(),
    ]
    alpha, lt, lx, amplitude, level, *noises = draw(priors, rng)

    X = pd.DataFrame({"t": rng.random(40), "x": rng.random(40), "output": ["u"] * 25 + ["f"] * 15})
    t, x = (
        (X[name].to_numpy()[:, None] - X[name].to_numpy()) / scale
        for name, scale in (("t", lt), ("x", lx))
    )
    k = amplitude**2 * np.exp(-(t**2 + x**2) / 2)
    uf = (k * (t / lt - alpha * (x**2 - 1) / lx**2))[:25, 25:]
    ff = (k * ((1 - t**2) / lt**2 + alpha**2 * (x**4 - 6 * x**2 + 3) / lx**4))[25:, 25:]
    covariance = np.block([[k[:25, :25], uf], [uf.T, ff]]) + np.diag(
        np.repeat(noises, [25, 15]) ** 2
    )
    y = rng.multivariate_normal(np.repeat([level, 0], [25, 15]), covariance, method="cholesky")
    operator = DifferentialOperator("f = diff(u, t) - alpha * diff(u, x, 2)", ["t", "x"], physical)
    return (
        PhysicsInformedGPRegressor(operator, kernel, mean=mean, noise=noise),
        X,
        y,
        {"alpha": alpha},
    )


def predators(rng):
    physical = {"a": LogNormal(0.6, 0.3), "b": LogNormal(0.03, 0.3)}
    physical |= {"g": LogNormal(0.8, 0.3), "d": LogNormal(0.025, 0.3)}
    initial, noise = {"x": LogNormal(30, 0.3), "y": LogNormal(8, 0.3)}, LogNormal(0.25, 0.3)
    *rates, x, y, first, second = draw([*physical.values(), *initial.values(), noise, noise], rng)
    classic, t = CLASSICS["Lotka–Volterra, six cycles"], np.arange(20.0)
    curves = odeint(classic.rates, [x, y], t, (rates, None), rtol=1e-10, atol=1e-12)
    X = pd.DataFrame({"t": np.tile(t, 2), "output": np.repeat(["x", "y"], len(t))})
    readings = (curves * np.exp(rng.normal(0, [first, second], curves.shape))).T.ravel()
    operator = DifferentialOperator(classic.equations, ["t"], physical)
    model = ODERegressor(operator, initial=initial, likelihood="lognormal", noise=noise)
    return model, X, readings, dict(zip(physical, rates, strict=True))


STUDIES = {
    "Lotka–Volterra, integrated": predators,
    "Windkessel with a discrepancy": windkessel,
    "Heat equation": heat,
}


def ranks(simulate, seed):
    """The share of the draws that lie below each true value."""
    rng = np.random.default_rng(seed)
    model, X, y, truth = simulate(rng)
    with warnings.catch_warnings():
        # The runs are short on purpose, and every one counts whatever it warns of.
        warnings.simplefilter("ignore")
        posterior = (
            model.set_params(output_column="output")
            .fit(X, y)
            .sample_posterior(60, 60, random_state=rng)
        )
    return {name: np.mean(posterior[name] < value) for name, value in truth.items()}


if __name__ == "__main__":
    count, rows = int(sys.argv[1]) if sys.argv[1:] else 200, []
    header, *earlier = pages.rows_of(pages.read("validation.md", "make calibration"))
    for title, simulate in STUDIES.items():
        if sys.argv[2:] and simulate.__name__ not in sys.argv[2:]:
            rows += [cells for cells in earlier if cells[0] == title]
            continue
        results = pd.DataFrame(
            Parallel(n_jobs=-1)(delayed(ranks)(simulate, seed) for seed in range(count))
        )
        for name, shares in results.items():
            p_value = stats.chisquare(np.histogram(shares, 10, (0, 1))[0]).pvalue
            coverage = shares.between(0.05, 0.95).mean()
            met = p_value > 0.01 and 0.85 <= coverage <= 0.95
            rows.append(
                [
                    title,
                    name,
                    count,
                    f"{p_value:.2f}",
                    f"{coverage:.1%}",
                    "yes" if met else "**no**",
                ]
            )
    text = pages.table(header, rows)
    print(text)
    pages.fill("validation.md", "make calibration", text)
    sys.exit("**no**" in text)
