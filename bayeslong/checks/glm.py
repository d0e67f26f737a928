"""What ``check()`` runs on a GLM, and which model the evidence points to."""

import warnings
from functools import partial

import numpy as np
import scipy

from bayeslong.checks.neighbours import PLAIN, Checker, best_parts
from bayeslong.checks.shared import (
    NO_DISPERSION_TEST,
    NO_FAULT,
    NOT_NORMAL,
    SINGLE_TRIALS,
    CheckOutcome,
    normality,
    z_test,
)
from bayeslong.errors import BayeslongWarning
from bayeslong.gof.score.efficient import NullScores
from bayeslong.gof.score.mixture import can_gain_parts
from bayeslong.gof.score.variance import excess_variance_z
from bayeslong.gof.sparse import modified
from bayeslong.models.glm import GLMFit
from bayeslong.results.testing import TestResult, fit_checks

_ADVICE = {
    "link": (
        "The mean bends away from the linear predictor. Add curvature or interactions, as with "
        "s(x), or try another link."
    ),
    "variance with the mean": (
        "The spread changes with the mean more than this family allows. Give a dispersion formula, "
        "try another family, or take errors from fit(cov_type='robust')."
    ),
    "normality": NOT_NORMAL,
}


def _added_predictor(fit: GLMFit, part: str, power: int, finding: str) -> TestResult:
    """The score test for adding a power of the mean's predictor to a part."""
    eta = fit.model.fixed_predictors(fit.estimate, fit.model.rows)["mean"]
    column = ((eta - eta.mean()) / eta.std())[:, None] ** power
    z = NullScores(fit.model, fit.estimate).test({part: column}).z
    return z_test(f"Score test for {finding}", z, finding)


def _shape(checker: Checker) -> list[str]:
    """Pregibon's (1980) test of the link, and for a continuous family those of its distribution."""
    fit, model = checker.fit, checker.model
    eta = model.fixed_predictors(fit.estimate, model.rows)["mean"]
    patterns = len(np.unique(np.round(eta / (np.abs(eta).max() or 1.0), 9)))
    if patterns > len(model.designs["mean"].names) and patterns > 2:
        checker.run("link", partial(_added_predictor, fit, "mean", 2, "a mean that bends"))
    if not model.discrete:
        if patterns > 1 and len(model.designs["dispersion"].names) == 1:
            finding = "a dispersion that changes with the mean"
            dispersion_test = partial(_added_predictor, fit, "dispersion", 1, finding)
            checker.run("variance with the mean", dispersion_test)
        if model.rows.weights is None and (test := normality(fit.residuals("quantile").to_numpy())):
            checker.tests["normality"] = test
    return [advice for name, advice in _ADVICE.items() if checker.rejects(name)]


def _without_neighbours(checker: Checker) -> list[str]:
    """The checks of counts whose family can gain neither a dispersion nor a zero part."""
    fit, model = checker.fit, checker.model
    if model.likelihood.parts != ("mean",):
        return [*(_shape(checker) or [NO_FAULT]), NO_DISPERSION_TEST]

    def test() -> TestResult:
        z = excess_variance_z(model, fit.estimate)
        return z_test("Score test of the variance", z, "over- or under-dispersion")

    if not checker.run("variance", test):
        return _shape(checker) or [NO_FAULT]
    more, errors = (
        ("more", "small") if checker.tests["variance"].statistic > 0 else ("less", "large")
    )
    return [
        f"The responses vary {more} than the {model.likelihood.family.noun} model allows, so its "
        f"standard errors are too {errors}. fit(cov_type='robust') corrects them."
    ]


def _discrete(checker: Checker) -> list[str]:
    fit, model = checker.fit, checker.model
    if model.single_trials:
        return [*(_shape(checker) or [NO_FAULT]), SINGLE_TRIALS]
    if not can_gain_parts(model.likelihood.family):
        return _without_neighbours(checker)
    parts, reason = best_parts(checker)
    doubts = []
    if not checker.own:
        pearson = checker.run("modified Pearson", partial(modified.modified_pearson, fit))
        deviance = checker.run("modified deviance", partial(modified.modified_deviance, fit))
        if pearson or deviance:
            doubts.append("The modified statistics show a lack of fit: look at the residuals.")
    dispersion_test = checker.tests.get("over-dispersion")
    if (
        dispersion_test
        and dispersion_test.symbol == "z"
        and scipy.stats.norm.cdf(dispersion_test.statistic) < checker.alpha / 2
    ):
        doubts.append(
            "The responses vary less than it allows (under-dispersion), so its standard errors are "
            "too large. fit(cov_type='robust') corrects them."
        )
    verdict = [reason, checker.points_to(parts)]
    if doubts and parts == PLAIN:
        verdict[1:] = [f"The {checker.title(parts)} is the nearest model, but not right.", *doubts]
    # Under the wrong variance, the test of the link would mislead.
    return verdict + (_shape(checker) if parts <= checker.own else [])


@fit_checks.register
def _(fit: GLMFit, alpha: float) -> CheckOutcome:
    checker = Checker(fit, alpha)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayeslongWarning)  # each test keeps its own notes
        verdict = _discrete(checker) if fit.model.discrete else _shape(checker) or [NO_FAULT]
    if fit.estimate.options.get("cov_type") == "cluster":
        verdict.append("These tests take the rows as independent, whatever the fit's clusters.")
    if ratios := [name for name, x in checker.tests.items() if x.details.get("test") == "lr"]:
        verdict.append(f"Tested by the likelihood ratio, not by a score z: {'; '.join(ratios)}.")
    return checker.tests, verdict + checker.remarks
