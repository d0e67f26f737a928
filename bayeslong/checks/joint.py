"""What ``check()`` runs on a joint model: tests of its whitened residuals."""

from dataclasses import replace

import numpy as np

from bayeslong._typing import Array
from bayeslong.checks.shared import CHANGING_SPREAD, Found, judged, normality, spread_terms, z_test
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

#: The share of a sum's variance that fitting leaves is taken as at least this, since it is noisy.
_LEAST_LEFT = 0.1


def _sum_test(name: str, terms: Array, left: float, finding: str) -> TestResult:
    """Whether uncorrelated `terms` average zero, given the share of variance `left` by fitting."""
    z = float(terms.sum() / np.sqrt(terms @ terms * max(left, _LEAST_LEFT)))
    return z_test(name, z, finding)


@fit_checks.register
def _(fit: JointFit, alpha: float) -> Found:
    model, estimate, panel = fit.model, fit.estimate, fit.model.rows.panel
    mean, later = fit.predict().to_numpy()[panel.order], np.flatnonzero(panel.visits > 0)

    def whitened(moved: Estimate) -> Array:
        return JointFit(model, moved).residuals("whitened").to_numpy()[panel.order]

    def sums(moved: Estimate) -> Array:
        e = whitened(moved)
        return np.array([e[later] @ e[later - 1], e**2 @ (mean - mean.mean())])

    # Fitting takes from each sum the variance that the estimates would give it (Pierce 1982).
    if estimate.options.get("cov_type") == "robust":
        estimate = replace(estimate, root=model.find_estimate(model.fit_priors, estimate).root)
    taken, e = intervals.delta_method(estimate, sums) ** 2, whitened(estimate)
    found = {
        "normality": normality(e),
        "serial correlation": _sum_test(
            "Test of successive residuals",
            e[later] * e[later - 1],
            1 - taken[0] / len(later),
            "correlation left in the residuals",
        ),
    }
    if (terms := spread_terms(e, mean)) is not None:
        left = 1 - taken[1] / (2 * len(mean) * mean.var())
        test = _sum_test("Test of squared residuals", terms, left, CHANGING_SPREAD)
        found["variance with the mean"] = test
    calm = "The whitened residuals look like independent standard normals."
    return judged(found, _ADVICE, alpha, calm)
