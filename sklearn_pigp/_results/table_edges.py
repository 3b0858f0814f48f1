"""Report a solution that goes beyond the ends of a table, where the table is only a guess."""

from collections.abc import Iterable, Mapping

import numpy as np

from .._autodiff.piecewise import Piecewise
from .._base.finding import Finding
from .._base.types import Array


class Tuning:
    # As a share of a table's range: an overshoot that the solver's or the fit's errors can explain.
    slack = 1e-3


def beyond_tables(
    tables: Mapping[str, Piecewise], uses: Iterable[tuple[str, Array]]
) -> list[Finding]:
    """Report each table whose argument leaves its range. A use is a name and argument's values."""
    findings = {}
    for name, values in uses:
        (low, high), values = tables[name].knots[[0, -1]], values[np.isfinite(values)]
        excess = np.maximum(low - values, values - high)
        if excess.max(initial=0) > Tuning.slack * (high - low):
            message = (
                f"The solution takes the argument of {name!r} to {values[excess.argmax()]:.4g}, "
                f"outside its table, which runs from {low:g} to {high:g}. There it keeps its end "
                "value. Extend the table, with that value if it is right, or check the units."
            )
            findings[name] = Finding("misfit", (), message)
    return list(findings.values())
