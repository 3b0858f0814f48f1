"""What a prediction asks for, and the distributions that answer it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from .._base.types import Array

ADDED = ("discrepancy", "bias")

# What each component of an output adds up.
PARTS = {
    "process": ("physics", "discrepancy"),
    "physics": ("physics",),
    "discrepancy": ("discrepancy",),
    "bias": ("bias",),
    "reading": ("physics", *ADDED),
}


@dataclass(frozen=True)
class Query:
    """A flat list of wanted values: output `outputs[i]` at `points[i]`, in group `runs[i]`.

    `scales` multiply the noise of planned readings, and only `as_gaussian` heeds them.
    """

    points: Array
    outputs: Array
    component: str = "process"
    include_noise: bool = False
    runs: Array | None = None
    scales: Array | None = None

    @property
    def has_physics(self) -> bool:
        return "physics" in PARTS[self.component]

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, index: Any) -> Query:
        arrays = {n: v[index] for n, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **arrays)


@dataclass(frozen=True)
class Marginals:
    """A Gaussian for each parameter vector and wanted value. All arrays have shape (batch, n)."""

    mean: Array
    variance: Array

    @staticmethod
    def joined(parts: Sequence[Marginals], axis: int) -> Marginals:
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return type(parts[0])(*(np.concatenate(column, axis) for column in columns))

    def mixture_quantile(self, probability: Array | float) -> Array:
        """Return a quantile of each value, under the equal mixture of the batch's Gaussians.

        It is found by bisection between the smallest and the largest of their own quantiles.
        """
        stds = np.sqrt(self.variance)
        own = self.mean + stds * special.ndtri(probability)
        low, high = own.min(axis=0), own.max(axis=0)
        with np.errstate(all="ignore"):
            for _ in range(30 if len(own) > 1 else 0):
                middle = (low + high) / 2
                below = special.ndtr((middle - self.mean) / stds).mean(axis=0) < probability
                low, high = np.where(below, middle, low), np.where(below, high, middle)
        return (low + high) / 2
