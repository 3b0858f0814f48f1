"""Translate a PEtab problem into an estimator, a table and readings."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from .._ode.ode_estimator import ODERegressor
from ._files import within
from ._formulas import Formula
from ._network import Network
from ._petab_experiments import Protocol, read_experiments
from ._petab_observables import Observables
from ._petab_priors import has_prior, quantity_of
from ._petab_tables import Tables, read_tables
from ._sbml import Translation, ids_in
from ._sbml_document import Document


def read_petab(path: Any) -> Bunch:
    """Read a calibration problem in PEtab's format 1 or 2, whose model is in SBML.

    Parameters
    ----------
    path : str or Path
        The problem's YAML file, or its folder. Nothing in its files is run, and nothing is fetched.

    Returns
    -------
    Bunch
        `model` is an unfitted `ODERegressor`. Its priors are the file's, or else even between the
        bounds on each parameter's scale; with none in the file, its `inference` is "mle". `X` has
        the columns `experiment`, `time` and `observable`, and any signals. Its first rows are the
        measurements, in their order, and `y` holds their values. Any further rows only give
        signals. `nominal` has the file's values by name, on the linear scale, and
        `model.log_likelihood(X, y, nominal)` is PEtab's `llh`.

    Raises
    ------
    ValueError
        If a file is malformed, or has something that changes the meaning and is not supported.
    """
    tables = read_tables(path)
    if not tables.rows["measurement"]:
        raise ValueError(f"{tables.file}: Its tables hold no measurement.")
    document, renamed = Document(tables.model), _renamed(tables)
    parameters = {
        str(renamed.get(name, name)): row for name, row in tables.by_id("parameter").items()
    }
    model, taken = document.model, {*parameters, *tables.by_id("observable")}
    network = Network(ids_in(document) | taken)
    network.constants = {name: quantity_of(row, tables.version) for name, row in parameters.items()}
    states = {each.getId() for each in model.getListOfSpecies()}
    states |= {rule.getVariable() for rule in model.getListOfRules()}
    states |= {
        e.getVariable()
        for each in model.getListOfEvents()
        for e in each.getListOfEventAssignments()
    }
    for name in sorted(states & parameters.keys()):
        with parameters[name].at():
            raise ValueError(f"{name!r} changes in the model, so it cannot be in this table.")
    quantities = {e.getId() for e in (*model.getListOfParameters(), *model.getListOfCompartments())}
    # Format 1 lets a condition set a parameter that only an observable has.
    columns = {
        name for row in tables.rows["condition"] for name in row.cells if tables.version == 1
    }
    in_formulas = " ".join(
        r["observableFormula"] + " " + r["noiseFormula"] for r in tables.rows["observable"]
    )
    extra = {name for name in columns - network.ids if name in re.findall(r"\w+", in_formulas)}
    network.ids |= extra
    experiments = read_experiments(
        tables, renamed, (states | quantities | extra) - parameters.keys()
    )
    with within(tables.file):
        protocol = Protocol(experiments, network, states, persist=tables.version == 2)
        outside = protocol.outside()
    with within(tables.model):
        fixed: dict[str, Callable[[Any], Formula]] = {name: _itself(name) for name in parameters}
        values = {**outside.values, **fixed}
        translation = Translation(document, network, replace(outside, values=values))
    with within(tables.file):
        for name in sorted(extra & outside.values.keys()):
            if (value := outside.values[name](None)) != name:
                network.definitions[name] = value
        protocol.finish(translation)
        observables = Observables(tables, network, renamed)
        operator = network.operator(kept=parameters)
    for row in tables.rows["measurement"]:
        if not (time := row.number("time")) >= network.start:
            with row.at("time"):
                raise ValueError(f"{time:g} is before the start, which is at {network.start:g}.")
    label, group = network.new_name("observable"), network.new_name("experiment")
    X, y = _table(
        network, protocol, observables, [group, "time", label], list(operator.signals or ())
    )
    estimator = ODERegressor(
        operator,
        likelihood=observables.likelihood,
        noise=observables.noise,
        output_column=label,
        group_column=group,
        steady=protocol.is_steady,
        inference="map" if any(map(has_prior, parameters.values())) else "mle",
    )
    given = {name: row.number("nominalValue", math.nan) for name, row in parameters.items()}
    nominal = {
        network.spelling(name): value for name, value in given.items() if not math.isnan(value)
    }
    return Bunch(model=estimator, X=X, y=y, nominal=nominal)


def _itself(name: str) -> Callable[[Any], Formula]:
    return lambda _: name


def _renamed(tables: Tables) -> dict[str, Formula]:
    """The model's ids, by the other names under which the tables know them."""
    pairs = ((row["petabEntityId"], row["modelEntityId"]) for row in tables.rows["mapping"])
    return {alias: name for alias, name in pairs if name and alias != name}


def _table(
    network: Network,
    protocol: Protocol,
    observables: Observables,
    columns: list[str],
    signals: list[str],
) -> tuple[pd.DataFrame, pd.Series]:
    """A row for each measurement, and then one for each period that has signals to give."""
    readings, spell = observables.readings, network.spelling
    rows = [(each.label, each.time, spell(each.output)) for each in readings]
    cells = [each.cells for each in readings]
    # A group needs a value of every signal, even of one for an observable that it does not have.
    typical = {name: value for each in reversed(readings) for name, value in each.cells.items()}
    first_outputs = {each.label: spell(each.output) for each in reversed(readings)}
    has = {(each.label, name) for each in readings for name in each.cells}
    for (label, start), own in protocol.cells.items() if signals else ():
        if own := own | {n: value for n, value in typical.items() if (label, n) not in has}:
            rows.append((label, start, first_outputs[label]))
            cells.append(own)
    given = pd.DataFrame(cells, dtype=float).rename(columns=spell).reindex(columns=signals)
    values = np.append(
        [each.value for each in readings], np.full(len(rows) - len(readings), np.nan)
    )
    return pd.concat([pd.DataFrame(rows, columns=columns), given], axis=1), pd.Series(values)
