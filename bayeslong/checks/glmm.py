"""What ``check()`` runs on a mixed model: its family, its effects, and Laplace's approximation."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import scipy

from bayeslong._typing import Array
from bayeslong.checks.categories import proportional_odds
from bayeslong.checks.knots import with_knots_test
from bayeslong.checks.mean import with_mean_test
from bayeslong.checks.mixed_zeros import zero_deficit
from bayeslong.checks.neighbours import Checker, Parts, best_parts, dispersion_alone, too_few_zeros
from bayeslong.checks.shared import (
    CHANGING_SPREAD,
    NO_DISPERSION_TEST,
    NO_FAULT,
    NO_TEST,
    NOT_NORMAL,
    SINGLE_TRIALS,
    CheckOutcome,
    judged,
    normality,
    spread_terms,
    z_test,
)
from bayeslong.errors import BayeslongWarning
from bayeslong.families.catalogue import overdispersed
from bayeslong.gof.score.mixture import can_gain_parts
from bayeslong.models.glmm import GLMM, GLMMFit, predictors
from bayeslong.nested.anova import nested_test
from bayeslong.results.testing import TestResult, fit_checks

#: Fewer levels than this tell little about a variance.
_FEW = 5
#: The quadrature that Laplace's approximation is compared with.
_POINTS = 25
#: A level's mode is tested if it has more than this share of the effects' variance.
_INFORMED = 1e-3
#: A residual is tested if the effects leave it more than this share of its variance.
_LEFT_TO_RESIDUAL = 0.05
#: Laplace's approximation is accurate if quadrature moves each estimate by fewer standard errors.
_ACCURATE = 0.2


class _MixedChecker(Checker):
    """It compares Laplace fits by their likelihood ratios, since the score tests are a GLM's."""

    def __init__(self, fit: Any, alpha: float) -> None:
        super().__init__(fit, alpha)
        if fit.method != "ml" or fit.estimate.options["quadrature"] > 1:
            self._neighbours.clear()

    def run(self, name: str, test: Callable[[], TestResult]) -> bool:
        return name != "over-dispersion and zero inflation" and super().run(name, test)

    def _part_test(self, part: str, given: Parts) -> TestResult:
        return nested_test(self.neighbour(given), self.neighbour(given | {part}), "lr")

    def zero_deficit(self, parts: Parts) -> TestResult:
        return zero_deficit(self.neighbour(parts).fit)


def _normality(values: Any, finding: str) -> TestResult | None:
    """Shapiro and Wilk's (1965) test, which suits the few levels of a factor, within its range."""
    if len(values) > 5000:
        return normality(values, finding)
    statistic, pvalue = scipy.stats.shapiro(values)
    return TestResult("Shapiro-Wilk test", statistic, pvalue, None, finding=finding, symbol="W")


class _Standardised(NamedTuple):
    """What is standard normal if the model holds: residuals, and effects by factor and name."""

    residuals: Array
    predictor: Array
    effects: dict[tuple[str, str], Array]


def _studentised(fit: GLMMFit) -> _Standardised:
    """The residuals and the modes of normal errors, each over its own standard deviation."""
    mode, effects = fit.model.conditional_mode(fit.estimate)[2], {}
    left = 1 - mode.mean_information * mode.precision.at_rows[1]
    kept = left > _LEFT_TO_RESIDUAL
    for group in fit.model.groups.columns:
        modes, errors = fit.random_effects(group), fit.random_effects_se(group)
        for effect, variance in zip(modes, np.diag(fit.cov_effects(group)), strict=True):
            spread = variance - errors[effect] ** 2
            known = (spread > _INFORMED * variance) & (variance > 0)
            effects[group, effect] = (modes[effect][known] / np.sqrt(spread[known])).to_numpy()
    residuals = fit.residuals("quantile").to_numpy()[kept] / np.sqrt(left[kept])
    return _Standardised(residuals, mode.eta[kept], effects)


def _at_a_draw(fit: GLMMFit) -> _Standardised:
    """Effects drawn given the responses, and the quantile residuals at those.

    Unlike the modes, they have the distribution of the true effects and errors, whatever the
    family (Waagepetersen 2006).
    """
    model, rng = fit.model, np.random.default_rng(0)
    effects: dict[tuple[str, str], Array] = {}
    marginal, point, mode = model.conditional_mode(fit.estimate)
    drawn = model.natural_effects(point, predictors.conditional_draw(marginal, mode, rng))
    for (group, names), values in zip(model.groups.effects.items(), drawn, strict=True):
        sds = np.sqrt(np.diag(fit.cov_effects(group)))
        effects |= {(group, x): values[:, k] / sds[k] for k, x in enumerate(names) if sds[k]}
    estimate = replace(fit.estimate, private={"effects": drawn})
    residuals = GLMMFit(model, estimate).residuals("quantile", random_seed=rng).to_numpy()
    return _Standardised(residuals, model.predictors(estimate, model.rows)["mean"], effects)


def _continuous(fit: GLMMFit, alpha: float) -> CheckOutcome:
    model, tests, advice = fit.model, {}, {}
    exact = model.normal_errors and model.likelihood.plain and not model.effect_parts
    e, eta, effects = _studentised(fit) if exact else _at_a_draw(fit)
    if len(e) >= 20 and model.rows.weights is None:
        tests["normality"] = _normality(e, "non-normal residuals")
        advice["normality"] = NOT_NORMAL
        if (terms := spread_terms(e, eta)) is not None:
            name, z = "variance with the mean", terms.sum() / np.linalg.norm(terms)
            tests[name] = z_test("Test of squared residuals", z, CHANGING_SPREAD)
            advice[name] = (
                "The spread changes with the mean more than this family allows. Give a dispersion "
                "formula, or try another family."
            )
    for (group, effect), values in effects.items():
        if len(values) >= 8:
            name = f"normality of {group}|{effect}"
            tests[name] = _normality(values, "non-normal effects")
            advice[name] = (
                f"The effects on {effect} of {group} are not normal. Look at caterpillar() for "
                "outlying levels, or for a covariate of the levels that the model lacks."
            )
    return judged(tests, advice, alpha)


def _discrete(checker: Checker) -> list[str]:
    model = checker.model
    family = model.likelihood.family
    if family.ordered:
        return proportional_odds(checker) or [NO_FAULT if checker.tests else NO_TEST]
    if model.single_trials:
        return [SINGLE_TRIALS]
    if not can_gain_parts(family):
        return dispersion_alone(checker) if overdispersed(family) else [NO_DISPERSION_TEST]
    parts, reason = best_parts(checker)
    deficit = None if "zero" in parts else too_few_zeros(checker, parts)
    return [reason, deficit or checker.points_to(parts)]


def _approximation(fit: GLMMFit) -> list[str]:
    """How far quadrature moves a Laplace fit, where there is quadrature."""
    model, options = cast(GLMM, fit.model), fit.estimate.options
    if model.is_linear or not model.takes_quadrature or options["quadrature"] > 1:
        return []
    if fit.method == "reml" or (exact := model.fit(quadrature=_POINTS)).boundary:
        return []
    moves = ((fit.params - exact.params) / exact.bse).abs().dropna()
    name = "PQL" if fit.method == "pql" else "Laplace's approximation"
    if not exact.converged or not len(moves):
        return []
    if moves.max() < _ACCURATE:
        return [
            f"{name} is accurate here: quadrature moves no estimate by more than "
            f"{moves.max():.2f} standard errors."
        ]
    return [
        f"{name} is poor here: quadrature moves {moves.idxmax()!r} by {moves.max():.2f} standard "
        f"errors. Use fit(quadrature={_POINTS})."
    ]


@fit_checks.register
def _(fit: GLMMFit, alpha: float) -> CheckOutcome:
    model, checker = fit.model, _MixedChecker(fit, alpha)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayeslongWarning)  # each test keeps its own notes
        if model.discrete:
            verdict = _discrete(checker)
        else:
            checker.tests, verdict = _continuous(fit, alpha)
        verdict += _approximation(fit)
    verdict += [fit.estimate.extras["boundary"]] if fit.boundary else []
    verdict += [
        f"{group!r} has only {count} levels, so its variance is poorly known and Wald intervals "
        "are too short. Use method='profile' or sample(), or make it a fixed factor."
        for group, count in model.learned["levels"].items()
        if count < _FEW
    ]
    outcome = with_mean_test(fit, alpha, (checker.tests, verdict + checker.remarks))
    return with_knots_test(fit, alpha, outcome)
