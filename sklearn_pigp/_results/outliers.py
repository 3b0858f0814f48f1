"""Find readings that lie grossly far from what all the others imply.

One such reading inflates the fitted noise until it looks almost ordinary, and it spoils its
neighbours' residuals. So suspects are set aside in turn, and judged against those that remain.
"""

import numpy as np
from scipy import special

from .._base.finding import Finding
from .._base.resources import evaluating
from .._base.types import Array
from .._data.readings import Readings
from .._problem.described import LeftOut
from .._problem.problem import Problem

_FEWEST_READINGS, _MAX_ROUNDS, _MAX_NAMED = 7, 10, 5
# In standard deviations of the other residuals; more where few readings leave those uncertain.
_SUSPECT, _GROSS = 4.0, 6.0
_BREAK = 1.7
# A miss below this share of the readings' own spread is not gross, however precise they are.
_NEGLIGIBLE = 0.02


def find_outliers(
    problem: Problem, theta: Array, left_out: list[LeftOut] | None = None, name: str | None = None
) -> list[Finding]:
    """A finding for each output that has any. `name` replaces the output's own in messages."""
    suspects: dict[str, list[LeftOut]] = {}
    with evaluating(problem.size):
        remaining = left_out or problem.leave_one_out(theta)
        for _ in range(_MAX_ROUNDS):
            worst = [
                part
                for out in remaining
                if out.output not in problem.description.robust
                and len((part := out[_worst(out)]).readings)
            ]
            if not worst:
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
    """Marks the most surprising readings, if they are suspect."""
    scores = left_out.scores[0]
    if len(scores) < _FEWEST_READINGS or not np.isfinite(scores).all():
        return np.zeros(len(scores), dtype=bool)
    excess = np.abs(scores - np.median(scores))
    bar = max(_SUSPECT, -special.ndtri(0.005 / len(scores))) * 1.4826 * np.median(excess)
    # A neighbour's residual is spoilt by at most about two thirds of the outlier's own.
    return excess > max(bar, 0.8 * excess.max())


def _without(readings: Readings, parts: list[LeftOut]) -> Readings:
    kept = np.ones(len(readings), dtype=bool)
    for own in (part.readings for part in parts):
        kept &= (readings.outputs != own.outputs[0]) | ~np.isin(readings.rows, own.rows)
    return readings[kept]


def _is_gross(suspects: LeftOut, rest: LeftOut, span: Array) -> Array:
    count, others = len(rest.readings), rest.readings
    bar = max(_GROSS, -special.stdtrit(max(count - 3, 2), 0.0005 / count))
    scores, misses = np.abs(suspects.scores[0]), np.abs(suspects.residuals[0])
    # The tail of heavy-tailed scatter runs on without a break. Gross outliers lie beyond one.
    ranked = np.sort(np.append(scores, np.abs(rest.scores[0]).max()))[::-1]
    breaks = (ranked[:-1] > _BREAK * ranked[1:]) & (ranked[:-1] > max(bar * rest.scores.std(), 1.5))
    least = ranked[:-1][breaks].min(initial=np.inf)
    gross = (scores >= least) & (misses > _NEGLIGIBLE * others.values.std())
    # A reading that agrees with one beside it marks a sudden change, which is a misfit.
    for index in np.flatnonzero(gross)[: 10 * _MAX_NAMED]:
        distances = (((others.points - suspects.readings.points[index]) / span) ** 2).sum(axis=1)
        distances += 100 * (others.runs != suspects.readings.runs[index])
        beside = others.values[np.argsort(distances)[: 2 * len(span) + 2]]
        gross[index] = np.abs(beside - suspects.readings.values[index]).min() > misses[index] / 5
    return gross


def _finding(output: str, outliers: Readings, inputs: tuple[str, ...]) -> Finding:
    named = []
    for index in np.argsort(outliers.rows)[:_MAX_NAMED]:
        place = zip(inputs[:3], outliers.points[index], strict=False)
        where = ", ".join(f"{name} = {value:g}" for name, value in place)
        named.append(f"row {outliers.rows[index]} ({where}) reads {outliers.values[index]:g}")
    if len(outliers) > _MAX_NAMED:
        named.append(f"and there are at least {len(outliers) - _MAX_NAMED} more")
    message = (
        f"{output!r} has {'gross outliers' if len(outliers) > 1 else 'a gross outlier'}, which can "
        f"spoil every estimate. Counting from 0, {'; '.join(named)}. Set a mistake or a code for "
        '"missing" to NaN, and fit again.'
    )
    return Finding("outlier", (f"noise.{output}",), message)
