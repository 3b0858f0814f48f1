"""The readings as flat arrays, and the summary from which default priors take their scale.

A reading is one measured value of one output. Both samples and summaries can be computed part by
part and then combined, so a table on a cluster gives the same priors as the table in memory.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._base.types import Array
from .entries import Entries


@dataclass(frozen=True)
class Readings(Entries):
    """The measured values, with one entry per reading whatever the layout of the tables.

    `points` has shape (readings, inputs), and `outputs` holds the position of the output measured.
    `scales` multiplies that output's noise level, so 0 marks a value known exactly. `rows` holds
    the row of X that each reading came from, and `runs` the number of its run. `marks` is 1
    where the reading is known only to lie below its value, −1 where above, and otherwise 0.
    """

    points: Array
    outputs: Array
    values: Array
    scales: Array
    rows: Array
    runs: Array
    marks: Array

    @classmethod
    def none(cls, n_inputs: int) -> Readings:
        """Return an empty set of readings."""
        outputs, marks = np.zeros(0, dtype=np.int16), np.zeros(0, dtype=np.int8)
        (values, scales), (rows, runs) = np.zeros((2, 0)), np.zeros((2, 0), dtype=int)
        return cls(np.zeros((0, n_inputs)), outputs, values, scales, rows, runs, marks)

    @property
    def richest_run(self) -> int:
        """The run with the most readings."""
        return int(np.bincount(self.runs, minlength=1).argmax())

    def sample(self, per_output: int) -> Readings:
        """Choose at most `per_output` noisy readings of each output, and all the exact ones.

        The readings with the smallest hashes of their point and value are chosen. So sampling the
        joined samples of several parts gives the sample of the whole, however the rows were ordered
        or partitioned.
        """
        keys = np.zeros(len(self), dtype=np.uint64)
        for column in (*self.points.T, self.values):
            keys ^= np.ascontiguousarray(column).view(np.uint64)
            for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
                keys ^= keys >> np.uint64(29)
                keys *= np.uint64(multiplier)
        chosen = [np.flatnonzero(self.scales == 0)]
        for output in np.unique(self.outputs):
            rows = np.flatnonzero((self.outputs == output) & (self.scales > 0))
            if len(rows) > per_output:
                rows = rows[np.argpartition(keys[rows], per_output)[:per_output]]
            chosen.append(rows[np.argsort(keys[rows])])
        return self[np.concatenate(chosen)]


@dataclass(frozen=True)
class Summary:
    """Statistics of some readings. Adding the summaries of parts gives the summary of the whole.

    By output: the `count` and `mean` of the readings, their sum of `squares` about that mean, the
    `noisy_count` of those that are not exact, and `scale_sum`, the sum of their noise scales.

    By input: the points' `low` and `high` ends, and their mean, the `centroid`.
    """

    count: Array
    mean: Array
    squares: Array
    noisy_count: Array
    scale_sum: Array
    low: Array
    high: Array
    centroid: Array

    @classmethod
    def of(cls, readings: Readings, n_outputs: int) -> Summary:
        """Summarise readings. An output that has none gets zeros."""

        def by_output(weights: Array | None = None) -> Array:
            return np.bincount(readings.outputs, weights, n_outputs)

        count, points = by_output(), readings.points
        if np.isinf(points).any():
            # A reading of the final rest has no place on the axis.
            points = points[np.isfinite(points).all(axis=1)]
            points = points if len(points) else np.zeros((1, points.shape[1]))
        mean = by_output(readings.values) / np.maximum(count, 1)
        return cls(
            count=count,
            mean=mean,
            squares=by_output((readings.values - mean[readings.outputs]) ** 2),
            noisy_count=by_output(readings.scales > 0),
            scale_sum=by_output(readings.scales),
            low=points.min(axis=0, initial=np.inf),
            high=points.max(axis=0, initial=-np.inf),
            centroid=points.sum(axis=0) / max(len(points), 1),
        )

    @property
    def n_rows(self) -> int:
        """The number of readings of all outputs."""
        return int(self.count.sum())

    @property
    def spreads(self) -> Array:
        """Each output's standard deviation."""
        return np.sqrt(self.squares / np.maximum(self.count, 1))

    @property
    def sizes(self) -> Array:
        """Each output's standard deviation, or its absolute mean if it is constant to rounding."""
        levels = np.abs(self.mean)
        return np.where(self.spreads > 1e-12 * levels, self.spreads, levels)

    def spread_over(self, places: Array, n_outputs: int) -> Summary:
        """The summary with its outputs at these places among more, which have no readings."""
        picks = np.eye(n_outputs, dtype=int)[places]
        by_output = "count", "mean", "squares", "noisy_count", "scale_sum"
        return replace(self, **{name: getattr(self, name) @ picks for name in by_output})

    def rounded(self) -> Summary:
        """Round to about nine digits, since later ones depend on the rows' order and partitions."""

        def to_multiples(values: Array, size: Array) -> Array:
            """Round to multiples of a power of two that is about 2⁻³⁰ of `size`."""
            unit = np.ldexp(1.0, np.frexp(size)[1] - 30)
            return np.where(size > 0, np.round(values / unit) * unit, values)

        return replace(
            self,
            mean=to_multiples(self.mean, self.spreads),
            squares=to_multiples(self.squares, self.squares),
            scale_sum=to_multiples(self.scale_sum, self.scale_sum),
            centroid=to_multiples(self.centroid, self.high - self.low),
        )

    def __add__(self, other: Summary) -> Summary:
        """Pool two summaries. The sum of squares gains a term for the gap between their means."""
        count, shift = self.count + other.count, other.mean - self.mean
        share = other.count / np.maximum(count, 1)
        row_share = other.n_rows / max(self.n_rows + other.n_rows, 1)
        return Summary(
            count=count,
            mean=self.mean + share * shift,
            squares=self.squares + other.squares + self.count * share * shift**2,
            noisy_count=self.noisy_count + other.noisy_count,
            scale_sum=self.scale_sum + other.scale_sum,
            low=np.minimum(self.low, other.low),
            high=np.maximum(self.high, other.high),
            centroid=self.centroid + row_share * (other.centroid - self.centroid),
        )
