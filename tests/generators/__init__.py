"""Random cases for the generated tests, with answers that share no code with the package."""

import os

import numpy as np
import pytest


def generated(quick, times=1):
    """Run a test on the seeds from 0: `quick` of them, or `times` the number in PIGP_CASES."""
    count = round(times * int(os.environ.get("PIGP_CASES", 0))) or quick

    def decorate(test):
        return pytest.mark.generated(
            pytest.mark.parametrize("rng", range(count), indirect=True)(test)
        )

    return decorate


def pick(rng, *options):
    return options[rng.integers(len(options))]


def decades(rng, low, high, size=None):
    """Log-uniform values, to three digits, so that they can be typed."""
    values = np.vectorize(lambda x: float(f"{x:.3g}"))(10 ** rng.uniform(low, high, size))
    return float(values) if size is None else values
