"""``python -m validation [name ...]`` runs calibration studies, or tables of the theses.

It exits with 1 if a rate is flagged, or if a table differs from print with no reason declared.
"""

import argparse
import sys
import time
from pathlib import Path

from validation import harness, theses
from validation.theses import page, store
from validation.theses.table import Table
from validation.theses.verdict import DIFFERS, verdict


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m validation", description=__doc__)
    names = (
        f"an area ({', '.join(harness.areas())}), a thesis ({', '.join(theses.THESES)}) or one "
        "table, as in deng-5.2; every area by default"
    )
    parser.add_argument("name", nargs="*", help=names)
    parser.add_argument("--replicates", type=int, metavar="N", help="in place of each case's own")
    parser.add_argument("--jobs", type=int, default=1, metavar="N", help="worker processes")
    parser.add_argument("--match", default="", metavar="TEXT", help="only settings with this text")
    parser.add_argument("--checkpoints", type=Path, metavar="FOLDER", help="to resume from")
    group = parser.add_argument_group("tables of the theses")
    group.add_argument("--all-cells", action="store_true", help="not only the representative ones")
    group.add_argument("--save", action="store_true", help="store the results for the page")
    group.add_argument("--page", action="store_true", help="rewrite docs/theses.md from the store")
    return parser


def _run_area(area: str, options: argparse.Namespace) -> int:
    print(f"## {area}\n\n{harness.HEADER}", flush=True)
    flagged, folder = 0, options.checkpoints and options.checkpoints / area
    for case in harness.cases(area):
        if options.match in case.title:
            for row in harness.run(case, options.replicates, options.jobs, folder):
                print(row.markdown(), flush=True)
                flagged += row.alarming
    return flagged


def _run_table(table: Table, options: argparse.Namespace) -> int:
    cells = [cell for cell in table.runnable(options.all_cells) if options.match in cell.label]
    folder = options.checkpoints and options.checkpoints / table.name
    results = list(table.run(cells, options.replicates, options.jobs, folder))
    print(page.comparison(table, results))
    if options.save:
        store.save(table.author, results)
    verdicts = [verdict(table, *pair) for pair in store.paired(table, results)]
    return 0 if table.reason else verdicts.count(DIFFERS)


def main(arguments: list[str] | None = None) -> int:
    parser, tables = _parser(), theses.by_name()
    options = parser.parse_args(arguments)
    if (options.replicates is not None and options.replicates < 1) or options.jobs == 0:
        parser.error("--replicates and --jobs must be 1 or more")
    chosen: list[str] = []
    for name in options.name or ([] if options.page else harness.areas()):
        if name in theses.THESES:
            chosen += [table.name for table in theses.tables(name)]
        elif name in tables or name in harness.areas():
            chosen.append(name)
        else:
            siblings = [x for x, table in tables.items() if name.startswith(table.author)]
            choices = siblings or [*harness.areas(), *theses.THESES]
            parser.error(f"no area or table {name!r}; choose from {', '.join(choices)}")
    flagged = 0
    for name in chosen:
        began = time.monotonic()
        flagged += _run_table(tables[name], options) if name in tables else _run_area(name, options)
        print(f"\n{time.monotonic() - began:.0f} s\n", flush=True)
    if options.page:
        page.PATH.write_text(page.text(), encoding="utf-8")
    print(f"{flagged} flagged" if chosen else f"Wrote {page.PATH}")
    return int(flagged > 0)


if __name__ == "__main__":
    sys.exit(main())
