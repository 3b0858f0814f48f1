"""Value and gradient of a Matérn likelihood on 100,000 rows, compiled by JAX, in float64.

Usage: python quasiseparable.py tinygp|celerite2. Prints one line of JSON.
"""

import json
import sys
import time

import numpy as np

_rng = np.random.default_rng(0)
t = np.sort(_rng.uniform(0, 1e4, 10**5))
y = np.sin(t) + _rng.normal(0, 0.1, len(t))
# The amplitude, the length scale, the mean and the noise.
VALUES = 1.0, 2.0, 0.0, 0.1


def with_tinygp(values, t, y):
    from tinygp import GaussianProcess, kernels

    kernel = kernels.quasisep.Matern52(scale=values[1], sigma=values[0])
    process = GaussianProcess(kernel, t, diag=values[3] ** 2, mean=values[2], assume_sorted=True)
    return process.log_probability(y)


def with_celerite2(values, t, y):
    from celerite2.jax import GaussianProcess, terms

    process = GaussianProcess(terms.Matern32Term(sigma=values[0], rho=values[1]), mean=values[2])
    process.compute(t, diag=values[3] ** 2 + 0 * t, check_sorted=False)
    return process.log_likelihood(y)


if __name__ == "__main__":
    import jax

    jax.config.update("jax_enable_x64", True)
    compiled = jax.jit(jax.value_and_grad(globals()[f"with_{sys.argv[1]}"]))
    arguments, times = [jax.numpy.asarray(each) for each in (VALUES, t, y)], []
    for _ in range(16):
        began = time.perf_counter()
        value, _ = jax.block_until_ready(compiled(*arguments))
        times.append(time.perf_counter() - began)
    print(json.dumps({"seconds": float(np.median(times[1:])), "value": float(value)}))
