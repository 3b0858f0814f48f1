"""Open an SBML file safely, refuse what cannot be translated, and read its MathML as formulas."""

import math
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any
from xml.parsers import expat

from .._base.messages import warn
from ._files import library, within
from ._formulas import TIME, Call, Formula, UnsupportedError, call, with_values

# libsbml reads nested elements by recursion, and would crash on far deeper ones.
_MAX_DEPTH = 600
# Packages that only draw or annotate a model.
_HARMLESS = "layout", "render", "groups"
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d/(\w+)/version\d+")
_CONSTANTS = {"pi": math.pi, "exponentiale": math.e, "true": 1.0, "false": 0.0}


class Document:
    """The `model` of an SBML file, as libsbml's objects. They live only as long as this does."""

    def __init__(self, file: Path) -> None:
        self.file, self._sbml = file, library("libsbml")
        with within(file):
            self._document = self._sbml.readSBMLFromString(_checked_text(file))
        for index in range(self._document.getNumErrors()):
            if (error := self._document.getError(index)).isError() or error.isFatal():
                with within(file, f"line {error.getLine()}"):
                    raise ValueError(" ".join(error.getMessage().split())[:400])
        self.model = self._document.getModel()
        if self.model is None:
            with within(file):
                raise ValueError("It holds no SBML model.")
        self._functions: dict[str, tuple[list[str], Formula] | None] = {}
        self._refuse_unsupported()

    def at(self, element: Any) -> AbstractContextManager[None]:
        """A context whose errors name the file, and an element with its line."""
        name = f" {element.getId()!r}" if element.getId() else ""
        return within(self.file, f"line {element.getLine()}, <{element.getElementName()}>{name}")

    def formula(self, element: Any) -> Formula | None:
        """The formula of an element that may have one."""
        if element is None or not element.isSetMath():
            return None
        with self.at(element):
            return self._read(element.getMath())

    def _read(self, node: Any) -> Formula:
        sbml, kind = self._sbml, node.getType()
        if kind == sbml.AST_NAME_TIME:
            return TIME
        if kind == sbml.AST_NAME:
            return str(node.getName())
        if node.isNumber() or kind == sbml.AST_NAME_AVOGADRO:
            return float(node.getValue() if node.isNumber() else node.getReal())
        if kind == sbml.AST_FUNCTION_DELAY:
            raise UnsupportedError("a delayed state (the symbol 'delay')")
        if kind == sbml.AST_FUNCTION:
            return self._called(node.getName(), [*map(self._read, _children(node))])
        name = "rateOf" if kind == sbml.AST_FUNCTION_RATE_OF else node.getName()
        name = "power" if kind == sbml.AST_POWER else name or node.getOperatorName()
        if name in _CONSTANTS:
            return _CONSTANTS[name]
        if name not in ("plus", "times"):
            return call(name, *map(self._read, _children(node)))
        # A long sum comes as a deep chain of pairs.
        arguments, pending = [], [node]
        while pending:
            if (each := pending.pop()).getType() == kind:
                pending += reversed([*_children(each)])
            else:
                arguments.append(self._read(each))
        return call(name, *arguments)

    def _called(self, name: str, arguments: list[Formula]) -> Formula:
        """The body of a function definition, with the arguments in place."""
        if name not in self._functions:
            definition, self._functions[name] = self.model.getFunctionDefinition(name), None
            if definition is None or definition.getBody() is None:
                raise ValueError(f"The function {name!r} is not defined.")
            names = [
                definition.getArgument(i).getName() for i in range(definition.getNumArguments())
            ]
            self._functions[name] = names, self._read(definition.getBody())
        if (found := self._functions[name]) is None:
            raise ValueError(f"The function {name!r} calls itself.")
        if len(found[0]) != len(arguments):
            raise ValueError(f"{name!r} takes {len(found[0])} arguments, not {len(arguments)}.")
        return with_values(found[1], dict(zip(found[0], arguments, strict=True)))

    def _refuse_unsupported(self) -> None:
        model = self.model
        unsupported = [
            (rule, "an algebraic rule") for rule in model.getListOfRules() if rule.isAlgebraic()
        ]
        for reaction in model.getListOfReactions():
            unsupported += [(reaction, "a fast reaction")] * (
                reaction.isSetFast() and reaction.getFast()
            )
        for event in model.getListOfEvents():
            is_delayed = event.isSetDelay() and self.formula(event.getDelay()) not in (None, 0.0)
            unsupported += [(event, "an event with a delay")] * is_delayed
            is_ranked = event.isSetPriority() and model.getNumEvents() > 1
            unsupported += [(event, "an event with a priority")] * is_ranked
        for element, what in unsupported[:1]:
            with self.at(element):
                raise UnsupportedError(what)
        if model.getNumConstraints():
            warn(f"{self.file}: Its constraints do not affect the solution, and are not checked.")


def has_operation(formula: Formula, operation: str) -> bool:
    if not isinstance(formula, Call):
        return False
    inside = (has_operation(each, operation) for each in formula.arguments)
    return formula.operation == operation or any(inside)


def _children(node: Any) -> Iterator[Any]:
    return map(node.getChild, range(node.getNumChildren()))


def _checked_text(file: Path) -> str:
    """A file's XML, once a parser that loads nothing has found it sound enough for libsbml."""
    content, parser, depth = file.read_bytes(), expat.ParserCreate(), 0
    declared = ["utf-8-sig" if content[:2] not in (b"\xff\xfe", b"\xfe\xff") else "utf-16"]

    def refuse(message: str) -> None:
        raise ValueError(f"Line {parser.CurrentLineNumber}: {message}")

    def opened(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        if (depth := depth + 1) > _MAX_DEPTH:
            refuse(f"Its elements are nested more than {_MAX_DEPTH} deep.")
        if depth == 1 and name.rpartition(":")[2] != "sbml":
            refuse(f"It is not SBML, since it begins with <{name}>.")
        spaces = (_PACKAGE.fullmatch(v) for key, v in attributes.items() if key.startswith("xmlns"))
        for package in (space[1] for space in spaces if space and space[1] not in _HARMLESS):
            refuse(str(UnsupportedError(f"the SBML package {package!r}")))

    def closed(name: str) -> None:
        nonlocal depth
        depth -= 1

    def declaration(version: str, encoding: str | None, standalone: int) -> None:
        declared.extend([encoding] if encoding and not encoding.lower().startswith("utf") else [])

    parser.StartElementHandler, parser.EndElementHandler = opened, closed
    parser.XmlDeclHandler = declaration
    parser.StartDoctypeDeclHandler = lambda *_: refuse(
        "It has a DOCTYPE, which could load other files and which SBML does not need. Remove it."
    )
    try:
        parser.Parse(content, True)
    except (expat.ExpatError, LookupError) as error:
        raise ValueError(f"It is not well-formed XML: {error}.") from None
    body = re.sub(r"^<\?xml[^>]*\?>", "", content.decode(declared[-1]))
    return f'<?xml version="1.0" encoding="UTF-8"?>{body}'
