"""Take an operator's equations apart into terms and factors, and write amended ones."""

import ast
import copy
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from .._operators import DifferentialOperator, Equations
from .._operators.parsing import as_list
from .._operators.syntax import Vocabulary, canonical, chain, names_in, parse_equality, tidy


class Term(NamedTuple):
    """A product that is added or subtracted. `sign` is the one that it has on the right side."""

    sign: int
    node: ast.expr

    @property
    def text(self) -> str:
        return written(self.node)


def written(node: ast.expr) -> str:
    """A tree as a user would type it."""
    return ast.unparse(node).replace(" ** ", "^")


def as_factor(text: str) -> str:
    """An expression's text, in brackets if a product could not otherwise hold it."""
    depth = 0
    for character in text:
        depth += (character == "(") - (character == ")")
        if character in "+-" and not depth:
            return f"({text})"
    return text


def is_sum(node: ast.expr) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub)


def terms_of(node: ast.expr, sign: int = 1) -> Iterator[Term]:
    """The terms of a sum."""
    if isinstance(node, ast.UnaryOp):
        yield from terms_of(node.operand, -sign if isinstance(node.op, ast.USub) else sign)
    elif is_sum(node):
        assert isinstance(node, ast.BinOp)
        first, rest = chain(node)
        yield from terms_of(first, sign)
        for op, operand in rest:
            yield from terms_of(operand, -sign if isinstance(op, ast.Sub) else sign)
    else:
        yield Term(sign, node)


def factors_of(node: ast.expr) -> tuple[int, list[ast.expr], list[ast.expr]]:
    """A product's sign, the factors that multiply, and those that divide."""
    if isinstance(node, ast.UnaryOp):
        sign, above, below = factors_of(node.operand)
        return -sign if isinstance(node.op, ast.USub) else sign, above, below
    if not isinstance(node, ast.BinOp) or not isinstance(node.op, ast.Mult | ast.Div):
        return 1, [node], []
    first, rest = chain(node)
    sign, above, below = factors_of(first)
    for op, operand in rest:
        own, *parts = factors_of(operand)
        more, less = parts[::-1] if isinstance(op, ast.Div) else parts
        sign, above, below = sign * own, above + more, below + less
    return sign, above, below


def products_in(term: Term) -> Iterator[Term]:
    """A term, and then the terms of the sums that it multiplies, at any depth."""
    yield term
    sign, above, _ = factors_of(term.node)
    for factor in filter(is_sum, above):
        for inner in terms_of(factor, term.sign * sign):
            yield from products_in(inner)


def product_key(node: ast.expr) -> tuple[tuple[str, ...], ...]:
    """What is equal for two products of the same factors, whatever their order and sign."""
    return tuple(tuple(sorted(map(written, part))) for part in factors_of(node)[1:])


def with_factor(node: ast.expr, key: Any, old: str, new: ast.expr) -> ast.expr:
    """A copy of a tree in which each product with this `product_key` has another factor."""
    node = copy.deepcopy(node)
    products = (p.node for term in terms_of(node) for p in products_in(term))
    found = [
        next(factor for factor in factors_of(product)[1] if written(factor) == old)
        for product in products
        if product_key(product) == key
    ]

    class Swap(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            return new if any(node is each for each in found) else self.generic_visit(node)

    return Swap().visit(node)  # type: ignore[return-value]


def summed(terms: Iterable[Term]) -> str:
    """The text of a sum of terms."""
    signed = ((t.sign * (-1 if t.text[0] == "-" else 1), t.text.removeprefix("-")) for t in terms)
    text = " ".join(f"{'+' if sign > 0 else '-'} {body}" for sign, body in signed)
    return text[2:] if text.startswith("+") else text.replace("- ", "-", 1) or "0"


@dataclass(frozen=True)
class EquationText:
    """An operator, with its equations as text and as trees."""

    operator: DifferentialOperator

    @cached_property
    def equations(self) -> Equations:
        return self.operator._in_any_form()

    @property
    def texts(self) -> list[str]:
        return as_list(self.operator.equations)

    @cached_property
    def vocabulary(self) -> Vocabulary:
        equations = self.equations
        functions = [*map(canonical, (*equations.tables, *equations.unknowns))]
        return Vocabulary(tuple(map(canonical, equations.inputs)), equations.parameters, functions)

    @cached_property
    def sides(self) -> list[tuple[ast.expr, ast.expr]]:
        return [parse_equality(tidy(text), self.vocabulary) for text in self.texts]

    @cached_property
    def defined(self) -> dict[int, str]:
        """The output that an equation defines, by the equation's position. Laws define none."""
        outputs = {text: name for name, text in self.equations.definitions.items()}
        return {i: outputs[tidy(t)] for i, t in enumerate(self.texts) if tidy(t) in outputs}

    def terms(self, index: int) -> list[Term]:
        """The terms of an equation, those of its left side first."""
        left, right = self.sides[index]
        return [*terms_of(left, -1), *terms_of(right)]

    def varies(self, node: ast.expr) -> bool:
        """Whether an expression holds anything but numbers and parameters."""
        constant = {"pi", *map(canonical, (*self.equations.parameters, *self.equations.derived))}
        return not constant.issuperset(names_in(node))

    def without(self, index: int, position: int) -> str:
        """An equation's text, less the term at a position in its `terms`."""
        left, right = ([*terms_of(side)] for side in self.sides[index])
        (left if position < len(left) else right).pop(
            position - len(left) * (position >= len(left))
        )
        return f"{summed(left)} = {summed(right)}"

    def unused(self, texts: Mapping[int, str]) -> set[str]:
        """The parameters that nothing would use if some equations had these texts."""
        operator, edited = self.operator, dict(enumerate(self.texts)) | dict(texts)
        parameters = dict(operator.parameters or {})
        others = *as_list(operator.conditions), *as_list(operator.events)
        settings = operator.signals, operator.functions, [*parameters.values()]
        words = {*re.findall(r"\w+", " ".join([*map(tidy, (*edited.values(), *others))]))}
        words |= {*re.findall(r"\w+", canonical(repr(settings)))}
        return {name for name in parameters if canonical(name) not in words}

    def free_name(self, stem: str, taken: Iterable[str] = ()) -> str:
        """The first of stem1, stem2, … that means nothing yet."""
        equations = self.equations
        known = *equations.parameters, *equations.outputs, *equations.inputs, *equations.signals
        used = {*known, *equations.tables, *equations.unknowns, *taken}
        return next(f"{stem}{n}" for n in range(1, len(used) + 2) if f"{stem}{n}" not in used)

    def edited(
        self, texts: Mapping[int, str], parameters: Mapping[str, Any], fields: Iterable[str] = ()
    ) -> DifferentialOperator:
        """The operator with equations set or added by position, and more parameters and fields.

        Parameters that fall out of use are removed.
        """
        unused, old = self.unused(texts), self.operator.parameters or {}
        equations = list((dict(enumerate(self.texts)) | dict(texts)).values())
        changes: dict[str, Any] = {
            "equations": equations[0] if len(equations) == 1 else equations,
            "parameters": {n: q for n, q in old.items() if n not in unused} | dict(parameters),
            "fields": [*self.equations.fields, *fields],
        }
        return DifferentialOperator(**copy.deepcopy(self.operator.get_params(deep=False) | changes))
