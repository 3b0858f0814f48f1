"""From the text of equations to linear terms."""

from .operator import DifferentialOperator
from .system import Constraint, System
from .terms import LinearForm, input_symbol

__all__ = ["Constraint", "DifferentialOperator", "LinearForm", "System", "input_symbol"]
