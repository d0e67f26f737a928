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
    """Time R `code` on the frame ``d``, after a warm-up. Its value is a log-likelihood, or NA.

    It runs in the first R on the PATH that has the `package`.
    """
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
        for rscript in filter(None, (shutil.which("Rscript", path=x) for x in os.get_exec_path())):
            done = subprocess.run([rscript, source, table], capture_output=True, text=True)
            if done.returncode not in (0, 3):
                raise RuntimeError(done.stderr)
            if not done.returncode:
                return Timing(*map(json.loads, done.stdout.strip().splitlines()[-1].split()))
    raise Unavailable(f"the R package {package}")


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
