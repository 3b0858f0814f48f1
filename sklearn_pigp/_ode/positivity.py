"""Which outputs can never be negative, as an amount or a concentration cannot.

A state stays non-negative if it starts so, and if nothing pushes it down while it is zero. That is
tested at random values of everything else, over many decades.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._autodiff import Expression, evaluate
from .._base.types import Array
from .._data.signals import Signals
from .._parameters.space import ParameterSpace
from .flow import Flow

_N_PROBES = 200


def never_negative(flow: Flow, probes: Mapping[str, Array]) -> list[bool]:
    """By output. `probes` holds plausible values of the time, the parameters and the channels."""
    rng, states = np.random.default_rng(0), list(flow.states.values())
    shape = len(states), _N_PROBES
    sizes = 10 ** rng.uniform(-12, 12, shape) * (rng.random(shape) > 0.1)
    signs = rng.choice([-1.0, 1.0], shape)

    def may_fall(expression: Expression, values: dict[str, Any]) -> bool:
        return bool(np.any(evaluate(expression, values) < 0))

    with np.errstate(all="ignore"):
        signed = {
            s for s, first in zip(states, flow.initial, strict=True) if may_fall(first, {**probes})
        }
        while True:
            pairs = zip(states, sizes, signs, strict=True)
            values = {
                **probes,
                **{s: size * (sign if s in signed else 1) for s, size, sign in pairs},
            }
            falling = set()
            for row, state in enumerate(states):
                at_zero = values | {state: np.zeros(_N_PROBES)}
                pushes = (
                    evaluate(kick[row], at_zero) * probes[n] for n, kick in flow.kicks.items()
                )
                if may_fall(flow.rates[row], at_zero) or any(np.any(push < 0) for push in pushes):
                    falling.add(state)
            if falling <= signed:
                return [not may_fall(output, values) for output in flow.outputs]
            signed |= falling


def plausible_parameters(
    flow: Flow, space: ParameterSpace, theta: Array, root: Array
) -> dict[str, Array]:
    """Within four standard deviations of a row of `theta`, with a sign that the prior allows."""
    rng, shape = np.random.default_rng(1), (_N_PROBES, theta.shape[1])
    steps = np.linalg.norm(root, axis=1) * rng.uniform(-4, 4, shape)
    values = space.moved(np.take_along_axis(theta, rng.integers(len(theta), size=shape), 0), steps)
    return dict(zip(flow.parameters, values.T, strict=False))


def plausible_inputs(
    flow: Flow, signals: Signals, kinds: Mapping[str, str], start: float, end: float
) -> dict[str, Array]:
    """Times up to twice the run's length, and each channel over the range of its signal."""
    rng = np.random.default_rng(2)
    probes = {"input 0": rng.uniform(start, 2 * end - start, _N_PROBES)}
    for name, channel in flow.channels.items():
        own = signals.values[signals.signals == list(kinds).index(channel.signal)]
        low, high = (own.min(), own.max()) if len(own) else (0.0, 0.0)
        levels = (
            np.linspace(low - high, high - low, 5)
            if channel.is_slope
            else np.linspace(low, high, 5)
        )
        probes[name] = rng.choice(levels, _N_PROBES)
    return probes
