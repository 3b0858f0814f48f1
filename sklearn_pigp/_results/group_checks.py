"""Find groups that the model fits far worse than it does the rest."""

import numpy as np
from scipy import special

from .._base.finding import Finding
from .._base.messages import listed
from .._problem.described import LeftOut
from .._problem.problem import Problem


class Tuning:
    # A group's residuals must be this many times the usual group's, so that the excess matters, and
    # this unlikely to arise by chance in any of the groups.
    times_as_large, chance = 2.0, 1e-3
    # More names would clutter the message.
    max_named = 5


def misfit_groups(problem: Problem, left_out: LeftOut) -> list[Finding]:
    """Report the groups whose leave-one-out residuals of one output are far too large.

    Each group's mean squared score is compared with the median group's, by an F-test that allows
    for the number of groups. A median is less precise than a mean, so it is credited with only a
    third of the readings as degrees of freedom.
    """
    runs, labels = left_out.readings.runs, problem.layout.groups
    counts = np.bincount(runs)
    present = np.flatnonzero(counts)
    if len(present) < 2:
        return []
    counts = counts[present]
    powers = np.bincount(runs, left_out.scores[0] ** 2)[present] / counts
    # One bad group inflates the noise of all, so each is compared with the usual one.
    usual = np.quantile(powers / (special.chdtri(counts, 0.5) / counts), 0.5, method="lower")
    by_chance = special.fdtri(counts, max(counts.sum() / 3, 2), 1 - Tuning.chance / len(counts))
    bar = np.maximum(Tuning.times_as_large**2, by_chance)
    bad = np.flatnonzero((powers > bar * usual) & (powers > 1))
    if not len(bad):
        return []
    bad = bad[np.argsort(-powers[bad])]
    named = listed(labels[i] for i in present[bad[: Tuning.max_named]])
    message = (
        f"The group{'s' * (len(bad) > 1)} {named} fit{'s' * (len(bad) == 1)} badly: the residuals "
        f"of {left_out.output!r} are {np.sqrt(powers[bad[0]] / usual):.1f} times the usual "
        "group's. Check the readings and signals there, or let more parameters differ with Pooled "
        "or ByGroup. inspection.compare says which of such models is better."
    )
    return [Finding("misfit", (f"noise.{left_out.output}",), message)]
