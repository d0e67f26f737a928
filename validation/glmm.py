"""Mixed models, on the trial of Hansen (2012, section 7.2) and on short binary clusters."""

from typing import Any

import numpy as np
import pandas as pd

import bayeslong as bl
from validation.harness import Bias, Case, Coverage, Level, Power

SD = "sd~clinic|Intercept"


def trial(data: pd.DataFrame) -> dict[str, Any]:
    fit = bl.GLMM("y ~ treatment + (1 | clinic)", data, family="poisson").fit()
    # A variance on its boundary has no Wald interval, which counts as a miss.
    ends, truth = fit.conf_int().fillna(0.0), data.attrs["truth"]
    found = {x: {**ends.loc[x], "estimate": fit.params[x], "truth": truth[x]} for x in ends.index}
    return found | {"treatment": found["treatment"] | {"pvalue": fit.pvalues["treatment"]}}


def profile(data: pd.DataFrame) -> dict[str, Any]:
    fit = bl.GLMM("y ~ treatment + (1 | clinic)", data, family="poisson").fit()
    row = fit.variance_components(method="profile").loc[SD]
    return {SD: {**row[["estimate", "lower", "upper"]], "truth": data.attrs["truth"][SD]}}


def binary_clusters(random_seed: Any = None) -> pd.DataFrame:
    """150 subjects with four binary responses each, and an intercept of standard deviation 2."""
    rng = np.random.default_rng(random_seed)
    subject, x = np.repeat(np.arange(150), 4), rng.standard_normal(600)
    y = rng.logistic(x + rng.normal(0, 2, 150)[subject]) > 0
    data = pd.DataFrame({"y": y, "x": x, "subject": subject})
    data.attrs["truth"] = {"x": 1.0, "sd~subject|Intercept": 2.0}
    return data


def by_quadrature(data: pd.DataFrame) -> Any:
    return bl.GLMM("y ~ x + (1 | subject)", data, family="binomial").fit(quadrature=15)


_FEW = "ten levels; the manual advises the profile interval"
CASES = [
    Case(
        "Trial A, 10 clinics",
        bl.simulate.clinical_trial,
        trial,
        [Bias("treatment"), Coverage("treatment"), Power("treatment"), Coverage(SD, known=_FEW)],
    ),
    Case(
        "Trial B, no treatment effect",
        bl.simulate.clinical_trial,
        trial,
        [Level("treatment")],
        setting={"parameters": "B", "effect": 0.0},
    ),
    Case(
        "Trial A, profile interval",
        bl.simulate.clinical_trial,
        profile,
        [Coverage(SD, known="ten levels: maximum likelihood underestimates the variance")],
        replicates=300,
    ),
    Case(
        "Binary clusters of four, 15 quadrature points",
        binary_clusters,
        by_quadrature,
        [Bias("x"), Coverage("x"), Bias("sd~subject|Intercept"), Coverage("sd~subject|Intercept")],
        replicates=300,
    ),
]
