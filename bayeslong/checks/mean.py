"""The test of the mean that ``check()`` adds for a GLM, a mixed model and a marginal model."""

from typing import Any

from bayeslong.checks.shared import NO_FAULT, NO_TEST, CheckOutcome
from bayeslong.errors import BayeslongError
from bayeslong.gof.marginal.cumulative import cumulative_residuals
from bayeslong.gof.marginal.expectations import DROPOUT

_ADVICE = (
    "The residuals drift with the fitted mean, so the mean has the wrong form. "
    "bl.gof.cumulative_residuals(fit, by=column).plot() shows which covariate needs a power or "
    "s(x); if none does, try interactions or another link."
)


def with_mean_test(fit: Any, alpha: float, outcome: CheckOutcome) -> CheckOutcome:
    """`outcome`, with the test of cumulative residuals if that applies to `fit`."""
    tests, verdict = outcome
    try:
        test = cumulative_residuals(fit, random_seed=0)
    except BayeslongError:
        return outcome
    verdict = [NO_FAULT if sentence == NO_TEST else sentence for sentence in verdict]
    if test.pvalue <= alpha:
        verdict = [*(sentence for sentence in verdict if sentence != NO_FAULT), _ADVICE]
        verdict += [DROPOUT] * (DROPOUT in test.notes)
    return tests | {"cumulative residuals": test}, verdict
