"""Draw from the posterior of a fitted problem, and return the draws as a `Posterior`.

Both ways of drawing begin with Laplace's approximation, the Gaussian with the posterior's mode and
curvature (Tierney and Kadane, 1986). "laplace" draws from that Gaussian and then tests it. "nuts"
uses it to start the No-U-Turn Sampler (Hoffman and Gelman, 2014).
"""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._base.batches import pieces
from .._base.cores import using_cores
from .._base.finding import Finding
from .._base.messages import check_count, listed, warn
from .._base.progress import progress_for
from .._base.resources import evaluating
from .._base.types import Array
from .._inference.laplace import Gaussian
from .._inference.transport import Geometry
from .._parameters.density import Density
from .._problem.problem import Problem
from .._results.approximation import approximate
from .._results.noise_levels import widening_of
from .._results.posterior import Posterior, draws_to_predict_with

# Draws are converted in batches of this size, which bounds the memory taken.
_DRAWS_AT_ONCE = 400


class Tuning:
    # The warm-up's length with at least so many chains. Chains pool what they learn, so fewer
    # chains need proportionally longer.
    warmup, warmup_chains = 100, 12
    # The gradients that a draw usually takes, for judging whether compiling the density will pay.
    steps_per_draw = 7
    # Draws that test Laplace's Gaussian. Each costs an evaluation, so fewer are taken with groups
    # or from this many rows.
    test_draws, costly_test_draws, costly_rows = 200, 30, 2000
    # The allowed interquartile range of their log-weights. Errors add up over the parameters.
    weight_spread, spread_per_parameter = 2, 0.25
    # Readings to each physical parameter below which Laplace's intervals are checked, and the
    # factor by which they must be too narrow for a 95% interval to cover under 85%.
    few_readings, too_narrow = 4, 1.4


@dataclass(frozen=True)
class Sampling:
    """The user's settings for drawing from a posterior, which are validated on construction."""

    n_draws: int
    n_warmup: int | str
    n_chains: int
    target_accept: float
    n_prediction_draws: int | None
    verbose: bool
    n_jobs: int | None

    def __post_init__(self) -> None:
        check_count("n_draws", self.n_draws, 1)
        check_count("n_warmup", self.n_warmup, 0, auto=True)
        check_count("n_chains", self.n_chains, 1)
        if self.n_prediction_draws is not None:
            check_count("n_prediction_draws", self.n_prediction_draws, 1)
        if not isinstance(self.target_accept, Real) or not 0 < self.target_accept < 1:
            raise ValueError(f"target_accept must lie between 0 and 1, not {self.target_accept!r}.")


def draw_posterior(
    problem: Problem,
    mode: Array,
    method: str,
    sampling: Sampling,
    rng: np.random.Generator,
    findings: list[Finding],
) -> Posterior:
    """Draw by the `method` "nuts" or "laplace", and warn of any doubts about the draws.

    `mode` is the best parameter vector that the optimiser found. The fit's own `findings` are
    stored in the result, without another warning.
    """
    space, statistics, new = problem.space, dict[str, Array](), list[Finding]()
    shape = sampling.n_chains, sampling.n_draws
    with evaluating(problem.size), using_cores(sampling.n_jobs):
        shared = problem.shared(point := space.coordinates(mode))
        gaussian = approximate(shared, point[: len(space.shared.learned)])
        geometry = shared.geometry(gaussian)
        if method == "nuts" and space.learned:
            u, statistics = _nuts_draws(problem, geometry, sampling, rng)
            u = u.reshape(shape[0] * shape[1], -1)
        else:
            normal = rng.standard_normal((shape[0] * shape[1], geometry.size))
            push = geometry.transport().forward
            u = np.vstack([push(normal[part])[0] for part in pieces(len(normal), _DRAWS_AT_ONCE)])
        if method == "laplace":
            is_costly = problem.summary.n_rows >= Tuning.costly_rows or space.each
            count = Tuning.costly_test_draws if is_costly else Tuning.test_draws
            new += _check_gaussian(shared.density, gaussian, u[:count, : len(gaussian.mean)])
            new = new or _too_few_readings(problem, mode)
    theta = np.vstack([space.theta_at(u[part]) for part in pieces(len(u), _DRAWS_AT_ONCE)])
    new += problem.doubts_of_draws(theta)
    draws = {name: theta[:, i].reshape(shape).copy() for i, name in enumerate(space.names)}
    n_used = sampling.n_prediction_draws
    problem = problem.prepared(draws_to_predict_with(theta, n_used))
    posterior = Posterior(problem, draws, statistics, method, [*findings, *new], n_used)
    for finding in (*new, *posterior._sampler_findings()):
        warn(finding.message, ConvergenceWarning)
    return posterior


def _nuts_draws(
    problem: Problem, start: Geometry, sampling: Sampling, rng: np.random.Generator
) -> tuple[Array, dict[str, Array]]:
    """Return draws of shape (chains, draws, coordinates), and the sampler's statistics."""
    # Imported here, since it loads TensorFlow.
    from .._inference.nuts import sample

    n_warmup = sampling.n_warmup
    if isinstance(n_warmup, str):
        n_warmup = max(Tuning.warmup, Tuning.warmup_chains * Tuning.warmup // sampling.n_chains)
    total = n_warmup + sampling.n_draws
    with progress_for("Sampling", "draw", sampling.verbose, total) as tick:
        chains = sample(
            problem.density(n_evaluations=Tuning.steps_per_draw * total * sampling.n_chains),
            start,
            n_draws=sampling.n_draws,
            n_warmup=n_warmup,
            n_chains=sampling.n_chains,
            target_accept=sampling.target_accept,
            rng=rng,
            tick=tick,
        )
    return chains.draws, chains.statistics


def _check_gaussian(density: Density, gaussian: Gaussian, some: Array) -> list[Finding]:
    """Report a Gaussian that matches the posterior poorly, judging by `some` of its draws.

    A draw's importance weight is the ratio of the true density to the Gaussian's. If the two agree,
    all the weights are alike.
    """
    space = density.space
    if not space.learned:
        return []
    normal = np.linalg.solve(gaussian.root, (some - gaussian.mean).T)
    log_ratios = density(some, False)[0] + 0.5 * (normal**2).sum(axis=0)
    # Quartiles, since a few wild draws are expected of any Gaussian approximation.
    spread = np.subtract(*np.quantile(np.nan_to_num(log_ratios, neginf=-1e100), [0.75, 0.25]))
    allowed = Tuning.weight_spread + Tuning.spread_per_parameter * len(space.learned)
    if gaussian.proper and spread < allowed:
        return []
    message = (
        f"The posterior of {listed(space.shown)} is far from Gaussian, so the Laplace "
        "approximation's intervals cannot be trusted. Use inference='nuts'."
    )
    return [Finding("convergence", space.shown, message)]


def _too_few_readings(problem: Problem, mode: Array) -> list[Finding]:
    """Report intervals that are too narrow because few readings determine the noise level.

    A poorly known noise level gives the posterior heavy tails, which a Gaussian lacks.
    """
    n_physical, n_readings = len(problem.space.shared.physical), problem.summary.noisy_count.sum()
    if not n_physical or n_readings > Tuning.few_readings * (1 + n_physical):
        return []
    factor = widening_of(problem, mode[None], with_noise=True).factors.max()
    message = (
        f"With only {n_readings:.0f} readings the noise level is poorly known, and the Laplace "
        f"approximation's intervals may be {factor:.1f} times too narrow. Use inference='nuts', or "
        "the bands of inference='map'."
    )
    return [Finding("convergence", (), message)] if factor > Tuning.too_narrow else []
