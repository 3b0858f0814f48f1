"""Work out when each dose arrives and how much of it, for a batch of parameters.

A *portion* is one dosing record as one `Dose` takes it. It makes one *arrival* if it is a bolus,
which kicks the states. An infusion makes two, which raise and then lower the state that holds its
rate. Times and sizes have the shape (batch, arrivals, columns): the value, and then its slopes.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._autodiff import Expression, Level, constant
from .._base.messages import listed
from .._base.types import Array
from .._data.doses import MODELLED_DURATION, MODELLED_RATE, Doses
from .._operators import Equations
from .._operators.graph import channels_in
from .flow import infusion_name
from .integrator import Integrator
from .legs import Drive

# For each setting of a dose, whether it may be zero. None may be negative.
_MAY_VANISH = {"fraction": True, "lag": True, "rate": False, "duration": False}


class Timing(NamedTuple):
    """The `lags` of the arrivals' portions, the `waits` from then until each, and their `sizes`.

    `is_valid`, of shape (batch, arrivals), is False where a setting is impossible.
    """

    lags: Array
    waits: Array
    sizes: Array
    is_valid: Array


def check_doses(equations: Equations, doses: Doses, starts: Array) -> None:
    """Refuse, by its row, a dosing record that the model cannot carry out."""
    for at in np.flatnonzero(doses.times < starts[doses.runs] - 1e-15 * np.abs(doses.times))[:1]:
        raise ValueError(
            f"The dose or reset in row {doses.rows[at]} is at time {doses.times[at]:g}, before the "
            f"start at {starts[doses.runs[at]]:g}. Move the conditions to an earlier time."
        )
    is_taken = ~doses.gives
    for name, rule in equations.doses.items():
        is_own = _taken(rule.compartment, doses)
        is_taken |= is_own
        for setting, code in (("rate", MODELLED_RATE), ("duration", MODELLED_DURATION)):
            for row in doses.rows[is_own & (doses.rates == code)][: setting not in rule.settings]:
                raise ValueError(
                    f"RATE is {code} in row {row}, which leaves the {setting} to the model, but "
                    f"the dose {name!r} has none. Give it one, as in Dose({setting}='name')."
                )
    for at in np.flatnonzero(~is_taken)[:1]:
        taken = listed(rule.compartment for rule in equations.doses.values())
        raise ValueError(
            f"Row {doses.rows[at]} gives a dose to the compartment "
            f"{str(doses.compartments[at])!r}, but the model's doses take only {taken}. Correct "
            "CMT, or add a Dose with that cmt."
        )


def _taken(compartment: str | None, doses: Doses) -> Array:
    return doses.gives & (compartment is None or doses.compartments == compartment)


class Arrivals:
    """The arrivals of the `wanted` records of a drive.

    Attributes
    ----------
    records, targets
        For each arrival, the position of its record, and its target as a jolt's.
    is_fixed
        Whether no parameter bears on any of them.
    """

    def __init__(self, integrator: Integrator, drive: Drive, wanted: Array) -> None:
        assert drive.doses is not None
        flow, doses = integrator.flow, drive.doses
        self._integrator, self._drive, self._doses = integrator, drive, doses
        self._portions: list[tuple[str, Mapping[str, Expression], Doses, dict[str, Array]]] = []
        records, targets = list[Array](), list[Array]()
        for port, (name, channel) in enumerate(flow.doses.items()):
            rule = integrator.equations.doses[channel.signal]
            settings = {**rule.settings, "lag": rule.settings["lag"] + channel.lag}
            is_own = wanted & _taken(rule.compartment, doses)
            # A steady infusion of nothing has a rate of 0, and is no bolus.
            codes = np.where(
                (doses.rates > 0) | doses.is_constant & (doses.rates == 0), 1, doses.rates
            )
            for code in np.unique(codes[is_own]):
                own = np.flatnonzero(is_own & (codes == code))
                modelled = {MODELLED_RATE: ["rate"], MODELLED_DURATION: ["duration"]}.get(code, [])
                used = {key: settings[key] for key in ("fraction", "lag", *modelled)}
                self._portions.append(
                    (channel.signal, used, doses[own], self._row_values(used, own))
                )
                target = flow.row_of(infusion_name(name)) if code else len(flow.states) + port
                records += [own] * (2 if code else 1)
                targets += [np.full(len(own), target)] * (2 if code else 1)
        self.records = np.concatenate([np.zeros(0, dtype=int), *records])
        self.targets = np.concatenate([np.zeros(0, dtype=int), *targets])
        every = (each for _, used, _, _ in self._portions for each in used.values())
        self.is_fixed = not any(each.level & Level.PARAMETER for each in every)

    def timing(self, theta: Array, width: int) -> Timing:
        """The arrivals for `theta` of shape (batch, runs, names), in arrays of `width` columns."""
        empty = np.zeros((len(theta), 0, width))
        parts = [Timing(empty, empty, empty, np.zeros((len(theta), 0), dtype=bool))]
        for signal, settings, doses, on_rows in self._portions:
            found, is_valid = {}, np.ones((len(theta), len(doses)), dtype=bool)
            for key, expression in settings.items():
                found[key] = self._integrator.compute(
                    expression, theta[:, doses.runs], width, on_rows
                )
                values = found[key][..., 0]
                is_possible = np.isfinite(values) & (
                    values >= 0 if _MAY_VANISH[key] else values > 0
                )
                for at in np.flatnonzero(~is_possible[0])[: not expression.level & Level.PARAMETER]:
                    raise ValueError(
                        f"The {key} of the dose {signal!r} is {values[0, at]:g} in row "
                        f"{doses.rows[at]}, but it must be {'0 or ' * _MAY_VANISH[key]}positive."
                    )
                is_valid &= is_possible
            lags, amounts = found["lag"], found["fraction"] * doses.amounts[:, None]
            if not doses.rates.any() and not doses.is_constant.any():
                parts.append(Timing(lags, 0 * lags, amounts, is_valid))
                continue
            if "duration" in found:
                durations, rates = found["duration"], _quotient(amounts, found["duration"])
            else:
                given = self._integrator.compute(constant(1.0), theta[:, doses.runs], width, {})
                rates = found.get("rate", given * doses.rates[:, None])
                durations = np.where(doses.is_constant[:, None], 0.0, _quotient(amounts, rates))
            parts += [
                Timing(lags, 0 * lags, rates, is_valid),
                Timing(lags, durations, -rates, is_valid),
            ]
        *arrays, is_valid = (np.concatenate(each, axis=1) for each in zip(*parts, strict=True))
        lags, waits, sizes = (np.where(is_valid[..., None], each, 0.0) for each in arrays)
        return Timing(lags, waits, sizes, is_valid)

    def covariate(self, signal: str, records: Array) -> Array:
        """A signal's value on the rows of some records, or at their times if a row has none."""
        kinds, doses = self._integrator.equations.signals, self._doses[records]
        position = list(kinds).index(signal)
        values = doses.covariates[:, position].copy()
        gaps = doses[np.isnan(values)]
        filled = self._drive.signals.values_at(position, kinds[signal], gaps.runs, gaps.times)
        values[np.isnan(values)] = filled
        for row in doses.rows[np.isnan(values)][:1]:
            raise ValueError(
                f"The dose in row {row} needs the signal {signal!r}, which has no value there or "
                "on any other row of that run. Give it one."
            )
        return values

    def _row_values(self, settings: Mapping[str, Expression], records: Array) -> dict[str, Array]:
        """The time and the signals that the settings use, as they are on these records' rows."""
        doses, channels = self._doses[records], self._integrator.equations.channels
        values = {"input 0": doses.times - doses.nudges - doses.offsets}
        for name, index in (
            item for each in settings.values() for item in channels_in(each).items()
        ):
            values[name] = self.covariate(channels[index].signal, records)
        return {name: each[:, None] for name, each in values.items()}


def _quotient(top: Array, bottom: Array) -> Array:
    """Divide two arrays of values with their slopes."""
    with np.errstate(all="ignore"):
        result = top / bottom[..., :1]
        result[..., 1:] -= result[..., :1] * bottom[..., 1:] / bottom[..., :1]
    return result
