"""Ordinal and hurdle mixed models against clmm and glmmTMB, and their growth with the rows."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special, stats

import bayeslong as bl
from benchmarks.harness import in_new_process, timed, timed_in_r
from benchmarks.report import Report

TERMS = "x1 + x2 + x3 + (1 | g)"


def _visits(subjects: int, visits: int, rng: np.random.Generator) -> pd.DataFrame:
    x = rng.standard_normal((subjects * visits, 3))
    return pd.DataFrame(x, columns=["x1", "x2", "x3"]).assign(g=np.arange(len(x)) // visits)


def ratings(subjects: int) -> pd.DataFrame:
    """Five categories at five visits, with proportional odds and a random intercept."""
    rng = np.random.default_rng(1)
    frame = _visits(subjects, 5, rng)
    eta = frame.eval("0.5 * x1 - 0.3 * x2 + 0.2 * x3") + rng.standard_normal(subjects)[frame.g]
    return frame.assign(y=1 + np.digitize(rng.logistic(eta), [-2.0, -0.7, 0.7, 2.0]))


def hurdle_counts(subjects: int) -> pd.DataFrame:
    """Negative binomial counts behind a hurdle at ten visits, with intercepts in both parts."""
    rng = np.random.default_rng(2)
    frame = _visits(subjects, 10, rng)
    u = rng.standard_normal((2, subjects))[:, frame.g]
    mu = np.exp(frame.eval("1 + 0.3 * x1 - 0.2 * x2 + 0.1 * x3") + 0.5 * u[0])
    zero = special.expit(frame.eval("-0.7 + 0.4 * x1 + 0.2 * x2 - 0.3 * x3") + 0.8 * u[1])
    counts = stats.nbinom(2.0, 2.0 / (2.0 + mu))
    positive = counts.isf(counts.sf(0) * rng.random(len(frame)))
    return frame.assign(y=np.where(rng.random(len(frame)) < zero, 0, positive).astype(int))


def ordinal(frame: pd.DataFrame) -> float:
    fit = bl.GLMM(f"y ~ {TERMS}", frame, family="ordinal").fit()
    assert fit.converged
    return fit.llf


def hurdle(frame: pd.DataFrame) -> float:
    fit = bl.GLMM(f"y ~ {TERMS}", frame, family="negative_binomial", hurdle=f"~ {TERMS}").fit()
    assert fit.converged
    return fit.llf


CLMM = f"clmm(ordered(y) ~ {TERMS}, data = d)"
GLMMTMB = f"glmmTMB(y ~ {TERMS}, d, truncated_nbinom2, ziformula = ~ {TERMS})"
WORKLOADS = (
    ("Ordinal GLMM", ordinal, ratings, "ordinal", CLMM, 150),
    ("Hurdle negative binomial GLMM", hurdle, hurdle_counts, "glmmTMB", GLMMTMB, 50),
)


def run(report: Report) -> None:
    for name, fit, simulate, package, call, target in WORKLOADS:
        frame = simulate(2000)
        visits, small = len(frame) // 2000, timed(partial(fit, frame))
        peer = partial(timed_in_r, package, frame, f"logLik({call})", 1)
        title = f"{name}, 2,000 subjects of {visits}"
        report.versus(title, small, package, peer, target)
        large = timed(partial(fit, simulate(20_000)))
        title = f"{name}, 20,000 subjects of {visits}"
        report.ratio(title, large.seconds, "a tenth of the rows", small.seconds, 13)
        program = (
            f"from benchmarks.glmm_responses import {fit.__name__}, {simulate.__name__}\n"
            f"{fit.__name__}({simulate.__name__}({1_000_000 // visits}))"
        )
        report.memory(f"{name}, 1,000,000 rows", in_new_process(program)[1], 3)
