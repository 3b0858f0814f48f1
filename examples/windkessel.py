"""The paper's Windkessel model and priors, and a simulator, for the examples that use them."""

import numpy as np
import rdata

from sklearn_pigp import DifferentialOperator, PhysicsInformedGPRegressor, datasets
from sklearn_pigp.kernels import RBF, Periodic, RationalQuadratic
from sklearn_pigp.priors import HalfNormal, Normal, Uniform

PARAMETERS = {"R": Uniform(0.5, 3), "C": Uniform(0.5, 3)}
WK2 = DifferentialOperator("Q = P / R + C * diff(P, t)", ["t"], PARAMETERS)
NAMES = ["R", "C", "noise.P", "noise.Q"]
WK2_TRUTH = {"R": 1.0, "C": 1.1, "noise.P": 4, "noise.Q": 10}
# Fitted to three-element data, R stands for R1 + R2.
WK3_TRUTH = WK2_TRUTH | {"R": 1.05}

KERNELS = {
    "RBF": RBF(HalfNormal(1 / 3), HalfNormal(50)),
    "rational quadratic": RationalQuadratic(HalfNormal(1 / 3), HalfNormal(50), Uniform(0, 10)),
    "periodic": Periodic(HalfNormal(1), HalfNormal(50), Uniform(0.8, 1.2)),
}


def paper_model(kernel, discrepancy, estimator=PhysicsInformedGPRegressor, **settings):
    """WK2 under the priors of the paper's appendix, with one of its kernels."""
    periodic = Periodic(HalfNormal(1), HalfNormal(50), "kernel.period")
    missing = periodic if kernel == "periodic" else KERNELS["RBF"]
    settings = {
        "mean": Normal(100, 50),
        "noise": HalfNormal(15),
        "output_column": "output",
        **settings,
    }
    return estimator(WK2, KERNELS[kernel], discrepancy=missing if discrepancy else None, **settings)


def inflow_cycle(path=None):
    """One second of inflow at 100 even times: ours, or the paper's from its Inflow_time.rds."""
    if path is None:
        return datasets.windkessel_solution(np.arange(100) / 100)["Q"].to_numpy()
    return 0.95 * np.ravel(rdata.read_rds(path)["inflow"])[:100]


def at_times(cycle, t):
    return np.interp(t, np.arange(len(cycle)) / len(cycle), cycle, period=1)


def pressure_cycle(inflow, R, C, R1=0.0):
    """The periodic response to one cycle of inflow, harmonic by harmonic."""
    rates = 2j * np.pi * np.arange(len(inflow) // 2 + 1)
    return np.fft.irfft(np.fft.rfft(inflow) * (R1 + R / (1 + rates * R * C)), len(inflow))
