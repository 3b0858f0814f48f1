"""From the text of equations to one graph of expressions, and its linear view."""

from .graph import Equations, input_symbol
from .operator import DifferentialOperator
from .system import Constraint, System
from .terms import LinearForm
from .warp import Warp

__all__ = [
    "Constraint",
    "DifferentialOperator",
    "Equations",
    "LinearForm",
    "System",
    "Warp",
    "input_symbol",
]
