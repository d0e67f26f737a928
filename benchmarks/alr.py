"""Transition models: an ordinal fit against MASS::polr, the path test's bootstrap, and scaling."""

import numpy as np
import pandas as pd
from scipy import special

import bayeslong as bl
from benchmarks.harness import data, in_new_process, timed, timed_in_r
from benchmarks.report import Report

KEYS = {"subject": "subject", "time": "visit", "logit": "ordinal"}


def series(transitions: int) -> pd.DataFrame:
    """Series of 11 visits among four ordered states, with two fixed and one varying covariate."""
    rng, shape = np.random.default_rng(1), (transitions // 10, 11)
    arm, age = rng.integers(2, size=(shape[0], 1)), rng.normal(60, 10, (shape[0], 1))
    dose, y = rng.normal(size=shape), rng.integers(4, size=shape)
    eta = 0.02 * (age - 60) - 0.5 * arm + 0.3 * dose
    for t in range(1, shape[1]):
        below = special.expit(np.array([0.0, 1.2, 2.4]) - (eta[:, t] + 0.8 * y[:, t - 1])[:, None])
        y[:, t] = (rng.random((shape[0], 1)) > below).sum(axis=1)
    subject, visit = np.indices(shape)
    columns = {"subject": subject, "visit": visit, "y": y, "arm": arm, "age": age, "dose": dose}
    return pd.DataFrame({name: np.broadcast_to(x, shape).ravel() for name, x in columns.items()})


def fit(frame: pd.DataFrame) -> float:
    return bl.ALR("y ~ arm + age + dose", frame, **KEYS).fit().llf


def run(report: Report) -> None:
    frame, large = series(100_000), series(1_000_000)
    ours = timed(lambda: fit(frame))
    lagged = frame.assign(lag=frame.groupby("subject")["y"].shift()).dropna()
    polr = "logLik(polr(factor(y) ~ factor(lag) + arm + age + dose, d, Hess = TRUE))"
    workload = "Ordinal ALR, 100,000 transitions"
    report.versus(workload, ours, "MASS", lambda: timed_in_r("MASS", lagged, polr), 3)
    workload = "Ordinal ALR, 1,000,000 transitions"
    report.ratio(
        workload, timed(lambda: fit(large)).seconds, "100,000 transitions", ours.seconds, 13
    )
    program = "from benchmarks.alr import fit, series; fit(series(1_000_000))"
    report.memory(workload, in_new_process(program)[1], 3)

    simulated = data("alr_sim")

    def single() -> bl.Fit:
        return bl.ALR("y ~ V + W", simulated, **KEYS, lags=2, absorbing=[-1]).fit()

    def bootstrap() -> None:
        bl.gof.path_chi2(single(), replicates=999, random_seed=1, progressbar=False)

    one = timed(lambda: single().llf, repeats=15).seconds
    workload = "Path test of an ALR with 999 refits"
    report.ratio(workload, timed(bootstrap, repeats=1).seconds, "one fit", one, 1000)
