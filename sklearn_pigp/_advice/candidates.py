"""List the amendments to try: the user's terms, or terms built from the model's own variables.

Each term gets a scale, the coefficient at which it would be as large as the largest term of its
equation. That is the width of the coefficient's prior, so no result depends on the user's units.
"""

import ast
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations

import numpy as np

from .._base.types import Array
from .._operators.graph import derivatives_in, expanded
from .._operators.syntax import canonical, names_in, parse_value, tidy
from .._parameters.magnitudes import CHANGES
from .._problem.problem import Problem
from .amendments import LEVEL, Amendment
from .equation_text import (
    EquationText,
    as_factor,
    factors_of,
    is_sum,
    product_key,
    products_in,
    written,
)
from .holding import Values
from .probes import probed
from .term_forms import Form, Variable, of_one, of_two, rounded, size_of, substitutes
from .term_forms import Tuning as Weights

# A field by its name, with the order of its derivative in each input.
Derivative = tuple[str, tuple[int, ...]]


class Tuning:
    # Each term costs a sensitivity, so a large system keeps only this many of the likeliest.
    most_terms = 600
    # Replacing one of an equation's terms is this share as likely as joining them.
    replacing_share = 0.5
    # A higher order in time, or a lag, needs a fit of its own. So laws get one only if there are no
    # more than the first number of them, and likewise the measured outputs.
    most_raised = 1, 3
    # A variable that changes by less than this share of its size is one more constant.
    least_change = 1e-9


@dataclass(frozen=True)
class Candidates:
    """The amendments to the equations in `source`, which `problem` holds and `values` fit."""

    problem: Problem
    values: Values
    source: EquationText

    def built(self) -> list[Amendment]:
        """Powers, products, derivatives, saturations, signals and constants, in each equation."""
        joining = [each for index in self._open for each in self._joining(index)]
        joining = sorted([*joining, *self._transfers()], key=lambda each: -each.weight)
        return [*self._with_replacing(joining[: Tuning.most_terms]), *self._substitutes()]

    def given(self, terms: Sequence[str]) -> list[Amendment]:
        """The user's terms, in each equation."""
        found, values = [], probed(self.problem, self.values, self.source, terms)
        for text in terms:
            node = parse_value(tidy(text), self.source.vocabulary)
            form = Form(text.strip(), values.get(text, self._guessed(node)), Weights.plain)
            found += [self._amendment(index, form, node) for index in self._open]
        substituting = (each for each in self._substitutes() if each.term in map(_typed, terms))
        return [*self._with_replacing(found), *substituting]

    # The equations

    @cached_property
    def _open(self) -> list[int]:
        """The equations that may gain a term: the laws, and the definitions of measured outputs."""
        counts = dict(zip(self.problem.layout.outputs, self.problem.summary.count, strict=True))
        defined = self.source.defined
        return [i for i in range(len(self.source.texts)) if i not in defined or counts[defined[i]]]

    @cached_property
    def _highest(self) -> dict[str, Array]:
        """By field, its highest order in each input: in the laws, or else in the outputs."""
        equations, found = self.source.equations, dict[str, Array]()
        laws = [
            expanded(r.residual, equations.divergences) for r in equations.relations if not r.place
        ]
        for expressions in (equations.outputs.values(), laws):
            used = [each for e in expressions for each in derivatives_in(e).values()]
            for index, field in enumerate(equations.fields):
                if own := [orders for number, orders in used if number == index]:
                    found[field] = np.max(own, axis=0)
        return found

    @cached_property
    def _has_laws(self) -> bool:
        return len(self.source.defined) < len(self.source.texts)

    def _derivative(self, name: str, axis: int, order: int) -> str:
        variable = self.source.equations.inputs[axis]
        return [name, f"diff({name}, {variable})", f"diff({name}, {variable}, {order})"][
            min(order, 2)
        ]

    def _derivatives(self, node: ast.expr) -> Iterator[Derivative]:
        """Each name in an expression, with the orders to which it is differentiated."""
        inputs = self.source.vocabulary.inputs
        if isinstance(node, ast.Name):
            yield node.id, (0,) * len(inputs)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) == "diff":
            added, axis = np.zeros(len(inputs), dtype=int), 0
            for step in node.args[1:]:
                axis = inputs.index(step.id) if isinstance(step, ast.Name) else axis
                added[axis] += 1 if isinstance(step, ast.Name) else int(ast.unparse(step)) - 1
            for name, orders in self._derivatives(node.args[0]):
                yield name, tuple(added + orders)
        else:
            for child in node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node):
                yield from self._derivatives(child) if isinstance(child, ast.expr) else ()

    def _is_leading(self, node: ast.expr) -> bool:
        """Whether an expression has the highest derivative in time that a law gives a field."""
        used = (each for each in self._derivatives(node) if each[0] in self._highest)
        return self._has_laws and any(0 < o[0] >= self._highest[name][0] for name, o in used)

    # The variables

    @cached_property
    def _state_texts(self) -> list[str]:
        """The fields with their lower derivatives in time, and the signals that have values."""
        signals, texts = self.source.equations.signals, []
        for field, orders in self._highest.items():
            count = max(orders[0] + (not self._has_laws), 1)
            texts += [self._derivative(field, 0, order) for order in range(count)]
        return texts + [name for name, kind in signals.items() if kind in ("hold", "linear")]

    @cached_property
    def _linear_texts(self) -> list[str]:
        """What may join only as it is: the inputs, the slopes of signals, derivatives in space."""
        equations, space = self.source.equations, range(1, len(self.source.equations.inputs))
        slopes = [self._derivative(n, 0, 1) for n, k in equations.signals.items() if k == "linear"]
        in_space = [self._derivative(f, a, n) for f in self._highest for a in space for n in (1, 2)]
        return [*equations.inputs, *slopes, *in_space]

    @cached_property
    def _factors(self) -> list[tuple[ast.expr, ast.expr]]:
        """Each product in the equations, with each of its factors that could be substituted."""
        source, equations = self.source, self.source.equations
        spikes = {
            name for name, kind in equations.signals.items() if kind not in ("hold", "linear")
        }
        terms = (term for index in range(len(source.texts)) for term in source.terms(index))
        found = []
        for product in (product.node for term in terms for product in products_in(term)):
            _, above, below = factors_of(product)
            for factor in above if len(above + below) > 1 else ():
                is_simple = isinstance(factor, ast.Name) or written(factor) in self._state_texts
                is_simple |= is_sum(factor) and "(" not in written(factor)
                names = set(names_in(factor)) - set(source.vocabulary.inputs)
                is_moving = any(source.varies(ast.Name(name)) for name in names)
                if is_simple and is_moving and not names & spikes:
                    found.append((product, factor))
        return found

    @cached_property
    def _samples(self) -> dict[str, Array]:
        terms = (term.text for index in self._open for term in self.source.terms(index))
        factors = (as_factor(written(factor)) for _, factor in self._factors)
        texts = [*self._state_texts, *self._linear_texts, *factors, *terms]
        return probed(self.problem, self.values, self.source, texts)

    def _variables(self, texts: Sequence[str]) -> list[Variable]:
        found = (Variable(t, self._samples[t]) for t in dict.fromkeys(texts) if t in self._samples)
        return [v for v in found if np.ptp(v.values) > Tuning.least_change * size_of(v.values)]

    def _guessed(self, node: ast.expr) -> Array:
        """A rough value for a derivative that the model cannot give, from the size of its field."""
        sizes, span = self.problem.description.sizes, self.problem.description.span
        used = (each for each in self._derivatives(node) if each[0] in sizes)
        found = [
            sizes[name] * np.prod((CHANGES / span) ** np.array(orders)) for name, orders in used
        ]
        return np.array([max(found, default=1.0)])

    # The amendments

    def _joining(self, index: int) -> Iterator[Amendment]:
        source, states = self.source, self._variables(self._state_texts)
        present = {name for side in source.sides[index] for name in names_in(side)}
        brackets = [as_factor(written(f)) for _, f in self._factors if is_sum(f)]
        brackets = [
            text for text in brackets if text.replace("^", "**") in tidy(source.texts[index])
        ]

        def is_present(text: str) -> bool:
            names = set(names_in(self._parsed(text))) - set(source.vocabulary.inputs)
            return bool(names & present)

        near = {variable.text: is_present(variable.text) for variable in states}
        forms = [Form("1", np.ones(1), Weights.plain)]
        forms += [Form(*each, Weights.usual) for each in self._variables(self._linear_texts)]
        for variable in [*states, *self._variables(brackets)]:
            # A term is likelier in what the equation already holds.
            share = 1.0 if near.get(variable.text, True) else Weights.usual
            forms += [form._replace(weight=share * form.weight) for form in of_one(variable)]
        for form in of_two(states):
            share = 1.0 if any(map(near.get, form.uses)) else Weights.rare
            forms.append(form._replace(weight=share * form.weight))
        forms += self._transport(states)
        known = self._free_terms(index)
        forms = [f for f in forms if size_of(f.values) and self._own_factors(f.text) not in known]
        yield from (self._amendment(index, form) for form in forms)
        for text in self._raising(index):
            form = Form(text, self._guessed(node := self._parsed(text)), Weights.plain)
            yield self._amendment(index, form, node)

    def _transport(self, states: Sequence[Variable]) -> Iterator[Form]:
        """Each field carried along, or spread, at a rate that grows with a field."""
        fields = [each for each in states if each.text in self._highest]
        for axis, variable in list(enumerate(self.source.equations.inputs))[1:]:
            for (a, x), (b, _) in ((first, second) for first in fields for second in fields):
                slope, bend = (self._samples.get(self._derivative(b, axis, n)) for n in (1, 2))
                flux = f"{a} * diff({b}, {variable})"
                if slope is not None:
                    yield Form(flux, x * slope, Weights.usual)
                if bend is not None:
                    yield Form(f"diff({flux}, {variable})", x * bend, Weights.usual)

    def _raising(self, index: int) -> Iterator[str]:
        """The next derivative in time of an equation's fields, and the slope of its output."""
        defined = self.source.defined
        if (
            sum((i in defined) == (index in defined) for i in self._open)
            > Tuning.most_raised[index in defined]
        ):
            return
        if index in defined:
            yield self._derivative(defined[index], 0, 1)
        if (index in defined) != self._has_laws:
            used = {each for side in self.source.sides[index] for each in self._derivatives(side)}
            for field, orders in self._highest.items():
                if any(name == canonical(field) and own[0] == orders[0] for name, own in used):
                    yield self._derivative(field, 0, orders[0] + 1)

    def _transfers(self) -> Iterator[Amendment]:
        """A flow from one state to another, in proportion to the first."""
        rates = {self._derivative(v.text, 0, 1): v for v in self._variables([*self._highest])}
        lefts = {index: written(self.source.sides[index][0]) for index in self._open}
        laws = {index: rates[left] for index, left in lefts.items() if left in rates}
        for giver, taker in permutations(laws, 2):
            alone = self._amendment(giver, Form(*laws[giver], Weights.rare))
            yield replace(alone, joins=((taker, 1), (giver, -1)))

    def _substitutes(self) -> Iterator[Amendment]:
        places = {(product_key(product), written(factor)) for product, factor in self._factors}
        for place in sorted(places):
            for variable in self._variables([as_factor(place[1])]):
                for form in substitutes(variable):
                    facts = {"level": form.level, "weight": form.weight}
                    yield Amendment(term=form.text, substitutes=place, **facts)  # type: ignore[arg-type]

    def _amendment(self, index: int, form: Form, node: ast.expr | None = None) -> Amendment:
        """A term that joins an equation. `node` is its tree, if it may change the model's order."""
        used = [] if node is None else [*self._derivatives(node)]
        output = self.source.defined.get(index, "")
        raised = (name in self._highest and o[0] > self._highest[name][0] for name, o in used)
        return Amendment(
            term=form.text,
            joins=((index, 1),),
            new_fields=(output,) if output in dict(used) else (),
            raises_order=any(raised),
            sign=0 if node is None else self._stable_sign(index, node),
            level=form.level,
            scale=rounded(self._sizes[index] / (size_of(form.values) or 1.0)),
            weight=form.weight,
        )

    def _stable_sign(self, index: int, node: ast.expr) -> int:
        """For the next derivative in a law or of an output, the sign of the last one; or else 0."""
        if index in self.source.defined:
            return -1 * (written(node) == self._derivative(self.source.defined[index], 0, 1))
        is_next = written(node) in {
            self._derivative(f, 0, o[0] + 1) for f, o in self._highest.items()
        }
        leading = [term for term in self.source.terms(index) if self._is_leading(term.node)]
        return leading[0].sign * factors_of(leading[0].node)[0] if is_next and leading else 0

    @cached_property
    def _sizes(self) -> dict[int, float]:
        """The size of each equation's largest term.

        A missing term may have left the fit with no change at all. So a lone derivative is taken to
        be at least what would change its field by its size, once over the record.
        """
        found = {}
        for index in self._open:
            terms = self.source.terms(index)
            sizes = [size_of(self._samples.get(term.text, np.zeros(1))) for term in terms]
            lone = (term.node for term in terms if len(factors_of(term.node)[1]) == 1)
            sizes += [self._guessed(node)[0] / CHANGES for node in lone if self._is_leading(node)]
            found[index] = max(sizes) or 1.0
        return found

    def _with_replacing(self, joining: Sequence[Amendment]) -> Iterator[Amendment]:
        """Each amendment, and then the same in the place of each term that it could replace."""
        replaceable = {index: self._replaceable(index) for index in self._open}
        for each in joining:
            yield each
            if len(each.joins) == 1 and not each.adds_state:
                terms = replaceable[each.joins[0][0]]
                weight = Tuning.replacing_share * each.weight / max(len(terms), 1)
                own = self._own_factors(each.term)
                others = (position for position, factors in terms.items() if factors != own)
                yield from (replace(each, drops=position, weight=weight) for position in others)

    def _replaceable(self, index: int) -> dict[int, list[str]]:
        """The varying factors of each term that an equation could do without, by its position."""
        source, equations, found = self.source, self.source.equations, {}
        needed = {
            *equations.signals,
            *equations.tables,
            *equations.unknowns,
            source.defined.get(index),
        }
        for position, term in enumerate(source.terms(index)):
            names = {node.id for node in ast.walk(term.node) if isinstance(node, ast.Name)}
            if not self._is_leading(term.node) and not names & needed and term.text != "0":
                found[position] = self._varying(term.node)
        return found

    def _free_terms(self, index: int) -> list[list[str]]:
        """The varying factors of each term whose coefficient is already free to take any size."""
        source, learned = self.source, set(self.problem.space.shared.learned)
        return [
            self._varying(term.node)
            for position, term in enumerate(source.terms(index))
            if learned & source.unused({index: source.without(index, position)})
        ]

    def _varying(self, product: ast.expr) -> list[str]:
        """A product's factors that are not constant, with a stroke before those that divide."""
        above, below = (
            [_typed(as_factor(written(each))) for each in part if self.source.varies(each)]
            for part in factors_of(product)[1:]
        )
        return sorted([*above, *(f"/{each}" for each in below)]) or ["1"]

    def _own_factors(self, term: str) -> list[str]:
        return self._varying(self._parsed(term.replace(LEVEL, "1")))

    def _parsed(self, text: str) -> ast.expr:
        return parse_value(tidy(text), self.source.vocabulary)


def _typed(text: str) -> str:
    """A term in the spelling of the built ones, as far as spaces and powers go."""
    return tidy(text).replace(" ", "").replace("**", "^").replace("*", " * ")
