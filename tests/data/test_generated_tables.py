"""One experiment, tabulated in two ways, must give one result."""

import re

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from tests.generators import decades, fits, generated, pick

DTYPES = [
    lambda column: column.astype(object),
    lambda column: column.astype("Float64"),
    lambda column: column.astype("category"),
    lambda column: column.map(lambda value: "." if pd.isna(value) else repr(float(value))),
    lambda column: column.astype("double[pyarrow]"),
]
LABELS = [
    lambda g: f"run {9 - g}",
    lambda g: 100.0 - g,
    lambda g: pd.Timestamp("2026-03-01") - pd.Timedelta(days=g),
]


def in_other_units(model, table, outputs, tick, unit):
    """The same model for times in `tick`s and readings in `unit`s, with the same parameters."""
    operator = model.operator

    def converted(text):
        text = re.sub(r"diff\((\w+), t\)", rf"(diff(\1, @) / {tick})", text)
        text = re.sub(r"delay\((\w+), (\w+)\)", rf"(delay(\1, \2 / {tick}) / {tick})", text)
        if not (defined := re.match(r"(\w+) = (.*)", text)) or " at " in text:
            return scaled(text)
        return f"{defined[1]} = ({scaled(defined[2])}) / {unit}"

    def scaled(text):
        equation, *place = text.split(" at ")
        equation = re.sub(r"\bt\b", f"(t * {tick})", equation).replace("@", "t")
        return " at ".join([re.sub(r"\b(c|gut|A)\b", rf"(\1 * {unit})", equation), *place])

    changed = clone(operator).set_params(
        equations=[converted(text) for text in np.atleast_1d(operator.equations)],
        conditions=[scaled(text) for text in operator.conditions or []],
        fields=list(operator._equations().fields),
        domain=operator.domain and {"t": (0, 8 / tick)},
    )
    table = table.assign(t=table.t / tick, **{name: table[name] / unit for name in outputs})
    return clone(model).set_params(operator=changed), table


@generated(14)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_order_labels_units_types_and_layout_change_nothing(rng):
    n_groups, make = (
        pick(rng, *[0] * 5, 3),
        pick(rng, fits.integrated, fits.integrated, fits.process),
    )
    case = make(rng, n_groups, n_restarts_optimizer=1)
    model, outputs, table = case.model, case.outputs, case.table
    if len(outputs) > 1:
        table.loc[table.sample(3, random_state=rng).index, outputs[0]] = np.nan
    first = clone(model).fit(*case.data)

    is_count = getattr(model, "likelihood", None) in ("poisson", "negative-binomial")
    tick, unit = decades(rng, -4, 4), 1.0 if is_count else decades(rng, -6, 6)
    model, table = in_other_units(model, table, outputs, tick, unit)
    if n_groups:
        table["g"] = table.g.map(pick(rng, *LABELS))
    asked = table.drop(columns=outputs)
    if rng.random() < 0.5:
        # A dose belongs on one row only.
        parts = [table.assign(output=name, y=table[name]) for name in outputs]
        table = pd.concat([parts[0], *(part.dropna(subset="y") for part in parts[1:])])
        table, outputs = table.drop(columns=outputs), ["y"]
        model.set_params(output_column="output")
    table = table.sample(frac=1, random_state=rng)[rng.permutation(table.columns)]
    for name in sorted({"t", "dose", *outputs} & set(table)):
        table[name] = pick(rng, lambda column: column, *DTYPES)(table[name])
    second = model.fit(table.drop(columns=outputs), table[outputs])

    mean, std = first.predict(case.data[0], return_std=True, output="c")
    again, spread = (unit * each for each in second.predict(asked, return_std=True, output="c"))
    # Searches stop within a small part of a standard deviation of the top.
    assert (np.abs(again - mean) <= 0.1 * std + 1e-9).all()
    np.testing.assert_allclose(spread, std, rtol=0.05, atol=1e-9)
    for name in case.truth.keys() & first.params_.keys():
        assert second.params_[name] == pytest.approx(first.params_[name], rel=0.01)
