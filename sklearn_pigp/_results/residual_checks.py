"""Under a correct model, leave-one-out residuals are standard, and unlike their neighbours'."""

import numpy as np
from scipy.spatial import KDTree

from .._base.finding import Finding
from .._base.types import Array
from .._problem.described import LeftOut
from .._problem.problem import Problem

# Neighbouring residuals must agree by this many standard errors: about 1 in 400 by chance.
_MISFIT_SCORE = 2.8
_MIN_CORRELATION = 0.1
_FEWEST_READINGS = 8
FAILED = "The fit failed"


def misfit(problem: Problem, left_out: LeftOut) -> list[Finding]:
    output, scores = left_out.output, left_out.scores[0]
    if len(scores) < _FEWEST_READINGS or not np.isfinite(scores).all() or not scores.any():
        return []
    correlation, error = _likeness(problem, left_out, scores)
    power = float(np.mean(scores**2))
    if correlation > max(_MISFIT_SCORE * error, _MIN_CORRELATION) and power > 0.01:
        seen = f"are alike at neighbouring readings (correlation {correlation:.2f})"
        advice = f"The model misses something systematic: try discrepancy={{{output!r}: RBF()}}."
        has_discrepancy = "discrepancy" in problem.description.added.get(output, ())
        if has_discrepancy or not problem.description.has_equation:
            advice = (
                "The model misses something systematic: try a rougher kernel, such as Matern()."
            )
    elif power > 2 + 4 * np.sqrt(2 / len(scores)):
        seen = f"are {np.sqrt(power):.1f} times as large as the model expects"
        advice = "Let the noise be learned under a wider prior, or try a discrepancy."
    else:
        return []
    message = (
        f"The leave-one-out residuals of {output!r} {seen}, so estimates may be biased. {advice}"
    )
    return [Finding("misfit", (f"noise.{output}",), message)]


def is_patterned(problem: Problem, left_out: LeftOut) -> bool:
    """Whether residuals are alike at neighbouring readings, or nearly as large as the signal."""
    scores, values = left_out.scores[0], left_out.readings.values
    if len(scores) < _FEWEST_READINGS or not np.isfinite(scores).all():
        return True
    correlation, error = _likeness(problem, left_out, scores)
    return correlation > 2 * error or np.mean(left_out.residuals**2) > 0.5 * values.var()


def unexplained(problem: Problem, left_out: LeftOut) -> list[Finding]:
    """An output with a plain pattern, all of which the fit has put down to noise."""
    values, residuals = left_out.readings.values, left_out.residuals[0]
    if len(values) < _FEWEST_READINGS or not np.mean(residuals**2) > 0.7 * values.var() > 0:
        return []
    correlation, error = _likeness(problem, left_out, residuals - residuals.mean())
    if not correlation > max(3.5 * error, 0.5):
        return []
    message = (
        f"{FAILED}: it takes nearly all of {left_out.output!r} for noise, though neighbouring "
        "readings are plainly alike, so its estimates mean nothing. Check the equation's signs and "
        "units, and that each prior covers the right order of magnitude."
    )
    return [Finding("convergence", (), message)]


def _likeness(problem: Problem, left_out: LeftOut, values: Array) -> tuple[float, float]:
    """The correlation between each value and its two nearest, with its standard error."""
    points = left_out.readings.points
    points = (points - points.min(axis=0)) / problem.description.span
    if problem.layout.groups:
        # Readings of different groups are never neighbours.
        points = np.column_stack([points, 10.0 * left_out.readings.runs])
    nearest = KDTree(points).query(points, k=3)[1]
    pairs = np.sort(
        np.column_stack([np.repeat(np.arange(len(points)), 3), nearest.ravel()]), axis=1
    )
    first, second = np.unique(pairs[pairs[:, 0] < pairs[:, 1]], axis=0).T
    return float(np.mean(values[first] * values[second]) / np.mean(values**2)), len(first) ** -0.5
