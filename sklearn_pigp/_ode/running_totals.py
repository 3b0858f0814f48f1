"""Notice readings that are running totals, such as the cumulative cases of an epidemic.

Each total repeats the errors of all before it. A likelihood that takes them as independent
therefore gives intervals that are far too narrow.

The check is our own heuristic. It looks at outputs whose readings are whole numbers that move one
way only, and asks two things of the steps between them. How likely is it that independent readings
would never step back? And do the steps scatter less than they should, by a chi-squared test?
"""

import numpy as np
from scipy import special

from .._base.finding import Finding
from .._base.types import Array
from .alike import Alike
from .ode_problem import ODEProblem


class Tuning:
    # A warning needs evidence that independent readings would give this rarely. Where steadiness
    # alone is not enough, never stepping back must also be less likely than the second chance.
    chance, supporting_chance = 1e-3, 0.2
    # Fewer steps than this move one way too easily by luck.
    fewest_steps = 5
    # Below a few counts, or a few units of rounding, readings move too little to tell.
    least_spread = 2


def running_totals(problem: ODEProblem, theta: Array) -> list[Finding]:
    """Report each output that looks like a running total, at `theta` of shape (1, runs, names)."""
    residuals, model, findings = problem.residuals, problem.model, []
    curves = None
    for output, where in residuals.independent.items():
        own = residuals.readings[where]
        is_step = (np.diff(own.runs) == 0) & (own.points[1:, 0] > own.points[:-1, 0])
        is_step &= (own.points[1:, 1:] == own.points[:-1, 1:]).all(axis=1)
        is_step &= (own.marks[1:] == 0) & (own.marks[:-1] == 0)
        steps = np.diff(own.values)[is_step]
        one_way = len(steps) >= Tuning.fewest_steps and (steps.min() >= 0) != (steps.max() <= 0)
        if not one_way or (own.values % 1).any():
            continue
        curves = problem.curves(theta, False) if curves is None else curves
        likelihood = model.likelihood(output)
        noise = Alike(model, residuals.readings, where).noise(theta, curves.scatter)
        variances = likelihood.variance(curves.values[:, where], *noise)
        spreads = np.sqrt(variances[0, 1:] + variances[0, :-1])[is_step]
        expected = np.diff(curves.values[0, where])[is_step]
        telling = spreads > Tuning.least_spread
        steps, expected, spreads = steps[telling], expected[telling], spreads[telling]
        never_back = special.ndtr((np.sign(steps.sum()) * expected + 0.5) / spreads).prod()
        # Neighbouring steps share a reading, which leaves two thirds of the degrees of freedom.
        freedom, scatter = 2 * len(steps) / 3, 2 * np.sum(((steps - expected) / spreads) ** 2) / 3
        is_smooth = special.chdtr(freedom, scatter) < Tuning.chance
        # Where the noise is learned, any misfit is smooth too, so that alone is not enough.
        is_supported = likelihood.is_count or never_back < Tuning.supporting_chance
        if never_back < Tuning.chance or (is_smooth and is_supported):
            message = (
                f"The readings of {output!r} look like a running total: they only ever move one "
                "way, and more steadily than independent readings would. Each then repeats the "
                "errors of all before it, so the intervals are far too narrow. Fit the changes "
                "instead: take differences, and define an output for each interval's total, as in "
                "'cases = integral(rate, t, t - 1, t)'."
            )
            findings.append(Finding("misfit", (), message))
    return findings
