"""The prediction methods that estimators and posteriors share."""

from abc import ABC, abstractmethod
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from .._base.messages import check_choice, check_count, warn
from .._base.randomness import generator
from .._base.types import Array
from .._data.event_rows import read_timeline, warn_of_zeros_on_doses
from .._data.layout import Layout
from .._data.readings import Readings
from .._problem.queries import Query
from .function_values import function_band, read_arguments
from .mixture import Mixture

COMPONENTS = ("process", "physics", "discrepancy", "bias")
_BLENDED = (
    "The readings to condition on disagree with the fitted ones, which stay in force, so the "
    "result blends the two. Give a new experiment inputs of its own, such as later times or a new "
    "group; or, if its signals differ, pass new_run=True."
)


class Tuning:
    # Further readings are compared with the fit on a sample, which is enough to judge a share. The
    # share that must be far off is too large for a few outliers to reach.
    n_compared, share_far = 200, 0.25
    # Far off means by so many standard deviations, and by a visible share of the output's spread.
    far_deviations, far_size = 6, 0.05


class PredictionMethods(ABC):
    """Provides `predict` and its relatives to any class with a `Mixture`."""

    @abstractmethod
    def _mixture_for(self, X: Any) -> Mixture:
        """The fitted predictions, with which to answer a question about the table X."""

    def predict(
        self,
        X: Any,
        return_std: bool = False,
        return_cov: bool = False,
        *,
        output: str | int | None = None,
        component: str = "process",
        include_noise: bool = False,
        condition_on: tuple[Any, ...] | None = None,
        new_run: bool | None = None,
    ) -> Any:
        """Predict at the rows of X, in the layout of `fit`. A posterior averages over its draws.

        Parameters
        ----------
        X : table or array
            The inputs. If a column of X named each row's output in `fit`, it is needed here too,
            unless `output` is given.
        return_std : bool
            Also return standard deviations, shaped like the mean.
        return_cov : bool
            Also return the covariance: (n, n), or (n, n, k) if y had k columns.
        output : str or int, optional
            Predict this output at every row. It need not have been measured.
        component : {"process", "physics", "discrepancy", "bias"}
            "physics" obeys the equations, "discrepancy" is what they miss, and "process" is the
            sum of the two. "bias" is the sensor's systematic error.
        include_noise : bool
            Add the noise variance of a reading whose `noise_scale` is 1.
        condition_on : (X, y) or (X, y, noise_scale), optional
            More readings to condition on. In an estimator that integrates, they update the
            parameters too, for this call alone. In every estimator, a group that `fit` never saw
            learns its own values from them.
        new_run : bool, optional
            How to read the signals (driving inputs) in X. With True, they describe a separate
            experiment from its start, and the fitted signals are ignored. With False, they replace
            the fitted signals between their first and last time. None does that too, but warns if
            it rewrites part of the fitted past.

        Returns
        -------
        ndarray, or a pair of them
            The mean, of shape (n,) or (n, k); with it the spread, if asked for.
        """
        if return_std and return_cov:
            raise ValueError("At most one of return_std and return_cov can be requested.")
        model, query, shape = self._ask(X, output, component, include_noise, condition_on, new_run)
        if return_cov:
            width = len(query) // shape[0]
            each = [model.covariance(query[column::width]) for column in range(width)]
            mean, covariance = (np.stack(part, axis=-1) for part in zip(*each, strict=True))
            return _finite(mean).reshape(shape), _finite(covariance).reshape(shape[0], *shape)
        if return_std:
            mean, variance = model.moments(query)
            return _finite(mean).reshape(shape), np.sqrt(_finite(variance)).reshape(shape)
        return _finite(model.mean(query)).reshape(shape)

    def predict_interval(
        self,
        X: Any,
        level: float = 0.9,
        *,
        output: str | int | None = None,
        component: str = "process",
        include_noise: bool = False,
        condition_on: tuple[Any, ...] | None = None,
        new_run: bool | None = None,
    ) -> tuple[Array, Array]:
        """Return the central interval that holds `level` of the probability, at the rows of X.

        `level` lies between 0 and 1. The other arguments are those of `predict`. Pass
        `include_noise=True` for an interval that should cover new readings, and not only the true
        values.

        Returns
        -------
        lower, upper : ndarray
            Each is shaped like the result of `predict`.
        """
        ends = interval_ends(level)
        model, query, shape = self._ask(X, output, component, include_noise, condition_on, new_run)
        lower, upper = model.quantiles(query, ends)
        return _finite(lower).reshape(shape), _finite(upper).reshape(shape)

    def sample_y(
        self,
        X: Any,
        n_samples: int = 1,
        random_state: Any = 0,
        *,
        output: str | int | None = None,
        component: str = "process",
        include_noise: bool = False,
        condition_on: tuple[Any, ...] | None = None,
        new_run: bool | None = None,
    ) -> Array:
        """Draw `n_samples` plausible functions, jointly over the rows of X and the outputs.

        `random_state` seeds the draws. The other arguments are those of `predict`.

        Returns
        -------
        ndarray
            Shape (n, n_samples), or (n, k, n_samples) for k outputs.
        """
        check_count("n_samples", n_samples, 1)
        model, query, shape = self._ask(X, output, component, include_noise, condition_on, new_run)
        samples = model.samples(query, n_samples, generator(random_state))
        return _finite(samples).reshape(*shape, n_samples)

    def predict_function(self, name: str, at: Any, return_std: bool = False) -> Any:
        """Return the values of an `Unknown` function. With groups, its level is the typical one.

        Parameters
        ----------
        name : str
            The function's key in the operator's `functions`.
        at : number or array-like
            Values of its argument. Beyond those that the data reached, it returns to its level,
            and its uncertainty grows to the prior's.
        return_std : bool
            Also return standard deviations.

        Returns
        -------
        ndarray, or a pair of them
            Shaped like `at`: the estimate, or a posterior's mean.
        """
        mixture = self._mixture_for(None)
        points = read_arguments(mixture.problem, name, at)
        band = function_band(
            mixture.with_uncertainty() if return_std else mixture, name, points.ravel()
        )
        mean, sd = band.mean.reshape(points.shape), band.sd.reshape(points.shape)
        return (mean, sd) if return_std else mean

    def _ask(
        self,
        X: Any,
        output: Any,
        component: str,
        include_noise: bool,
        condition_on: Any,
        new_run: bool | None,
    ) -> tuple[Mixture, Query, tuple[int, ...]]:
        """Read a prediction's arguments into the mixture to ask, the query, and the result's shape.

        The mixture has taken on the tables' signals and groups, and any readings in `condition_on`.
        """
        check_choice("component", component, COMPONENTS)
        is_well_formed = isinstance(condition_on, tuple | list) and len(condition_on) in (2, 3)
        mixture, wary = self._mixture_for(X), new_run is None
        if condition_on is not None and not is_well_formed:
            raise ValueError("condition_on must be (X, y) or (X, y, noise_scale), as in fit.")
        mixture = in_chosen_run(mixture, new_run, X, *(condition_on or ())[:1])
        if condition_on is not None:
            if new_run:
                # The readings belong to the new run, whichever table gives its signals.
                mixture = mixture.along(read_timeline(mixture.problem.layout, X), wary=wary)
            timeline = read_timeline(mixture.problem.layout, condition_on[0])
            mixture = mixture.along(timeline, wary=wary)
            if len(readings := mixture.problem.layout.read(*condition_on)):
                if timeline is not None:
                    warn_of_zeros_on_doses(timeline, readings)
                mixture = conditioned(mixture, readings)
        mixture = mixture.along(read_timeline(mixture.problem.layout, X), wary=wary)
        points, runs, outputs = mixture.problem.layout.query(X, output)
        mixture.problem.check_points(points, runs)
        width = outputs.shape[1]
        points, runs = np.repeat(points, width, axis=0), np.repeat(runs, width)
        query = Query(points, outputs.ravel(), component, include_noise, runs)
        return mixture, query, outputs.shape if width > 1 else outputs.shape[:1]


def check_new_run(new_run: object) -> None:
    """Refuse a `new_run` that is not True, False or None."""
    if new_run is not None and not isinstance(new_run, bool | np.bool_):
        raise ValueError(f"new_run must be True, False or None, not {new_run!r}.")


def starts_anew(layout: Layout, new_run: object, *tables: Any) -> bool:
    """Whether the tables' signals describe a new run, in which case they must give them all.

    A model without signals has only one run, so it ignores `new_run`.
    """
    check_new_run(new_run)
    if new_run:
        layout.require_signals(*tables)
    return bool(new_run and layout.signals)


def in_chosen_run(mixture: Mixture, new_run: object, *tables: Any) -> Mixture:
    """The mixture to which the tables' signals apply: the fitted run's, or else a new run's."""
    is_new = starts_anew(mixture.problem.layout, new_run, *tables)
    return mixture.as_new_run() if is_new else mixture


def interval_ends(level: float) -> list[float]:
    """The probabilities at the two ends of the central interval that holds `level`."""
    if not isinstance(level, Real) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.9, not {level!r}.")
    return [(1 - level) / 2, (1 + level) / 2]


def _finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise ValueError(
            "Some predictions are not finite. Check that the equations' coefficients and known "
            "terms are defined at every row of X."
        )
    return values


def conditioned(mixture: Mixture, readings: Readings) -> Mixture:
    """Add readings to a mixture, with a warning if they contradict the fitted ones."""
    problem, summary = mixture.problem, mixture.problem.summary
    overlapping = ((summary.low <= readings.points) & (readings.points <= summary.high)).all(axis=1)
    if problem.description.holds_its_rows:
        overlapping &= np.isin(readings.runs, problem.readings.runs)
    # Parameters that learn from a stray reading would carry it to every other time too.
    overlapping |= problem.description.learns_from_new_readings
    overlapping &= readings.marks == 0
    if overlapping.any() and _disagree(mixture, readings[overlapping]):
        warn(_BLENDED)
    return mixture.with_readings(readings)


def _disagree(mixture: Mixture, readings: Readings) -> bool:
    """Whether many of the readings lie far outside the mixture's predictions."""
    some = readings.sample(Tuning.n_compared)
    problem, query = mixture.problem, Query(some.points, some.outputs, "reading", runs=some.runs)
    mean, variance = mixture.moments(query)
    if (noisy := some.scales > 0).any():
        with_noise = mixture.moments(replace(query[noisy], include_noise=True))[1]
        variance[noisy] += (with_noise - variance[noisy]) * some.scales[noisy] ** 2
    sizes = np.array([problem.description.sizes[output] for output in problem.layout.outputs])
    bar = Tuning.far_deviations**2 * variance + (Tuning.far_size * sizes[some.outputs]) ** 2
    return bool(np.mean((some.values - mean) ** 2 > bar) > Tuning.share_far)
