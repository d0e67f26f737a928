"""What ``check()`` runs on a log-concave model: three tests that share one parametric bootstrap."""

from functools import partial
from typing import Any

import numpy as np

from bayeslong._typing import Array
from bayeslong.checks.knots import with_knots_test
from bayeslong.checks.shared import CheckOutcome, judged
from bayeslong.engine.resample import Resampled, resample
from bayeslong.inference.estimate import Estimate
from bayeslong.models.logconcave import LogConcaveFit
from bayeslong.models.logconcave.model import LogConcaveGLM
from bayeslong.results.testing import TestResult, fit_checks

# For each test: its statistic's symbol, what a small p-value is evidence of, and the remedy.
_TESTS = {
    "shape": (
        "W2",
        "a density that is not log-concave",
        "The responses do not follow the fitted densities. Two modes, heavy tails or rounding "
        "do this: add the covariate that separates the modes, or transform the response.",
    ),
    "spread": (
        "z2",
        "a spread that one tilted density cannot give",
        "The spread changes with the mean in a way that tilting one density cannot give. Transform "
        "the response, or model the spread with GLM(dispersion=...).",
    ),
    "linearity": (
        "z2",
        "a mean that curves away from the fit",
        "The mean curves away from the fit. Add s(x), a power or an interaction to the formula.",
    ),
}

#: A tilt, or what is left of its square, that varies less than this is constant.
_CONSTANT = 1e-8


def _squared_z(values: Array, direction: Array) -> float:
    terms = (values - values.mean()) * (direction - direction.mean())
    return float(terms.sum() ** 2 / max(float(terms @ terms), 1e-300))


def _statistics(model: LogConcaveGLM, estimate: Estimate) -> Array:
    """Cramér-von Mises' distance from uniform, and the trends in spread and in curvature."""
    fitted = model.distribution(estimate, model.rows)
    u, eta = fitted.tails(model.y)[0], fitted.eta
    distance = np.sum((np.sort(u) - (np.arange(len(u)) + 0.5) / len(u)) ** 2) + 1 / (12 * len(u))
    curvature = _squared_z(model.y - fitted.mean, _unexplained_square(model, eta))
    return np.array([distance, _squared_z(np.abs(u - 0.5), eta), curvature])


def _unexplained_square(model: LogConcaveGLM, eta: Array) -> Array:
    """What the model's own columns leave of the squared tilt."""
    square, x = eta**2 - np.mean(eta**2), model.working_matrix[:, model.designs["mean"].free]
    return square - x @ (square @ x) / len(x)


def _replicate(model: LogConcaveGLM, estimate: Estimate, rng: np.random.Generator) -> Array:
    y = model.draw_responses(estimate, model.rows, rng)
    return _statistics(model.with_response(y), model.refit(estimate, y))


@fit_checks.register
def _(fit: LogConcaveFit, alpha: float, **resampling: Any) -> CheckOutcome:
    model, estimate = fit.model, fit.estimate
    eta = model.rows.eta(estimate.values)
    varies = eta.std() > _CONSTANT
    applies = (
        True,
        varies,
        varies and _unexplained_square(model, eta).std() > _CONSTANT * eta.var(),
    )
    resampled = resample(partial(_replicate, model, estimate), **resampling)
    observed, attempted = _statistics(model, estimate), {}
    for k, (name, (symbol, finding, _)) in enumerate(_TESTS.items()):
        if applies[k]:
            pvalue = Resampled([x[k] for x in resampled.values], resampled.errors).pvalue(
                observed[k]
            )
            title = f"Bootstrap test of {name}"
            attempted[name] = TestResult(
                title, observed[k], pvalue, None, finding=finding, symbol=symbol
            )
    tests, verdict = judged(attempted, {name: x[2] for name, x in _TESTS.items()}, alpha)
    return with_knots_test(fit, alpha, (tests, [*verdict, resampled.note(which="Each")]))
