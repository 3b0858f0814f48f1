"""Read a PEtab problem's YAML file and its tables, as text, remembering where each row was."""

import csv
import io
import math
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._base.messages import listed, suggestion
from ._files import library, local_path, within
from ._formulas import Formula, UnsupportedError
from ._petab_math import read_formula

# The columns that each kind of table must have, in formats 1 and 2.
_COLUMNS = {
    "parameter": (["parameterId", "estimate"],) * 2,
    "observable": (["observableId", "observableFormula", "noiseFormula"],) * 2,
    "measurement": (
        ["observableId", "simulationConditionId", "time", "measurement"],
        ["observableId", "time", "measurement"],
    ),
    "condition": (["conditionId"], ["conditionId", "targetId", "targetValue"]),
    "experiment": (["experimentId", "time"],) * 2,
    "mapping": (["petabEntityId"],) * 2,
}


@dataclass(frozen=True)
class Row:
    """One line of a table. A cell that is missing, empty or NaN reads as ""."""

    file: Path
    line: int
    cells: Mapping[str, str]

    def __getitem__(self, column: str) -> str:
        text = self.cells.get(column, "")
        return "" if text.lower() == "nan" else text

    def at(self, column: str = "") -> AbstractContextManager[None]:
        """A context whose errors name the file, the line and any column."""
        return within(self.file, f"line {self.line}" + f", column {column!r}" * bool(column))

    def number(self, column: str, default: float | None = None) -> float:
        try:
            return default if default is not None and not self[column] else float(self[column])
        except ValueError:
            hint = " Use a point, not a comma, for decimals." * ("," in self[column])
            fault = f"{self[column]!r} is not a number.{hint}"
            with self.at(column):
                raise ValueError(
                    fault if self[column] else "It is empty or NaN, but needs a number."
                ) from None

    def formulas(self, column: str) -> list[Formula]:
        """The formulas in a cell, between semicolons."""
        with self.at(column):
            return [read_formula(text) for text in self[column].split(";") if self[column]]

    def formula(self, column: str) -> Formula:
        if len(found := self.formulas(column)) != 1:
            with self.at(column):
                raise ValueError("It must hold one number or formula.")
        return found[0]

    def choice(self, column: str, options: Any, default: str) -> str:
        if (text := self[column] or default) not in options:
            with self.at(column):
                raise ValueError(f"{text!r} is not supported. Use one of {listed(options, 20)}.")
        return text


@dataclass(frozen=True)
class Tables:
    """A problem's YAML `file`, its format's `version`, its model's file, and its rows by kind."""

    file: Path
    version: int
    model: Path
    rows: Mapping[str, list[Row]]

    def by_id(self, kind: str) -> dict[str, Row]:
        found: dict[str, Row] = {}
        for row in self.rows[kind]:
            if found.setdefault(name := row[f"{kind}Id"], row) is not row or not name:
                with row.at(f"{kind}Id"):
                    raise ValueError(f"The id {name!r} is empty, or is used twice.")
        return found


def read_tables(path: Any) -> Tables:
    file = _yaml_file(local_path(path))
    with within(file):
        settings = _settings(file)
        version = str(settings.get("format_version", "")).partition(".")[0]
        if version not in ("1", "2"):
            raise ValueError(
                f"format_version must be 1 or 2, not {settings.get('format_version')!r}."
            )
        if settings.get("extensions"):
            raise UnsupportedError(f"the extensions {listed(settings['extensions'])}")
        problems = settings.get("problems", [{}])
        if (
            not isinstance(problems, list)
            or len(problems) != 1
            or not isinstance(problems[0], dict)
        ):
            raise UnsupportedError("other than one entry under 'problems'")
        settings = {"parameter_files": settings.get("parameter_file"), **settings, **problems[0]}
        model = _model(file, settings)
        files = {kind: _listed(file, settings, f"{kind}_files") for kind in _COLUMNS}
        for kind in (kind for kind in ("measurement", "observable") if not files[kind]):
            raise ValueError(f"It lists no {kind}_files.")
    rows = {
        kind: [row for each in own for row in _rows(each, _COLUMNS[kind][int(version) - 1])]
        for kind, own in files.items()
    }
    return Tables(file, int(version), model, rows)


def _yaml_file(path: Path) -> Path:
    """The file itself; or in a folder, the one named after it, or the only one of a problem."""
    if not path.is_dir():
        return path
    if (named := path / f"{path.resolve().name}.yaml").is_file():
        return named
    files = sorted(each for each in path.iterdir() if each.suffix.lower() in (".yaml", ".yml"))
    if len(found := [each for each in files if "format_version" in _text(each)]) != 1:
        names = listed(each.name for each in found)
        raise ValueError(f"The folder {str(path)!r} needs one PEtab YAML file, but has {names}.")
    return found[0]


def _settings(file: Path) -> dict[str, Any]:
    yaml = library("yaml")
    try:
        settings = yaml.safe_load(_text(file))
    except yaml.YAMLError as error:
        raise ValueError(f"It is not plain YAML: {' '.join(str(error).split())}") from None
    if not isinstance(settings, dict):
        raise ValueError("It is not a PEtab YAML file. Name that file, or its folder.")
    return settings


def _model(file: Path, settings: Mapping[str, Any]) -> Path:
    models = settings.get("model_files") or {}
    if not isinstance(models, dict) or not all(isinstance(each, dict) for each in models.values()):
        raise ValueError("model_files must give each model's location and language.")
    for each in (each for each in models.values() if str(each.get("language")).lower() != "sbml"):
        raise UnsupportedError(f"a model in the language {each.get('language')!r}")
    locations = {"location": [each.get("location") for each in models.values()]}
    if (
        len(found := _listed(file, settings, "sbml_files") + _listed(file, locations, "location"))
        != 1
    ):
        raise UnsupportedError(f"{len(found)} models in place of one")
    return found[0]


def _listed(file: Path, settings: Mapping[str, Any], key: str) -> list[Path]:
    """The files under a key. Their names are relative to the YAML file."""
    names = settings.get(key) or []
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise ValueError(f"{key} must list the names of files.")
    for name in (name for name in names if "://" in name or not (file.parent / name).is_file()):
        fault = "is an address, and nothing is fetched" if "://" in name else "is not there"
        raise ValueError(f"{name!r}, under {key}, {fault}. Put that file beside this one.")
    return [file.parent / name for name in names]


def _text(file: Path) -> str:
    content = file.read_bytes()
    if content[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return content.decode("utf-16", errors="replace")
    # Ids and numbers are ASCII, so a letter in another encoding can only be in a name or a note.
    return content.decode("utf-8-sig", errors="replace")


def _rows(file: Path, needed: list[str]) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(_text(file), newline=None), delimiter="\t", strict=True)
    try:
        lines = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        with within(file, f"line {reader.line_num}"):
            raise ValueError(f"It cannot be read as a table: {error}.") from None
    (first, header), *rest = [line for line in lines if any(line[1])] or [(1, [])]
    with within(file, f"line {first}"):
        for column in (column for column in needed if column not in header):
            advice = (
                " Separate the columns by tabs." if len(header) == 1 else suggestion(column, header)
            )
            raise ValueError(f"It has no column {column!r}.{advice}")
        for column in (column for column in header if column and header.count(column) > 1):
            raise ValueError(f"It has the column {column!r} twice.")
    for number, cells in rest:
        row = Row(
            file, number, {name: cell for name, cell in zip(header, cells, strict=False) if name}
        )
        if any(
            cell
            for index, cell in enumerate(cells)
            if not header[index : index + 1] or not header[index]
        ):
            with row.at():
                raise ValueError("It has a cell under no heading.")
        yield row


def finite(row: Row, column: str) -> float:
    if not math.isfinite(value := row.number(column)):
        with row.at(column):
            raise ValueError(f"It must be finite, not {value}.")
    return value
