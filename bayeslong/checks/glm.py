"""What ``check()`` runs on a GLM, and which model the evidence points to."""

import warnings
from functools import partial

import numpy as np
import scipy

from bayeslong.checks.categories import proportional_odds
from bayeslong.checks.knots import with_knots_test
from bayeslong.checks.mean import with_mean_test
from bayeslong.checks.neighbours import PLAIN, Checker, best_parts, dispersion_alone, too_few_zeros
from bayeslong.checks.shared import (
    NO_DISPERSION_TEST,
    NO_FAULT,
    NO_TEST,
    NOT_NORMAL,
    SINGLE_TRIALS,
    CheckOutcome,
    chi2_test,
    normality,
    z_test,
)
from bayeslong.errors import BayeslongWarning
from bayeslong.families.catalogue import overdispersed
from bayeslong.gof.score.added_columns import added_columns_score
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
    model, name = fit.model, f"Score test for {finding}"
    eta = model.fixed_predictors(fit.estimate, model.rows)["mean"].reshape(len(model.y), -1)
    columns = ((eta - eta.mean(axis=0)) / eta.std(axis=0)) ** power
    if model.likelihood.has_information:
        score = NullScores(model, fit.estimate).test({part: columns})
    else:  # each logit, if there are several, gains the power of its own predictor
        tested = np.eye(columns.shape[1], dtype=bool)
        score = added_columns_score(model, fit.estimate, part, columns, tested)
    if len(score.score) > 1:
        return chi2_test(name, score.chi2, len(score.score), finding)
    return z_test(
        name, score.z / np.sqrt(fit.scale if model.likelihood.family.quasi else 1), finding
    )


def _shape(checker: Checker) -> list[str]:
    """Pregibon's (1980) test of the link, and for a continuous family those of its distribution."""
    fit, model = checker.fit, checker.model
    eta = model.fixed_predictors(fit.estimate, model.rows)["mean"].reshape(len(model.y), -1)[:, 0]
    patterns = len(np.unique(np.round(eta / (np.abs(eta).max() or 1.0), 9)))
    columns = len(model.designs["mean"].names) + model.likelihood.family.ordered
    if patterns > columns and patterns > 2:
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
    if model.likelihood.hurdle or model.likelihood.family.limit:
        return dispersion_alone(checker) + _shape(checker)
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
    wider = overdispersed(model.likelihood.family) if more == "more" else None
    return [
        f"The responses vary {more} than the {model.likelihood.family.noun} model allows, so its "
        f"standard errors are too {errors}. fit(cov_type='robust') corrects them."
        + (f" family={wider.name!r} models the extra variance." if wider else "")
    ]


def _discrete(checker: Checker) -> list[str]:
    fit, model = checker.fit, checker.model
    family = model.likelihood.family
    if family.quasi or model.categories is not None:
        advice = (proportional_odds(checker) if family.ordered else []) + _shape(checker)
        return advice or [NO_FAULT if checker.tests else NO_TEST]
    if model.single_trials:
        return [*(_shape(checker) or [NO_FAULT]), SINGLE_TRIALS]
    if not can_gain_parts(family):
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
    doubts = doubts if parts == PLAIN else []
    if "zero" not in parts and (deficit := too_few_zeros(checker, parts)):
        doubts.insert(0, deficit)
    verdict = [reason, checker.points_to(parts)]
    if doubts:
        verdict[1:] = [f"The {checker.title(parts)} is the nearest model, but not right.", *doubts]
    # Under the wrong variance, the test of the link would mislead.
    return verdict + (_shape(checker) if parts <= checker.own else [])


@fit_checks.register
def _(fit: GLMFit, alpha: float) -> CheckOutcome:
    checker = Checker(fit, alpha)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayeslongWarning)  # each test keeps its own notes
        verdict = _discrete(checker) if fit.model.discrete else _shape(checker) or [NO_FAULT]
    checker.tests, verdict = with_mean_test(fit, alpha, (checker.tests, verdict))
    if fit.estimate.options.get("groups") is not None:
        verdict.append(
            "Except for that of cumulative residuals, these tests take the rows as independent, "
            "whatever the fit's clusters."
        )
    if ratios := [name for name, x in checker.tests.items() if x.details.get("test") == "lr"]:
        verdict.append(f"Tested by the likelihood ratio, not by a score z: {'; '.join(ratios)}.")
    return with_knots_test(fit, alpha, (checker.tests, verdict + checker.remarks))
