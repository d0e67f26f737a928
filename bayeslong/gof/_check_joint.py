"""What ``check()`` runs on a joint model: tests of its whitened residuals."""

import numpy as np
from scipy import stats

from bayeslong._typing import Array
from bayeslong.models.joint import JointFit
from bayeslong.results.testing import TestResult, fit_checks

_ADVICE = {
    "normality": (
        "The whitened residuals are not normal. Transform the response, or take standard errors "
        "from fit(cov_type='robust'); forecast intervals assume normality."
    ),
    "serial correlation": (
        "Successive whitened residuals are still correlated. Add powers of lag, or s(lag), to the "
        "correlation formula, or try another structure."
    ),
    "variance with the mean": (
        "The spread of the residuals changes with the fitted mean. Add the mean's covariates to "
        "the variance formula, or transform the response."
    ),
}


def _sum_test(name: str, terms: Array, finding: str) -> TestResult:
    """Whether uncorrelated `terms` average zero. Estimating the model makes this conservative."""
    z = float(terms.sum() / np.sqrt(terms @ terms))
    return TestResult(name, z, 2 * stats.norm.sf(abs(z)), 1, finding=finding, symbol="z")


@fit_checks.register
def _(fit: JointFit) -> tuple[dict[str, TestResult], list[str]]:
    panel = fit.model._data.panel
    e = fit.residuals("whitened").to_numpy()[panel.order]
    mean, tests = fit.predict().to_numpy()[panel.order], {}
    if len(e) >= 20:
        statistic, pvalue = stats.normaltest(e)
        name = "D'Agostino-Pearson test"
        tests["normality"] = TestResult(name, statistic, pvalue, 2, finding="non-normal residuals")
    later = np.flatnonzero(panel.visits > 0)
    tests["serial correlation"] = _sum_test(
        "Test of successive residuals", e[later] * e[later - 1], "correlation left in the residuals"
    )
    if mean.std() > 1e-10 * np.abs(mean).max():
        terms = (e**2 - np.mean(e**2)) * (mean - mean.mean())
        finding = "a spread that changes with the mean"
        tests["variance with the mean"] = _sum_test("Test of squared residuals", terms, finding)
    advice = [_ADVICE[name] for name, test in tests.items() if test.pvalue < 0.05]
    return tests, advice or ["The whitened residuals look like independent standard normals."]
