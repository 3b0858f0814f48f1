"""PEtab's observables and measurements, as outputs and readings.

A measurement may fill placeholders in its observable's formulas. Numbers that vary become held
signals, on the measurement's own row. Each other way of filling them is an output of its own.
"""

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from .._base.messages import suggestion
from ._formulas import Formula, names_of, product, with_values
from ._network import Network
from ._petab_experiments import label_of
from ._petab_tables import Row, Tables, finite

_LOG_OF_BASE = {"lin": 1.0, "log": 1.0, "log10": math.log(10)}
_KINDS = "observable", "noise"


class Reading(NamedTuple):
    """A measurement: its experiment, time, output and value, and the signals on its row."""

    label: str
    time: float
    output: str
    value: float
    cells: dict[str, float]


class Observables:
    """Adds outputs to a `network`. `likelihood` and `noise` are the estimator's for them."""

    def __init__(self, tables: Tables, network: Network, renamed: Mapping[str, Formula]) -> None:
        self._network, self._renamed, self._version = network, renamed, tables.version
        self.likelihood: dict[str, str] = {}
        self.noise: dict[str, Any] = {}
        definitions, rows = tables.by_id("observable"), defaultdict(list)
        for row in tables.rows["measurement"]:
            if (name := row["observableId"]) not in definitions:
                with row.at("observableId"):
                    raise ValueError(
                        f"There is no observable {name!r}." + suggestion(name, definitions)
                    )
            rows[name].append(row)
        found = {
            id(row): each
            for name, own in rows.items()
            for row, each in self._read(definitions[name], own)
        }
        self.readings = [found[id(row)] for row in tables.rows["measurement"]]

    def _read(self, definition: Row, rows: Sequence[Row]) -> list[tuple[Row, Reading]]:
        """The readings of one observable."""
        name, placeholders = (
            definition["observableId"],
            [self._placeholders(definition, k) for k in _KINDS],
        )
        ways: dict[Any, list[tuple[Row, dict[str, Formula]]]] = defaultdict(list)
        seen: dict[Any, list[Any]] = defaultdict(list)
        filled: dict[tuple[str, str], dict[str, Formula]] = {}
        for row in rows:
            if (texts := (row["observableParameters"], row["noiseParameters"])) not in filled:
                filled[texts] = self._filled(row, placeholders)
            values = filled[texts]
            shape = tuple(None if isinstance(each, float) else each for each in values.values())
            # A signal has one value at a time, so replicates that disagree need separate outputs.
            others = seen[shape, label_of(row, self._version), row.number("time")]
            others += [values] * (values not in others)
            ways[shape, others.index(values)].append((row, values))
        found = []
        for number, way in enumerate(ways.values(), start=1):
            is_free = name not in {
                *self._network.rates,
                *self._network.definitions,
                *self._network.constants,
            }
            output = (
                name if len(ways) == 1 and is_free else self._network.new_name(f"{name}_{number}")
            )
            varying = [
                key for key, value in way[0][1].items() if any(v[key] != value for _, v in way)
            ]
            signals = {
                key: self._network.new_name(f"{output}_number{i + 1}")
                for i, key in enumerate(varying)
            }
            self._network.signals |= dict.fromkeys(signals.values(), "hold")
            self._define(definition, output, {**way[0][1], **signals})
            for row, values in way:
                cells = {signal: float(values[key]) for key, signal in signals.items()}  # type: ignore[arg-type]
                facts = (
                    label_of(row, self._version),
                    row.number("time"),
                    output,
                    self._value(row, output),
                )
                found.append((row, Reading(*facts, cells)))
        return found

    def _placeholders(self, definition: Row, kind: str) -> list[str]:
        if self._version == 2:
            return [
                each.strip()
                for each in definition[f"{kind}Placeholders"].split(";")
                if each.strip()
            ]
        name, formulas = (
            definition["observableId"],
            (definition.formula(f"{k}Formula") for k in _KINDS),
        )
        pattern = re.compile(rf"{kind}Parameter(\d{{1,3}})_{re.escape(name)}")
        numbers = (
            int(found[1])
            for f in formulas
            for each in names_of(f)
            if (found := pattern.fullmatch(each))
        )
        return [f"{kind}Parameter{number + 1}_{name}" for number in range(max(numbers, default=0))]

    def _filled(self, row: Row, placeholders: list[list[str]]) -> dict[str, Formula]:
        values: dict[str, Formula] = {}
        for kind, names in zip(_KINDS, placeholders, strict=True):
            if len(given := row.formulas(column := f"{kind}Parameters")) != len(names):
                with row.at(column):
                    raise ValueError(
                        f"It has {len(given)} values, but the observable takes {len(names)}."
                    )
            self._check_known(row, column, given)
            values |= zip(names, (with_values(each, self._renamed) for each in given), strict=True)
        return values

    def _define(self, definition: Row, output: str, values: Mapping[str, Formula]) -> None:
        network, spelt = self._network, self._network.spelling(output)
        meanings = {**self._renamed, **values}
        value = with_values(definition.formula("observableFormula"), meanings)
        noise = with_values(
            definition.formula("noiseFormula"), meanings | {definition["observableId"]: output}
        )
        self._check_known(definition, "observableFormula", [value])
        network.definitions[output] = value
        self._check_known(definition, "noiseFormula", [noise])
        scale = definition.choice("observableTransformation", _LOG_OF_BASE, "lin")
        family = definition.choice(
            "noiseDistribution", ("normal", "log-normal")[: self._version], "normal"
        )
        self.likelihood[spelt] = "normal" if (scale, family) == ("lin", "normal") else "lognormal"
        if isinstance(noise, float):
            self.noise[spelt] = noise * _LOG_OF_BASE[scale]
            return
        if (noise := product(_LOG_OF_BASE[scale], noise)) not in network.constants:
            network.definitions[scatter := network.new_name(f"{output}_noise")] = noise
            noise = scatter
        self.noise[spelt] = network.spelling(str(noise))

    def _value(self, row: Row, output: str) -> float:
        value = finite(row, "measurement")
        if value <= 0 and self.likelihood[self._network.spelling(output)] == "lognormal":
            with row.at("measurement"):
                raise ValueError(f"{value:g} has no logarithm, which its observable takes.")
        return value

    def _check_known(self, row: Row, column: str, formulas: Sequence[Formula]) -> None:
        network = self._network
        known = (
            network.constants,
            network.signals,
            network.rates,
            network.definitions,
            self._renamed,
        )
        for name in (name for formula in formulas for name in names_of(formula) if " " not in name):
            if not any(name in each for each in known):
                with row.at(column):
                    raise ValueError(
                        f"{name!r} is in neither the model nor the parameter table."
                        + suggestion(name, [each for names in known for each in names])
                    )
