"""What the estimators that integrate their equations have in common."""

import copy
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from .._base.messages import warn
from .._base.types import Array
from .._data.event_rows import read_timeline
from .._data.layout import Layout
from .._data.readings import Readings, Summary
from .._data.signal_checks import warn_of_early_impulses
from .._data.signals import Signals
from .._data.timeline import Timeline
from .._data.training import TrainingData, read_without_readings
from .._estimator.calibrator import Calibrator, fitted_operator
from .._fitting.multistart import highest
from .._fitting.search import Outcome, Search, points_at
from .._groups.group_search import Solved
from .._groups.grouped_problem import inner_of
from .._groups.start_values import read_start
from .._inference.optimize import Mode
from .._operators import DifferentialOperator, Equations
from .._problem.problem import Problem
from .._problem.queries import Query
from .._results.prediction_methods import check_new_run, starts_anew
from .accuracy import fit_accurately, fit_ode_groups
from .hints import Hints
from .ode_functions import fit_with_functions, refit_with_functions, with_first_bases
from .ode_model import ODESettings
from .ode_problem import ODEProblem
from .simulation import given_theta, log_likelihood, simulate


class IntegratingCalibrator(Calibrator[ODEProblem]):
    """The base of the estimators that solve their equations from an initial state.

    Parameters
    ----------
    likelihood : str, or dict by output
        How the readings scatter about the solution: "normal"; "lognormal", for positive readings
        with errors in proportion to their size; "combined", for a constant error together with a
        proportional one; "student", for readings with outliers; and "poisson" or
        "negative-binomial", for counts.
    noise : number, prior, name, or dict of these by output, optional
        The size of that scatter. Under "combined", a key such as "conc.relative" sets the
        proportional part for the output "conc". Under "lognormal", the noise is the standard
        deviation of a reading's logarithm, and a discrepancy or bias adds to the logarithm too.
        The name may be that of an output, such as "scatter = a + b * y", which then gives the size.
    censor_column : str or int, optional
        The column of X that marks censored readings: 1 for one known only to be below its value in
        y, -1 for one above, and 0 or nothing for an ordinary one. Text such as "<0.5" in y needs no
        column, and dosing records use their column CENS.
    steady : bool
        Whether the system had come to rest before the start, under the signals' first values or
        those on rows at the time -inf. The initial state then only picks the rest point and any
        conserved totals. A row at the time +inf is of the final rest, whatever `steady` is.
    start : dict, optional
        Values by name that the search tries besides its own.
    rtol : float
        The integrator's relative tolerance. `fit` tightens it if the integrator's errors would move
        the estimates. Absolute tolerances are set from each state's own size.
    n_restarts_optimizer : "auto" or int
        How many starting points the search tries besides the first. "auto" adds more while the
        residuals show a pattern.
    n_jobs : int, optional
        How many threads share the integrations. None uses the cores that are idle.

    Attributes
    ----------
    params_ : dict of float
        Every parameter by name: its best value, or its mean in `posterior_`. A starting value that
        the conditions do not fix is named `initial.<state>`.
    operator_ : DifferentialOperator
        The operator with its fitted values, and a `Table` in place of each `Unknown`.
    rtol_ : float
        The tolerance that the fit and its predictions use.
    time_origins_ : dict of str
        The instant, in ISO format, from which a datetime input counts its seconds. With
        groups, a dict of these by group.
    """

    _integrates: ClassVar = True
    # For an estimator that does not offer a setting, or that was stored before it did.
    initial: Mapping[str, Any] | None = None
    steady: bool = False
    start: Mapping[str, float] | None = None

    operator: DifferentialOperator
    likelihood: str | Mapping[str, str]
    noise: Any
    discrepancy: Any
    bias: Any
    rtol: float

    def simulate(
        self,
        X: Any,
        params: Mapping[str, float] | None = None,
        *,
        output: str | int | None = None,
        new_run: bool | None = None,
    ) -> Any:
        """Return the solution alone at the rows of X, with no discrepancy and no noise.

        Parameters
        ----------
        X : table or array
            Times and signals, as in `predict`.
        params : dict, optional
            Values in place of those in `params_`. Before `fit`, it must hold each parameter and
            each `initial.<state>` that is not fixed. With groups, a key such as `ka[7]` sets `ka`
            for group 7 alone, and `ka` sets it for all. Otherwise a group keeps its fitted value,
            and a new group takes the typical value.
        output : str or int, optional
            Return only this output.
        new_run : bool, optional
            As in `predict`. Before `fit`, every run is new.

        Returns
        -------
        DataFrame or ndarray
            A column for each output; 1-D with `output`.
        """
        if hasattr(self, "_fit"):
            problem, fitted = self._fitted_along(X, new_run), self._fit.params
        else:
            check_new_run(new_run)
            problem, fitted = self._unfitted(X, output), {}
        points, runs, wanted = self._asked(problem.layout, X, output)
        solution = simulate(problem, points, runs, wanted, fitted, params or {}, self._confirmed)
        if output is not None:
            return solution[:, 0]
        index = X.index if isinstance(X, pd.DataFrame | pd.Series) else None
        return pd.DataFrame(solution, index=index, columns=list(problem.layout.outputs))

    def log_likelihood(
        self,
        X: Any,
        y: Any,
        params: Mapping[str, float] | None = None,
        *,
        noise_scale: Any = None,
        new_run: bool | None = None,
    ) -> float:
        """Return the log-density of any readings at given parameters, with no prior.

        Any discrepancy or bias is integrated out afresh, so the fitted readings play no part.

        Parameters
        ----------
        X, y, noise_scale
            As in `fit`.
        params : dict, optional
            As in `simulate`, but before `fit` it must also hold each noise level that is not fixed,
            such as `noise.y`, and the settings of any discrepancy.
        new_run : bool, optional
            As in `predict`. Before `fit`, every run is new.

        Returns
        -------
        float
            -inf, with a warning, if the equations cannot be solved at these parameters.
        """
        if not hasattr(self, "_fit"):
            check_new_run(new_run)
            data = self._read(X, y, noise_scale)
            for finding in data.findings:
                warn(finding.message)
            problem = self._posed(data)
            return self._log_likelihood(problem, given_theta(problem, {}, params or {}))
        problem = self._fitted_along(X, new_run)
        if not len(readings := problem.layout.read(X, y, noise_scale)):
            raise ValueError("y holds no readings: it is empty, or every value is NaN.")
        problem.model.check_readings(readings)
        problem.check_points(readings.points, readings.runs)
        problem = problem.on_sample(readings).as_planned()
        return self._log_likelihood(problem, given_theta(problem, self._fit.params, params or {}))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = tags.input_tags.allow_nan = True
        return tags

    def _equations(self) -> Equations:
        if not isinstance(self.operator, DifferentialOperator):
            raise ValueError(
                "operator must be a DifferentialOperator(equations, inputs, parameters), not "
                f"{self.operator!r}."
            )
        # Before the data are read, so that the error names the estimator that would serve.
        return self._checked_equations()

    @abstractmethod
    def _checked_equations(self) -> Equations:
        """The operator's equations, or an error if this estimator cannot solve them."""

    @abstractmethod
    def _empty_problem(self, facts: dict[str, Any], own: dict[str, Any]) -> ODEProblem:
        """A problem with no runs yet, from its specification's `facts` and its `own` fields."""

    @abstractmethod
    def _confirmed(self, problem: ODEProblem, theta: Array, query: Query) -> Array:
        """The solution of one run, checked against a more accurate one."""

    def _log_likelihood(self, problem: ODEProblem, theta: Array) -> float:
        return log_likelihood(problem, theta)

    def _discretised(self, problem: ODEProblem) -> ODEProblem:
        """The problem on its first mesh, if it needs one."""
        return problem

    def _fit_one_run(self, problem: ODEProblem, search: Search) -> Outcome[ODEProblem]:
        return fit_accurately(problem, search)

    def _pose(self, data: TrainingData, search: Search) -> ODEProblem:
        return self._posed(data)

    def _posed(self, data: TrainingData) -> ODEProblem:
        """Build the problem, check the readings against it, and scale its default priors to them.

        The size of an output with no readings is guessed last, from the balance of the equations.
        """
        assert data.timeline is not None
        settings = self.initial, self.likelihood, self.noise, self.discrepancy, self.bias, self.rtol
        problem = self._problem(
            data.timeline, data.readings, data.summary, ODESettings(*settings, self.steady)
        )
        readings, outputs = data.readings, data.layout.outputs
        problem.check_timeline(data.timeline)
        warn_of_early_impulses(problem.signals, data.layout.signals, problem.starts)
        problem.model.check_readings(readings)
        problem.check_points(readings.points, readings.runs)
        problem = problem.respecified(hints=Hints.of(readings, outputs, problem.starts))
        if not problem.summary.count.all():
            sizes = {name: size for name, size in problem.magnitudes().items() if name in outputs}
            problem = problem.respecified(hints=replace(problem.spec.hints, sizes=sizes))
        return self._discretised(with_first_bases(problem) if problem.functions.bases else problem)

    def _solve(self, problem: ODEProblem, search: Search) -> Solved[ODEProblem]:
        search = replace(search, start=read_start(self.start, problem))
        if problem.functions.bases:
            return fit_with_functions(problem, search)
        return (fit_ode_groups if problem.layout.groups else self._fit_one_run)(problem, search)

    def _fit_under(
        self, operator: DifferentialOperator, starts: Sequence[Mapping[str, float]], *, is_far: bool
    ) -> tuple[Problem, Mode]:
        if not self._fit.problem.description.functions:
            return super()._fit_under(operator, starts, is_far=is_far)
        problem = self._fit.problem.under(operator, self._fit.theta)
        return refit_with_functions(problem, highest(problem, points_at(problem.space, starts)))

    def _attributes(self, problem: ODEProblem, params: dict[str, float]) -> dict[str, Any]:
        operator = fitted_operator(problem.spec.operator, params)
        if tables := problem.functions.as_tables(params):
            operator.functions = {**operator.functions, **tables}
        return {
            "operator_": operator,
            "rtol_": problem.spec.settings.rtol,
            "time_origins_": problem.layout.time_origins(),
        }

    def _fitted_along(self, X: Any, new_run: bool | None) -> ODEProblem:
        """The fitted problem, with the groups, signals and doses of a table."""
        problem = inner_of(self._fit.problem)
        problem = problem.as_new_run() if starts_anew(problem.layout, new_run, X) else problem
        timeline = read_timeline(problem.layout, X)
        return problem.along(timeline, wary=new_run is None) if timeline else problem

    def _problem(
        self, timeline: Timeline, readings: Readings, summary: Summary, settings: ODESettings
    ) -> ODEProblem:
        """Build a problem for the timeline's runs, from copies of the operator and the settings."""
        (operator, own), layout = copy.deepcopy((self.operator, settings)), timeline.layout
        facts = {"layout": layout, "summary": summary, "operator": operator, "settings": own}
        fields = {"layout": layout, "readings": readings, "n_jobs": self.n_jobs}
        fields |= {"signals": timeline.signals, "doses": timeline.doses}
        fields |= {"starts": np.zeros(0), "ends": np.zeros(0)}
        return self._empty_problem(facts, fields).with_runs_of(timeline)

    def _unfitted(self, X: Any, output: Any = None) -> ODEProblem:
        """Build a problem with no readings, so that `simulate` works before `fit`."""
        timeline = read_without_readings(self._equations(), self._table_settings, X)
        none = Readings.none(len(timeline.layout.inputs))
        places = self._asked(timeline.layout, X, output)[0][:, 1:]
        low, high = np.append(0.0, places.min(axis=0)), np.append(1.0, places.max(axis=0))
        summary = replace(Summary.of(none, len(timeline.layout.outputs)), low=low, high=high)
        settings = ODESettings(initial=self.initial, rtol=self.rtol, steady=self.steady)
        problem = self._discretised(self._problem(timeline, none, summary, settings))
        # The table's signals are new to it, and get the checks that any new ones do.
        return replace(problem, signals=Signals.none()).along(timeline)

    @staticmethod
    def _asked(layout: Layout, X: Any, output: Any) -> tuple[Array, Array, Sequence[int]]:
        """The points, their runs and the outputs that `simulate` is asked for."""
        points, runs, wanted = layout.query(X, 0 if output is None else output)
        return points, runs, range(len(layout.outputs)) if output is None else [int(wanted[0, 0])]
