"""Typical sizes of inputs, fields and outputs, and the default priors that follow from them.

Default priors must suit the user's units, so they are scaled from the data. A field's level is its
typical value, and its size is how much it varies. Both come from the readings if it is measured.
Otherwise they are inferred by taking the terms of each equation to be comparable, at typical values
of the parameters. These rules are our own heuristics.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from .._autodiff import Expression, evaluate
from .._base.types import Array
from .._data.readings import Summary
from .._operators import LinearForm, System
from .._parameters.space import Parameter
from ..priors import LogNormal, LogUniform, Normal, Prior
from .symbols import input_name

# Coefficients are sized at five probes, which are these quantiles of the priors and inputs. They
# are central, since a wide prior's tails would swamp its typical values.
_PROBES = np.array([0.3, 0.7, 0.5, 0.6, 0.4])
# At each probe, a field's offset from its level, in its own sizes. Both signs must occur.
_SWINGS = np.array([0.6, -0.9, 0.3, 1.2, -0.45])
# Newton's method for the levels may never settle, and then its start is used.
_NEWTON_STEPS = 30

# The key under which `known` holds the shortest length scale of a long record.
DETAIL = "shortest scale"

Levels = dict[str, float]


class Scales:
    """The sizes of one model's quantities, with a method for each kind of default prior.

    A field is *driven* if a law or a given output involves it. Those rows are not scored, so
    nothing in the likelihood objects to a prior under which they are absurd: a far-off mean with a
    tiny amplitude then acts as a free fitting parameter, and biases the physical ones. Driven
    fields therefore get firmer default priors for both.

    `box` holds each input's lowest and highest value, and `priors` a prior or a number for each
    physical parameter. `known` holds the values of each signal's column, a guess at each unmeasured
    field's size, and under `DETAIL` the shortest length scale of a long record.

    A method that returns a `Parameter` takes the user's setting as `given`, and the position of its
    input as `index`. It adds the default prior, and a guide for the search's starts.
    """

    def __init__(
        self,
        system: System,
        summary: Summary,
        box: tuple[Array, Array],
        priors: Mapping[str, Any],
        given: Sequence[str] = (),
        known: Mapping[str, Any] | None = None,
    ) -> None:
        self._system, self._summary = system, summary
        low, high = box
        self.span = np.where(high > low, high - low, 1.0)
        known = known or {}
        self._detail: float | None = known.get(DETAIL)
        # The distance over which a field changes by its own size.
        self._stride = self.span / 8 if self._detail is None else np.array([self._detail])
        self._typical: dict[str, Any] = {
            name: value._quantile(_PROBES) if isinstance(value, Prior) else np.float64(value)
            for name, value in priors.items()
        }
        for index, start in enumerate(low):
            self._typical[input_name(index)] = start + (high[index] - start) * _PROBES[::-1]
        measured = {n: i for i, n in enumerate(system.outputs) if summary.count[i]}
        self._levels = {name: float(summary.mean[i]) for name, i in measured.items()}
        sizes = summary.sizes
        self.size = {name: float(sizes[i]) for name, i in measured.items() if sizes[i]}
        signals = (name for name in known if name.startswith("input "))
        self._typical |= {name: np.quantile(known[name], 2 * _PROBES**2) for name in signals}
        self._guessed = {f: known[f] for f in system.fields if f in known}
        levels = {f: self._levels.get(f, self._guessed.get(f, 0.0)) for f in system.fields}
        self._expand_about(levels, self._guessed | self.size)
        self._infer_sizes()
        self._laws = [c.form for c in system.constraints if not c.place]
        drivers = [*self._laws, *(system.outputs[name] for name in given)]
        self.driven = {field for form in drivers for field in form.processes}
        self._seen = self._newton_levels(levels, self._seen_levels)
        self._resting = self._newton_levels(self._seen, self._resting_levels)
        self._expand_about(self._seen, self.size)

    def first_level(self, field: str) -> float:
        """A constant value for a field, about which nonlinear terms can first be linearised.

        An unmeasured field's is kept from zero, which would hide it if it is squared or divided by.
        """
        level, size = self._seen[field], self.size[field]
        return level if field in self._levels or abs(level) > size / 10 else size / 2

    def amplitude(self, process: str) -> LogNormal:
        """The default prior for the amplitude of a field, discrepancy or bias.

        A discrepancy or bias is expected to be smaller than its output. A driven field must also be
        able to reach its readings from the level at which the laws would leave it at rest.
        """
        if process not in self._seen:
            return LogNormal(self.size[process.partition(".")[2]] / 3, 1.5)
        if process not in self.driven:
            return LogNormal(self.size[process], 1.5)
        offset = self._resting[process] - self._seen[process]
        return LogNormal(3 * math.hypot(self.size[process], offset), 0.8)

    def length_scale(self, name: str, given: Any, index: int, n_inputs: int) -> Parameter:
        """A length scale in a kernel of `n_inputs` inputs: by default, part of the range."""
        # More inputs put points further apart, so each length scale starts longer.
        typical = float(self.span[index]) * math.sqrt(n_inputs) / 4
        prior = LogNormal(typical, 1.5)
        guide = LogNormal(typical / (2 if n_inputs == 1 else 1), 0.9)
        if self._detail is not None and typical > self._detail:
            # From the fastest change that the readings show to a drift over the whole record.
            middle, ratio = math.sqrt(typical * self._detail), typical / self._detail
            prior = LogNormal(middle, max(1.5, math.log(ratio) / 2))
            guide = LogNormal(2 * self._detail, 1.2)
        return Parameter(name, "length_scale", given, prior, guide, *self._along(index))

    def period(self, name: str, given: Any, index: int) -> Parameter:
        """A period: by default, anything from a few readings' spacing to twice the range."""
        span = float(self.span[index])
        shortest = span / min(max(self._summary.n_rows / 3, 4), 1000)
        prior = LogUniform(min(shortest, 2 * (self._detail or span)), 2 * span)
        return Parameter(name, "period", given, prior, prior, *self._along(index))

    def shape(self, name: str, given: Any, index: int) -> Parameter:
        """A kernel's setting that has no unit, and is near 1 by default."""
        priors = LogNormal(1.0, 1.0), LogNormal(1.0, 0.5)
        return Parameter(name, "shape", given, *priors, self._system.inputs[index])

    def noise(self, output: str, given: Any) -> Parameter:
        """An output's noise level: by default, about a tenth of its size."""
        index, summary = list(self._system.outputs).index(output), self._summary
        total = summary.scale_sum[index]
        scale = total / summary.noisy_count[index] if total else 1
        typical = float(0.1 * self.size[output] / scale)
        priors = LogNormal(typical, 2.0), LogNormal(1.5 * typical, 0.7)
        return Parameter(f"noise.{output}", "noise", given, *priors)

    def mean(self, field: str, given: Any) -> Parameter:
        """A field's constant mean, whose default prior is narrow if the field is driven."""
        size, level = self.size[field], self._resting[field]
        narrow = Normal(level, size / 10)
        wide = Normal(level, 3 * (size if field in self._levels else max(size, abs(level))))
        prior = narrow if field in self.driven else wide
        return Parameter(f"mean.{field}", "mean", given, prior, narrow)

    def slope(self, field: str, index: int) -> Parameter:
        """The slope of a field's linear mean along one input."""
        size = self.size[field] / float(self.span[index])
        name = f"mean.{field}.slope.{self._system.inputs[index]}"
        return Parameter(name, "mean", None, Normal(0.0, 10 * size), Normal(0.0, size / 10))

    def of(self, form: LinearForm) -> float:
        """The typical size of a form's terms."""
        return math.hypot(*(gain * self.size[field] for field, gain in self._gains(form).items()))

    def _expand_about(self, levels: Mapping[str, float], sizes: Mapping[str, float]) -> None:
        """Set the probes of ū, the fields at which nonlinear terms are linearised.

        Each field is taken to vary about its level by its size.
        """
        system = self._system
        for column, form in zip(system.expanded_columns, system.expanded, strict=True):
            (field,), is_value = form.processes, not any(form.terms[0][0][1])
            spread = self._gains(form)[field] * sizes.get(field, 0.0)
            self._typical[input_name(column)] = is_value * levels[field] + spread * _SWINGS

    def _newton_levels(self, levels: Levels, step: Callable[[], Levels]) -> Levels:
        """Find the levels by repeating `step`, which solves the forms as linearised so far.

        This is Newton's method. A linear system needs only one step.
        """
        if not self._system.expanded:
            return step()
        start = levels
        for _ in range(_NEWTON_STEPS):
            self._expand_about(levels, {})
            last, levels = levels, step()
            if all(abs(levels[f] - last[f]) < 1e-3 * self.size[f] for f in levels):
                return levels
        return start

    def _seen_levels(self) -> Levels:
        """Each field's level according to the readings, whether or not it is measured."""
        levels, fields = self._levels, self._system.fields
        return {f: levels[f] if f in levels else self._implied_level(f) for f in fields}

    def _along(self, index: int) -> tuple[str, float]:
        return self._system.inputs[index], float(self.span[index])

    def _values(self, expression: Expression) -> Array:
        """An expression's values at the probes, with zero where it is undefined or huge."""
        with np.errstate(all="ignore"):
            values = np.ravel(evaluate(expression, self._typical))
        return np.where(np.abs(values) < 1e100, values, 0.0)

    def _rms(self, expression: Expression) -> float:
        return float(np.sqrt(np.mean(self._values(expression) ** 2)))

    def _gains(self, form: LinearForm) -> dict[str, float]:
        """By field, the factor by which its size is multiplied in a form's terms."""
        gains = dict.fromkeys(form.processes, 0.0)
        for (field, orders), coefficient in form.terms:
            gain = self._rms(coefficient) / float(np.prod(self._stride ** np.array(orders)))
            gains[field] = math.hypot(gains[field], gain)
        return gains

    def _infer_sizes(self) -> None:
        """Give a size to each field and output that has none from its readings.

        A field is made large enough to balance the other terms of a relation that holds it. That
        may in turn size other fields, so it is repeated until nothing is added.
        """
        system, size = self._system, self.size
        # Each relation is a form, and the size of what balances it besides its sized fields.
        relations = [(system.outputs[name], size[name]) for name in size]
        relations += [(c.form, self._rms(c.form.known)) for c in system.constraints]
        unsized = (r for r in relations if any(field not in size for field in r[0].processes))
        pending = [(self._gains(form), balance) for form, balance in unsized]
        while pending:
            count = len(size)
            for gains, balance in pending:
                total = math.hypot(balance, *(g * size[f] for f, g in gains.items() if f in size))
                size.update({f: total / g for f, g in gains.items() if f not in size and total * g})
            if len(size) == count:
                break
            pending = [each for each in pending if each[0].keys() - size.keys()]
        for name, form in system.outputs.items():
            if name not in size:
                sizes, gains = self._guessed | size, self._gains(form)
                size[name] = math.hypot(*(g * sizes.get(f, 1.0) for f, g in gains.items())) or 1.0

    @cached_property
    def _relations_of(self) -> dict[str, list[tuple[LinearForm, float]]]:
        """By field, the measured outputs and the constraints that hold it, each with its level."""
        system, found = self._system, dict[str, list[tuple[LinearForm, float]]]()
        relations = [(system.outputs[name], level) for name, level in self._levels.items()]
        for form, level in [*relations, *((c.form, 0.0) for c in system.constraints)]:
            for field in form.processes:
                found.setdefault(field, []).append((form, level))
        return found

    def _implied_level(self, field: str) -> float:
        """The constant that would explain a measured output's mean, or satisfy a constraint."""
        for form, level in self._relations_of.get(field, []):
            flat = {f: float(np.median(self._values(c))) for (f, o), c in form.terms if not any(o)}
            if flat.get(field):
                others = sum(c * self._levels.get(f, 0.0) for f, c in flat.items() if f != field)
                return (level - float(np.median(self._values(form.known))) - others) / flat[field]
        return 0.0

    def _resting_levels(self) -> dict[str, float]:
        """The constant fields that obey the laws and lie nearest to the levels of the readings.

        If those constants differ between the probes, the readings' levels are returned instead.
        """
        fields, count = self._system.fields, len(_PROBES)
        if not self._laws:
            return self._seen
        seen = np.array([self._seen[field] for field in fields])
        sizes = np.array([self.size[field] for field in fields])
        matrix = np.zeros((count, len(self._laws), len(fields)))
        known = np.zeros((count, len(self._laws)))
        for row, law in enumerate(self._laws):
            known[:, row] = self._values(law.known)
            for (field, orders), coefficient in law.terms:
                if not any(orders):
                    matrix[:, row, fields.index(field)] = self._values(coefficient)
        norms = np.linalg.norm(matrix * sizes, axis=2, keepdims=True)
        norms[norms == 0] = 1
        misses = (matrix @ seen + known)[:, :, None] / norms
        moves = (np.linalg.pinv(matrix * sizes / norms, rcond=1e-10) @ misses)[:, :, 0]
        levels = seen - sizes * moves.mean(axis=0) * (np.ptp(moves, axis=0).max() < 0.1)
        return dict(zip(fields, map(float, levels), strict=True))
