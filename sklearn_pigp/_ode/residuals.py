"""The likelihood of the readings, given the integrated curves.

The gradient follows by the chain rule from the curves' sensitivities. The curvature is Fisher's
information, which needs only those same first derivatives: with Gaussian noise it is the
Gauss–Newton matrix JᵀJ / noise².
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise, starmap
from typing import NamedTuple, cast

import numpy as np
from scipy import special

from .._base.matrices import sums_by_run
from .._base.types import Array
from .._data.readings import Readings
from .._parameters.density import Evaluation
from .._problem.described import LeftOut
from .._processes.conditioned import Process
from .alike import Alike, form_of
from .censored import StandIns, informative_share, stand_ins, tail_scores
from .correlated import Correlated, correlated_parts
from .course import Solution
from .likelihoods import Terms
from .ode_model import ODEModel

# As a share of a limit: a curve so far below it that no scatter in the logarithm could reach it.
_NIL = 1e-30
# Turns a weight for each query into each run's gradient of the weighted sum of the answers.
Pullback = Callable[[Array], Array]


class Curves(NamedTuple):
    """The fields of a `Solution` at the readings, and any formula's value for their `scatter`."""

    values: Array
    slopes: Array
    outcomes: Array
    scatter: Solution | None = None


class Residuals:
    """Scores readings, which must be sorted by run, against curves at the same points.

    The readings of an output are `independent` unless it has a discrepancy or a bias, in which case
    they belong to parts that are `correlated`. In the methods, `theta` has shape (batch, runs,
    names).
    """

    def __init__(self, model: ODEModel, readings: Readings, n_runs: int) -> None:
        self.model, self.readings = model, readings
        self.independent: dict[str, Array] = {}
        self.correlated: list[tuple[Correlated, Alike]] = []
        placed = (
            replace(readings, points=model.placed(readings.points)) if model.formulas else readings
        )
        by_form = defaultdict(list)
        for index in np.unique(readings.outputs):
            output, where = model.outputs[index], np.flatnonzero(readings.outputs == index)
            if model.parts(output):
                parts = correlated_parts(model, output, placed, where, n_runs)
                self.correlated += [(part, Alike(model, readings, part.where)) for part in parts]
            else:
                self.independent[output] = where
                by_form[form_of(model, output)].append(where)
        settings = [column for name in self.independent for column in model.noise_columns(name)]
        # The positions in `theta` of the parameters that move the curve, and of the noise's.
        self._learned = np.array([*model.moving, *settings], dtype=int)
        # Each set of alike readings, with the flat cells of its slopes in the table of `evaluate`.
        self._alike: list[tuple[Alike, Array]] = []
        places = np.zeros(len(model.space.names), dtype=int)
        places[settings] = 1 + np.arange(len(settings))
        for each in by_form.values():
            alike = Alike(model, readings, where := np.sort(np.concatenate(each)))
            self._alike.append((alike, where * (1 + len(settings)) + places[alike.columns]))
        self._bounds = np.searchsorted(readings.runs, np.arange(n_runs + 1))
        self.size = max((part.size for part, _ in self.correlated), default=1)

    def scatter_fault(self, curves: Curves) -> str:
        """Describe the first reading whose formula for the noise is not positive, or return ""."""
        for output in self.model.scatters if curves.scatter else ():
            values, own = cast(Solution, curves.scatter).values[0], self.readings
            for at in np.flatnonzero(
                (own.outputs == self.model.outputs.index(output)) & ~(values > 0)
            ):
                return self.model.scatter_fault(output, values[at], f"in row {own.rows[at]}")
        return ""

    def evaluate(
        self, theta: Array, curves: Curves, order: int, adjoint: Pullback | None = None
    ) -> Evaluation:
        """Each run's log-likelihood, with its derivatives up to `order`.

        Order 1 adds the gradient, and order 2 adds Fisher's information. The information is
        approximate: it leaves out the cross terms of the noise parameters, and for correlated
        readings it covers only the parameters that move the curve. An `adjoint` takes the
        place of the curves' slopes.
        """
        (batch, n_runs), y = theta.shape[:2], self.readings.values
        n_settings = len(self._learned) - len(self.model.moving)
        # For each reading, `table` holds its log-density and then its slopes in the noise
        # parameters, and `weights` its information about the curve and then about those. `pulls`
        # holds its slopes in the curve and in any formula for the scatter.
        table = np.zeros((batch, len(y), 1 + n_settings * min(order, 1)))
        weights = np.zeros(table.shape) if order > 1 else table
        pulls = np.zeros((batch, 1 + bool(curves.scatter), len(y) * min(order, 1)))
        by_scatter = np.zeros((batch, len(y) if curves.scatter and order > 1 else 0, 1))
        for alike, cells in self._alike:
            where, noise = alike.where, alike.noise(theta, curves.scatter)
            mu = curves.values[:, where]
            log_densities, slopes = alike.log_densities(mu, noise)
            table[:, where, 0] = log_densities
            if not order:
                continue
            pulls[:, 0, where] = slopes.curve
            if order > 1:
                information = alike.likelihood.information(mu, *noise)
                if len(at := alike.censored):
                    shares = np.ones(mu.shape)
                    shares[:, at] = informative_share(log_densities[:, at])
                    information = Terms(*(each * shares for each in information))
                weights[:, where, 0] = information.curve
            for k, factor in enumerate(alike.noise_slopes(noise[0])):
                if not k and alike.has_formula:
                    pulls[:, 1, where] = slopes.noise * factor
                    if order > 1:
                        by_scatter[:, where, 0] = information.noise * factor**2
                    continue
                own = cells[k - alike.has_formula]
                table.reshape(batch, -1)[:, own] = slopes[1 + k] * factor
                if order > 1:
                    weights.reshape(batch, -1)[:, own] = information[1 + k] * factor**2
        sums = sums_by_run(table, self.readings.runs, n_runs)
        gradients = np.zeros(theta.shape)
        if order:
            moving = adjoint(pulls.reshape(batch, -1)) if adjoint else self._pulled(curves, pulls)
            gradients[..., self._learned] = np.concatenate([moving, sums[..., 1:]], axis=2)
        found = Evaluation(
            sums[..., 0],
            gradients,
            self._information(curves.slopes, weights, n_runs) if order > 1 else np.zeros(0),
        )
        if curves.scatter and order > 1:
            only = np.concatenate([by_scatter, 0 * weights[:, :, 1:]], axis=2)
            found.information[:] += self._information(curves.scatter.slopes, only, n_runs)
        for part, alike in self.correlated:
            self._add_correlated(part, alike, theta, curves, order, found)
        return found

    def left_out(self, theta: Array, curves: Curves) -> list[LeftOut]:
        """For each output, how well every reading is predicted from the others.

        The curve is not refitted. One reading hardly moves it, so the plain residual of an
        independent reading stands in for its leave-one-out residual.
        """
        y, misses = self.readings.values, self.readings.values - curves.values
        (scores, densities), marks = np.empty((2, *misses.shape)), self.readings.marks
        for alike, _ in self._alike:
            where, noise = alike.where, alike.noise(theta, curves.scatter)
            mu = curves.values[:, where]
            scores[:, where] = alike.likelihood.scores(y[where], mu, *noise)
            densities[:, where] = alike.log_densities(mu, noise)[0]
        for part, alike in self.correlated:
            about, _ = self._about_curves(part, alike, theta, curves)
            precision, where = part.precisions(theta, about.variances), part.where
            miss = -part.score(theta, *about[:2], True).by_residuals / precision
            scores[:, where] = miss * np.sqrt(precision)
            densities[:, where] = 0.5 * (np.log(precision / (2 * np.pi)) - scores[:, where] ** 2)
            at = np.flatnonzero(marks[where])
            miss[:, at] = marks[where[at]] * about.margins
            if self.model.is_logged(part.output):
                misses[:, where] = -y[where] * np.expm1(-miss)
                densities[:, where] -= np.log(y[where])
            else:
                misses[:, where] = miss
            densities[:, where[at]] = special.log_ndtr(about.margins / about.spreads)
        if len(at := np.flatnonzero(marks)):
            scores[:, at] = tail_scores(densities[:, at], marks[at])
            # A curve on the right side of a limit does not miss it.
            misses[:, at] *= marks[at] * misses[:, at] < 0
        as_given = np.argsort(self.readings.rows)
        whole = LeftOut("", self.readings, misses, scores, densities)[as_given]
        return [
            replace(whole[whole.readings.outputs == index], output=self.model.outputs[index])
            for index in np.unique(whole.readings.outputs)
        ]

    def processes(self, theta: Array, curves: Curves) -> dict[str, tuple[Process, Array]]:
        """Condition the added processes of a single run on its residuals.

        Each output that has any gets its conditioned process, and the curve's slopes at its
        readings.
        """
        found = {}
        for part, alike in self.correlated:
            about, slopes = self._about_curves(part, alike, theta, curves)
            found[part.output] = part.process(theta, about.residuals, about.variances), slopes
        return found

    def _about_curves(
        self, part: Correlated, alike: Alike, theta: Array, curves: Curves
    ) -> tuple[StandIns, Array]:
        """A part's residuals and variances, and the curve's slopes; of the log if "lognormal"."""
        y, marks = self.readings.values[part.where], self.readings.marks[part.where]
        mu, slopes = curves.values[:, part.where], curves.slopes[:, part.where]
        variances = alike.noise(theta, curves.scatter)[0] ** 2
        residuals = y - mu
        if self.model.is_logged(part.output):
            # A curve that is still zero is far below any limit, and stays so.
            is_nil = (marks > 0) & (mu < _NIL * y)
            mu, slopes = np.where(is_nil, _NIL * y, mu), np.where(is_nil[..., None], 0.0, slopes)
            residuals, slopes = np.log(y / mu), slopes / mu[..., None]
        if marks.any():
            return stand_ins(part, theta, residuals, variances, marks), slopes
        return StandIns(residuals, variances, *[residuals[:, :0]] * 3), slopes

    def _add_correlated(
        self,
        part: Correlated,
        alike: Alike,
        theta: Array,
        curves: Curves,
        order: int,
        into: Evaluation,
    ) -> None:
        """Add one correlated part's log-likelihood and derivatives `into` the totals, in place."""
        about, slopes = self._about_curves(part, alike, theta, curves)
        residuals, variances, corrections, *_ = about
        scored, moving = part.score(theta, residuals, variances, order > 0), self.model.moving
        by_run = partial(sums_by_run, runs=self.readings.runs[part.where], n_runs=theta.shape[1])
        into.values[:] += scored.values
        own, added = alike.readings, np.zeros(residuals.shape)
        if self.model.is_logged(part.output):
            added -= np.log(own.values)
        added[:, own.marks != 0] = corrections
        into.values[:] += by_run(added)
        if not order:
            return
        into.gradients[:] += scored.by_theta
        by_squares = scored.by_variances * own.scales**2
        if curves.scatter and alike.has_formula:
            scatter = curves.scatter.at(part.where)
            by_scatter = (2 * by_squares * scatter.values)[:, :, None]
            into.gradients[:, :, moving] += by_run(by_scatter * scatter.slopes)
        else:
            (noise,) = self.model.noise_columns(part.output)
            into.gradients[:, :, noise] += 2 * theta[:, :, noise] * by_run(by_squares)
        into.gradients[:, :, moving] -= by_run(scored.by_residuals[:, :, None] * slopes)
        if order > 1:
            white = part.whitened(theta, slopes, variances)
            for row, column in enumerate(moving):
                into.information[:, :, column, moving] += by_run(white[:, :, [row]] * white)

    def _pulled(self, curves: Curves, pulls: Array) -> Array:
        """Each run's gradient in the parameters that move the curve."""
        found = self._products(pulls[:, 0, :, None], curves.slopes)
        if curves.scatter:
            found += self._products(pulls[:, 1, :, None], curves.scatter.slopes)
        return found[:, :, 0]

    def _products(self, left: Array, right: Array) -> Array:
        """For arrays of shape (batch, readings, any), leftᵀ right within each run."""
        n_runs, runs = len(self._bounds) - 1, self.readings.runs
        if n_runs == 1:
            return (left.mT @ right)[:, None]
        # The loop is over whichever is fewer, the runs or the parameters.
        if n_runs <= right.shape[2]:
            parts = starmap(slice, pairwise(self._bounds))
            return np.stack([left[:, part].mT @ right[:, part] for part in parts], axis=1)
        found = np.empty((len(left), n_runs, left.shape[2], right.shape[2]))
        for row in range(left.shape[2]):
            found[:, :, row] = sums_by_run(left[:, :, [row]] * right, runs, n_runs)
        return found

    def _information(self, slopes: Array, weights: Array, n_runs: int) -> Array:
        """The independent readings' information, of shape (batch, runs, names, names)."""
        moving, settings = np.split(self._learned, [slopes.shape[2]])
        found = np.zeros((len(slopes), n_runs, *[len(self.model.space.names)] * 2))
        found[:, :, moving[:, None], moving] = self._products(slopes * weights[:, :, :1], slopes)
        found[:, :, settings, settings] = sums_by_run(weights[:, :, 1:], self.readings.runs, n_runs)
        return found
