"""`KennedyOHaganRegressor`, which calibrates models that exist only as code."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy.stats import qmc

from .._base.messages import check_count, listed
from .._base.types import Array
from .._data.columns import unmasked
from .._data.layout import Layout
from .._data.readings import Summary
from .._data.training import TrainingData
from .._estimator.calibrator import Calibrator, refuse_grouped
from .._fitting.search import Outcome, Search
from .._gp.model.gp_model import Assumptions
from .._gp.search.gp_search import fit_exact
from .._operators.parsing import read_parameters
from .._parameters.space import Parameter, ParameterSpace
from .._processes.rows import distinct
from ..kernels import RBF
from ..priors import LogNormal, LogUniform, Truncated
from .emulator_model import Simulations
from .emulator_problem import EmulatedProblem, EmulatorSpecification

# Each simulated value is a row of a dense covariance, which every evaluation factorises.
MAX_SIMULATED_VALUES = 5000
# The design spans this much of each prior: near its edges, so the emulator need not extrapolate.
_DESIGN_SPAN = 0.96


class KennedyOHaganRegressor(Calibrator[EmulatedProblem]):
    """Calibrate any simulator by Kennedy and O'Hagan's method.

    The simulator is called a few times, at parameter values that are spread over the priors by a
    Latin hypercube. A Gaussian process, the emulator, interpolates between those simulations. The
    emulator, the parameters and a discrepancy between the simulator and reality are then inferred
    together. See Kennedy and O'Hagan, "Bayesian Calibration of Computer Models" (2001).

    Parameters
    ----------
    simulator : callable
        `simulator(X, **parameters)` returns one value for each row of X. It receives the distinct
        training rows in sorted order, as a DataFrame if X had named columns, else as an array.
        Datetimes keep their time zone, and durations arrive as seconds.
    parameters : dict
        For each parameter: a number to hold it fixed, a prior to learn it, or the name of another
        parameter that it equals.
    n_runs : int
        The number of times that the simulator is called.
    simulator_inputs : table or array, optional
        Rows at which to call the simulator in place of the training rows, such as a finer grid.
    kernel : kernel, optional
        The emulator's kernel, over X's columns and the learned parameters; `RBF()` by default.
        A parameter with a `LogUniform` or `LogNormal` prior enters by its logarithm.
    mean : float, prior or name, optional
        The emulator's prior mean.
    noise : float, prior or name, optional
        The standard deviation of the readings.
    group_column : None
        This estimator cannot fit groups.
    discrepancy : kernel, "auto" or None
        The kernel of what the simulator misses. "auto" is `RBF()`; None leaves it out.

    Attributes
    ----------
    design_ : dict of ndarray
        The value of each learned parameter in each simulation.
    kernel_ : kernel
        The emulator's kernel with its fitted values.
    params_ : dict of float
        Every parameter by name. `noise.simulator` is the emulator's misfit to the simulations.
    """

    _takes_groups: ClassVar = False

    def __init__(
        self,
        simulator: Callable[..., Any],
        parameters: Mapping[str, Any],
        *,
        n_runs: int = 12,
        simulator_inputs: Any = None,
        kernel: Any = None,
        mean: Any = None,
        noise: Any = None,
        discrepancy: Any = "auto",
        group_column: str | int | None = None,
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
        self.simulator = simulator
        self.parameters = parameters
        self.n_runs = n_runs
        self.simulator_inputs = simulator_inputs
        self.kernel = kernel
        self.mean = mean
        self.noise = noise
        self.discrepancy = discrepancy
        self.group_column = group_column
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

    def _pose(self, data: TrainingData, search: Search) -> EmulatedProblem:
        check_count("n_runs", self.n_runs, 2)
        if not callable(self.simulator):
            raise ValueError(
                f"simulator must be a function of (X, **parameters), not {self.simulator!r}."
            )
        layout, readings = data.layout, data.readings
        grid = self.simulator_inputs
        points = readings.points if grid is None else layout.points(grid)
        points = points[distinct(points)[0]]
        if self.n_runs * len(points) > MAX_SIMULATED_VALUES:
            raise ValueError(
                f"{self.n_runs} runs at {len(points):,} rows exceed the emulator's limit of "
                f"{MAX_SIMULATED_VALUES:,} values. Give a coarser grid as simulator_inputs."
            )
        automatic = isinstance(self.discrepancy, str) and self.discrepancy == "auto"
        settings = self.kernel, self.mean, self.noise, RBF() if automatic else self.discrepancy
        space, theta, planned = self._design(layout, points, search.seed)
        assumptions = Assumptions(*copy.deepcopy(settings))
        summary = Summary.of(readings, 1)
        spec = EmulatorSpecification(
            layout=layout, summary=summary, assumptions=assumptions, simulations=planned
        )
        # Building the model checks every setting before the simulator spends any time.
        refuse_grouped(spec.space)
        rows = points if layout.positional else layout.table(points)
        by_name = (dict(zip(space.names, row, strict=True)) for row in theta.tolist())
        values = np.array([self._simulate(rows, parameters) for parameters in by_name])
        spec = replace(spec, simulations=replace(planned, values=values))
        return EmulatedProblem(spec=spec, layout=layout, readings=readings)

    def _design(
        self, layout: Layout, points: Array, seed: int
    ) -> tuple[ParameterSpace, Array, Simulations]:
        """Plan the simulations at `points`, by a Latin hypercube over the priors.

        It returns the space of the simulator's parameters, a vector of them for each simulation,
        and the record of the simulations with zeros in place of their values.
        """
        given = read_parameters(self.parameters)
        space = ParameterSpace([Parameter(name, "physical", q) for name, q in given.items()])
        if not space.learned:
            raise ValueError(
                "parameters must give a prior to at least one of the simulator's arguments."
            )
        if clashes := sorted(set(space.names) & set(layout.inputs)):
            raise ValueError(
                f"{listed(clashes)} names both a parameter and a column of X. Rename one."
            )
        count, size = self.n_runs, len(space.learned)
        hypercube = qmc.LatinHypercube(size, scramble=False, optimization="random-cd", seed=seed)
        shares = 0.5 + (hypercube.random(count) - 0.5) * _DESIGN_SPAN * count / (count - 1)
        values = {n: p._quantile(shares[:, i]) for i, (n, p) in enumerate(space.priors.items())}
        whole = {n: p.prior if isinstance(p, Truncated) else p for n, p in space.priors.items()}
        logged = tuple(n for n, p in whole.items() if isinstance(p, LogUniform | LogNormal))
        design = np.column_stack([np.log(v) if n in logged else v for n, v in values.items()])
        pending = np.zeros((count, len(points)))
        planned = Simulations(given, space.learned, logged, design, points, pending)
        return space, space.theta_of(values), planned

    def _simulate(self, rows: Any, parameters: dict[str, float]) -> Array:
        """Call the simulator once, and check that it gives a finite value for each row."""
        where = ", ".join(f"{name}={value:.6g}" for name, value in parameters.items())
        remedy = "Fix the simulator, or narrow the priors to where it works."
        try:
            values = np.asarray(unmasked(self.simulator(rows.copy(), **parameters)), dtype=float)
        except Exception as error:
            raise ValueError(f"The simulator raised {error!r} at {where}. {remedy}") from error
        if values.shape not in ((len(rows),), (len(rows), 1)):
            raise ValueError(
                f"The simulator returned shape {values.shape} at {where}, but it must return one "
                f"value for each of the {len(rows)} rows that it is given."
            )
        if not np.isfinite(values).all():
            raise ValueError(f"The simulator returned NaN or infinity at {where}. {remedy}")
        return values.ravel()

    def _solve(self, problem: EmulatedProblem, search: Search) -> Outcome[EmulatedProblem]:
        return fit_exact(problem, (), search)

    def _attributes(self, problem: EmulatedProblem, params: dict[str, float]) -> dict[str, Any]:
        simulations = problem.spec.simulations
        columns = zip(simulations.varied, simulations.design.T, strict=True)
        design = {n: np.exp(c) if n in simulations.logged else c.copy() for n, c in columns}
        return {"kernel_": problem.model.fitted_kernel(params), "design_": design}
