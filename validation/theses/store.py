"""Our results, in one CSV file for each thesis."""

import csv
from collections.abc import Iterable
from dataclasses import astuple, fields
from pathlib import Path
from typing import get_type_hints

from validation.theses import tables
from validation.theses.table import Cell, Result, Table

FOLDER = Path(__file__).parent / "results"


def read(author: str) -> list[Result]:
    path, kinds = FOLDER / f"{author}.csv", get_type_hints(Result)
    if not path.exists():
        return []
    rows = csv.DictReader(path.read_text(encoding="utf-8").splitlines())
    return [Result(**{name: kinds[name](text) for name, text in row.items()}) for row in rows]


def paired(table: Table, results: Iterable[Result]) -> list[tuple[Cell, Result]]:
    """The table's cells that have a result, each with the last that is given for it."""
    own = {(x.setting, x.measure): x for x in results if x.table == table.number}
    return [(x, own[x.label, x.measure]) for x in table.cells if (x.label, x.measure) in own]


def save(author: str, results: Iterable[Result]) -> None:
    """Add results, in place of earlier ones. Those of cells no longer declared are dropped."""
    merged = [*read(author), *results]
    rows = [astuple(result) for table in tables(author) for _, result in paired(table, merged)]
    with (FOLDER / f"{author}.csv").open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(field.name for field in fields(Result))
        writer.writerows([f"{x:.6g}" if isinstance(x, float) else x for x in row] for row in rows)
