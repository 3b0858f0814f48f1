"""Find how far a solution takes the arguments of its tables and unknown functions."""

import numpy as np

from .._base.types import Array
from .._data.signal_checks import last_by_run
from .course import Course
from .integrator import Effort, Integrator
from .legs import Drive


class Tuning:
    # Besides at the times asked for, a run is looked at on this many even times.
    n_even_times = 300


def argument_values(
    integrator: Integrator, drive: Drive, runs: Array, times: Array, theta: Array, effort: Effort
) -> dict[str, Array]:
    """By function, its arguments' finite values at some times of runs, and on the way to those.

    `theta` has shape (batch, runs, names).
    """
    flow, used, found = integrator.flow, np.unique(runs), dict[str, Array]()
    if not flow.lookups:
        return found
    starts, is_finite = drive.starts[used], np.isfinite(times)
    lengths = last_by_run(times[is_finite], runs[is_finite], len(drive.starts))[used] - starts
    even = starts[:, None] + np.outer(
        np.maximum(lengths, 0), np.linspace(0, 1, Tuning.n_even_times)
    )
    times, runs = np.append(even, times), np.append(np.repeat(used, Tuning.n_even_times), runs)
    for number, (name, _) in enumerate(flow.lookups, start=len(flow.outputs)):
        course = Course(integrator, drive, runs, times, 0 * runs + number)
        values = course.solve(theta, effort, False).values
        found[name] = np.append(found.get(name, []), values[np.isfinite(values)])
    return found


def ranges_of(values: dict[str, Array]) -> dict[str, tuple[float, float]]:
    """The lowest and the highest of each function's arguments, if it has any."""
    return {n: (float(each.min()), float(each.max())) for n, each in values.items() if len(each)}
