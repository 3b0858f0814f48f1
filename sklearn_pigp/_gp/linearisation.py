"""Move ū, about which nonlinear terms are expanded, until it is the posterior mean."""

import numpy as np

from .._base.finding import Finding
from .._base.messages import warn
from .._base.types import Array
from .enforcement import MISLEADING
from .faults import first_undefined
from .linear_problem import AnyLinear, LinearProblem
from .model.expansion import Expansion, Mean, towards
from .signposts import integrator_advice

# A move is a share of ū's own spread. What a linearisation leaves out is about its square.
_SETTLED, _MAX_ROUNDS, _SHORTEST_STEP = 3e-3, 20, 1 / 64
_PROBES = 150
_CHECKED_DRAWS = 20
# Log-weights with this spread leave about a tenth of the draws' worth.
_UNEVEN = 1.5


class Rounds:
    """Each round moves ū towards the posterior mean, by shorter steps while the moves grow."""

    def __init__(self) -> None:
        self.move, self._step, self._count = np.inf, 1.0, 0

    @property
    def is_over(self) -> bool:
        stuck = self._count >= _MAX_ROUNDS or self._step < _SHORTEST_STEP
        return self.move < _SETTLED or stuck

    def advanced(self, problem: AnyLinear, theta: Array) -> AnyLinear:
        """`theta` has a row for each run."""
        runs = problem.each_run
        means = [run.posterior_mean(own) for run, own in zip(runs, theta, strict=True)]
        move = float(np.max([_move(run, mean) for run, mean in zip(runs, means, strict=True)]))
        self._step = min(1.0, 1.5 * self._step) if move < self.move else self._step / 2
        self.move, self._count = move, self._count + 1
        if np.isfinite(move):
            return problem.about(map(stepped, runs, means, [self._step] * len(runs)))
        self._step = 0.0
        return problem

    def findings(self, problem: LinearProblem) -> list[Finding]:
        message = (
            f"The linearisation of the nonlinear terms did not settle: after {self._count} rounds "
            f"the fields still move by {min(9.99, self.move):.0%} of their spread, so the "
            "estimates cannot be trusted. Narrow the priors, measure more of the fields, or keep a "
            "field away from where a term has no slope, as in sqrt(max(h, 0) + 1e-3). If the "
            "equation is only roughly right, add a discrepancy." + integrator_advice(problem.system)
        )
        return [] if self.move < 10 * _SETTLED else [Finding("convergence", (), message)]


def stepped(run: LinearProblem, mean: Mean, step: float = 1.0) -> Expansion:
    """A run's ū moved towards a mean, no further than where its equations are finite."""
    old = run.model.expansion(0)
    while step >= _SHORTEST_STEP:
        new = towards(old, mean, step)
        if first_undefined(run.about([new]), mean["theta"][None]) is None:
            return new
        step /= 2
    return old


def without_nonlinear_rows(problem: AnyLinear) -> AnyLinear:
    """The ordinary Gaussian process of the readings that are linear in the fields."""
    system = problem.system
    linear = [i for i, form in enumerate(system.outputs.values()) if not system.is_linearised(form)]
    readings = problem.readings[np.isin(problem.readings.outputs, linear)]
    return problem.on_grid(None).on_sample(readings)


def first_expansion(run: LinearProblem, theta: Array) -> Expansion:
    """The mean of a run's ordinary Gaussian process, or a constant where that says nothing."""
    ordinary, model = without_nonlinear_rows(run), run.model
    seen = {p for rows in model.rows(ordinary.readings) for p in rows.form.processes}
    theta = model.levelled(theta, [field for field in run.system.fields if field not in seen])
    return stepped(run.about([]), ordinary.posterior_mean(theta))


def settled_at(run: AnyLinear, theta: Array, *, quiet: bool = False) -> AnyLinear:
    """One run's problem, linearised about its own posterior mean at fixed parameters."""
    rounds = Rounds()
    run = run if any(run.expansions) else run.about([first_expansion(run, theta)])
    while not rounds.is_over:
        run = rounds.advanced(run, theta[None])
    for finding in [] if quiet else rounds.findings(run):
        warn(finding.message)
    return run


def distorted_draws(problem: LinearProblem, theta: Array) -> list[Finding]:
    """The draws held ū at the mode's. Had it followed them, would they weigh the same?"""
    if not problem.space.learned or not _linearised_points(problem).size:
        return []
    changes, some = [], theta[:: max(len(theta) // _CHECKED_DRAWS, 1)][:_CHECKED_DRAWS]
    for draw in some:
        own = settled_at(problem, draw, quiet=True)
        own, held = (each.log_likelihood(draw[None], False)[0][0] for each in (own, problem))
        changes.append(np.clip(np.nan_to_num(own - held), -100, 100))
    # From the quartiles, since Laplace's method gives a few draws that weigh nothing either way.
    spread = float(np.subtract(*np.quantile(changes, [0.75, 0.25]))) / 1.35
    tilts = np.clip(changes - np.median(changes), -2 * spread, 2 * spread)
    physical = problem.space.coordinates(some)[:, problem.space.physical]
    shifts = tilts @ (physical - physical.mean(axis=0)) / len(some) / physical.std(axis=0)
    if spread < _UNEVEN and not (np.abs(shifts) > MISLEADING).any():
        return []
    message = (
        "The posterior was drawn with the nonlinear terms linearised at its mode. Linearising at "
        f"each draw changes the log-likelihood by {spread:.2g} (standard deviation), so its "
        "intervals may be too narrow or misplaced. More readings or narrower priors keep the "
        "fields nearer to one shape." + integrator_advice(problem.system)
    )
    return [Finding("convergence", (), message)]


def _linearised_points(run: LinearProblem) -> Array:
    """Some of the points at which ū matters to the likelihood, with its values there."""
    groups = [*run.constraints, *run.model.rows(run.readings.sample(_PROBES))]
    width = run.system.expanded_columns.stop
    parts = [
        rows.points[:: len(rows) // _PROBES + 1, :width]
        for rows in groups
        if run.system.is_linearised(rows.form)
    ]
    return np.vstack([np.zeros((0, width)), *parts])


def _move(run: LinearProblem, mean: Mean) -> float:
    points, model = _linearised_points(run), run.model
    if not len(points):
        return 0.0
    old, new = points[:, model.system.expanded_columns], model.values_of((mean,), points)
    typical = np.array([model.scales.of(form) for form in model.system.expanded])
    spreads = np.maximum(np.minimum(new.std(axis=0), old.std(axis=0)), typical / 10)
    return float((np.sqrt(np.mean((new - old) ** 2, axis=0)) / spreads).max())
