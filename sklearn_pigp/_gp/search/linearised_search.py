"""Fit nonlinear equations as a sequence of linear ones.

The search alternates between optimising the parameters and moving ū, the guess at the fields about
which the equations are linearised. `_gp/linearisation.py` describes the method and gives its
source.
"""

from collections.abc import Sequence
from dataclasses import replace

from ..._base.finding import Finding
from ..._base.resources import evaluating
from ..._fitting.multistart import contenders
from ..._fitting.search import Outcome, Search
from ..._inference.optimize import Mode, ranked
from ..._results.rivals import is_apart
from ..gp_problem import AnyGP
from ..linearisation import Rounds
from .gp_search import Fitter


def fit_linearised(
    problem: AnyGP, earlier: Sequence[Mode], search: Search, *, fit: Fitter[AnyGP]
) -> Outcome[AnyGP]:
    """Optimise with `fit`, move ū to the posterior mean, and repeat until ū settles.

    Each distinct mode that could be the highest is followed in this way. The problem comes back
    linearised for the best of them. Linear equations need just one call of `fit`.
    """
    if not problem.system.expanded:
        return fit(problem, earlier, search)
    problem, modes, _ = fit(problem, earlier, search)
    search, settled = replace(search, local=True), list[Outcome[AnyGP]]()
    # Each mode has a ū of its own. Under one another's, two modes can trade places for ever.
    for mode in contenders(modes):
        with evaluating(problem.size):
            is_new = not settled or is_apart(problem.density(), modes[0].point, mode.point)
        if is_new:
            settled.append(_settle(problem, mode, search, fit))
    (problem, modes, findings), *others = sorted(settled, key=lambda outcome: -outcome[1][0].value)
    return problem, ranked([*modes, *(other[0] for _, other, _ in others)]), findings


def _settle(problem: AnyGP, mode: Mode, search: Search, fit: Fitter[AnyGP]) -> Outcome[AnyGP]:
    """Follow one mode through rounds of linearisation."""
    rounds, findings = Rounds(), list[Finding]()
    while not rounds.is_over:
        problem = rounds.advanced(problem, problem.space.theta_at(mode.point[None]))
        problem, (mode, *_), findings = fit(problem, [mode], search)
    return problem, [mode], [*findings, *rounds.findings(problem)]
