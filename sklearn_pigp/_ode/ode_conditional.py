"""Answer queries from an integrated curve, and the processes that its residuals imply."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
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

_CHUNK_ENTRIES = 2**21
# No band reaches further than this many standard deviations.
_REACH = 7.0


@dataclass(frozen=True)
class _Belief:
    """One output's values: centre + root @ z, plus or times the deviations of an added process.

    z is standard normal, and stands for the uncertainty of a point estimate. Where it `multiplies`,
    the value is centre × exp(root @ z / centre) instead.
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
    """`whole_root` is that of a point estimate, and has no columns for draws.

    `fitted` is as `Residuals.processes` gives it. A linearised band knows nothing of zero, so it is
    cut there for outputs that are `never_negative`.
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
        """Its rows for the parameters that move the curve."""
        return self.whole_root[self.model.moving]

    @property
    def chunk_length(self) -> int:
        own = max(_CHUNK_ENTRIES // (len(self.theta) * (1 + len(self.root))), 256)
        return min([own, *(8 * process.chunk_length for process, _ in self.fitted.values())])

    def mean(self, query: Query) -> Array:
        if query.include_noise:
            return self.marginals(query).mean
        means = np.empty((len(self.theta), len(query)))
        for belief in self._beliefs(query, uncertain=False):
            means[:, belief.where] = belief.centre
        return means

    def marginals(self, query: Query) -> ReadingMarginals:
        arrays = np.empty((8, len(self.theta), len(query)))
        for belief in self._beliefs(query):
            for array, values in zip(arrays, self._marginal(belief, query), strict=True):
                array[:, belief.where] = values
        mean, variance, centre, spread, family, *others = arrays
        return ReadingMarginals(mean, variance, centre, spread, family.astype(int), *others)

    def joint(self, query: Query) -> tuple[Array, Array]:
        roots = np.empty((len(self.theta), len(query), self.root.shape[1]))
        covariances = np.zeros((len(self.theta), len(query), len(query)))
        marginals = self.marginals(query)
        for belief in self._beliefs(query):
            roots[:, belief.where], added = belief.root, belief.added_covariance()
            if belief.is_factor:
                added = belief.centre[:, :, None] * belief.centre[:, None] * np.expm1(added)
            covariances[:, belief.where[:, None], belief.where] = added
        covariances += roots @ roots.mT
        diagonals(covariances)[:] = marginals.variance
        return marginals.mean, covariances

    def samples(self, query: Query, count: int, rng: np.random.Generator) -> Array:
        samples = np.empty((len(query), count))
        shared = rng.standard_normal((self.root.shape[1], count))
        for belief in self._beliefs(query):
            centre, moves = belief.centre.T, belief.root[0] @ shared
            with np.errstate(all="ignore"):
                values = np.where(
                    belief.multiplies[:, None], centre * np.exp(moves / centre), centre + moves
                )
            values = np.maximum(values, self._lowest(belief).T)
            if belief.process is not None:
                added = belief.process.deviations([belief.rows], count, rng).T
                values = values * np.exp(added) if belief.is_factor else values + added
            if query.include_noise:
                family, noise, relative = self._noise(belief.output, query)
                values = LIKELIHOODS[family].sample(values, noise, relative, rng)
            samples[belief.where] = values
        return samples

    def _beliefs(self, query: Query, uncertain: bool = True) -> Iterator[_Belief]:
        root = self.root if uncertain else self.root[:, :0]
        curves = self.forecaster.solve(self.theta, query, bool(root.size))
        has_physics = query.has_physics
        for index in np.unique(query.outputs):
            output, where = self.model.outputs[index], np.flatnonzero(query.outputs == index)
            centre = curves.values[:, where] * has_physics
            moves = (
                curves.slopes[:, where] @ root * has_physics
                if root.size
                else np.zeros((*centre.shape, 0))
            )
            rows = Rows.at(
                output, self.model.added_form(output, query.component), query.points[where]
            )
            process, is_factor = None, has_physics and self.model.is_logged(output)
            multiplies = np.zeros(len(where), dtype=bool)
            if is_factor and root.size and len(self.theta) == 1:
                nearby = self.forecaster.nearby(self.theta, self.whole_root, query[where])
                multiplies = _is_exponential(centre[0], moves[0], nearby)
            if rows.form.terms:
                process, shift, by_parameters = self._added(rows, root)
                if is_factor:
                    factor = np.exp(shift)
                    moves = (moves + centre[:, :, None] * by_parameters) * factor[:, :, None]
                    centre = centre * factor
                else:
                    centre, moves = centre + shift, moves + by_parameters
            yield _Belief(output, where, centre, moves, process, rows, is_factor, multiplies)

    def _added(self, rows: Rows, root: Array) -> tuple[Process, Array, Array]:
        """The process, its mean, and how that mean makes up for a move of the parameters."""
        batch = len(self.theta)
        if rows.label not in self.fitted:
            return (
                Conditioned.on_nothing(self.model, self.theta),
                np.zeros((batch, len(rows))),
                np.zeros((batch, len(rows), root.shape[1])),
            )
        process, slopes = self.fitted[rows.label]
        if not root.size:
            return process, process.mean(rows), np.zeros((batch, len(rows), 0))
        return process, process.mean(rows), -process.responses(rows, slopes @ root)

    def _noise(self, output: str, query: Query) -> tuple[str, Any, Any]:
        if not query.include_noise:
            return "normal", 0.0, 0.0
        settings = [self.theta[:, [column]] for column in self.model.noise_columns(output)]
        noise, relative, *_ = *settings, 0.0, 0.0
        # A discrepancy or bias by itself is on the scale on which the noise is Gaussian.
        family = self.model.families[output] if query.has_physics else "normal"
        return family, np.hypot(noise, self.model.floors[output]), relative

    def _marginal(self, belief: _Belief, query: Query) -> tuple[Any, ...]:
        family, noise, relative = self._noise(belief.output, query)
        centre, mean, squares = belief.centre, belief.centre, (belief.root**2).sum(axis=2)
        if belief.is_factor and (belief.process is not None or query.include_noise):
            mean = centre * np.exp(noise**2 / 2)
            family, noise = "lognormal", np.sqrt(noise**2 + belief.added_variance())
            growth = np.exp(noise**2)
        else:
            squares, growth = squares + belief.added_variance(), 1.0
        scatter = LIKELIHOODS[family].variance(np.sqrt(centre**2 + squares), noise, relative)
        variance = squares * growth + scatter
        is_unbounded = query.include_noise and not LIKELIHOODS[family].demand
        lowest = -np.inf if is_unbounded else self._lowest(belief)
        kind, spread = np.full(centre.shape, FAMILIES.index(family)), np.sqrt(squares)
        if (where := belief.multiplies).any():
            noise = noise * np.ones(centre.shape)
            noise[:, where] = np.hypot(noise[:, where], spread[:, where] / centre[:, where])
            kind[:, where], spread[:, where] = FAMILIES.index("lognormal"), 0.0
        return mean, variance, centre, spread, kind, noise, relative, lowest

    def _lowest(self, belief: _Belief) -> Array:
        """The least that the curve could be."""
        reach = _REACH * np.linalg.norm(belief.root, axis=2)
        is_open = belief.process is not None and not belief.is_factor
        if not is_open and (belief.centre < reach).any() and reach.any():
            # The test may overlook a brief fall, but then the curve itself shows it.
            seems_so = belief.centre.min() > -1e-6 * self.model.sizes[belief.output]
            if seems_so and self.never_negative()[self.model.outputs.index(belief.output)]:
                return np.minimum(belief.centre, 0)
        return np.full(belief.centre.shape, -np.inf)


def _is_exponential(centre: Array, moves: Array, nearby: Array) -> Array:
    """Marks values whose logarithm is nearer to linear in the parameters than they themselves are.

    That holds along a decay, however deep, but not where a curve is only just leaving zero.
    """
    steps = NEARBY * np.vstack([moves.T, -moves.T])
    with np.errstate(all="ignore"):
        guesses = centre + steps, centre * np.exp(steps / centre)
        linear, exponential = (np.nansum(np.abs(guess - nearby), axis=0) for guess in guesses)
    return (centre > 0) & moves.any(axis=1) & (exponential <= linear)
