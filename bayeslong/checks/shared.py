"""The tests and the words that the checks of all models share."""

from collections.abc import Mapping

import numpy as np
import scipy

from bayeslong._typing import Array
from bayeslong.results.testing import TestResult

#: What a model's ``check()`` finds: its tests by name, and the verdict.
CheckOutcome = tuple[dict[str, TestResult], list[str]]

NO_FAULT = "Nothing here speaks against this model."
NO_TEST = "No test applies to this model."
SINGLE_TRIALS = (
    "Every row has one trial, so there is no test of over-dispersion or excess zeros. "
    "bl.gof.cramer_von_mises tests the fit by a bootstrap."
)
NO_DISPERSION_TEST = (
    "Over-dispersion was not tested, since this family has no over-dispersed form to compare with. "
    "bl.gof.cramer_von_mises tests its distribution by a bootstrap."
)
NOT_NORMAL = (
    "The quantile residuals are not normal, so the response does not follow this family. Look at "
    "plot() for outliers, transform the response or try another family; prediction intervals "
    "suffer most."
)
CHANGING_SPREAD = "a spread that changes with the mean"
#: Means that differ by less than this share of their size are constant.
_CONSTANT = 1e-10


def z_test(name: str, z: float, finding: str) -> TestResult:
    """The two-sided test of a standard normal statistic."""
    return TestResult(name, z, 2 * scipy.stats.norm.sf(abs(z)), 1, finding=finding, symbol="z")


def chi2_test(name: str, statistic: float, df: int, finding: str) -> TestResult:
    return TestResult(name, statistic, scipy.stats.chi2.sf(statistic, df), df, finding=finding)


def normality(values: Array, finding: str = "non-normal residuals") -> TestResult | None:
    """D'Agostino and Pearson's (1973) test, if there are the 20 values that it needs."""
    if len(values) < 20:
        return None
    return chi2_test(
        "D'Agostino-Pearson test", scipy.stats.normaltest(values).statistic, 2, finding
    )


def spread_terms(residuals: Array, mean: Array) -> Array | None:
    """Terms that average zero unless the spread follows the `mean`; None if that is constant."""
    if np.ptp(mean) <= _CONSTANT * np.abs(mean).max():
        return None
    return (residuals**2 - np.mean(residuals**2)) * (mean - mean.mean())


def judged(
    attempted: Mapping[str, TestResult | None],
    advice: Mapping[str, str],
    alpha: float,
    all_clear: str = NO_FAULT,
) -> CheckOutcome:
    """The tests that could be run, and the advice of those that reject, or else `all_clear`."""
    tests = {name: test for name, test in attempted.items() if test is not None}
    verdict = [advice[name] for name, test in tests.items() if test.pvalue <= alpha]
    return tests, verdict or [all_clear if tests else NO_TEST]
