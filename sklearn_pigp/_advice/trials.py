"""Fit one amended model from near its mode, and find its evidence by Laplace's method."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._autodiff import evaluate
from .._base.progress import Progress
from .._base.resources import evaluating
from .._base.types import Array
from .._estimator.calibrator import Calibrator
from .._inference.laplace import laplace
from .._operators import DifferentialOperator
from .._problem.described import LeftOut
from .._problem.problem import Problem
from .._results.approximation import steps_at
from ..priors import Prior
from .amendments import Amended, Amendment
from .equation_text import EquationText
from .holding import Values
from .inspected import by_name
from .screening import Score
from .term_forms import rounded


class Tuning:
    # A coefficient beyond so many widths of its prior gets a prior this many times its own size.
    pressed, widened, max_widenings = 1.5, 2.0, 2
    # Starts for a coefficient: shares of the predicted one, or with no prediction of its scale.
    predicted_shares, blind_shares = (1.0, 0.3, 0.0), (0.1, 0.5, 0.02)
    # The density, times the value, of a Gaussian prior whose width is that value.
    fair_density = 0.242
    # In standard deviations: a step over which a coefficient is linear in the parameters.
    step = 1e-4


class Task(NamedTuple):
    """An amendment to fit, with any predictions for it, and its log prior probability."""

    amendment: Amendment
    scores: Sequence[Score]
    log_prior: float


@dataclass(frozen=True)
class Trial:
    """A fitted model, after a `history` of amendments, of which `amendment` is the last.

    `charges` holds the log prior probability of each. `coefficient` is the last one's, with its
    standard deviation. An amendment whose term a later one has replaced is forgotten.
    """

    operator: DifferentialOperator
    problem: Problem
    values: Values
    log_evidence: float
    charges: tuple[float, ...] = ()
    amendment: Amendment | None = None
    history: tuple[Amended, ...] = ()
    coefficient: tuple[float, float] = np.nan, np.nan

    @property
    def merit(self) -> float:
        return self.log_evidence + sum(self.charges)

    def left_out(self) -> list[LeftOut]:
        with evaluating(self.problem.size):
            return self.problem.leave_one_out(self.problem.space.theta_of(self.values))

    @classmethod
    def unchanged(cls, problem: Problem, mode: Values) -> "Trial":
        assert problem.description.operator is not None
        with evaluating(problem.size):
            start = problem.space.coordinates(problem.space.theta_of(mode))[0]
            point = problem.refit(start, with_prior=True).point
        evidence, _ = _evidence_and_root(problem, point)
        return cls(problem.description.operator, problem, by_name(problem.space, point), evidence)


@dataclass(frozen=True)
class Trials:
    """Fits amendments to a `parent`, which is the estimator's own fit or descends from it.

    If the parent `is_poor`, an amended model's mode may be far from its own.
    """

    estimator: Calibrator[Any]
    parent: Trial
    source: EquationText
    is_poor: bool

    def fitted(self, task: Task, tick: Progress) -> Trial | str:
        """The fit, or why the estimator cannot take the amendment."""
        tick()
        try:
            return self._fitted(task)
        except (ValueError, np.linalg.LinAlgError) as error:
            return str(error)

    def _fitted(self, task: Task) -> Trial:
        amendment, taken = task.amendment, self.estimator._fit.problem.space.names
        amended = amendment.applied(self.source, taken)
        starts = self._starts(task, amended)
        for attempt in range(1 + Tuning.max_widenings):
            problem, mode = self.estimator._fit_under(amended.operator, starts, is_far=self.is_poor)
            if mode.value == -np.inf:
                raise ValueError("The equations have no solution near the fit.")
            starts, scale = [values := by_name(problem.space, mode.point)], amendment.scale
            found = values[amended.factor] if amended.factor else 0.0
            if abs(found) < Tuning.pressed * scale or attempt == Tuning.max_widenings:
                break
            amendment = replace(amendment, scale=rounded(Tuning.widened * abs(found)))
            amended = amendment.applied(self.source, taken)
        evidence, root = _evidence_and_root(problem, mode.point)
        if not np.isfinite(evidence):
            raise ValueError("The likelihood cannot be computed about the fit.")
        parent, known = self.parent, amended.operator.parameters or {}
        kept = [i for i, each in enumerate(parent.history) if each.factor in (None, *known)]
        history, charges = [parent.history[i] for i in kept], [parent.charges[i] for i in kept]
        if amended.term:
            history.append(amended)
            charges.append(task.log_prior + self._unearned(amended.operator))
        coefficient = _coefficient(problem, mode.point, root, amended.operator, history[-1])
        facts = tuple(charges), amendment, tuple(history), coefficient
        return Trial(amended.operator, problem, values, evidence, *facts)

    def _starts(self, task: Task, amended: Amended) -> list[Mapping[str, float]]:
        scale, name = task.amendment.scale, amended.factor
        signs = [task.amendment.sign] if task.amendment.sign else [-1, 1]
        guesses = [(self.parent.values, s * b * scale) for b in Tuning.blind_shares for s in signs]
        if task.scores:
            guesses = [
                (values, float(np.clip(share * score.coefficient / scale, -3, 3)) * scale)
                for score in task.scores
                for values in (self.parent.values, score.values)
                for share in Tuning.predicted_shares
            ]
        new = {amended.level: task.amendment.level} if amended.level else {}
        known = self.parent.values.keys()
        return [
            {n: values[n] for n in known if n in values} | new | ({name: guess} if name else {})
            for values, guess in guesses[:: 1 if name else len(Tuning.predicted_shares)]
        ]

    def _unearned(self, operator: DifferentialOperator) -> float:
        """Take back what a model gains by shedding a parameter whose prior was needlessly wide."""
        priors: Mapping[str, Prior] = self.parent.problem.space.shared.priors
        shed = (set(self.parent.operator.parameters or ()) - set(operator.parameters or ())) & {
            *priors
        }
        shed -= {name for each in self.parent.history for name in (each.factor, each.level)}
        values = {name: self.parent.values[name] for name in shed}
        return sum(
            min(float(priors[name]._log_pdf(np.array(v))) + np.log(abs(v) / Tuning.fair_density), 0)
            for name, v in values.items()
            if v
        )


def _evidence_and_root(problem: Problem, point: Array) -> tuple[float, Array]:
    """The log evidence from the mode at a point, and a root of the shared covariance there."""
    with evaluating(problem.size):
        shared, mode = problem.shared(point), point[: len(problem.space.shared.learned)]
        passes = 2 if shared.rough_root(mode) is None else 1
        root = laplace(shared.density, mode, passes=passes, steps=steps_at(shared, mode)).root
        whole = shared.integrated()
        height = whole.density(mode[None], False)[0][0] + whole.log_constant(mode)
    return float(height + np.linalg.slogdet(np.sqrt(2 * np.pi) * root)[1]), root


def _coefficient(
    problem: Problem, point: Array, root: Array, operator: DifferentialOperator, amended: Amended
) -> tuple[float, float]:
    """The coefficient and its standard deviation. One that differs by group gives the median."""
    expression, source = amended.coefficient, EquationText(operator)
    name = source.free_name("coefficient")
    outputs = (
        source.edited({len(source.texts): f"{name} = {expression}"}, {})._in_any_form().outputs
    )
    (thetas, roots), steps = problem.spread_by_run(point, root), Tuning.step * np.array([0, 1, -1])
    # The last run is the only one, or else a typical group.
    moved = thetas[-1] + steps[:, None, None] * roots[-1, :, : len(root)].T
    names = problem.one_group(0, problem.space.theta_at(point[None]))[0].space.names
    values = dict(zip(names, np.moveaxis(moved, 2, 0), strict=True))
    at, above, below = evaluate(outputs[name], values) * np.ones(moved.shape[:2])
    return float(at[0]), float(np.linalg.norm(above - below) / (2 * Tuning.step))
