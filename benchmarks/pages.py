"""Write measured results into the docs."""

import re
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def table(header, rows):
    return "\n".join(
        f"| {' | '.join(map(str, row))} |" for row in [header, ["---"] * len(header), *rows]
    )


def fill(page, name, text):
    """Replace what stands between the page's two comments for `name`."""
    file, marks = DOCS / page, (f"<!-- {name} -->", f"<!-- end of {name} -->")
    filled, count = re.subn(
        ".*".join(marks), lambda _: f"\n\n{text}\n\n".join(marks), file.read_text(), flags=re.S
    )
    if not count:
        raise ValueError(f"{file} has no place marked {marks[0]}.")
    file.write_text(filled)
