"""The parameters, likelihoods and added processes of an initial-value problem."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from .._base.messages import check_choice, listed, suggestion
from .._data.layout import Layout
from .._data.readings import Summary
from .._operators import Equations, LinearForm, System
from .._parameters.settled import Settled
from .._parameters.space import Parameter, ParameterSpace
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


class ODEModel(Processes):
    """The processes are the discrepancies and biases, which act on the log under "lognormal"."""

    def __init__(
        self,
        equations: Equations,
        flow: Flow,
        settings: ODESettings,
        summary: Summary,
        layout: Layout,
        hints: Hints,
        settled: Settled,
    ) -> None:
        self.flow, self.outputs = flow, tuple(equations.outputs)
        self._summary, self._hints = summary, hints
        chosen = by_name("likelihood", settings.likelihood, self.outputs)
        self.families = {output: name or "normal" for output, name in chosen.items()}
        for output, family in self.families.items():
            check_choice(f"The likelihood of {output!r}", family, LIKELIHOODS)
        self.sizes = {name: self._spread(name) for name in self.outputs}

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
        super().__init__(1, formulas, ParameterSpace(parameters, settled))
        self.floors = {name: _RESOLUTION * settings.rtol * self._noise_size(name) for name in forms}
        learned = [name for name in flow.parameters if name in self.space.varying]
        self.moving = np.array([self.space.names.index(name) for name in learned], dtype=int)
        self.integrator = Integrator(flow, equations.signals, learned)

    def likelihood(self, output: str) -> Likelihood:
        return LIKELIHOODS[self.families[output]]

    def is_logged(self, output: str) -> bool:
        return self.families[output] == "lognormal"

    def noise_columns(self, output: str) -> list[int]:
        """Where a parameter vector holds the settings of an output's likelihood."""
        names = [f"noise.{output}{ending}" for ending in self.likelihood(output).settings]
        if not set(names) <= set(self.space.names):
            raise ValueError(
                f"The noise of {output!r} is unknown, because the fit had no readings of it. Fix "
                f"{listed(name[6:] for name in names)} in `noise`, or fit with such readings."
            )
        return [self.space.names.index(name) for name in names]

    def _spread(self, output: str) -> float:
        index, summary = self.outputs.index(output), self._summary
        spread, level = (
            math.sqrt(summary.squares[index] / max(summary.count[index], 1)),
            abs(summary.mean[index]),
        )
        return (spread if spread > 1e-12 * level else level) or self._hints.sizes.get(output, 1.0)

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
