"""Other projects' test suites: SBML's semantic cases, PEtab's cases, and published problems.

Usage: python -m benchmarks.suites. It runs every SBML case, and writes the counts into the docs.
"""

import atexit
import re
import shutil
import tarfile
import tempfile
import warnings
from collections import Counter
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks import pages
from benchmarks.cases import DATA
from sklearn_pigp import ODERegressor, io

NOT_PLAIN = re.compile(r"<event\b|<algebraicRule|symbols/delay|xmlns:(comp|fbc)")


@cache
def unpacked(name):
    """The folder of a suite, unpacked into a temporary one for as long as this process lives."""
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    with tarfile.open(DATA / "suites" / f"{name}.tar.xz") as archive:
        archive.extractall(folder, filter="data")
    return folder / name


def sbml_cases():
    """The folders of the cases that have a model in SBML's level 3, version 2."""
    return sorted(file.parent for file in unpacked("sbml_cases").glob("*/*.xml"))


def is_plain(case):
    """Whether it has reactions or rate rules, and no event, algebraic rule, delay or package."""
    text = next(case.glob("*.xml")).read_text()
    return bool(re.search(r"<reaction\b|<rateRule", text)) and not NOT_PLAIN.search(text)


def sbml_outcome(case):
    """ "passes", "wrong", or "refused" or "warned" with the message."""
    import libsbml

    lines = next(case.glob("*settings.txt")).read_text().splitlines()
    settings = {key: value.strip() for key, _, value in (line.partition(":") for line in lines)}
    names, amounts, concentrations = (
        re.findall(r"\w+", settings[key]) for key in ("variables", "amount", "concentration")
    )
    expected = pd.read_csv(next(case.glob("*results.csv"))).to_numpy(dtype=float)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            operator = io.read_sbml(file := next(case.glob("*.xml")))
            found = ODERegressor(operator, rtol=1e-9).simulate(expected[:, 0])
        except ValueError as error:
            return "refused", str(error)
    values, document = dict(operator.parameters) | dict(found), libsbml.readSBML(str(file))

    def value(name):
        own = values[name if name in values else f"{name}_"]
        if (species := document.getModel().getSpecies(name)) is None:
            return own
        power = (name in amounts) - (name in concentrations)
        is_point = (
            document.getModel()
            .getCompartment(species.getCompartment())
            .getSpatialDimensionsAsDouble()
            == 0
        )
        if is_point or power != (-1 if species.getHasOnlySubstanceUnits() else 1):
            return own
        return own * value(species.getCompartment()) ** power

    tolerances = float(settings["relative"]), float(settings["absolute"])
    pairs = zip(names, expected.T[1:], strict=True)
    if all(np.allclose(value(name), column, *tolerances, equal_nan=True) for name, column in pairs):
        return "passes", ""
    return ("warned", str(caught[0].message)) if caught else ("wrong", "")


def cause(message):
    found = re.search(r"It has (.*), which is not supported", message)
    return (
        re.sub(" of the compartment .*", " of a compartment", found[1])
        if found
        else "another reason"
    )


if __name__ == "__main__":
    cases = sbml_cases()
    outcomes = Parallel(2)(map(delayed(sbml_outcome), cases))
    rows = []
    for title, chosen in (("Plain", [*map(is_plain, cases)]), ("All", [True] * len(cases))):
        counts = Counter(kind for (kind, _), taken in zip(outcomes, chosen, strict=True) if taken)
        kinds = [counts[kind] for kind in ("passes", "refused", "warned", "wrong")]
        rows.append([title, sum(chosen), *kinds])
    for case, (kind, message) in zip(cases, outcomes, strict=True):
        if kind != "passes" and (cause(message) == "another reason" or is_plain(case)):
            print(case.name, "plain" * is_plain(case), kind, message[-170:])
    header = ["Cases", "Number", "Pass", "Refused", "Wrong, with a warning", "Silently wrong"]
    causes = Counter(cause(message) for kind, message in outcomes if kind == "refused")
    tables = pages.table(header, rows), pages.table(["Refused for", "Cases"], causes.most_common())
    print(text := "\n\n".join(tables))
    pages.fill("validation.md", "benchmarks.suites", text)
