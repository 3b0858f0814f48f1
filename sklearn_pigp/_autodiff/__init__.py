"""Record autograd's derivatives once, simplify them, and replay them as array programs."""

from . import functions
from .expression import Expression, Level, constant, symbol
from .program import Program
from .recording import derivative, evaluate, record, substitute, unexpanded
from .structure import calls_in, jumps_with, linear_in

__all__ = [
    "Expression",
    "Level",
    "Program",
    "calls_in",
    "constant",
    "derivative",
    "evaluate",
    "functions",
    "jumps_with",
    "linear_in",
    "record",
    "substitute",
    "symbol",
    "unexpanded",
]
