"""Choose the next readings: a locally optimal design, given what the fit already knows.

See Atkinson, Donev and Tobias (2007), "Optimum Experimental Designs, with SAS".
"""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from .._base.messages import check_count, listed, suggestion, warn
from .._base.progress import Progress, progress_for
from .._base.resources import evaluating
from .._base.types import Array
from .._data.columns import as_frame
from .._data.event_rows import read_timeline
from .._data.groups import group_number
from .._data.layout import Layout, per_cell
from .._data.lazy import in_memory
from .._data.timeline import Timeline
from .._operators.parsing import as_list
from .._problem.problem import Problem
from .._problem.queries import Query
from .._problem.runs import RunsProblem
from .._results.mixture import Mixture
from .._results.prediction_methods import starts_anew
from .._results.summary_table import derived_values, root_and_score
from .inspected import fit_of, in_parallel
from .prospects import Prospects
from .selection import Selection, Target


class Tuning:
    # Correlated readings need a covariance for each step of each parameter, so a run keeps at most
    # so many: half for teaching most alone, and half spread evenly.
    most_correlated = 600
    # In standard deviations: a step over which a target is linear, and that outgrows rounding.
    step = 1e-4
    # Readings that leave every target this share of its deviation are not worth taking.
    useless_share = 0.9999
    # New readings whose noise is beyond the fitted ones' by this factor were hardly meant to be.
    unlike = 2.0


class _Run(NamedTuple):
    """One run's problem, its parameters with a root of their covariance, and its candidates."""

    problem: RunsProblem
    theta: Array
    root: Array
    query: Query


def next_measurements(
    model: Any,
    candidates: Any,
    n: int = 1,
    target: Any = None,
    output: Any = None,
    *,
    noise_scale: Any = None,
    new_run: bool | None = None,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> Any:
    """Choose the readings that would teach most about some parameters, beyond what is known.

    Parameters
    ----------
    model : fitted estimator
    candidates : table or array
        Where a reading could be taken, in the layout of X. It may hold new groups, with their own
        signals and doses. A row that gives a dose is not chosen. To allow replicates, repeat a row.
    n : int
        The number of readings.
    target : str or list of str, optional
        Parameters or derived quantities, or a group's own, as in "k[7]". By default, all the
        learned physical parameters. Of several, the determinant of their covariance is minimised.
    output : str or list of str, optional
        What may be read. By default, what each row's label says, or else any measured output.
    noise_scale : number or array of shape (rows,), optional
        As in `fit`, for the new readings. It is 1 by default.
    new_run : bool, optional
        As in `predict`.
    n_jobs : int, optional
        The number of joblib's workers that share the groups.
    verbose : int
        If nonzero, show progress from the start.

    Returns
    -------
    DataFrame
        The chosen rows of `candidates`, the most useful first, with the `output` to read. A column
        such as `sd.k` has a target's expected standard deviation after that row and those above it.
    """
    fit = fit_of(model)
    check_count("n", n, 1)
    (candidates,) = in_memory(candidates)
    if candidates is None or not np.size(candidates):
        raise ValueError("candidates has no rows. Give a table like X, of where you could measure.")
    fitted, frame = fit.problem, as_frame(candidates, "candidates")
    problem = fitted.as_new_run() if starts_anew(fitted.layout, new_run, frame) else fitted
    if (timeline := read_timeline(problem.layout, frame)) is not None:
        problem = problem.along(timeline, wary=new_run is None)
    rows, query = _possible_readings(problem, frame, timeline, output)
    query = replace(query, scales=_scales(fitted, query, rows, noise_scale, len(frame)))
    is_seen = _within_limits(problem, fitted.space.theta_of(fit.modes[0]), query)
    rows, query = rows[is_seen], query[is_seen]
    if n > len(query):
        raise ValueError(
            f"n is {n}, but the candidates offer only {len(query)} readings"
            + " within the limits of detection" * (not is_seen.all())
            + ". Add rows, or repeat some to allow replicates."
        )
    assert query.runs is not None
    numbers = np.unique(query.runs).tolist()
    names = _target_names(problem, target, numbers)

    with progress_for("Choosing readings", " steps", verbose) as tick:
        mode = fitted.space.theta_of(fit.modes[0])
        root, _, widened = root_and_score(fitted, mode, 0.95, fit.point_estimate != "mle")
        point, whole = fitted.space.coordinates(widened)[0], problem.completed(mode)
        with evaluating(fitted.size):
            thetas, roots = fitted.spread_by_run(point, root)

        def run_of(number: int) -> _Run:
            one, like = problem.one_group(number, whole)[0], min(number, len(thetas) - 1)
            own = replace(query[query.runs == number], runs=None)
            return _Run(cast(RunsProblem, one), thetas[like], roots[like], own)

        targets = [_target(problem, name, point, root, run_of) for name in names]
        found = in_parallel(_prospects, [*map(run_of, numbers)], n_jobs, tick)
        kept, prospects = (
            dict(zip(numbers, each, strict=True)) for each in zip(*found, strict=True)
        )
        selection = Selection(prospects, targets, len(root))
        picks = selection.best(min(n, sum(map(len, kept.values()))), tick)
    deviations = np.array([selection.deviations(picks[:count]) for count in range(len(picks) + 1)])
    if (deviations[-1] >= Tuning.useless_share * deviations[0]).all():
        warn(
            f"No candidate teaches anything about {listed(names)}, so the choice is arbitrary. Try "
            "another output, other signals, or a wider range."
        )
    chosen = [np.flatnonzero(query.runs == run)[kept[run][position]] for run, position in picks]
    table = _headed(problem.layout, frame).iloc[rows[chosen]].copy()
    outputs = [problem.layout.outputs[index] for index in query.outputs[chosen]]
    for column in {"output", problem.layout.label_name or "output"}:
        table[column] = outputs
    return table.assign(**{f"sd.{name}": deviations[1:, i] for i, name in enumerate(names)})


def _possible_readings(
    problem: Problem, frame: pd.DataFrame, timeline: Timeline | None, output: Any
) -> tuple[Array, Query]:
    """Each reading that the candidates allow, and the row that it comes from."""
    layout, description = problem.layout, problem.description
    outputs = as_list(output)
    has_labels = layout.is_long and layout._columns(frame).labels is not None
    if output is None and not has_labels:
        measured = zip(layout.outputs, problem.summary.noisy_count, strict=True)
        outputs = [name for name, count in measured if count and name not in description.given]
    if not outputs and not (output is None and has_labels):
        raise ValueError("There is no output to read. Name one, or a list of them, in `output`.")
    is_open = np.ones(len(frame), dtype=bool) if timeline is None else ~timeline.is_dose
    if layout.has_doses:
        is_open &= layout.records(frame).may_be_read
    if not len(rows := np.flatnonzero(is_open)):
        raise ValueError(
            "Every row of candidates gives a dose. Add rows for the possible readings."
        )
    asked = [layout.query(frame, each) for each in outputs or [None]]
    points, runs, wanted = (
        np.concatenate([each[rows] for each in a]) for a in zip(*asked, strict=True)
    )
    rows = np.tile(rows, len(asked))
    if (
        has_labels
        and outputs
        and (is_own := layout.query(frame, None)[2][rows, 0] == wanted[:, 0]).any()
    ):
        rows, points, runs, wanted = (each[is_own] for each in (rows, points, runs, wanted))
    problem.check_points(points, runs)
    for name in {layout.outputs[index] for index in wanted[:, 0]} - {*description.known_noises}:
        raise ValueError(
            f"The noise of {name!r} is unknown, since the fit had no readings of it. Say what you "
            f"expect with noise={{{name!r}: value}}, and fit again."
        )
    return rows, Query(points, wanted[:, 0], "reading", True, runs)


def _scales(fitted: Problem, query: Query, rows: Array, given: Any, n_rows: int) -> Array | None:
    """The new readings' noise scales. It warns if the default is unlike the fitted ones."""
    if given is not None:
        scales = per_cell(
            np.full(n_rows, given) if np.isscalar(given) else given, (n_rows, 1), "noise_scale"
        )
        if not (np.isfinite(scales[rows, 0]) & (scales[rows, 0] > 0)).all():
            raise ValueError("noise_scale must be positive and finite for every possible reading.")
        return scales[rows, 0]
    readings = fitted.readings[fitted.readings.scales > 0]
    for index in np.unique(query.outputs):
        own = readings.scales[readings.outputs == index]
        if len(own) and not own.min() / Tuning.unlike < 1 < Tuning.unlike * own.max():
            warn(
                f"The fitted readings of {fitted.layout.outputs[index]!r} have a noise_scale of "
                f"about {np.median(own):.3g}, and the new ones are taken to have 1. Pass "
                "noise_scale."
            )
    return None


def _within_limits(problem: Problem, theta: Array, query: Query) -> Array:
    """Mark the readings that are not expected beyond a limit at which fitted ones were censored."""
    censored, is_seen = (
        problem.readings[problem.readings.marks != 0],
        np.ones(len(query), dtype=bool),
    )
    if not len(censored):
        return is_seen
    means = Mixture(problem, problem.completed(theta)).mean(replace(query, include_noise=False))
    for output, mark in set(zip(censored.outputs.tolist(), censored.marks.tolist(), strict=True)):
        limit = np.min(
            mark * censored.values[(censored.outputs == output) & (censored.marks == mark)]
        )
        is_seen &= (query.outputs != output) | (mark * means > limit)
    return is_seen


def _prospects(run: _Run, tick: Progress) -> tuple[Array, Prospects]:
    """The positions of the candidates that stay in the running, and what they would tell."""
    tick()
    problem, kept = run.problem.ready_at(run.theta[None]), np.arange(len(run.query))
    is_joint, half = problem.description.smooths_readings, Tuning.most_correlated // 2
    if is_joint and len(kept) > Tuning.most_correlated:
        alone = Prospects.of(problem, run.theta, run.root, run.query, False).further([], kept)
        best = np.argsort(-(alone**2).sum(axis=(1, 2)))[:half]
        kept = np.union1d(best, np.linspace(0, len(kept) - 1, half).astype(int))
    return kept, Prospects.of(problem, run.theta, run.root, run.query[kept], is_joint)


def _target_names(problem: Problem, target: Any, runs: list[int]) -> list[str]:
    """The user's targets, or else the physical parameters: typical values, or those of the runs."""
    if target is not None:
        if not (names := list(dict.fromkeys(map(str, as_list(target))))):
            raise ValueError("target is empty. Name a parameter, or leave it as None for all.")
        return names
    one = problem.one_group(0, np.ones((1, len(problem.space.names))))[0].space.shared
    levels = {function.level for function in problem.description.functions.values()}
    for role in ("physical", "initial"):
        found = [n for n in one.learned if one.by_name[n].role == role and n not in levels]
        own = [name for name in found if name not in problem.space.shared.names]
        names = [name for name in found if name not in own]
        names += [f"{name}[{problem.layout.groups[run]}]" for run in runs for name in own]
        if names:
            return names
    raise ValueError(
        "The model learns no physical parameter. Name a target among "
        f"{listed(problem.space.shared.shown)}."
    )


def _target(problem: Problem, name: str, point: Array, root: Array, run_of: Any) -> Target:
    """A target's slopes along the columns of the shared `root`, or of its group's."""
    (plain, bracket, label), space = name.partition("["), problem.space.shared
    number = group_number(problem.layout.groups, label[:-1]) if bracket else None
    if number is None:
        steps = Tuning.step * np.vstack([root.T, -root.T])
        owner, theta = problem, space.theta_at(point[: len(root)] + steps)
    else:
        owner, own, own_root, _ = run_of(number)
        space, theta = owner.space, own + Tuning.step * np.vstack([own_root.T, -own_root.T])
    values = dict(zip(space.names, theta.T, strict=True))
    found = values.get(plain, derived_values(owner, plain, values))
    if found is None or (bracket and number is None) or not space.public([plain]):
        known = [*problem.space.shown, *problem.description.derived]
        raise ValueError(
            f"The target {name!r} is not a learned parameter or a derived quantity; those are "
            f"{listed(known)}. One that differs by group needs a label, as in 'k[7]'."
            + suggestion(name, known)
        )
    if plain in space.names and space.by_name[plain].role in ("spread", "correlation"):
        raise ValueError(
            f"{name!r} is learned from more groups, hardly from when they are read, so it cannot "
            "be a target. Target the typical value, or a group's own, as in 'k[7]'."
        )
    if not np.ndim(found) or not np.ptp(found):
        raise ValueError(f"The target {name!r} is fixed, so no reading can teach anything of it.")
    return Target(np.subtract(*np.split(found, 2)) / (2 * Tuning.step), number)


def _headed(layout: Layout, frame: pd.DataFrame) -> pd.DataFrame:
    """A table whose columns have no headers, with the names of those that can be told."""
    if any(isinstance(name, str) for name in frame.columns):
        return frame
    found = layout._columns(frame)
    roles = dict(zip(layout.inputs, found.inputs, strict=True)) | found.signals
    roles |= {
        layout.label_name or "output": found.labels,
        layout.group_name or "group": found.groups,
    }
    return frame.rename(columns={c.name: name for name, c in roles.items() if c is not None})
