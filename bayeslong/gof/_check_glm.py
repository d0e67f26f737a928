"""What ``check()`` runs on a GLM, and which model the evidence points to."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from bayeslong._checks import probability
from bayeslong.errors import BayeslongError, BayeslongWarning
from bayeslong.gof import _mixture, _sparse
from bayeslong.gof._anova import nested_test
from bayeslong.gof._anova_candidate import Candidate
from bayeslong.gof._score import NullScores, dispersed_family
from bayeslong.models.glm import GLMFit
from bayeslong.results.testing import TestResult, fit_checks

Parts = frozenset[str]
_PLAIN, _DISPERSED, _INFLATED = Parts(), Parts({"dispersion"}), Parts({"zero"})
_BOTH = _DISPERSED | _INFLATED
_SCORE_TESTS = {"dispersion": _mixture.overdispersion, "zero": _mixture.zero_inflation}
_FAMILIES = {
    "poisson": "Poisson",
    "negative_binomial": "negative binomial",
    "binomial": "binomial",
    "beta_binomial": "beta-binomial",
}
_ADVICE = {
    "link": (
        "The mean bends away from the linear predictor. Add curvature or interactions, as with "
        "s(x), or try another link."
    ),
    "variance with the mean": (
        "The spread changes with the mean more than this family allows. Give a dispersion formula, "
        "try another family, or take errors from fit(cov_type='robust')."
    ),
    "normality": (
        "The quantile residuals are not normal, so the response does not follow this family. "
        "Transform it or try another family; prediction intervals suffer most."
    ),
}


class _Checker:
    """The tests run so far on one fit, and the fits of its neighbours that they needed."""

    def __init__(self, fit: GLMFit, alpha: float) -> None:
        self.fit, self.model, self.alpha = fit, fit.model, alpha
        self.own = Parts(fit.model._likelihood.optional)
        self.tests: dict[str, TestResult] = {}
        self.remarks: list[str] = []
        self._neighbours: dict[Parts, Candidate] = {}
        if fit.model._given_priors is None:
            self._neighbours[self.own] = Candidate.of(fit)

    def run(self, name: str, test: Callable[[], TestResult]) -> bool:
        """Run a test if it can be run, and say whether it rejects."""
        try:
            self.tests[name] = test()
        except BayeslongError as error:
            self.remarks.append(f"No test of {name}: {error}")
        return self.rejects(name)

    def rejects(self, name: str) -> bool:
        return name in self.tests and self.tests[name].pvalue < self.alpha

    def _changes(self, parts: Parts) -> dict[str, Any]:
        """The options that give the model just these parts, with its own formulas for them."""
        options, plain = self.model._options, self.model._likelihood.without("dispersion").family
        dispersed = "dispersion" in parts
        return {
            "family": dispersed_family(plain.name) if dispersed else plain.name,
            "dispersion": options["dispersion"] if dispersed else "~ 1",
            "zero_inflation": (options["zero_inflation"] or "~ 1") if "zero" in parts else None,
        }

    def neighbour(self, parts: Parts) -> Candidate:
        if parts not in self._neighbours:
            self._neighbours[parts] = Candidate.rebuilt(self.model, self._changes(parts))
        return self._neighbours[parts]

    def _part_test(self, part: str, given: Parts) -> TestResult:
        """The score test; but the likelihood ratio for the fit's own part, or if zeros are rare."""
        null = self.neighbour(given)
        if part not in self.own:
            test = _SCORE_TESTS[part](null.fit)
            if test.details.get("skewness", 0.0) <= 1:
                return test
        return nested_test(null, self.neighbour(given | {part}), "lr")

    def needs(self, part: str, given: Parts = _PLAIN) -> bool:
        name = " given ".join(_mixture.NAMES[x] for x in (part, *given))
        return self.run(name, partial(self._part_test, part, given))

    def title(self, parts: Parts) -> str:
        return "zero-inflated " * ("zero" in parts) + _FAMILIES[self._changes(parts)["family"]]

    def points_to(self, parts: Parts) -> str:
        if parts == self.own:
            return f"The evidence points to this model, the {self.title(parts)}."
        changes, options = self._changes(parts), self.model._options
        how = ", ".join(f"{key}={x!r}" for key, x in changes.items() if x != options[key])
        return f"The evidence points to the {self.title(parts)} model: refit with {how}."


def _either(checker: _Checker) -> tuple[Parts, str]:
    """The verdict when each part would explain the departure alone."""
    pair = (_DISPERSED, _INFLATED)
    try:
        aic = {parts: checker.neighbour(parts).fit.aic for parts in pair}
    except BayeslongError:
        return _DISPERSED, "Over-dispersion or excess zeros would each explain the data."
    best, other = sorted(pair, key=aic.__getitem__)
    return best, (
        "Over-dispersion or excess zeros would each explain the data, and the tests cannot tell "
        f"which. AIC prefers the {checker.title(best)} ({aic[best]:.1f}) to the "
        f"{checker.title(other)} ({aic[other]:.1f})."
    )


def _best_parts(checker: _Checker) -> tuple[Parts, str]:
    """Which of dispersion and zero part the data need, and why."""
    dispersed, inflated = checker.needs("dispersion"), checker.needs("zero")
    if not checker.own:
        joint = partial(_mixture.overdispersion_and_zero_inflation, checker.fit)
        checker.run("over-dispersion and zero inflation", joint)
    if not (dispersed or inflated):
        return _PLAIN, "There is no evidence of over-dispersion, or of excess zeros."
    still_dispersed = checker.needs("dispersion", _INFLATED)
    still_inflated = checker.needs("zero", _DISPERSED)
    if still_dispersed and still_inflated:
        return (
            _BOTH,
            "There is both over-dispersion and an excess of zeros; neither explains the other.",
        )
    if still_dispersed or not (still_inflated or inflated):
        return (
            _DISPERSED,
            "There is over-dispersion, and once it is allowed for, no excess of zeros.",
        )
    if still_inflated or not dispersed:
        return (
            _INFLATED,
            "There are excess zeros, and once they are allowed for, no over-dispersion.",
        )
    return _either(checker)


def _added_predictor(fit: GLMFit, part: str, power: int, finding: str) -> TestResult:
    """The score test for adding a power of the mean's predictor to a part."""
    eta = fit.model._fixed_predictors(fit._estimate, fit.model._data)["mean"]
    column = ((eta - eta.mean()) / eta.std())[:, None] ** power
    z = NullScores(fit.model, fit._estimate).test({part: column}).z
    name = f"Score test for {finding}"
    return TestResult(name, z, 2 * stats.norm.sf(abs(z)), 1, finding=finding, symbol="z")


def _shape(checker: _Checker) -> list[str]:
    """Pregibon's (1980) test of the link, and for a continuous family those of its distribution."""
    fit, model = checker.fit, checker.model
    eta = model._fixed_predictors(fit._estimate, model._data)["mean"]
    patterns = len(np.unique(np.round(eta / (np.abs(eta).max() or 1.0), 9)))
    if patterns > len(model._designs["mean"].names) and patterns > 2:
        checker.run("link", partial(_added_predictor, fit, "mean", 2, "a mean that bends"))
    if not model._discrete:
        if patterns > 1 and len(model._designs["dispersion"].names) == 1:
            finding = "a dispersion that changes with the mean"
            spread = partial(_added_predictor, fit, "dispersion", 1, finding)
            checker.run("variance with the mean", spread)
        if model.nobs >= 20 and model._data.weights is None:
            statistic, pvalue = stats.normaltest(fit.residuals("quantile").to_numpy())
            checker.tests["normality"] = TestResult(
                "D'Agostino-Pearson test", statistic, pvalue, 2, finding="non-normal residuals"
            )
    return [advice for name, advice in _ADVICE.items() if checker.rejects(name)]


def _discrete(checker: _Checker) -> list[str]:
    fit, model = checker.fit, checker.model
    if model._likelihood.family.support == "successes" and np.all(model._data.trials == 1):
        return [
            *(_shape(checker) or ["Nothing here speaks against this model."]),
            "Every row has one trial, so there is no test of over-dispersion or excess zeros. "
            "bl.gof.cramer_von_mises tests the fit by a bootstrap.",
        ]
    parts, reason = _best_parts(checker)
    doubts = []
    if not checker.own:
        pearson = checker.run("modified Pearson", partial(_sparse.modified_pearson, fit))
        deviance = checker.run("modified deviance", partial(_sparse.modified_deviance, fit))
        if pearson or deviance:
            doubts.append("The modified statistics show a lack of fit: look at the residuals.")
    spread = checker.tests.get("over-dispersion")
    if spread and spread.symbol == "z" and stats.norm.cdf(spread.statistic) < checker.alpha / 2:
        doubts.append(
            "The responses vary less than it allows (under-dispersion), so its standard errors are "
            "too large. fit(cov_type='robust') corrects them."
        )
    verdict = [reason, checker.points_to(parts)]
    if doubts and parts == _PLAIN:
        verdict[1:] = [f"The {checker.title(parts)} is the nearest model, but not right.", *doubts]
    # Under the wrong variance, the test of the link would mislead.
    return verdict + (_shape(checker) if parts <= checker.own else [])


@fit_checks.register
def _(fit: GLMFit, alpha: float = 0.05) -> tuple[dict[str, TestResult], list[str]]:
    checker = _Checker(fit, probability("alpha", alpha))
    _ = fit.model._table  # a fit saved without its rows is refused here, once
    if not fit.converged:
        return {}, ["No test of fit is run until the fit converges."]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayeslongWarning)  # each test keeps its own notes
        if fit.model._discrete:
            verdict = _discrete(checker)
        else:
            verdict = _shape(checker) or ["Nothing here speaks against this model."]
    if fit._estimate.options.get("cov_type") == "cluster":
        verdict.append("These tests take the rows as independent, whatever the fit's clusters.")
    if ratios := [name for name, x in checker.tests.items() if x.details.get("test") == "lr"]:
        verdict.append(f"Tested by the likelihood ratio, not by a score z: {'; '.join(ratios)}.")
    return checker.tests, verdict + checker.remarks
