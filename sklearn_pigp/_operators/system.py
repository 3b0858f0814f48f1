"""Equations restated as linear forms in the fields.

A linear form of a Gaussian process is another Gaussian process (Raissi, Perdikaris and Karniadakis,
2017, "Machine Learning of Linear Differential Equations Using Gaussian Processes"). A nonlinear
term g is therefore replaced by its tangent at ū, a guess at the fields: g(u) ≈ g(ū) + J(ū)(u − ū),
where J is the slope of g. This is the Gauss–Newton method of Chen, Hosseini, Owhadi and Stuart
(2021, "Solving and Learning Nonlinear PDEs with Gaussian Processes").

Signals and ū are known functions, so forms treat them as further inputs: extra columns of a point,
after the true inputs.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from .._autodiff import Expression, constant, derivative, linear_in, substitute
from ..priors._rule import Quantity
from .graph import Channel, Equations, channels_in, derivatives_in, input_symbol
from .terms import Derivative, LinearForm


@dataclass(frozen=True)
class Constraint:
    """A law or condition: `form` is zero wherever the inputs in `place` take their values.

    A law has an empty place. `text` is the user's own wording, for messages.
    """

    text: str
    form: LinearForm
    place: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class System:
    """The counterpart of `Equations` in which each output, law and condition is a linear form.

    A point has a column for each input, then for each of `channels`, and then for each of
    `expanded`. The forms in `expanded` are the values and derivatives of ū that the other forms
    depend on.
    """

    inputs: tuple[str, ...]
    fields: tuple[str, ...]
    outputs: Mapping[str, LinearForm]
    parameters: Mapping[str, Quantity] = field(default_factory=dict)
    constraints: tuple[Constraint, ...] = ()
    domain: Mapping[str, Any] = field(default_factory=dict)
    signals: Mapping[str, str] = field(default_factory=dict)
    channels: tuple[Channel, ...] = ()
    expanded: tuple[LinearForm, ...] = ()

    @classmethod
    def plain(cls, inputs: tuple[str, ...]) -> "System":
        """The system of ordinary regression: one field, y, and no equation."""
        return cls.of(Equations.plain(inputs))

    @classmethod
    def of(cls, equations: Equations) -> "System":
        """Restate equations as linear forms, linearising any nonlinear terms."""
        channels, expanded = equations.channels, list[Derivative]()
        outputs = {name: _form(e, equations, expanded) for name, e in equations.outputs.items()}
        constraints = tuple(
            Constraint(r.text, _form(r.residual, equations, expanded), r.place)
            for r in equations.relations
        )
        about = tuple(LinearForm(((key, constant(1.0)),)) for key in expanded)
        settings = equations.parameters, constraints, equations.domain, equations.signals
        return cls(equations.inputs, equations.fields, outputs, *settings, channels, about)

    @property
    def laws(self) -> list[Constraint]:
        """The constraints that hold everywhere in the domain, as opposed to conditions."""
        return [constraint for constraint in self.constraints if not constraint.place]

    @property
    def channel_columns(self) -> range:
        """The columns of a point that hold the signals."""
        return range(len(self.inputs), len(self.inputs) + len(self.channels))

    @property
    def expanded_columns(self) -> range:
        """The columns of a point that hold ū and its derivatives."""
        return range(self.channel_columns.stop, self.channel_columns.stop + len(self.expanded))

    def is_linearised(self, form: LinearForm) -> bool:
        """Whether a form depends on ū, because it stands for a nonlinear term."""
        return any(input_symbol(column).symbols & form.symbols for column in self.expanded_columns)


def _form(expression: Expression, equations: Equations, expanded: list[Derivative]) -> LinearForm:
    """An expression as a linear form, which is linearised about ū if need be.

    Only the derivatives of fields that enter nonlinearly are needed of ū, and these are appended to
    `expanded` unless they are there already.
    """
    n_inputs = len(equations.inputs)
    if channels := channels_in(expression):
        columns = {name: input_symbol(n_inputs + index) for name, index in channels.items()}
        expression = substitute(expression, columns)
    keys = {n: (equations.fields[i], o) for n, (i, o) in derivatives_in(expression).items()}
    if (split := linear_in(expression, keys)) is None:
        slopes = {name: derivative(expression, name) for name in keys}
        inner = [name for name in keys if any(name in slope.symbols for slope in slopes.values())]
        # Inside a step a field has no slope, and yet it matters.
        inner += [name for name in keys if not slopes[name] and name not in inner]
        expanded += [keys[name] for name in inner if keys[name] not in expanded]
        first = n_inputs + len(equations.channels)
        about = {name: input_symbol(first + expanded.index(keys[name])) for name in inner}
        slopes = {name: with_values(slope, about) for name, slope in slopes.items() if slope}
        known = with_values(expression, dict.fromkeys(keys, constant(0.0)) | about)
        for name in set(inner) & set(slopes):
            known -= slopes[name].whole() * about[name]
        split = slopes, known
    terms = {keys[name]: coefficient for name, coefficient in split[0].items()}
    return LinearForm(tuple(sorted(terms.items())), split[1])


def with_values(expression: Expression, values: Mapping[str, Expression]) -> Expression:
    """Substitute `values` for symbols. An expression that has none of them is left untouched."""
    return substitute(expression, values) if expression.symbols & set(values) else expression
