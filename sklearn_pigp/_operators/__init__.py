"""Turn the text of equations into expressions.

`syntax` parses the text into trees, `roles` decides which names are fields and which are outputs,
and `reader` turns each tree into an expression. `parsing` leads those steps and returns
`Equations`. A `System` restates the equations as linear forms, which is what a Gaussian process
needs.
"""

from .dose import Dose
from .graph import Equations, input_symbol
from .operator import DifferentialOperator
from .system import Constraint, System
from .table import Table
from .terms import LinearForm
from .unknown import Unknown
from .warp import Warp

__all__ = [
    "Constraint",
    "DifferentialOperator",
    "Dose",
    "Equations",
    "LinearForm",
    "System",
    "Table",
    "Unknown",
    "Warp",
    "input_symbol",
]
