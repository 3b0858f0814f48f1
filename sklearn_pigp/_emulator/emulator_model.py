"""Kennedy and O'Hagan's model: an emulator of a simulator, a discrepancy, and noise.

The emulator η(x, parameters) is one Gaussian process. Each simulation measures it at known
parameters, and each reading measures it at the unknown true ones. So the true parameters enter the
covariance between readings and simulations, and the joint density of both is the likelihood.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import autograd.numpy as anp
import numpy as np

from .._autodiff import Expression, Level, constant, record, substitute, symbol
from .._base.types import Array
from .._data.readings import Readings, Summary
from .._gp.model.gp_model import Assumptions, Model
from .._operators import LinearForm, System, input_symbol
from .._operators.parsing import read_parameters
from .._parameters.settled import Settled
from .._parameters.space import Parameter, ParameterSpace
from .._processes.kernel_formula import KernelFormula
from .._processes.rows import Rows
from .._processes.scales import Scales
from .._processes.symbols import lag_name, other
from ..kernels import RBF
from ..priors import LogNormal, LogUniform

# The name of the emulator as the simulations see it. As the readings see it, it is called "y".
_SIMULATOR = "simulator"


@dataclass(frozen=True)
class Simulations:
    """The calls that were made of the simulator, and their results.

    Attributes
    ----------
    parameters
        The user's number, prior or tie for each of the simulator's parameters.
    varied, logged
        The names of the learned parameters, and of those that enter by their logarithms.
    design
        The varied parameters, or their logarithms, in each simulation: (simulations, varied).
    points
        The inputs at which every simulation was evaluated.
    values
        The simulator's results, of shape (simulations, points).
    """

    parameters: Mapping[str, Any]
    varied: tuple[str, ...]
    logged: tuple[str, ...]
    design: Array
    points: Array
    values: Array


class EmulatorModel(Model):
    """A `Model` whose one field is the emulator. `simulated` holds the simulations as rows.

    It starts as ordinary regression on the inputs, and then replaces the kernels and parameters.
    The emulator's default priors take their scales from the simulations, not from the readings.
    """

    def __init__(
        self,
        system: System,
        assumptions: Assumptions,
        summary: Summary,
        simulations: Simulations,
        settled: Settled,
    ) -> None:
        box = summary.low, summary.high
        plain = replace(assumptions, kernel=None, mean=0.0, noise=None, discrepancy=None)
        super().__init__(system, plain, summary, system.fields, box, Settled())
        self._arguments: tuple[Any, ...] = system, assumptions, summary, simulations, settled

        count, n_points = simulations.values.shape
        inputs = np.tile(simulations.points, (count, 1))
        where = np.hstack([inputs, np.repeat(simulations.design, n_points, 0)])
        ones, zeros = np.ones(len(where)), np.zeros(len(where), dtype=int)
        simulated = Readings(where, zeros, simulations.values.ravel(), ones, zeros, zeros, zeros)
        joint = System.plain((*system.inputs, *simulations.varied))
        spread = Summary.of(simulated, 1)
        scales = Scales(joint, spread, (spread.low, spread.high), {})
        emulator = RBF() if assumptions.kernel is None else assumptions.kernel
        formula = KernelFormula(emulator, "y", "kernel", joint.inputs, scales)
        self.formulas = {"y": formula}
        self.kernels = _emulator_kernels(formula.expression, len(system.inputs), simulations)
        if assumptions.discrepancy is not None:
            name = "discrepancy.y"
            formula = KernelFormula(assumptions.discrepancy, name, name, system.inputs, self.scales)
            self.formulas[name], self.kernels[name, name] = formula, formula.expression
        self.means[_SIMULATOR] = self.means["y"]

        # Simulations have no noise, but a little (a nugget) lets a smooth kernel follow a rougher
        # simulator. Its floor keeps the emulator's posterior from splitting into narrow modes.
        size, nugget = scales.size["y"], f"noise.{_SIMULATOR}"
        priors = LogUniform(1e-3 * size, size), LogNormal(5e-3 * size, 0.5)
        given = read_parameters(simulations.parameters)
        self.space = ParameterSpace(
            [
                *(Parameter(name, "physical", quantity) for name, quantity in given.items()),
                *(p for formula in self.formulas.values() for p in formula.parameters),
                scales.mean("y", assumptions.mean),
                *self._noises(assumptions.noise),
                Parameter(nugget, "nugget", None, *priors),
            ],
            settled,
        )
        form = LinearForm.of(_SIMULATOR, len(system.inputs))
        self.simulated = Rows(_SIMULATOR, form, where, simulated.values, ones, nugget)


def _emulator_kernels(
    kernel: Expression, n_inputs: int, simulations: Simulations
) -> dict[tuple[str, str], Expression]:
    """The emulator's covariance for each pairing of readings ("y") and simulations.

    The `kernel` depends on the distance along each input and each varied parameter. Along a
    parameter, two readings are no distance apart, and a reading is as far from a simulation as the
    unknown value is from the design's.
    """
    unknown = {}
    for index, name in enumerate(simulations.varied, start=n_inputs):
        value = symbol(name, Level.PARAMETER)
        unknown[index] = record(anp.log, value) if name in simulations.logged else value

    def with_lags(lags: dict[int, Expression]) -> Expression:
        replacements = {}
        for index, lag in lags.items():
            replacements[lag_name(index)] = lag.whole()
            replacements[f"sign {index}"] = record(anp.sign, lag)
        return substitute(kernel, replacements)

    return {
        (_SIMULATOR, _SIMULATOR): kernel,
        ("y", "y"): with_lags(dict.fromkeys(unknown, constant(0.0))),
        ("y", _SIMULATOR): with_lags({i: value - other(i) for i, value in unknown.items()}),
        (_SIMULATOR, "y"): with_lags({i: input_symbol(i) - value for i, value in unknown.items()}),
    }
