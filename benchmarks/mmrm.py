"""The MMRM: against mmrm, and in memory on 100,000 subjects with each correction."""

import numpy as np
import pandas as pd

import bayeslong as bl
from benchmarks.harness import in_new_process, timed, timed_in_r
from benchmarks.report import Report

FORMULA = "y ~ base + arm * visit"
MMRM = """
fit <- mmrm(y ~ base + arm * visit + us(visit | id), data = d, method = "{}")
stopifnot(!anyNA(coef(summary(fit))))
logLik(fit)
"""


def trial(subjects: int) -> pd.DataFrame:
    """Two arms and ten visits, before the last of which a fifth drop out."""
    rng, visits = np.random.default_rng(0), np.arange(10)
    correlation = 0.4 + 0.6 * 0.7 ** np.abs(visits[:, None] - visits)
    errors = rng.multivariate_normal(np.zeros(10), correlation, subjects) * (1 + 0.1 * visits)
    base, arm = rng.normal(size=(subjects, 1)), np.arange(subjects)[:, None] % 2
    last = np.where(rng.random(subjects) < 0.2, rng.integers(0, 9, subjects), 9)
    columns = {
        "id": np.repeat([f"s{k}" for k in range(subjects)], 10),
        "visit": np.tile([f"v{k}" for k in visits], subjects),
        "arm": np.repeat(np.where(arm, "b", "a"), 10),
        "base": np.repeat(base, 10),
        "y": (0.5 * base + 0.05 * arm * visits + errors).ravel(),
    }
    return pd.DataFrame(columns)[(visits <= last[:, None]).ravel()]


def fit(rows: pd.DataFrame, **options: str) -> float:
    result = bl.MMRM(FORMULA, rows, subject="id", time="visit").fit(**options)
    assert result.converged
    assert result.pvalues.notna().all()
    return result.llf


def fit_mixed(rows: pd.DataFrame, df: str) -> None:
    rows = rows.assign(week=rows["visit"].str[1:].astype(int))
    result = bl.GLMM(f"{FORMULA} + (1 + week | id)", rows).fit(method="reml", df=df)
    assert result.converged
    assert result.pvalues.notna().all()


def run(report: Report) -> None:
    rows = trial(1000)
    for df, name, target in (
        ("satterthwaite", "Satterthwaite", 20),
        ("kenward_roger", "Kenward-Roger", 100),
    ):
        report.versus(
            f"MMRM, 1,000 subjects of 10 visits, {name}",
            timed(lambda df=df: fit(rows, df=df)),
            "mmrm",
            lambda name=name: timed_in_r("mmrm", rows, MMRM.format(name)),
            target,
        )
    for name, call in {
        "MMRM, 100,000 subjects, Kenward-Roger": "fit(trial(100_000), df='kenward_roger')",
        "MMRM, 100,000 subjects, CR2": "fit(trial(100_000), cov_type='cr2')",
        "GLMM, 100,000 subjects, Kenward-Roger": "fit_mixed(trial(100_000), 'kenward_roger')",
    }.items():
        report.memory(name, in_new_process(f"from benchmarks.mmrm import *; {call}")[1], 3)
