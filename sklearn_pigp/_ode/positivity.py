"""Find the outputs that can never be negative, such as amounts and concentrations.

A state stays non-negative if it starts so, and if nothing pushes it down while it is zero. That is
tested at random values of everything else, called *probes*, over many decades. It is a heuristic
and no proof, and serves only to cut prediction bands at zero.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._autodiff import Expression, evaluate
from .._base.types import Array
from .._data.signals import Signals
from .._operators.graph import integral_name, tap_name
from .._operators.unknown_calls import unknown_name
from .._parameters.space import ParameterSpace
from .flow import Flow


class Tuning:
    # A probe is one entry of an array, so many are cheap, and a rare fall is less easily missed.
    n_probes = 200
    # States range over this many decades each way, so that any term can be the largest. This share
    # of them is exactly zero, where some terms first vanish.
    decades, zero_share = 12, 0.1
    # Parameters range over this many standard deviations each way, which covers any usual band.
    reach = 4


def never_negative(flow: Flow, probes: Mapping[str, Array]) -> list[bool]:
    """For each output, whether no probe can make it negative.

    `probes` holds plausible values of the time, the parameters and the channels, by symbol.
    """
    rng, states = np.random.default_rng(0), list(flow.states.values())
    shape = len(states), Tuning.n_probes
    sizes = 10 ** rng.uniform(-Tuning.decades, Tuning.decades, shape)
    sizes *= rng.random(shape) > Tuning.zero_share
    signs = rng.choice([-1.0, 1.0], shape)

    def may_fall(expression: Expression, values: dict[str, Any]) -> bool:
        return bool(np.any(evaluate(expression, values) < 0))

    with np.errstate(all="ignore"):
        # The states that may be negative. Each can drag others down, so repeat until none joins.
        signed = {s for s, at in zip(states, flow.initial, strict=True) if may_fall(at, {**probes})}
        while True:
            values, falling = dict(probes), set()
            for state, size, sign in zip(states, sizes, signs, strict=True):
                values[state] = size * sign if state in signed else size
            for row, state in enumerate(states):
                at_zero = values | {state: np.zeros(Tuning.n_probes)}
                pushes = (evaluate(by[row], at_zero) * probes[n] for n, by in flow.kicks.items())
                if may_fall(flow.rates[row], at_zero) or any(np.any(push < 0) for push in pushes):
                    falling.add(state)
            jumps = (jump for event in flow.events for jump in event.jumps.items())
            falling |= {state for state, value in jumps if may_fall(value, {**values})}
            if falling <= signed:
                # Between limits, an integral has the sign that it has from the start.
                for number, tap in enumerate(flow.taps):
                    values[tap_name(number)] = values[integral_name(tap.integral)] * (
                        not tap.is_lower
                    )
                return [not may_fall(output, values) for output in flow.outputs]
            signed |= falling


def plausible_parameters(
    flow: Flow, space: ParameterSpace, theta: Array, root: Array
) -> dict[str, Array]:
    """Probes of the flow's parameters: near the rows of `theta`, with signs that the priors allow.

    `root` times its transpose is the covariance that sets how near.
    """
    rng, shape = np.random.default_rng(1), (Tuning.n_probes, theta.shape[1])
    steps = np.linalg.norm(root, axis=1) * rng.uniform(-Tuning.reach, Tuning.reach, shape)
    values = space.moved(np.take_along_axis(theta, rng.integers(len(theta), size=shape), 0), steps)
    return dict(zip(flow.parameters, values.T, strict=False))


def plausible_inputs(
    flow: Flow, signals: Signals, kinds: Mapping[str, str], start: float, end: float
) -> dict[str, Array]:
    """Probes of the time, up to twice the run's length, and of each channel, over its range."""
    rng = np.random.default_rng(2)
    probes = {"input 0": rng.uniform(start, 2 * end - start, Tuning.n_probes)}
    # An unknown function's process may have either sign, as the sine that plays its part has.
    probes |= {unknown_name(i): np.zeros(Tuning.n_probes) for i in range(len(flow.lookups))}
    for name, channel in flow.channels.items():
        own = signals.values[signals.signals == list(kinds).index(channel.signal)]
        low, high = (own.min(), own.max()) if len(own) else (0.0, 0.0)
        if channel.is_slope:
            low, high = low - high, high - low
        probes[name] = rng.choice(np.linspace(low, high, 5), Tuning.n_probes)
    return probes | dict.fromkeys(flow.doses, np.ones(Tuning.n_probes))
