"""Look for a term that the equations lack.

The candidates are screened by a score test, and the best few are fitted from the present fit. About
a poor fit that test is rough, so they are screened again about the best of those, as a swap for its
term. Beforehand the equations are taken to be as likely right as not, and the candidates share the
other half. So the more are tried, the more evidence each needs (Scott and Berger, 2010).
"""

import copy
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._base.messages import check_count, holding_warnings, warn
from .._base.progress import Progress, progress_for
from .._base.resources import evaluating
from .._estimator.calibrator import Calibrator
from .._operators.parsing import as_list
from .._operators.syntax import parse_value, quoted, tidy
from .._results.residual_checks import is_patterned
from .amendments import Amendment
from .candidates import Candidates
from .equation_text import EquationText
from .inspected import check_jobs, fit_of, in_parallel
from .screening import Score, Screen
from .trials import Task, Trial, Trials

_COLUMNS = ["equation", "term", "coefficient", "sd", "log_evidence", "probability", "operator"]


class Tuning:
    # How many are fitted: of the first screen, of its easier form, and of each screen for swaps.
    n_first, n_eased, n_swaps = 7, 5, 4
    # Swaps are sought again for as long as they win, which is seldom more than so often.
    max_swap_rounds = 3
    # About a good fit the scores are accurate, so a swap that they put this far behind is not
    # tried.
    hopeless = 30.0


def suggest_terms(
    model: Any,
    terms: Any = None,
    max_terms: int = 1,
    *,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> Any:
    """Rank terms that could join the model's equations, or replace one of theirs.

    Parameters
    ----------
    model : fitted estimator
        One with an operator.
    terms : str or list of str, optional
        The terms to try in each equation, without their coefficients, such as "u^3". By default
        they are built from the model's variables: powers, products, derivatives, saturations,
        sines, signals and constants.
    max_terms : int
        The most changes to make at once. Each further one builds on the best model so far.
    n_jobs : int, optional
        The number of joblib's workers that share the screening and the fits.
    verbose : int
        If nonzero, show progress from the start.

    Returns
    -------
    DataFrame
        A row for each model that was fitted, the best first. The unchanged model has the `term` "".
        `equation` is the amended text, and `operator` is ready to fit. `coefficient` is what
        multiplies the term on the right side, with its `sd`. With several changes, "; " joins their
        equations and terms, and the coefficient is the last one's. `log_evidence` is as in
        `compare`, less a charge for the number of candidates, and `probability` is among the rows.
    """
    fit = fit_of(model)
    check_count("max_terms", max_terms, 1)
    check_jobs(n_jobs)
    description = fit.problem.description
    if description.operator is None:
        raise ValueError(
            "The model has no equations to amend. Fit an operator with PhysicsInformedGPRegressor, "
            "ODERegressor or PDERegressor; or fit your own variants, and rank them with compare."
        )
    if not description.holds_its_rows:
        raise ValueError(
            "suggest_terms needs the readings in memory, and this model's are in a Dask "
            "collection. Fit a sample of them, as from .sample(frac=0.01).compute(), and pass "
            "that model."
        )
    given = None if terms is None else _checked_terms(EquationText(description.operator), terms)
    with progress_for("Suggesting terms", " steps", verbose) as tick, holding_warnings():
        search, found = (
            _Search(model, given, n_jobs, tick),
            [Trial.unchanged(fit.problem, fit.modes[0])],
        )
        parent, refusals = found[0], dict[str, str]()
        for depth in range(max_terms):
            children, refused = search.children(parent)
            found += children
            refusals |= {} if depth else refused
            if (best := max(found, key=lambda trial: trial.merit)) is parent:
                break
            parent = best
    if len(found) == 1 and refusals:
        term, reason = next(iter(refusals.items()))
        raise ValueError(f"No term could be fitted. With {quoted(term)}: {reason}")
    for term in refusals.keys() & {each.strip() for each in given or ()}:
        warn(f"The term {quoted(term)} could not be fitted, so it has no row. {refusals[term]}")
    table = _table(found)
    _warn_of_new_order(fit.problem.layout, table)
    return table


@dataclass(frozen=True)
class _Search:
    estimator: Calibrator[Any]
    terms: Sequence[str] | None
    n_jobs: int | None
    tick: Progress

    def children(self, parent: Trial) -> tuple[list[Trial], dict[str, str]]:
        """The best fit for each term that was tried, and why any other term could not be fitted."""
        source = EquationText(parent.operator)
        candidates = Candidates(parent.problem, parent.values, source)
        amendments = candidates.built() if self.terms is None else candidates.given(self.terms)
        total = sum(each.weight for each in amendments)
        is_poor = _leaves_pattern(parent)
        trials, tried, refused = list[Trial](), set[Any](), dict[str, str]()

        def fit(chosen: Sequence[Amendment], scores: Sequence[Score]) -> None:
            tried.update(map(_identity, chosen))
            self.tick.stage("the fits", len(chosen))
            tasks = [
                Task(each, [s for s in scores if s.amendment == each], np.log(each.weight / total))
                for each in chosen
            ]
            work = Trials(self.estimator, parent, source, is_poor).fitted
            for each, result in zip(chosen, self._mapped(work, tasks), strict=True):
                if isinstance(result, str):
                    refused.setdefault(each.term, result)
                else:
                    trials.append(result)

        screen = Screen(parent.problem, parent.values, source, eases=is_poor)
        plain, eased = self._screened(screen, amendments)
        chosen = _leaders(plain, Tuning.n_first, set())
        chosen += _leaders(eased, Tuning.n_eased, set(map(_identity, chosen)))
        fit(chosen, [*plain, *eased])
        # A term that brings a new state has no score, and is fitted if anything seems to be amiss.
        # The user's terms always are.
        scored, is_amiss = {s.amendment for s in plain}, any(t.merit > parent.merit for t in trials)
        unscored = [each for each in amendments if each.drops is None and each not in scored]
        if self.terms is None:
            fit(
                [e for e in unscored if (e.new_fields or e.raises_order) and (is_poor or is_amiss)],
                [],
            )
        else:
            fit([e for e in unscored if e.term not in {each.term for each in scored}], [])
        anchor = parent
        for _ in range(Tuning.max_swap_rounds):
            best = max([anchor, *filter(_only_joins, trials)], key=lambda trial: trial.merit)
            untried = [each for each in scored if _identity(each) not in tried]
            if best is anchor or not untried:
                break
            anchor, new = best, (best.history[-1].factor, best.history[-1].level)
            screen = Screen(best.problem, best.values, source, tuple(filter(None, new)))
            swaps, _ = self._screened(screen, [each for each in amendments if each in scored])
            swaps = [score for score in swaps if score.gain > -Tuning.hopeless]
            fit(_leaders(swaps, Tuning.n_swaps, tried), swaps)
        best_by_term = {
            (t.history[-1].term, t.history[-1].changed): t
            for t in sorted(trials, key=lambda t: t.merit)
        }
        fitted = {trial.amendment.term for trial in trials if trial.amendment}
        return list(best_by_term.values()), {
            t: why for t, why in refused.items() if t not in fitted
        }

    def _screened(self, screen: Screen, amendments: Sequence[Amendment]) -> list[list[Score]]:
        tasks = screen.tasks([each for each in amendments if not each.new_fields])
        self.tick.stage("the screening", len(tasks))
        parts = self._mapped(screen.scores, tasks)
        return [[score for part in parts for score in part[form]] for form in range(2)]

    def _mapped(self, work: Any, tasks: Sequence[Any]) -> list[Any]:
        return in_parallel(work, tasks, self.n_jobs, self.tick)


def _identity(amendment: Amendment) -> tuple[Any, ...]:
    """What is equal for amendments that give the same model, but for a guess."""
    return amendment.family, amendment.drops


def _leaders(scores: Sequence[Score], count: int, tried: set[Any]) -> list[Amendment]:
    """The untried amendments with the best scores. A term may join once, and replace once."""
    found: dict[Any, Amendment] = {}
    for score in sorted(scores, key=lambda s: -s.gain - np.log(s.amendment.weight)):
        found.setdefault((score.amendment.family, score.amendment.drops is None), score.amendment)
    return [each for each in found.values() if _identity(each) not in tried][:count]


def _only_joins(trial: Trial) -> bool:
    each = trial.amendment
    assert each is not None
    return bool(each.joins) and each.drops is None and not (each.new_fields or each.raises_order)


def _leaves_pattern(trial: Trial) -> bool:
    problem = trial.problem
    with evaluating(problem.size):
        left_out = problem.leave_one_out(problem.space.theta_of(trial.values))
    return any(is_patterned(problem, each) for each in left_out)


def _checked_terms(source: EquationText, terms: Any) -> list[str]:
    """The user's terms, or an error for the first that does not parse."""
    if not (texts := as_list(terms)):
        raise ValueError("terms is empty. Give terms such as ['u^3'], or None to have them built.")
    for text in texts:
        if not isinstance(text, str) or not text.strip() or re.search("(?<![<>=!])=(?!=)", text):
            raise ValueError(
                f"Each term must be an expression as text, such as 'u^3', not {text!r}. Leave out "
                "its coefficient, and the equation that it joins."
            )
        parse_value(tidy(text), source.vocabulary)
        try:
            source.edited({len(source.texts): f"{source.free_name('term')} = {text}"}, {})
        except ValueError as error:
            raise ValueError(f"The term {quoted(text)} cannot be read. {error}") from None
    return list(dict.fromkeys(texts))


def _table(trials: Sequence[Trial]) -> pd.DataFrame:
    trials, rows = sorted(trials, key=lambda trial: -trial.merit), []
    for trial, share in zip(trials, special.softmax([each.merit for each in trials]), strict=True):
        texts = as_list(trial.operator.equations)
        changed = sorted({i for each in trial.history for i in each.changed}) or range(len(texts))
        equation, term = (
            "; ".join(texts[i] for i in changed),
            "; ".join(e.term for e in trial.history),
        )
        rows.append(
            [equation, term, *trial.coefficient, trial.merit, share, copy.deepcopy(trial.operator)]
        )
    return pd.DataFrame(rows, columns=_COLUMNS)


def _warn_of_new_order(layout: Any, table: pd.DataFrame) -> None:
    """Fields come before other outputs, so a new one can change what a position means."""
    is_named = layout.output_headers and not any(map(str.isdigit, layout.output_headers.values()))
    best = table.iloc[0]
    if not is_named and tuple(best.operator.outputs) != layout.outputs:
        warn(
            f"With {quoted(best.term)} the outputs come in the order {best.operator.outputs}. To "
            "fit that operator, give y's columns or labels by name, and not by position."
        )
