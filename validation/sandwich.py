"""Trials with dropout: CR2 tests of few subjects, and a GEE that is weighted for the dropout."""

from typing import Any

import numpy as np
import pandas as pd

import bayeslong as bl
from validation.harness import Bias, Case, Coverage, Covers, Level, Power

_VISITS: dict[str, Any] = {"subject": "subject", "time": "visit"}
_SLOPE, _FORMULA = "arm:visit", "y ~ arm * visit"


def _trial(
    rng: np.random.Generator, subjects: int, effect: float = 0.0, selection: float = 0.0
) -> pd.DataFrame:
    """Two arms and four visits, with random intercepts and slopes. The arms part by `effect`.

    The logit of staying for the next visit is 2 less `selection` times the last response.
    """
    subject, visit = np.indices((subjects, 4))
    arm, (level, slope) = subject % 2, rng.normal(size=(2, subjects, 1))
    y = effect * arm * visit + 0.8 * level + 0.25 * slope * visit + 0.6 * rng.normal(size=arm.shape)
    stays = rng.logistic(size=y.shape) < 2 - selection * y
    seen = np.c_[np.ones(subjects), stays[:, :-1]].cumprod(axis=1) == 1
    columns = {"subject": subject, "visit": visit, "arm": arm, "y": y}
    frame = pd.DataFrame({name: x[seen] for name, x in columns.items()})
    frame.attrs["truth"] = {"visit": 0.0, _SLOPE: effect}
    return frame


def _small_sample_tests(data: pd.DataFrame) -> dict[str, Any]:
    """Each working covariance is wrong, since none has the random slopes."""
    gee = bl.GEE(_FORMULA, data, **_VISITS)
    fits = {
        "GEE, plain": gee.fit(),
        "GEE": gee.fit(cov_type="cr2"),
        "GLM": bl.GLM(_FORMULA, data).fit(cov_type="cr2", groups="subject"),
        "GLMM": bl.GLMM(f"{_FORMULA} + (1 | subject)", data).fit(method="reml", cov_type="cr2"),
    }
    return {
        name: {"slope": fit.test(_SLOPE), "joint": fit.test(["arm", _SLOPE])}
        for name, fit in fits.items()
    }


def _weighted(data: pd.DataFrame) -> dict[str, Any]:
    staying = {"dropout": "~ previous + arm"}
    ratio = bl.EmpiricalLikelihood(_FORMULA, data, **_VISITS, correlation="ar1", **staying).fit()
    return {
        "unweighted": bl.GEE(_FORMULA, data, **_VISITS, correlation="independence").fit(),
        "independence": bl.GEE(
            _FORMULA, data, **_VISITS, correlation="independence", **staying
        ).fit(),
        "ar1": ratio,
        "EL covers": ratio.test({_SLOPE: data.attrs["truth"][_SLOPE]}).pvalue > 0.05,
    }


_MODELS, _BIASED = ("GEE", "GLM", "GLMM"), "it ignores the dropout"

CASES = [
    *(
        Case(
            f"CR2, {subjects} subjects with dropout",
            _trial,
            _small_sample_tests,
            [
                Level("GEE, plain: slope", known="the summary advises CR2"),
                *(Level(f"{name}: {test}") for name in _MODELS for test in ("slope", "joint")),
            ],
            {"subjects": subjects},
            replicates=2000,
        )
        for subjects in (12, 20)
    ),
    Case(
        "CR2, 20 subjects whose arms part",
        _trial,
        _small_sample_tests,
        [Power(f"{name}: slope") for name in _MODELS],
        {"subjects": 20, "effect": 0.5},
        replicates=500,
    ),
    Case(
        "Weights for dropout at random, 300 subjects",
        _trial,
        _weighted,
        [
            Bias("unweighted: visit", known=_BIASED),
            Coverage("unweighted: visit", known=_BIASED),
            *(
                kind(f"{name}: {term}")
                for name in ("independence", "ar1")
                for term in ("visit", _SLOPE)
                for kind in (Bias, Coverage)
            ),
            Covers("EL covers"),
        ],
        {"subjects": 300, "effect": 0.3, "selection": 0.6},
        replicates=2000,
    ),
]
