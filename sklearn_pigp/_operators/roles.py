"""Decide which names in a set of equations are outputs, and which are fields.

An equation defines an output if its left side is a lone undeclared name, no other equation has the
same left side, and its right side does not differentiate that name. Unless the user lists the
fields, they are the names that are still unknown after that. Several unknown names must each be
differentiated somewhere, since any other is more likely a typo or a forgotten parameter.
"""

import ast
from collections import Counter
from graphlib import CycleError, TopologicalSorter

from .._base.messages import listed, suggestion
from .syntax import names_in, quoted, refuse_subscripts

# The text of an equation, and the trees of its left and right sides.
Equality = tuple[str, ast.expr, ast.expr]


def assign_roles(
    equalities: list[Equality], declared: set[str], fields: list[str], inputs: tuple[str, ...]
) -> tuple[list[str], dict[str, Equality]]:
    """The names of the fields, and the equation that defines each output.

    `declared` holds the names that already have a meaning, and `fields` those that the user listed.
    Each output comes after the outputs that it uses.
    """
    uses = Counter(n for _, left, right in equalities for n in (*names_in(left), *names_in(right)))
    definitions = _definitions(equalities, uses, {*declared, *fields})
    unshared = {name: equality for name, equality in definitions.items() if uses[name] == 1}
    # If the outputs that nothing else uses leave just one unknown name, that name is the field,
    # even if it stands alone on a left side.
    if not fields and len(set(uses) - declared - set(unshared)) == 1:
        definitions = unshared
    unknown = [name for name in uses if name not in declared and name not in definitions]
    ordered = _in_order_of_use(definitions)
    return fields or _found_fields(equalities, unknown, declared, set(definitions), inputs), ordered


def _definitions(
    equalities: list[Equality], uses: Counter[str], declared: set[str]
) -> dict[str, Equality]:
    """The equations that could define an output, by name. `uses` counts each name's appearances."""
    bare = [(e[1].id, e) for e in equalities if isinstance(e[1], ast.Name)]
    counts = Counter(name for name, _ in bare if name not in declared)
    everywhere = differentiated([tree for _, *sides in equalities for tree in sides])
    for name, count in counts.items():
        if count > 1 and (count == uses[name] or (everywhere and name not in everywhere)):
            raise ValueError(
                f"{name!r} is defined by {count} equations. Keep one, or list {name!r} in `fields` "
                "to make them laws."
            )
    return {n: e for n, e in bare if counts[n] == 1 and n not in differentiated([e[2]])}


def _in_order_of_use(definitions: dict[str, Equality]) -> dict[str, Equality]:
    """Sort definitions so that each follows those that it uses, and refuse a cycle."""
    needs = {name: set(names_in(e[2])) & set(definitions) for name, e in definitions.items()}
    try:
        return {name: definitions[name] for name in TopologicalSorter(needs).static_order()}
    except CycleError as error:
        raise ValueError(
            f"The outputs {listed(sorted(set(error.args[1])))} are defined in a cycle, each "
            "through the next. Solve for one of them, or list them in `fields` to make their "
            "equations laws."
        ) from None


def differentiated(trees: list[ast.expr]) -> list[str]:
    """The names that are the whole first argument of a diff, in order of appearance."""
    found = []
    for position, tree in enumerate(trees):
        for node in ast.walk(tree):
            match node:
                case ast.Call(func=ast.Name(id="diff"), args=[ast.Name() as target, _, *_]):
                    found.append((position, target.col_offset, target.id))
    return list(dict.fromkeys(name for *_, name in sorted(found)))


def _found_fields(
    equalities: list[Equality],
    unknown: list[str],
    declared: set[str],
    defined: set[str],
    inputs: tuple[str, ...],
) -> list[str]:
    """The `unknown` names as fields, or an error if some of them are probably not fields."""
    moving = differentiated([tree for _, *sides in equalities for tree in sides])
    suspects = [name for name in unknown if name not in moving]
    if unknown and not suspects:
        return [name for name in moving if name in unknown]
    if len(unknown) > 1 or not moving:
        refuse_subscripts(unknown, defined, inputs)
    if len(unknown) == 1:
        return unknown
    if not unknown:
        raise ValueError(
            f"{quoted(equalities[0][0])} has no unknown function. If its left side is one, list it "
            "in `fields`."
        )
    known = {*declared, *defined, *moving}
    raise ValueError(
        f"Unknown name {listed(suspects[:10])} in the equations. Add each constant to "
        "`parameters`, each variable to `inputs`, and each known function of time to `signals`; "
        "if it is an unknown function, list them all in `fields`."
        + next(filter(None, (suggestion(name, known) for name in suspects[:10])), "")
    )
