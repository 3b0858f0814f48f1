"""The report, as a parser and a browser see it."""

import json
import os
import re
import shutil
import subprocess
from html import unescape
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

from benchmarks import pde_cases
from sklearn_pigp import (
    KennedyOHaganRegressor,
    ODERegressor,
    SparsePIGPRegressor,
    Table,
    Unknown,
    inspection,
)
from sklearn_pigp.inspection import _html_report
from sklearn_pigp.kernels import RBF
from sklearn_pigp.priors import LogNormal, Pooled, Uniform
from tests.support import noisy, ode, sine_data, sine_model

LABELS = ["<script>document.title = 'ran'</script>", '"><img src=x>', r"$\nonsense_$ &amp;"]
COLUMN, HEADER = "<b>batch</b>", "c (<i>mg</i>)"
T = np.linspace(0, 8, 9)


class Page(HTMLParser):
    def __init__(self, file):
        super().__init__()
        self.tags, self.sources, self.texts = set(), [], []
        self.feed(file.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture(scope="module")
def model():
    X = pd.DataFrame({"t": np.tile(T, 3), COLUMN: np.repeat(LABELS, 9)})
    y = noisy(3 * np.exp(-np.repeat([0.2, 0.3, 0.4], 9) * X.t.to_numpy()), 0.05)
    laws = ["diff(c, t) = -λ * where(t < 99, c, 0)", "half_life = log(2) / λ"]
    law = ode(laws, start="c = 3", priors={"λ": Pooled(LogNormal(0.3, 1))})
    return ODERegressor(law, group_column=COLUMN, inference="laplace").fit(
        X, pd.DataFrame({HEADER: y})
    )


@pytest.fixture(scope="module")
def file(model, tmp_path_factory):
    return inspection.report(model, str(tmp_path_factory.mktemp("report") / "fit.html"))


def test_it_has_every_part_holds_all_it_shows_and_keeps_labels_as_text(model, file):
    page = Page(file)
    parts = "Findings", "Equations", "Estimates", "Priors", "Plots", "Data", "Versions"
    assert {*parts, *LABELS, COLUMN, HEADER, *model.operator.equations} <= set(page.texts)
    assert {f"{model.summary().estimate['half_life']:.5g}", np.__version__} <= set(page.texts)
    assert "LogNormal(median=0.3, sigma=1), Pooled" in page.texts
    assert not page.tags & {"script", "b", "i", "link"}
    kinds = [source.partition(";")[0] for source in page.sources]
    assert kinds == ["data:image/svg+xml"] * 3 + ["data:image/png"] * 4


@pytest.mark.slow
def test_a_browser_with_no_network_shows_every_picture_and_runs_no_label(file, tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not on the PATH.")
    # The report runs no script, so a page around it looks on its behalf.
    (around := tmp_path / "around.html").write_text(
        f'<iframe src="{file.as_uri()}" onload="const page = this.contentDocument; '
        "document.body.textContent = JSON.stringify([page.title, page.body.innerText, "
        '[...page.images].map(image => image.naturalWidth)])"></iframe>'
    )
    flags = ["--headless", "--disable-gpu", "--disable-background-networking", "--no-first-run"]
    flags += ["--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND", "--dump-dom"]
    flags += ["--allow-file-access-from-files", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    shown = subprocess.run(
        [browser, *flags, around.as_uri()], capture_output=True, text=True, timeout=120
    )
    title, text, widths = json.loads(
        unescape(re.search("<body>(.*)</body>", shown.stdout, re.S)[1])
    )
    assert title == "A fit by ODERegressor" and all(label in text for label in LABELS)
    assert len(widths) == 7 and min(widths) > 50


def others():
    y = noisy(3 * np.exp(-0.3 * T), 0.05)
    yield sine_model(discrepancy=RBF()), *sine_data(), 3
    yield sine_model(SparsePIGPRegressor), *sine_data(), 2
    simulated = KennedyOHaganRegressor(lambda X, k: 3 * np.exp(-k * X.t), {"k": Uniform(0.1, 1)})
    yield simulated, pd.DataFrame({"t": T}), y, 3
    yield *pde_cases.fisher(0)[:3], 3
    functions = {"f": Unknown(LogNormal(0.3, 1)), "g": Table([0, 9], [1, 1])}
    law = ode("diff(c, t) = -f(t) * g(t) * c", functions=functions, events=["c = 9 when c > 8"])
    yield ODERegressor(law), T, y, 3


@pytest.mark.slow
@pytest.mark.parametrize(("estimator", "X", "y", "n_plots"), [*others()])
def test_every_estimator_gets_its_plots(estimator, X, y, n_plots, tmp_path):
    page = Page(inspection.report(estimator.fit(X, y), tmp_path / "fit.html"))
    assert sum(source.startswith("data:image/png") for source in page.sources) == n_plots


def test_an_older_report_outlives_a_failure(model, tmp_path, monkeypatch):
    (file := tmp_path / "fit.html").write_text("old")
    monkeypatch.setattr(_html_report, "_displays", lambda *_: {})
    monkeypatch.setattr(type(file), "replace", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        inspection.report(model, file)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]
    with pytest.raises(FileNotFoundError, match="There is no folder"):
        inspection.report(model, tmp_path / "absent" / "fit.html")
