"""Run the examples at full size, and put their results in the docs.

Usage: python -m benchmarks.gallery paper|other [EXAMPLE ...]

"paper" runs the paper's studies on its data, and writes their tables into docs/paper.md. Those
figures show other people's readings, so they stay in figures/. "other" draws the gallery from
generated data.
"""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

from benchmarks import pages
from benchmarks.cases import DATA

EXAMPLES = pages.DOCS.parent / "examples"
PAPER = {
    "r1_sweep": ["published/Inflow_time.rds"],
    "sparse": ["sparse_wk2.csv"],
    "patient": ["patient.csv", "--exact-zeros"],
    "table1": ["table1.csv"],
    "wk2_kernels": ["sparse_wk2.csv"],
    "wk3_discrepancy": ["table1.csv"],
    "heat": ["heat.csv"],
    "heat_bias": ["heat.csv"],
    "third_element": ["table1.csv"],
}
GALLERY = [
    "wk3_discrepancy",
    "heat_bias",
    "heat",
    "demo",
    "oscillator",
    "compartments",
    "three_elements",
    "inducing_points",
    "cohort",
    "burgers",
]


def run(name, *arguments):
    command = [sys.executable, EXAMPLES / f"{name}.py", *arguments]
    printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    print(f"== {name}\n{printed}", flush=True)
    return printed


def paper_study(name):
    file, *flags = PAPER[name]
    return run(name, *([DATA / file] if (DATA / file).exists() else []), *flags)


def comparisons(printed):
    """The tables that an example printed, without its full summaries and its notes of files."""
    lines = [line.rstrip() for line in printed.splitlines() if not line.startswith("Saved ")]
    tables = [part for part in "\n".join(lines).strip().split("\n\n") if "ess_bulk" not in part]
    return "```text\n" + "\n\n".join(tables) + "\n```"


if __name__ == "__main__":
    kind, *chosen = sys.argv[1:]
    with ThreadPoolExecutor(2) as pool:
        if kind == "other":
            list(
                pool.map(
                    lambda name: run(name, "--figures", pages.DOCS / "images"), chosen or GALLERY
                )
            )
        else:
            names = chosen or list(PAPER)
            for name, printed in zip(names, pool.map(paper_study, names), strict=True):
                if (DATA / PAPER[name][0]).exists():
                    pages.fill("paper.md", name, comparisons(printed))
