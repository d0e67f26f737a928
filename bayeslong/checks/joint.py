"""What ``check()`` runs on a joint model: tests of its whitened residuals."""

from dataclasses import replace

import numpy as np

from bayeslong._typing import Array
from bayeslong.checks.shared import (
    CHANGING_SPREAD,
    CheckOutcome,
    judged,
    normality,
    spread_terms,
    z_test,
)
from bayeslong.inference import intervals
from bayeslong.inference.estimate import Estimate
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

#: A floor under the share of a sum's variance that remains after fitting, whose estimate is noisy.
_MIN_VARIANCE_SHARE = 0.1


def _sum_test(name: str, terms: Array, share: float, finding: str) -> TestResult:
    """Whether uncorrelated `terms` average zero, if this `share` of their variance remains."""
    z = float(terms.sum() / np.sqrt(terms @ terms * max(share, _MIN_VARIANCE_SHARE)))
    return z_test(name, z, finding)


@fit_checks.register
def _(fit: JointFit, alpha: float) -> CheckOutcome:
    model, estimate, panel = fit.model, fit.estimate, fit.model.rows.panel
    mean, later = fit.predict().to_numpy()[panel.order], np.flatnonzero(panel.visits > 0)

    def sums(perturbed: Estimate) -> Array:
        e = model.whitened_residuals(perturbed)
        return np.array([e[later] @ e[later - 1], e**2 @ (mean - mean.mean())])

    # Estimating the parameters lowers each sum's variance by its delta-method variance (Pierce
    # 1982). That identity needs the model-based covariance.
    if estimate.options.get("cov_type") == "robust":
        estimate = replace(estimate, root=model.find_estimate(model.fit_priors, estimate).root)
    explained, e = intervals.delta_method(estimate, sums) ** 2, model.whitened_residuals(estimate)
    tests = {
        "normality": normality(e),
        "serial correlation": _sum_test(
            "Test of successive residuals",
            e[later] * e[later - 1],
            1 - explained[0] / len(later),
            "correlation left in the residuals",
        ),
    }
    if (terms := spread_terms(e, mean)) is not None:
        share = 1 - explained[1] / (2 * len(mean) * mean.var())
        test = _sum_test("Test of squared residuals", terms, share, CHANGING_SPREAD)
        tests["variance with the mean"] = test
    calm = "The whitened residuals look like independent standard normals."
    return judged(tests, _ADVICE, alpha, calm)
