"""Open other people's files, and say where a fault in one lies."""

import importlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any


class PlacedError(ValueError):
    """An error whose message already names its file."""


def library(name: str) -> ModuleType:
    """Import a library of the extra `petab`, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"Reading SBML and PEtab needs python-libsbml and PyYAML, and {name!r} is missing. In "
            'a clone of this package, run: pip install ".[petab]"'
        ) from error


def local_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must name a file, not {path!r}.")
    if "://" in str(path):
        raise ValueError(f"{str(path)!r} is an address, and nothing is fetched. Download it first.")
    if not (found := Path(path).expanduser()).exists():
        raise FileNotFoundError(f"There is no file {str(found)!r}.")
    return found


@contextmanager
def within(file: Path, place: str = "") -> Iterator[None]:
    """Put the file, and any place in it, before the message of an error."""
    where = ", ".join(filter(None, [str(file), place]))
    try:
        yield
    except PlacedError:
        raise
    except ValueError as error:
        raise PlacedError(f"{where}: {error}") from None
    except RecursionError:
        raise PlacedError(f"{where}: Its formulas are nested too deeply.") from None
