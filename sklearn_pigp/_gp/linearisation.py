"""Linearise nonlinear terms about the fields' own posterior mean.

A nonlinear function of a Gaussian process is not a Gaussian process. So each nonlinear term is
replaced by its tangent at ū, a guess at the fields. The linear model then gives a posterior mean, ū
moves to that mean, and these rounds repeat until ū stays where it is. This is the Gauss–Newton
method of Chen, Hosseini, Owhadi and Stuart, "Solving and Learning Nonlinear PDEs with Gaussian
Processes" (2021). The damping of the steps and the check of the draws are our own heuristics.
"""

import numpy as np

from .._base.finding import Finding
from .._base.messages import warn
from .._base.types import Array
from .enforcement import Tuning as GridTuning
from .faults import first_undefined
from .linear_problem import AnyLinear, LinearProblem
from .model.expansion import Expansion, Mean, towards
from .signposts import integrator_advice


class Tuning:
    # A move is a share of ū's own spread, and what a linearisation leaves out is about its square.
    # So rounds stop at the first of these, but only a move ten times as large earns a warning.
    settled_move, doubtful_move = 3e-3, 10 * 3e-3
    # Rounds that need more than this, or shorter steps, are unlikely ever to settle.
    max_rounds, shortest_step = 20, 1 / 64
    # A step recovers more slowly than it is halved, so that ū does not swing back and forth.
    step_growth = 1.5
    # A move is an average, for which a sample of points is enough.
    n_probes = 150
    # A nearly flat field has no spread, so its moves count against a tenth of its typical size.
    flat_ratio = 10
    # Each checked draw costs rounds of its own.
    n_draws = 20
    # Log-weights with this spread leave about a tenth of the draws' worth.
    uneven_spread = 1.5


class Rounds:
    """The state of one sequence of rounds, each of which moves ū towards the posterior mean.

    `move` is the latest distance from ū to the posterior mean, as a share of ū's spread. A round
    that fails to shrink that distance halves the step.
    """

    def __init__(self) -> None:
        self.move, self._step, self._count = np.inf, 1.0, 0

    @property
    def is_over(self) -> bool:
        """Whether ū has settled, or the rounds have given up."""
        stuck = self._count >= Tuning.max_rounds or self._step < Tuning.shortest_step
        return self.move < Tuning.settled_move or stuck

    def advanced(self, problem: AnyLinear, theta: Array) -> AnyLinear:
        """Do one round, and return the problem about its new ū. `theta` has a row for each run."""
        runs = problem.each_run
        means = [run.posterior_mean(own) for run, own in zip(runs, theta, strict=True)]
        move = float(np.max([_move(run, mean) for run, mean in zip(runs, means, strict=True)]))
        self._step = min(
            1.0, Tuning.step_growth * self._step if move < self.move else self._step / 2
        )
        self.move, self._count = move, self._count + 1
        if np.isfinite(move):
            return problem.about(map(stepped, runs, means, [self._step] * len(runs)))
        self._step = 0.0
        return problem

    def findings(self, problem: LinearProblem) -> list[Finding]:
        """A finding if the rounds ended well short of settling, and otherwise nothing."""
        message = (
            f"The linearisation of the nonlinear terms did not settle: after {self._count} rounds "
            f"the fields still move by {min(9.99, self.move):.0%} of their spread, so the "
            "estimates cannot be trusted. Narrow the priors, measure more of the fields, or keep a "
            "field away from where a term has no slope, as in sqrt(max(h, 0) + 1e-3). If the "
            "equation is only roughly right, add a discrepancy." + integrator_advice(problem.system)
        )
        return [] if self.move < Tuning.doubtful_move else [Finding("convergence", (), message)]


def stepped(run: LinearProblem, mean: Mean, step: float = 1.0) -> Expansion:
    """Move a run's ū the share `step` of the way to a `mean`.

    The step is halved until the equations are finite about the result. If no step is short enough,
    ū stays as it was.
    """
    old = run.model.expansion(0)
    while step >= Tuning.shortest_step:
        new = towards(old, mean, step)
        if first_undefined(run.about([new]), mean["theta"][None]) is None:
            return new
        step /= 2
    return old


def without_nonlinear_rows(problem: AnyLinear) -> AnyLinear:
    """The problem with no laws or conditions, and only the readings of linear outputs."""
    system = problem.system
    linear = [i for i, form in enumerate(system.outputs.values()) if not system.is_linearised(form)]
    readings = problem.readings[np.isin(problem.readings.outputs, linear)]
    return problem.on_grid(None).on_sample(readings)


def first_expansion(run: LinearProblem, theta: Array) -> Expansion:
    """A first ū for one run: the posterior mean given its linear readings alone.

    A field that none of those readings depends on starts as a constant.
    """
    ordinary, model = without_nonlinear_rows(run), run.model
    seen = {p for rows in model.rows(ordinary.readings) for p in rows.form.processes}
    theta = model.with_safe_means(
        theta, [field for field in run.system.fields if field not in seen]
    )
    return stepped(run.about([]), ordinary.posterior_mean(theta))


def settled_at(run: AnyLinear, theta: Array, *, quiet: bool = False) -> AnyLinear:
    """Linearise one run's problem about its own posterior mean, at the fixed vector `theta`.

    Unless `quiet`, it warns if the rounds do not settle.
    """
    rounds = Rounds()
    run = run if any(run.expansions) else run.about([first_expansion(run, theta)])
    while not rounds.is_over:
        run = rounds.advanced(run, theta[None])
    for finding in [] if quiet else rounds.findings(run):
        warn(finding.message)
    return run


def distorted_draws(problem: LinearProblem, theta: Array) -> list[Finding]:
    """Check that holding ū at its value for the mode did not distort the posterior draws `theta`.

    A few draws each get their own ū. The change in a draw's log-likelihood is its log importance
    weight. There is a finding if the weights are very uneven, or would shift a physical estimate.
    """
    if not problem.space.learned or not _linearised_points(problem).size:
        return []
    changes, some = [], theta[:: max(len(theta) // Tuning.n_draws, 1)][: Tuning.n_draws]
    for draw in some:
        own = settled_at(problem, draw, quiet=True)
        own, held = (each.log_likelihood(draw[None], False)[0][0] for each in (own, problem))
        changes.append(np.clip(np.nan_to_num(own - held), -100, 100))
    # From the quartiles, since Laplace's method gives a few draws that weigh nothing either way.
    spread = float(np.subtract(*np.quantile(changes, [0.75, 0.25]))) / 1.35
    tilts = np.clip(changes - np.median(changes), -2 * spread, 2 * spread)
    physical = problem.space.coordinates(some)[:, problem.space.physical]
    shifts = tilts @ (physical - physical.mean(axis=0)) / len(some) / physical.std(axis=0)
    if spread < Tuning.uneven_spread and not (np.abs(shifts) > GridTuning.misleading_shift).any():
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
    groups = [*run.constraints, *run.model.rows(run.readings.sample(Tuning.n_probes))]
    width = run.system.expanded_columns.stop
    linearised = (rows.points for rows in groups if run.system.is_linearised(rows.form))
    parts = [points[:: len(points) // Tuning.n_probes + 1, :width] for points in linearised]
    return np.vstack([np.zeros((0, width)), *parts])


def _move(run: LinearProblem, mean: Mean) -> float:
    """The root-mean-square distance from a run's ū to a `mean`, as a share of ū's spread.

    It is the largest such distance among the derivatives of ū that the equations use.
    """
    points, model = _linearised_points(run), run.model
    if not len(points):
        return 0.0
    old, new = points[:, model.system.expanded_columns], model.values_of((mean,), points)
    typical = np.array([model.scales.of(form) for form in model.system.expanded])
    spreads = np.maximum(np.minimum(new.std(axis=0), old.std(axis=0)), typical / Tuning.flat_ratio)
    return float((np.sqrt(np.mean((new - old) ** 2, axis=0)) / spreads).max())
