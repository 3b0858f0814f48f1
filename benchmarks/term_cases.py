"""Ten textbook systems, each with one term that can be left out. SciPy makes their readings."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

from sklearn_pigp import DifferentialOperator, ODERegressor
from sklearn_pigp.priors import LogUniform

N_TIMES, NOISE = 120, 0.03


class System(NamedTuple):
    """`rates` holds each state's terms, as pairs of a coefficient and a product of states.

    `missing` is the state and the product that are left out.
    """

    rates: dict
    start: list
    end: float
    missing: tuple


SYSTEMS = {
    "Damped spring": System(
        {"x": [(1, "v")], "v": [(-4, "x"), (-0.3, "v")]}, [2, 0], 12, ("v", "v")
    ),
    "Duffing": System(
        {"x": [(1, "v")], "v": [(-1, "x"), (-0.2, "v"), (-0.5, "x^3")]}, [3, 0], 15, ("v", "x^3")
    ),
    "Van der Pol": System(
        {"x": [(1, "v")], "v": [(-1, "x"), (1.5, "v"), (-1.5, "x^2 * v")]},
        [0.5, 0],
        20,
        ("v", "x^2 * v"),
    ),
    "Logistic growth": System({"N": [(0.8, "N"), (-0.0016, "N^2")]}, [10], 12, ("N", "N^2")),
    "Predator and prey": System(
        {"H": [(1, "H"), (-0.05, "H * L"), (-0.005, "H^2")], "L": [(0.02, "H * L"), (-0.6, "L")]},
        [60, 5],
        25,
        ("H", "H^2"),
    ),
    "Epidemic": System(
        {"S": [(-5e-4, "S * I")], "I": [(5e-4, "S * I"), (-0.15, "I")]}, [990, 10], 50, ("I", "I")
    ),
    "Reversible reaction": System(
        {"A": [(-0.9, "A"), (0.4, "B")], "B": [(0.9, "A"), (-0.6, "B")]}, [5, 0], 12, ("A", "B")
    ),
    "FitzHugh–Nagumo": System(
        {"V": [(3, "V"), (-1, "V^3"), (3, "R")], "R": [(-0.33, "V"), (0.15, "1"), (-0.07, "R")]},
        [-1, 1],
        20,
        ("R", "1"),
    ),
    "Brusselator": System(
        {"X": [(1, "1"), (-4, "X"), (1, "X^2 * Y")], "Y": [(3, "X"), (-1, "X^2 * Y")]},
        [1, 1],
        15,
        ("X", "1"),
    ),
    "Lorenz": System(
        {
            "x": [(-10, "x"), (10, "y")],
            "y": [(28, "x"), (-1, "y"), (-1, "x * z")],
            "z": [(1, "x * y"), (-8 / 3, "z")],
        },
        [-8, 7, 27],
        2.5,
        ("z", "x * y"),
    ),
}


def powers(product, states):
    """The power of each state in a product, or None if it holds anything else."""
    found = dict.fromkeys(states, 0)
    for factor in product.split(" * ") if product != "1" else ():
        name, _, power = factor.partition("^")
        if name not in found or not (power or "1").isdigit():
            return None
        found[name] += int(power or 1)
    return tuple(found.values())


def readings(system, seed):
    """Every state at even times, with noise of 3% of its standard deviation."""
    terms = [[(c, powers(p, system.rates)) for c, p in each] for each in system.rates.values()]
    t = np.linspace(0, system.end, N_TIMES)
    truth = solve_ivp(
        lambda _, s: [sum(c * np.prod(s**p) for c, p in each) for each in terms],
        (0, system.end),
        np.array(system.start, dtype=float),
        t_eval=t,
        rtol=1e-10,
        atol=1e-12,
    ).y.T
    noise = np.random.default_rng(seed).normal(0, NOISE * truth.std(axis=0), truth.shape)
    return pd.DataFrame({"t": t}), pd.DataFrame(truth + noise, columns=list(system.rates))


def model(system, is_whole):
    """Each coefficient has its sign, and a prior over the three decades about its power of ten."""
    laws, priors = [], {}
    for state, terms in system.rates.items():
        right = ""
        for size, product in terms:
            if is_whole or (state, product) != system.missing:
                name, decade = f"p{len(priors)}", 10 ** np.round(np.log10(abs(size)))
                priors[name] = LogUniform(decade / 30, decade * 30)
                right += f" {'+' if size > 0 else '-'} {name} * {product}".removesuffix(" * 1")
        laws.append(f"diff({state}, t) = {right.removeprefix(' + ').strip()}")
    return ODERegressor(DifferentialOperator(laws, ["t"], priors))


def rank_of_missing(system, table):
    """The place of the missing term in its own equation, counted from 1, or infinity."""
    state, product = system.missing
    for place, row in enumerate(table.itertuples(), start=1):
        is_there = row.equation.startswith(f"diff({state}, t)") and ";" not in row.equation
        if (
            row.term
            and is_there
            and powers(row.term, system.rates) == powers(product, system.rates)
        ):
            return place
    return np.inf
