"""Noisy readings of systems whose solutions are known in closed form."""

from typing import Any

import numpy as np
import pandas as pd

from .._base.messages import check_count
from .._base.randomness import generator
from .._base.types import Array

# The inflow is a pulse, PEAK · cos²ⁿ(π (t − PEAK_TIME)), with n = SHARPNESS and a period of 1 s.
_PEAK, _PEAK_TIME, _SHARPNESS = 480.0, 0.17, 8


def windkessel_solution(t: Any, *, R: float = 1.0, C: float = 1.1, R1: float = 0.0) -> pd.DataFrame:
    """Return the noise-free pressure `P` (mmHg) and inflow `Q` (ml/s) at times `t` (s).

    The heart beats once a second, and the inflow is 480 cos¹⁶(π (t − 0.17)). `R1 = 0` gives the
    two-element Windkessel, $Q = P / R + C P'$. A positive `R1` adds a resistance in series, which
    gives the three-element one, with `R` as its R2.
    """
    if not (R > 0 and C > 0 and R1 >= 0):
        raise ValueError(f"R and C must be positive and R1 not negative, not {R}, {C} and {R1}.")
    t = np.atleast_1d(np.asarray(t, dtype=float))

    def inflow(times: Array) -> Array:
        return _PEAK * np.cos(np.pi * (times - _PEAK_TIME)) ** (2 * _SHARPNESS)

    # The pulse has SHARPNESS harmonics, and the periodic response to each is exact.
    size = 4 * _SHARPNESS
    harmonics = np.fft.rfft(inflow(np.arange(size) / size))[: _SHARPNESS + 1] / size
    pressure = np.zeros(len(t))
    for order, harmonic in enumerate(harmonics):
        rate = 2j * np.pi * order
        impedance = R1 + R / (1 + rate * R * C)
        pressure += (2 if order else 1) * (harmonic * impedance * np.exp(rate * t)).real
    return pd.DataFrame({"t": t, "P": pressure, "Q": inflow(t)})


def make_windkessel(
    n_pressure: int = 15,
    n_inflow: int = 15,
    *,
    n_replicates: int = 3,
    R: float = 1.0,
    C: float = 1.1,
    R1: float = 0.0,
    noise: tuple[float, float] = (4.0, 10.0),
    n_cycles: float = 1,
    irregular: bool = False,
    random_state: Any = None,
) -> tuple[pd.DataFrame, pd.Series]:
    """Simulate readings of blood pressure and inflow; see `windkessel_solution` for the system.

    Parameters
    ----------
    n_pressure : int
        The number of times at which the pressure is read.
    n_inflow : int
        The number of times at which the inflow is read.
    n_replicates : int
        Readings at each time.
    R : float
        The resistance.
    C : float
        The compliance.
    R1 : float
        The resistance in series: 0 is the two-element model (WK2), and above 0 is WK3.
    noise : (float, float)
        The standard deviations of the pressure and inflow readings.
    n_cycles : float
        The number of heartbeats that the times cover.
    irregular : bool
        Draw the times at random, instead of spacing them evenly.
    random_state : int, optional
        Seeds the noise and the times.

    Returns
    -------
    X : DataFrame
        Columns `t` and `output` ("P" or "Q"): the long layout.
    y : Series
        The readings.
    """
    check_count("n_replicates", n_replicates, 1)
    rng, parts = generator(random_state), []
    for output, name, count, level in (
        ("P", "n_pressure", n_pressure, noise[0]),
        ("Q", "n_inflow", n_inflow, noise[1]),
    ):
        check_count(name, count, 0)
        shares = np.sort(rng.random(count)) if irregular else np.arange(count) / max(count, 1)
        truth = windkessel_solution(np.tile(n_cycles * shares, n_replicates), R=R, C=C, R1=R1)
        parts.append(_noisy(truth, ["t"], output, level, rng))
    return _long(parts)


def heat_solution(t: Any, x: Any, *, alpha: float = 1.0) -> pd.DataFrame:
    r"""Return the heat equation's field `u`, its source `f`, and the paper's sensor `bias`.

    The field is $u = e^{-t} \sin 2\pi x$, and the source is $f = u_t - \alpha u_{xx}$.
    """
    t, x = (np.ravel(a).astype(float) for a in np.broadcast_arrays(t, x))
    u = np.exp(-t) * np.sin(2 * np.pi * x)
    bias = np.sin(4 * np.pi * x) / 3 + 2 * t**2 * (1 - t) ** 2
    return pd.DataFrame({"t": t, "x": x, "u": u, "f": (4 * np.pi**2 * alpha - 1) * u, "bias": bias})


def make_heat(
    n_u: int = 35,
    n_f: int = 20,
    *,
    alpha: float = 1.0,
    noise: tuple[float, float] = (0.2, 1.0),
    biased: bool = False,
    random_state: Any = None,
) -> tuple[pd.DataFrame, pd.Series]:
    """Simulate readings of a rod's temperature and heat source, at random points of [0, 1]².

    Parameters
    ----------
    n_u : int
        The number of readings of the temperature.
    n_f : int
        The number of readings of the source.
    alpha : float
        The diffusivity; see `heat_solution`.
    noise : (float, float)
        The standard deviations of the temperature and source readings.
    biased : bool
        Add a smooth sensor bias to the temperature.
    random_state : int, optional
        Seeds the points and the noise.

    Returns
    -------
    X : DataFrame
        Columns `t`, `x` and `output` ("u" or "f"): the long layout.
    y : Series
        The readings.
    """
    rng, parts = generator(random_state), []
    for output, count, level in (("u", n_u, noise[0]), ("f", n_f, noise[1])):
        check_count(f"n_{output}", count, 0)
        truth = heat_solution(rng.random(count), rng.random(count), alpha=alpha)
        truth["u"] += biased * truth["bias"]
        parts.append(_noisy(truth, ["t", "x"], output, level, rng))
    return _long(parts)


def _noisy(
    truth: pd.DataFrame, inputs: list[str], output: str, level: float, rng: np.random.Generator
) -> pd.DataFrame:
    return truth[inputs].assign(output=output, y=truth[output] + rng.normal(0, level, len(truth)))


def _long(parts: list[pd.DataFrame]) -> tuple[pd.DataFrame, pd.Series]:
    table = pd.concat(parts, ignore_index=True)
    return table.drop(columns="y"), table["y"]
