"""Linear forms, Σ c(x, φ) ∂ᵃu plus a known term, and how a syntax tree becomes one."""

from __future__ import annotations

import ast
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import autograd.numpy as anp
import numpy as np

from .._autodiff import Expression, Level, constant, record, symbol
from .._base.messages import listed
from .syntax import chain, quoted

MAX_ORDER = 4
MAX_POWER = 100

Derivative = tuple[str, tuple[int, ...]]


def input_symbol(index: int) -> Expression:
    """The value of an input at a row. Its name cannot clash with a user's."""
    return symbol(f"input {index}", Level.DATA)


@dataclass(frozen=True)
class LinearForm:
    """Coefficients by (process, order of derivative in each input), and a known term."""

    terms: tuple[tuple[Derivative, Expression], ...] = ()
    known: Expression = field(default_factory=lambda: constant(0.0))

    @classmethod
    def of(cls, process: str, n_inputs: int) -> LinearForm:
        return cls((((process, (0,) * n_inputs), constant(1.0)),))

    @classmethod
    def sum(cls, forms: Iterable[LinearForm]) -> LinearForm:
        terms: dict[Derivative, Expression] = {}
        known = constant(0.0)
        for form in forms:
            known += form.known
            for key, coefficient in form.terms:
                terms[key] = terms.get(key, constant(0.0)) + coefficient
        return cls(tuple((key, c) for key, c in sorted(terms.items()) if c), known)

    def times(self, factor: Expression) -> LinearForm:
        factor = factor.whole()
        scaled = tuple((key, c.whole() * factor) for key, c in self.terms if factor)
        return LinearForm(scaled, self.known.whole() * factor)

    def minus(self, other: LinearForm) -> LinearForm:
        return LinearForm.sum([self, other.times(constant(-1.0))])

    @property
    def expressions(self) -> list[Expression]:
        return [self.known, *(coefficient for _, coefficient in self.terms)]

    @property
    def symbols(self) -> frozenset[str]:
        return frozenset().union(*(expression.symbols for expression in self.expressions))

    @property
    def processes(self) -> list[str]:
        return list(dict.fromkeys(process for (process, _), _ in self.terms))


@dataclass(frozen=True)
class Reader:
    """Reads the trees of one equation, given what each name stands for."""

    text: str
    meanings: Mapping[str, LinearForm]
    inputs: tuple[str, ...]
    fields: tuple[str, ...]

    def read(self, tree: ast.expr) -> LinearForm:
        with np.errstate(all="ignore"):
            return self._read(tree)

    def _read(self, node: ast.expr) -> LinearForm:
        match node:
            case ast.Name(id=name):
                form = self.meanings[name]
            case ast.Constant(value=int() | float() as value):
                form = LinearForm(known=constant(value if value < 1e308 else math.inf))
            case ast.UnaryOp(op=op, operand=operand):
                form = self._read(operand).times(constant(-1 if isinstance(op, ast.USub) else 1))
            case ast.BinOp(op=ast.Pow()):
                form = self._power(node)
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                first, rest = chain(node)
                signed = [
                    self._read(operand).times(constant(-1 if isinstance(op, ast.Sub) else 1))
                    for op, operand in rest
                ]
                form = LinearForm.sum([self._read(first), *signed])
            case ast.BinOp():
                form = self._product(node)
            case ast.Call(func=ast.Name(id="diff")):
                form = self._derivative(node)
            case ast.Call(func=ast.Name(id=name), args=[argument]):
                form = LinearForm(known=record(getattr(anp, name), self._known(argument, node)))
        numbers = (c for expression in form.expressions for c in expression.terms.values())
        if not all(map(math.isfinite, numbers)):
            raise self._error(
                node, "is not a finite number. Look for a division by zero or a typo."
            )
        return form

    def _error(self, node: ast.expr, problem: str) -> ValueError:
        try:
            part = quoted(ast.unparse(node))
        except RecursionError:
            part = "A long term"
        return ValueError(f"{part} in {quoted(self.text)} {problem}")

    def _nonlinear(self, node: ast.expr, form: LinearForm) -> ValueError:
        return self._error(
            node,
            f"is nonlinear in {listed(form.processes)}. Equations must be linear in their fields: "
            "linearise the term and add a discrepancy, or use KennedyOHaganRegressor.",
        )

    def _known(self, node: ast.expr, within: ast.expr) -> Expression:
        form = self._read(node)
        if form.terms:
            raise self._nonlinear(within, form)
        return form.known.whole()

    def _power(self, node: ast.BinOp) -> LinearForm:
        exponent = self._known(node.right, node)
        if exponent.number == 1:
            return self._read(node.left)
        if abs(exponent.number or 0) > MAX_POWER:
            raise self._error(node, f"has a huge power; the limit is {MAX_POWER}.")
        power = record(anp.power, self._known(node.left, node), exponent)
        if any(abs(p) > MAX_POWER for monomial in power.terms for _, p in monomial):
            raise self._error(node, f"has a huge power; the limit is {MAX_POWER}.")
        return LinearForm(known=power)

    def _product(self, node: ast.BinOp) -> LinearForm:
        first, rest = chain(node)
        form = self._read(first)
        for op, operand in rest:
            if isinstance(op, ast.Div):
                divisor = self._known(operand, node)
                if not divisor:
                    raise self._error(node, "divides by zero.")
                form = form.times(divisor**-1)
            elif form.terms:
                form = form.times(self._known(operand, node))
            else:
                form = self._read(operand).times(form.known)
        return form

    def _derivative(self, node: ast.Call) -> LinearForm:
        usage = f"Write diff(u, {self.inputs[0]}) or diff(u, {self.inputs[0]}, 2), for a field u."
        if len(node.args) < 2:
            raise self._error(node, f"names no input. {usage}")
        target, *steps = node.args
        match target:
            case ast.Name(id=name) if name in self.fields:
                pass
            case ast.Call(func=ast.Name(id="diff")):
                pass
            case _:
                raise self._error(
                    node, f"is not the derivative of a field. Expand it by hand. {usage}"
                )
        (((process, start), one),) = self._read(target).terms
        orders, last = list(start), None
        for step in steps:
            match step:
                case ast.Name(id=name) if name in self.inputs:
                    last = self.inputs.index(name)
                    orders[last] += 1
                case ast.Constant(value=int() as order) if last is not None and order >= 1:
                    orders[last] += order - 1
                    last = None
                case _:
                    raise self._error(
                        node,
                        f"must list inputs ({listed(self.inputs)}), each with an optional "
                        f"positive whole order. {usage}",
                    )
        if max(orders) > MAX_ORDER:
            raise self._error(
                node,
                f"is a derivative above order {MAX_ORDER} in one input. Introduce a second field "
                "for a lower derivative, and write a system.",
            )
        return LinearForm((((process, tuple(orders)), one),))
