"""What ``check()`` runs on a marginal model: tests of its mean, variance and correlation.

Each is a sum over subjects, corrected for what was estimated and referred to its own variance, so
it needs no distribution (Boos 1992).
"""

import numpy as np
import scipy

from bayeslong._messages import show
from bayeslong._typing import Array
from bayeslong.checks.knots import with_knots_test
from bayeslong.checks.mean import with_mean_test
from bayeslong.checks.shared import CheckOutcome, chi2_test, judged
from bayeslong.core import estimation
from bayeslong.models.marginal.results import MarginalFit
from bayeslong.models.marginal.scoring import EvaluatedEquations
from bayeslong.results.testing import TestResult, fit_checks

#: The correlations at this many of the shortest lags are tested.
_LAGS = 4
#: Terms that vary by less than this fraction of their typical size are zero by construction.
_NO_VARIATION = 1e-6
#: Linear predictors that agree to this many digits are equal but for rounding.
_DIGITS = 10
#: The step of central differences in a correlation parameter.
_ALPHA_STEP = 1e-5
_ADVICE = {
    "mean": (
        "The residuals curve with the fitted mean. Unlike the variance and the correlation, the "
        "mean must be right: add powers, splines or interactions, or try another link."
    ),
    "variance": (
        "The Pearson residuals' spread changes with the mean. Robust errors and empirical "
        "likelihood remain valid, but model-based errors do not; another family may fit better."
    ),
    "correlation": (
        "The residuals' correlation departs from the working one. Robust errors and empirical "
        "likelihood remain valid, but model-based errors do not; see plot_correlation() for a "
        "structure that may be more precise."
    ),
}


def _sum_test(name: str, terms: Array, typical: float, finding: str) -> TestResult | None:
    """Whether the subjects' `terms` average zero, in the directions in which they vary.

    `typical` is the size of the terms before the correction for what was estimated.
    """
    vectors, singular_values, _ = np.linalg.svd(terms, full_matrices=False)
    totals = vectors[:, singular_values > _NO_VARIATION * typical].sum(axis=0)
    if not 0 < len(totals) < len(terms) - 1:
        return None
    return chi2_test(name, float(totals @ totals), len(totals), finding)


def _mean_test(solution: EvaluatedEquations, penalty: Array) -> TestResult | None:
    """The score test of adding the squared predictor (Pregibon 1980)."""
    equations, sandwich = solution.equations, solution.sandwich(penalty)
    eta = equations.matrix @ solution.point
    if not np.ptp(eta) > 10.0**-_DIGITS * np.abs(eta).max():
        return None
    added = (eta - eta.mean())[:, None] ** 2
    solved = solution.inverse(solution.residuals) * solution.root_weights / solution.scale
    added_scores = equations.panel.totals(added * solved[:, None])
    root, scores = sandwich.model_root, sandwich.scores
    scores = scores - scores.mean(axis=0) * bool(penalty.any())
    terms = added_scores - equations.explained_by_dropout(added_scores)
    terms -= scores @ (root @ (root.T @ solution.sensitivity(added).T))
    typical, finding = float(np.linalg.norm(added_scores)), "curvature left in the mean"
    return _sum_test("Score test of the link", terms, typical, finding)


def _variance_test(solution: EvaluatedEquations) -> TestResult | None:
    """Whether the squared residuals rise with the rank of the fitted mean."""
    equations, residuals = solution.equations, solution.pearson
    if equations.dispersion is not None:
        return None  # the scale's own formula takes the place of this test
    has_trials = equations.likelihood.family.support.has_trials
    if has_trials and (equations.trials == 1).all() and np.isin(equations.y, (0, 1)).all():
        return None  # the mean of a binary response fixes its variance
    eta = equations.predictor(solution.point)
    rounded = np.round(eta / max(np.abs(eta).max(), 1e-300), _DIGITS)
    ranks = scipy.stats.rankdata(rounded) / len(eta)
    ranks = equations.row_weights * (ranks - np.average(ranks, weights=equations.row_weights))
    sums = equations.panel.totals(ranks * (residuals**2 - solution.scale))
    residuals_by_eta = equations.pearson_terms(solution.point, 1)[3]
    gradient = (2 * ranks * residuals * residuals_by_eta) @ equations.matrix
    sandwich = solution.sandwich()
    root, scores = sandwich.model_root, sandwich.scores - sandwich.scores.mean(axis=0)
    terms = sums[:, None] - equations.explained_by_dropout(sums[:, None])
    terms += scores @ np.nan_to_num(root @ (root.T @ gradient))[:, None]
    finding = "a variance function that does not fit"
    return _sum_test("Test of squared residuals", terms, solution.scale, finding)


def _correlation_test(solution: EvaluatedEquations) -> TestResult | None:
    """Whether products of residuals average the working correlation at the shortest lags."""
    equations, correlation = solution.equations, solution.equations.correlation
    saturated = correlation.estimated and correlation.name in ("lag", "unstructured")
    if saturated or correlation.max_visits < 2:
        return None  # these match the residuals at every lag by construction
    if equations.dispersion is not None or not correlation.stationary:
        return None  # the test does not allow for what those estimate
    residuals, alpha = solution.standardised, solution.alpha
    sums, working = correlation.by_lag(residuals, alpha, _LAGS)[1][2:]
    scale_influence = correlation.scale_influence(residuals)
    terms = sums - working - np.outer(scale_influence, working.sum(axis=0))
    if len(alpha) and correlation.estimated:
        products, pairs = correlation.products(residuals)
        alpha_influence = (products - alpha * pairs) / pairs.sum() - alpha * scale_influence
        up, down = (
            correlation.by_lag(residuals, alpha + h, _LAGS)[1][3]
            for h in (_ALPHA_STEP, -_ALPHA_STEP)
        )
        terms -= np.outer(alpha_influence, (up - down).sum(axis=0) / (2 * _ALPHA_STEP))
    terms -= equations.explained_by_dropout(terms)
    finding, typical = "another correlation than the working one", float(np.linalg.norm(sums))
    return _sum_test("Test of the working correlation", terms, typical, finding)


def _influence(fit: MarginalFit, solution: EvaluatedEquations, penalty: Array) -> list[str]:
    """A sentence on the subject who moves a coefficient most, if that is by a standard error."""
    dfbeta = solution.dfbeta(penalty) @ fit.model.mean_layout.transform.T
    dfbetas = np.abs(dfbeta) / fit.bse.to_numpy()[: len(penalty)]
    dfbetas, panel = np.nan_to_num(dfbetas, nan=np.inf), solution.equations.panel
    if dfbetas.max(initial=0.0) < 1:
        return []
    subject, column = divmod(int(dfbetas.argmax()), dfbetas.shape[1])
    who = panel.subject_of(panel.starts[subject])
    if np.isinf(dfbetas.max()):
        return [f"One subject, {who}, alone determines a coefficient. Remove or pool that term."]
    return [
        f"Leaving out {who} would move {show(fit.params.index[column])} by about "
        f"{dfbetas.max():.1f} standard errors. Look at that subject's data, and prefer "
        "fit(cov_type='cr2') or empirical likelihood intervals to robust Wald ones."
    ]


@fit_checks.register
def _(fit: MarginalFit, alpha: float) -> CheckOutcome:
    model, estimate = fit.model, fit.estimate
    if model.fit_priors is not None:  # the tests expand about the solution of the equations
        estimate = model.empirical_estimate(None, None)
    solution = model.equations_at(estimate)
    penalty = estimation.penalty_diagonal(model.mean_layout, estimate)
    attempted = {
        "mean": _mean_test(solution, penalty),
        "variance": _variance_test(solution),
        "correlation": _correlation_test(solution),
    }
    tests, verdict = with_mean_test(fit, alpha, judged(attempted, _ADVICE, alpha))
    return with_knots_test(fit, alpha, (tests, verdict + _influence(fit, solution, penalty)))
