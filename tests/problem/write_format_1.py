"""How format_1.pkl was made. A later format gets a file of its own; this one stays as it is."""

import pickle
from pathlib import Path

import numpy as np

from benchmarks import cases
from sklearn_pigp import KennedyOHaganRegressor, SparsePIGPRegressor
from sklearn_pigp.kernels import RBF, Matern
from sklearn_pigp.priors import Uniform
from tests.support import fixed_model, sine_data, sine_model

if __name__ == "__main__":
    X, y = sine_data(n=6)
    law, t, u = cases.oscillator()
    emulated = KennedyOHaganRegressor(
        lambda X, a: np.sin(a * X[:, 0]), {"a": Uniform(5, 7)}, n_runs=5
    )
    models = {
        "fixed": fixed_model().fit(X, y),
        "posterior": sine_model().fit(X, y).sample_posterior(8, 50, 2, random_state=0),
        "sparse": sine_model(SparsePIGPRegressor, kernel=Matern(), bias=RBF(), inducing=4).fit(
            X, y
        ),
        "law": law.set_params(inference="laplace", n_draws=4, n_chains=2, random_state=0).fit(t, u),
        "emulated": emulated.fit(X[["t"]][:6].to_numpy(), y[:6]).set_params(simulator=None),
    }
    points = np.array([[0.2], [0.7]])
    stored = {name: (m, points, m.predict(points, True, output=0)) for name, m in models.items()}
    with (Path(__file__).parent / "format_1.pkl").open("xb") as file:
        pickle.dump(stored, file, protocol=4)
