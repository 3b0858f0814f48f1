"""Kennedy and O'Hagan's method: a Gaussian process that also explains a simulator's runs."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

from .._gp.emulator import EmulatorModel, Runs
from .._gp.rows import Rows
from .gp import GPProblem


@dataclass(frozen=True, kw_only=True)
class EmulatedProblem(GPProblem):
    kind: ClassVar[str] = "emulated"
    records: ClassVar[Mapping[str, Any]] = {**GPProblem.records, "runs": Runs}

    runs: Runs

    @cached_property
    def model(self) -> EmulatorModel:
        return EmulatorModel(self.system, self.assumptions, self.summary, self.runs)

    @cached_property
    def constraints(self) -> list[Rows]:
        return [self.model.simulated]
