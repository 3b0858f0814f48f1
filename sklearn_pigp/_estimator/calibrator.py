"""What all the estimators share: atomic fitting, prediction, scoring, sampling and storage."""

import copy
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, ClassVar, Generic, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning, UndefinedMetricWarning
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from .._base.cores import using_cores
from .._base.finding import Finding
from .._base.messages import check_choice, check_count, warn
from .._base.progress import progress_for
from .._base.randomness import generator
from .._base.settings import nested_items
from .._data.columns import as_frame
from .._data.event_rows import EventRows, unread_dosing_columns, unread_subjects
from .._data.features import check_features, feature_attributes
from .._data.layout import per_cell
from .._data.lazy import in_memory
from .._data.stacked_runs import stacked_runs
from .._fitting.checks import check_fit
from .._fitting.dose_rows import misread_dose_rows
from .._fitting.sampling import Sampling, draw_posterior
from .._fitting.search import AnyProblem, Outcome, Search
from .._problem import storage
from .._problem.queries import Query
from .._results.diagnostics import diagnose
from .._results.estimate import Estimate
from .._results.mixture import Mixture
from .._results.noise_levels import Widening, widening_of
from .._results.posterior import Posterior
from .._results.prediction_methods import PredictionMethods, conditioned, in_chosen_run
from .._results.report import Report
from .._results.rivals import find_rival
from .nested_settings import with_nested


@dataclass(frozen=True)
class Fit(Generic[AnyProblem]):
    """`modes` holds the optimiser's distinct results by name, the best first.

    `point_estimate` is "map" or "mle". It is None in a model that was stored without it, which
    keeps the bands that it had. `widening` is stored only if the rows that it needs are not.
    """

    problem: AnyProblem
    params: dict[str, float]
    modes: list[dict[str, float]]
    findings: list[Finding]
    point_estimate: str | None = None
    widening: Widening | None = None

    @cached_property
    def mixture(self) -> Mixture:
        problem, theta = self.problem, self.problem.theta(self.params)
        has_physics = bool(getattr(problem, "inner", problem).space.physical)
        if not problem.learns_from_new_readings and not (
            has_physics and self.point_estimate == "map"
        ):
            return Mixture(problem, theta)
        with_noise = self.point_estimate == "map"
        widening = cache(
            lambda: self.widening or widening_of(problem, theta, with_noise=with_noise)
        )
        with_prior = self.point_estimate != "mle"
        return Estimate(problem, theta, widening, with_prior=with_prior, with_noise=with_noise)

    def prepared(self) -> Self:
        """With all that a stored copy needs in order to predict."""
        problem, mixture = self.problem, self.mixture
        problem.prepare(mixture.theta)
        if problem.holds_its_rows or not isinstance(mixture, Estimate):
            return self
        widening = mixture.widening()
        problem.carrying(widening.uncertainty).prepare(widening.widened(mixture.theta))
        return replace(self, widening=widening)


class BaseCalibrator(PredictionMethods, RegressorMixin, BaseEstimator, Generic[AnyProblem]):
    # These mean nothing unless they reach this estimator, so metadata routing need not be asked.
    __metadata_request__fit: ClassVar = {"noise_scale": True}
    __metadata_request__predict: ClassVar = dict.fromkeys(
        (
            "return_std",
            "return_cov",
            "output",
            "component",
            "include_noise",
            "condition_on",
            "new_run",
        ),
        True,
    )
    __metadata_request__score: ClassVar = {"new_run": True}
    _restarts_prefer: ClassVar = "processes"

    # Estimators that were stored without this setting have no groups.
    group_column: str | int | None = None
    inference: str
    n_draws: int
    n_warmup: int | str
    n_chains: int
    target_accept: float
    n_prediction_draws: int | None
    n_restarts_optimizer: int | str
    n_jobs: int | None
    verbose: int
    random_state: Any
    params_: dict[str, float]
    posterior_: Posterior
    _fit: Fit[AnyProblem]

    @abstractmethod
    def _pose(self, X: Any, y: Any, noise_scale: Any, search: Search) -> AnyProblem:
        """Read the data and settings."""

    @abstractmethod
    def _solve(self, problem: AnyProblem, search: Search) -> Outcome[Any]:
        """Optimise, settling whatever the problem left open."""

    @abstractmethod
    def _attributes(self, problem: AnyProblem, params: dict[str, float]) -> dict[str, Any]:
        """The fitted attributes that only this estimator has."""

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
        parallel = {"n_jobs": self.n_jobs, "prefer": self._restarts_prefer}
        search = Search(self.inference != "mle", self.n_restarts_optimizer, seed, parallel)
        problem = self._pose(X, y, noise_scale, search)
        features, layout = feature_attributes(X), problem.layout
        if not layout.groups:
            problem.space.refuse_grouped()
        rows = EventRows.of(layout, X) if layout.signals else None
        in_table = stacked_runs(problem.readings, layout, rows) if problem.has_equation else []
        in_table = in_table or (unread_subjects(layout, X) if rows else [])
        in_table += unread_dosing_columns(layout, X, problem.readings) if rows else []
        with using_cores(self.n_jobs):
            with progress_for("Optimising", " evaluations", self.verbose) as tick:
                problem, modes, findings = self._solve(problem, replace(search, tick=tick))
            checked = check_fit(problem, modes, with_prior=search.with_prior)
            if rows is not None:
                in_table += misread_dose_rows(
                    problem, modes[0].point, rows, with_prior=search.with_prior
                )
        findings = [*in_table, *problem.doubts_of_setting(), *findings, *checked]
        for finding in findings:
            warn(
                finding.message,
                ConvergenceWarning if finding.kind == "convergence" else UserWarning,
            )

        names, theta = (
            problem.space.names,
            problem.space.theta_at(np.array([m.point for m in modes[:5]])),
        )
        by_name = [dict(zip(names, map(float, row), strict=True)) for row in theta]
        fit, sampled = Fit(problem, by_name[0], by_name, findings), {}
        if self.inference in ("laplace", "nuts"):
            posterior = draw_posterior(problem, theta[0], self.inference, sampling, rng, findings)
            means = {name: float(posterior[name].mean()) for name in problem.space.varying}
            fit, sampled = replace(fit, params=fit.params | means), {"posterior_": posterior}
        else:
            fit = replace(fit, point_estimate=self.inference)
        fit = fit.prepared()
        fitted = {
            **features,
            **self._attributes(getattr(problem, "inner", problem), problem.typical(fit.params)),
            **_group_attributes(fit),
            **sampled,
            "params_": dict(fit.params),
            "_fit": fit,
        }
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
        per chain. With `verbose` set, a progress bar shows. Ctrl-C stops the run.
        """
        check_is_fitted(self)
        changes = {"n_draws": n_draws, "n_warmup": n_warmup, "n_chains": n_chains}
        sampling = self._sampling(**{key: v for key, v in changes.items() if v is not None})
        rng = generator(copy.deepcopy(self.random_state) if random_state is None else random_state)
        problem = self._fit.problem
        modes = np.vstack([problem.theta(mode) for mode in self._fit.modes])
        with problem.threads():
            points = problem.space.coordinates(modes)
            population = problem.population(points[0])
            shared = list(points[:, : len(population.space.learned)])
            rivals = find_rival(population.space, population.density(), shared)
        posterior = draw_posterior(problem, modes[0], "nuts", sampling, rng, self._fit.findings)
        # Chains seldom cross to a rival, so this bears repeating.
        for finding in rivals:
            warn(finding.message, ConvergenceWarning)
        return posterior

    def log_marginal_likelihood(self, params: Mapping[str, float] | None = None) -> float:
        """Return log p(readings | known rows) at `params_`, or with the named values replaced.

        For VFE this is the bound. Pooled values are integrated out by Laplace's method.
        """
        check_is_fitted(self)
        problem = self._fit.problem
        theta = problem.space.replace(problem.theta(self._fit.params)[0], params or {})
        with problem.threads(), np.errstate(all="ignore"):
            return float(problem.log_likelihood(theta[None], False)[0][0])

    def score(
        self, X: Any, y: Any, sample_weight: Any = None, *, new_run: bool | None = None
    ) -> float:
        """Return the mean of each output's own R², comparing readings with process plus bias.

        Rows of `given` outputs are conditioned on. Those outputs, and any whose readings do not
        vary, are left out of the mean. `new_run` is as in `predict`.
        """
        X, y, sample_weight = in_memory(X, y, sample_weight)
        mixture = in_chosen_run(self._mixture_for(X), new_run, X)
        mixture = mixture.for_inputs(X, scored=True, wary=new_run is None)
        problem = mixture.problem
        readings = problem.layout.read(X, y)
        weights = per_cell(sample_weight, (len(as_frame(y, "y")), 1), "sample_weight")[
            readings.rows, 0
        ]
        given = np.isin(readings.outputs, [problem.layout.outputs.index(n) for n in problem.given])
        if given.any():
            mixture = conditioned(mixture, readings[given])
        scores = []
        for output in np.unique(readings.outputs[~given]):
            chosen = (readings.outputs == output) & (weights != 0)
            if chosen.any() and np.ptp((scored := readings[chosen]).values) > 0:
                mixture.problem.check_points(scored.points, scored.runs)
                predicted = mixture.mean(
                    Query(scored.points, scored.outputs, "reading", runs=scored.runs)
                )
                scores.append(r2_score(scored.values, predicted, sample_weight=weights[chosen]))
        if not scores:
            warn(
                "R² is undefined: no scored output has two different readings.",
                UndefinedMetricWarning,
            )
        return float(np.mean(scores)) if scores else np.nan

    def diagnose(self) -> Report:
        """Check whether this fit can be trusted, and say what to do if not."""
        check_is_fitted(self)
        if hasattr(self, "posterior_"):
            return self.posterior_.diagnose()
        problem = self._fit.problem
        return diagnose(problem, problem.theta(self._fit.params), self._fit.findings)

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
                value = with_nested(name, settings[name], rest, value, settings.get("operator"))
            changed[name] = value
            settings.update({name: value} if name in settings else {})
        return super().set_params(**changed)

    def __getstate__(self) -> dict[str, Any]:
        # A table is rebuilt on loading, since pandas does not promise to read its old pickles.
        attributes = {name: value for name, value in vars(self).items() if name != "group_params_"}
        state = {"format": storage.FORMAT, "attributes": attributes, "fit": None}
        if (fit := attributes.pop("_fit", None)) is not None:
            state["fit"] = {
                "problem": storage.store_problem(fit.problem),
                "params": fit.params,
                "modes": fit.modes,
                "findings": [dict(vars(finding)) for finding in fit.findings],
                "point_estimate": fit.point_estimate,
                "widening": fit.widening and dict(vars(fit.widening)),
            }
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        storage.check_format(state)
        self.__dict__.update(state["attributes"])
        if (fit := state["fit"]) is not None:
            findings = [Finding(**finding) for finding in fit["findings"]]
            problem: Any = storage.load_problem(fit["problem"], state["format"])
            widening = Widening(**fit["widening"]) if fit.get("widening") else None
            bands = fit.get("point_estimate"), widening
            self._fit = Fit(problem, fit["params"], fit["modes"], findings, *bands)
            self.__dict__.update(_group_attributes(self._fit))

    def _sampling(self, **changes: Any) -> Sampling:
        settings = {name: getattr(self, name) for name in Sampling.__dataclass_fields__}
        return Sampling(**settings | changes)

    def _mixture_for(self, X: Any) -> Mixture:
        check_is_fitted(self)
        if (
            X is not None
            and not self._fit.problem.has_equation
            and not self._fit.problem.layout.is_long
            and not self._fit.problem.layout.groups
        ):
            check_features(self, X)
        if hasattr(self, "posterior_"):
            return self.posterior_._mixture_for(X)
        return self._fit.mixture


def _group_attributes(fit: Fit[Any]) -> dict[str, Any]:
    layout, space = fit.problem.layout, fit.problem.space
    if not layout.groups:
        return {}
    values, index = (
        space.own_values(fit.problem.theta(fit.params))[0],
        pd.Index(layout.groups, name=layout.group_name),
    )
    return {"group_params_": pd.DataFrame(values, index=index, columns=list(space.own))}


def refuse_groups(estimator: Any) -> None:
    if estimator.group_column is not None:
        raise ValueError(
            f"{type(estimator).__name__} cannot fit groups. Use PhysicsInformedGPRegressor or "
            "ODERegressor, or fit each group alone."
        )


def fitted_operator(operator: Any, params: Mapping[str, float]) -> Any:
    """A copy with numbers for all its parameters."""
    operator = copy.deepcopy(operator)
    if operator is not None and operator.parameters:
        operator.parameters = {name: params[name] for name in operator.parameters}
    return operator
