"""`SparsePIGPRegressor`, which gives the exact estimator a sparse solver and reads Dask tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any, ClassVar

import numpy as np

from .._base.messages import check_choice
from .._data.lazy import is_dask
from .._data.partitions import read_partitions
from .._data.readings import Readings, Summary
from .._data.training import TrainingData, warn_of_origins, warn_of_reading
from .._fitting.search import Search
from .._gp.gp_estimator import PhysicsInformedGPRegressor
from .._gp.gp_problem import GPProblem
from .._gp.model.gp_model import Model
from .._gp.model.gp_specification import GPSpecification
from .._groups.group_search import Solved
from .._operators import DifferentialOperator, System
from .dask_store import DaskStore
from .inducing import read_inducing
from .sparse_problem import SparseProblem
from .sparse_search import fit_sparse

# Exact readings are not approximated, so each adds a row to the matrix that is factorised.
MAX_EXACT_ROWS = 2000


@dataclass(frozen=True, kw_only=True)
class _RemoteData(TrainingData):
    """Training data whose readings stay on a cluster, in the `store`."""

    store: DaskStore


class SparsePIGPRegressor(PhysicsInformedGPRegressor):
    """Calibrate a differential equation to many readings, with a sparse Gaussian process.

    The model is that of `PhysicsInformedGPRegressor`, but the process is summarised by its values
    at a few inducing points. So time grows only in proportion to the rows, and memory beyond the
    data is bounded. X and y may be Dask collections. This estimator takes no `group_column`, its
    `solver` is never "state-space", and it has no `solver_`.

    Parameters
    ----------
    approximation : {"vfe", "fitc"}
        How to treat the variance that the inducing points do not explain. "vfe", the variational
        free energy (Titsias, 2009), charges a penalty for it, and so maximises a lower bound on
        the likelihood. "fitc", the fully independent training conditional (Snelson and
        Ghahramani, 2005), treats it as extra noise.
    inducing : "auto", int, or dict by output of counts or points
        "auto" gives each field, discrepancy and bias its own points, and adds more for as long as
        that improves the approximation. A count gives so many points to each output that has
        noisy readings. With a count or a dict, the points of an output also summarise its
        discrepancy and bias.
    optimize_inducing : bool
        Whether to optimise the places of the points together with the parameters, and then hold
        them fixed. It has no effect if `inducing` is "auto".
    n_jobs : int, optional
        Threads for the chunks of rows. None takes the idle cores.

    Attributes
    ----------
    inducing_points_ : dict of ndarray
        The sorted inducing points, of shape (count, inputs), for each output. Under "auto", they
        are for each field, discrepancy and bias instead.
    """

    _takes_groups: ClassVar = False
    _restarts_in_threads: ClassVar = True
    _keyed_settings: ClassVar = "noise", "mean", "inducing"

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
        approximation: str = "vfe",
        inducing: Any = "auto",
        optimize_inducing: bool = True,
    ) -> None:
        super().__init__(
            operator,
            kernel,
            mean=mean,
            noise=noise,
            discrepancy=discrepancy,
            bias=bias,
            given=given,
            output_column=output_column,
            group_column=group_column,
            n_collocation=n_collocation,
            warp=warp,
            solver=solver,
            inference=inference,
            n_draws=n_draws,
            n_warmup=n_warmup,
            n_chains=n_chains,
            target_accept=target_accept,
            n_prediction_draws=n_prediction_draws,
            n_restarts_optimizer=n_restarts_optimizer,
            n_jobs=n_jobs,
            verbose=verbose,
            random_state=random_state,
        )
        self.approximation = approximation
        self.inducing = inducing
        self.optimize_inducing = optimize_inducing

    def _read(self, X: Any, y: Any, noise_scale: Any) -> TrainingData:
        check_choice("approximation", self.approximation, ("vfe", "fitc"))
        if not is_dask(X):
            return super()._read(X, y, noise_scale)
        system = self._equations()
        if system is not None and (system.signals or System.of(system).expanded):
            raise ValueError(
                "A Dask table serves only linear equations without signals. Call .compute(), "
                "or make each signal an output and list it in `given`."
            )
        table = read_partitions(system, self.output_column, X, y, noise_scale)
        layout, store = table.layout, DaskStore(table)
        summary = reduce(add, store.apply(Summary.of, len(layout.outputs))).rounded()
        warn_of_reading(layout, table.n_rows, summary.n_rows)
        if system is not None:
            warn_of_origins(system, layout)
        return _RemoteData(layout, Readings.none(len(layout.inputs)), summary, store=store)

    def _with_solver(self, spec: GPSpecification, data: TrainingData) -> SparseProblem:
        if self.solver == "state-space":
            raise ValueError(
                'solver="state-space" is exact and needs no inducing points. Use it in '
                "PhysicsInformedGPRegressor."
            )
        return SparseProblem(
            spec=spec,
            layout=data.layout,
            readings=data.readings,
            approximation=self.approximation,
            remote=data.store if isinstance(data, _RemoteData) else None,
            n_jobs=self.n_jobs,
        )

    def _solve(self, problem: GPProblem, search: Search) -> Solved[GPProblem]:
        assert isinstance(problem, SparseProblem)
        _check_exact_rows(problem)
        if problem.remote is not None:
            exact = problem.remote.apply(problem.model.exact_of)
            problem = replace(problem, readings=Readings.join(exact))
        requests = read_inducing(problem, self.inducing)
        fit = partial(fit_sparse, requests=requests, moving=self.optimize_inducing)
        return self._solve_by(fit, problem, search)

    def _attributes(self, problem: GPProblem, params: dict[str, float]) -> dict[str, Any]:
        assert isinstance(problem, SparseProblem)
        points = {name: p[np.lexsort(p.T[::-1])] for name, p in problem.inducing.items()}
        shared = super()._attributes(problem, params)
        return {n: v for n, v in shared.items() if n != "solver_"} | {"inducing_points_": points}


def _count_exact(readings: Readings, model: Model) -> int:
    return int(model.is_exact(readings).sum())


def _check_exact_rows(problem: SparseProblem) -> None:
    """Refuse data with too many exact readings, or with no others."""
    n_exact = sum(problem.store.apply(_count_exact, problem.model))
    if n_exact > MAX_EXACT_ROWS:
        raise ValueError(
            f"{n_exact:,} readings are exact, and the sparse estimator conditions on at most "
            f"{MAX_EXACT_ROWS:,}. Thin them, or give them a small positive noise_scale."
        )
    if n_exact == problem.summary.n_rows:
        raise ValueError(
            "Every reading is exact, so there is nothing to approximate. Use "
            "PhysicsInformedGPRegressor."
        )
