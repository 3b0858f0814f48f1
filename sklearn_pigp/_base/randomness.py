"""Random numbers that leave NumPy's global state alone."""

from typing import Any

import numpy as np


def generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        return np.random.default_rng(random_state.randint(2**31, size=4))
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise ValueError(
            "random_state must be None, a non-negative integer, a RandomState or a Generator, "
            f"not {random_state!r}."
        ) from None
