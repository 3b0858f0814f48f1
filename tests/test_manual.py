"""The manual lists every how-to, and its built site shows typeset formulas with no network."""

import re
import runpy
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = sorted(DOCS.rglob("*.md"))
CODE = re.compile(r"^```.*?^```|`[^`]*`", re.S | re.M)
FORMULA = re.compile(r"\$\$.+?\$\$|\$.+?\$", re.S)
REMOTE = re.compile(r"(https?:)?//")


class BuiltPage(HTMLParser):
    """A page's text outside code, its number of formulas, and the files that a browser loads."""

    def __init__(self, file):
        super().__init__()
        self.text, self.n_formulas, self.loads, self._code_depth = "", 0, [], 0
        self.feed(file.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        attrs = dict(attrs)
        self._code_depth += tag in ("code", "script", "style")
        self.n_formulas += tag == "math"
        if address := attrs.get("href" if tag == "link" else "src"):
            self.loads.append(address)

    def handle_endtag(self, tag):
        self._code_depth -= tag in ("code", "script", "style")

    def handle_data(self, data):
        self.text += "" if self._code_depth else data


def formulas_of(page):
    return FORMULA.findall(CODE.sub("", page.read_text(encoding="utf-8")))


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    pytest.importorskip("mkdocs", reason="The manual is built with the dev extra.")
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--no-directory-urls"]
    subprocess.run([*command, "--site-dir", folder], cwd=ROOT, check=True)
    return folder


@pytest.mark.parametrize("listing", [DOCS / "index.md", ROOT / "mkdocs.yml"], ids=lambda f: f.name)
def test_every_how_to_is_listed(listing):
    listed = set(re.findall(r"how-to/([\w-]+\.md)", listing.read_text(encoding="utf-8")))
    assert listed == {page.name for page in DOCS.glob("how-to/*.md")}


def test_built_site_typesets_every_formula_and_loads_nothing_remote(site):
    assert any(map(formulas_of, PAGES))
    for page in PAGES:
        built = BuiltPage(site / page.relative_to(DOCS).with_suffix(".html"))
        # Docstrings bring formulas of their own to the API page.
        assert built.n_formulas >= len(formulas_of(page)), page
        assert not re.findall(r".{0,20}[$\\].{0,20}", built.text), page
        assert not list(filter(REMOTE.match, built.loads)), page

    styles = site / "assets" / "manual.css"
    (font,) = re.findall(r'url\("(.+?)"\)', styles.read_text(encoding="utf-8"))
    assert (styles.parent / font).is_file()


def test_an_unknown_tex_command_stops_the_build():
    errors = pytest.importorskip("mkdocs.exceptions")
    hook = runpy.run_path(str(DOCS / "hooks" / "formulas.py"))
    with pytest.raises(errors.PluginError, match="nonesuch"):
        hook["on_page_content"](r'<span class="arithmatex">\(\nonesuch x\)</span>')


def test_formulas_avoid_what_github_misreads():
    """Markdown takes `*` for emphasis and `\\,` for a comma, and `\\operatorname` is refused."""
    for page in (ROOT / "README.md", *PAGES):
        for formula in formulas_of(page):
            assert not re.search(r"\*|\\[,;!{}]|\\operatorname", formula), (page, formula)
            assert formula.startswith("$$") or "\n" not in formula, (page, formula)
