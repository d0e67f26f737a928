"""The results of a run, as the Markdown tables of ``docs/performance.md``."""

import sys
from collections import defaultdict
from collections.abc import Callable, Mapping

from benchmarks.harness import Timing, Unavailable


class Report:
    """Collects rows under the titles of their tables, and notes what missed or did not run."""

    def __init__(self) -> None:
        self.tables: dict[str, list[Mapping[str, str]]] = defaultdict(list)
        self.missed: list[str] = []
        self.skipped: list[str] = []

    def row(self, table: str, workload: str, cells: Mapping[str, str], *, met: bool) -> None:
        """Add a row, whose `cells` go by their headings, and show it as progress."""
        self.tables[table].append({"Workload": workload, **cells, "Met": "yes" if met else "no"})
        print(*self.tables[table][-1].values(), sep=" | ", file=sys.stderr, flush=True)
        if not met:
            self.missed.append(workload)

    def versus(
        self,
        workload: str,
        ours: Timing,
        peer: str,
        run: Callable[[], Timing],
        target: float,
        table: str = "Against peers",
    ) -> None:
        """We should be `target` times as fast as the peer, at a log-likelihood no lower."""
        try:
            theirs = run()
        except Unavailable as missing:
            self.skipped.append(f"{workload}, for want of {missing}")
            return
        ratio = theirs.seconds / ours.seconds
        gain, met = "", ratio >= target
        if ours.llf is not None and theirs.llf is not None:
            gain = f"{ours.llf - theirs.llf:.0e}"
            met = met and ours.llf > theirs.llf - 1e-6 - 1e-9 * abs(theirs.llf)
        cells = {
            "Peer": peer,
            "Ours (s)": f"{ours.seconds:.3g}",
            "Peer (s)": f"{theirs.seconds:.3g}",
            "Times as fast": f"{ratio:.3g}",
            "Target": f"{target:g}",
            "Gain in log-likelihood": gain,
        }
        self.row(table, workload, cells, met=met)

    def ratio(self, workload: str, ours: float, against: str, base: float, most: float) -> None:
        """`ours` seconds should be at most `most` times the `base` seconds."""
        cells = {
            "Compared with": against,
            "Time (s)": f"{ours:.3g}",
            "Its time (s)": f"{base:.3g}",
            "Ratio": f"{ours / base:.3g}",
            "Largest allowed": f"{most:g}",
        }
        self.row("Start-up and growth", workload, cells, met=ours <= most * base)

    def memory(self, workload: str, gigabytes: float, most: float) -> None:
        """Peak memory should be at most `most` GB."""
        cells = {"Peak memory (GB)": f"{gigabytes:.2f}", "Largest allowed (GB)": f"{most:g}"}
        self.row("Memory", workload, cells, met=gigabytes <= most)

    def markdown(self) -> str:
        lines = []
        for title, rows in self.tables.items():
            lines += [f"## {title}", "", f"| {' | '.join(rows[0])} |", "|---" * len(rows[0]) + "|"]
            lines += [f"| {' | '.join(row.values())} |" for row in rows] + [""]
        lines += [f"Not run: {reason}." for reason in self.skipped]
        return "\n".join([*lines, f"Targets missed: {'; '.join(self.missed) or 'none'}."])
