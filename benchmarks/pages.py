"""Write measured results into the docs."""

import re
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def table(header, rows):
    return "\n".join(
        f"| {' | '.join(map(str, row))} |" for row in [header, ["---"] * len(header), *rows]
    )


def rows_of(text):
    """The header and rows that `table` made the text from."""
    header, _, *rows = (
        [cell.strip() for cell in line[1:-1].split("|")] for line in text.splitlines()
    )
    return [header, *rows]


def read(page, name):
    """What stands between the page's two comments for `name`."""
    return _around(page, name)[1].strip()


def fill(page, name, text):
    """Replace what stands between the page's two comments for `name`."""
    before, _, after = _around(page, name)
    (DOCS / page).write_text(f"{before}\n\n{text}\n\n{after}")


def _around(page, name):
    start, end = f"<!-- {name} -->", f"<!-- end of {name} -->"
    found = re.fullmatch(f"(.*{start})(.*)({end}.*)", (DOCS / page).read_text(), flags=re.S)
    if not found:
        raise ValueError(f"{DOCS / page} has no place marked {start}.")
    return found.groups()
