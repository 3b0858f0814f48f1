"""The exact estimator."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._base.messages import check_choice
from .._data.lazy import is_dask
from .._data.pace import detail_of
from .._data.readings import Summary
from .._data.training import read_training_data, warn_of_origins
from .._estimator.calibrator import BaseCalibrator, fitted_operator
from .._fitting.search import Outcome, Search
from .._fitting.wide_priors import across_decades
from .._groups.group_search import fit_groups
from .._operators import DifferentialOperator, Equations, System, Warp
from .._processes.rows import distinct
from .._processes.state_space.markov import why_not_markov
from .gp_problem import GPProblem
from .known_functions import typical_signals
from .model.gp_model import Assumptions
from .model.grid import Grid
from .search.collocation import fit_with_constraints
from .search.gp_groups import collocated
from .search.gp_search import Fitter, fit_exact
from .search.kernel_check import kernel_doubts
from .search.own_noise import with_given_noise, with_plug_in_noise
from .search.warp_choice import promising_warp, read_warp
from .solvers.filtered_solver import FEWEST_ROWS, is_faster


class PhysicsInformedGPRegressor(BaseCalibrator[GPProblem]):
    """Calibrate a differential equation to noisy readings, with a Gaussian-process prior.

    Kernel settings, means and noise levels follow one rule: a number is held fixed, a prior is
    learned, None is learned under a weak prior scaled to the data, and a parameter's name ties
    the quantity to that parameter.

    Parameters
    ----------
    operator : DifferentialOperator, optional
        The equations. None gives ordinary GP regression on all columns of X.
    kernel : kernel or dict of kernels by field, optional
        The prior of each field; `RBF()` by default.
    mean : float, prior, name, "linear" or a dict of these by field, optional
        Each field's prior mean.
    noise : float, prior, name, a dict of these by output, or "plug-in", optional
        The standard deviation of each output's readings. "plug-in" fixes it at the estimate of an
        ordinary GP on a sample of that output.
    discrepancy : kernel or dict of kernels by output, optional
        Missing physics, added to the first field or the named outputs, and kept in predictions.
    bias : kernel or dict of kernels by output, optional
        Sensor error: fitted like a discrepancy, but left out of predictions.
    given : list of str, optional
        Outputs that drive the system. Their readings are conditioned on, not scored.
    output_column : str or int, optional
        The column of X that says what each row measures. Setting it selects the long layout.
    group_column : str or int, optional
        The column of X that says which run, patient or device a row belongs to. Any quantity may
        then be `Pooled` or `ByGroup`.
    n_collocation : "auto", int or dict by input
        The number of points at which each law is enforced, in all or along each input.
        "auto" adds points for as long as that moves the results.
    warp : "auto", None or dict by input
        `{"t": "log"}` lets the fields vary on the log scale of `t`, in which their length scales
        are then measured. "auto" does so under a law, where even spacing would not serve.
    solver : {"auto", "dense", "state-space"}
        Both are exact. "state-space" takes time in proportion to the rows, and needs one input and
        kernels made of `Matern`, `Constant` and `Periodic`. "auto" takes it where it is faster.
    inference : {"map", "mle", "laplace", "nuts"}
        A point estimate with or without the priors, a Gaussian approximation, or full sampling.
    n_draws : int
        Draws kept per chain.
    n_warmup : "auto" or int
        Transitions per chain that tune the sampler and are then dropped.
    n_chains : int
        Chains, which run in one batch.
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
    kernel_ : kernel or dict of kernels by field
        The kernel with its fitted values.
    operator_ : DifferentialOperator or None
        The operator with its fitted values.
    group_params_ : DataFrame
        With `group_column`: a row for each group, and a column for each quantity that varies.
    posterior_ : Posterior
        Only after "laplace" or "nuts".
    n_collocation_ : dict of int
        Points along each input; empty without laws or conditions.
    warp_ : dict of str
        "log" for each input that is on a log scale.
    solver_ : str
        "dense" or "state-space".
    time_origins_ : dict of str
        The instant, in ISO format, from which each datetime input counts its seconds. With
        groups, a dict of these by group.
    """

    # Estimators that were stored without these settings.
    warp: str | Mapping[str, str] | None = "auto"
    solver: str = "auto"

    def __init__(
        self,
        operator: DifferentialOperator | None = None,
        kernel: Any = None,
        *,
        mean: Any = None,
        noise: Any = None,
        discrepancy: Any = None,
        bias: Any = None,
        given: Sequence[str] | None = None,
        output_column: str | int | None = None,
        group_column: str | int | None = None,
        n_collocation: str | int | Mapping[str, int] = "auto",
        warp: str | Mapping[str, str] | None = "auto",
        solver: str = "auto",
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
        self.kernel = kernel
        self.mean = mean
        self.noise = noise
        self.discrepancy = discrepancy
        self.bias = bias
        self.given = given
        self.output_column = output_column
        self.group_column = group_column
        self.n_collocation = n_collocation
        self.warp = warp
        self.solver = solver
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

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = self.operator is not None
        return tags

    def _pose(self, X: Any, y: Any, noise_scale: Any, search: Search) -> GPProblem:
        if self.operator is not None and not isinstance(self.operator, DifferentialOperator):
            raise ValueError(
                "operator must be None or a DifferentialOperator(equations, inputs, parameters), "
                f"not {self.operator!r}."
            )
        # Copies, so that changing a setting later cannot change this fit.
        operator = copy.deepcopy(self.operator)
        settings = self.kernel, self.mean, self.noise, self.discrepancy, self.bias, self.given
        assumptions = Assumptions(*copy.deepcopy(settings))
        system = None if operator is None else operator._equations()
        if system is not None:
            # Before the data are read, so that the error names the estimator that would serve.
            System.of(system)
        problem = replace(
            self._read(system, X, y, noise_scale), operator=operator, assumptions=assumptions
        )
        warn_of_origins(problem.equations, problem.layout)
        if problem.layout.signals:
            signals = problem.layout.read_signals(X, required=True)[0]
            deciles = typical_signals(problem.system, signals)
            problem = replace(problem, signals=signals, deciles=deciles)
        check_choice("solver", self.solver, ("auto", "dense", "state-space"))
        problem = self._with_solver(problem)
        if problem.system.constraints:
            facts = problem.system, problem.layout, problem.summary, self.n_collocation
            grid = Grid.initial(*facts, detail=problem.detail, is_filtered=problem.is_filtered)
            problem = replace(problem, grid=grid)
        return with_plug_in_noise(replace(problem, warp=read_warp(problem, self.warp)), search)

    def _with_solver(self, problem: GPProblem) -> GPProblem:
        problem = replace(problem, detail=detail_of(problem.readings))
        readings = problem.readings
        if self.solver == "state-space":
            if cause := why_not_markov(problem.model.n_inputs, problem.model.formulas):
                raise ValueError(
                    f'solver="state-space" cannot serve this model: {cause}. Use solver="auto".'
                )
            return replace(problem, is_filtered=True)
        # The count comes first, which spares a small fit building its model twice.
        if self.solver == "dense" or len(readings) < FEWEST_ROWS:
            return problem
        if not is_faster(model := problem.model, len(readings)):
            return problem
        # The dense solver merges replicates, and takes each group alone.
        firsts = distinct(np.column_stack([readings.points, readings.outputs, readings.runs]))[0]
        return replace(
            problem, is_filtered=is_faster(model, np.bincount(readings.runs[firsts]).max())
        )

    def _read(self, system: Equations | None, X: Any, y: Any, noise_scale: Any) -> GPProblem:
        if is_dask(X):
            raise ValueError("X is a Dask collection. Use SparsePIGPRegressor, or call .compute().")
        layout, readings = read_training_data(self, system, self.output_column, X, y, noise_scale)
        summary = Summary.of(readings, len(layout.outputs)).rounded()
        return GPProblem(layout=layout, summary=summary, readings=readings)

    def _solve(self, problem: GPProblem, search: Search) -> Outcome[Any]:
        return self._solve_with(fit_exact, problem, search)

    def _solve_with(self, fit: Fitter[Any], problem: GPProblem, search: Search) -> Outcome[Any]:
        setting, inputs = self.n_collocation, problem.system.inputs
        chosen = setting if isinstance(setting, Mapping) else () if setting == "auto" else inputs
        refinable = [name for name in inputs if name not in chosen]
        problem, outliers = with_given_noise(problem, search)
        warp = promising_warp(problem) if self.warp == "auto" else Warp()
        solve = partial(fit_with_constraints, fit=fit, refinable=refinable, warp=warp)
        alone = partial(across_decades, solve=solve)
        solved, modes, findings = (
            fit_groups(problem, search, collocated(alone))
            if problem.layout.groups
            else alone(problem, search)
        )
        # A fit that is in doubt already has a likelier fault than its kernel.
        return solved, modes, [*outliers, *(findings or kernel_doubts(solved, modes[0], search))]

    def _attributes(self, problem: GPProblem, params: dict[str, float]) -> dict[str, Any]:
        counts = () if problem.grid is None else problem.grid.counts
        return {
            "kernel_": problem.model.fitted_kernel(params),
            "operator_": fitted_operator(problem.operator, params),
            "n_collocation_": dict(zip(problem.system.inputs, counts, strict=False)),
            "warp_": {problem.system.inputs[index]: "log" for index in sorted(problem.warp.axes)},
            "solver_": "state-space" if problem.is_filtered else "dense",
            "time_origins_": problem.layout.time_origins(),
        }
