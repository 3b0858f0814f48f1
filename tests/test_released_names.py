"""What each release offered can still be imported, and called in the same way.

released_names.json lists, by release, each public name that it added or changed, with its
arguments. A star marks one that had to be passed by keyword.
"""

import inspect
import json
from functools import reduce
from pathlib import Path

import pytest

import sklearn_pigp

RELEASES = json.loads((Path(__file__).parent / "released_names.json").read_text())


@pytest.mark.parametrize("release", RELEASES)
def test_every_public_name_and_argument_remains(release):
    for path, listing in RELEASES[release].items():
        found, arguments = reduce(getattr, path.split("."), sklearn_pigp), listing.split()
        if arguments:
            names = [name for name in inspect.signature(found).parameters if name != "self"]
            positional = [name for name in arguments if not name.startswith("*")]
            assert names[: len(positional)] == positional, path
            assert {name.lstrip("*") for name in arguments} <= set(names), path
