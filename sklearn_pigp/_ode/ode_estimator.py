"""`ODERegressor`, the scikit-learn estimator that calibrates by integrating."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from .._base.messages import warn
from .._data.event_rows import read_timeline
from .._data.names import output_index
from .._data.readings import Readings, Summary
from .._data.signal_checks import warn_of_early_impulses
from .._data.signals import Signals
from .._data.timeline import Timeline
from .._data.training import TrainingData, read_without_readings
from .._estimator.calibrator import Calibrator, fitted_operator
from .._fitting.search import Search
from .._groups.group_search import Solved
from .._groups.grouped_problem import inner_of
from .._groups.start_values import read_start
from .._operators import DifferentialOperator, Equations
from .._results.prediction_methods import check_new_run, starts_anew
from .accuracy import fit_accurately, fit_ode_groups
from .first_order import flow_of
from .hints import Hints
from .ode_functions import fit_with_functions, with_first_bases
from .ode_model import ODESettings, ODESpecification
from .ode_problem import ODEProblem
from .simulation import log_likelihood, simulate


class ODERegressor(Calibrator[ODEProblem]):
    """Estimate the parameters of ordinary differential equations by integrating them.

    The equations are solved numerically from an initial state, and the readings are taken to
    scatter about that solution. The equations may be nonlinear or stiff, and may be driven by
    signals such as doses. You give priors, and need no starting values.

    An initial state or a noise level may be set in four ways: a number holds it fixed; a prior has
    it learned; None has it learned under a weak prior scaled to the data; and the name of another
    parameter makes it equal to that parameter.

    Parameters
    ----------
    operator : DifferentialOperator
        The equations. They must have one input, such as time, and one law for each field, and be
        linear in their highest derivatives. The *state* is each field with its lower derivatives.
        Any conditions must all be at one time, at which the integration starts.
    initial : dict, optional
        The starting value of each state that the conditions do not fix, as a number, prior or name.
        The key "theta" is a field, and "theta.t" is its derivative in t. By default, each is
        learned under a weak prior, and each group has its own.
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
    # Estimators that were stored without these settings.
    steady: bool = False
    start: Mapping[str, float] | None = None

    def __init__(
        self,
        operator: DifferentialOperator,
        *,
        initial: Mapping[str, Any] | None = None,
        likelihood: str | Mapping[str, str] = "normal",
        noise: Any = None,
        discrepancy: Any = None,
        bias: Any = None,
        output_column: str | int | None = None,
        group_column: str | int | None = None,
        censor_column: str | int | None = None,
        steady: bool = False,
        start: Mapping[str, float] | None = None,
        rtol: float = 1e-6,
        inference: str = "map",
        n_draws: int = 400,
        n_warmup: int | str = "auto",
        n_chains: int = 12,
        target_accept: float = 0.85,
        n_prediction_draws: int | None = 400,
        n_restarts_optimizer: int | str = "auto",
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Any = None,
    ) -> None:
        self.operator = operator
        self.initial = initial
        self.likelihood = likelihood
        self.noise = noise
        self.discrepancy = discrepancy
        self.bias = bias
        self.output_column = output_column
        self.group_column = group_column
        self.censor_column = censor_column
        self.steady = steady
        self.start = start
        self.rtol = rtol
        self.inference = inference
        self.n_draws = n_draws
        self.n_warmup = n_warmup
        self.n_chains = n_chains
        self.target_accept = target_accept
        self.n_prediction_draws = n_prediction_draws
        self.n_restarts_optimizer = n_restarts_optimizer
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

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
            problem, fitted = self._unfitted(X), {}
        outputs, (points, runs, _) = problem.layout.outputs, problem.layout.query(X, 0)
        wanted = range(len(outputs)) if output is None else [output_index(output, outputs)]
        solution = simulate(problem, points, runs, wanted, fitted, params or {})
        if output is not None:
            return solution[:, 0]
        index = X.index if isinstance(X, pd.DataFrame | pd.Series) else None
        return pd.DataFrame(solution, index=index, columns=list(outputs))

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
            return log_likelihood(self._posed(data), {}, params or {})
        problem = self._fitted_along(X, new_run)
        if not len(readings := problem.layout.read(X, y, noise_scale)):
            raise ValueError("y holds no readings: it is empty, or every value is NaN.")
        problem.model.check_readings(readings)
        problem.check_points(readings.points, readings.runs)
        return log_likelihood(
            problem.on_sample(readings).as_planned(), self._fit.params, params or {}
        )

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
        flow_of(equations := self.operator._equations())
        return equations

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
        return with_first_bases(problem) if problem.functions.bases else problem

    def _solve(self, problem: ODEProblem, search: Search) -> Solved[ODEProblem]:
        search = replace(search, start=read_start(self.start, problem))
        if problem.functions.bases:
            return fit_with_functions(problem, search)
        return (fit_ode_groups if problem.layout.groups else fit_accurately)(problem, search)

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
        spec = ODESpecification(layout=layout, summary=summary, operator=operator, settings=own)
        return ODEProblem(
            spec=spec,
            layout=layout,
            readings=readings,
            signals=timeline.signals,
            doses=timeline.doses,
            starts=np.zeros(0),
            ends=np.zeros(0),
            n_jobs=self.n_jobs,
        ).with_runs_of(timeline)

    def _unfitted(self, X: Any) -> ODEProblem:
        """Build a problem with no readings, so that `simulate` works before `fit`."""
        timeline = read_without_readings(self._equations(), self._table_settings, X)
        nothing = Summary.of(Readings.none(1), len(timeline.layout.outputs))
        summary = replace(nothing, low=np.zeros(1), high=np.ones(1))
        settings = ODESettings(initial=self.initial, rtol=self.rtol, steady=self.steady)
        problem = self._problem(timeline, Readings.none(1), summary, settings)
        # The table's signals are new to it, and get the checks that any new ones do.
        return replace(problem, signals=Signals.none()).along(timeline)
