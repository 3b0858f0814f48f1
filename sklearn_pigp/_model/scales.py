"""Typical sizes of inputs, fields and outputs, and the default priors that follow from them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._autodiff import Expression, evaluate
from .._base.types import Array
from .._operators import LinearForm, System
from ..priors import LogNormal, LogUniform, Normal, Prior
from .parameters import Parameter
from .readings import Summary
from .symbols import input_name

_PROBES = np.array([0.3, 0.7, 0.5, 0.6, 0.4])


class Scales:
    """Sizes in the user's units. Those of unmeasured fields are carried through the equations."""

    def __init__(
        self, system: System, summary: Summary, low: Array, high: Array, priors: Mapping[str, Any]
    ) -> None:
        self._system, self._summary = system, summary
        self.span = np.where(high > low, high - low, 1.0)
        self._typical: dict[str, Any] = {
            name: value._quantile(_PROBES) if isinstance(value, Prior) else np.float64(value)
            for name, value in priors.items()
        }
        for index, start in enumerate(low):
            self._typical[input_name(index)] = start + (high[index] - start) * _PROBES[::-1]
        measured = {n: i for i, n in enumerate(system.outputs) if summary.count[i]}
        self._levels = {name: float(summary.mean[i]) for name, i in measured.items()}
        self.size: dict[str, float] = {}
        for name, i in measured.items():
            spread, level = math.sqrt(summary.squares[i] / summary.count[i]), abs(summary.mean[i])
            if size := (spread if spread > 1e-12 * level else level):
                self.size[name] = float(size)
        self._carry_sizes()

    def amplitude(self, name: str, given: Any, size: float) -> Parameter:
        return Parameter(name, "amplitude", given, LogNormal(size, 1.5), LogNormal(size, 0.5))

    def length_scale(self, name: str, given: Any, index: int, n_inputs: int) -> Parameter:
        # More inputs put points further apart, so each length scale starts longer.
        typical = float(self.span[index]) * math.sqrt(n_inputs) / 4
        priors = LogNormal(typical, 1.5), LogNormal(typical / (2 if n_inputs == 1 else 1), 0.9)
        return Parameter(name, "length_scale", given, *priors, self._system.inputs[index])

    def period(self, name: str, given: Any, index: int) -> Parameter:
        span = float(self.span[index])
        prior = LogUniform(span / min(max(self._summary.n_rows / 3, 4), 1000), 2 * span)
        return Parameter(name, "period", given, prior, prior, self._system.inputs[index])

    def shape(self, name: str, given: Any, index: int) -> Parameter:
        priors = LogNormal(1.0, 1.0), LogNormal(1.0, 0.5)
        return Parameter(name, "shape", given, *priors, self._system.inputs[index])

    def noise(self, output: str, given: Any, share: float = 0.1) -> Parameter:
        index, summary = list(self._system.outputs).index(output), self._summary
        scale = (
            summary.scale_sum[index] / summary.noisy_count[index] if summary.scale_sum[index] else 1
        )
        typical = float(share * self.size[output] / scale)
        priors = LogNormal(typical, 2.0), LogNormal(1.5 * typical, 0.7)
        return Parameter(f"noise.{output}", "noise", given, *priors)

    def mean(self, field: str, given: Any) -> Parameter:
        size = self.size[field]
        level = self._levels[field] if field in self._levels else self._implied_level(field)
        width = size if field in self._levels else max(size, abs(level))
        priors = Normal(level, 3 * width), Normal(level, size / 10)
        return Parameter(f"mean.{field}", "mean", given, *priors)

    def slope(self, field: str, index: int) -> Parameter:
        size = self.size[field] / float(self.span[index])
        name = f"mean.{field}.slope.{self._system.inputs[index]}"
        return Parameter(name, "mean", None, Normal(0.0, 10 * size), Normal(0.0, size / 10))

    def _values(self, expression: Expression) -> Array:
        with np.errstate(all="ignore"):
            values = np.ravel(evaluate(expression, self._typical))
        return np.nan_to_num(values, posinf=0.0, neginf=0.0)

    def _rms(self, expression: Expression) -> float:
        return float(np.sqrt(np.mean(self._values(expression) ** 2)))

    def _gains(self, form: LinearForm) -> dict[str, float]:
        """How much of each field's size shows in a form."""
        gains = dict.fromkeys(form.processes, 0.0)
        for (field, orders), coefficient in form.terms:
            gain = self._rms(coefficient) / float(np.prod((self.span / 8) ** np.array(orders)))
            gains[field] = math.hypot(gains[field], gain)
        return gains

    def _carry_sizes(self) -> None:
        system, size = self._system, self.size
        # Each relation is a form, and the size of what balances it besides its sized fields.
        relations = [(system.outputs[name], size[name]) for name in size]
        relations += [(c.form, self._rms(c.form.known)) for c in system.constraints]
        for _ in range(sum(field not in size for field in system.fields)):
            for form, balance in relations:
                gains = self._gains(form)
                total = math.hypot(balance, *(g * size[f] for f, g in gains.items() if f in size))
                size.update({f: total / g for f, g in gains.items() if f not in size and total * g})
        for name, form in system.outputs.items():
            if name not in size:
                parts = [gain * size.get(field, 1.0) for field, gain in self._gains(form).items()]
                size[name] = math.hypot(*parts) or 1.0

    def _implied_level(self, field: str) -> float:
        """The constant that would explain a measured output's mean, or satisfy a constraint."""
        system = self._system
        relations = [(system.outputs[name], level) for name, level in self._levels.items()]
        for form, level in [*relations, *((c.form, 0.0) for c in system.constraints)]:
            flat = {f: float(np.median(self._values(c))) for (f, o), c in form.terms if not any(o)}
            if flat.get(field):
                others = sum(c * self._levels.get(f, 0.0) for f, c in flat.items() if f != field)
                return (level - float(np.median(self._values(form.known))) - others) / flat[field]
        return 0.0
