"""Find the best single amendments to a fitted model.

The candidates are screened by a score test, and the best few are fitted from the present fit. About
a poor fit that test is rough, so they are screened again about the best of those, as a swap for its
term. Beforehand the equations are taken to be as likely right as not, and the candidates share the
other half. So the more are tried, the more evidence each needs (Scott and Berger, 2010).
"""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._base.progress import Progress
from .._estimator.calibrator import Calibrator
from .._operators.syntax import names_in
from .._results.residual_checks import is_patterned
from .amendments import Amendment
from .candidates import Candidates
from .equation_text import EquationText
from .inspected import in_parallel
from .screening import Score, Screen
from .trials import Task, Trial, Trials


class Tuning:
    # How many are fitted: of the first screen, of its easier form, and of each screen for swaps.
    n_first, n_eased, n_swaps = 7, 5, 4
    # About a poor fit, flexible terms outscore plain ones that are right, so those get some places.
    n_plain = 4
    # Swaps are sought again for as long as they win, which is seldom more than so often.
    max_swap_rounds = 3
    # About a good fit the scores are accurate, so a swap that they put this far behind is not
    # tried.
    hopeless = 30.0


class TermSearch:
    """One search about a `parent`, among the user's `terms` or else built ones.

    After `run`, `trials` holds the fits, and `refusals` says why any term could not be fitted.
    """

    def __init__(
        self,
        estimator: Calibrator[Any],
        parent: Trial,
        terms: Sequence[str] | None,
        n_jobs: int | None,
        tick: Progress,
    ) -> None:
        self._parent, self._source = parent, EquationText(parent.operator)
        self._is_given, self._n_jobs, self._tick = terms is not None, n_jobs, tick
        self._is_poor = any(is_patterned(parent.problem, each) for each in parent.left_out())
        self._fitter = Trials(estimator, parent, self._source, self._is_poor)
        candidates = Candidates(parent.problem, parent.values, self._source)
        self._amendments = candidates.built() if terms is None else candidates.given(terms)
        self._total = sum(each.weight for each in self._amendments)
        self._tried: set[Any] = set()
        self.trials, self.refusals = list[Trial](), dict[str, str]()

    def run(self, *, is_full: bool) -> None:
        """Search. If the parent `is_full`, a term may only replace one that was suggested."""
        parent, suggested, amendments = self._parent, self._suggested(), self._amendments
        if is_full:
            amendments = [
                e for e in amendments if e.joins and (e.joins[0][0], e.drops) in suggested
            ]
        screen = Screen(parent.problem, parent.values, self._source, eases=self._is_poor)
        exact, eased = self._screened(screen, amendments)
        plain = [score for score in eased or exact if self._is_poor and _is_plain(score.amendment)]
        chosen = self._leaders(exact, Tuning.n_first) + self._leaders(eased, Tuning.n_eased)
        self._fit(chosen + self._leaders(plain, Tuning.n_plain), [*exact, *eased])
        scored = dict.fromkeys(score.amendment for score in exact)
        self._fit_unscored([each for each in amendments if each not in scored], [*scored])
        self._swap([*scored])
        if len(parent.history) > 1:
            # A later term may have made an earlier one needless.
            self._fit([Amendment(term="", joins=((i, 1),), drops=at) for i, at in suggested])
        for trial in self.trials:
            self.refusals.pop(trial.amendment.term if trial.amendment else "", None)

    def _fit_unscored(self, unscored: Sequence[Amendment], scored: Sequence[Amendment]) -> None:
        """A term that brings a new state has no score. It is fitted if anything seems amiss."""
        joining, answered = [e for e in unscored if e.drops is None], {e.term for e in scored}
        if self._is_given:
            self._fit([each for each in joining if each.term not in answered])
        elif self._is_poor or any(trial.merit > self._parent.merit for trial in self.trials):
            self._fit([each for each in joining if each.adds_state])

    def _swap(self, amendments: Sequence[Amendment]) -> None:
        """Screen again about the best fit with a joined term, for as long as that changes."""
        anchor = self._parent
        for _ in range(Tuning.max_swap_rounds):
            joined = (t for t in self.trials if t.amendment and t.amendment.only_joins)
            best = max([anchor, *joined], key=lambda trial: trial.merit)
            if best is anchor or self._tried >= {each.model for each in amendments}:
                return
            anchor, new = best, (best.history[-1].factor, best.history[-1].level)
            screen = Screen(best.problem, best.values, self._source, tuple(filter(None, new)))
            scores = [s for s in self._screened(screen, amendments)[0] if s.gain > -Tuning.hopeless]
            self._fit(self._leaders(scores, Tuning.n_swaps), scores)

    def _screened(self, screen: Screen, amendments: Sequence[Amendment]) -> list[list[Score]]:
        tasks = screen.tasks([each for each in amendments if not each.new_fields])
        parts = self._shared("the screening", screen.scores, tasks)
        return [[score for part in parts for score in part[form]] for form in range(2)]

    def _leaders(self, scores: Sequence[Score], count: int) -> list[Amendment]:
        """Take the untried amendments that score best. A term may join once, and replace once."""
        found: dict[Any, Amendment] = {}
        for each, *_ in sorted(scores, key=lambda s: -s.gain - np.log(s.amendment.weight)):
            found.setdefault((each.family, each.drops is None), each)
        chosen = [each for each in found.values() if each.model not in self._tried][:count]
        self._tried |= {each.model for each in chosen}
        return chosen

    def _fit(self, chosen: Sequence[Amendment], scores: Sequence[Score] = ()) -> None:
        tasks = [
            Task(
                each, [s for s in scores if s.amendment == each], np.log(each.weight / self._total)
            )
            for each in chosen
        ]
        for each, found in zip(
            chosen, self._shared("the fits", self._fitter.fitted, tasks), strict=True
        ):
            if isinstance(found, str):
                self.refusals.setdefault(each.term, found)
            else:
                self.trials.append(found)

    def _shared(self, stage: str, work: Callable[..., Any], tasks: Sequence[Any]) -> list[Any]:
        self._tick.stage(stage, len(tasks))
        return in_parallel(work, tasks, self._n_jobs, self._tick)

    def _suggested(self) -> list[tuple[int, int]]:
        """The equation and position of each term that joined just one, on the way to the parent."""
        return [
            (index, position)
            for each in self._parent.history
            for index in each.changed[: len(each.changed) == 1]
            for position, term in enumerate(self._source.terms(index))
            if each.factor in set(names_in(term.node))
        ]


def _is_plain(amendment: Amendment) -> bool:
    """Whether it only adds a constant, or a term that is linear in one variable."""
    return amendment.only_joins and bool(
        re.fullmatch(r"\w+( - \{K\})?|diff\([\w, ]+\)", amendment.term)
    )
