"""The joint Gaussian-process prior that the equations, kernels and settings describe.

The fields, discrepancies and biases are independent Gaussian processes. Each output is a form: a
linear combination of their derivatives, plus a known term. That determines the mean of every output
and the covariance of every pair (Spitieris and Steinsland, "Bayesian Calibration of Imperfect
Computer Models using Physics-Informed Priors"). This module declares the processes and their
parameters, and turns readings into rows. The covariances are computed in `_processes`.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._autodiff import Level, constant, symbol
from ..._base.types import Array
from ..._data.readings import Readings, Summary
from ..._data.signals import Signals
from ..._operators import LinearForm, System, Warp, input_symbol
from ..._operators.parsing import as_list
from ..._parameters.settled import Settled
from ..._parameters.space import Parameter, ParameterSpace
from ..._problem.queries import PARTS
from ..._processes.kernel_formula import KernelFormula
from ..._processes.processes import Processes, added_formulas, by_name, check_measurable
from ..._processes.rows import Rows
from ..._processes.scales import Scales
from ...kernels import RBF
from ...priors import LogNormal, Normal
from ...priors._rule import read_quantity, ungrouped
from .expansion import Expansion, Mean, values_at
from .signal_values import signal_values


@dataclass(frozen=True)
class Assumptions:
    """The estimator's settings that shape the model, as the user gave them."""

    kernel: Any = None
    mean: Any = None
    noise: Any = None
    discrepancy: Any = None
    bias: Any = None
    given: Any = None


@dataclass(frozen=True)
class KnownFunctions:
    """The known functions that appear in the forms' coefficients: the signals, and ū.

    Attributes
    ----------
    signals, planned
        The signals of the fit, and any newer ones that laws and predictions use in their place.
    expansions
        For each run, ū: the guess at the fields about which nonlinear terms are linearised.
    author
        The model whose covariances ū is made of, if that is another model.
    """

    signals: Signals | None = None
    planned: Signals | None = None
    expansions: tuple[Expansion, ...] = ()
    author: "Model | None" = None

    def signals_for(self, *, planned: bool) -> Signals:
        """The newer signals if they are asked for and exist, and otherwise those of the fit."""
        return (planned and self.planned) or self.signals or Signals.none()


class Model(Processes):
    """Independent processes (fields, discrepancies, biases) and the outputs that they make.

    The model's `system`, `summary` and `scales` are in the coordinates of `warp`. `locate` takes
    points from the user's units into those coordinates.

    Parameters
    ----------
    measurable
        The outputs that y has a place for.
    box
        The lowest and highest inputs, over both the readings and the domain.
    settled
        The priors, magnitudes and fixed values that fitting has chosen so far.
    known
        Hints for the default priors, by name: typical values of the signals' columns, sizes for
        unmeasured fields, and the shortest length scale of a long record.
    """

    def __init__(
        self,
        system: System,
        assumptions: Assumptions,
        summary: Summary,
        measurable: Sequence[str],
        box: tuple[Array, Array],
        settled: Settled,
        warp: Warp | None = None,
        known: Mapping[str, Any] | None = None,
    ) -> None:
        self._arguments = system, assumptions, summary, measurable, box, settled, warp, known
        self.warp, self.functions = warp or Warp(), KnownFunctions()
        system, (low, high) = self.warp.of_system(system), self.warp.forward(np.array(box))
        ranges = {n: self.warp.forward(getattr(summary, n)) for n in ("low", "high", "centroid")}
        self.system, self.summary = system, replace(summary, **ranges)
        self.outputs = tuple(system.outputs)
        self.given = tuple(as_list(assumptions.given))
        check_measurable("given", self.given, self.outputs, measurable)
        physical = [Parameter(name, "physical", q) for name, q in system.parameters.items()]
        typical = typical_values(system.parameters, settled)
        self.scales = Scales(system, self.summary, (low, high), typical, self.given, known)
        formulas, self.means = self._field_formulas(assumptions.kernel), {}
        formulas |= added_formulas(assumptions, system, self.scales, measurable)
        kernel_parameters = [p for formula in formulas.values() for p in formula.parameters]
        means, noises = self._declare_means(assumptions.mean), self._noises(assumptions.noise)
        space = ParameterSpace([*physical, *kernel_parameters, *means, *noises], settled)
        super().__init__(len(system.inputs), formulas, space, self.means)

    def __reduce__(self) -> tuple[Any, ...]:
        # Workers rebuild the model, since recorded programs do not pickle.
        return type(self), self._arguments, {"functions": self.functions}

    def with_functions(self, functions: KnownFunctions) -> Self:
        """A copy with other signals or another ū, which shares this model's recorded programs."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), functions=functions)
        return copy

    def locate(self, places: Array, runs: Array | None = None, *, planned: bool = False) -> Array:
        """Turn `places` in the user's inputs into the points at which forms are evaluated.

        A point has the warped inputs, then a column for each signal's channel, then one for each
        derivative of ū. `runs` gives each place's run, and `planned` asks for the newer signals.
        """
        system, points = self.system, self.warp.forward(places)
        if not system.channels and not system.expanded:
            return points
        runs = np.zeros(len(places), dtype=int) if runs is None else runs
        signals = self.functions.signals_for(planned=planned)
        about = np.empty((len(places), len(system.expanded)))
        for run in np.unique(runs) if system.expanded else []:
            where = np.flatnonzero(runs == run)
            about[where] = self.values_of(self.expansion(run), points[where])
        return np.hstack([points, signal_values(system, signals, places[:, 0], runs), about])

    def values_of(self, expansion: Expansion, points: Array) -> Array:
        """The derivatives of a ū that the forms use, at `points`: shape (points, derivatives)."""
        with np.errstate(all="ignore"):
            forms, author = self.system.expanded, self.functions.author or self
            return np.column_stack([values_at(author, expansion, f, points) for f in forms])

    def expansion(self, run: int) -> Expansion:
        """A run's ū. If it has none yet, each field is taken to be a constant."""
        if run < len(self.functions.expansions) and self.functions.expansions[run]:
            return self.functions.expansions[run]
        theta = self.space.central_theta()[0]
        return (Mean(share=1.0, theta=self.with_safe_means(theta, self.system.fields), terms=[]),)

    def with_safe_means(self, theta: Array, fields: Iterable[str]) -> Array:
        """Copy `theta`, with the means of `fields` at levels that are safe to linearise about."""
        theta = theta.copy()
        for field in fields:
            theta[self.space.names.index(f"mean.{field}")] = self.scales.first_level(field)
        return theta

    def kept_priors(self) -> Array:
        """Mark the learned parameters whose default priors hold even under "mle".

        These are the mean and the kernel settings of each field that is under a law or feeds a
        `given` output. The likelihood alone would shrink such a field's amplitude to nothing.
        """
        names = {f"mean.{field}" for field in self.scales.driven}
        names |= {p.name for field in self.scales.driven for p in self.formulas[field].parameters}
        by_name = self.space.by_name
        return np.array([n in names and by_name[n].given is None for n in self.space.learned])

    def fitted_kernel(self, values: Mapping[str, float]) -> Any:
        """The field's kernel with numbers for all its settings, or a dict of several fields'."""
        kernels = {field: self.formulas[field].fitted(values) for field in self.system.fields}
        return kernels if len(kernels) > 1 else kernels[self.system.fields[0]]

    def form(self, output: str, component: str = "reading") -> LinearForm:
        """The form of an output, or of one `component` of it, such as its physics alone."""
        physics, added = self.system.outputs[output], self.added_form(output, component)
        if "physics" not in PARTS[component]:
            return added
        return LinearForm.sum([physics, added]) if added.terms else physics

    def noise_of(self, output: str) -> str:
        """The name of an output's noise parameter. It is an error if the model has none."""
        if f"noise.{output}" not in self.space.by_name:
            raise ValueError(
                f"The noise of {output!r} is unknown, because the fit had no readings of it. Fix "
                f"it with noise={{{output!r}: value}}, or fit with such readings."
            )
        return f"noise.{output}"

    def is_noise_free(self, rows: Rows) -> bool:
        """Whether the rows are exact, or have a noise level that is fixed at zero."""
        return rows.noise is None or self.space.fixed_value(rows.noise) == 0

    def is_exact(self, readings: Readings) -> Array:
        """Mark readings with a noise scale of zero, and those of a noise-free `given` output."""
        exact = readings.scales == 0
        for output in self.given:
            name = f"noise.{output}"
            if name in self.space.by_name and self.space.fixed_value(name) == 0:
                exact |= readings.outputs == self.outputs.index(output)
        return exact

    def exact_of(self, readings: Readings) -> Readings:
        """The exact readings alone, all with their noise scale set to zero."""
        exact = readings[self.is_exact(readings)]
        return replace(exact, scales=np.zeros(len(exact)))

    def rows(self, readings: Readings) -> list[Rows]:
        """Turn readings into rows, grouped by output, with the exact ones apart from the noisy."""
        groups, exact = [], self.is_exact(readings)
        points = self.locate(readings.points, readings.runs)
        for index, output in enumerate(self.outputs):
            for noisy in (False, True):
                chosen = (readings.outputs == index) & (exact != noisy)
                if len(part := readings if chosen.all() else readings[chosen]):
                    noise = self.noise_of(output) if noisy else None
                    known = output in self.given or not noisy
                    own = points if part is readings else points[chosen]
                    data = own, part.values, part.scales**2
                    groups.append(Rows(output, self.form(output), *data, noise, known, part))
        return groups

    def _field_formulas(self, setting: Any) -> dict[str, KernelFormula]:
        """Read the `kernel` setting, and check that each field is as smooth as its forms need."""
        system, scales, formulas = self.system, self.scales, {}
        for field, kernel in by_name("kernel", setting, system.fields).items():
            prefix = "kernel" if len(system.fields) == 1 else f"kernel.{field}"
            kernel = RBF() if kernel is None else kernel
            formulas[field] = KernelFormula(kernel, field, prefix, system.inputs, scales)
        constraints = [(constraint.text, constraint.form) for constraint in system.constraints]
        for user, form in [*system.outputs.items(), *constraints]:
            for (field, orders), _ in form.terms:
                formulas[field].check_smoothness(user, field, orders)
        return formulas

    def _declare_means(self, setting: Any) -> list[Parameter]:
        """Read the `mean` setting into `self.means`, and return the parameters that it needs."""
        parameters = []
        for field, given in by_name("mean", setting, self.system.fields).items():
            linear = isinstance(given, str) and given == "linear"
            parameters.append(self.scales.mean(field, None if linear else given))
            self.means[field] = symbol(parameters[-1].name, Level.PARAMETER)
            for index, centre in enumerate(self.summary.centroid if linear else []):
                parameters.append(self.scales.slope(field, index))
                offset = (input_symbol(index) - constant(centre)).whole()
                self.means[field] += symbol(parameters[-1].name, Level.PARAMETER) * offset
        return parameters

    def _noises(self, setting: Any) -> list[Parameter]:
        """Read the `noise` setting. An unmeasured output gets a parameter only if it is fixed."""
        parameters = []
        for index, (output, given) in enumerate(by_name("noise", setting, self.outputs).items()):
            if isinstance(given, str) and given in self.outputs:
                raise ValueError(
                    f"The noise of {output!r} is the output {given!r}, but a GP estimator takes no "
                    "formula for its noise. Pass noise_scale to fit, or use ODERegressor."
                )
            is_fixed = isinstance(read_quantity(f"noise.{output}", given), float)
            if self.summary.noisy_count[index] or is_fixed:
                # One shared name, as in noise="noise.P", ties every other output to it.
                own = isinstance(given, str) and given == f"noise.{output}"
                parameters.append(self.scales.noise(output, None if own else given))
            elif self.summary.count[index]:
                parameters.append(self.scales.noise(output, 0.0))
        return parameters


def typical_values(physical: Mapping[str, Any], settled: Settled) -> dict[str, Any]:
    """A number or a prior for each physical parameter, from which to judge the sizes of terms.

    A settled magnitude replaces a vague prior. A parameter that is tied to another takes that one's
    entry, or 1 if the other is not physical.
    """
    given = {name: ungrouped(quantity) for name, quantity in physical.items()}
    for name, size in settled.magnitudes.items():
        given[name] = LogNormal(size, 2.0) if size > 0 else Normal(size, -size)
    for _ in physical:
        given = {n: given.get(q, q) if isinstance(q, str) else q for n, q in given.items()}
    return {n: np.float64(1) if isinstance(q, str) else q for n, q in given.items()}
