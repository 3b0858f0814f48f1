"""Draw from a density with a batch of chains of the No-U-Turn Sampler (NUTS).

NUTS is by Hoffman and Gelman (2014), and `tfp_nuts` makes each of its transitions. This module adds
the warm-up, which tunes one step size and one `Transport` for all the chains. The warm-up has
several windows. Within each, the step size follows the mean acceptance rate. Between them, the
transport is fitted again to the pooled draws. If the steps stay short, and the geometry offers an
extra move, that follows each transition from then on, and NUTS leaves to it the axes that it mixes
well.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise

import numpy as np

from .._base.types import Array
from .laplace import Gaussian
from .log_density import LogDensity
from .tfp_nuts import Sampler, State, Statistics
from .transport import Dense, Geometry, Move, Transport


class Tuning:
    # Fractions of the warm-up at which the transport is refitted. Each fit makes better draws for
    # the next, and the last leaves time to tune the step size.
    refits = 0.12, 0.35, 0.75
    # A whitened trajectory turns after a time of about π, which 7 steps of this size just pass.
    # Longer steps come nearly full circle, hide the turn, and make the batch wait for deeper trees.
    longest_step = 0.56
    # With a step in this range some chain nearly always needs 15, and the batch waits for it. The
    # low end needs no more, and diverges far less on the awkward posteriors that land here.
    wasteful_steps = 0.31, 0.52
    # In many dimensions, 15 steps in that range can come full circle, and the turn is then missed
    # again and again. A tree this many times the usual chain's shows that.
    circling = 16
    # A step that is still this short after the first refit shows a shape that no transport undoes.
    awkward_step = 0.2
    # Each transition scales its step by a random factor in this range, so that no one step size
    # can resonate with the posterior.
    jitter = 0.92, 1.08
    # The most that one transition raises or lowers the log of the step, so that none ruins it.
    largest_rise, largest_cut = 0.3, 0.7
    # A Gaussian's draws lie about size / 2 below its peak. A start that is more than 2 × size plus
    # this margin below is an outlier, and is halved towards the centre up to this many times.
    start_margin, max_halvings = 10, 30


@dataclass(frozen=True)
class Chains:
    """The kept draws, of shape (chains, draws, dimension), in the density's own coordinates.

    `statistics` holds arrays of shape (chains, draws), under ArviZ's names.
    """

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
    """Warm up `n_chains` chains from a first guess at the posterior, and then draw from them.

    `n_draws` and `n_warmup` count per chain. `tick` is called after each transition of the batch.
    """
    with Sampler() as sampler:
        batch = _Batch(sampler, density, rng, tick)
        geometry = Dense(start) if isinstance(start, Gaussian) else start
        batch.use(geometry.transport(), _starting_points(density, geometry, n_chains, rng))
        step_size = _warm_up(batch, geometry, n_warmup, target_accept)
        transitions = [batch.step(step_size) for _ in range(n_draws)]
    states, sizes, statistics = zip(*transitions, strict=True)
    draws, values = zip(*(batch.transport.push(s.position, s.value) for s in states), strict=True)
    columns = {"lp": values, "step_size": sizes}
    columns.update(zip(Statistics._fields, zip(*statistics, strict=True), strict=True))
    return Chains(np.stack(draws, 1), {name: np.array(c).T for name, c in columns.items()})


@dataclass
class _Batch:
    """The chains, in the current transport's coordinates. NUTS leaves the `held` axes alone."""

    sampler: Sampler
    density: LogDensity
    rng: np.random.Generator
    tick: Callable[[], object]
    extra_move: Move | None = None
    held: Sequence[int] = ()

    def use(self, transport: Transport, u: Array) -> None:
        """Switch to another transport, with the chains at the points `u`."""
        self.transport, position = transport, transport.inverse(u)
        self._state = State(position, *self._target(position))

    def step(self, size: float) -> tuple[State, Array, Statistics]:
        """Advance every chain once. Return the state, each chain's step size, and statistics."""
        sizes = size * self.rng.uniform(*Tuning.jitter, len(self._state.value))
        if self.extra_move:
            position, statistics = self._step_free_axes(sizes)
            self.use(self.transport, self.extra_move(self.transport.forward(position)[0], self.rng))
        else:
            self._state, statistics = self.sampler.step(self._target, self._state, sizes, self.rng)
        self.tick()
        return self._state, sizes, statistics

    def _target(self, position: Array, chains: Array | None = None) -> tuple[Array, Array]:
        return self.transport.pull(self.density, position)

    def _step_free_axes(self, sizes: Array) -> tuple[Array, Statistics]:
        """One transition of NUTS given the held axes. Returns the whole new position."""
        start, value, gradient = self._state
        free = np.setdiff1d(range(start.shape[1]), self.held)

        def completed(part: Array, chains: Array) -> Array:
            position = start[chains]
            position[:, free] = part
            return position

        def target(part: Array, chains: Array) -> tuple[Array, Array]:
            values, gradients = self._target(completed(part, chains))
            return values, gradients[:, free]

        state = State(start[:, free], value, gradient[:, free])
        state, statistics = self.sampler.step(target, state, sizes, self.rng)
        return completed(state.position, np.ones(len(start), bool)), statistics


def _warm_up(batch: _Batch, geometry: Geometry, length: int, target_accept: float) -> float:
    """Tune the batch's transport over `length` transitions, and return the step size to keep.

    After each transition, the log of the step size moves with the gap between the chains' mean
    acceptance rate and `target_accept`, by less and less as a window goes on. A window ends with
    the geometric mean of the sizes in its second half. Pooling the chains makes a few transitions
    enough.
    """
    step_size, draws, gradients, diverged = Tuning.longest_step / 2, [], [], False
    (low, high), longest = Tuning.wasteful_steps, Tuning.longest_step
    ends = sorted({0, *(round(fraction * length) for fraction in Tuning.refits), length})
    for begin, end in pairwise(ends):
        states, sizes, diverged = [], [], False
        for count in range(1, end - begin + 1):
            state, _, statistics = batch.step(step_size)
            # Robbins–Monro on the log of the step size.
            gain = Tuning.largest_rise / (1 - target_accept)
            error = statistics.acceptance_rate.mean() - target_accept
            change = max(gain * error / count**0.5, -Tuning.largest_cut)
            lengths = statistics.n_steps
            if low < step_size < high and lengths.max() > Tuning.circling * np.median(lengths):
                longest = low
            step_size = min(step_size * np.exp(change), longest)
            diverged |= bool(statistics.diverging.any())
            states.append(state)
            sizes.append(step_size)
        step_size = float(np.exp(np.log(sizes[len(sizes) // 2 :]).mean()))
        w, values, gradient = (np.concatenate(part) for part in zip(*states, strict=True))
        draws.append(batch.transport.push(w, values)[0])
        gradients.append(cache(partial(batch.transport.push_gradients, w, gradient)))
        # The earliest fifth of the draws still remember where they started.
        recent = slice(-(4 * sum(map(len, draws)) // 5), None)
        u = np.concatenate(draws)[recent]

        def slopes(recent: slice = recent) -> Array:
            return np.concatenate([each() for each in gradients])[recent]

        if begin and (batch.extra_move or step_size < Tuning.awkward_step):
            batch.extra_move = geometry.extra_move(u, batch.rng)
            # The last window's step suits only the axes that were free during it.
            if batch.extra_move and end < length:
                batch.held = batch.extra_move.mixed_axes(u, batch.rng)
        if end < length and (transport := geometry.refitted(batch.density, u, slopes)):
            batch.use(transport, u[-len(state.value) :])
    # The mean acceptance rate hides a tail where the step is too long, but a divergence shows it.
    return min(low, step_size) if step_size < high or diverged else step_size


def _starting_points(
    density: LogDensity, geometry: Geometry, count: int, rng: np.random.Generator
) -> Array:
    """Draw from the first guess, and pull in any point whose density is far lower than expected."""
    push, w = geometry.transport().forward, rng.standard_normal((count, geometry.size))
    floor = density(push(0 * w[:1])[0], False)[0][0] - 2 * geometry.size - Tuning.start_margin
    for _ in range(Tuning.max_halvings):
        if not (low := density(push(w)[0], False)[0] < floor).any():
            break
        w[low] /= 2
    return push(w * ~low[:, None])[0]
