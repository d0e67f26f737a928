"""Tests of the whitened residuals of normal repeated measures."""

from dataclasses import replace

import numpy as np

from bayeslong._typing import Array
from bayeslong.checks.shared import CHANGING_SPREAD, normality, spread_terms, z_test
from bayeslong.covariance.results import RepeatedMeasuresFit
from bayeslong.inference import intervals
from bayeslong.inference.estimate import Estimate
from bayeslong.results.testing import TestResult

ALL_CLEAR = "The whitened residuals look like independent standard normals."
#: A floor under the share of a sum's variance that remains after fitting, whose estimate is noisy.
_MIN_VARIANCE_SHARE = 0.1


def _sum_test(name: str, terms: Array, share: float, finding: str) -> TestResult:
    """Whether uncorrelated `terms` average zero, if this `share` of their variance remains."""
    z = float(terms.sum() / np.sqrt(terms @ terms * max(share, _MIN_VARIANCE_SHARE)))
    return z_test(name, z, finding)


def whitened_tests(fit: RepeatedMeasuresFit) -> dict[str, TestResult | None]:
    """Tests of their normality, their serial correlation, and their spread against the mean."""
    model, estimate, panel = fit.model, fit.estimate, fit.model.rows.panel
    mean, later = fit.predict().to_numpy()[panel.order], np.flatnonzero(panel.visits > 0)

    def sums(perturbed: Estimate) -> Array:
        e = model.whitened_residuals(perturbed)
        return np.array([e[later] @ e[later - 1], e**2 @ (mean - mean.mean())])

    # Estimating the parameters lowers each sum's variance by its delta-method variance (Pierce
    # 1982). That identity needs the model-based covariance.
    if model.nesting.is_robust(estimate.options):
        options = estimate.options | {"cov_type": "model"}
        estimate = replace(
            estimate, root=model.find_estimate(model.fit_priors, estimate, **options).root
        )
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
    return tests
