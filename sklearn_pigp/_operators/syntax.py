"""Parse equation text into syntax trees that hold nothing but the equation language.

The language is a small part of Python's expressions, so Python's parser reads it, and every node of
the tree is then checked against the few kinds allowed. The text goes to `ast.parse` and no further:
it is never evaluated or compiled. Common notations that the language lacks, such as u' and du/dt,
get an error that shows what to write instead.
"""

import ast
import keyword
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator
from typing import NamedTuple

from .._base.messages import listed, suggestion
from .functions import FUNCTIONS

# Far more characters than an equation needs, and few enough to parse quickly.
MAX_LENGTH = 10_000
# Trees are parsed and walked recursively, so deep nesting would exhaust the stack.
MAX_DEPTH = 50
# Nothing may be declared under these names. The names of the other functions are free to use.
RESERVED_FUNCTIONS = ("diff", "sin", "cos", "exp", "log", "sqrt", "tanh")
# What the calls that are not in `FUNCTIONS` take: in words, and as the counts that are allowed.
_FORMS = {
    "delay": ("a signal and a lag", (2,)),
    "where": ("a test and two values, as in where(t < 5, a, b)", (3,)),
    "integral": ("an integrand, an input and perhaps two limits, as in integral(c, t)", (2, 4)),
}
CALLABLE = ("diff", *FUNCTIONS, *_FORMS)

# Typographic signs become plain ones, and invisible characters are dropped.
_SIGNS = str.maketrans(
    {**dict.fromkeys("−–—‐‑", "-"), **dict.fromkeys("×·⋅∙∗", "*"), **dict.fromkeys("÷∕⁄", "/")}
    | {"≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "≠": "!="}
    | dict.fromkeys("\u200b\u2060\ufeff\u00ad", "")
)
_SUPERSCRIPTS = re.compile("⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_NAME = r"[^\W\d]\w*"
# Words that Python reserves but scientists use as names travel through `ast` with this ending.
_ESCAPE = "_ǂ"
_RESERVED = re.compile(r"\b(lambda|in|as|is|del|def|yield|class|global|pass|return)\b")
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow)
_COMPARISONS = (ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq)


class Vocabulary(NamedTuple):
    """The declared names that parsing must know.

    The inputs and parameters serve to recognise notation such as du/dt.
    """

    inputs: tuple[str, ...]
    parameters: Collection[str]
    functions: Collection[str]


def canonical(name: str) -> str:
    """A name as it appears in a parsed tree: Python normalises the Unicode of identifiers."""
    return unicodedata.normalize("NFKC", name)


def is_name(name: object) -> bool:
    """Whether equations can use this as a name. Some Python keywords, such as lambda, count."""
    if not isinstance(name, str) or not name.isidentifier():
        return False
    return not keyword.iskeyword(name) or bool(_RESERVED.fullmatch(name))


def quoted(text: str) -> str:
    """Text in quotes for an error message, cut short if it is very long."""
    return repr(text if len(text) <= 200 else text[:197] + "...")


def tidy(text: object) -> str:
    """Turn text pasted from a document, with signs like × and ², into plain one-line arithmetic."""
    if not isinstance(text, str):
        raise ValueError(f"An equation or condition must be a string, not {text!r}.")
    if len(text) > MAX_LENGTH:
        raise ValueError(
            f"An equation has {len(text):,} characters, and the limit is {MAX_LENGTH:,}. "
            "Simplify it."
        )
    text = _SUPERSCRIPTS.sub(lambda match: f"**({canonical(match[0])})", text)
    return " ".join(canonical(text.translate(_SIGNS)).translate(_SIGNS).replace("^", "**").split())


def split_outside_brackets(text: str, marks: str) -> list[str]:
    """Split a text at each of the characters `marks` that no bracket encloses."""
    parts, depth, begin = [], 0, 0
    for position, character in enumerate(text):
        depth += (character == "(") - (character == ")")
        if character in marks and depth <= 0:
            parts.append(text[begin:position].strip())
            begin = position + 1
    return [*parts, text[begin:].strip()]


def parse_value(text: str, vocabulary: Vocabulary) -> ast.expr:
    """The checked syntax tree of an expression that has been through `tidy`."""
    _refuse_other_notation(text, vocabulary)
    return _Checker(text, vocabulary).value(_parse(text, text))


def parse_test(part: str, text: str, vocabulary: Vocabulary) -> ast.expr:
    """The checked syntax tree of a test, such as "h < 0", which is a `part` of a longer `text`."""
    _refuse_other_notation(part, vocabulary)
    return _Checker(text, vocabulary).test(_parse(part, text))


def parse_equality(text: str, vocabulary: Vocabulary) -> tuple[ast.expr, ast.expr]:
    """The checked syntax trees of the two sides of an equation that has been through `tidy`."""
    _refuse_other_notation(text, vocabulary)
    # With an unclosed bracket, the error should speak of that and not of a missing sign.
    sides = split_outside_brackets(text, "=") if text.count("=") > 1 else text.split("=")
    if len(sides) != 2 or not all(side.strip() for side in sides):
        raise ValueError(
            f"{quoted(text)} must have one '=' with an expression on each side, as in "
            "'f = diff(u, t) + k * u'. Give several equations as a list."
        )
    left, right = (_Checker(text, vocabulary).value(_parse(side, text)) for side in sides)
    return left, right


def names_in(tree: ast.expr) -> Iterator[str]:
    """The names that stand for values, leaving out those of called functions."""
    called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and id(node) not in called:
            yield node.id


def chain(node: ast.BinOp) -> tuple[ast.expr, list[tuple[ast.operator, ast.expr]]]:
    """Unroll a + b − c or a * b / c into the first operand and a list of (operator, operand).

    Python nests such a chain one level for each operator. Unrolled, a long one needs no deep
    recursion.
    """
    kinds = (ast.Add, ast.Sub) if isinstance(node.op, ast.Add | ast.Sub) else (ast.Mult, ast.Div)
    first, rest = node.left, [(node.op, node.right)]
    while not isinstance(node.op, ast.Pow) and isinstance(first, ast.BinOp):
        if not isinstance(first.op, kinds):
            break
        rest.append((first.op, first.right))
        first = first.left
    return first, rest[::-1]


def _refuse_other_notation(text: str, vocabulary: Vocabulary) -> None:
    """Refuse u', du/dt and an implied product such as 2x, and say how to write each."""
    inputs, declared, _ = vocabulary

    def refuse(found: str, spelling: str) -> None:
        raise ValueError(f"Cannot read {quoted(found)} in {quoted(text)}. Write {spelling}.")

    def derivative(field: str, variable: str, order: str) -> str:
        return f"diff({field}, {variable}{'' if order in ('', '1') else ', ' + order})"

    if prime := re.search(rf"(?<![\w'\"])({_NAME})(['′’\"]+)", text):
        order = len(prime[2]) + prime[2].count('"')
        if not text[prime.end() : prime.end() + 1].isalnum():
            refuse(prime[0], derivative(prime[1], inputs[0], str(order)))
    variables = "|".join(map(re.escape, inputs))
    order_mark = r"(?:\*\*)?\(?(\d?)\)?"
    leibniz = rf"(?<!\w)[d∂]{order_mark} ?({_NAME}) ?/ ?[d∂]({variables}){order_mark}(?!\w)"
    ratio = re.search(leibniz, text)
    # dx may be a parameter of the user's, as in "depth / dx".
    if ratio and f"d{ratio[3]}" not in declared:
        refuse(ratio[0], derivative(ratio[2], ratio[3], ratio[1]))
    number = r"(?<![\w.])((?>\d[\d_]*\.?\d*|\.\d+)(?>[eE][-+]?\d+)?+)"
    if implied := re.search(rf"{number} ?(?!(?:and|or)\b)({_NAME}|\()", text):
        refuse(implied[0], f"{implied[1]} * {implied[2]}")


def refuse_subscripts(unknown: list[str], outputs: set[str], inputs: tuple[str, ...]) -> None:
    """Refuse an unknown name such as u_xx that seems to be meant as a derivative.

    It seems so if its stem is shared with another name, such as u or u_t. A lone v_x, or a defined
    output, is an ordinary name.
    """
    variable = "|".join(map(re.escape, sorted(inputs, key=len, reverse=True)))
    parts = {n: re.fullmatch(rf"(.+)_((?>{variable})+)", n) for n in (*unknown, *outputs)}
    stems = Counter(found[1] if found else name for name, found in parts.items())
    for name in unknown:
        if (found := parts[name]) and stems[found[1]] > 1:
            spelling = ", ".join([found[1], *re.findall(variable, found[2])])
            raise ValueError(
                f"{name!r} looks like a derivative. Write diff({spelling}); or, if it is a "
                "quantity of its own, list it in `fields` or `parameters`."
            )


def _parse(side: str, text: str) -> ast.expr:
    """The tree, still unchecked, of one `side` of the equation `text`."""
    if stray := re.search(r"[^\w+\-*/(),.<>=! \u0300-\u036f]", side):
        raise ValueError(
            f"{stray[0]!r} in {quoted(text)} is not part of the equation language, which has "
            f"numbers, names, + - * / **, brackets, and {', '.join(CALLABLE)}. Tests are joined "
            "by the words and, or, not."
        )
    depth = 0
    for character in side:
        depth += (character == "(") - (character == ")")
        if depth > MAX_DEPTH:
            raise _too_deep(text)
    try:
        return ast.parse(_RESERVED.sub(rf"\1{_ESCAPE}", side.strip()), mode="eval").body
    except (RecursionError, MemoryError):
        raise _too_deep(text) from None
    except (SyntaxError, ValueError):
        raise ValueError(
            f"Cannot read {quoted(side.strip())} in {quoted(text)}. Check the brackets, and write "
            "each product with '*', as in '2 * R * u'."
            + " In a test, compare with <, <=, >, >= or ==."
            * ("=" in side)
        ) from None


def _too_deep(text: str) -> ValueError:
    return ValueError(f"{quoted(text)} is nested more than {MAX_DEPTH} deep. Simplify it.")


class _Checker:
    """Refuses any node that is outside the language, and restores the names that were escaped.

    A node is either a value, or a test that is true or false. Each method returns its node.
    """

    def __init__(self, text: str, vocabulary: Vocabulary) -> None:
        self._text, self._functions = text, vocabulary.functions

    def value(self, node: ast.expr, depth: int = 0) -> ast.expr:
        if depth > MAX_DEPTH:
            raise _too_deep(self._text)
        children: list[ast.expr] = []
        match node:
            case ast.Name():
                node.id = node.id.removesuffix(_ESCAPE)
            case ast.Constant(value=value) if type(value) in (int, float):
                pass
            case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                children = [node.operand]
            case ast.BinOp(op=op) if isinstance(op, _OPERATORS):
                first, rest = chain(node)
                children = [first, *(operand for _, operand in rest)]
            case ast.Call(func=ast.Name() as called, keywords=[]):
                called.id, children = called.id.removesuffix(_ESCAPE), node.args
                self._check_call(called.id, len(children))
                if called.id == "where":
                    self.test(children[0], depth + 1)
                    children = children[1:]
            case ast.Compare() | ast.BoolOp() | ast.UnaryOp(op=ast.Not()):
                raise ValueError(
                    f"{quoted(self._text)} has a test where the equation language needs a value. "
                    "Put it in a choice, as in where(t < 5, a, b)."
                )
            case _:
                raise ValueError(
                    f"{quoted(self._text)} uses Python ({type(node).__name__}) that is not part of "
                    f"the equation language: numbers, names, + - * / **, and {', '.join(CALLABLE)}."
                )
        for child in children:
            self.value(child, depth + 1)
        return node

    def test(self, node: ast.expr, depth: int = 0) -> ast.expr:
        if depth > MAX_DEPTH:
            raise _too_deep(self._text)
        match node:
            case ast.Compare(ops=ops) if all(isinstance(op, _COMPARISONS) for op in ops):
                for operand in (node.left, *node.comparators):
                    self.value(operand, depth + 1)
            case ast.BoolOp(values=operands):
                for operand in operands:
                    self.test(operand, depth + 1)
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                self.test(operand, depth + 1)
            case _:
                raise ValueError(
                    f"{quoted(self._text)} needs a test, such as 'u > 0 and t <= 5', where it has "
                    "a value. Compare that value with something."
                )
        return node

    def _check_call(self, name: str, count: int) -> None:
        text, known = quoted(self._text), (*self._functions, *CALLABLE)
        if name not in known:
            raise ValueError(
                f"Unknown function {name!r} in {text}; the functions are "
                f"{listed(known, len(known))}. Declare a Table or an Unknown of that name in "
                "`functions`; or write a product with '*', and a field without its arguments."
                + suggestion(name, known)
            )
        if name in FUNCTIONS:
            wanted, least, most = FUNCTIONS[name].arguments
            is_allowed = least <= count <= most
        else:
            wanted, counts = _FORMS.get(name, ("one argument", (1,)))
            is_allowed = name == "diff" or count in counts
        if not is_allowed:
            raise ValueError(f"{name} takes {wanted} in {text}.")
