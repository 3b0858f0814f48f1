"""What a problem answers does not depend on what it, or a copy of it, was asked before."""

import pickle
import warnings

import numpy as np

from tests.generators import fits, generated


@generated(12)
def test_a_used_problem_answers_as_a_fresh_one_does(rng):
    case = fits.any_calibration(rng) if rng.random() < 0.5 else fits.integrated(rng, 3)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = case.model.fit(*case.data)
    used, stored = model._fit.problem, pickle.dumps(model)
    point = used.space.coordinates(model._fit.theta)[0]
    count = len(used.space.shared.learned)
    first, second = point[:count] + 0.05 * rng.normal(size=(2, 1, count))

    density = used.shared(point + 0.1).density
    density(first)
    model.predict(case.data[0], return_std=True)
    fresh = pickle.loads(pickle.dumps(used)).shared(point + 0.1).density
    for found, expected in zip(density(second), fresh(second), strict=True):
        np.testing.assert_array_equal(found, expected)
    assert len(pickle.dumps(model)) == len(stored)
