"""Processes of one input as linear readings of a state that forgets its past.

A Matérn process and its derivatives are one block of that state. A periodic factor is a series of
harmonics, exp(z cos φ) = I₀(z) + 2 Σ Iⱼ(z) cos jφ, each of which is that block again, rotating.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np
from scipy import special

from ..._base.types import Array
from ..._operators.terms import Derivative
from ...kernels import Matern, Periodic
from ..kernel_formula import KernelFormula, Term
from ..processes import Processes

# Harmonics are dropped once they hold this share of the variance of the highest derivative.
_DROPPED, MAX_HARMONICS = 1e-14, 200
_TYPICAL_HARMONICS = 20


def why_not_markov(n_inputs: int, formulas: Mapping[str, KernelFormula]) -> str | None:
    if n_inputs > 1:
        return f"it needs one input, and there are {n_inputs}"
    for process, formula in formulas.items():
        for term in formula.terms:
            kinds = [type(kernel) for kernel, _ in term.factors]
            if len(set(kinds)) < len(kinds) or not set(kinds) <= {Matern, Periodic}:
                shown = " * ".join(repr(kernel) for kernel, _ in term.factors)
                return (
                    f"the kernel {shown} of {process!r} has no finite state. Matern, Constant, "
                    "Periodic, Periodic * Matern and sums of these have"
                )
    return None


def typical_state_size(formulas: Mapping[str, KernelFormula]) -> int:
    terms = (term for formula in formulas.values() for term in formula.terms)
    return sum(_order(t) * (2 * _TYPICAL_HARMONICS if _path(t, Periodic) else 1) for t in terms)


class State:
    """The state behind some derivatives, the `keys`, for `theta` of shape (batch, names).

    `vectors` has shape (batch, keys, size), and `rates` holds each block's λ and ω. A member whose
    series cannot be summed has NaN for those.
    """

    def __init__(self, model: Processes, keys: Sequence[Derivative], theta: Array) -> None:
        self._shape, names = theta.shape, model.space.names
        self._series = [
            _Series(term, {i: o[0] for i, (p, o) in enumerate(keys) if p == process}, names, theta)
            for process in dict.fromkeys(process for process, _ in keys)
            for term in model.formulas[process].terms
        ]
        blocks = [(s.order, j > 0) for s in self._series for j in range(s.n_harmonics + 1)]
        ends = np.cumsum([order * (1 + rotates) for order, rotates in blocks])
        self.size, self.layout = int(ends[-1]), np.column_stack([[0, *ends[:-1]], blocks])
        self.rates = np.concatenate([series.rates for series in self._series], axis=1)
        self.vectors, self._places = np.zeros((len(theta), len(keys), self.size)), []
        block = 0
        for series in self._series:
            blocks_of = slice(block, block := block + series.n_harmonics + 1)
            entries = slice(self.layout[blocks_of.start, 0], ends[block - 1])
            self._places.append((blocks_of, entries))
            for key, vector in series.vectors().items():
                self.vectors[:, key, entries] = vector

    def gradient(self, by_vectors: Array, by_rates: Array) -> Array:
        gradient = np.zeros(self._shape)
        for series, (blocks, entries) in zip(self._series, self._places, strict=True):
            series.add_gradient(by_vectors[:, :, entries], by_rates[:, blocks], gradient)
        return gradient


class _Series:
    """One term of a kernel. Harmonic j reads derivative k through Re[c (λF + iωⱼ)ᵏ z]."""

    def __init__(
        self, term: Term, orders: dict[int, int], names: Sequence[str], theta: Array
    ) -> None:
        self.order, self._orders, self._theta = _order(term), orders, theta
        self._amplitudes = [names.index(name) for name in term.amplitudes]
        matern, periodic = _path(term, Matern), _path(term, Periodic)
        self._decay = names.index(f"{matern}.length_scale") if matern else None
        self._wave = periodic and [
            names.index(f"{periodic}.{s}") for s in ("period", "length_scale")
        ]
        self.n_harmonics, self._sizes = 0, np.ones((len(theta), 1))
        if self._wave:
            self._sum_series(theta[:, self._wave[1], None] ** -2.0, max(orders.values()))
        self.rates = np.zeros((len(theta), self.n_harmonics + 1, 2))
        if self._decay is not None:
            self.rates[:, :, 0] = math.sqrt(2 * self.order - 1) / theta[:, [self._decay]]
        if self._wave:
            self.rates[:, :, 1] = (
                2 * np.pi / theta[:, self._wave[:1]] * np.arange(self.n_harmonics + 1)
            )
        first, self._generator = _matern(self.order)
        self._powers = [self._sizes[:, :, None] * first + 0j]
        for _ in range(max(orders.values())):
            last = self._powers[-1]
            self._powers.append(
                self.rates[:, :, :1] * (last @ self._generator) + 1j * self.rates[:, :, 1:] * last
            )

    def vectors(self) -> dict[int, Array]:
        amplitude = self._theta[:, self._amplitudes].prod(axis=1, keepdims=True)
        return {key: amplitude * self._flat(self._powers[k]) for key, k in self._orders.items()}

    def add_gradient(self, by_vectors: Array, by_rates: Array, into: Array) -> None:
        theta, by_size, by_own_rates = self._theta, np.zeros(by_rates.shape[:2]), 0 * by_rates
        for key, k in self._orders.items():
            pull = self._paired(by_vectors[:, key])
            by_size += (pull * self._powers[k]).real.sum(axis=2)
            if k:
                by_own_rates[:, :, 0] += k * (
                    pull * (self._powers[k - 1] @ self._generator)
                ).real.sum(axis=2)
                by_own_rates[:, :, 1] -= k * (pull * self._powers[k - 1]).imag.sum(axis=2)
        amplitudes = theta[:, self._amplitudes]
        for place, column in enumerate(self._amplitudes):
            into[:, column] += by_size.sum(axis=1) * np.delete(amplitudes, place, axis=1).prod(
                axis=1
            )
        amplitude = amplitudes.prod(axis=1)
        by_logs = ((by_rates + amplitude[:, None, None] * by_own_rates) * self.rates).sum(axis=1)
        if self._decay is not None:
            into[:, self._decay] -= by_logs[:, 0] / theta[:, self._decay]
        if self._wave:
            period, length = self._wave
            into[:, period] -= by_logs[:, 1] / theta[:, period]
            into[:, length] -= amplitude * (by_size * self._growths).sum(axis=1) / theta[:, length]

    def _sum_series(self, z: Array, highest: int) -> None:
        """The size of each harmonic, and the slope of the log of its variance in log z."""
        # The variances fall at least as fast as a Gaussian in j, of variance z.
        j = np.arange(int(min(np.nanmax(12 * np.sqrt(z) + 16, initial=0), MAX_HARMONICS)) + 2)
        variances = special.ive(j, z) * np.where(j, 2, 1)
        weighted = variances * np.maximum(j, 1) ** (2.0 * highest)
        matters = weighted > _DROPPED * weighted[:, 1:].sum(axis=1, keepdims=True)
        summed = ~matters[:, -1] & np.isfinite(z[:, 0])
        self.n_harmonics = count = int(np.flatnonzero([True, *matters[summed, 1:].any(axis=0)])[-1])
        self._sizes = np.where(summed[:, None], np.sqrt(variances[:, : count + 1]), np.nan)
        ratios = np.nan_to_num(special.ive(j[: count + 1] + 1, z) / special.ive(j[: count + 1], z))
        self._growths = z * (ratios - 1) + j[: count + 1]

    def _flat(self, powers: Array) -> Array:
        pairs = np.concatenate([powers.real[:, 1:], -powers.imag[:, 1:]], axis=2)
        return np.hstack([powers.real[:, 0], pairs.reshape(len(powers), -1)])

    def _paired(self, flat: Array) -> Array:
        """The p for which `flat` · `_flat`(powers) is the real part of Σ p × powers."""
        pairs = flat[:, self.order :].reshape(len(flat), self.n_harmonics, 2, self.order)
        return np.concatenate(
            [flat[:, None, : self.order], pairs[:, :, 0] + 1j * pairs[:, :, 1]], axis=1
        )


@cache
def _matern(order: int) -> tuple[Array, Array]:
    """c and F, in the basis of Laguerre functions, where the state's covariance is the identity."""
    first = special.binom(order - 1, np.arange(order)) * (-1.0) ** np.arange(order)
    return first / np.linalg.norm(first), -np.eye(order) - 2 * np.tri(order, k=-1)


def _path(term: Term, kind: type) -> str | None:
    return next((path for kernel, path in term.factors if type(kernel) is kind), None)


def _order(term: Term) -> int:
    return next((int(k.nu) + 1 for k, _ in term.factors if isinstance(k, Matern)), 1)
