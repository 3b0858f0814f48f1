"""Record autograd's derivatives once, simplify them, and replay them as array programs.

Autograd retraces a function at every call, which is too slow for the high derivatives of a kernel.
So `record` traces a function once into an `Expression`, a simplified symbolic form. `derivative`
has autograd differentiate an expression, records the result and checks it numerically. A `Program`
then evaluates an expression and its gradient over many rows of data, without autograd.
"""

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
