"""What fitting has decided about the parameters, beyond the user's settings."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from ..priors import Prior


@dataclass(frozen=True)
class Settled:
    """Choices that fitting made, which override or add to the user's settings.

    `priors` take the place of those that the settings imply. `magnitudes` says roughly where a
    parameter lies, if its prior is too wide to tell. `fixed` holds parameters at values, though the
    user asked for them to be learned.
    """

    priors: Mapping[str, Prior] = field(default_factory=dict)
    magnitudes: Mapping[str, float] = field(default_factory=dict)
    fixed: Mapping[str, float] = field(default_factory=dict)

    def with_priors(self, priors: Mapping[str, Prior]) -> Settled:
        """Return a copy with these priors added or replaced."""
        return replace(self, priors={**self.priors, **priors})

    def with_fixed(self, values: Mapping[str, float]) -> Settled:
        """Return a copy with these fixed values added or replaced."""
        return replace(self, fixed={**self.fixed, **values})

    def to_state(self) -> dict[str, Any]:
        """The fields to store. An empty `fixed` is left out, so earlier releases can read them."""
        return {name: value for name, value in vars(self).items() if value or name != "fixed"}
