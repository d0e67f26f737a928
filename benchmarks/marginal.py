"""GEE against geepack and statsmodels, the cost of profile intervals, and growth with the rows."""

from typing import Any

import pandas as pd

import bayeslong as bl
from benchmarks.harness import Timing, data, in_new_process, timed, timed_in_r
from benchmarks.report import Report

_FORMULA = "y ~ x1 + x2 + x3 + x4 + x5"
_CD4 = "sqrt(cd4) ~ (age + packs + drugs + partners)**2"


def _counts(subjects: int) -> pd.DataFrame:
    beta = (0.2, -0.1, 0.1, 0.05, 0.0)
    return bl.simulate.count_panel(
        subjects, visits=5, beta=beta, correlation="exchangeable", stationary=False, random_seed=1
    )


def _gee(frame: pd.DataFrame, correlation: str = "exchangeable") -> None:
    options: dict[str, Any] = {"subject": "subject", "time": "visit", "family": "poisson"}
    assert bl.GEE(_FORMULA, frame, correlation=correlation, **options).fit().converged


def _statsmodels(frame: pd.DataFrame) -> None:
    import statsmodels.api as sm

    options = {"family": sm.families.Poisson(), "cov_struct": sm.cov_struct.Exchangeable()}
    sm.GEE.from_formula(_FORMULA, "subject", frame, **options).fit()


def _against_peers(report: Report, frame: pd.DataFrame, ours: Timing) -> None:
    title = "Poisson GEE, exchangeable, 20,000 subjects of 5"
    code = f"summary(geeglm({_FORMULA}, poisson, d, id = subject, corstr = 'exchangeable')); NA"
    report.versus(title, ours, "geepack", lambda: timed_in_r("geepack", frame, code), 20)
    report.versus(
        title, ours, "statsmodels", lambda: timed(lambda: _statsmodels(frame), 1, "statsmodels"), 20
    )


def _growth(report: Report, frame: pd.DataFrame) -> None:
    large = _counts(200_000)
    for name in ("exchangeable", "unstructured"):
        small, big = (timed(lambda x=x, name=name: _gee(x, name)).seconds for x in (frame, large))
        report.ratio(f"GEE, {name}, 1,000,000 rows", big, "100,000 rows", small, 13)
    code = "from benchmarks.marginal import _counts, _gee; _gee(_counts(200_000), 'unstructured')"
    report.memory("GEE, unstructured, 1,000,000 rows", in_new_process(code)[1], 3)


def _profiles(report: Report) -> None:
    frame = data("cd4")
    options: dict[str, Any] = {"subject": "id", "time": "time", "spacing": "rank"}

    def gee() -> None:
        bl.GEE(_CD4, frame, correlation="ar1", **options).fit()

    def intervals() -> None:
        bl.EmpiricalLikelihood(_CD4, frame, correlation="ar1", **options).fit().conf_int()

    title = "All 11 empirical-likelihood intervals for the CD4 counts"
    report.ratio(title, timed(intervals).seconds, "one GEE fit", timed(gee).seconds, 200)


def run(report: Report) -> None:
    frame = _counts(20_000)
    _against_peers(report, frame, timed(lambda: _gee(frame)))
    _growth(report, frame)
    _profiles(report)
