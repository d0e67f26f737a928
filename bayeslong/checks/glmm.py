"""What ``check()`` runs on a mixed model: its family, its effects, and Laplace's approximation."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from bayeslong.checks.neighbours import Checker, Parts, best_parts
from bayeslong.checks.shared import (
    CHANGING_SPREAD,
    NO_DISPERSION_TEST,
    NOT_NORMAL,
    SINGLE_TRIALS,
    CheckOutcome,
    judged,
    normality,
    spread_terms,
    z_test,
)
from bayeslong.errors import BayeslongWarning
from bayeslong.gof.score.mixture import can_gain_parts
from bayeslong.models.glmm import GLMMFit
from bayeslong.nested.anova import nested_test
from bayeslong.random_effects.density import as_blocks
from bayeslong.results.testing import TestResult, fit_checks

#: Fewer levels than this tell little about a variance.
_FEW = 5
#: The quadrature that Laplace's approximation is compared with.
_POINTS = 25
#: A level's mode is tested if it has more than this share of the effects' variance.
_INFORMED = 1e-3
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


def _normality(values: Any, finding: str) -> TestResult | None:
    """Shapiro and Wilk's (1965) test, which suits the few levels of a factor, within its range."""
    if len(values) > 5000:
        return normality(values, finding)
    statistic, pvalue = scipy.stats.shapiro(values)
    return TestResult("Shapiro-Wilk test", statistic, pvalue, None, finding=finding, symbol="W")


def _continuous(fit: GLMMFit, alpha: float) -> CheckOutcome:
    """Tests of the residuals and the modes, each divided by its own standard deviation."""
    model, tests, advice = fit.model, {}, {}
    mode = model.conditional_mode(fit.estimate)[2]
    left = 1 - mode.mean_information * as_blocks(mode.precision.at_rows[1])[0, 0]
    kept = left > 0.05
    if kept.sum() >= 20 and model.rows.weights is None:
        e = fit.residuals("quantile").to_numpy()[kept] / np.sqrt(left[kept])
        tests["normality"] = _normality(e, "non-normal residuals")
        advice["normality"] = NOT_NORMAL
        if (terms := spread_terms(e, mode.eta[: len(kept)][kept])) is not None:
            name, z = "variance with the mean", terms.sum() / np.linalg.norm(terms)
            tests[name] = z_test("Test of squared residuals", z, CHANGING_SPREAD)
            advice[name] = (
                "The spread changes with the mean more than this family allows. Give a dispersion "
                "formula, or try another family."
            )
    for group in model.groups.columns:
        modes, errors = fit.random_effects(group), fit.random_effects_se(group)
        for effect, variance in zip(modes, np.diag(fit.cov_effects(group)), strict=True):
            spread = variance - errors[effect] ** 2
            if (known := spread > _INFORMED * variance).sum() >= 8 and variance > 0:
                name = f"normality of {group}|{effect}"
                values = modes[effect][known] / np.sqrt(spread[known])
                tests[name] = _normality(values, "non-normal effects")
                advice[name] = (
                    f"The effects on {effect} of {group} are not normal. Look at caterpillar() for "
                    "outlying levels, or for a covariate of the levels that the model lacks."
                )
    return judged(tests, advice, alpha)


def _approximation(fit: GLMMFit) -> list[str]:
    """How far quadrature moves a Laplace fit, where there is quadrature."""
    model, options = fit.model, fit.estimate.options
    if model.is_linear or model.components.width != 1 or options["quadrature"] > 1:
        return []
    if fit.method == "reml" or (exact := model.fit(quadrature=_POINTS)).boundary:  # type: ignore[attr-defined]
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
        if not model.discrete:
            checker.tests, verdict = _continuous(fit, alpha)
        elif model.single_trials:
            verdict = [SINGLE_TRIALS]
        elif not can_gain_parts(model.likelihood.family):
            verdict = [NO_DISPERSION_TEST]
        else:
            parts, reason = best_parts(checker)
            verdict = [reason, checker.points_to(parts)]
        verdict += _approximation(fit)
    verdict += [fit.estimate.extras["boundary"]] if fit.boundary else []
    verdict += [
        f"{group!r} has only {count} levels, so its variance is poorly known and Wald intervals "
        "are too short. Use method='profile' or sample(), or make it a fixed factor."
        for group, count in model.learned["levels"].items()
        if count < _FEW
    ]
    return checker.tests, verdict + checker.remarks
