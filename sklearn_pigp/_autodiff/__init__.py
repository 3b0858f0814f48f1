"""Record autograd's derivatives once, simplify them, and replay them as array programs."""

from .._operators.gates import gated
from . import primitives as functions
from .evaluation import evaluate
from .expression import Expression, Level, constant, symbol
from .primitives import unexpanded
from .program import Program
from .recording import derivative, record, substitute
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
    "gated",
    "jumps_with",
    "linear_in",
    "record",
    "substitute",
    "symbol",
    "unexpanded",
]
