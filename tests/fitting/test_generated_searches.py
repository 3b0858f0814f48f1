"""A fit must end at the top: SciPy, which sees only the density's values, finds no way up."""

import numpy as np
import pytest
from scipy.optimize import minimize

from sklearn_pigp._base.resources import evaluating
from tests.generators import fits, generated, pick


@generated(16)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_polishing_the_answer_gains_nothing(rng):
    case = fits.any_calibration(rng, inference=pick(rng, "map", "map", "map", "mle"))
    model = case.model.fit(*case.data)
    problem = model._fit.problem
    point = problem.space.coordinates(problem.space.theta_of(model.params_))[0]
    density = problem.shared(point, with_prior=model.inference == "map").density
    start = point[: len(density.space.learned)]
    steps = 1e-4 * np.vstack([np.zeros(len(start)), np.eye(len(start)), -np.eye(len(start))])
    heights = []

    def loss(u):
        values = np.nan_to_num(density(u + steps, False)[0], neginf=-1e10)
        heights.append(values[0])
        return -values[0], -np.subtract(*np.split(values[1:], 2)) / 2e-4

    with evaluating(problem.size):
        minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxfun": 12, "gtol": 3e-3})
    assert max(heights) - heights[0] < 0.01, model
