"""The parameters, likelihoods and added processes of an initial-value problem."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from .._base.messages import check_choice, listed, suggestion
from .._data.readings import Readings, Summary
from .._operators import DifferentialOperator, Equations, LinearForm, System
from .._parameters.space import Parameter, ParameterSpace
from .._problem.runs import Specification
from .._processes.processes import Processes, added_formulas, by_name, check_keys
from .._processes.scales import DETAIL, Scales
from ..priors import ByGroup, LogNormal, Normal
from .flow import Flow
from .hints import Hints
from .integrator import Integrator
from .likelihoods import LIKELIHOODS, Likelihood

# Noise cannot be told from the integrator's own error below this multiple of its tolerance.
_RESOLUTION = 3.0


@dataclass(frozen=True)
class ODESettings:
    """The estimator's settings that shape the model, as the user gave them."""

    initial: Any = None
    likelihood: Any = "normal"
    noise: Any = None
    discrepancy: Any = None
    bias: Any = None
    rtol: float = 1e-6

    def __post_init__(self) -> None:
        if not isinstance(self.rtol, Real) or not 1e-13 <= self.rtol <= 1e-2:
            raise ValueError(f"rtol must lie between 1e-13 and 1e-2, not {self.rtol!r}.")


@dataclass(frozen=True, kw_only=True)
class ODESpecification(Specification):
    """All that shapes the model of an initial-value problem."""

    operator: DifferentialOperator
    settings: ODESettings
    hints: Hints = field(default_factory=Hints)

    @cached_property
    def equations(self) -> Equations:
        return self.operator._equations()

    @cached_property
    def flow(self) -> Flow:
        return Flow.of(self.equations)

    @cached_property
    def model(self) -> "ODEModel":
        return ODEModel(self)

    @property
    def space(self) -> ParameterSpace:
        return self.model.space


class ODEModel(Processes):
    """The processes are the discrepancies and biases, which act on the log under "lognormal"."""

    def __init__(self, spec: ODESpecification) -> None:
        equations, flow, settings, layout = spec.equations, spec.flow, spec.settings, spec.layout
        summary, hints = spec.summary, spec.hints
        self.flow, self.outputs = flow, tuple(equations.outputs)
        self._summary, self._hints = summary, hints
        chosen = by_name("likelihood", settings.likelihood, self.outputs)
        self.families = {output: name or "normal" for output, name in chosen.items()}
        for output, family in self.families.items():
            check_choice(f"The likelihood of {output!r}", family, LIKELIHOODS)
        sizes = zip(self.outputs, summary.sizes.tolist(), strict=True)
        self.sizes = {name: size or hints.sizes.get(name, 1.0) for name, size in sizes}

        forms = {name: LinearForm.of(name, 1) for name in self.outputs}
        plain = System(equations.inputs, self.outputs, forms)
        box, known = (summary.low, summary.high), {DETAIL: hints.detail}
        self.scales = Scales(plain, self._on_noise_scale(), box, {}, known=known)
        formulas = added_formulas(settings, plain, self.scales, layout.measurable)
        for output in {name.partition(".")[2] for name in formulas}:
            if self.families[output] not in ("normal", "lognormal"):
                raise ValueError(
                    f'A discrepancy or bias needs the likelihood "normal" or "lognormal", but '
                    f"{output!r} has {self.families[output]!r}. Change one or the other."
                )
        parameters = [
            *(Parameter(name, "physical", q) for name, q in equations.parameters.items()),
            *(
                self._initial(state, ByGroup() if given is None and layout.groups else given)
                for state, given in read_initial(flow, settings.initial).items()
            ),
            *(parameter for formula in formulas.values() for parameter in formula.parameters),
            *self._noises(settings.noise),
        ]
        super().__init__(1, formulas, ParameterSpace(parameters, spec.settled))
        self.floors = {name: _RESOLUTION * settings.rtol * self._noise_size(name) for name in forms}
        learned = [name for name in flow.parameters if name in self.space.varying]
        self.moving = np.array([self.space.names.index(name) for name in learned], dtype=int)
        self.integrator = Integrator(flow, equations.signals, learned)

    def likelihood(self, output: str) -> Likelihood:
        return LIKELIHOODS[self.families[output]]

    def is_logged(self, output: str) -> bool:
        return self.families[output] == "lognormal"

    def noise_names(self, output: str) -> list[str]:
        return [f"noise.{output}{ending}" for ending in self.likelihood(output).settings]

    def noise_columns(self, output: str) -> list[int]:
        """Where a parameter vector holds the settings of an output's likelihood."""
        names = self.noise_names(output)
        if not set(names) <= set(self.space.names):
            raise ValueError(
                f"The noise of {output!r} is unknown, because the fit had no readings of it. Fix "
                f"{listed(name[6:] for name in names)} in `noise`, or fit with such readings."
            )
        return [self.space.names.index(name) for name in names]

    def check_readings(self, readings: Readings) -> None:
        """Refuse readings that the likelihood cannot produce."""
        for index in np.unique(readings.outputs):
            own, output = readings[readings.outputs == index], self.outputs[index]
            likelihood, family = self.likelihood(output), self.families[output]
            for row in np.flatnonzero(~likelihood.accepts(own.values))[:1]:
                raise ValueError(
                    f"Row {own.rows[row]} reads {own.values[row]:g} for {output!r}, but under the "
                    f"likelihood {family!r} each reading must be {likelihood.demand}. Set it to "
                    'NaN, or choose another likelihood, such as "combined".'
                )
            if not likelihood.settings and (own.scales != 1).any():
                raise ValueError(
                    f'{output!r} is "poisson", which has no noise for noise_scale to scale.'
                )
        for row in readings.rows[readings.scales == 0][:1]:
            raise ValueError(
                f"noise_scale is 0 in row {row}, but an integrated curve cannot be made to pass "
                "through a reading. Give a known start as a condition, or use a small scale."
            )

    def _noise_size(self, output: str) -> float:
        if self.is_logged(output):
            return self._hints.log_spreads.get(output, 1.0)
        return 2.0 if self.likelihood(output).is_count else self.sizes[output]

    def _on_noise_scale(self) -> Summary:
        """A summary with the spreads against which noise and added processes are measured."""
        count = np.maximum(self._summary.count, 1)
        spreads = np.array([self._noise_size(output) for output in self.outputs])
        return replace(self._summary, count=count, mean=0 * spreads, squares=count * spreads**2)

    def _initial(self, state: str, given: Any) -> Parameter:
        field, *derivatives = state.split(".")
        name, size = f"initial.{state}", self.sizes[field] * self._hints.rate ** len(derivatives)
        if derivatives or field not in self._hints.firsts:
            # Many hidden states are amounts, for which a negative start would be wasted.
            guide = Normal(0.0 if derivatives else size / 2, size / 2)
            return Parameter(name, "initial", given, Normal(0.0, 10 * size), guide)
        first = self._hints.firsts[field]
        if self.is_logged(field) or self.likelihood(field).is_count:
            first = first or 0.5
            return Parameter(name, "initial", given, LogNormal(first, 3.0), LogNormal(first, 0.3))
        reach = math.hypot(size, self._summary.mean[self.outputs.index(field)])
        return Parameter(
            name, "initial", given, Normal(first, 10 * reach), Normal(first, size / 10)
        )

    def _noises(self, setting: Any) -> list[Parameter]:
        keys = [o + ending for o in self.outputs for ending in self.likelihood(o).settings]
        if isinstance(setting, Mapping):
            for key in set(setting) & (set(self.outputs) - set(keys)):
                raise ValueError(f'noise names {key!r}, but "poisson" has no noise. Remove it.')
            check_keys("noise", list(setting), keys)
        else:
            setting = dict.fromkeys(self.outputs, setting)
        parameters = []
        for key in keys:
            output, given = key.partition(".")[0], setting.get(key)
            if self._summary.count[self.outputs.index(output)] or isinstance(given, Real):
                # One shared name, as in noise="noise.P", ties every other output to it.
                given = None if isinstance(given, str) and given == f"noise.{key}" else given
                relative = LogNormal(0.1, 1.5), LogNormal(0.2, 0.5)
                parameters.append(
                    self.scales.noise(output, given)
                    if key == output
                    else Parameter(f"noise.{key}", "noise", given, *relative)
                )
        return parameters


def read_initial(flow: Flow, setting: Any) -> dict[str, Any]:
    """The setting for each state that the conditions leave open."""
    if setting is not None and not isinstance(setting, Mapping):
        example = {next(iter(flow.states)): 1.0}
        raise ValueError(f"initial must be a dict by state, such as {example}, not {setting!r}.")
    for state in setting or {}:
        if state not in flow.states:
            raise ValueError(
                f"initial names {state!r}, but the states are {listed(flow.states)}."
                + suggestion(state, flow.states)
            )
        if state not in flow.open_states:
            raise ValueError(
                f"initial names {state!r}, which the operator's conditions already fix. Keep one."
            )
    return {state: (setting or {}).get(state) for state in flow.open_states}
