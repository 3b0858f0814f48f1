"""Find groups that the model fits far worse than it does the rest."""

import numpy as np
from scipy import special

from .._base.finding import Finding
from .._base.messages import listed
from .._problem.described import LeftOut
from .._problem.problem import Problem

_TIMES_AS_LARGE, _CHANCE, _MAX_NAMED = 2.0, 1e-3, 5


def misfit_groups(problem: Problem, left_out: LeftOut) -> list[Finding]:
    runs, labels = left_out.readings.runs, problem.layout.groups
    counts = np.bincount(runs)
    present = np.flatnonzero(counts)
    if len(present) < 2:
        return []
    counts = counts[present]
    powers = np.bincount(runs, left_out.scores[0] ** 2)[present] / counts
    # One bad group inflates the noise of all, so each is compared with the usual one.
    usual = np.quantile(powers / (special.chdtri(counts, 0.5) / counts), 0.5, method="lower")
    bar = np.maximum(
        _TIMES_AS_LARGE**2,
        special.fdtri(counts, max(counts.sum() / 3, 2), 1 - _CHANCE / len(counts)),
    )
    bad = np.flatnonzero((powers > bar * usual) & (powers > 1))
    if not len(bad):
        return []
    bad = bad[np.argsort(-powers[bad])]
    message = (
        f"The group{'s' * (len(bad) > 1)} {listed(labels[i] for i in present[bad[:_MAX_NAMED]])} "
        f"fit{'s' * (len(bad) == 1)} badly: the residuals of {left_out.output!r} are "
        f"{np.sqrt(powers[bad[0]] / usual):.1f} times the usual group's. Check the readings and "
        "signals there, or let more parameters differ with Pooled or ByGroup."
    )
    return [Finding("misfit", (f"noise.{left_out.output}",), message)]
