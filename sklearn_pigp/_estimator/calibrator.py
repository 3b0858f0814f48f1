"""What all the estimators share: atomic fitting, prediction, scoring, sampling and storage."""

import copy
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from inspect import signature
from typing import Any, ClassVar, Generic, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning, UndefinedMetricWarning
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from .._base.cores import using_cores
from .._base.messages import check_choice, check_count, listed, warn
from .._base.progress import progress_for
from .._base.randomness import generator
from .._base.resources import evaluating
from .._base.settings import nested_items
from .._data.censoring import CensoredError
from .._data.columns import as_frame
from .._data.event_rows import read_timeline
from .._data.features import check_features, feature_attributes
from .._data.layout import TableSettings, per_cell
from .._data.lazy import in_memory
from .._data.training import TrainingData, read_training_data
from .._fitting.checks import KEPT_MODES, check_fit
from .._fitting.dose_rows import misread_dose_rows
from .._fitting.multistart import climb_from, fit_from_priors
from .._fitting.sampling import Sampling, draw_posterior
from .._fitting.search import Search, points_at
from .._functions.evidence import log_evidence
from .._groups.group_search import GroupStrategy, Solved, fit_groups
from .._groups.grouped_problem import inner_of
from .._inference.optimize import Mode
from .._operators import DifferentialOperator, Equations
from .._parameters.space import ParameterSpace
from .._problem.problem import Problem
from .._problem.queries import Query
from .._problem.runs import AnyRuns
from .._problem.storage import FORMAT, check_format
from .._results.diagnostics import diagnose
from .._results.mixture import Mixture
from .._results.posterior import Posterior
from .._results.prediction_methods import (
    PredictionMethods,
    conditioned,
    in_chosen_run,
    interval_ends,
)
from .._results.report import Report
from .._results.rivals import find_rival
from .._results.summary_table import summary_of_draws, summary_of_estimate
from .fit_record import Fit
from .nested_settings import with_nested
from .shared_docs import completed_docstring

# Every argument of `predict` after self and X.
_PREDICT_OPTIONS = list(signature(PredictionMethods.predict).parameters)[2:]


class Calibrator(PredictionMethods, RegressorMixin, BaseEstimator, Generic[AnyRuns]):
    """The base of every method's estimator, which must at least `_pose` its problem.

    An estimator names in `__init__` those of the settings below that it offers. Their entries then
    join its own docstring, as do the attributes.

    Parameters
    ----------
    discrepancy : kernel or dict of kernels by output, optional
        Missing physics, added to the first field or the named outputs, and kept in predictions.
    bias : kernel or dict of kernels by output, optional
        Sensor error: fitted like a discrepancy, but left out of predictions.
    output_column : str or int, optional
        The column of X that says what each row measures. Setting it selects the long layout.
    group_column : str or int, optional
        The column of X that says which run, patient or device a row belongs to. Any quantity may
        then be `Pooled` or `ByGroup`.
    inference : {"map", "mle", "laplace", "nuts"}
        The most probable values with the priors ("map") or without them ("mle"), a Gaussian
        approximation of the posterior, or draws from it by the No-U-Turn sampler.
    n_draws : int
        Draws kept per chain.
    n_warmup : "auto" or int
        Transitions per chain that tune the sampler and are then dropped.
    n_chains : int
        The number of chains, which advance together in one batch.
    target_accept : float
        The sampler's acceptance rate. Raise it if transitions diverge.
    n_prediction_draws : int or None
        A posterior's predictions average over at most this many draws; None uses all.
    n_restarts_optimizer : "auto" or int
        Starts besides the first. "auto" also scans physical parameters and periods for peaks.
    n_jobs : int, optional
        Processes for the restarts, and threads for the chains, counted as in scikit-learn. With
        None the restarts stay in this process, and the threads take the cores that are idle: all,
        or inside a parallel search that worker's share. Results do not depend on it.
    verbose : int
        If nonzero, show progress on standard error: as bars, or as lines if it is piped.
    random_state : int, RandomState or Generator, optional
        Seeds the restarts and the sampler.

    Attributes
    ----------
    params_ : dict of float
        Every parameter by name, in your units: the mode, or the mean of `posterior_`.
    group_params_ : DataFrame
        With `group_column`: a row for each group, and a column for each quantity that varies.
    posterior_ : Posterior
        Only after "laplace" or "nuts".
    """

    # These mean nothing unless they reach this estimator, so metadata routing need not be asked.
    __metadata_request__fit: ClassVar = {"noise_scale": True}
    __metadata_request__predict: ClassVar = dict.fromkeys(_PREDICT_OPTIONS, True)
    __metadata_request__score: ClassVar = {"new_run": True}
    _takes_groups: ClassVar = True
    # Whether it takes censored readings, and readings at rest.
    _integrates: ClassVar = False
    _restarts_in_threads: ClassVar = False
    # The settings, besides kernels, that may be dicts by output or by field.
    _keyed_settings: ClassVar[tuple[str, ...]] = "noise", "mean", "likelihood"

    # For an estimator that does not offer a setting, or that was stored before it did.
    output_column: str | int | None = None
    group_column: str | int | None = None
    censor_column: str | int | None = None
    inference: str = "map"
    n_draws: int = 400
    n_warmup: int | str = "auto"
    n_chains: int = 12
    target_accept: float = 0.85
    n_prediction_draws: int | None = 400
    n_restarts_optimizer: int | str = "auto"
    n_jobs: int | None = None
    verbose: int = 0
    random_state: Any = None

    params_: dict[str, float]
    posterior_: Posterior
    _fit: Fit[AnyRuns]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.__doc__ = completed_docstring(cls)

    def _equations(self) -> Equations | None:
        """Return the equations by which X and y are read, after any checks that need no data."""
        return None

    @property
    def _table_settings(self) -> TableSettings:
        columns = self.output_column, self.group_column, self.censor_column
        return TableSettings(*columns, self._integrates)

    def _read(self, X: Any, y: Any, noise_scale: Any) -> TrainingData:
        try:
            return read_training_data(self._equations(), self._table_settings, X, y, noise_scale)
        except CensoredError as error:
            raise ValueError(f"{error} Use {' or '.join(_able_to('_integrates'))}.") from None

    @abstractmethod
    def _pose(self, data: TrainingData, search: Search) -> AnyRuns:
        """Make the problem, from copies of the settings, so that later changes cannot reach it."""

    def _solve(self, problem: AnyRuns, search: Search) -> Solved[AnyRuns]:
        """Optimise, settling whatever the problem left open."""
        if problem.layout.groups:
            return fit_groups(problem, search, GroupStrategy(fit_from_priors))
        return fit_from_priors(problem, search)

    def _fit_under(
        self, operator: DifferentialOperator, starts: Sequence[Mapping[str, float]], *, is_far: bool
    ) -> tuple[Problem, Mode]:
        """Fit slightly other equations to the fitted readings, from the best of some starts.

        If the present fit is poor, their mode `is_far`, and may lie beyond false peaks.
        """
        problem = self._fit.problem.under(operator, self._fit.theta)
        return problem, climb_from(problem, points_at(problem.space, starts), is_far=is_far)

    def _attributes(self, problem: AnyRuns, params: dict[str, float]) -> dict[str, Any]:
        """The fitted attributes that only this estimator has. `params` are a typical run's."""
        return {}

    def fit(self, X: Any, y: Any, noise_scale: Any = None) -> Self:
        """Estimate the parameters. If this fails or is interrupted, an earlier fit stays usable.

        Parameters
        ----------
        X : table or array
            The inputs: by name in a table, or in order in an array. In the long layout one more
            column, `output_column`, says what each row measures.
        y : array or table
            The readings: 1-D, or with a column per output and NaN where there is no reading.
        noise_scale : array of shape (n,) or of y's shape, optional
            Each reading's noise as a multiple of its output's. 0 marks a value known exactly.

        Returns
        -------
        self
        """
        check_choice("inference", self.inference, ("mle", "map", "laplace", "nuts"))
        check_count("n_restarts_optimizer", self.n_restarts_optimizer, 0, auto=True)
        sampling, rng = self._sampling(), generator(self.random_state)
        # Without a seed only the sampler is random; point estimates repeat.
        seed = 0 if self.random_state is None else int(rng.integers(2**31))
        parallel = self.n_jobs, self._restarts_in_threads
        search = Search(self.inference != "mle", self.n_restarts_optimizer, seed, *parallel)
        if self.group_column is not None and not self._takes_groups:
            raise ValueError(
                f"{type(self).__name__} cannot fit groups. Use "
                f"{' or '.join(_able_to('_takes_groups'))}, or fit each group alone."
            )
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        data, features = self._read(X, y, noise_scale), feature_attributes(X)
        fit = self._optimised(data, search)
        problem, sampled = fit.problem, {}
        if self.inference in ("laplace", "nuts"):
            mode = fit.theta[0]
            posterior = draw_posterior(problem, mode, self.inference, sampling, rng, fit.findings)
            means = {name: float(posterior[name].mean()) for name in problem.space.varying}
            fit, sampled = replace(fit, params=fit.params | means), {"posterior_": posterior}
        else:
            fit = replace(fit, point_estimate=self.inference)
        fit = fit.prepared()
        fitted = features | self._attributes(inner_of(problem), fit.typical_params())
        fitted |= {**fit.group_attributes(), **sampled, "_fit": fit}
        fitted["params_"] = {name: fit.params[name] for name in problem.space.public(fit.params)}
        # One assignment, so that even Ctrl-C cannot leave half of each fit.
        self.__dict__ = {k: v for k, v in vars(self).items() if not k.endswith("_")} | fitted
        return self

    def sample_posterior(
        self,
        n_draws: int | None = None,
        n_warmup: int | str | None = None,
        n_chains: int | None = None,
        random_state: Any = None,
    ) -> Posterior:
        """Sample the parameters with TensorFlow Probability's NUTS, leaving the estimator as it is.

        Each argument that is None takes the estimator's setting. `n_draws` and `n_warmup` count
        per chain. With `verbose` set, a progress bar shows. Ctrl-C stops the sampling.
        """
        check_is_fitted(self)
        changes = {"n_draws": n_draws, "n_warmup": n_warmup, "n_chains": n_chains}
        sampling = self._sampling(**{key: v for key, v in changes.items() if v is not None})
        rng = generator(copy.deepcopy(self.random_state) if random_state is None else random_state)
        problem = self._fit.problem
        modes = np.vstack([problem.space.theta_of(mode) for mode in self._fit.modes])
        with evaluating(problem.size):
            points = problem.space.coordinates(modes)
            density = problem.shared(points[0]).density
            rivals = find_rival(density, list(points[:, : len(density.space.learned)]))
        posterior = draw_posterior(problem, modes[0], "nuts", sampling, rng, self._fit.findings)
        # Chains seldom cross to a rival, so this bears repeating.
        for finding in rivals:
            warn(finding.message, ConvergenceWarning)
        return posterior

    def log_marginal_likelihood(self, params: Mapping[str, float] | None = None) -> float:
        """Return log p(readings | known rows) at `params_`, or with the named values replaced.

        For VFE this is the bound. Pooled values, and unknown functions, are integrated out by
        Laplace's method.
        """
        check_is_fitted(self)
        problem = self._fit.problem
        theta = problem.space.replace(self._fit.theta[0], params or {})
        with evaluating(problem.size):
            if problem.description.functions:
                return log_evidence(problem, theta)
            return float(problem.log_likelihood(theta[None], False)[0][0])

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, *, new_run: bool | None = None
    ) -> float:
        """Return the mean of each output's own R², comparing readings with process plus bias.

        Rows of `given` outputs are conditioned on. Those outputs, and any whose readings do not
        vary, are left out of the mean, as are censored readings. `new_run` is as in `predict`.
        """
        X, y, sample_weight = in_memory(X, y, sample_weight)
        mixture = in_chosen_run(self._mixture_for(X), new_run, X)
        timeline = read_timeline(mixture.problem.layout, X)
        mixture = mixture.along(timeline, scored=True, wary=new_run is None)
        problem = mixture.problem
        readings = problem.layout.read(X, y)
        weights = per_cell(sample_weight, (len(as_frame(y, "y")), 1), "sample_weight")
        weights, outputs = weights[readings.rows, 0], problem.layout.outputs
        given = np.isin(readings.outputs, [*map(outputs.index, problem.description.given)])
        if given.any():
            mixture = conditioned(mixture, readings[given])
        scores = []
        for output in np.unique(readings.outputs[~given]):
            chosen = (readings.outputs == output) & (weights != 0) & (readings.marks == 0)
            if chosen.any() and np.ptp((scored := readings[chosen]).values) > 0:
                mixture.problem.check_points(scored.points, scored.runs)
                query = Query(scored.points, scored.outputs, "reading", runs=scored.runs)
                predicted = mixture.mean(query)
                scores.append(r2_score(scored.values, predicted, sample_weight=weights[chosen]))
        if not scores:
            message = "R² is undefined: no scored output has two different readings."
            warn(message, UndefinedMetricWarning)
        return float(np.mean(scores)) if scores else np.nan

    def summary(self, level: float = 0.9) -> pd.DataFrame:
        """Return a table with a row for each learned shared quantity, and each derived one.

        A derived quantity is an output of parameters alone, such as "half_life = log(2) / k". With
        groups, it is taken at their typical values.

        The columns are the `estimate`, its `sd`, and the `low` and `high` ends of the central
        interval that holds `level` of the probability. They come from the draws after "laplace" or
        "nuts". After "map" or "mle" they come from the curvature at the estimate, widened where few
        readings leave the noise level uncertain.
        """
        check_is_fitted(self)
        ends = interval_ends(level)
        if hasattr(self, "posterior_"):
            return summary_of_draws(self._fit.problem, self.posterior_._draws, ends)
        with_prior = self._fit.point_estimate != "mle"
        return summary_of_estimate(self._fit.problem, self._fit.theta, ends, with_prior=with_prior)

    def diagnose(self) -> Report:
        """Check whether this fit can be trusted, and say what to do if not."""
        check_is_fitted(self)
        if hasattr(self, "posterior_"):
            return self.posterior_.diagnose()
        return diagnose(self._fit.problem, self._fit.theta, self._fit.findings)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the settings by name; with `deep`, also those inside kernels and dicts."""
        params = super().get_params(deep=False)
        for name, value in list(params.items()) if deep else []:
            params.update(nested_items(name, value))
        return params

    def set_params(self, **params: Any) -> Self:
        """Change settings, including nested ones such as `kernel__length_scale` and `noise__P`."""
        settings = self.get_params(deep=False)
        changed: dict[str, Any] = {}
        for path in sorted(params, key=lambda path: path.count("__")):
            name, _, rest = path.partition("__")
            value = params[path]
            if rest and name in settings:
                operator, is_keyed = settings.get("operator"), name in self._keyed_settings
                value = with_nested(name, settings[name], rest, value, operator, is_keyed=is_keyed)
            changed[name] = value
            settings.update({name: value} if name in settings else {})
        return super().set_params(**changed)

    def __getstate__(self) -> dict[str, Any]:
        # A table is rebuilt on loading, since pandas does not promise to read its old pickles.
        attributes = {name: value for name, value in vars(self).items() if name != "group_params_"}
        fit = attributes.pop("_fit", None)
        return {"format": FORMAT, "attributes": attributes, "fit": fit and fit.to_state()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state)
        self.__dict__.update(state["attributes"])
        if state["fit"] is not None:
            self._fit = Fit.from_state(state["fit"], state["format"])
            self.__dict__.update(self._fit.group_attributes())

    def _optimised(self, data: TrainingData, search: Search) -> Fit[AnyRuns]:
        """Pose the problem, find its modes, check them, and warn of whatever is in doubt."""
        posed, in_table = self._pose(data, search), [*data.findings]
        if not posed.layout.groups:
            refuse_grouped(posed.space)
        with using_cores(self.n_jobs):
            with progress_for("Optimising", " evaluations", self.verbose) as tick:
                problem, modes, findings = self._solve(posed, replace(search, tick=tick))
            checked = check_fit(problem, modes, with_prior=search.with_prior)
            if data.timeline is not None:
                best, timeline = modes[0].point, data.timeline
                in_table += misread_dose_rows(problem, best, timeline, with_prior=search.with_prior)
        findings = [*in_table, *problem.doubts_of_setting(), *findings, *checked]
        findings += search.waterfall.doubts()
        for each in findings:
            warn(each.message, ConvergenceWarning if each.kind == "convergence" else UserWarning)
        theta = problem.space.theta_at(np.array([mode.point for mode in modes[:KEPT_MODES]]))
        by_name = [dict(zip(problem.space.names, row, strict=True)) for row in theta.tolist()]
        return Fit(problem, by_name[0], by_name, findings, heights=tuple(search.waterfall.heights))

    def _sampling(self, **changes: Any) -> Sampling:
        settings = {name: getattr(self, name) for name in Sampling.__dataclass_fields__}
        return Sampling(**settings | changes)

    def _mixture_for(self, X: Any) -> Mixture:
        check_is_fitted(self)
        problem = self._fit.problem
        is_plain = not problem.description.has_equation and not problem.layout.is_long
        if X is not None and is_plain and not problem.layout.groups:
            check_features(self, X)
        if hasattr(self, "posterior_"):
            return self.posterior_._mixture_for(X)
        return self._fit.mixture


def refuse_grouped(space: ParameterSpace) -> None:
    """Raise an error if a quantity differs by group, for a problem that has no groups."""
    if space.grouped:
        raise ValueError(
            f"{listed(space.grouped)} would differ by group, but there are no groups. Set "
            f"group_column, which {' and '.join(_able_to('_takes_groups'))} take, or give a plain "
            "prior."
        )


def _able_to(ability: str) -> list[str]:
    """The names of this package's estimators for which a class attribute is set."""
    children = Calibrator.__subclasses__()
    family = [*children, *(each for child in children for each in child.__subclasses__())]
    ours = (cls for cls in family if cls.__module__ == "sklearn_pigp")
    return sorted(cls.__name__ for cls in ours if getattr(cls, ability))


def fitted_operator(operator: Any, params: Mapping[str, float]) -> Any:
    """Copy an operator, with the fitted numbers in place of its parameters' priors."""
    operator = copy.deepcopy(operator)
    if operator is not None and operator.parameters:
        operator.parameters = {name: params[name] for name in operator.parameters}
    return operator
