"""Every example, and every Python block in the README and the docs, runs."""

import doctest
import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import sklearn_pigp
from benchmarks.cases import DATA
from benchmarks.gallery import PAPER
from sklearn_pigp._fitting.sampling import Sampling

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.S | re.M)
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")))
    if BLOCK.search(page.read_text())
]
SCRIPTS = sorted(
    file.stem
    for file in ROOT.glob("examples/*.py")
    if "parse(" in file.read_text() and file.stem != "common"
)
PUBLISHED = {
    name: ["published"]
    for name in (
        "heater",
        "angstrom_bar",
        "lynx_hare",
        "influenza",
        "pendulum",
        "pendulum_term",
        "theophylline",
        "warfarin",
        "phenobarbital",
        "reproduction_number",
        "restoring_force",
        "sand_column",
        "scratch_assay",
    )
}

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")


def run_example(name, arguments, monkeypatch, folder):
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(
        sys, "argv", [name, *map(str, arguments), "--quick", "--figures", str(folder)]
    )
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert list(folder.glob("*.png"))


@pytest.mark.parametrize("name", [name for name in SCRIPTS if name not in PUBLISHED])
@pytest.mark.slow
def test_example_runs_on_generated_data(name, monkeypatch, tmp_path):
    run_example(name, [], monkeypatch, tmp_path)


@pytest.mark.parametrize("name", [*PAPER, *PUBLISHED])
@pytest.mark.slow
def test_example_runs_on_published_data(reference, name, monkeypatch, tmp_path):
    file, *flags = (PAPER | PUBLISHED)[name]
    run_example(name, [DATA / file, *flags], monkeypatch, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_blocks_run_in_order(page, monkeypatch, tmp_path, request):
    text, create = page.read_text(), Sampling.__init__
    if "fetch_" in "".join(BLOCK.findall(text)):
        request.getfixturevalue("reference")
        monkeypatch.setenv("SKLEARN_PIGP_DATA", str(DATA / "published"))
    monkeypatch.setattr(
        Sampling,
        "__init__",
        lambda self, **given: create(self, **given | {"n_draws": 20, "n_warmup": 20}),
    )
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    namespace = {"__name__": "documentation"}
    for block in BLOCK.findall(text):
        exec(compile(block, str(page), "exec"), namespace)
    plt.close("all")


@pytest.mark.parametrize("name", ["DifferentialOperator", "Dose", "Table", "Unknown"])
def test_docstring_example_is_true(name):
    (example,) = doctest.DocTestFinder().find(
        getattr(sklearn_pigp, name), globs=vars(sklearn_pigp), module=False
    )[:1]
    result = doctest.DocTestRunner().run(example)
    assert result.attempted and not result.failed
