"""One HTML file that says what was fitted to what, with which result, and how far to trust it."""

import io
import os
import platform
import re
from collections.abc import Callable, Iterator
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from .. import plotting
from .._advice.inspected import check_jobs, fit_of
from .._base.cores import using_cores
from .._base.imports import quiet_import
from .._base.messages import holding_warnings, warn
from .._base.progress import Progress, progress_for
from .._operators import DifferentialOperator
from .._operators.latex import typeset_lines
from .._operators.parsing import as_list
from .._problem.problem import Problem
from ._markup import Markup, element, image, page, table

_LIBRARIES = "sklearn-pigp", "numpy", "scipy", "pandas", "scikit-learn", "autograd", "numba"
# Longer tables and larger grids of panels cannot be read, and take long to draw.
_MAX_ROWS, _MAX_PAIRED, _MAX_PANELS = 200, 5, 8


def report(model: Any, path: Any, *, n_jobs: int | None = None, verbose: int = 0) -> Path:
    """Write one HTML file about a fit, which needs no network and holds no script.

    It has the findings of `diagnose()`, the equations, the estimates with their priors, plots, a
    description of the data, the settings and the versions of the software. The plots show readings.

    Parameters
    ----------
    model : fitted estimator
    path : str or Path
        The file to write. An older one is replaced only once the new one is whole.
    n_jobs : int, optional
        The number of threads that share the predictions.
    verbose : int
        If nonzero, show progress from the start.

    Returns
    -------
    Path
    """
    problem = fit_of(model).problem
    check_jobs(n_jobs)
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must name a file, such as 'report.html', not {path!r}.")
    if (path := Path(path).expanduser()).is_dir():
        raise ValueError(f"{str(path)!r} is a folder. Name a file in it, such as 'report.html'.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {str(path.parent)!r}. Make it first.")
    showing = progress_for("Reporting", " plots", verbose)
    with showing as tick, using_cores(n_jobs), holding_warnings() as doubts:
        findings = [(each.kind, each.message) for each in model.diagnose().findings]
        sections = {
            "Equations": [*_equations(problem.description.operator)],
            "Estimates": [*_estimates(model, problem)],
            "Priors": [_priors(problem)],
            "Plots": [*_plots(model, problem, tick)],
            "Data": [*_data(problem)],
            "Settings": [table(["", ""], _settings(model))],
            "Versions": [table(["", ""], _versions(model))],
        }
    for doubt in dict.fromkeys(doubts):
        warn(doubt)
        findings.append(("warning", doubt))
    found = table(["Kind", "Finding"], findings) if findings else element("p", "No problems found.")
    title = f"A fit by {type(model).__name__}"
    parts = ({"Findings": [found]} | sections).items()
    body = (element("section", element("h2", name), *inside) for name, inside in parts if inside)
    _write(path, page(title, element("h1", title), *body))
    return path


def _write(path: Path, text: str) -> None:
    target = path.resolve()
    draft = target.with_name(f".{target.name}.{os.getpid()}.part")
    try:
        draft.write_text(text, encoding="utf-8", errors="replace")
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _equations(operator: DifferentialOperator | None) -> Iterator[Markup]:
    """Each equation, condition and event as a formula, beside the text that was typed."""
    if operator is None:
        return
    # It draws a formula's letters as outlines, so a reader needs no mathematical font.
    with quiet_import():
        import ziamath

    laws, placed, events = map(as_list, (operator.equations, operator.conditions, operator.events))
    lines, rows = typeset_lines(operator._in_any_form(), laws, placed, events, ""), list[Any]()
    for line, text in zip(lines, [*laws, *placed, *events], strict=True):
        drawn = ziamath.Latex(line, size=18, margin=3).svg() if len(rows) < _MAX_ROWS else ""
        formula = image(drawn.encode(), "image/svg+xml", text) if drawn else ""
        rows.append((formula, element("code", text)))
    yield table(["", ""], rows)
    known = [("input", name, "") for name in as_list(operator.inputs)]
    kinds = operator.signals if isinstance(operator.signals, dict) else {}
    known += [("signal", name, str(kinds.get(name, "hold"))) for name in as_list(operator.signals)]
    known += [("function", name, _short(f)) for name, f in (operator.functions or {}).items()]
    yield table(["Role", "Name", "Kind"], known)


def _estimates(model: Any, problem: Problem) -> Iterator[Markup]:
    summary = model.summary()
    source = (
        "the posterior's draws" if hasattr(model, "posterior_") else "the curvature at the peak"
    )
    yield element("p", f"The intervals hold 90% of the probability, and come from {source}.")
    yield table(["", "Estimate", "sd", "5%", "95%"], summary.itertuples())
    if problem.space.each:
        groups = model.group_params_
        shown = f", for the first {_MAX_ROWS} of them" * (len(groups) > _MAX_ROWS)
        yield element("p", f"The groups' own values{shown}:")
        rows = ((str(label), *values) for label, *values in groups[:_MAX_ROWS].itertuples())
        yield table([groups.index.name or "group", *groups.columns], rows)


def _priors(problem: Problem) -> Markup:
    theta = np.ones((1, len(problem.space.names)))
    spaces, rows = (problem.one_group(0, theta)[0].space.shared, problem.space.shared), {}
    for space in spaces:
        for name in space.public(space.names):
            if space.source[name] != name:
                rows[name] = f"equal to {space.source[name]}"
            elif name in space.priors:
                prior, sharing = space.priors[name]._uncut(), spaces[0].grouped.get(name)
                rows[name] = _short(prior) + (f", {type(sharing).__name__}" if sharing else "")
            else:
                rows[name] = f"fixed at {space.fixed_value(name):g}"
    return table(["", "Prior"], rows.items())


def _plots(model: Any, problem: Problem, tick: Progress) -> Iterator[Markup]:
    from matplotlib.figure import Figure

    for caption, draw in _displays(model, problem).items():
        tick()
        try:
            figure = draw(ax=Figure(layout="constrained")).figure_
        except ValueError as error:
            yield element("p", f"{caption} This could not be drawn: {error}")
            continue
        figure.savefig(content := io.BytesIO(), format="png", dpi=110)
        picture = image(content.getvalue(), "image/png", caption)
        yield element("figure", picture, element("figcaption", caption))


def _displays(model: Any, problem: Problem) -> dict[str, Callable[..., Any]]:
    """The plots that suit a model, by their captions."""
    layout, description, space = problem.layout, problem.description, problem.space.shared
    physical = [name for name in space.shown if space.by_name[name].role == "physical"]
    names = (physical or list(space.shown))[:_MAX_PANELS]
    paired = {"parameters": names, "pairs": len(names) <= _MAX_PAIRED}
    options: list[tuple[Any, Any, dict[str, Any], str]] = [
        (True, plotting.FitDisplay, {}, "The fit and its 90% band, over the readings."),
        (len(layout.inputs) == 2, plotting.FieldDisplay, {}, "The fit over both inputs."),
        (True, plotting.ResidualsDisplay, {}, "Residuals. A sound model leaves no pattern."),
        (any(description.added.values()), plotting.ComponentsDisplay, {}, "The parts of the fit."),
        (description.functions, plotting.FunctionDisplay, {}, "The learned functions."),
        (problem.space.each, plotting.GroupsDisplay, {}, "The groups' own values."),
        (
            names and hasattr(model, "posterior_"),
            plotting.PosteriorDisplay,
            paired,
            "The posterior.",
        ),
    ]
    return {
        caption: partial(display.from_estimator, model, **settings)
        for applies, display, settings, caption in options
        if applies
    }


def _data(problem: Problem) -> Iterator[Markup]:
    layout, summary, readings = problem.layout, problem.summary, problem.readings
    groups = f", in {len(layout.groups):,} groups" * bool(layout.groups)
    censored = f" {np.count_nonzero(readings.marks):,} are censored." * bool(readings.marks.any())
    yield element("p", f"There are {summary.n_rows:,} readings{groups}.{censored}")
    outputs = zip(
        layout.outputs, summary.count.tolist(), summary.mean, summary.spreads, strict=True
    )
    rows = ((name, layout.output_headers.get(name, ""), *rest) for name, *rest in outputs)
    yield table(["Output", "Heading", "Readings", "Mean", "sd"], (row for row in rows if row[2]))
    origins = {name: f" (seconds from {origin})" for name, origin in layout.origins.items()}
    origins = dict.fromkeys(origins, " (seconds into each group)") if layout.groups else origins
    inputs = (
        (name, layout.input_headers.get(name, "") + origins.get(name, ""), low, high)
        for name, low, high in zip(layout.inputs, summary.low, summary.high, strict=True)
    )
    yield table(["Input", "Heading", "From", "To"], inputs)


def _settings(model: Any) -> Iterator[tuple[str, Markup]]:
    for name, value in model.get_params(deep=False).items():
        if value is not None and name not in ("operator", "verbose", "n_jobs"):
            shown = getattr(value, "__name__", None) or _short(value)
            yield name, element("code", shown)


def _versions(model: Any) -> Iterator[tuple[str, str]]:
    sampled = hasattr(model, "posterior_") and model.posterior_.method == "nuts"
    for name in (*_LIBRARIES, *("tensorflow", "tensorflow-probability")[: 2 * sampled]):
        versions = [each.version for each in metadata.distributions(name=name)]
        yield name, versions[0] if versions else "unknown"
    yield "Python", platform.python_version()


def _short(value: Any) -> str:
    """A setting's `repr`, with its numbers rounded, and cut if it is long."""
    text = re.sub(r"\d+\.\d{6,}", lambda found: f"{float(found[0]):.4g}", repr(value))
    return text if len(text) <= 200 else f"{text[:197]}..."
