"""The Runge–Kutta methods, as tables of coefficients.

The explicit method is cheap, but on a stiff system (one with a decay much faster than the solution
changes) it is stable only with tiny steps. The implicit method solves an equation at each stage,
and in return damps arbitrarily fast decays: it is L-stable.

Sources: Dormand and Prince (1980), "A Family of Embedded Runge–Kutta Formulae"; Kennedy and
Carpenter (2003), "Additive Runge–Kutta Schemes for Convection–Diffusion–Reaction Equations".
"""

import numpy as np
from scipy.integrate import RK45

from .records import Method


def _method(a: np.ndarray, error: np.ndarray, dense: np.ndarray, order: float) -> Method:
    a, error, dense = (np.array(each, dtype=float, order="C") for each in (a, error, dense))
    return Method(a, a.sum(axis=1), error, dense, order)


def _dormand_prince() -> Method:
    """The explicit method of order 5, with an error estimate and an interpolant of order 4."""
    a = np.zeros((7, 7))
    # SciPy holds the numbers.
    a[:6, :5], a[6, :6] = RK45.A, RK45.B
    return _method(a, RK45.E, RK45.P, 5.0)


def _kennedy_carpenter() -> Method:
    """The implicit method of order 4: the implicit half of the paper's ARK4(3)6L[2]SA.

    It is an ESDIRK method: the first stage is explicit, and the others share one diagonal entry.
    """
    a = np.diag([0, *[1 / 4] * 5])
    a[1, :1] = 1 / 4
    a[2, :2] = 8611 / 62500, -1743 / 31250
    a[3, :3] = 5012029 / 34652500, -654441 / 2922500, 174375 / 388108
    a[4, :2] = 15267082809 / 155376265600, -71443401 / 120774400
    a[4, 2:4] = 730878875 / 902184768, 2285395 / 8070912
    a[5, :5] = 82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211
    lower = [4586570599 / 29645900160, 0, 178811875 / 945068544, 814220225 / 1159782912]
    lower += [-3700637 / 11593932, 61727 / 225920]
    # Hermite's cubic through the values and rates at both ends.
    dense = np.outer(a[5], [0, 3, -2])
    dense[0] += 1, -2, 1
    dense[5] += 0, -1, 1
    return _method(a, a[5] - lower, dense, 4.0)


EXPLICIT, IMPLICIT = _dormand_prince(), _kennedy_carpenter()
# The backward Euler method, for a pilot. However long its steps, it turns no amount negative.
ROUGH = _method(np.diag([0, 1]), np.array([-0.5, 0.5]), np.array([[0], [1]]), 2.0)
