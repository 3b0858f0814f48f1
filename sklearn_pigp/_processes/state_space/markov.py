"""Write Gaussian processes of one input as linear functions of a Markov state.

A Markov state is a vector whose present value says all that its past could about its future, which
is what a Kalman filter needs. A Matérn process and its derivatives make one block of such a state,
with a decay rate λ (Hartikainen and Särkkä, 2010). A periodic factor is a series of harmonics,
exp(z cos φ) = I₀(z) + 2 Σ Iⱼ(z) cos jφ, with Bessel functions I (Solin and Särkkä, 2014). Each
harmonic is the same block again, rotating at its own frequency ω.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np
from scipy import special

from ..._base.types import Array
from ..._operators.terms import Derivative
from ...kernels import Matern, Periodic
from ..kernel_formula import KernelFormula, KernelTerm
from ..processes import Processes

# Harmonics are dropped once they hold this share of the variance of the highest derivative, which
# is near rounding. The cap on their number bounds the size of the state.
_DROPPED, MAX_HARMONICS = 1e-14, 200
# The true number depends on the length scale, which is unknown when a solver is chosen.
_TYPICAL_HARMONICS = 20


def why_not_markov(n_inputs: int, formulas: Mapping[str, KernelFormula]) -> str | None:
    """The reason that these kernels have no finite state, for a message; or None if they have."""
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
    """An estimate of the state's size that needs no parameter values."""
    terms = (term for formula in formulas.values() for term in formula.terms)
    return sum(_order(t) * (2 * _TYPICAL_HARMONICS if _path(t, Periodic) else 1) for t in terms)


class State:
    """The state from which some derivatives of the processes, the `keys`, can be read.

    Attributes
    ----------
    vectors
        Shape (batch, keys, size). A derivative is its vector's inner product with the state. They
        are NaN for a parameter vector whose periodic series needs too many harmonics.
    rates
        Each block's λ and ω, of shape (batch, blocks, 2).
    layout
        A row for each block: its start, its order, and whether it rotates.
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
        """Turn gradients in `vectors` and `rates` into the gradient in the parameters."""
        gradient = np.zeros(self._shape)
        for series, (blocks, entries) in zip(self._series, self._places, strict=True):
            series.add_gradient(by_vectors[:, :, entries], by_rates[:, blocks], gradient)
        return gradient


class _Series:
    """The blocks of the state for one term of a kernel, with one block for each harmonic.

    Harmonic j adds Re[c (λF + iωⱼ)ᵏ z] to derivative k, where z is its block as a complex vector,
    and c and F come from `_matern_block`. `orders` gives the k of each key that this term serves.
    """

    def __init__(
        self, term: KernelTerm, orders: dict[int, int], names: Sequence[str], theta: Array
    ) -> None:
        self.order, self._orders, self._theta = _order(term), orders, theta
        self._amplitudes = [names.index(name) for name in term.amplitudes]
        matern, periodic = _path(term, Matern), _path(term, Periodic)
        self._decay = names.index(f"{matern}.length_scale") if matern else None
        settings = ("period", "length_scale") if periodic else ()
        self._wave = [names.index(f"{periodic}.{setting}") for setting in settings]
        self.n_harmonics, self._sizes = 0, np.ones((len(theta), 1))
        if self._wave:
            self._sum_series(theta[:, self._wave[1], None] ** -2.0, max(orders.values()))
        self.rates = np.zeros((len(theta), self.n_harmonics + 1, 2))
        if self._decay is not None:
            self.rates[:, :, 0] = math.sqrt(2 * self.order - 1) / theta[:, [self._decay]]
        if self._wave:
            fundamental = 2 * np.pi / theta[:, self._wave[:1]]
            self.rates[:, :, 1] = fundamental * np.arange(self.n_harmonics + 1)
        first, self._generator = _matern_block(self.order)
        self._powers = [self._sizes[:, :, None] * first + 0j]
        decay, turn = self.rates[:, :, :1], self.rates[:, :, 1:]
        for _ in range(max(orders.values())):
            last = self._powers[-1]
            self._powers.append(decay * (last @ self._generator) + 1j * turn * last)

    def vectors(self) -> dict[int, Array]:
        """By key, this term's part of the vector that reads the derivative from the state."""
        amplitude = self._theta[:, self._amplitudes].prod(axis=1, keepdims=True)
        return {key: amplitude * self._flat(self._powers[k]) for key, k in self._orders.items()}

    def add_gradient(self, by_vectors: Array, by_rates: Array, into: Array) -> None:
        """Add this term's part of `State.gradient` to `into`."""
        theta, by_size, by_own_rates = self._theta, np.zeros(by_rates.shape[:2]), 0 * by_rates
        for key, k in self._orders.items():
            pull = self._paired(by_vectors[:, key])
            by_size += (pull * self._powers[k]).real.sum(axis=2)
            if k:
                lower = self._powers[k - 1]
                by_own_rates[:, :, 0] += k * (pull * (lower @ self._generator)).real.sum(axis=2)
                by_own_rates[:, :, 1] -= k * (pull * lower).imag.sum(axis=2)
        amplitudes = theta[:, self._amplitudes]
        for place, column in enumerate(self._amplitudes):
            others = np.delete(amplitudes, place, axis=1).prod(axis=1)
            into[:, column] += by_size.sum(axis=1) * others
        amplitude = amplitudes.prod(axis=1)
        by_logs = ((by_rates + amplitude[:, None, None] * by_own_rates) * self.rates).sum(axis=1)
        if self._decay is not None:
            into[:, self._decay] -= by_logs[:, 0] / theta[:, self._decay]
        if self._wave:
            period, length = self._wave
            into[:, period] -= by_logs[:, 1] / theta[:, period]
            into[:, length] -= amplitude * (by_size * self._growths).sum(axis=1) / theta[:, length]

    def _sum_series(self, z: Array, highest: int) -> None:
        """Choose the number of harmonics, for derivatives up to the `highest` order.

        It also sets each harmonic's size, and the slope of the log of its variance in log z.
        """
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
        """Lay complex vectors by harmonic out as the real state is. Harmonic 0 is already real."""
        pairs = np.concatenate([powers.real[:, 1:], -powers.imag[:, 1:]], axis=2)
        return np.hstack([powers.real[:, 0], pairs.reshape(len(powers), -1)])

    def _paired(self, flat: Array) -> Array:
        """The p for which `flat` · `_flat`(powers) is the real part of Σ p × powers."""
        pairs = flat[:, self.order :].reshape(len(flat), self.n_harmonics, 2, self.order)
        rotating = pairs[:, :, 0] + 1j * pairs[:, :, 1]
        return np.concatenate([flat[:, None, : self.order], rotating], axis=1)


@cache
def _matern_block(order: int) -> tuple[Array, Array]:
    """The vector c that reads a Matérn process from its state, and the state's drift matrix F.

    Both are in the basis of Laguerre functions, where the state's covariance is the identity.
    """
    first = special.binom(order - 1, np.arange(order)) * (-1.0) ** np.arange(order)
    return first / np.linalg.norm(first), -np.eye(order) - 2 * np.tri(order, k=-1)


def _path(term: KernelTerm, kind: type) -> str | None:
    """The prefix of the parameters of a term's factor of this kind, if it has one."""
    return next((path for kernel, path in term.factors if type(kernel) is kind), None)


def _order(term: KernelTerm) -> int:
    """The size of a term's block: ν + ½ with a Matérn factor, and otherwise 1."""
    return next((int(k.nu) + 1 for k, _ in term.factors if isinstance(k, Matern)), 1)
