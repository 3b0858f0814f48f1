"""The public `Posterior`: draws of the parameters, with their summaries and predictions."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._base.batches import pieces
from .._base.finding import Finding
from .._base.messages import check_count, listed, suggestion
from .._base.resources import check_memory, evaluating
from .._base.types import Array
from .._parameters.pooling import GroupedSpace
from .._problem import storage
from .._problem.problem import Problem
from . import arviz_bridge
from .diagnostics import diagnose
from .mixture import Mixture
from .prediction_methods import PredictionMethods
from .report import Report, sampler_findings
from .summary_table import derived_values, shared_derived

_COLUMNS = ["mean", "sd", "q5", "q50", "q95", "ess_bulk", "ess_tail", "r_hat"]
# Convergence is checked on about this many of the groups' own values, since all would be slow.
_CHECKED_OWN = 100


class Posterior(PredictionMethods):
    """Draws of a model's parameters, made by `sample_posterior` or by `fit`.

    `posterior["R"]` is an array of shape (chains, draws). Predictions average over the draws.
    An output of parameters alone, such as a half-life, has its draws under its name too.
    A Laplace approximation's draws are independent, and only arranged in that shape.

    Attributes
    ----------
    method : {"nuts", "laplace"}
        How the draws were made.
    n_prediction_draws : int or None
        Predictions use at most this many draws, evenly spaced; None uses all. It can be changed.
    """

    def __init__(
        self,
        problem: Problem,
        draws: dict[str, Array],
        statistics: dict[str, Array],
        method: str,
        findings: list[Finding],
        n_prediction_draws: int | None,
    ) -> None:
        self._problem, self._draws, self._statistics = problem, draws, statistics
        self._findings, self._rows = findings, dict[str, list[float]]()
        self.method, self.n_prediction_draws = method, n_prediction_draws

    def __getitem__(self, name: str) -> Array:
        if name in self._draws:
            return self._draws[name].copy()
        if (draws := derived_values(self._problem, name, self._draws)) is not None:
            return draws
        known = [*self._problem.description.derived, *self]
        raise KeyError(
            f"There is no parameter {name!r}; the names are {listed(known)}."
            + suggestion(name, known)
        )

    def __iter__(self) -> Iterator[str]:
        return iter(self._problem.space.public(self._draws))

    def __repr__(self) -> str:
        chains, draws = self._shape
        names = ", ".join(self._problem.space.shared.shown)
        if self.method == "laplace":
            count = chains * draws
            return f"<Posterior by laplace: {count} draws of {names} from a Gaussian approximation>"
        return f"<Posterior by {self.method}: {chains} chains × {draws} draws of {names}>"

    @property
    def n_divergent(self) -> int:
        """The number of the sampler's transitions, after warm-up, whose trajectory diverged.

        Any at all suggest that the draws miss a sharply curved part of the posterior.
        """
        return int(np.sum(self._statistics.get("diverging", 0)))

    def summary(self, *, groups: bool = False) -> pd.DataFrame:
        """Return a table with a row for each learned parameter, and each derived quantity.

        The columns are the mean, the standard deviation, the 5%, 50% and 95% quantiles, and ArviZ's
        convergence statistics. `ess_bulk` and `ess_tail` are effective sample sizes: how many
        independent draws the chains are worth. `r_hat` is near 1 if the chains agree. A Laplace
        approximation has no chains, so those three are NaN, and its table is headed "Laplace
        approximation".

        Parameters
        ----------
        groups : bool
            Also list each group's own values. By default, only shared quantities are listed.
        """
        names = self._learned if groups else self._problem.space.shared.shown
        return self._summarised([*names, *shared_derived(self._problem)])

    def to_frame(self) -> pd.DataFrame:
        """Return a column for each learned parameter, and a row for each chain and draw."""
        index = pd.MultiIndex.from_product([range(n) for n in self._shape], names=["chain", "draw"])
        return pd.DataFrame({name: self._draws[name].ravel() for name in self._learned}, index)

    def to_arviz(self, *, log_likelihood: bool = True) -> Any:
        """Return the draws, sampler statistics, readings and pointwise log-likelihood for ArviZ.

        A reading's log-likelihood is its density given all the other readings. Readings are
        grouped by output; a sparse model covers at most 5,000 of each. Pass
        `log_likelihood=False` to save one factorisation per draw. The groups' values of `ka` are
        in `ka.by_group`, along the dimension `group`.
        """
        theta = self._problem.space.theta_of(self._draws)
        with evaluating(self._problem.size):
            scored = [part.readings for part in self._problem.leave_one_out(theta[:1])]
        space, labels = self._problem.space, self._problem.layout.groups
        groups = {"posterior": {name: self[name] for name in space.shared.shown}}
        dims = {"y": ["reading"]}
        if isinstance(space, GroupedSpace):
            for name, own in zip(space.own, space.own_values(theta).T, strict=True):
                groups["posterior"][f"{name}.by_group"] = own.T.reshape(*self._shape, -1)
                dims[f"{name}.by_group"] = ["group"]
        if self._statistics:
            groups["sample_stats"] = dict(self._statistics)
        if scored:
            groups["observed_data"] = {"y": np.concatenate([rows.values for rows in scored])}
        if scored and log_likelihood:
            groups["log_likelihood"] = {"y": self._pointwise(theta, sum(map(len, scored)))}
        return arviz_bridge.from_groups(groups, dims, {"group": list(labels)} if labels else {})

    def diagnose(self) -> Report:
        """Check whether this posterior can be trusted, and say what to do if not.

        The checks cover the sampler's convergence, priors that hold estimates back, parameters that
        the data do not determine, outliers, and patterns in the residuals.

        Returns
        -------
        Report
            Print it, or read its `findings`.
        """
        theta = self._problem.space.theta_of(self._draws)
        return diagnose(self._problem, theta, [*self._findings, *self._sampler_findings()])

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": storage.FORMAT,
            "problem": storage.store_problem(self._problem),
            "draws": self._draws,
            "statistics": self._statistics,
            "method": self.method,
            "findings": [dict(vars(finding)) for finding in self._findings],
            "n_prediction_draws": self.n_prediction_draws,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        storage.check_format(state)
        problem = storage.load_problem(state["problem"], state["format"])
        findings = [Finding(**finding) for finding in state["findings"]]
        draws, statistics, count = state["draws"], state["statistics"], state["n_prediction_draws"]
        Posterior.__init__(self, problem, draws, statistics, state["method"], findings, count)

    @property
    def _learned(self) -> tuple[str, ...]:
        return self._problem.space.shown

    @property
    def _shape(self) -> tuple[int, ...]:
        return next(iter(self._draws.values())).shape

    def _summarised(self, names: Sequence[str]) -> pd.DataFrame:
        """The summary's rows for these names. Each row is computed once and kept."""
        rows, laplace = self._rows, self.method == "laplace"
        for name in set(names) - set(rows):
            draws = self[name]
            quantiles = np.quantile(draws, [0.05, 0.5, 0.95])
            convergence = (
                arviz_bridge.UNDEFINED
                if laplace or (name not in self._draws and not np.ptp(draws))
                else arviz_bridge.convergence(draws)
            )
            deviation = draws.std(ddof=min(1, draws.size - 1))
            rows[name] = [draws.mean(), deviation, *quantiles, *convergence.values()]
        columns = pd.Index(_COLUMNS, name="Laplace approximation" if laplace else None)
        return pd.DataFrame([rows[name] for name in names], index=list(names), columns=columns)

    def _sampler_findings(self) -> list[Finding]:
        """Doubts about the chains. Laplace's approximation has no chains, and so raises none."""
        if not self._statistics:
            return []
        space = self._problem.space
        names = space.shared.shown + space.each[:: len(space.each) // _CHECKED_OWN | 1]
        # A function is checked by its middle weight, and reported under its own name.
        functions = self._problem.description.functions.items()
        middles = {each.weights[len(each.weights) // 2]: name for name, each in functions}
        summary = self._summarised([*names, *middles]).rename(index=middles)
        return sampler_findings(summary, self._statistics)

    def _mixture_for(self, X: Any) -> Mixture:
        theta = self._problem.space.theta_of(self._draws)
        return Mixture(self._problem, draws_to_predict_with(theta, self.n_prediction_draws))

    def _pointwise(self, theta: Array, n_readings: int) -> Array:
        """Each reading's log-density given all the others, of shape (chains, draws, readings)."""
        advice = "Pass log_likelihood=False, or take fewer draws."
        check_memory(2.0 * len(theta) * n_readings, "The pointwise log-likelihood", advice)
        problem, densities = self._problem, np.empty((len(theta), n_readings))
        with evaluating(problem.size):
            for part in pieces(len(theta), 2**17 // (problem.size * max(problem.size, n_readings))):
                left_out = problem.leave_one_out(theta[part])
                densities[part] = np.hstack([out.log_density for out in left_out])
        # If nothing is learned, `theta` has a single row that stands for every draw.
        by_draw = np.broadcast_to(densities, (math.prod(self._shape), n_readings))
        return by_draw.reshape(*self._shape, -1)


def draws_to_predict_with(theta: Array, n_prediction_draws: int | None) -> Array:
    """At most `n_prediction_draws` evenly spaced rows of `theta`, or all of them for None."""
    if n_prediction_draws is None:
        return theta
    check_count("n_prediction_draws", n_prediction_draws, 1)
    count = min(n_prediction_draws, len(theta))
    return theta[np.arange(count) * len(theta) // count]
