"""Time one value and gradient of a peer's SGPR, inducing points included, in float64.

Usage: python sgpr.py gpflow|gpytorch. Prints one line of JSON.
"""

import json
import sys
import time

import numpy as np

rng = np.random.default_rng(0)
X = rng.uniform(0, 10, (100_000, 1))
y = np.sin(3 * X[:, 0]) + rng.normal(0, 0.1, len(X))
Z = np.linspace(0, 10, 50)[:, None]


def with_gpflow():
    import gpflow
    import tensorflow as tf

    kernel = gpflow.kernels.SquaredExponential(lengthscales=0.3)
    options = {"mean_function": gpflow.functions.Constant(), "noise_variance": 0.01}
    model = gpflow.models.SGPR((X, y[:, None]), kernel, Z, **options)

    @tf.function
    def step():
        with tf.GradientTape() as tape:
            bound = model.elbo()
        return bound, tape.gradient(bound, model.trainable_variables)

    return lambda: float(step()[0])


def with_gpytorch():
    import gpytorch
    import torch

    torch.set_default_dtype(torch.float64)
    inputs, targets = torch.tensor(X), torch.tensor(y)
    likelihood = gpytorch.likelihoods.GaussianLikelihood()
    likelihood.noise = 0.01
    base = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())
    base.base_kernel.lengthscale, base.outputscale = 0.3, 1.0

    class Sparse(gpytorch.models.ExactGP):
        def __init__(self):
            super().__init__(inputs, targets, likelihood)
            self.mean = gpytorch.means.ConstantMean()
            self.kernel = gpytorch.kernels.InducingPointKernel(base, torch.tensor(Z), likelihood)

        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))

    model = Sparse().train()
    objective = gpytorch.mlls.ExactMarginalLogLikelihood(likelihood, model)

    def step():
        model.zero_grad()
        bound = objective(model(inputs), targets) * len(y)
        bound.backward()
        return bound.item()

    return step


if __name__ == "__main__":
    step = {"gpflow": with_gpflow, "gpytorch": with_gpytorch}[sys.argv[1]]()
    bound, times = step(), []
    for _ in range(15):
        started = time.perf_counter()
        step()
        times.append(time.perf_counter() - started)
    print(json.dumps({"seconds": float(np.median(times)), "bound": bound}))
