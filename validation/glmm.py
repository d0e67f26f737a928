"""Mixed models, on the trial of Hansen (2012, section 7.2) and on short binary clusters."""

from typing import Any

import numpy as np
import pandas as pd

import bayeslong as bl
from validation._outcomes import RESAMPLED, covered, interval
from validation.harness import Bias, Case, Coverage, Covers, Level, Power

SD = "sd~clinic|Intercept"


def _trial_fit(data: pd.DataFrame) -> Any:
    return bl.GLMM("y ~ treatment + (1 | clinic)", data, family="poisson").fit()


def trial(data: pd.DataFrame) -> dict[str, Any]:
    fit = _trial_fit(data)
    # A variance on its boundary has no Wald interval, which counts as a miss.
    ends, truth = fit.conf_int().fillna(0.0), data.attrs["truth"]
    result = {x: {**ends.loc[x], "estimate": fit.params[x], "truth": truth[x]} for x in ends.index}
    return result | {"treatment": result["treatment"] | {"pvalue": fit.pvalues["treatment"]}}


def profile(data: pd.DataFrame) -> dict[str, Any]:
    return {SD: interval(_trial_fit(data), SD, data.attrs["truth"][SD], "profile")}


def bootstrap(data: pd.DataFrame, random_seed: Any) -> dict[str, Any]:
    truth = data.attrs["truth"]["treatment"]
    return {"treatment": interval(_trial_fit(data), "treatment", truth, "bootstrap", random_seed)}


def count_checks(data: pd.DataFrame) -> Any:
    return _trial_fit(data).check()


def with_zeros(random_seed: Any) -> pd.DataFrame:
    rng = np.random.default_rng(random_seed)
    data = bl.simulate.clinical_trial(dispersion=0.1, random_seed=rng)
    return data.assign(y=data["y"] * (rng.random(len(data)) > 0.03))


def measurements(fault: float = 0.0, random_seed: Any = None) -> pd.DataFrame:
    """50 groups of five; `fault` skews the effects and the errors, and widens those with x."""
    rng, group = np.random.default_rng(random_seed), np.repeat(np.arange(50), 5)
    effects, (x, noise, new) = rng.normal(size=50), rng.normal(size=(3, 250))
    mean = x + (effects + fault * (effects**2 - 1))[group]
    noise = (noise + fault * (noise**2 - 1)) * np.exp(fault * x)
    return pd.DataFrame({"g": group, "x": x, "mean": mean, "y": mean + noise, "new": mean + new})


def linear(data: pd.DataFrame) -> dict[str, Any]:
    fit = bl.GLMM("y ~ x + (1 | g)", data).fit(method="reml")
    return fit.check().tests | {
        "mean": covered(fit.predict(interval="confidence"), data["mean"]),
        "new response": covered(fit.predict(interval="prediction"), data["new"]),
    }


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


_COUNTS = ("over-dispersion", "zero inflation")
_NORMAL = ("normality", "variance with the mean", "normality of g|Intercept")
CASES = [
    Case(
        "Trial A, 10 clinics",
        bl.simulate.clinical_trial,
        trial,
        [Bias("treatment"), Coverage("treatment"), Power("treatment"), Coverage(SD)],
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
    ),
    Case(
        "Trial A, bootstrap interval",
        bl.simulate.clinical_trial,
        bootstrap,
        [Coverage("treatment")],
        replicates=RESAMPLED,
        smoke=1,
    ),
    Case(
        "Trial A, check()",
        bl.simulate.clinical_trial,
        count_checks,
        [Level("over-dispersion"), Level("zero inflation", known="zeros are rare, and it says so")],
        smoke=1,
    ),
    Case(
        "The same with c = 0.1 and 3% zeros",
        with_zeros,
        count_checks,
        [*map(Power, _COUNTS)],
        smoke=1,
    ),
    Case(
        "Normal, 50 groups of 5",
        measurements,
        linear,
        [*map(Level, _NORMAL), Covers("mean"), Covers("new response")],
    ),
    Case(
        "The same, skewed and fanned", measurements, linear, [*map(Power, _NORMAL)], {"fault": 0.15}
    ),
    Case(
        "Binary clusters of four, 15 quadrature points",
        binary_clusters,
        by_quadrature,
        [Bias("x"), Coverage("x"), Bias("sd~subject|Intercept"), Coverage("sd~subject|Intercept")],
    ),
]
