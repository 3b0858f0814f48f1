"""Coordinates in which the posterior looks like a standard Gaussian."""

from dataclasses import dataclass

import numpy as np

from .._base.types import Array


@dataclass(frozen=True)
class Transport:
    centre: Array
    root: Array

    def forward(self, w):
        return self.centre + w @ self.root.T

    def inverse(self, u):
        return np.linalg.solve(self.root, (u - self.centre).T).T

    def pull(self, density, w):
        values, gradients = density(self.forward(w))
        return values, gradients @ self.root

    def gradients(self, w, values, gradients):
        return values, np.linalg.solve(self.root.T, gradients.T).T

    @classmethod
    def fit(cls, u, gradients):
        return cls(u.mean(0), np.linalg.cholesky(np.cov(u.T).reshape(u.shape[1], -1)))
