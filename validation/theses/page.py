"""The page that sets the printed figures beside ours, written from the stored results."""

import math
import textwrap
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from validation.theses import THESES, store, tables
from validation.theses.table import Cell, Result, Table
from validation.theses.verdict import AGREES, DIFFERS, RULE, UNDECIDED, verdict

PATH = Path(__file__).parents[2] / "docs" / "theses.md"

_INTRODUCTION = """\
<!-- Written by `python -m validation --page`. Edit validation/theses/, not this file. -->
# The theses' simulation tables

The library's methods come from five theses. This page sets the figures of their simulation tables
beside ours, and says where the two differ. No design or method was tuned to meet a printed figure.
The [last section](#the-data-examples) covers the theses' analyses of real data. Whether our own
tests and intervals are calibrated is the subject of [Validation](validation.md).

## How to run a table

Each table is declared in `validation/theses/`, with its design and the printed figures that we
could read from the scanned thesis. We have run a few representative cells of each, not the whole
table. These commands work in a checkout of the repository.

```sh
python -m validation deng-5.2              # the cells that are shown here
python -m validation deng-5.2 --all-cells  # every declared cell
python -m validation deng --save           # one thesis, storing the results
python -m validation --page                # rewrite this page from the stored results
```

Each setting has a fixed seed, which is stored with its results in `validation/theses/results/`.
Data sets on which our analysis failed are counted in a column of their own.

## How to read a verdict
"""


def _paragraph(text: str) -> str:
    return textwrap.fill(" ".join(text.split()), 100, break_on_hyphens=False)


def _grid(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table. A heading that ends in a colon is that of a column of numbers."""
    rule = ["--:" if heading.endswith(":") else "---" for heading in headings]
    lines = [[heading.rstrip(":") for heading in headings], rule, *rows]
    return "\n".join(
        "| " + " | ".join(str(x).replace("|", r"\|") for x in line) + " |" for line in lines
    )


def _figures(cell: Cell, result: Result) -> list[str]:
    """The printed figure, then ours and its error, rounded to the error's second digit."""
    decimals = len(cell.printed.partition(".")[2])
    if 0 < result.error < math.inf:
        decimals = max(1 - math.floor(math.log10(result.error)), 0)
    return [cell.printed, f"{result.ours:z.{decimals}f}", f"{result.error:.{decimals}f}"]


def comparison(table: Table, results: Iterable[Result]) -> str:
    """One table's printed figures beside `results`, under its design and above its reason."""
    pairs = store.paired(table, results)
    columns: dict[str, list[object]] = {}
    for cell, result in pairs:
        printed, ours, error = _figures(cell, result)
        row = {
            "Setting": cell.label,
            "Measure": table.measures[cell.measure].label,
            "Printed:": printed,
            "Ours:": ours,
            "Monte Carlo error:": error,
            "Data sets:": result.replicates - result.failed,
            "Failed:": result.failed,
            "Verdict": verdict(table, cell, result),
        }
        for heading, entry in row.items():
            columns.setdefault(heading, []).append(entry)
    shown = {heading: column for heading, column in columns.items() if any(column)}
    parts = [
        f"### {table.author.title()}, Table {table.number}: {table.title}",
        _paragraph(f"{table.design} The thesis used {table.printed_replicates:,} data sets."),
        _grid(list(shown), zip(*shown.values(), strict=True)) if pairs else "",
        _paragraph(table.reason),
    ]
    return "\n\n".join(filter(None, parts))


def _overview(table: Table, results: Sequence[Result]) -> list[object]:
    verdicts = Counter(verdict(table, *pair) for pair in store.paired(table, results))
    counts = (verdicts[x] for x in (AGREES, DIFFERS, UNDECIDED))
    return [table.number, table.title, len(table.cells), verdicts.total(), *counts]


def _thesis(author: str) -> str:
    declared, results = tables(author), store.read(author)
    headings = ["Table", "Subject", "Cells declared:", "Run:", "Agree:", "Differ:", "Too wide:"]
    overview = _grid(headings, (_overview(table, results) for table in declared))
    sections = (comparison(table, results) for table in declared)
    return "\n\n".join([f"## {THESES[author]}", overview, *sections])


def text() -> str:
    rule = map(_paragraph, RULE.split("\n\n"))
    examples = Path(__file__).with_name("examples.md").read_text(encoding="utf-8")
    return "\n\n".join([_INTRODUCTION.strip(), *rule, *map(_thesis, THESES), examples])
