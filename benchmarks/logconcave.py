"""The log-concave model: its memory, and how its time grows with the rows."""

import numpy as np
import pandas as pd

import bayeslong as bl
from benchmarks.harness import in_new_process, timed
from benchmarks.report import Report


def frame(rows: int) -> pd.DataFrame:
    """Three covariates that explain about 40% of the variance, and no tied responses."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, 3))
    y = x @ [0.6, -0.5, 0.2] + rng.normal(size=rows)
    return pd.DataFrame(x, columns=["a", "b", "c"]).assign(y=y)


def fit(data: pd.DataFrame) -> float:
    result = bl.LogConcaveGLM("y ~ a + b + c", data).fit()
    if not result.converged:
        raise RuntimeError("The fit did not converge.")
    return result.llf


def run(report: Report) -> None:
    small, large = frame(10_000), frame(100_000)
    seconds = timed(lambda: fit(small)).seconds, timed(lambda: fit(large)).seconds
    report.ratio("Log-concave GLM, 100,000 rows", seconds[1], "10,000 rows", seconds[0], 13)
    for rows, most in ((10_000, 1), (1_000_000, 3)):
        code = f"from benchmarks.logconcave import fit, frame; fit(frame({rows}))"
        report.memory(f"Log-concave GLM, {rows:,} rows", in_new_process(code)[1], most)
