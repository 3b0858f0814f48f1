"""The profile likelihood of one quantity, and the interval that it gives.

The profile is the highest log-likelihood at each value of the quantity. The interval holds the
values at which it is within half a χ² quantile of its top (Venzon and Moolgavkar, 1988). A walk
goes out from the top on each side, and each refit starts where the last two point.

A score, here, is the root of twice the fall from the top. About a Gaussian peak, it is the distance
in standard deviations.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Bunch

from .._base.messages import holding_warnings, listed, suggestion, warn
from .._base.progress import Progress, progress_for
from .._base.resources import evaluating
from .._estimator.fit_record import Fit
from .._problem.problem import Problem
from .._results.prediction_methods import interval_ends
from .._results.summary_table import derived_values, shared_derived, summary_of_estimate
from .holding import Held, Holder, Values
from .inspected import by_name, fit_of, in_parallel


class Tuning:
    # A step aims to raise the score by the first number. One that raises it by more than the second
    # may have left the valley, so it is taken again at a third of its length.
    rise, largest_rise = 0.3, 0.9
    # A step that must shrink below this share of the longest so far has met a cliff.
    shortest_share = 1e-4
    # No step takes a quantity further than tenfold, and a walk has ample steps for its reach.
    longest_step, max_steps = float(np.log(10)), 200
    # An end is open if the profile stays high for this factor beyond the estimate and the prior.
    reach = 1e3
    # The walk goes this much further than the end, in score, so that a plot shows the crossing.
    overshoot = 0.15
    # An end is refined until its score is this close, which a few interpolations reach.
    end_error, max_refinements = 1e-3, 8
    # A positive parameter that has moved by this factor may be where it has no slope to return by.
    strayed = 100.0
    # A rise above the top that is no mere rounding, and how often the walks may start again at one.
    higher, max_restarts = 0.01, 3
    # Halfway from zero to the end, a peak at zero has fallen by a quarter. It has by this share if
    # the true peak is two deviations below zero.
    straight_share = 0.46


class Profile(Bunch):
    """A Bunch whose `values` are its entry of that name, and not the method that a dict has."""

    @property
    def values(self) -> Any:
        return self["values"]


class _Point(NamedTuple):
    """A point of the profile, at a `place` on the walk's scale."""

    place: float
    height: float
    values: Values


def profile(
    model: Any, name: str, level: float = 0.95, *, n_jobs: int | None = None, verbose: int = 0
) -> Bunch:
    """Find how far a quantity can move before the readings object, whatever the others do.

    The quantity is held at one value after another, and everything else is fitted again. This is
    its profile likelihood. The priors play no part, but that a positive parameter stays positive.

    Parameters
    ----------
    model : fitted estimator
    name : str
        A row of `model.summary()`: a learned parameter that all groups share, or a derived
        quantity.
    level : float
        The confidence level of the interval.
    n_jobs : int, optional
        The number of joblib's workers that share the two sides.
    verbose : int
        If nonzero, show progress from the start.

    Returns
    -------
    Bunch
        `values` are in rising order, and `log_likelihood` is the highest at each. `low` and `high`
        are the interval's ends, at which that falls to `threshold`. An end that the data leave open
        is infinite. `estimate` is the value at the top, and `name` and `level` are as given.
    """
    fit, score = fit_of(model), float(special.ndtri(interval_ends(level)[1]))
    holder = Holder(fit.problem, _checked_name(fit.problem, name))
    with progress_for("Profiling", " refits", verbose) as tick, holding_warnings():
        walk, points = _Walk.of(fit, holder, score), list[_Point]()
        peaks = [walk.point(holder.best(mode)) for mode in (walk.home, *fit.modes[1:])]
        for _ in range(Tuning.max_restarts):
            top = max(peaks, key=lambda point: point.height)
            spans, points = _explored(walk, top, peaks, n_jobs, tick)
            best = max(points, key=lambda point: point.height)
            if best.height < top.height + Tuning.higher:
                break
            peaks.append(max(best, walk.point(holder.best(best.values)), key=lambda p: p.height))
    ends = [walk.value(end) for end in (min(spans)[0], max(high for _, high in spans))]
    _warn_of_doubts(walk, spans, points, is_settled=best.height < top.height + Tuning.higher)
    by_value = {walk.value(p.place): p.height for p in sorted(points, key=lambda p: p.height)}
    values = np.array(sorted(value for value, height in by_value.items() if height > -np.inf))
    heights = np.array([by_value[value] for value in values])
    if walk.is_positive and ends[0] == -np.inf and ends[1] < np.inf:
        fall = top.height - np.interp(ends[1] / 2, values, heights)
        if fall > Tuning.straight_share * score**2 / 2:
            warn(
                f"The readings would take {name!r} below zero, which its prior rules out, so this "
                "interval is too narrow. Allow negative values, or check the equation."
            )
    return Profile(
        name=name,
        level=level,
        values=values,
        log_likelihood=heights,
        estimate=walk.value(top.place),
        threshold=top.height - score**2 / 2,
        low=ends[0],
        high=ends[1],
    )


@dataclass(frozen=True)
class _Walk:
    """How one profile is followed.

    A place is the quantity's logarithm if it `is_positive`, and otherwise its inverse hyperbolic
    sine in units of `size`, which is logarithmic far from zero. `home` is the posterior's mode.
    `first_step` and `limits` are places, and `score` is that of the interval's ends.
    """

    holder: Holder
    home: Values
    is_positive: bool
    size: float
    score: float
    first_step: float
    limits: tuple[float, float]

    @classmethod
    def of(cls, fit: Fit[Any], holder: Holder, score: float) -> "_Walk":
        problem, space = fit.problem, fit.problem.space.shared
        with evaluating(problem.size):
            start = problem.space.coordinates(problem.space.theta_of(fit.modes[0]))[0]
            home = by_name(problem.space, problem.refit(start, with_prior=True).point)
        table = summary_of_estimate(
            problem, problem.space.theta_of(home), (0.05, 0.95), with_prior=True
        )
        estimate, sd = table.loc[holder.name, ["estimate", "sd"]]
        shares = np.random.default_rng(0).uniform(0.001, 0.999, (len(space.learned), 500))
        drawn = {n: p._quantile(s) for (n, p), s in zip(space.priors.items(), shares, strict=True)}
        drawn = {**home, **dict(zip(space.names, space.theta_of(drawn).T, strict=True))}
        derived = derived_values(problem, holder.name, drawn)
        plausible = np.append(drawn[holder.name] if derived is None else derived, estimate)
        plausible = plausible[np.isfinite(plausible)]
        is_positive = bool((plausible > 0).all())
        is_positive &= holder.name not in space.priors or not space.priors[holder.name]._is_signed()
        size = max(abs(estimate), sd) or 1.0
        places = np.log(plausible) if is_positive else np.arcsinh(plausible / size)
        limits = places.min() - np.log(Tuning.reach), places.max() + np.log(Tuning.reach)
        step = Tuning.rise * (sd / (estimate if is_positive else size) or 1.0)
        return cls(holder, home, is_positive, size, score, min(step, Tuning.longest_step), limits)

    def value(self, place: float) -> float:
        if np.isinf(place):
            return place
        return float(np.exp(place) if self.is_positive else self.size * np.sinh(place))

    def point(self, held: Held) -> _Point:
        value = self.holder.value_at(held.values)
        place = np.log(value) if self.is_positive else np.arcsinh(value / self.size)
        return _Point(float(place), *held)

    def side(self, task: tuple[_Point, int, float], tick: Progress) -> tuple[float, list[_Point]]:
        """Walk from a peak in a direction, below the highest top. Return the end and the way."""
        peak, direction, top = task
        way, failed, longest = [peak], list[_Point](), self.first_step
        step, limit = self.first_step, self.limits[direction > 0]

        def score(point: _Point) -> float:
            return float(np.sqrt(2 * max(top - point.height, 0)))

        for _ in range(Tuning.max_steps):
            last = way[-1]
            if score(last) > self.score + Tuning.overshoot or direction * (last.place - limit) > 0:
                break
            tick()
            new = self._refitted(last.place + direction * step, way[max(len(way) - 2, 0)], last)
            rise, can_shrink = score(new) - score(last), step > Tuning.shortest_share * longest
            if rise > Tuning.largest_rise and can_shrink:
                step /= 3
            elif new.height == -np.inf:
                failed.append(new)
                break
            else:
                way.append(new)
                step = min(step * Tuning.rise / max(rise, Tuning.rise / 2.5), Tuning.longest_step)
                longest = max(longest, step)
        inside = max(i for i, point in enumerate(way) if not i or score(point) <= self.score)
        if inside == len(way) - 1:
            return direction * np.inf, way + failed
        near, far = way[inside : inside + 2]
        for _ in range(Tuning.max_refinements):
            tick()
            share = (self.score - score(near)) / (score(far) - score(near))
            way.append(
                end := self._refitted(near.place + share * (far.place - near.place), far, near)
            )
            if abs(score(end) - self.score) < Tuning.end_error or end.height == -np.inf:
                break
            near, far = (end, far) if score(end) < self.score else (near, end)
        return end.place, way

    def _refitted(self, place: float, other: _Point, nearest: _Point) -> _Point:
        """Refit at a place, from the line through two points; and again if that may have failed."""
        ahead = (place - nearest.place) / (nearest.place - other.place or np.inf)
        space, start, returned = self.holder.problem.space.shared, {**nearest.values}, {}
        for name in (space.learned[axis] for axis in space.physical):
            value, before = np.float64(nearest.values[name]), other.values[name]
            if space.priors[name]._is_signed():
                start[name] = value + ahead * (value - before)
                continue
            with np.errstate(all="ignore"):
                start[name] = value * np.clip((value / before) ** ahead, 1e-2, 1e2)
            if name != self.holder.name and not 1 / Tuning.strayed < value / self.home[name]:
                returned[name] = self.home[name]
        found = self.holder.at(self.value(place), start)
        if found.height < nearest.height - Tuning.higher and returned:
            found = max(found, self.holder.at(self.value(place), start | returned), key=_height)
        return _Point(place, *found)


def _height(held: Held) -> float:
    return held.height


def _explored(
    walk: _Walk, top: _Point, peaks: list[_Point], n_jobs: int | None, tick: Progress
) -> tuple[list[tuple[float, float]], list[_Point]]:
    """The span about each separate peak that is high enough to count, and all the points met."""
    spans, points = list[tuple[float, float]](), list[_Point]()
    for peak in sorted(peaks, key=lambda point: -point.height):
        is_met = any(low <= peak.place <= high for low, high in spans)
        if not is_met and peak.height >= top.height - walk.score**2 / 2:
            tasks = [(peak, direction, top.height) for direction in (-1, 1)]
            (low, below), (high, above) = in_parallel(walk.side, tasks, n_jobs, tick)
            spans.append((low, high))
            points += below + above
    return spans, points


def _warn_of_doubts(
    walk: _Walk, spans: list[tuple[float, float]], points: list[_Point], *, is_settled: bool
) -> None:
    name, spans = walk.holder.name, sorted(spans)
    if not is_settled:
        warn(
            f"The profile of {name!r} kept finding higher likelihoods than the fit's, so its ends "
            "cannot be trusted. Fit again with wider priors or more restarts.",
            ConvergenceWarning,
        )
    if any(one[1] < other[0] for one, other in pairwise(spans)):
        parts = " and ".join(f"{walk.value(a):.4g} to {walk.value(b):.4g}" for a, b in spans)
        warn(f"The readings allow {name!r} in separate ranges: {parts}. `low` and `high` span all.")
    for point in (point for point in points if point.height == -np.inf):
        warn(
            f"The likelihood cannot be computed beyond {name} = {walk.value(point.place):.4g}, and "
            "the readings do not object before that. That end counts as open."
        )


def _checked_name(problem: Problem, name: Any) -> str:
    space = problem.space.shared
    expressions, moving = problem.description.derived, set(space.varying)
    known = [*space.shown, *(n for n in shared_derived(problem) if expressions[n].symbols & moving)]
    if isinstance(name, str) and name in known:
        return name
    if isinstance(name, str) and name in space.varying and name != space.source[name]:
        raise ValueError(f"{name!r} is tied to {space.source[name]!r}. Profile that instead.")
    if isinstance(name, str) and (name in space.names or name in shared_derived(problem)):
        raise ValueError(
            f"{name!r} is fixed, so it has no profile. Give it a prior, and fit again."
        )
    if str(name).partition("[")[0] in {each.partition("[")[0] for each in problem.space.each}:
        raise ValueError(
            f"{name!r} is a group's own value, and only shared ones have a profile. Fit that group "
            "alone, or take its interval from sample_posterior().summary(groups=True)."
        )
    raise ValueError(
        f"{name!r} is not a learned parameter or a derived quantity; those are {listed(known)}."
        + suggestion(name, known)
    )
