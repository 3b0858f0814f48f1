"""Single measurements of this package, each meant for a new process.

Usage: python -m benchmarks.measure NAME [ARGUMENT ...]. Prints one line of JSON.
"""

import time

from sklearn_pigp._data.partitions import read_partitions

STARTED = time.perf_counter()

import gc  # noqa: E402
import json  # noqa: E402
import resource  # noqa: E402
import sys  # noqa: E402
import tracemalloc  # noqa: E402
import warnings  # noqa: E402

import numpy as np  # noqa: E402
import pandas as pd  # noqa: E402
from scipy.integrate import solve_ivp  # noqa: E402
from scipy.linalg import lapack  # noqa: E402
from scipy.optimize import least_squares  # noqa: E402
from sklearn.base import clone  # noqa: E402
from sklearn.gaussian_process import GaussianProcessRegressor, kernels  # noqa: E402

from benchmarks import cases, group_cases, long_cases, ode_cases  # noqa: E402
from sklearn_pigp import (  # noqa: E402
    DifferentialOperator,
    ODERegressor,
    PhysicsInformedGPRegressor,
    SparsePIGPRegressor,
    datasets,
)
from sklearn_pigp._base.cores import using_cores  # noqa: E402
from sklearn_pigp.kernels import RBF, Matern  # noqa: E402
from sklearn_pigp.priors import LogNormal, LogUniform, Normal  # noqa: E402

POSTERIORS = cases.POSTERIORS | {
    "lynx_hare": ode_cases.lynx_hare,
    "theoph": group_cases.theoph,
    "warfarin": group_cases.warfarin,
}


def timed(function, repeats=1):
    """The median time of a call."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        function()
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        2**20 if sys.platform == "darwin" else 2**10
    )


def gradient_call(model):
    problem = model._fit.problem
    density, u = problem.density(), problem.space.coordinates(problem.space.theta_of(model.params_))
    return lambda: density(u)


def windkessel_rows(n_rows, seed=0):
    half = int(n_rows) // 2
    return datasets.make_windkessel(half, half, n_replicates=1, irregular=True, random_state=seed)


def health(draws):
    summary = draws.summary(groups=True)
    return {
        "ess": summary["ess_bulk"].min(),
        "r_hat": summary["r_hat"].max(),
        "divergent": draws.n_divergent / len(draws.to_frame()),
    }


def posterior(name, seed):
    import arviz  # noqa: F401

    import sklearn_pigp._inference.nuts  # noqa: F401

    model, X, y = POSTERIORS[name]()
    called = time.perf_counter()
    draws = model.fit(X, y).sample_posterior(random_state=int(seed))
    finished = time.perf_counter()
    result = {"seconds": finished - called, "with_imports": finished - STARTED, **health(draws)}
    if name == "table1":
        points = np.random.default_rng(0).random((1000, 1))
        result["predict"] = timed(lambda: draws.predict(points, return_std=True, output=0))
    return result


def stuck_chains(name):
    model, X, y = POSTERIORS[name]()
    runs = pd.DataFrame(
        health(model.set_params(random_state=seed).fit(X, y).sample_posterior())
        for seed in range(10)
    )
    return {"ess": runs.ess.min(), "r_hat": runs.r_hat.max(), "divergent": runs.divergent.max()}


def against_scikit_learn(n_rows, restarts):
    rng, restarts = np.random.default_rng(0), int(restarts)
    X = rng.uniform(0, 10, (int(n_rows), 1))
    y = np.sin(2 * X[:, 0]) + rng.normal(0, 0.2, len(X))
    kernel = kernels.ConstantKernel() * kernels.RBF() + kernels.WhiteKernel()
    peer = GaussianProcessRegressor(kernel, n_restarts_optimizer=restarts, random_state=0)
    ours = PhysicsInformedGPRegressor(
        mean=0, inference="mle", n_restarts_optimizer=restarts, random_state=0
    )
    repeats = 7 if len(X) < 1000 else 1
    return {
        "ours": timed(lambda: ours.fit(X, y), repeats),
        "peer": timed(lambda: peer.fit(X, y), repeats),
        "gain": ours.log_marginal_likelihood() - peer.log_marginal_likelihood_value_,
    }


def exact_gradient(richer):
    X, y = windkessel_rows(2000)
    extra = {"discrepancy": RBF(), "bias": {"Q": RBF()}, "mean": "linear"} if int(richer) else {}
    model = PhysicsInformedGPRegressor(
        cases.windkessel(), output_column="output", n_restarts_optimizer=0, **extra
    )
    call = gradient_call(model.fit(X, y))
    matrix = np.asfortranarray(
        np.exp(-np.abs(X.t.to_numpy()[:, None] - X.t.to_numpy())) + np.eye(2000)
    )
    copies = [matrix.copy(order="F") for _ in range(7)]

    def bare():
        lapack.dpotri(
            lapack.dpotrf(copies.pop(), lower=1, clean=0, overwrite_a=1)[0], lower=1, overwrite_c=1
        )

    pairs = [(timed(call), timed(bare)) for _ in range(7)]
    tracemalloc.start()
    gradient_call(clone(model).fit(X, y))()
    ours, peer = np.median(pairs, axis=0)
    arrays = tracemalloc.get_traced_memory()[1] / matrix.nbytes
    return {"ours": ours, "peer": peer, "arrays": arrays, "parameters": len(model.params_)}


def memory_growth():
    import psutil

    model = PhysicsInformedGPRegressor(cases.windkessel(), output_column="output", n_draws=100)
    sizes = []
    for seed in range(200):
        model.fit(*datasets.make_windkessel(random_state=seed))
        if seed % 10 == 0:
            model.sample_posterior(random_state=seed)
        if seed in (0, 199):
            gc.collect()
            sizes.append(psutil.Process().memory_info().rss / 2**20)
    return {"growth": sizes[1] - sizes[0]}


def sparse_scaling(n_rows):
    X, y = windkessel_rows(n_rows)
    model = SparsePIGPRegressor(cases.windkessel(), output_column="output", inducing=25, n_jobs=2)
    result = {"fit": timed(lambda: model.fit(X, y)), "gradient": timed(gradient_call(model), 7)}
    result |= {"R": model.params_["R"], "C": model.params_["C"], "peak": peak_megabytes()}
    model.predict(np.linspace(0, 1, int(n_rows)), return_std=True, output="Q")
    return result | {"peak_with_predict": peak_megabytes()}


def sgpr():
    from benchmarks.peers.sgpr import X, Z, y

    values = {"kernel.length_scale": 0.3, "kernel.amplitude": 1.0, "noise.y": 0.1, "mean.y": 0.0}
    model = SparsePIGPRegressor(
        kernel=RBF(LogNormal(0.3, 1), LogNormal(1, 1)),
        mean=Normal(0, 1),
        inducing={"y": Z},
        optimize_inducing=False,
        n_jobs=2,
    )
    problem = model.fit(X, y)._fit.problem
    theta = problem.space.theta_of(values)
    seconds = timed(lambda: problem.solver.evaluate(theta, moving=True), 15)
    return {"seconds": seconds, "bound": model.log_marginal_likelihood(values)}


PELTS = "alpha", "beta", "gamma", "delta", "initial.hare", "initial.lynx"


def pelts_by_scipy(values, times, rtol):
    alpha, beta, gamma, delta, *start = values
    return solve_ivp(
        lambda t, u: [(alpha - beta * u[1]) * u[0], (delta * u[0] - gamma) * u[1]],
        (0, 20),
        start,
        t_eval=times,
        rtol=rtol,
        atol=1e-3 * rtol,
    ).y.T


def ode_gradient():
    model, X, y = ode_cases.lynx_hare()
    call, found = gradient_call(model.fit(X, y)), model.params_
    values = [found[name] for name in PELTS]

    def peer():
        pelts_by_scipy(values, X.t.to_numpy(), model.rtol_)

    problem = model._fit.problem
    density, u = (
        problem.density(),
        problem.space.coordinates(problem.space.theta_of(found)).repeat(12, 0),
    )
    with using_cores(None):
        rounds = [
            (timed(call, 21), timed(lambda: density(u), 5) / 12, timed(peer, 3)) for _ in range(15)
        ]
    return dict(zip(("ours", "in_batch", "peer"), np.median(rounds, axis=0), strict=True))


def ode_fit():
    """The peer starts a tenth away from the answer, and minimises the same log-residuals."""
    model, X, y = ode_cases.lynx_hare()
    found = model.fit(X, y).params_

    def residuals(values):
        return np.log(pelts_by_scipy(values, X.t.to_numpy(), model.rtol) / y.to_numpy()).ravel()

    def peer():
        least_squares(residuals, [1.1 * found[name] for name in PELTS], x_scale="jac")

    pairs = [(timed(lambda: model.fit(X, y)), timed(peer)) for _ in range(7)]
    return dict(zip(("ours", "peer"), np.median(pairs, axis=0), strict=True))


def long_scaling(n_rows):
    """Memory is the whole process's peak, with the data, the fit and a prediction."""
    model, X, y = long_cases.heartbeats(int(n_rows) // 200)
    clone(model).fit(X[:3000], y[:3000])
    fit, call = timed(lambda: model.fit(X, y)), gradient_call(model)
    model.predict(X[::10], return_std=True, output="P")
    return {"fit": fit, "gradient": timed(call, 15), "memory": peak_megabytes()}


def quasiseparable(nu):
    from benchmarks.peers.quasiseparable import VALUES, t, y

    model = PhysicsInformedGPRegressor(kernel=Matern(nu=float(nu))).fit(t[:, None], y)
    names = "kernel.amplitude", "kernel.length_scale", "mean.y", "noise.y"
    problem = model._fit.problem
    theta = problem.space.theta_of(dict(zip(names, VALUES, strict=True)))
    value = problem.log_likelihood(theta)[0][0]
    return {"seconds": timed(lambda: problem.log_likelihood(theta), 15), "value": value}


def heater(solver):
    model, X, y = cases.heater(Matern(), step=1)
    seconds = timed(lambda: model.set_params(solver=solver).fit(X, y))
    return {"seconds": seconds, "a1": model.params_["a1"]}


def ode_scaling(n_rows):
    """The record grows with the rows, at a hundred readings to a cycle."""
    t = np.arange(int(n_rows)) / 100
    y = np.exp(-t / t[-1]) * np.cos(2 * np.pi * t) + np.random.default_rng(0).normal(
        0, 0.05, len(t)
    )
    priors = {"k": LogUniform(1, 100), "c": LogUniform(1e-5, 1)}
    law = DifferentialOperator("diff(u, t, 2) + c * diff(u, t) + k * u = 0", ["t"], priors)
    model = ODERegressor(law).fit(t[:500], y[:500])
    fit, call = timed(lambda: model.fit(t, y)), gradient_call(model)
    seconds = timed(call, 7)
    tracemalloc.start()
    call()
    memory, error = (
        tracemalloc.get_traced_memory()[1] / 2**20,
        model.params_["k"] / (2 * np.pi) ** 2 - 1,
    )
    return {"fit": fit, "gradient": seconds, "memory": memory, "error": error}


def group_scaling(n_subjects):
    model, X, y, _ = group_cases.cohort(int(n_subjects), 0)
    clone(model).fit(X[X.id < 3], y[X.id < 3])
    fit, call = timed(lambda: model.fit(X, y)), gradient_call(model)
    seconds = timed(call, 15)
    tracemalloc.start()
    call()
    return {"fit": fit, "gradient": seconds, "memory": tracemalloc.get_traced_memory()[1] / 2**20}


def _partition(seed, n_rows):
    X, y = windkessel_rows(n_rows, seed)
    return X.assign(y=y)


def on_a_cluster():
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    from sklearn_pigp._sparse.dask_store import DaskStore

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    model = SparsePIGPRegressor(cases.windkessel(), output_column="output", inducing=25)
    with LocalCluster(**options) as cluster, Client(cluster):
        table = dd.from_map(_partition, range(4), args=[25_000])
        local = dict(model.fit(table.compute(), table.y.compute()).params_)
        remote = model.fit(table, table.y).params_

        big, problem = dd.from_map(_partition, range(20), args=[500_000]), model._fit.problem
        solver = problem.sparse_solver(problem.inducing)
        solver._stores = [
            DaskStore(read_partitions(problem.spec.equations, "output", big, big.y, None))
        ]
        n_rows = sum(solver._stores[0].apply(len))
        seconds = timed(lambda: solver.log_likelihood(problem.space.theta_of(remote)))
    difference = max(abs(remote[name] / local[name] - 1) for name in local)
    return {"difference": difference, "rows": n_rows, "seconds": seconds, "peak": peak_megabytes()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:]), default=float))
