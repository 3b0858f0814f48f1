"""Compare models by their evidence: the probability of the readings, averaged over the priors.

See Kass and Raftery (1995), "Bayes Factors".
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.exceptions import ConvergenceWarning

from .._base.batches import pieces
from .._base.messages import warn
from .._base.progress import Progress, progress_for
from .._base.resources import evaluating
from .._base.types import Array
from .._estimator.fit_record import Fit
from .._inference.normalising import Integral, log_integral
from .._inference.optimize import Mode
from .._problem.problem import Problem
from .._results.approximation import approximate
from .._results.rivals import HOPELESS
from .inspected import fit_of, in_parallel


class Tuning:
    # A standard error of the log evidence that could misstate the odds by a third or more.
    doubtful_error = 0.15
    # Draws are evaluated so many at a time, which keeps the progress and Ctrl-C lively.
    batch = 32
    # Readings that were stored in single precision, or summed in another order, differ by less.
    rounding = 1e-6


def compare(models: Mapping[Any, Any], *, n_jobs: int | None = None, verbose: int = 0) -> Any:
    """Rank models of the same readings by how probable each makes those readings.

    The evidence averages the likelihood over the priors, so a further parameter must earn its
    place, and a needlessly wide prior counts against its model.

    Parameters
    ----------
    models : dict of fitted estimators, by name
        They may differ in anything but their readings, even in the kind of estimator.
    n_jobs : int, optional
        The number of joblib's workers that share the models.
    verbose : int
        If nonzero, show progress from the start.

    Returns
    -------
    DataFrame
        A row for each name, the best first. `log_evidence` is a natural logarithm. `probability`
        supposes that one of these models is right, and that all were equally likely beforehand.
    """
    if not isinstance(models, Mapping) or not models:
        raise ValueError(
            "models must be a dict of fitted estimators by name, such as {'linear': first, "
            f"'cubic': second}}, not {'an empty one' if models == {} else type(models).__name__}."
        )
    fits = {name: fit_of(model, f"The model {name!r}") for name, model in models.items()}
    (first, fit), *others = fits.items()
    for name, other in others:
        if fault := _difference(fit.problem, other.problem):
            raise ValueError(
                f"The models {first!r} and {name!r} were fitted to different readings: {fault}. "
                "Evidence compares only models of the same ones, so fit both to the same X and y. "
                "To model their logarithms, use likelihood='lognormal'."
            )
    with progress_for("Comparing", " batches", verbose) as tick:
        found = in_parallel(_log_evidence, list(fits.values()), n_jobs, tick)
    for name, integral in zip(fits, found, strict=True):
        if not integral.error < Tuning.doubtful_error:
            warn(
                f"The log evidence of {name!r} is uncertain by {integral.error:.1g} or more, since "
                "its posterior is far from Gaussian. See its diagnose(), and fix a parameter that "
                "the data do not determine.",
                ConvergenceWarning,
            )
    logs = np.array([integral.log_value for integral in found])
    table = pd.DataFrame(
        {"log_evidence": logs, "probability": special.softmax(logs)},
        index=pd.Index(list(fits), tupleize_cols=False),
    )
    return table.sort_values("log_evidence", ascending=False, kind="stable")


def _log_evidence(fit: Fit[Any], tick: Progress) -> Integral:
    problem = fit.problem
    points = problem.space.coordinates(np.vstack([*map(problem.space.theta_of, fit.modes)]))
    whole = _integral(problem, points, tick)
    if not problem.description.scores_more_than_readings:
        return whole
    # The evidence of the readings given the other values is that of both over that of those alone.
    others = _integral(problem.on_sample(problem.readings[:0]), points[:1], tick)
    return Integral(whole.log_value - others.log_value, float(np.hypot(whole.error, others.error)))


def _integral(problem: Problem, starts: Array, tick: Progress) -> Integral:
    """Integrate likelihood times prior, about the modes that are nearest to some points."""
    with evaluating(problem.size):
        modes = _highest([problem.refit(start, with_prior=True) for start in starts])
        shared = problem.shared(modes[0].point).integrated()
        peaks = [approximate(shared, mode.point[: len(shared.space.learned)]) for mode in modes]

        def in_batches(u: Array, gradient: bool = True) -> tuple[Array, Array]:
            parts = (u[part] for part in pieces(len(u), Tuning.batch))
            values, slopes = zip(*(counted(part, gradient) for part in parts), strict=True)
            return np.concatenate(values), np.concatenate(slopes)

        counted = tick.counting(shared.density)
        log_value, error = log_integral(in_batches, peaks)
        return Integral(log_value + shared.log_constant(peaks[0].mean), error)


def _highest(modes: Sequence[Mode]) -> list[Mode]:
    ordered = sorted(modes, key=lambda mode: -mode.value)
    return [mode for mode in ordered if not mode.value < ordered[0].value - HOPELESS]


def _difference(one: Problem, other: Problem) -> str:
    """How the readings that two problems score differ, or "" if they are the same."""
    if not (one.description.holds_its_rows and other.description.holds_its_rows):
        tables = [_moments(problem) for problem in (one, other)]
    else:
        # A date counts from an origin, which depends on the groups.
        dated = {*one.layout.origins, *other.layout.origins}
        inputs = [n for n in one.layout.inputs if n in other.layout.inputs and n not in dated]
        tables = [_scored(problem, inputs) for problem in (one, other)]
        if len(tables[0]) != len(tables[1]):
            unscored = " (`given` and exact ones do not count)" * any(
                len(table) < problem.summary.n_rows
                for table, problem in zip(tables, (one, other), strict=True)
            )
            return f"one has {len(tables[0])} and the other {len(tables[1])}{unscored}"
    if tables[0].shape == tables[1].shape:
        sizes = np.abs(np.nan_to_num(tables[0], posinf=0, neginf=0)).max(axis=0, initial=0)
        if np.isclose(tables[0], tables[1], rtol=0, atol=Tuning.rounding * sizes).all():
            return ""
    return "their values, their censoring or their places differ"


def _scored(problem: Problem, inputs: Sequence[str]) -> Array:
    """A sorted row for each reading that counts in the likelihood: its place, value and mark."""
    readings, layout = problem.readings, problem.layout
    given = [layout.outputs.index(name) for name in problem.description.given]
    readings = readings[~np.isin(readings.outputs, given) & (readings.scales > 0)]
    places = readings.points[:, [layout.inputs.index(name) for name in inputs]]
    table = np.column_stack([places, readings.values, readings.marks])
    return table[np.lexsort(table.astype(np.float32).T)]


def _moments(problem: Problem) -> Array:
    """For rows that are not at hand: the count, mean and scatter of each scored output."""
    summary, is_given = problem.summary, np.isin(problem.layout.outputs, problem.description.given)
    table = np.column_stack([summary.noisy_count, summary.mean, summary.spreads])
    table = table[(summary.noisy_count > 0) & ~is_given]
    return table[np.lexsort(table.T[::-1])]
