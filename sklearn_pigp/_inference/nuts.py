"""Warm up and run a batch of NUTS chains."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise

import numpy as np

from .._base.types import Array
from .laplace import Gaussian
from .log_density import LogDensity
from .tfp_nuts import Sampler, State, Statistics
from .transport import Dense, Geometry, Transport

# The transport is fitted again at these fractions of the warm-up.
_REFITS = (0.12, 0.35, 0.75)
# A whitened trajectory turns after a time of about π, which 7 steps of this size just pass. Longer
# steps come nearly full circle, hide the turn, and make the whole batch wait for deeper trees.
_LONGEST_STEP = 0.56
# With a step in this range some chain nearly always needs 15, and the batch waits for it. The low
# end needs no more, and diverges far less on the awkward posteriors that land here.
_WASTEFUL_STEPS = (0.31, 0.52)
# Each transition scales its step by a random factor in this range, so that no one step size
# can resonate with the posterior.
_JITTER = (0.92, 1.08)


@dataclass(frozen=True)
class Chains:
    """Draws of shape (chains, draws, dimension), and statistics of shape (chains, draws)."""

    draws: Array
    statistics: dict[str, Array]


def sample(
    density: LogDensity,
    start: Gaussian | Geometry,
    *,
    n_draws: int,
    n_warmup: int,
    n_chains: int,
    target_accept: float,
    rng: np.random.Generator,
    tick: Callable[[], object],
) -> Chains:
    with Sampler() as sampler:
        batch = _Batch(sampler, density, rng, tick)
        geometry = Dense(start) if isinstance(start, Gaussian) else start
        batch.use(geometry.transport(), _starting_points(density, geometry, n_chains, rng))
        step_size = _warm_up(batch, partial(geometry.refitted, density), n_warmup, target_accept)
        states, sizes, statistics = zip(
            *(batch.step(step_size) for _ in range(n_draws)), strict=True
        )
    draws, values = zip(*(batch.transport.push(s.position, s.value) for s in states), strict=True)
    columns = {"lp": values, "step_size": sizes}
    columns.update(zip(Statistics._fields, zip(*statistics, strict=True), strict=True))
    return Chains(np.stack(draws, 1), {name: np.array(c).T for name, c in columns.items()})


class _Batch:
    """The chains, in the current transport's coordinates."""

    def __init__(
        self,
        sampler: Sampler,
        density: LogDensity,
        rng: np.random.Generator,
        tick: Callable[[], object],
    ) -> None:
        self._sampler, self._density, self._rng, self._tick = sampler, density, rng, tick

    def use(self, transport: Transport, u: Array) -> None:
        self.transport, self._target = transport, partial(transport.pull, self._density)
        position = transport.inverse(u)
        self._state = State(position, *self._target(position))

    def step(self, size: float) -> tuple[State, Array, Statistics]:
        sizes = size * self._rng.uniform(*_JITTER, len(self._state.value))
        self._state, statistics = self._sampler.step(self._target, self._state, sizes, self._rng)
        self._tick()
        return self._state, sizes, statistics


def _warm_up(
    batch: _Batch, refit: Callable[..., Transport | None], length: int, target_accept: float
) -> float:
    """Tune the transport and the step size. Pooling the chains makes a few transitions enough."""
    step_size, draws, gradients, diverged = _LONGEST_STEP / 2, [], [], False
    ends = sorted({0, *(round(fraction * length) for fraction in _REFITS), length})
    for begin, end in pairwise(ends):
        states, sizes, diverged = [], [], False
        for count in range(1, end - begin + 1):
            state, _, statistics = batch.step(step_size)
            # Robbins–Monro on the log of the step size.
            gain = 0.3 / (1 - target_accept)
            error = statistics.acceptance_rate.mean() - target_accept
            step_size = min(step_size * np.exp(max(gain * error / count**0.5, -0.7)), _LONGEST_STEP)
            diverged |= bool(statistics.diverging.any())
            states.append(state)
            sizes.append(step_size)
        step_size = float(np.exp(np.log(sizes[len(sizes) // 2 :]).mean()))
        w, values, gradient = (np.concatenate(part) for part in zip(*states, strict=True))
        draws.append(batch.transport.push(w, values)[0])
        gradients.append(cache(partial(batch.transport.push_gradients, w, gradient)))
        # The earliest draws still remember where they started.
        recent = slice(-(4 * sum(map(len, draws)) // 5), None)
        u = np.concatenate(draws)[recent]

        def slopes(recent: slice = recent) -> Array:
            return np.concatenate([each() for each in gradients])[recent]

        if end < length and (transport := refit(u, slopes)):
            batch.use(transport, u[-len(state.value) :])
    low, high = _WASTEFUL_STEPS
    # The mean acceptance rate hides a tail where the step is too long, but a divergence shows it.
    return min(low, step_size) if step_size < high or diverged else step_size


def _starting_points(
    density: LogDensity, geometry: Geometry, count: int, rng: np.random.Generator
) -> Array:
    """Draws from the first guess, pulled in where the density is far lower than it suggests."""
    push, w = geometry.transport().forward, rng.standard_normal((count, geometry.size))
    floor = density(push(0 * w[:1])[0], False)[0][0] - 2 * geometry.size - 10
    for _ in range(30):
        if not (low := density(push(w)[0], False)[0] < floor).any():
            break
        w[low] /= 2
    return push(w * ~low[:, None])[0]
