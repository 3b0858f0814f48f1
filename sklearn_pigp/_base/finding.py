"""The record in which any layer states a doubt about a fit."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    """One reason not to trust a fit.

    Attributes
    ----------
    kind : {"convergence", "at_bound", "unidentified", "misfit", "confounded", "outlier"}
        What sort of problem it is.
    parameters : tuple of str
        The parameters that it concerns.
    message : str
        What was seen, and what to do next.
    """

    kind: str
    parameters: tuple[str, ...]
    message: str
