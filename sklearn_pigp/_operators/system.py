"""The linear view of a set of equations, which a Gaussian process can be put through."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from .._autodiff import Expression, linear_in
from .._base.messages import listed
from ..priors._rule import Quantity
from .graph import Equations, derivatives_in
from .syntax import quoted
from .terms import LinearForm


@dataclass(frozen=True)
class Constraint:
    """A law or condition: `form` is zero wherever the inputs in `place` take their values."""

    text: str
    form: LinearForm
    place: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class System:
    inputs: tuple[str, ...]
    fields: tuple[str, ...]
    outputs: Mapping[str, LinearForm]
    parameters: Mapping[str, Quantity] = field(default_factory=dict)
    constraints: tuple[Constraint, ...] = ()
    domain: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def plain(cls, inputs: tuple[str, ...]) -> "System":
        return cls.of(Equations.plain(inputs))

    @classmethod
    def of(cls, equations: Equations) -> "System":
        """Refuses what is not linear in the fields."""
        if equations.signals:
            raise ValueError(
                f"The operator has the signals {listed(equations.signals)}, which ODERegressor "
                "reads. For a GP estimator, make each an output, and list it in `given`."
            )
        outputs = {
            name: _form(equations.definitions.get(name, name), expression, equations.fields)
            for name, expression in equations.outputs.items()
        }
        constraints = tuple(
            Constraint(r.text, _form(r.text, r.residual, equations.fields), r.place)
            for r in equations.relations
        )
        settings = equations.parameters, constraints, equations.domain
        return cls(equations.inputs, equations.fields, outputs, *settings)


def _form(text: str, expression: Expression, fields: tuple[str, ...]) -> LinearForm:
    derivatives = {
        name: (fields[i], orders) for name, (i, orders) in derivatives_in(expression).items()
    }
    if (split := linear_in(expression, derivatives)) is None:
        involved = dict.fromkeys(field for field, _ in derivatives.values())
        raise ValueError(
            f"{quoted(text)} is nonlinear in {listed(involved)}, and a GP estimator needs it to be "
            "linear. Use ODERegressor for an initial-value problem. Otherwise linearise the term "
            "and add a discrepancy, or use KennedyOHaganRegressor."
        )
    terms = {derivatives[name]: coefficient for name, coefficient in split[0].items()}
    return LinearForm(tuple(sorted(terms.items())), split[1])
