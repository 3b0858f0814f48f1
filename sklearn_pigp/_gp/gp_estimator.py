"""`PhysicsInformedGPRegressor`, the estimator for the exact physics-informed Gaussian process.

`_pose` turns the settings and the data into a `GPProblem`, with a solver and a first collocation
grid. `_solve` then searches for the best parameters, and checks the result.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from .._base.messages import check_choice
from .._base.types import Array
from .._data.lazy import is_dask
from .._data.pace import detail_of
from .._data.signals import Signals
from .._data.training import TrainingData
from .._estimator.calibrator import Calibrator, fitted_operator
from .._fitting.search import Search
from .._fitting.wide_priors import across_decades
from .._groups.group_search import Solved, fit_groups
from .._groups.grouped_problem import inner_of
from .._inference.optimize import Mode
from .._operators import DifferentialOperator, Equations, Warp
from .._parameters.magnitudes import vague_parameters
from .._problem.problem import Problem
from .._processes.rows import distinct
from .._processes.state_space.filter_cost import FEWEST_FILTERED_ROWS, is_faster
from .._processes.state_space.markov import why_not_markov
from .._results.table_edges import beyond_tables
from .gp_problem import GPProblem
from .gp_signals import typical_signals
from .model.gp_model import Assumptions
from .model.gp_specification import GPSpecification, linear_view, smooth_equations
from .model.grid import Grid
from .search.collocation import fit_with_constraints
from .search.gp_groups import group_strategy
from .search.gp_search import Fitter, fit_exact
from .search.kernel_check import kernel_doubts
from .search.own_noise import with_given_noise, with_plug_in_noise
from .search.warp_choice import promising_warp, read_warp


class PhysicsInformedGPRegressor(Calibrator[GPProblem]):
    """Calibrate a differential equation to noisy readings, with a Gaussian-process prior.

    Each unknown function in the equations, called a field, is modelled as a Gaussian process (GP).
    The equations then determine how all the outputs vary together, so the physical parameters can
    be learned from the readings without solving the equations. The method is that of Spitieris and
    Steinsland, "Bayesian Calibration of Imperfect Computer Models using Physics-Informed Priors".

    Each kernel setting, mean and noise level can be given in four ways. A number is held fixed. A
    prior is learned. None is learned under a weak prior that is scaled to the data. The name of a
    parameter makes the quantity equal to that parameter.

    Parameters
    ----------
    operator : DifferentialOperator, optional
        The equations. None gives ordinary GP regression on all columns of X.
    kernel : kernel or dict of kernels by field, optional
        The covariance function of each field's prior; `RBF()` by default.
    mean : float, prior, name, "linear" or a dict of these by field, optional
        Each field's prior mean: a constant, or with "linear" a learned linear trend in the inputs.
    noise : float, prior, name, a dict of these by output, or "plug-in", optional
        The standard deviation of each output's readings. "plug-in" fixes it at the estimate of an
        ordinary GP on a sample of that output.
    given : list of str, optional
        Outputs that drive the system, such as a measured inflow. The model takes their readings as
        given, and the likelihood is that of the other readings.
    n_collocation : "auto", int or dict by input
        The number of points at which each law is enforced, in all or along each input. A law is an
        equation that the fields must obey everywhere. "auto" adds points for as long as that moves
        the results.
    warp : "auto", None or dict by input
        `{"t": "log"}` lets the fields vary on the log scale of `t`, in which their length scales
        are then measured. "auto" tries a log scale where a field under a law may change fastest at
        the start of an input, and keeps it if the fit is clearly better. None uses no log scale.
    solver : {"auto", "dense", "state-space"}
        How the likelihood is computed; both ways are exact. "dense" factorises the covariance
        matrix of all rows. "state-space" is a Kalman filter, which takes time in proportion to the
        rows, but needs one input and kernels made of `Matern`, `Constant` and `Periodic`. "auto"
        takes "state-space" where it applies and is faster.

    Attributes
    ----------
    kernel_ : kernel or dict of kernels by field
        The kernel with its fitted values.
    operator_ : DifferentialOperator or None
        The operator with its fitted values.
    n_collocation_ : dict of int
        The number of collocation points along each input; empty without laws or conditions.
    warp_ : dict of str
        "log" for each input that is on a log scale.
    solver_ : str
        The solver that was used: "dense" or "state-space".
    time_origins_ : dict of str
        The instant, in ISO format, from which each datetime input counts its seconds. With
        groups, a dict of these by group.
    """

    # Defaults for estimators that were stored without these settings.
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

    def _equations(self) -> Equations | None:
        if self.operator is None:
            return None
        if not isinstance(self.operator, DifferentialOperator):
            raise ValueError(
                "operator must be None or a DifferentialOperator(equations, inputs, parameters), "
                f"not {self.operator!r}."
            )
        # Before the data are read, so that the error names the estimator that would serve.
        linear_view(equations := smooth_equations(self.operator))
        return equations

    def _read(self, X: Any, y: Any, noise_scale: Any) -> TrainingData:
        if is_dask(X):
            raise ValueError("X is a Dask collection. Use SparsePIGPRegressor, or call .compute().")
        return super()._read(X, y, noise_scale)

    def _pose(self, data: TrainingData, search: Search) -> GPProblem:
        settings = self.kernel, self.mean, self.noise, self.discrepancy, self.bias, self.given
        operator, assumptions = copy.deepcopy((self.operator, Assumptions(*settings)))
        spec = GPSpecification(
            layout=data.layout, summary=data.summary, operator=operator, assumptions=assumptions
        )
        signals = data.timeline.signals if data.timeline and data.layout.signals else None
        return self._posed(spec, data, signals, search)

    def _posed(
        self, spec: GPSpecification, data: TrainingData, signals: Signals | None, search: Search
    ) -> GPProblem:
        if signals is not None:
            spec = replace(spec, deciles=typical_signals(spec.system, signals))
        check_choice("solver", self.solver, ("auto", "dense", "state-space"))
        problem = replace(self._with_solver(spec, data), signals=signals)
        if problem.system.constraints:
            facts = problem.system, data.layout, data.summary, self.n_collocation
            grid = Grid.initial(*facts, detail=problem.spec.detail, is_filtered=problem.is_filtered)
            problem = problem.respecified(grid=grid).on_grid(grid)
        warp = read_warp(problem, self.warp)
        return with_plug_in_noise(problem.respecified(warp=warp) if warp.axes else problem, search)

    def _with_solver(self, spec: GPSpecification, data: TrainingData) -> GPProblem:
        """Make the problem, with the solver that the user asked for or else the faster one."""
        readings = data.readings
        spec, is_filtered = replace(spec, detail=detail_of(readings)), self.solver == "state-space"
        if is_filtered and (cause := why_not_markov(spec.model.n_inputs, spec.model.formulas)):
            raise ValueError(
                f'solver="state-space" cannot serve this model: {cause}. Use solver="auto".'
            )
        # The count comes first, which spares a small fit building its model twice.
        is_long = self.solver == "auto" and len(readings) >= FEWEST_FILTERED_ROWS
        if is_long and is_faster(spec.model, len(readings)):
            # The dense solver merges replicates, and takes each group alone.
            keys = np.column_stack([readings.points, readings.outputs, readings.runs])
            firsts, _ = distinct(keys)
            is_filtered = is_faster(spec.model, np.bincount(readings.runs[firsts]).max())
        return GPProblem(spec=spec, layout=data.layout, readings=readings, is_filtered=is_filtered)

    def _solve(self, problem: GPProblem, search: Search) -> Solved[GPProblem]:
        return self._solve_by(fit_exact, problem, search)

    def _fit_under(
        self, operator: DifferentialOperator, starts: Sequence[Mapping[str, float]], *, is_far: bool
    ) -> tuple[Problem, Mode]:
        """Other equations need their own grid and linearisation, so this is a short search."""
        fitted = inner_of(self._fit.problem).renumbered(operator.outputs)
        data = TrainingData(fitted.layout, fitted.readings, fitted.summary)
        facts: dict[str, Any] = {"operator": operator, "assumptions": fitted.spec.assumptions}
        spec = GPSpecification(layout=data.layout, summary=data.summary, **facts)
        search = Search(True, 0, 0, start=starts[0], is_checked=False)
        problem, modes, _ = self._solve(self._posed(spec, data, fitted.signals, search), search)
        return problem, modes[0]

    def _solve_by(self, fit: Fitter[Any], problem: GPProblem, search: Search) -> Solved[GPProblem]:
        """Search and check, with `fit` as the optimiser on one grid and under one linearisation.

        Around `fit` go, from the inside out: the choice of grid, the search across the decades of
        vague priors, and the search over groups.
        """
        setting, inputs = self.n_collocation, problem.system.inputs
        chosen = setting if isinstance(setting, Mapping) else () if setting == "auto" else inputs
        refinable = [name for name in inputs if name not in chosen]
        problem, outliers = with_given_noise(problem, search)
        warp = promising_warp(problem) if self.warp == "auto" else Warp()
        solve = partial(fit_with_constraints, fit=fit, refinable=refinable, warp=warp)
        alone = partial(across_decades, guess=_vague_magnitudes, solve=solve)
        grouped = partial(fit_groups, strategy=group_strategy(alone))
        solved, modes, findings = (grouped if problem.layout.groups else alone)(problem, search)
        if tables := problem.spec.equations.tables:
            findings = [*findings, *beyond_tables(tables, _table_uses(solved, modes[0].point))]
        # A fit that is in doubt already has a likelier fault than its kernel.
        if search.is_checked and not findings:
            findings = kernel_doubts(solved, modes[0], search)
        return solved, modes, [*outliers, *findings]

    def _attributes(self, problem: GPProblem, params: dict[str, float]) -> dict[str, Any]:
        inputs, counts = problem.system.inputs, () if problem.grid is None else problem.grid.counts
        return {
            "kernel_": problem.model.fitted_kernel(params),
            "operator_": fitted_operator(problem.spec.operator, params),
            "n_collocation_": dict(zip(inputs, counts, strict=False)),
            "warp_": {inputs[index]: "log" for index in sorted(problem.spec.warp.axes)},
            "solver_": "state-space" if problem.is_filtered else "dense",
            "time_origins_": problem.layout.time_origins(),
        }


def _table_uses(solved: Problem, point: Array) -> Iterator[tuple[str, Array]]:
    """`GPProblem.table_uses` for each run, at its own values."""
    theta = solved.space.theta_at(point[None])
    for run in range(solved.layout.n_runs):
        one, own, _ = solved.one_group(run, theta)
        yield from cast(GPProblem, one).table_uses(own)


def _vague_magnitudes(problem: GPProblem) -> dict[str, float]:
    """Guess the size of each parameter whose prior spans too many decades to suggest one."""
    vague = vague_parameters(problem.space)
    guess = problem.spec.magnitudes(problem.space) if vague else {}
    return {name: guess[name] for name in vague}
