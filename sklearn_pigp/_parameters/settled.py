"""What fitting has decided about the parameters, beyond the user's settings."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from ..priors import Prior


@dataclass(frozen=True)
class Settled:
    """`priors` take the place of those that the settings imply.

    `magnitudes` says roughly where a parameter lies, if its prior is too wide to tell.
    """

    priors: Mapping[str, Prior] = field(default_factory=dict)
    magnitudes: Mapping[str, float] = field(default_factory=dict)

    def with_priors(self, priors: Mapping[str, Prior]) -> Settled:
        return replace(self, priors={**self.priors, **priors})
