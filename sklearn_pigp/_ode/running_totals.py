"""Notice readings that add up all that came before them."""

import numpy as np
from scipy import special

from .._base.finding import Finding
from .._base.types import Array
from .ode_problem import ODEProblem

# How unlikely independent scatter must be, and on how many steps that is judged.
_CHANCE, _FEWEST_STEPS = 1e-3, 5
_ODD = 0.2


def running_totals(problem: ODEProblem, theta: Array) -> list[Finding]:
    """Whole numbers that move one way only, and more steadily than independent readings would."""
    residuals, model, findings = problem.residuals, problem.model, []
    curves = None
    for output, where in residuals.independent.items():
        own = residuals.readings[where]
        is_step = (np.diff(own.runs) == 0) & (np.diff(own.points[:, 0]) > 0)
        steps = np.diff(own.values)[is_step]
        one_way = len(steps) >= _FEWEST_STEPS and (steps.min() >= 0) != (steps.max() <= 0)
        if not one_way or (own.values % 1).any():
            continue
        curves = problem.curves(theta, False).values if curves is None else curves
        likelihood = model.likelihood(output)
        variances = likelihood.variance(curves[:, where], *residuals.noise_of(output, theta, where))
        spreads = np.sqrt(variances[0, 1:] + variances[0, :-1])[is_step]
        expected = np.diff(curves[0, where])[is_step]
        # Below a few counts, or a few units of rounding, readings move too little to tell.
        telling = spreads > 2
        steps, expected, spreads = steps[telling], expected[telling], spreads[telling]
        never_back = special.ndtr((np.sign(steps.sum()) * expected + 0.5) / spreads).prod()
        # Neighbouring steps share a reading, which leaves two thirds of the degrees of freedom.
        freedom, scatter = 2 * len(steps) / 3, 2 * np.sum(((steps - expected) / spreads) ** 2) / 3
        is_smooth = special.chdtr(freedom, scatter) < _CHANCE
        # Where the noise is learned, any misfit is smooth too, so that alone is not enough.
        if never_back < _CHANCE or (is_smooth and (likelihood.is_count or never_back < _ODD)):
            message = (
                f"The readings of {output!r} look like a running total: they only ever move one "
                "way, and more steadily than independent readings would. Each then repeats the "
                "errors of all before it, so the intervals are far too narrow. Fit the changes "
                "instead: take differences, and define an output for the rate times the interval."
            )
            findings.append(Finding("misfit", (), message))
    return findings
