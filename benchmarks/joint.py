"""The joint model: against jmcm, in a new process, without a compiler, and on more rows."""

import tempfile
from statistics import median

import numpy as np
import pandas as pd

import bayeslong as bl
from benchmarks.harness import data, in_new_process, timed, timed_in_r
from benchmarks.report import Report

FIRST_FIT = """
import time, bayeslong as bl
rows = bl.datasets.load("macs_cd4pct").drop_duplicates(["id", "time"])
def fit():
    options = {"subject": "id", "time": "time", "variance": "~ time"}
    assert bl.JointModel("cd4pct ~ poly(time, 8)", rows, **options).fit().converged
fit()
"""
LATER_FITS = (
    FIRST_FIT
    + """
began = time.process_time()
for _ in range(20):
    fit()
print((time.process_time() - began) / 20)
"""
)
# jmcm leaves the constant out of its log-likelihood.
JMCM = """
fit <- jmcm(I(sqrt(cd4)) | id | time ~ 1 | 1, data = d, triple = c(8, 1, 1), cov.method = "hpc")
fit@opt$loglik - nrow(d) / 2 * log(2 * pi)
"""


def panel(subjects: int) -> pd.DataFrame:
    """Ten irregular visits each."""
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 5, (subjects, 10)))
    y = 2 + t - 0.1 * t**2 + rng.normal(size=(subjects, 1)) + rng.normal(size=t.shape)
    return pd.DataFrame(
        {"id": np.repeat(np.arange(subjects), 10), "time": t.ravel(), "y": y.ravel()}
    )


def fit(formula: str, rows: pd.DataFrame) -> float:
    result = bl.JointModel(formula, rows, subject="id", time="time", variance="~ time").fit()
    assert result.converged
    assert result.bse.notna().all()
    return result.llf


def run(report: Report) -> None:
    imports = median(in_new_process("import pandas, formulaic, pymc")[0] for _ in range(3))
    with tempfile.TemporaryDirectory() as folder:
        cache = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        for state, runs, most in (("empty", 1, 3), ("filled", 3, 2)):
            seconds = median(in_new_process(FIRST_FIT, **cache)[0] for _ in range(runs))
            report.ratio(
                f"New process to a first joint fit, {state} cache",
                seconds,
                "the imports alone",
                imports,
                most,
            )
    usual, bare = (float(in_new_process(LATER_FITS, **x)[2]) for x in ({}, {"PATH": ""}))
    report.ratio("Joint model with no C++ compiler", bare, "the same with one", usual, 3)

    small, large = (
        timed(lambda rows=rows: fit("y ~ poly(time, 3)", rows), repeats)
        for rows, repeats in ((panel(10_000), 3), (panel(100_000), 1))
    )
    report.ratio("Joint model, 1,000,000 rows", large.seconds, "100,000 rows", small.seconds, 13)
    code = "from benchmarks.joint import fit, panel; fit('y ~ poly(time, 3)', panel(100_000))"
    report.memory("Joint model, 1,000,000 rows", in_new_process(code)[1], 3)

    cd4 = data("cd4")
    ours = timed(lambda: fit("sqrt(cd4) ~ poly(time, 8)", cd4))
    report.versus(
        "Joint model of the CD4 counts", ours, "jmcm", lambda: timed_in_r("jmcm", cd4, JMCM), 70
    )
