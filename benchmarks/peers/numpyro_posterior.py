"""The three benchmark models by hand in NumPyro: dense closed-form covariances, in float64.

Usage: python numpyro_posterior.py MODEL SEED DATA_FOLDER. Prints one line of JSON.
"""

import time

STARTED = time.perf_counter()

import json  # noqa: E402
import sys  # noqa: E402
from pathlib import Path  # noqa: E402

import numpyro  # noqa: E402

numpyro.set_host_device_count(4)
numpyro.enable_x64()

import arviz  # noqa: E402
import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402
import numpyro.distributions as dist  # noqa: E402
import pandas as pd  # noqa: E402
from numpyro import sample  # noqa: E402
from numpyro.infer import MCMC, NUTS  # noqa: E402


def rbf(lag, amplitude, length):
    """The kernel, and its first two derivatives in the lag."""
    k = amplitude**2 * jnp.exp(-0.5 * (lag / length) ** 2)
    return k, -lag / length**2 * k, (lag**2 / length**4 - 1 / length**2) * k


def periodic(lag, amplitude, length, period):
    rate = 2 * jnp.pi / period
    k = amplitude**2 * jnp.exp((jnp.cos(rate * lag) - 1) / length**2)
    slope = -rate * jnp.sin(rate * lag) / length**2
    return k, slope * k, (slope**2 - rate**2 * jnp.cos(rate * lag) / length**2) * k


def observe(blocks, means, noises, first, second):
    sizes = [len(first), len(second)]
    noise = jnp.concatenate([jnp.full(n, s**2) for n, s in zip(sizes, noises, strict=True)])
    mean = jnp.concatenate([jnp.full(n, m) for n, m in zip(sizes, means, strict=True)])
    covariance = jnp.block([[blocks[0], blocks[1]], [blocks[1].T, blocks[2]]]) + jnp.diag(noise)
    sample("y", dist.MultivariateNormal(mean, covariance), obs=np.r_[first.y, second.y])


def lags(left, right, name):
    return left[name].to_numpy()[:, None] - right[name].to_numpy()


def windkessel(data, kernel, discrepancy, mean_prior, noise_prior):
    P, Q = data[data.output == "P"], data[data.output == "Q"]
    R, C = sample("R", dist.Uniform(0.5, 3)), sample("C", dist.Uniform(0.5, 3))
    mean, noises = sample("mean", mean_prior), [sample(f"noise{o}", noise_prior) for o in "PQ"]
    pp = kernel(lags(P, P, "t"))[0] + discrepancy(lags(P, P, "t"))[0]
    k, slope, _ = kernel(lags(P, Q, "t"))
    pq = k / R - C * slope
    k, _, curvature = kernel(lags(Q, Q, "t"))
    observe([pp, pq, k / R**2 - C**2 * curvature], [mean, mean / R], noises, P, Q)


def table1(data):
    def kernel(name):
        amplitude = sample(f"{name}_amplitude", dist.HalfNormal(20))
        length = sample(f"{name}_length", dist.HalfNormal(0.2357))
        return lambda lag: rbf(lag, amplitude, length)

    mean = dist.Normal(data.y[data.output == "P"].mean(), 20)
    windkessel(data, kernel("kernel"), kernel("discrepancy"), mean, dist.Uniform(0, 20))


def patient(data):
    period = sample("period", dist.Uniform(0.8, 1.2))

    def kernel(name):
        amplitude = sample(f"{name}_amplitude", dist.HalfNormal(50))
        length = sample(f"{name}_length", dist.HalfNormal(1))
        return lambda lag: periodic(lag, amplitude, length, period)

    priors = dist.Normal(100, 50), dist.HalfNormal(15)
    windkessel(data, kernel("kernel"), kernel("discrepancy"), *priors)


def heat(data):
    u, f = data[data.output == "u"], data[data.output == "f"]
    alpha, amplitude = sample("alpha", dist.Uniform(0, 10)), sample("amplitude", dist.HalfNormal(5))
    lt, lx = sample("length_t", dist.HalfNormal(1)), sample("length_x", dist.HalfNormal(1 / 3))
    mean, noises = sample("mean", dist.Normal(0, 1)), [sample(o, dist.Uniform(0, 3)) for o in "uf"]

    def parts(left, right):
        t, x = lags(left, right, "t") / lt, lags(left, right, "x") / lx
        return amplitude**2 * jnp.exp(-0.5 * (t**2 + x**2)), t, x

    uu = parts(u, u)[0]
    k, t, x = parts(u, f)
    uf = k * (t / lt - alpha * (x**2 - 1) / lx**2)
    k, t, x = parts(f, f)
    ff = k * ((1 - t**2) / lt**2 + alpha**2 * (x**4 - 6 * x**2 + 3) / lx**4)
    observe([uu, uf, ff], [mean, 0.0], noises, u, f)


def report(model, seed, **options):
    called = time.perf_counter()
    mcmc = MCMC(
        NUTS(model, **options), num_warmup=500, num_samples=500, num_chains=4, progress_bar=False
    )
    mcmc.run(jax.random.PRNGKey(int(seed)))
    draws = {key: np.asarray(value) for key, value in mcmc.get_samples(group_by_chain=True).items()}
    finished = time.perf_counter()
    columns = [each.T for values in draws.values() for each in values.reshape(4, 500, -1).T]
    result = {
        "seconds": finished - called,
        "with_imports": finished - STARTED,
        "ess": min(float(arviz.ess(values, method="bulk")) for values in columns),
        "r_hat": max(float(arviz.rhat(values)) for values in columns),
        "means": {key: float(values.mean()) for key, values in draws.items()},
    }
    print(json.dumps(result))


if __name__ == "__main__":
    name, seed, folder = sys.argv[1:]
    data = pd.read_csv(Path(folder) / f"{name}.csv")
    model = {"table1": table1, "patient": patient, "heat": heat}[name]
    report(lambda: model(data), seed)
