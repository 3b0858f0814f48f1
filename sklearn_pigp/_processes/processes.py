"""A model's Gaussian processes, and the checks of settings that are given by output or field."""

from collections.abc import Mapping, Sequence
from typing import Any

from .._autodiff import Expression, Program
from .._base.messages import listed, suggestion
from .._operators import LinearForm, System
from .._parameters.space import ParameterSpace
from .._problem.queries import ADDED, PARTS
from .covariance import covariance_program, mean_program
from .kernel_formula import KernelFormula
from .scales import Scales


class Processes:
    """Independent Gaussian processes by name, with programs for their means and covariances.

    `formulas` holds each process's kernel. A process that is not in `means` has mean zero. A
    discrepancy or bias is a process too, with a name such as "discrepancy.y".
    """

    def __init__(
        self,
        n_inputs: int,
        formulas: dict[str, KernelFormula],
        space: ParameterSpace,
        means: dict[str, Expression] | None = None,
    ) -> None:
        self.n_inputs = n_inputs
        self.formulas = formulas
        self.space = space
        self.means = means or {}
        self.kernels = {(name, name): formula.expression for name, formula in formulas.items()}
        self._programs: dict[Any, Program] = {}

    def parts(self, output: str) -> list[str]:
        """Which of "discrepancy" and "bias" are added to an output."""
        return [part for part in ADDED if f"{part}.{output}" in self.formulas]

    def parts_by_output(self, outputs: Sequence[str]) -> dict[str, list[str]]:
        """`parts` for each of the outputs that has any."""
        return {output: parts for output in outputs if (parts := self.parts(output))}

    def added_form(self, output: str, component: str = "reading") -> LinearForm:
        """The sum of an output's discrepancy and bias, so far as `component` includes them."""
        parts = (part for part in self.parts(output) if part in PARTS[component])
        return LinearForm.sum(self.process_form(f"{part}.{output}") for part in parts)

    def process_form(self, process: str) -> LinearForm:
        """The form that is just this process's value."""
        return LinearForm.of(process, self.n_inputs)

    def covariance(self, left: LinearForm, right: LinearForm, *, slopes: bool = False) -> Program:
        """The program for the covariance between two forms.

        With `slopes`, it also differentiates in each lag, and then in each input of `left`.
        """
        key = left, right, slopes
        if key not in self._programs:
            kernels, n_axes = tuple(self.kernels.items()), self.n_inputs if slopes else 0
            names, varying = self.space.names, self.space.varying
            self._programs[key] = covariance_program(left, right, kernels, names, varying, n_axes)
        return self._programs[key]

    def mean(self, form: LinearForm) -> Program:
        """The program for a form's prior mean."""
        if form not in self._programs:
            means, space = tuple(self.means.items()), self.space
            self._programs[form] = mean_program(form, means, space.names, space.varying)
        return self._programs[form]


def added_formulas(
    settings: Any, system: System, scales: Scales, measurable: Sequence[str]
) -> dict[str, KernelFormula]:
    """The kernels that the settings `discrepancy` and `bias` ask for, by process name.

    A kernel that is given without an output's name goes to the first field.
    """
    formulas = {}
    for part in ADDED:
        setting = getattr(settings, part)
        by_output = setting if isinstance(setting, Mapping) else {system.fields[0]: setting}
        kernels = {output: k for output, k in by_output.items() if k is not None}
        check_measurable(part, list(kernels), tuple(system.outputs), measurable)
        for output, kernel in kernels.items():
            name = f"{part}.{output}"
            formulas[name] = KernelFormula(kernel, name, name, system.inputs, scales)
    return formulas


def check_measurable(
    setting: str, names: Sequence[str], outputs: Sequence[str], measurable: Sequence[str]
) -> None:
    """Refuse a setting that names an unknown output, or an output that y does not hold."""
    check_keys(setting, names, outputs)
    for name in names:
        if name not in measurable:
            example = f", as in {setting}={{{measurable[0]!r}: RBF()}}" * (setting in ADDED)
            raise ValueError(
                f"{setting} applies to {name!r}, but y holds only {listed(measurable)}. Name a "
                f"measured output{example}."
            )


def by_name(setting: str, value: Any, names: Sequence[str]) -> dict[str, Any]:
    """A setting's value for each name: from a dict, with None if missing, or one for all."""
    if not isinstance(value, Mapping):
        return dict.fromkeys(names, value)
    check_keys(setting, list(value), names)
    return {name: value.get(name) for name in names}


def check_keys(setting: str, keys: Sequence[str], names: Sequence[str]) -> None:
    """Refuse a setting whose keys are not all among `names`, and suggest a close name."""
    for key in keys:
        if key not in names:
            raise ValueError(
                f"{setting} names {key!r}, which is not among {listed(names)}."
                + suggestion(key, names)
            )
