"""Compiled stacks of layers, against finite differences and the layers' own formulas."""

import numpy as np
from scipy.optimize import approx_fprime

from sklearn_pigp._inference.fused import Fused
from sklearn_pigp._inference.layers import Bend, Linear, ShortBend, Untwist
from sklearn_pigp._inference.transport import Transport
from tests.generators import generated, pick


def random_layer(rng, size):
    kind = pick(rng, Linear, Bend, ShortBend, Untwist)
    if kind is Linear:
        root = np.linalg.qr(rng.normal(size=(size, size)))[0] * rng.uniform(0.5, 1.5, size)
        return Linear(rng.normal(size=size), root)
    if kind is Untwist:
        rank = rng.permutation(size)
        earlier = rank[:, None] < rank
        shifts = rng.normal(0, 0.1 / size, (size,) * 3) * earlier * earlier[:, None]
        return Untwist(rng.normal(0, 0.1, (size, size)) * earlier, shifts + shifts.swapaxes(0, 1))
    tails = rng.uniform(0, 0.2, size)
    return kind(rng.normal(size=size), rng.uniform(0.3, 1, size), rng.uniform(-tails, tails), tails)


@generated(25)
def test_a_random_stack(rng):
    size = pick(rng, 1, 2, 5, 17)
    layers = tuple(random_layer(rng, size) for _ in range(rng.integers(1, 6)))
    x, slope = rng.normal(0, 2, (pick(rng, 1, 7), size)), rng.normal(size=size)
    fused, plain = Fused(layers), Transport(layers)

    def tilted(point):
        y, log_volume, _ = plain.forward(point[None])
        return (y @ slope + log_volume)[0]

    y, log_volumes, pullback = fused.forward(x)
    gradients = pullback(np.tile(slope, (len(x), 1)))
    expected_y, expected_volumes, _ = plain.forward(x)
    np.testing.assert_allclose(y, expected_y, rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(log_volumes, expected_volumes, rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(fused.inverse(y), x, atol=1e-6)
    for point, gradient in zip(x, gradients, strict=True):
        np.testing.assert_allclose(gradient, approx_fprime(point, tilted), rtol=1e-4, atol=1e-4)
