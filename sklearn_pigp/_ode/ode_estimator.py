"""The estimator that integrates."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._base.messages import warn
from .._data.columns import as_frame
from .._data.event_rows import doses_given_twice, unread_dosing_columns
from .._data.layout import Layout
from .._data.names import output_index
from .._data.readings import Readings, Summary
from .._data.signal_checks import late_starts, warn_of_early_impulses
from .._data.training import read_training_data, warn_of_origins
from .._estimator.calibrator import BaseCalibrator, fitted_operator
from .._fitting.search import Outcome, Search
from .._gp.search.gp_groups import INTEGRATED
from .._groups.group_search import fit_groups
from .._operators import DifferentialOperator
from .._results.prediction_methods import check_new_run, in_chosen_run
from .accuracy import fit_accurately
from .flow import Flow
from .hints import Hints
from .ode_model import ODESettings
from .ode_problem import ODEProblem
from .simulation import simulate


class ODERegressor(BaseCalibrator[ODEProblem]):
    """Calibrate an initial-value problem by integrating it: nonlinear, stiff or dosed.

    It needs no starting values. Initial states and noise levels follow the one rule of
    `PhysicsInformedGPRegressor`, whose settings of sampling, progress and seeds it shares.

    Parameters
    ----------
    operator : DifferentialOperator
        One input, and a law for each field that is linear in the highest derivatives. The state is
        each field with its lower derivatives, and conditions at one time fix it there.
    initial : dict, optional
        A number, prior or name for each state that the conditions leave open, such as "theta" and
        "theta.t". By default it is learned under a weak prior.
    likelihood : str, or dict by output
        "normal", "lognormal", "combined", "student", "poisson" or "negative-binomial".
    noise : number, prior, name, or dict of these by output, optional
        The scatter of the readings. Under "combined", `{"conc.relative": ...}` sets the part that
        grows with the curve.
    discrepancy : kernel or dict of kernels by output, optional
        Missing physics, added to the first field or the named outputs, and kept in predictions.
        Under "lognormal" it adds to the logarithm.
    bias : kernel or dict of kernels by output, optional
        Sensor error: fitted like a discrepancy, but left out of predictions.
    output_column : str or int, optional
        The column of X that says what each row measures. Setting it selects the long layout.
    group_column : str or int, optional
        The column of X that says which run, patient or device a row belongs to. Any quantity may
        then be `Pooled` or `ByGroup`.
    rtol : float
        The integrator's relative tolerance. Absolute ones follow each state's own size. `fit`
        tightens it if its errors would move the estimates.
    n_restarts_optimizer : "auto" or int
        Starts besides the first. "auto" adds more while the residuals show a pattern.
    n_jobs : int, optional
        Threads for the integrations. None takes the idle cores.

    Attributes
    ----------
    params_ : dict of float
        Every parameter by name: the mode, or the mean of `posterior_`. An open initial state is
        `initial.<state>`.
    operator_ : DifferentialOperator
        The operator with its fitted values.
    rtol_ : float
        The tolerance that the fit and its predictions use.
    group_params_ : DataFrame
        With `group_column`: a row for each group, and a column for each quantity that varies.
    posterior_ : Posterior
        Only after "laplace" or "nuts".
    time_origins_ : dict of str
        The instant, in ISO format, from which a datetime input counts its seconds. With
        groups, a dict of these by group.
    """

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
            each `initial.<state>` that is not fixed. With groups, `ka[7]` sets one group's value;
            any other has its fitted one, or else the typical one.
        output : str or int, optional
            Return only this output.
        new_run : bool, optional
            As in `predict`. Before `fit`, every run is new.

        Returns
        -------
        DataFrame or ndarray
            A column for each output; 1-D with `output`.
        """
        fitted = self._fit.params if hasattr(self, "_fit") else None
        if fitted is None:
            check_new_run(new_run)
            problem: Any = self._unfitted(X)
        else:
            problem = in_chosen_run(self._fit.mixture, new_run, X).problem
            problem = problem.for_inputs(X, wary=new_run is None)
        outputs = problem.layout.outputs
        wanted = range(len(outputs)) if output is None else [output_index(output, outputs)]
        solution = simulate(
            getattr(problem, "inner", problem), X, wanted, fitted or {}, params or {}
        )
        if output is not None:
            return solution[:, 0]
        index = X.index if isinstance(X, pd.DataFrame | pd.Series) else None
        return pd.DataFrame(solution, index=index, columns=list(outputs))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = tags.input_tags.allow_nan = True
        return tags

    def _pose(self, X: Any, y: Any, noise_scale: Any, search: Search) -> ODEProblem:
        equations = self._checked_operator()._equations()
        layout, readings = read_training_data(
            self, equations, self.output_column, X, y, noise_scale
        )
        warn_of_origins(equations, layout)
        settings = self.initial, self.likelihood, self.noise, self.discrepancy, self.bias, self.rtol
        problem = self._problem(X, layout, readings, ODESettings(*copy.deepcopy(settings)))
        problem.check_readings(readings)
        problem.check_points(readings.points, readings.runs)
        problem = replace(problem, hints=Hints.of(readings, layout.outputs, problem.starts))
        if problem.summary.count.all():
            return problem
        sizes = {
            name: size for name, size in problem.magnitudes().items() if name in layout.outputs
        }
        return replace(problem, hints=replace(problem.hints, sizes=sizes))

    def _solve(self, problem: ODEProblem, search: Search) -> Outcome[Any]:
        if problem.layout.groups:
            return fit_groups(problem, search, INTEGRATED)
        return fit_accurately(problem, search)

    def _attributes(self, problem: ODEProblem, params: dict[str, float]) -> dict[str, Any]:
        return {
            "operator_": fitted_operator(problem.operator, params),
            "rtol_": problem.settings.rtol,
            "time_origins_": problem.layout.time_origins(),
        }

    def _checked_operator(self) -> DifferentialOperator:
        if not isinstance(self.operator, DifferentialOperator):
            raise ValueError(
                "operator must be a DifferentialOperator(equations, inputs, parameters), not "
                f"{self.operator!r}."
            )
        # Before the data are read, so that the error names the estimator that would serve.
        Flow.of(self.operator._equations())
        return self.operator

    def _problem(
        self, X: Any, layout: Layout, readings: Readings, settings: ODESettings
    ) -> ODEProblem:
        # A copy, so that changing the setting later cannot change this fit.
        operator, none = copy.deepcopy(self.operator), np.zeros(0)
        summary = Summary.of(readings, len(layout.outputs))
        problem = ODEProblem(
            layout=layout,
            summary=summary.rounded()
            if len(readings)
            else replace(summary, low=np.zeros(1), high=np.ones(1)),
            readings=readings,
            operator=operator,
            settings=settings,
            signals=layout.read_signals(X, required=True)[0],
            starts=none,
            ends=none,
            n_jobs=self.n_jobs,
        ).with_layout(layout, X)
        warn_of_early_impulses(problem.signals, layout.signals, problem.starts)
        return problem

    def _unfitted(self, X: Any) -> ODEProblem:
        equations = self._checked_operator()._equations()
        layout = Layout.infer(
            equations, None, X, np.zeros(len(as_frame(X, "X"))), self.group_column
        )
        settings = ODESettings(initial=self.initial, rtol=self.rtol)
        problem = self._problem(X, layout, Readings.none(1), settings)
        if layout.signals:
            _, times, runs = layout.signal_cells(X, ())
            facts = (
                problem.signals,
                layout.signals,
                equations.sources,
                problem.starts,
                (runs, times),
            )
            for finding in (
                *late_starts(*facts),
                *unread_dosing_columns(layout, X),
                *doses_given_twice(layout, X),
            ):
                warn(finding.message)
        return problem
