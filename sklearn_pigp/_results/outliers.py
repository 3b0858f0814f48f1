"""Find readings that lie grossly far from what all the others imply.

One such reading inflates the fitted noise until it looks almost ordinary, and it spoils its
neighbours' residuals. So the worst readings are set aside as suspects, in rounds, and the
leave-one-out residuals are computed again without them. At the end each suspect is judged against
the readings that remain. This is our own heuristic.
"""

import numpy as np
from scipy import special

from .._base.finding import Finding
from .._base.resources import evaluating
from .._base.types import Array
from .._data.readings import Readings
from .._problem.described import LeftOut
from .._problem.problem import Problem


class Tuning:
    # Fewer readings cannot show what is usual, and each round costs a leave-one-out pass.
    fewest_readings, max_rounds = 7, 10
    # In standard deviations of the other residuals. Each bar rises with many readings, or the
    # second with very few, so that a sound reading passes it with at most about this chance.
    suspect, suspect_chance, gross, gross_chance = 4.0, 0.005, 6.0, 0.0005
    # A neighbour's residual is spoilt by at most about two thirds of the outlier's own, so a round
    # sets aside only the readings within this share of the worst.
    share_of_worst = 0.8
    # The ratio between successive scores that counts as a gap, and a score too ordinary to count.
    gap, least_score = 1.7, 1.5
    # A miss below this share of the readings' own spread is not gross, however precise they are.
    # And a neighbour agrees with a suspect if it is this many times nearer than the prediction.
    negligible, nearer = 0.02, 5
    # More names would clutter the message, and more comparisons with neighbours would be slow.
    max_named, max_compared = 5, 50


def find_outliers(
    problem: Problem, theta: Array, left_out: list[LeftOut] | None = None, name: str | None = None
) -> list[Finding]:
    """Return a finding for each output that has gross outliers at the estimate `theta`.

    Pass `left_out` if the residuals are at hand. `name` replaces the output's own in messages.
    """
    suspects, robust = dict[str, list[LeftOut]](), problem.description.robust
    with evaluating(problem.size):
        remaining = left_out or problem.leave_one_out(theta)
        for _ in range(Tuning.max_rounds):
            parts = (out[_worst(out)] for out in remaining if out.output not in robust)
            if not (worst := [part for part in parts if len(part.readings)]):
                break
            for part in worst:
                suspects.setdefault(part.output, []).append(part)
            problem = problem.on_sample(_without(problem.readings, worst))
            remaining = problem.leave_one_out(theta)
    findings = []
    for rest in (out for out in remaining if out.output in suspects):
        suspect = LeftOut.join(suspects[rest.output])
        if len(outliers := suspect.readings[_is_gross(suspect, rest, problem.description.span)]):
            findings.append(_finding(name or rest.output, outliers, problem.layout.inputs))
    return findings


def _worst(left_out: LeftOut) -> Array:
    """Mark the most surprising readings, if they are surprising enough to be suspects."""
    scores = left_out.scores[0]
    if len(scores) < Tuning.fewest_readings or not np.isfinite(scores).all():
        return np.zeros(len(scores), dtype=bool)
    excess = np.abs(scores - np.median(scores))
    bar = max(Tuning.suspect, -special.ndtri(Tuning.suspect_chance / len(scores)))
    # A Gaussian's standard deviation is 1.4826 times its median absolute deviation.
    return excess > max(bar * 1.4826 * np.median(excess), Tuning.share_of_worst * excess.max())


def _without(readings: Readings, parts: list[LeftOut]) -> Readings:
    """The readings that are in none of the `parts`."""
    kept = np.ones(len(readings), dtype=bool)
    for own in (part.readings for part in parts):
        kept &= (readings.outputs != own.outputs[0]) | ~np.isin(readings.rows, own.rows)
    return readings[kept]


def _is_gross(suspects: LeftOut, rest: LeftOut, span: Array) -> Array:
    """Mark the suspects that stand clear of the `rest`. `span` is each input's range.

    A gross outlier has a score far beyond the rest's, with a gap below it. It also misses by a
    visible amount, and disagrees with the readings beside it.
    """
    count, others = len(rest.readings), rest.readings
    bar = max(Tuning.gross, -special.stdtrit(max(count - 3, 2), Tuning.gross_chance / count))
    scores, misses = np.abs(suspects.scores[0]), np.abs(suspects.residuals[0])
    # The tail of heavy-tailed scatter continues without a gap. Gross outliers lie beyond one.
    ranked = np.sort(np.append(scores, np.abs(rest.scores[0]).max()))[::-1]
    is_high = ranked[:-1] > max(bar * rest.scores.std(), Tuning.least_score)
    least = ranked[:-1][is_high & (ranked[:-1] > Tuning.gap * ranked[1:])].min(initial=np.inf)
    gross = (scores >= least) & (misses > Tuning.negligible * others.values.std())
    # A reading that agrees with one beside it marks a sudden change, which is a misfit.
    for index in np.flatnonzero(gross)[: Tuning.max_compared]:
        distances = (((others.points - suspects.readings.points[index]) / span) ** 2).sum(axis=1)
        # Readings of other runs count as far away.
        distances += 100 * (others.runs != suspects.readings.runs[index])
        beside = others.values[np.argsort(distances)[: 2 * len(span) + 2]]
        nearest = np.abs(beside - suspects.readings.values[index]).min()
        gross[index] = nearest > misses[index] / Tuning.nearer
    return gross


def _finding(output: str, outliers: Readings, inputs: tuple[str, ...]) -> Finding:
    named = []
    for index in np.argsort(outliers.rows)[: Tuning.max_named]:
        place = zip(inputs[:3], outliers.points[index], strict=False)
        where = ", ".join(f"{name} = {value:g}" for name, value in place)
        named.append(f"row {outliers.rows[index]} ({where}) reads {outliers.values[index]:g}")
    if len(outliers) > Tuning.max_named:
        named.append(f"and there are at least {len(outliers) - Tuning.max_named} more")
    message = (
        f"{output!r} has {'gross outliers' if len(outliers) > 1 else 'a gross outlier'}, which can "
        f"spoil every estimate. Counting from 0, {'; '.join(named)}. Set a mistake or a code for "
        '"missing" to NaN, and fit again.'
    )
    return Finding("outlier", (f"noise.{output}",), message)
