"""Warm up and run a batch of NUTS chains."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._base.types import Array
from .density import LogDensity
from .laplace import Gaussian
from .tfp_nuts import Sampler, State
from .transport import Transport

# The transport is fitted again at these fractions of the warm-up.
_REFITS = (0.15, 0.4, 0.8)


@dataclass(frozen=True)
class Chains:
    """Draws of shape (chains, draws, dimension), and statistics of shape (chains, draws)."""

    draws: Array
    statistics: dict[str, Array]


def sample(
    density: LogDensity,
    start: Gaussian,
    *,
    n_draws: int,
    n_warmup: int,
    n_chains: int,
    target_accept: float,
    rng: np.random.Generator,
    tick: Callable[[], object],
) -> Chains:
    transport = Transport(start.mean, start.root)
    target = partial(transport.pull, density)
    state = _state_at(target, transport.inverse(_starting_points(density, start, n_chains, rng)))
    step_size = _StepSize(len(start.mean) ** -0.25, target_accept)
    refits = {round(fraction * n_warmup) for fraction in _REFITS}
    visited: list[tuple[Array, Array]] = []
    kept = []
    with Sampler() as sampler:
        for iteration in range(1, n_warmup + n_draws + 1):
            # An occasional short step frees a chain from a corner that is too stiff for the rest.
            sizes = step_size.value * rng.uniform(0.7, 1.15, n_chains)
            state, statistics = sampler.step(target, state, sizes, rng)
            u = transport.forward(state.position)
            values, gradients = transport.gradients(*state)
            tick()
            if iteration > n_warmup:
                kept.append((u, values, sizes, *statistics))
                continue
            step_size.update(float(statistics.acceptance_rate.mean()), iteration == n_warmup)
            visited.append((u, gradients))
            recent = (
                [np.concatenate(part) for part in zip(*visited[iteration // 4 :], strict=True)]
                if iteration in refits
                else []
            )
            if recent and len(recent[0]) >= 10 * len(start.mean):
                transport = Transport.fit(*recent)
                target = partial(transport.pull, density)
                state = _state_at(target, transport.inverse(u))
                step_size = _StepSize(step_size.value, target_accept)
    draws, *columns = (np.stack(column, axis=1) for column in zip(*kept, strict=True))
    return Chains(draws, dict(zip(("lp", "step_size", *statistics._fields), columns, strict=True)))


class _StepSize:
    """Robbins–Monro on the log step size. Pooling the chains makes a few transitions enough."""

    def __init__(self, value: float, target: float) -> None:
        self.value, self._target = value, target
        self._history: list[float] = []

    def update(self, acceptance: float, last: bool) -> None:
        gain = 2.0 / (1 + len(self._history)) ** 0.5
        self.value *= float(np.exp(gain * (acceptance - self._target)))
        self._history.append(self.value)
        if last:
            self.value = float(np.exp(np.log(self._history[len(self._history) // 2 :]).mean()))


def _state_at(target: Callable[[Array], tuple[Array, Array]], position: Array) -> State:
    return State(position, *target(position))


def _starting_points(
    density: LogDensity, start: Gaussian, count: int, rng: np.random.Generator
) -> Array:
    """Draws from the Gaussian, pulled in where the density is far lower than it would suggest."""
    floor = density(start.mean[None], False)[0][0] - 2 * len(start.mean) - 10
    points = start.draw((count,), rng)
    for _ in range(30):
        if not (low := density(points, False)[0] < floor).any():
            return points
        points[low] = (points[low] + start.mean) / 2
    return np.where(low[:, None], start.mean, points)
