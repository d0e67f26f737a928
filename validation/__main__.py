"""``python -m validation [area ...]`` prints our rates, and exits with 1 if any is flagged."""

import argparse
import sys
import time
from pathlib import Path

from validation import harness


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m validation", description=__doc__)
    parser.add_argument("area", nargs="*", help=f"of {', '.join(harness.areas())}; all by default")
    parser.add_argument("--replicates", type=int, metavar="N", help="in place of each case's own")
    parser.add_argument("--jobs", type=int, default=1, metavar="N", help="worker processes")
    parser.add_argument("--match", default="", metavar="TEXT", help="only settings with this text")
    parser.add_argument("--checkpoints", type=Path, metavar="FOLDER", help="to resume from")
    options = parser.parse_args(arguments)
    if unknown := set(options.area) - set(harness.areas()):
        parser.error(f"no area {min(unknown)!r}; choose from {', '.join(harness.areas())}")
    if (options.replicates is not None and options.replicates < 1) or options.jobs == 0:
        parser.error("--replicates and --jobs must be 1 or more")
    flagged = 0
    for area in options.area or harness.areas():
        print(f"## {area}\n\n{harness.HEADER}", flush=True)
        began = time.monotonic()
        for case in harness.cases(area):
            if options.match in case.title:
                folder = options.checkpoints and options.checkpoints / area
                for row in harness.run(case, options.replicates, options.jobs, folder):
                    print(row.markdown(), flush=True)
                    flagged += row.alarming
        print(f"\n{time.monotonic() - began:.0f} s\n")
    print(f"{flagged} flagged")
    return int(flagged > 0)


if __name__ == "__main__":
    sys.exit(main())
