"""Typeset equations for notebooks."""

import ast
from collections import Counter

from .event_text import parse_events
from .functions import FUNCTIONS
from .graph import Equations
from .parsing import split_condition
from .syntax import CALLABLE, Vocabulary, canonical, chain, parse_equality, tidy

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta kappa lambda mu nu xi pi rho sigma tau phi chi "
    "psi omega Gamma Delta Theta Lambda Sigma Phi Psi Omega"
)


_RELATIONS = {ast.Lt: "<", ast.LtE: r"\le", ast.Gt: ">", ast.GtE: r"\ge", ast.Eq: "="}


def typeset(
    system: Equations, equations: list[str], conditions: list[str], events: list[str]
) -> str:
    """One aligned LaTeX display of the equations, conditions and events, as they were written."""
    lines = typeset_lines(system, equations, conditions, events, "&")
    return "$$\\begin{aligned}" + " \\\\ ".join(lines) + "\\end{aligned}$$"


def typeset_lines(
    system: Equations, equations: list[str], conditions: list[str], events: list[str], tab: str
) -> list[str]:
    """A line of LaTeX for each, with `tab` where they would be aligned."""
    called = [*system.tables, *system.unknowns]
    inputs, functions = (tuple(map(canonical, names)) for names in (system.inputs, called))
    vocabulary = Vocabulary(inputs, system.parameters, functions)

    def equality(text: str, sign: str) -> str:
        return sign.join(map(_latex, parse_equality(text, vocabulary)))

    lines = [equality(tidy(text), f" {tab}= ") for text in equations]
    for text in conditions:
        equation, places = split_condition(tidy(text))
        where = ",\\ ".join(equality(place, " = ") for place in places)
        lines.append(rf"{equality(equation, f' {tab}= ')} \quad \text{{at }} {where}")
    for event in parse_events([tidy(text) for text in events], vocabulary):
        jumps = ",\\ ".join(rf"{_latex(a)} \leftarrow {_latex(b)}" for a, b in event.assignments)
        aligned = jumps.replace(r"\leftarrow", rf"{tab}\leftarrow", 1)
        lines.append(rf"{aligned} \quad \text{{when }} {_latex(event.test)}")
    return lines


def _name(name: str) -> str:
    """A name in LaTeX, with Greek letters as symbols and trailing digits as a subscript."""
    stem = name.rstrip("0123456789")
    if stem in _GREEK.split():
        body = f"\\{stem} "
    else:
        body = stem if len(stem) == 1 and stem != "_" else rf"\mathrm{{{stem}}}".replace("_", r"\_")
    return body + (f"_{{{name[len(stem) :]}}}" if stem != name else "")


def _factor(node: ast.expr) -> str:
    """An operand, in brackets if it is a sum or has a sign."""
    is_sum = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub)
    return _bracketed(node) if is_sum or isinstance(node, ast.UnaryOp) else _latex(node)


def _bracketed(node: ast.expr) -> str:
    return rf"\left({_latex(node)}\right)"


def _latex(node: ast.expr) -> str:
    match node:
        case ast.Name(id=name):
            return _name(name)
        case ast.Compare(left=left, ops=ops, comparators=others):
            signs = (_RELATIONS.get(type(op), r"\ne") for op in ops)
            rest = (f" {sign} {_latex(each)}" for sign, each in zip(signs, others, strict=True))
            return _latex(left) + "".join(rest)
        case ast.BoolOp(op=joint, values=parts):
            word = r" \text{ and } " if isinstance(joint, ast.And) else r" \text{ or } "
            return word.join(
                (_bracketed if isinstance(p, ast.BoolOp) else _latex)(p) for p in parts
            )
        case ast.UnaryOp(op=ast.Not(), operand=operand):
            return rf"\text{{not }} {_bracketed(operand)}"
        case ast.UnaryOp(op=op, operand=operand):
            return ("-" if isinstance(op, ast.USub) else "") + _factor(operand)
        case ast.BinOp(op=ast.Pow(), left=base, right=exponent):
            shown = _latex(base) if isinstance(base, ast.Name | ast.Constant) else _bracketed(base)
            return f"{{{shown}}}^{{{_latex(exponent)}}}"
        case ast.BinOp():
            return _chain(node)
        case ast.Call(func=ast.Name(id="diff"), args=[target, *steps]):
            return _derivative(target, steps)
        case ast.Call(func=ast.Name(id="where")):
            return _cases(node)
        case ast.Call(func=ast.Name(id="integral"), args=[integrand, variable, *limits]):
            lower, upper = map(_latex, limits) if limits else ("", _latex(variable))
            return rf"\int_{{{lower}}}^{{{upper}}} {_factor(integrand)} \, d{_latex(variable)}"
        case ast.Call(func=ast.Name(id="sqrt"), args=[argument]):
            return rf"\sqrt{{{_latex(argument)}}}"
        case ast.Call(func=ast.Name(id=name), args=arguments):
            inside = ", ".join(map(_latex, arguments))
            plain = rf"\operatorname{{{name}}}" if name in CALLABLE else _name(name)
            form = FUNCTIONS[name].latex if name in FUNCTIONS else plain
            if isinstance(form, str):
                return rf"{form}\left({inside}\right)"
            return rf"\left{form[0]}{inside}\right{form[1]}"
    return ast.unparse(node)


def _cases(node: ast.expr) -> str:
    """A choice, with a row for each test of any further choices in its last place."""
    rows = []
    while isinstance(node, ast.Call) and ast.unparse(node.func) == "where":
        test, chosen, node = node.args
        rows.append(rf"{_latex(chosen)} & \text{{if }} {_latex(test)} \\ ")
    return rf"\begin{{cases}}{''.join(rows)}{_latex(node)} & \text{{otherwise}}\end{{cases}}"


def _chain(node: ast.BinOp) -> str:
    """A sum or a product of several operands. Each division makes a fraction of all before it."""
    first, rest = chain(node)
    bracketed = isinstance(rest[0][0], ast.Mult) and not isinstance(first, ast.UnaryOp)
    text = _factor(first) if bracketed else _latex(first)
    for op, operand in rest:
        if isinstance(op, ast.Div):
            text = rf"\frac{{{text}}}{{{_latex(operand)}}}"
        elif isinstance(op, ast.Mult):
            text += rf" \cdot {_factor(operand)}"
        else:
            text += f" {'+' if isinstance(op, ast.Add) else '-'} {_factor(operand)}"
    return text


def _derivative(target: ast.expr, steps: list[ast.expr]) -> str:
    """`diff(target, *steps)` in Leibniz's notation, where the steps are inputs and their orders."""
    orders: Counter[str] = Counter()
    for step in steps:
        if isinstance(step, ast.Name):
            variable = step.id
            orders[variable] += 1
        else:
            orders[variable] += int(ast.unparse(step)) - 1

    def raised(order: int) -> str:
        return f"^{{{order}}}" if order > 1 else ""

    below = " ".join(rf"\partial {_name(name)}{raised(order)}" for name, order in orders.items())
    if not isinstance(target, ast.Name):
        return rf"\frac{{\partial{raised(orders.total())}}}{{{below}}}{_bracketed(target)}"
    return rf"\frac{{\partial{raised(orders.total())} {_latex(target)}}}{{{below}}}"
