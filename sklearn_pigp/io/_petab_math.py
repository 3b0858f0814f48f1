"""Read the formulas in PEtab's tables. The text goes to `ast.parse`, and is never evaluated."""

import ast
import math
import re

from ._formulas import TIME, Formula, call

_OPERATIONS = {
    ast.Add: "plus",
    ast.Sub: "minus",
    ast.USub: "minus",
    ast.UAdd: "plus",
    ast.Mult: "times",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.Invert: "not",
    ast.And: "and",
    ast.Or: "or",
    ast.Lt: "lt",
    ast.LtE: "leq",
    ast.Gt: "gt",
    ast.GtE: "geq",
    ast.Eq: "eq",
    ast.NotEq: "neq",
}
_WORDS: dict[str, Formula] = {"time": TIME, "true": 1.0, "false": 0.0, "inf": math.inf}
_OTHER_NAMES = {
    "pow": "power",
    "ceil": "ceiling",
    "asin": "arcsin",
    "acos": "arccos",
    "atan": "arctan",
}
_BASES = {"log": math.e, "log2": 2.0, "log10": 10.0}
# Every name gets this beginning, so that Python takes none for one of its own words.
_MARK = "_"
_MAX_LENGTH = 100_000


def read_formula(text: str) -> Formula:
    if len(text) > _MAX_LENGTH or re.search(r"[^\w\s+\-*/^(),.<>=!&|]", text, re.ASCII):
        raise ValueError(f"The formula {text[:80]!r} is too long, or has a sign that PEtab lacks.")
    if _mixes_joints(text):
        raise ValueError(f"In {text[:200]!r}, say with brackets whether && or || comes first.")
    marked = re.sub(r"(?<![\w.])(?=[A-Za-z_])", _MARK, " ".join(text.split()))
    marked = re.sub("!(?!=)", "~", marked).replace("&&", " and ").replace("||", " or ")
    try:
        return _read(ast.parse(marked.replace("^", "**"), mode="eval").body)
    except (SyntaxError, KeyError, MemoryError, OverflowError):
        raise ValueError(f"Cannot read the formula {text[:200]!r}.") from None


def _read(node: ast.expr) -> Formula:
    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Name(id=name):
            return _WORDS.get(name.removeprefix(_MARK), name.removeprefix(_MARK))
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as number)):
            return -float(number)
        case ast.UnaryOp(op=op, operand=operand):
            return call(_OPERATIONS[type(op)], _read(operand))
        case ast.BinOp(op=ast.Add()):
            terms = []
            while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
                terms.append(_read(node.right))
                node = node.left
            return call("plus", _read(node), *terms[::-1])
        case ast.BinOp(left=left, right=right):
            return call(_OPERATIONS[type(node.op)], _read(left), _read(right))
        case ast.Compare(left=left, ops=[comparison], comparators=[right]):
            return call(_OPERATIONS[type(comparison)], _read(left), _read(right))
        case ast.BoolOp(op=joint, values=parts):
            return call(_OPERATIONS[type(joint)], *map(_read, parts))
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            return _called(name.removeprefix(_MARK), [*map(_read, arguments)])
    raise SyntaxError


def _called(name: str, arguments: list[Formula]) -> Formula:
    if name == "log" and len(arguments) == 1:
        return call("ln", *arguments)
    if name in _BASES:
        # PEtab puts a logarithm's base last, and MathML first.
        return call("log", *(arguments[::-1] if name == "log" else [_BASES[name], *arguments]))
    return call(_OTHER_NAMES.get(name, name), *arguments)


def _mixes_joints(text: str) -> bool:
    """Whether && and || stand side by side. Python would rank them, and PEtab does not."""
    levels: list[set[str]] = [set()]
    for sign in re.findall(r"[(),]|&&|\|\|", text):
        if sign in "(),":
            levels = levels[: len(levels) - (sign != "(")] + [set()] * (sign != ")") or [set()]
        elif len(levels[-1] | {sign}) > 1:
            return True
        else:
            levels[-1].add(sign)
    return False
