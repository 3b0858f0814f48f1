"""Split the text of an event, such as "v = -e * v, n = n + 1 when h < 0", into syntax trees."""

import ast
from collections.abc import Collection, Sequence
from typing import NamedTuple

from .roles import Equality, differentiated
from .syntax import Vocabulary, names_in, parse_equality, parse_test, quoted, split_outside_brackets

# Every test is evaluated throughout every step.
MAX_EVENTS = 100


class EventText(NamedTuple):
    """An event as syntax trees: its test, and the left and right side of each assignment."""

    text: str
    test: ast.expr
    assignments: list[tuple[ast.expr, ast.expr]]


def parse_events(texts: Sequence[str], vocabulary: Vocabulary) -> list[EventText]:
    """Parse events whose texts have been through `tidy`."""
    if len(texts) > MAX_EVENTS:
        raise ValueError(
            f"There are {len(texts):,} events, and the limit is {MAX_EVENTS}. Give jumps at known "
            'times as an "impulse" signal or a Dose.'
        )
    events = []
    for text in texts:
        changes, *tests = text.split(" when ")
        if len(tests) != 1:
            raise ValueError(
                f"The event {quoted(text)} needs one 'when', between what changes and the test, "
                "as in 'v = -e * v when h < 0'."
            )
        parts = split_outside_brackets(changes, ",;")
        assignments = [parse_equality(part, vocabulary) for part in parts]
        test = parse_test(tests[0], text, vocabulary)
        if _is_momentary(test):
            raise ValueError(
                f"The test of {quoted(text)} could be true for an instant, and so be missed. Say "
                "which way it is crossed, with < or >. For every 24 units of time, write "
                "'mod(t, 24) < 12'."
            )
        events.append(EventText(text, test, assignments))
    return events


def _is_momentary(test: ast.expr) -> bool:
    """Whether a test can turn true only by an equality, as `t == 5` and `mod(t, 24) <= 0` do."""
    match test:
        case ast.BoolOp(op=op, values=parts):
            # Beside another test, an equality may be of a switch, which stays at its value.
            bounds = (p for p in parts if not any(isinstance(n, ast.Eq) for n in ast.walk(p)))
            return any(map(_is_momentary, parts if isinstance(op, ast.Or) else bounds))
        case (
            ast.Compare(
                left=ast.Call(func=ast.Name(id="mod" | "abs")),
                ops=[ast.LtE()],
                comparators=[ast.Constant(value=0)],
            )
            | ast.Compare(
                left=ast.Constant(value=0),
                ops=[ast.GtE()],
                comparators=[ast.Call(func=ast.Name(id="mod" | "abs"))],
            )
        ):
            return True
    return isinstance(test, ast.Compare) and any(isinstance(op, ast.Eq) for op in test.ops)


def laws_of_held_states(
    events: Sequence[EventText],
    equalities: Sequence[Equality],
    conditions: Sequence[ast.expr],
    declared: Collection[str],
    time: str,
) -> list[Equality]:
    """The law diff(n, t) = 0 for each name that only events change, such as a counter or a switch.

    The name must appear in an equation or in one of the `conditions`, since otherwise it is more
    likely a typo.
    """
    trees = [tree for _, *sides in equalities for tree in sides]
    moving, laws = differentiated(trees), dict[str, Equality]()
    mentioned = {name for tree in (*trees, *conditions) for name in names_in(tree)}
    defined = {left.id for _, left, _ in equalities if isinstance(left, ast.Name)}
    for text, _, assignments in events:
        for name in (left.id for left, _ in assignments if isinstance(left, ast.Name)):
            if name in declared or name in defined - {*moving}:
                raise ValueError(
                    f"The event {quoted(text)} sets {name!r}, but only a state can jump. To make "
                    f"it one, give it only a starting value, as in '{name} = 0 at {time} = 0'."
                )
            if name in mentioned and name not in moving:
                arguments: list[ast.expr] = [ast.Name(name, col_offset=0), ast.Name(time)]
                slope = ast.Call(ast.Name("diff"), arguments, [])
                laws[name] = f"diff({name}, {time}) = 0", slope, ast.Constant(0)
    return list(laws.values())
