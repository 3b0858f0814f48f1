"""Look for misfit in the leave-one-out residuals.

A reading's leave-one-out residual is its distance from what all the other readings predict, and its
score is that distance in standard deviations. Under a correct model the scores are standard normal,
and neighbours do not tend to share a sign. A model that misses something leaves scores that are too
large, or alike at neighbouring readings.
"""

import numpy as np
from scipy.spatial import KDTree

from .._base.finding import Finding
from .._base.types import Array
from .._problem.described import LeftOut
from .._problem.problem import Problem

FAILED = "The fit failed"


class Tuning:
    # Fewer readings cannot show a pattern.
    fewest_readings = 8
    # Neighbouring residuals must agree by this many standard errors: about 1 in 400 by chance. A
    # weaker correlation, or a smaller mean squared score, is harmless even if it is real.
    misfit_errors, least_correlation, least_power = 2.8, 0.1, 0.01
    # A mean squared score should be 1. It must pass this bar by so many of its standard errors.
    high_power, power_errors = 2, 4
    # A hint of a pattern only prolongs a search, so the bars are low: standard errors of the
    # correlation, and the share of the readings' variance that is left in the residuals.
    hint_errors, hint_share = 2, 0.5
    # Calling a fit a failure needs high bars on both, and a strong correlation too.
    failed_errors, failed_share, failed_correlation = 3.5, 0.7, 0.5


def misfit(problem: Problem, left_out: LeftOut) -> list[Finding]:
    """Report an output whose scores are alike at neighbouring readings, or too large."""
    output, scores = left_out.output, left_out.scores[0]
    if len(scores) < Tuning.fewest_readings or not np.isfinite(scores).all() or not scores.any():
        return []
    correlation, error = _neighbour_correlation(problem, left_out, scores)
    power = float(np.mean(scores**2))
    is_alike = correlation > max(Tuning.misfit_errors * error, Tuning.least_correlation)
    if is_alike and power > Tuning.least_power:
        seen = f"are alike at neighbouring readings (correlation {correlation:.2f})"
        remedy = f"discrepancy={{{output!r}: RBF()}}"
        has_discrepancy = "discrepancy" in problem.description.added.get(output, ())
        if has_discrepancy or not problem.description.has_equation:
            remedy = "a rougher kernel, such as Matern()"
        advice = f"The model misses something systematic: try {remedy}."
    elif power > Tuning.high_power + Tuning.power_errors * np.sqrt(2 / len(scores)):
        seen = f"are {np.sqrt(power):.1f} times as large as the model expects"
        advice = "Let the noise be learned under a wider prior, or try a discrepancy."
    else:
        return []
    if problem.description.has_equation:
        advice += " inspection.suggest_terms(model) looks for a missing term."
    message = f"The leave-one-out residuals of {output!r} {seen}, so estimates may be biased."
    return [Finding("misfit", (f"noise.{output}",), f"{message} {advice}")]


def is_patterned(problem: Problem, left_out: LeftOut) -> bool:
    """Whether residuals are alike at neighbouring readings, or nearly as large as the signal.

    A search takes this as a hint to try more starts, so it is also True if there is no way to tell.
    """
    scores, values = left_out.scores[0], left_out.readings.values
    if len(scores) < Tuning.fewest_readings or not np.isfinite(scores).all():
        return True
    correlation, error = _neighbour_correlation(problem, left_out, scores)
    is_large = np.mean(left_out.residuals**2) > Tuning.hint_share * values.var()
    return correlation > Tuning.hint_errors * error or is_large


def unexplained(problem: Problem, left_out: LeftOut) -> list[Finding]:
    """Report an output that has a plain pattern, nearly all of which the fit takes for noise."""
    values, residuals = left_out.readings.values, left_out.residuals[0]
    if len(values) < Tuning.fewest_readings:
        return []
    if not np.mean(residuals**2) > Tuning.failed_share * values.var() > 0:
        return []
    correlation, error = _neighbour_correlation(problem, left_out, residuals - residuals.mean())
    if not correlation > max(Tuning.failed_errors * error, Tuning.failed_correlation):
        return []
    message = (
        f"{FAILED}: it takes nearly all of {left_out.output!r} for noise, though neighbouring "
        "readings are plainly alike, so its estimates mean nothing. Check the equation's signs and "
        "units, and that each prior covers the right order of magnitude."
    )
    return [Finding("convergence", (), message)]


def _neighbour_correlation(
    problem: Problem, left_out: LeftOut, values: Array
) -> tuple[float, float]:
    """The correlation of `values` between each reading and its two nearest, and its error."""
    (low, high), span = problem.description.box, problem.description.span
    # Readings at rest count as just beyond the rest of their run.
    points = left_out.readings.points
    points = np.where(np.isinf(points), np.clip(points, low - span, high + span), points)
    points = (points - points.min(axis=0)) / span
    if problem.layout.groups:
        # Readings of different groups are never neighbours.
        points = np.column_stack([points, 10.0 * left_out.readings.runs])
    nearest = KDTree(points).query(points, k=3)[1]
    pairs = np.sort(np.column_stack([np.arange(len(points)).repeat(3), nearest.ravel()]), axis=1)
    first, second = np.unique(pairs[pairs[:, 0] < pairs[:, 1]], axis=0).T
    return float(np.mean(values[first] * values[second]) / np.mean(values**2)), len(first) ** -0.5
