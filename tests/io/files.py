"""Write small SBML and PEtab files."""

import libsbml
import pandas as pd
import yaml


class Model:
    """An SBML model, whose formulas are given as text."""

    def __init__(self):
        self.document = libsbml.SBMLDocument(3, 2)
        self.model = self.document.createModel()

    def add(self, kind, math=None, **attributes):
        return filled(getattr(self.model, f"create{kind}")(), math, **attributes)

    def species(self, name, compartment, amount, is_amount=False):
        flags = {"BoundaryCondition": False, "Constant": False, "HasOnlySubstanceUnits": is_amount}
        self.add("Species", Id=name, Compartment=compartment, InitialAmount=amount, **flags)

    def parameters(self, **values):
        for name, value in values.items():
            self.add("Parameter", Id=name, Value=value, Constant=True)

    def reaction(self, name, law, changes):
        reaction = self.add("Reaction", Id=name, Reversible=False)
        for species, count in changes.items():
            part = reaction.createProduct() if count > 0 else reaction.createReactant()
            filled(part, Species=species, Stoichiometry=float(abs(count)), Constant=True)
        filled(reaction.createKineticLaw(), law)

    def write(self, folder):
        (file := folder / "model.xml").write_text(libsbml.writeSBMLToString(self.document))
        return file


def filled(element, math=None, **attributes):
    for key, value in attributes.items():
        getattr(element, f"set{key}")(value)
    if math:
        element.setMath(libsbml.parseL3Formula(math))
    return element


def turnover():
    """x′ = supply − k x."""
    model = Model()
    model.add("Compartment", Id="cell", Size=1.0, Constant=True)
    model.species("x", "cell", 1.0)
    model.parameters(supply=1.0, k=0.5)
    model.reaction("made", "supply", {"x": 1})
    model.reaction("lost", "k * x", {"x": -1})
    return model


def with_event(model, trigger="time > 2", delay=None):
    event = model.add("Event", UseValuesFromTriggerTime=True)
    filled(event.createTrigger(), trigger, InitialValue=True, Persistent=True)
    filled(event.createEventAssignment(), "2 * x", Variable="x")
    if delay:
        filled(event.createDelay(), delay)


def write_petab(folder, model, **tables):
    """A problem in format 1. Each table is a list of rows."""
    for name, rows in tables.items():
        pd.DataFrame(rows).to_csv(folder / f"{name}.tsv", sep="\t", index=False)
    problem = {f"{name}_files": [f"{name}.tsv"] for name in tables if name != "parameter"}
    problem["sbml_files"] = [model.write(folder).name]
    settings = {"format_version": 1, "parameter_file": "parameter.tsv", "problems": [problem]}
    (folder / "problem.yaml").write_text(yaml.safe_dump(settings))
    return folder
