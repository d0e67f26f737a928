"""What ``check()`` runs on an MMRM: tests of its whitened residuals, and of its structure."""

import warnings

from bayeslong.checks.knots import with_knots_test
from bayeslong.checks.shared import CheckOutcome, chi2_test, judged
from bayeslong.checks.whitened import ALL_CLEAR, whitened_tests
from bayeslong.design.formula import EXTENSIONS, parse_formula, signed_terms, split
from bayeslong.design.names import alias, unalias
from bayeslong.errors import BayeslongError, BayeslongWarning
from bayeslong.models.mmrm import MMRMFit
from bayeslong.results.testing import TestResult, fit_checks

_ADVICE = {
    "normality": (
        "The whitened residuals are not normal. Look at plot() for outliers, transform the "
        "response, or take standard errors from fit(cov_type='cr2'); prediction intervals suffer "
        "most."
    ),
    "serial correlation": (
        "Successive whitened residuals are still correlated. Use a covariance in which the "
        "correlation can fall with the lag, such as 'toeplitz', or fit(cov_type='cr2')."
    ),
    "variance with the mean": (
        "The spread of the residuals changes with the fitted mean. Transform the response, let "
        "the variances differ with heterogeneous=True or group=, or use fit(cov_type='cr2')."
    ),
    "covariance": (
        "An unstructured covariance fits better, so the model-based errors may be wrong. Use "
        "covariance='unstructured', or keep this structure and use fit(cov_type='cr2')."
    ),
}

#: The structure is tested only up to this many visits, and with so many subjects for each visit
#: in each group. With fewer, the likelihood ratio is far from chi-square.
_MOST_VISITS, _SUBJECTS_PER_VISIT = 20, 8


def _without_group_terms(formula: str) -> str:
    response, terms = split(alias(formula), "~")
    kept = [
        f"{sign} {term}"
        for sign, term in signed_terms(terms)
        if not parse_formula(term, allow=EXTENSIONS).groups
    ]
    return unalias(f"{response} ~ 1 {' '.join(kept)}", quote=True)


def _against_unstructured(fit: MMRMFit) -> TestResult | None:
    """The likelihood-ratio test of the covariance, where an unstructured one can be fitted."""
    model, visits = fit.model, len(fit.model.schedule)
    groups, subjects = len(model.parameters.groups), len(model.rows.panel.sizes)
    df = groups * visits * (visits + 1) // 2 - len(model.parameters.names)
    feasible = visits <= min(_MOST_VISITS, subjects / groups / _SUBJECTS_PER_VISIT)
    if df < 1 or not feasible or model.user_priors is not None or not model.varies_by_visit_alone:
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BayeslongWarning)
            larger = model.rebuilt(
                _without_group_terms(model.formula), covariance="unstructured"
            ).fit(method=fit.method)
    except BayeslongError:  # as when two visits are never seen together
        return None
    if not larger.converged:
        return None
    ratio = max(2 * (larger.llf - fit.llf), 0.0)
    return chi2_test("Likelihood-ratio test", ratio, df, "a need for an unstructured covariance")


@fit_checks.register
def _(fit: MMRMFit, alpha: float) -> CheckOutcome:
    tests = whitened_tests(fit) | {"covariance": _against_unstructured(fit)}
    if fit.model.structure_class.name in ("unstructured", "toeplitz", "antedependence"):
        del tests["serial correlation"]  # these fit the correlation of successive visits freely
    return with_knots_test(fit, alpha, judged(tests, _ADVICE, alpha, ALL_CLEAR))
