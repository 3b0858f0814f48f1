"""The pieces of an HTML page. Every piece of text is escaped here, and nowhere else."""

import base64
import html
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from typing import Any

# Even if some text got through as markup, the page could run nothing and fetch nothing.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; margin: 2em auto;
  max-width: 62em; padding: 0 1em; overflow-wrap: anywhere }
h2 { border-bottom: 1px solid #ccc; margin-top: 1.8em }
table { border-collapse: collapse; margin: 0.8em 0 }
th, td { border-bottom: 1px solid #e4e4e4; padding: 0.3em 1.2em 0.3em 0; text-align: left;
  vertical-align: middle; overflow-wrap: break-word }
.number { text-align: right; font-variant-numeric: tabular-nums; white-space: nowrap }
code { color: #555; font-size: 0.9em }
img { max-width: 100% }
figure { margin: 1em 0 2em; break-inside: avoid }
figcaption { color: #555 }
"""


class Markup(str):
    """Text that is HTML already."""


def element(tag: str, *children: Any, **attributes: str) -> Markup:
    """An element whose children are markup, or else text. The attribute `kind` is its class."""
    pairs = ((name.replace("kind", "class"), value) for name, value in attributes.items())
    opening = "".join([tag, *(f' {name}="{html.escape(value)}"' for name, value in pairs)])
    inside = "".join(c if isinstance(c, Markup) else html.escape(str(c)) for c in children)
    return Markup(f"<{opening}>" if tag == "img" else f"<{opening}>{inside}</{tag}>\n")


def image(content: bytes, media_type: str, description: str) -> Markup:
    """A picture that the page itself holds."""
    source = f"data:{media_type};base64,{base64.b64encode(content).decode()}"
    return element("img", src=source, alt=description)


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> Markup:
    """A table, with its numbers to five digits and to the right."""
    rows = list(rows)
    kinds = ["number" if isinstance(v, Real) else "text" for v in (rows[0] if rows else header)]

    def line(tag: str, values: Sequence[Any]) -> Markup:
        pairs = zip(map(_shown, values), kinds, strict=True)
        return element("tr", *(element(tag, value, kind=kind) for value, kind in pairs))

    head = [line("th", header)] if any(header) else []
    return element("table", *head, *(line("td", row) for row in rows))


def page(title: str, *body: Markup) -> str:
    """A whole document."""
    head = Markup(
        f'<meta charset="utf-8">\n<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<style>{_STYLE}</style>\n"
    )
    parts = element("head", head, element("title", title)), element("body", *body)
    return "<!DOCTYPE html>\n" + element("html", *parts, lang="en")


def _shown(value: Any) -> Any:
    if isinstance(value, Integral):
        return f"{value:,}"
    return f"{value:.5g}" if isinstance(value, Real) else value
