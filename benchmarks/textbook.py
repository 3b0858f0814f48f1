"""Thirty textbook systems, typed as textbooks type them, fitted from priors two decades wide.

SymPy reads the same text, and SciPy integrates it. A fit is right if it explains the readings at
least as well as the truth does, and each estimate is within four standard errors of the truth.
Usage: python -m benchmarks.textbook [N_SEEDS]
"""

import re
import sys
import warnings

import numpy as np
import pandas as pd
import sympy as sp
from joblib import Parallel, delayed
from scipy.integrate import solve_ivp

from benchmarks import pages
from sklearn_pigp import DifferentialOperator, ODERegressor
from sklearn_pigp.priors import LogUniform

# The laws; the parameters; the states at the start, with measured ones marked by *; the last time.
SYSTEMS = {
    "Gompertz growth": ("N' = r * N * log(K / N) - 0.01 * N", "r=0.15 K=5e4", "N*=100", 50),
    "Allee effect": ("N' = r * N * (N / 20 - 1) * (1 - N / K)", "r=0.05 K=300", "N*=30", 50),
    "Spruce budworm": ("N' = r * N * (1 - N / q) - N^2 / (1 + N^2)", "r=0.65 q=12", "N*=0.2", 50),
    "Von Bertalanffy": ("W' = a * W^(2/3) - b * W", "a=2.4 b=0.3", "W*=1", 40),
    "Richards growth": ("N' = r * N * (1 - (N / 1000)^nu)", "r=0.5 nu=0.6", "N*=5", 30),
    "Monod chemostat": (
        "S' = 0.1 * (10 - S) - mu * S / (Ks + S) * X / 0.5; X' = (mu * S / (Ks + S) - 0.1) * X",
        "mu=0.6 Ks=2",
        "S*=10 X*=0.05",
        30,
    ),
    "Haldane inhibition": ("S' = -v * S / (0.5 + S + S^2 / Ki)", "v=2 Ki=8", "S*=20", 30),
    "Enzyme kinetics": (
        "S' = -k1 * (1 - C) * S + 0.5 * C; C' = k1 * (1 - C) * S - (0.5 + k2) * C",
        "k1=1.5 k2=0.8",
        "S*=5 C*=0",
        12,
    ),
    "Second-order reaction": (
        "x' = k * (0.1 - x) * (0.25 - 2 * x) - kr * x",
        "k=3 kr=0.05",
        "x*=0",
        15,
    ),
    "Brusselator": (
        "x' = A + x^2 * y - (B + 1) * x; y' = B * x - x^2 * y",
        "A=1 B=3",
        "x*=1 y*=1",
        25,
    ),
    "Sel'kov glycolysis": (
        "x' = -x + a * y + x^2 * y; y' = b - a * y - x^2 * y",
        "a=0.08 b=0.6",
        "x*=1 y*=1",
        40,
    ),
    "Schnakenberg": (
        "u' = g * (0.1 - u + u^2 * v); v' = g * (b - u^2 * v)",
        "g=2 b=0.9",
        "u*=1.4 v=0.5",
        15,
    ),
    "Goodwin oscillator": (
        "x' = a / (1 + z^10) - b * x; y' = x - b * y; z' = y - b * z",
        "a=1.5 b=0.4",
        "x*=0.1 y=0.2 z*=2.5",
        40,
    ),
    "Toggle switch": (
        "u' = a / (1 + v^n) - u; v' = 4 / (1 + u^2) - v",
        "a=5 n=2.5",
        "u*=0.1 v*=0.6",
        10,
    ),
    "Rosenzweig–MacArthur": (
        "x' = r * x * (1 - x / 5) - x * y / (1 + x); y' = y * (e * x / (1 + x) - 0.3)",
        "r=1.1 e=0.55",
        "x*=2 y*=1",
        60,
    ),
    "Two competitors": (
        "x' = r * x * (1 - (x + a * y) / 100); y' = 0.6 * y * (1 - (y + 0.4 * x) / 80)",
        "r=0.9 a=0.7",
        "x*=2 y*=3",
        25,
    ),
    "SIRS with seasons": (
        "S' = 0.01 * (1 - S - Y) - b * (1 + 0.2 * cos(2 * pi * t / 365)) * S * Y; "
        "Y' = b * (1 + 0.2 * cos(2 * pi * t / 365)) * S * Y - g * Y",
        "b=0.4 g=0.15",
        "S=0.99 Y*=0.001",
        300,
    ),
    "Bass diffusion": ("F' = (p + q * F) * (1 - F)", "p=0.03 q=0.38", "F*=0", 20),
    "Solow growth": ("k' = s * k^alpha - (0.01 + 0.05) * k", "s=0.25 alpha=0.33", "k*=0.2", 100),
    "Duffing, forced": (
        "x'' + d * x' + a * x + 0.5 * x^3 = 0.8 * cos(1.2 * t)",
        "d=0.3 a=1.1",
        "x*=1 x'=0",
        30,
    ),
    "Rayleigh oscillator": (
        "x'' - mu * (1 - x'^2 / 3) * x' + w^2 * x = 0",
        "mu=1.2 w=1.5",
        "x*=0.2 x'=0",
        20,
    ),
    "Series RLC": ("0.01 * q'' + R * q' + q / C = 5", "R=8 C=2.2e-5", "q*=0 q'=0", 0.012),
    "Falling with drag": (
        "80 * v' = 80 * g - 0.5 * 1.225 * CdA * v * abs(v)",
        "g=9.81 CdA=0.45",
        "v*=0",
        20,
    ),
    "Rocket": (
        "(500 - 8 * t) * v' = 8 * u - 9.81 * (500 - 8 * t) - c * v^2",
        "u=2200 c=0.02",
        "v*=0",
        45,
    ),
    "Radiative cooling": (
        "T' = -h * (T - 293) - e * 1e-12 * (T^4 - 293^4)",
        "h=0.002 e=6",
        "T*=1200",
        900,
    ),
    "Two tanks": (
        "h1' = (0.02 - c1 * sqrt(h1)) / 0.5; h2' = (c1 * sqrt(h1) - c2 * sqrt(h2)) / 0.8",
        "c1=0.018 c2=0.025",
        "h1=0.1 h2*=1.5",
        400,
    ),
    "Stirred reactor": (
        "c' = 1 - c - k * exp(12 * (1 - 350 / T)) * c; "
        "T' = 2 * (340 - T) + H * k * exp(12 * (1 - 350 / T)) * c",
        "k=1.2 H=90",
        "c*=1 T*=320",
        6,
    ),
    "DC motor": (
        "0.5 * i' = 12 - R * i - K * w; 0.01 * w' = K * i - 0.02 * w",
        "R=1.5 K=0.12",
        "i*=0 w*=0",
        3,
    ),
    "Bergman's minimal model": (
        "G' = -(p1 + X) * G + p1 * 90; X' = -0.025 * X + p3 * 200 * exp(-t / 15)",
        "p1=0.028 p3=1.3e-5",
        "G*=290 X=0",
        180,
    ),
    "Rössler": (
        "x' = -y - z; y' = x + a * y; z' = 0.2 + z * (x - c)",
        "a=0.2 c=5.7",
        "x*=5 y*=1 z=0.1",
        25,
    ),
}
N_READINGS, NOISE = 60, 0.03


def _pairs(text):
    return {name: float(value) for name, value in (each.split("=") for each in text.split())}


def _solver(laws, states, parameters):
    """A prime becomes the letter P, so that each derivative is a symbol of its own."""

    def read(text):
        text = text.replace("'", "P").replace("^", "**")
        names = set(re.findall(r"\b[A-Za-z]\w*\b(?!\()", text)) - {"pi"}
        return sp.sympify(text, {name: sp.Symbol(name) for name in names})

    values, slopes = [read(s) for s in states], [read(s + "'") for s in states]
    residuals = [read("({}) - ({})".format(*law.split("="))) for law in laws]
    (solved,) = sp.solve(
        residuals, [s for s in slopes if s not in values], dict=True, rational=False, simplify=False
    )
    rates = sp.lambdify(
        [sp.Symbol("t"), values, list(map(read, parameters))], [solved.get(s, s) for s in slopes]
    )
    return lambda theta, start, t: (
        solve_ivp(rates, (0, t[-1]), start, "LSODA", t, args=(theta,), rtol=1e-9, atol=1e-14).y
    )


def _typed(text):
    text = re.sub(r"(\w+)''", r"diff(\1, t, 2)", text)
    return re.sub(r"(\w+)'", r"diff(\1, t)", text)


def trial(name, seed):
    text, truth, start, end = SYSTEMS[name]
    laws, truth, marked = text.split("; "), _pairs(truth), _pairs(start)
    start = {state.rstrip("*"): value for state, value in marked.items()}
    seen = [index for index, state in enumerate(marked) if state.endswith("*")]
    rng, t = np.random.default_rng(seed), np.linspace(0, end, N_READINGS)
    solve, theta = _solver(laws, start, truth), np.array(list(truth.values()))

    def curves(values):
        return solve(values, list(start.values()), t)[seen].T

    exact = curves(theta)
    noise = NOISE * exact.std(axis=0)
    y = pd.DataFrame(rng.normal(exact, noise), columns=np.array(list(start))[seen])
    lows = theta / 100 ** rng.uniform(0.05, 0.95, len(theta))
    operator = DifferentialOperator(
        list(map(_typed, laws)),
        ["t"],
        {name: LogUniform(low, 100 * low) for name, low in zip(truth, lows, strict=True)},
        conditions=[f"{_typed(state)} = {value} at t = 0" for state, value in start.items()],
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = ODERegressor(operator, random_state=seed).fit(t, y)
    found = np.array([model.params_[name] for name in truth])
    moves = [(curves(theta * (1 + 1e-4 * axis)) - exact) / noise for axis in np.eye(len(theta))]
    slopes = np.column_stack([move.ravel() / 1e-4 for move in moves])
    errors = np.sqrt(np.linalg.inv(slopes.T @ slopes).diagonal())
    misfits = [(((y - each) / noise) ** 2).to_numpy().sum() for each in (curves(found), exact)]
    is_right = misfits[0] < misfits[1] + 2 and (np.abs(np.log(found / theta)) < 4 * errors).all()
    if caught or not is_right:
        print(name, seed, found, theta, misfits, [str(each.message) for each in caught])
    return {"right": is_right, "warned": bool(caught)}


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 10)
    fits = pd.DataFrame(
        Parallel(-1)(delayed(trial)(name, seed) for name in SYSTEMS for seed in seeds)
    )
    silent = int((~fits.right & ~fits.warned).sum())
    met = fits.right.mean() >= 0.95 and not silent
    row = [
        len(fits),
        f"{fits.right.mean():.1%}",
        silent,
        (fits.right & fits.warned).sum(),
        "yes" if met else "**no**",
    ]
    text = pages.table(
        ["Fits", "Right", "Wrong with no warning", "Right with a warning", "Met"], [row]
    )
    print(text)
    pages.fill("validation.md", "benchmarks.textbook", text)
    sys.exit(not met)
