"""Record autograd's derivatives once, simplify them, and replay them as array programs."""

from .evaluation import evaluate
from .expression import Expression, Level, constant, symbol
from .primitives import unexpanded
from .program import Program
from .recording import derivative, record, substitute
from .structure import calls_in, linear_in

__all__ = [
    "Expression",
    "Level",
    "Program",
    "calls_in",
    "constant",
    "derivative",
    "evaluate",
    "linear_in",
    "record",
    "substitute",
    "symbol",
    "unexpanded",
]
