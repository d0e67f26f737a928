"""What ``check()`` runs on a joint model: tests of its whitened residuals."""

from bayeslong.checks.knots import with_knots_test
from bayeslong.checks.shared import CheckOutcome, judged
from bayeslong.checks.whitened import ALL_CLEAR, whitened_tests
from bayeslong.models.joint import JointFit
from bayeslong.results.testing import fit_checks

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


@fit_checks.register
def _(fit: JointFit, alpha: float) -> CheckOutcome:
    return with_knots_test(fit, alpha, judged(whitened_tests(fit), _ADVICE, alpha, ALL_CLEAR))
