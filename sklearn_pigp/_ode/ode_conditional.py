"""Predictions of an initial-value problem, at given parameters.

A prediction is the integrated curve, plus any discrepancy or bias conditioned on the residuals,
plus the noise if that is asked for. Under "lognormal" those processes multiply the curve instead.

For a point estimate, the parameters' uncertainty reaches the prediction by the delta method: the
curve is taken to be linear in the parameters, with the integrator's sensitivities as its slopes.
Two corrections keep such a band sensible near zero. Under "lognormal" the curve's logarithm is
linearised instead, wherever that is more accurate; and the band is cut at zero for an output that
cannot be negative.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._base.matrices import diagonals
from .._base.types import Array
from .._problem.conditional import Conditional
from .._problem.queries import Query
from .._processes.conditioned import Conditioned, Process
from .._processes.rows import Rows
from .forecast import NEARBY, Forecaster
from .likelihoods import LIKELIHOODS
from .ode_marginals import FAMILIES, ReadingMarginals
from .ode_model import ODEModel

# Values and sensitivities that one call may hold, which bounds a prediction's memory.
_CHUNK_ENTRIES = 2**21
# No band reaches further than this many standard deviations.
_REACH = 7.0


@dataclass(frozen=True)
class _Prediction:
    """The predicted values of one output, which are at the positions `where` in a query.

    The values are centre + root @ z, where z is standard normal and stands for the uncertainty of a
    point estimate. Where `multiplies` is set, they are centre × exp(root @ z / centre) instead.

    `centre` already holds the mean of any added `process`. The deviations of that process at `rows`
    are added to the values or, if it `is_factor`, to their logarithms.
    """

    output: str
    where: Array
    centre: Array
    root: Array
    process: Process | None
    rows: Rows
    is_factor: bool
    multiplies: Array

    def added_variance(self) -> Array:
        return 0 * self.centre if self.process is None else self.process.marginals(self.rows)[1]

    def added_covariance(self) -> Array:
        if self.process is None:
            return np.zeros((*self.centre.shape, len(self.where)))
        return self.process.joint([self.rows])[1]


@dataclass(frozen=True)
class ODEConditional(Conditional):
    """Answers queries about one run, for each row of `theta`.

    `whole_root` times its transpose is the covariance of a point estimate; for posterior draws it
    has no columns. `fitted` is the result of `Residuals.processes`. `never_negative` marks the
    outputs whose bands may be cut at zero, and is called only if a band comes near zero.
    """

    forecaster: Forecaster
    theta: Array
    whole_root: Array
    fitted: dict[str, tuple[Process, Array]]
    never_negative: Callable[[], list[bool]]

    @property
    def model(self) -> ODEModel:
        return self.forecaster.spec.model

    @property
    def root(self) -> Array:
        """The rows of `whole_root` for the parameters that move the curve; empty if none does."""
        moving = self.model.moving
        return self.whole_root[moving] if len(moving) else np.zeros((0, 0))

    @property
    def chunk_length(self) -> int:
        own = max(_CHUNK_ENTRIES // (len(self.theta) * (1 + len(self.root))), 256)
        return min([own, *(8 * process.chunk_length for process, _ in self.fitted.values())])

    def mean(self, query: Query) -> Array:
        if query.include_noise:
            return self.marginals(query).mean
        means = np.empty((len(self.theta), len(query)))
        for part in self._predictions(query, uncertain=False):
            means[:, part.where] = part.centre
        return means

    def marginals(self, query: Query) -> ReadingMarginals:
        arrays = np.empty((8, len(self.theta), len(query)))
        for part in self._predictions(query):
            for array, values in zip(arrays, self._marginal(part, query), strict=True):
                array[:, part.where] = values
        mean, variance, centre, spread, family, *others = arrays
        return ReadingMarginals(mean, variance, centre, spread, family.astype(int), *others)

    def joint(self, query: Query) -> tuple[Array, Array]:
        """Means and covariances. The variances are those of `marginals`, with any noise.

        Different outputs are correlated only through the parameters' uncertainty.
        """
        roots = np.empty((len(self.theta), len(query), self.root.shape[1]))
        covariances = np.zeros((len(self.theta), len(query), len(query)))
        marginals = self.marginals(query)
        for part in self._predictions(query):
            roots[:, part.where], added = part.root, part.added_covariance()
            if part.is_factor:
                added = part.centre[:, :, None] * part.centre[:, None] * np.expm1(added)
            covariances[:, part.where[:, None], part.where] = added
        covariances += roots @ roots.mT
        diagonals(covariances)[:] = marginals.variance
        return marginals.mean, covariances

    def as_gaussian(self, query: Query, is_joint: bool) -> tuple[Array, Array]:
        means, variances = np.empty((2, len(self.theta), len(query)))
        covariances = np.zeros((*means.shape, len(query) * is_joint))
        for part in self._predictions(query, uncertain=False):
            family, *noise = self._noise(part.output, query[part.where])
            scales = 1.0 if query.scales is None else query.scales[part.where]
            mean, variance = LIKELIHOODS[family].as_gaussian(
                part.centre, *(scales * n for n in noise)
            )
            means[:, part.where], variances[:, part.where] = mean, variance + part.added_variance()
            if is_joint:
                covariances[:, part.where[:, None], part.where] = part.added_covariance()
        if is_joint:
            diagonals(covariances)[:] = variances
        return means, covariances if is_joint else variances

    def samples(self, query: Query, count: int, rng: np.random.Generator) -> Array:
        samples = np.empty((len(query), count))
        shared = rng.standard_normal((self.root.shape[1], count))
        for part in self._predictions(query):
            centre, moves = part.centre.T, part.root[0] @ shared
            with np.errstate(all="ignore"):
                scaled = centre * np.exp(moves / centre)
                values = np.where(part.multiplies[:, None], scaled, centre + moves)
            values = np.maximum(values, self._lowest(part).T)
            if part.process is not None:
                added = part.process.deviations([part.rows], count, rng).T
                values = values * np.exp(added) if part.is_factor else values + added
            if query.include_noise:
                family, noise, relative = self._noise(part.output, query[part.where])
                values = LIKELIHOODS[family].sample(values, noise.T, relative, rng)
            samples[part.where] = values
        return samples

    def _predictions(self, query: Query, uncertain: bool = True) -> Iterator[_Prediction]:
        """Predict each output in the query, with the parameters' uncertainty if `uncertain`."""
        root = self.root if uncertain else self.root[:, :0]
        curves = self.forecaster.solve(self.theta, query, bool(root.size))
        has_physics = query.has_physics
        for index in np.unique(query.outputs):
            output, where = self.model.outputs[index], np.flatnonzero(query.outputs == index)
            centre = curves.values[:, where] * has_physics
            moves = np.zeros((*centre.shape, 0))
            if root.size:
                moves = curves.slopes[:, where] @ root * has_physics
            form = self.model.added_form(output, query.component)
            rows = Rows.at(output, form, self.model.placed(query.points[where], output))
            process, is_factor = None, has_physics and self.model.is_logged(output)
            multiplies = np.zeros(len(where), dtype=bool)
            if is_factor and root.size and len(self.theta) == 1:
                nearby = self.forecaster.nearby(self.theta, self.whole_root, query[where])
                multiplies = _is_exponential(centre[0], moves[0], nearby)
            if form.terms:
                process, shift, by_parameters = self._added(rows, root)
                if is_factor:
                    factor = np.exp(shift)
                    moves = (moves + centre[:, :, None] * by_parameters) * factor[:, :, None]
                    centre = centre * factor
                else:
                    centre, moves = centre + shift, moves + by_parameters
            yield _Prediction(output, where, centre, moves, process, rows, is_factor, multiplies)

    def _added(self, rows: Rows, root: Array) -> tuple[Process, Array, Array]:
        """An output's added process, its mean at `rows`, and that mean's move per column of `root`.

        When the parameters move the curve, the residuals move the other way, so the process makes
        up for part of the change.
        """
        shape = len(self.theta), len(rows), root.shape[1]
        if rows.label not in self.fitted:
            prior = Conditioned.on_nothing(self.model, self.theta)
            return prior, np.zeros(shape[:2]), np.zeros(shape)
        process, slopes = self.fitted[rows.label]
        if not root.size:
            return process, process.mean(rows), np.zeros((*shape[:2], 0))
        return process, process.mean(rows), -process.responses(rows, slopes @ root)

    def _noise(self, output: str, query: Query) -> tuple[str, Any, Any]:
        """The name of the likelihood that a query wants, with its `noise` and `relative`."""
        if not query.include_noise:
            return "normal", 0.0, 0.0
        settings = [self.theta[:, [column]] for column in self.model.noise_columns(output)]
        if output in self.model.scatters:
            formula = replace(query, outputs=np.full(len(query), self.model.scatters[output]))
            scatter = self.forecaster.solve(self.theta, formula, False).values
            # No scatter at all is the limit of a proportional one, as before a dose.
            for member, at in np.argwhere(~(scatter >= 0))[:1]:
                where = f"at time {query.points[at, 0]:g}"
                raise ValueError(self.model.scatter_fault(output, scatter[member, at], where))
            settings.insert(0, scatter)
        noise, relative, *_ = *settings, 0.0, 0.0
        # A discrepancy or bias by itself is on the scale on which the noise is Gaussian.
        family = self.model.families[output] if query.has_physics else "normal"
        return family, np.hypot(noise, self.model.floors[output]), relative

    def _marginal(self, part: _Prediction, query: Query) -> tuple[Any, ...]:
        """The fields of `ReadingMarginals` for one output, in order."""
        family, noise, relative = self._noise(part.output, query[part.where])
        centre, mean, squares = part.centre, part.centre, (part.root**2).sum(axis=2)
        if part.is_factor and (part.process is not None or query.include_noise):
            mean = centre * np.exp(noise**2 / 2)
            family, noise = "lognormal", np.sqrt(noise**2 + part.added_variance())
            growth = np.exp(noise**2)
        else:
            squares, growth = squares + part.added_variance(), 1.0
        scatter = LIKELIHOODS[family].variance(np.sqrt(centre**2 + squares), noise, relative)
        variance = squares * growth + scatter
        is_unbounded = query.include_noise and not LIKELIHOODS[family].demand
        lowest = -np.inf if is_unbounded else self._lowest(part)
        kind, spread = np.full(centre.shape, FAMILIES.index(family)), np.sqrt(squares)
        if (where := part.multiplies).any():
            noise = noise * np.ones(centre.shape)
            noise[:, where] = np.hypot(noise[:, where], spread[:, where] / centre[:, where])
            kind[:, where], spread[:, where] = FAMILIES.index("lognormal"), 0.0
        return mean, variance, centre, spread, kind, noise, relative, lowest

    def _lowest(self, part: _Prediction) -> Array:
        """Where to cut each band: at zero if the output cannot be negative, or else nowhere."""
        reach = _REACH * np.linalg.norm(part.root, axis=2)
        is_open = part.process is not None and not part.is_factor
        if not is_open and (part.centre < reach).any() and reach.any():
            # The test may overlook a brief fall, but then the curve itself shows it.
            seems_so = part.centre.min() > -1e-6 * self.model.sizes[part.output]
            if seems_so and self.never_negative()[self.model.outputs.index(part.output)]:
                return np.minimum(part.centre, 0)
        return np.full(part.centre.shape, -np.inf)


def _is_exponential(centre: Array, moves: Array, nearby: Array) -> Array:
    """Mark the values whose logarithm is closer to linear in the parameters than the value is.

    Both guesses are compared with the true curves `nearby`. The logarithm wins along a decay,
    however deep, but not where a curve is only just leaving zero.
    """
    steps = NEARBY * np.vstack([moves.T, -moves.T])
    with np.errstate(all="ignore"):
        guesses = centre + steps, centre * np.exp(steps / centre)
        linear, exponential = (np.nansum(np.abs(guess - nearby), axis=0) for guess in guesses)
    return (centre > 0) & moves.any(axis=1) & (exponential <= linear)
