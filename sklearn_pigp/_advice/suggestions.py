"""Look for terms that the equations lack, one after another, and list the models that result."""

import copy
import re
from collections.abc import Sequence
from typing import Any

import pandas as pd
from scipy import special

from .._base.messages import check_count, holding_warnings, listed, warn
from .._base.progress import progress_for
from .._data.layout import Layout
from .._operators.parsing import as_list
from .._operators.syntax import parse_value, quoted, tidy
from .._results.residual_checks import misfit
from .equation_text import EquationText
from .inspected import check_jobs, fit_of
from .term_search import TermSearch
from .trials import Trial

_COLUMNS = ["equation", "term", "coefficient", "sd", "log_evidence", "probability", "operator"]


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
        found = [best := Trial.unchanged(fit.problem, fit.modes[0])]
        # A term that was picked while another was still missing may have to be replaced afterwards.
        for depth in range(3 * max_terms - 2):
            search = TermSearch(model, parent := best, given, n_jobs, tick)
            search.run(is_full=len(parent.history) == max_terms)
            if not depth:
                refusals = search.refusals
            found += search.trials
            if (best := max(found, key=lambda trial: trial.merit)) is parent:
                break
    if len(found) == 1 and refusals:
        term, reason = next(iter(refusals.items()))
        raise ValueError(f"No term could be fitted. With {quoted(term)}: {reason}")
    for term in refusals.keys() & {each.strip() for each in given or ()}:
        warn(f"The term {quoted(term)} could not be fitted, so it has no row. {refusals[term]}")
    if pressed := [name for f in fit.findings if f.kind == "at_bound" for name in f.parameters]:
        warn(
            f"The prior of {listed(pressed)} holds the fit back, and a term may only make up for "
            "that. Widen it, fit again, and ask again."
        )
    _warn_of_best(best, fit.problem.layout)
    return _table(found)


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
            fault = re.sub(r" in 'term\d+ = [^']*'", "", str(error)).partition(" Add it to")[0]
            raise ValueError(
                f"The term {quoted(text)} cannot be read. {fault} A term may hold numbers and the "
                "operator's own names. To learn a further constant in it, write that equation "
                "yourself, and use compare."
            ) from None
    return list(dict.fromkeys(texts))


def _table(trials: Sequence[Trial]) -> pd.DataFrame:
    # Two ways may lead to the same terms.
    by_terms = {
        frozenset((each.term, each.changed) for each in trial.history): trial
        for trial in sorted(trials, key=lambda trial: trial.merit)
    }
    trials, rows = sorted(by_terms.values(), key=lambda trial: -trial.merit), []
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


def _warn_of_best(best: Trial, layout: Layout) -> None:
    if any(misfit(best.problem, each) for each in best.left_out()):
        warn(
            "Even the first row's model does not explain the readings, so `sd` and `probability` "
            "are too sure. More is missing: raise max_terms, give terms of your own, or add a "
            "discrepancy."
        )
    # Fields come before other outputs, so a new one can change what a position means.
    is_named = layout.output_headers and not any(map(str.isdigit, layout.output_headers.values()))
    if not is_named and best.problem.layout.outputs != layout.outputs:
        warn(
            f"The first row's outputs come in the order {best.operator.outputs}. To fit its "
            "operator, give y's columns or labels by name, and not by position."
        )
