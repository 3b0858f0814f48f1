"""Find the values of any expressions along a fit, by posing it with them as further outputs."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from .._base.types import Array
from .._fitting.search import points_at
from .._problem.problem import Problem
from .._problem.queries import Query
from .._results.mixture import Mixture
from .equation_text import EquationText
from .holding import Values

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class Tuning:
    # Only rough sizes and signs are wanted, which so many readings of so many runs give.
    n_readings, n_runs = 100, 8


def surviving(
    attempt: Callable[[Sequence[_Item]], _Result], items: Sequence[_Item]
) -> Iterator[_Result]:
    """Yield the result for all the items; or, if the model refuses them, those for each half.

    An item that is refused alone is left out.
    """
    try:
        if items:
            yield attempt(items)
    except (ValueError, np.linalg.LinAlgError):
        if half := len(items) // 2:
            yield from surviving(attempt, items[:half])
            yield from surviving(attempt, items[half:])


def probed(
    problem: Problem, values: Values, source: EquationText, texts: Sequence[str]
) -> dict[str, Array]:
    """Each expression at a sample of the readings. Those that the model cannot give are missing."""
    runs = np.unique(problem.readings.runs)
    runs = runs[np.linspace(0, len(runs) - 1, Tuning.n_runs).astype(int)]
    sample = problem.readings[np.isin(problem.readings.runs, runs)].sample(Tuning.n_readings)
    sample, stem = sample[-3 * Tuning.n_readings :], source.free_name("probe")

    def attempt(some: Sequence[str]) -> dict[str, Array]:
        names, count = [f"{stem}_{index}" for index in range(len(some))], len(sample)
        lines = (f"{name} = {text}" for name, text in zip(names, some, strict=True))
        operator = source.edited(dict(enumerate(lines, start=len(source.texts))), {})
        other = problem.under(operator, problem.space.theta_of(values))
        outputs = np.repeat([*map(other.layout.outputs.index, names)], count)
        points, own = np.tile(sample.points, (len(some), 1)), np.tile(sample.runs, len(some))
        theta = other.space.theta_at(points_at(other.space, [values]))
        means = Mixture(other, theta).mean(Query(points, outputs, "physics", runs=own))
        return dict(zip(some, means.reshape(len(some), count), strict=True))

    parts = surviving(attempt, list(dict.fromkeys(texts)))
    return {text: each for part in parts for text, each in part.items() if np.isfinite(each).all()}
