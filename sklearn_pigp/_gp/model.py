"""The joint Gaussian process that equations, kernels and settings describe."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._autodiff import Expression, Level, Program, constant, symbol
from .._base.messages import listed, suggestion
from .._base.types import Array
from .._data.readings import Readings, Summary
from .._operators import LinearForm, System, input_symbol
from .._operators.parsing import as_list
from .._parameters.settled import Settled
from .._parameters.space import Parameter, ParameterSpace
from ..kernels import RBF
from ..priors import LogNormal, Normal
from ..priors._rule import read_quantity
from .covariance import covariance_program, mean_program
from .kernel_formula import KernelFormula
from .rows import Rows
from .scales import Scales

# What each component of an output adds up.
_PARTS = {
    "process": ("physics", "discrepancy"),
    "physics": ("physics",),
    "discrepancy": ("discrepancy",),
    "bias": ("bias",),
    "reading": ("physics", "discrepancy", "bias"),
}


@dataclass(frozen=True)
class Assumptions:
    """The estimator's settings that shape the model, as the user gave them."""

    kernel: Any = None
    mean: Any = None
    noise: Any = None
    discrepancy: Any = None
    bias: Any = None
    given: Any = None


class Model:
    """Independent processes (fields, discrepancies, biases) and the outputs that they make.

    `measurable` lists the outputs that y has a place for; `box` spans the data and the domain.
    """

    def __init__(
        self,
        system: System,
        assumptions: Assumptions,
        summary: Summary,
        measurable: Sequence[str],
        box: tuple[Array, Array],
        settled: Settled,
    ) -> None:
        self._arguments = system, assumptions, summary, measurable, box, settled
        self.system, self.summary = system, summary
        self.outputs = tuple(system.outputs)
        self.given = tuple(as_list(assumptions.given))
        self._check_measurable("given", self.given, measurable)
        physical = [Parameter(name, "physical", q) for name, q in system.parameters.items()]
        self.scales = Scales(system, summary, box, _typical_values(physical, settled), self.given)
        self.formulas = self._formulas(assumptions, measurable)
        self.kernels = {(name, name): f.expression for name, f in self.formulas.items()}
        self.means: dict[str, Expression] = {}
        kernel_parameters = [p for formula in self.formulas.values() for p in formula.parameters]
        means, noises = self._declare_means(assumptions.mean), self._noises(assumptions.noise)
        self.space = ParameterSpace([*physical, *kernel_parameters, *means, *noises], settled)
        self._programs: dict[Any, Program] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        # Workers rebuild the model, since recorded programs do not pickle.
        return type(self), self._arguments

    def guarded(self) -> Array:
        """Marks learned parameters whose default priors hold even under "mle" (see `Scales`)."""
        names = {f"mean.{field}" for field in self.scales.driven}
        names |= {p.name for field in self.scales.driven for p in self.formulas[field].parameters}
        by_name = self.space.by_name
        return np.array([n in names and by_name[n].given is None for n in self.space.learned])

    def fitted_kernel(self, values: Mapping[str, float]) -> Any:
        """The field's kernel with numbers for all its settings, or a dict of several fields'."""
        kernels = {field: self.formulas[field].fitted(values) for field in self.system.fields}
        return kernels if len(kernels) > 1 else kernels[self.system.fields[0]]

    def form(self, output: str, component: str = "reading") -> LinearForm:
        forms = [self.system.outputs[output]] if "physics" in _PARTS[component] else []
        for part in _PARTS[component]:
            if f"{part}.{output}" in self.formulas:
                forms.append(self.process_form(f"{part}.{output}"))
        return forms[0] if len(forms) == 1 else LinearForm.sum(forms)

    def process_form(self, process: str) -> LinearForm:
        return LinearForm.of(process, len(self.system.inputs))

    def covariance(self, left: LinearForm, right: LinearForm, *, slopes: bool = False) -> Program:
        """With `slopes`, the program also differentiates in each lag, then in each left input."""
        key = left, right, slopes
        if key not in self._programs:
            space, n_slopes = self.space, len(self.system.inputs) if slopes else 0
            self._programs[key] = covariance_program(
                left, right, tuple(self.kernels.items()), space.names, space.varying, n_slopes
            )
        return self._programs[key]

    def mean(self, form: LinearForm) -> Program:
        if form not in self._programs:
            means, space = tuple(self.means.items()), self.space
            self._programs[form] = mean_program(form, means, space.names, space.varying)
        return self._programs[form]

    def noise_of(self, output: str) -> str:
        if f"noise.{output}" not in self.space.by_name:
            raise ValueError(
                f"The noise of {output!r} is unknown, because the fit had no readings of it. Fix "
                f"it with noise={{{output!r}: value}}, or fit with such readings."
            )
        return f"noise.{output}"

    def is_noise_free(self, rows: Rows) -> bool:
        return rows.noise is None or self.space.fixed_value(rows.noise) == 0

    def is_exact(self, readings: Readings) -> Array:
        """Marks readings with zero noise scale, and those of a given output with zero noise."""
        exact = readings.scales == 0
        for output in self.given:
            name = f"noise.{output}"
            if name in self.space.by_name and self.space.fixed_value(name) == 0:
                exact |= readings.outputs == self.outputs.index(output)
        return exact

    def rows(self, readings: Readings) -> list[Rows]:
        """Readings grouped by output, the exact ones apart from the noisy."""
        groups, exact = [], self.is_exact(readings)
        for index, output in enumerate(self.outputs):
            for noisy in (False, True):
                chosen = (readings.outputs == index) & (exact != noisy)
                if len(part := readings if chosen.all() else readings[chosen]):
                    noise = self.noise_of(output) if noisy else None
                    known = output in self.given or not noisy
                    data = part.points, part.values, part.scales**2
                    groups.append(Rows(output, self.form(output), *data, noise, known, part))
        return groups

    def _formulas(
        self, assumptions: Assumptions, measurable: Sequence[str]
    ) -> dict[str, KernelFormula]:
        system, scales = self.system, self.scales
        formulas = {}
        for field, kernel in _by_name("kernel", assumptions.kernel, system.fields).items():
            prefix = "kernel" if len(system.fields) == 1 else f"kernel.{field}"
            kernel = RBF() if kernel is None else kernel
            formulas[field] = KernelFormula(kernel, field, prefix, system.inputs, scales)
        for user, form in [
            *system.outputs.items(),
            *((c.text, c.form) for c in system.constraints),
        ]:
            for (field, orders), _ in form.terms:
                formulas[field].check_smoothness(user, field, orders)
        for part in ("discrepancy", "bias"):
            setting = getattr(assumptions, part)
            by_output = setting if isinstance(setting, Mapping) else {system.fields[0]: setting}
            kernels = {output: k for output, k in by_output.items() if k is not None}
            self._check_measurable(part, list(kernels), measurable)
            for output, kernel in kernels.items():
                name = f"{part}.{output}"
                formulas[name] = KernelFormula(kernel, name, name, system.inputs, scales)
        return formulas

    def _declare_means(self, setting: Any) -> list[Parameter]:
        parameters = []
        for field, given in _by_name("mean", setting, self.system.fields).items():
            linear = isinstance(given, str) and given == "linear"
            parameters.append(self.scales.mean(field, None if linear else given))
            self.means[field] = symbol(parameters[-1].name, Level.PARAMETER)
            for index, centre in enumerate(self.summary.centroid if linear else []):
                parameters.append(self.scales.slope(field, index))
                offset = (input_symbol(index) - constant(centre)).whole()
                self.means[field] += symbol(parameters[-1].name, Level.PARAMETER) * offset
        return parameters

    def _noises(self, setting: Any) -> list[Parameter]:
        parameters = []
        for index, (output, given) in enumerate(_by_name("noise", setting, self.outputs).items()):
            is_fixed = isinstance(read_quantity(f"noise.{output}", given), float)
            if self.summary.noisy_count[index] or is_fixed:
                # One shared name, as in noise="noise.P", ties every other output to it.
                own = isinstance(given, str) and given == f"noise.{output}"
                parameters.append(self.scales.noise(output, None if own else given))
            elif self.summary.count[index]:
                parameters.append(self.scales.noise(output, 0.0))
        return parameters

    def _check_measurable(
        self, setting: str, names: Sequence[str], measurable: Sequence[str]
    ) -> None:
        _check_keys(setting, names, self.outputs)
        for name in names:
            if name not in measurable:
                raise ValueError(
                    f"{setting} applies to {name!r}, but y holds only {listed(measurable)}. Name "
                    "a measured output"
                    + (
                        "."
                        if setting == "given"
                        else f", as in {setting}={{{measurable[0]!r}: RBF()}}."
                    )
                )


def _by_name(setting: str, value: Any, names: Sequence[str]) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        return dict.fromkeys(names, value)
    _check_keys(setting, list(value), names)
    return {name: value.get(name) for name in names}


def _check_keys(setting: str, keys: Sequence[str], names: Sequence[str]) -> None:
    for key in keys:
        if key not in names:
            raise ValueError(
                f"{setting} names {key!r}, which is not among {listed(names)}."
                + suggestion(key, names)
            )


def _typical_values(physical: list[Parameter], settled: Settled) -> dict[str, Any]:
    """A number or prior for each physical parameter; 1 if it is tied outside of them."""
    given = {parameter.name: parameter.given for parameter in physical}
    for name, size in settled.magnitudes.items():
        given[name] = LogNormal(size, 2.0) if size > 0 else Normal(size, -size)
    for _ in physical:
        given = {n: given.get(q, q) if isinstance(q, str) else q for n, q in given.items()}
    return {n: np.float64(1) if isinstance(q, str) else q for n, q in given.items()}
