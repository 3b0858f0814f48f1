"""Record autograd's derivatives once, simplify them, and replay them as array programs."""

from .expression import Expression, Level, constant, symbol
from .program import Program
from .recording import derivative, evaluate, record, substitute, unexpanded

__all__ = [
    "Expression",
    "Level",
    "Program",
    "constant",
    "derivative",
    "evaluate",
    "record",
    "substitute",
    "symbol",
    "unexpanded",
]
