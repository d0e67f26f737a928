"""Timing our code and the peers' in one way: CPU seconds on one thread, median of three."""

import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import pandas as pd

import bayeslong as bl


class Unavailable(Exception):
    """A peer or a data set is not on this machine."""


@dataclass(frozen=True)
class Timing:
    """CPU seconds, and the log-likelihood reached, if the method has one."""

    seconds: float
    llf: float | None = None


def data(name: str) -> pd.DataFrame:
    """A bundled data set, or one from the folder that BAYESLONG_TEST_DATA names."""
    if name in bl.datasets.list().index:
        return bl.datasets.load(name)
    if not (folder := os.environ.get("BAYESLONG_TEST_DATA")):
        raise Unavailable(f"{name}.csv (set BAYESLONG_TEST_DATA)")
    return pd.read_csv(Path(folder) / f"{name}.csv")


def timed(run: Callable[[], float | None], repeats: int = 3, needs: str = "") -> Timing:
    """Time `run`, which returns a log-likelihood and imports `needs`, after a warm-up."""
    if needs and find_spec(needs) is None:
        raise Unavailable(needs)
    llf, seconds = run(), []
    for _ in range(repeats):
        began = time.process_time()
        run()
        seconds.append(time.process_time() - began)
    return Timing(statistics.median(seconds), llf)


def timed_in_r(package: str, frame: pd.DataFrame, code: str, repeats: int = 3) -> Timing:
    """Time R `code` on the frame ``d``, after a warm-up. Its value is a log-likelihood, or NA."""
    if not shutil.which("Rscript"):
        raise Unavailable(f"R, for {package}")
    script = f"""
        if (!suppressMessages(require({package}, quietly = TRUE))) quit(status = 3)
        d <- read.csv(commandArgs(TRUE)[1], stringsAsFactors = TRUE)
        run <- function() suppressWarnings({{ {code} }})
        llf <- as.numeric(run())
        seconds <- replicate({repeats}, sum(system.time(run())[1:2]))
        cat("\\n", median(seconds), if (is.na(llf)) "null" else format(llf, digits = 15), "\\n")
    """
    with tempfile.TemporaryDirectory() as folder:
        frame.to_csv(table := Path(folder) / "data.csv", index=False)
        (source := Path(folder) / "run.R").write_text(script)
        done = subprocess.run(["Rscript", source, table], capture_output=True, text=True)
    if done.returncode == 3:
        raise Unavailable(f"the R package {package}")
    if done.returncode:
        raise RuntimeError(done.stderr)
    return Timing(*map(json.loads, done.stdout.strip().splitlines()[-1].split()))


# A process's peak memory starts at its parent's, so a small one stands in between.
_LAUNCHER = """
import resource, subprocess, sys
status = subprocess.call(sys.argv[1:])
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print("\\n", usage.ru_utime + usage.ru_stime, usage.ru_maxrss, end="")
sys.exit(status)
"""


def in_new_process(code: str, python: str = sys.executable, **env: str) -> tuple[float, float, str]:
    """The CPU seconds (children included), peak memory in GB and output of a Python program."""
    command = [sys.executable, "-c", _LAUNCHER, python, "-c", code]
    done = subprocess.run(command, env=os.environ | env, stdout=subprocess.PIPE, text=True)
    if done.returncode:
        raise RuntimeError(f"The benchmark's program failed:\n{code}")
    output, _, usage = done.stdout.rpartition("\n")
    seconds, peak = map(float, usage.split())
    return seconds, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024), output


class Report:
    """Prints each result as a row of a Markdown table, and keeps those that miss their target."""

    def __init__(self) -> None:
        self.missed: list[str] = []
        print("| Workload | Ours | Against | Result | Target | Met |\n|---|---|---|---|---|---|")

    def row(self, workload: str, *cells: str, met: bool) -> None:
        print("|", " | ".join([workload, *cells, "yes" if met else "NO"]), "|", flush=True)
        if not met:
            self.missed.append(workload)

    def versus(
        self, workload: str, ours: Timing, peer: str, run: Callable[[], Timing], target: float
    ) -> None:
        """We should be `target` times as fast as the peer, at a log-likelihood no lower."""
        try:
            theirs = run()
        except Unavailable as missing:
            print(f"| {workload} | {ours.seconds:.3g} s | not installed: {missing} | | | |")
            return
        ratio = theirs.seconds / ours.seconds
        result, met = f"{ratio:.3g}x", ratio >= target
        if ours.llf is not None and theirs.llf is not None:
            gap = ours.llf - theirs.llf
            result += f", log-likelihood {gap:+.1g}"
            met = met and gap > -1e-6 - 1e-9 * abs(theirs.llf)
        times = f"{ours.seconds:.3g} s", f"{peer} {theirs.seconds:.3g} s"
        self.row(workload, *times, result, f"{target:g}x", met=met)

    def ratio(self, workload: str, ours: float, against: str, base: float, most: float) -> None:
        """`ours` seconds should be at most `most` times the `base` seconds."""
        cells = f"{ours:.3g} s", f"{against} {base:.3g} s", f"{ours / base:.3g} times as long"
        self.row(workload, *cells, f"at most {most:g}", met=ours <= most * base)

    def memory(self, workload: str, gigabytes: float, most: float) -> None:
        """Peak memory should be at most `most` GB."""
        cells = f"{gigabytes:.2f} GB", "", "peak memory", f"at most {most:g} GB"
        self.row(workload, *cells, met=gigabytes <= most)
