"""The package's structure, as docs/architecture.md describes it."""

import ast
import re
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import sklearn_pigp

ROOT = Path(sklearn_pigp.__file__).parent
TESTS = Path(__file__).parent
PAGE = (TESTS.parent / "docs" / "architecture.md").read_text()
TABLE = re.findall(r"^\| (`.*?`) \| (.*) \|$", PAGE.split("\n## ")[1], re.M)
LAYERS = [name for names, _ in TABLE for name in re.findall(r"\w+", names)]
METHODS = [names.strip("`") for names, job in TABLE if job.startswith("**Method")]
CORE = LAYERS[: LAYERS.index(METHODS[0])]
TREES = {file: ast.parse(file.read_text()) for file in sorted(ROOT.rglob("*.py"))}


def layer_of(file):
    return file.relative_to(ROOT).parts[0].removesuffix(".py")


def files_in(layers):
    return [file for file in TREES if layer_of(file) in layers]


def imported_files(file):
    """Imports inside functions and those for type checkers count too."""
    for node in ast.walk(TREES[file]):
        if isinstance(node, ast.ImportFrom) and node.level:
            target = file.parents[node.level - 1].joinpath(*(node.module or "").split("."))
            for alias in node.names:
                places = target / alias.name, target
                options = (f for p in places for f in (p.with_suffix(".py"), p / "__init__.py"))
                yield next(option for option in options if option in TREES)


def imported_libraries(file):
    for node in ast.walk(TREES[file]):
        if isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.split(".")[0]
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)


def test_the_table_of_layers_lists_every_folder():
    assert {layer_of(file) for file in TREES} == {*LAYERS, "__init__"}
    assert len(METHODS) >= 4


def test_imports_run_one_way_and_one_module_loads_tensorflow():
    loaders = set()
    for file in files_in(LAYERS):
        layer, libraries = layer_of(file), set(imported_libraries(file))
        for used in map(layer_of, imported_files(file)):
            assert LAYERS.index(used) <= LAYERS.index(layer), file
            assert layer != "_inference" or used in ("_base", "_inference"), file
        assert "sklearn_pigp" not in libraries, file
        loaders |= {file.name for name in libraries if name.startswith("tensorflow")}
    assert loaders == {"tfp_nuts.py"}


def test_no_files_import_each_other_in_a_circle():
    graph = {file: set(imported_files(file)) for file in TREES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(TREES)


def test_no_core_folder_names_a_method():
    """Neither by its folder nor by its estimator, problem or specification, even in a message."""
    classes = {
        node.name
        for file in files_in(METHODS)
        for node in TREES[file].body
        if isinstance(node, ast.ClassDef)
        and re.search("(Regressor|Problem|Specification)$", node.name)
    }
    assert {"ODERegressor", "SparseProblem"} <= classes
    mention = re.compile(rf"\b({'|'.join([*METHODS, *classes])}|inducing|emulator|simulator)\b")
    assert {
        file.name: found for file in files_in(CORE) if (found := mention.findall(file.read_text()))
    } == {}


def test_results_and_displays_see_a_method_only_through_its_interface():
    hidden = {*METHODS, "_processes", "_groups"}
    for file in files_in(["_results", "_fitting", "_advice", "plotting", "inspection"]):
        assert not hidden & set(map(layer_of, imported_files(file))), file
    for file in files_in(["_estimator"]):
        assert "_processes" not in map(layer_of, imported_files(file)), file


def test_the_users_tables_reach_no_problem_or_search():
    takers = {
        file
        for file in files_in(LAYERS[LAYERS.index("_data") + 1 : LAYERS.index("plotting")])
        for node in ast.walk(TREES[file])
        if isinstance(node, ast.arg) and node.arg == "X"
    }
    surface = {"calibrator.py", "posterior.py", "prediction_methods.py"}
    assert {file.name for file in takers if not file.stem.endswith("_estimator")} == surface


def test_nothing_peeks_past_a_problems_interface():
    peek = re.compile(
        r"(getattr|hasattr|vars)\((self\.)?_?(problem|inner)\b|\b(problem|inner): Any\b"
    )
    assert [file.name for file in TREES if peek.search(file.read_text())] == []


def test_no_two_files_share_a_name():
    counts = Counter(file.name for file in TREES if file.name != "__init__.py")
    assert [name for name, count in counts.items() if count > 1] == []


def test_the_tests_folders_mirror_the_packages():
    folders = {file.parent.name for file in TESTS.glob("*/test_*.py")}
    assert folders == {name.lstrip("_") for name in LAYERS if (ROOT / name).is_dir()}


@pytest.mark.parametrize(
    "file", [f for f in TREES if "class Tuning" in f.read_text()], ids=lambda f: f.name
)
def test_each_tuned_number_has_its_reason(file):
    lines = file.read_text().splitlines()
    (record,) = (n for n in TREES[file].body if isinstance(n, ast.ClassDef) and n.name == "Tuning")
    numbers = [node for node in record.body if isinstance(node, ast.Assign)]
    assert numbers
    assert [
        lines[n.lineno - 1] for n in numbers if not lines[n.lineno - 2].strip().startswith("#")
    ] == []
