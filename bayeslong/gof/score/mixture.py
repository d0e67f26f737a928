"""Score tests for over-dispersion and zero inflation (Deng 2001, chapters 5 and 6)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy

from bayeslong._messages import listing, warn
from bayeslong._options import choose
from bayeslong._typing import Array, Seed
from bayeslong.engine.resample import resample
from bayeslong.errors import EstimationError, InferenceWarning, OptionError
from bayeslong.families.catalogue import overdispersed
from bayeslong.families.family import Family
from bayeslong.gof.applicability import require_fit
from bayeslong.gof.score.efficient import (
    RARE_ZEROS,
    EfficientScore,
    NullScores,
    Unidentified,
    require_trials,
    zero_skewness,
)
from bayeslong.gof.score.first_order import FirstOrderMixture
from bayeslong.inference.estimate import Estimate
from bayeslong.models.glm import GLM, GLMFit
from bayeslong.regression.family_model import FamilyModel
from bayeslong.results.signatures import documented_like
from bayeslong.results.testing import TestResult

NAMES = {"dispersion": "over-dispersion", "zero": "zero inflation", "shape": "the further shape"}
_OPPOSITES = {"dispersion": "under-dispersion", "zero": "zero deflation"}

SKEWED_SCORE = (
    "The null model makes zeros so rare in some rows that the score for zero inflation is far "
    "from normal, and this p-value is unreliable: it may be far too large, or too small. Pass "
    "replicates=999 for a bootstrap p-value, which allows for that."
)


def can_gain_parts(family: Family) -> bool:
    """Whether the family has both an over-dispersed form and zeros that could be inflated."""
    return family.support.counts_from_zero and overdispersed(family) is not None


def _require_null(fit: Any, parts: tuple[str, ...]) -> None:
    wanted = " and ".join(NAMES[part] for part in parts)
    require_fit(fit, f"The score test for {wanted}", [GLM], "Compare two fits with bl.anova.")
    likelihood = fit.model.likelihood
    if not likelihood.family.discrete:
        raise OptionError(
            f"The test for {wanted} is for counts and proportions, not "
            f"family={likelihood.family.name!r}. Use fit.check()."
        )
    if not can_gain_parts(likelihood.family):
        raise OptionError(
            f"The test for {wanted} does not apply to family={likelihood.family.name!r}. Test its "
            "distribution with bl.gof.cramer_von_mises."
        )
    for part in set(parts) & set(likelihood.parts):
        simpler = likelihood.without("dispersion").family
        remedy = "no zero_inflation" if part == "zero" else f"family={simpler.name!r}"
        raise OptionError(
            f"The null hypothesis is the fit passed in, and this one ({likelihood.title}) already "
            f"has {NAMES[part]}. Pass a fit with {remedy}, or compare the two with bl.anova."
        )
    if "dispersion" in parts:
        require_trials(fit.model)
    fit.warn_if_unconverged("This test")


def _efficient(
    model: FamilyModel, estimate: Estimate, parts: tuple[str, ...]
) -> tuple[EfficientScore, Array | None]:
    """The efficient score of a constant in each of `parts`, and the log-probabilities of zero."""
    null = NullScores(model, estimate, parts)
    try:
        score = null.test(dict.fromkeys(parts, np.ones((len(model.y), 1))))
    except Unidentified:
        most = float(np.max(model.rows.trials))
        cause = "the null model can already fit every row's share of zeros"
        if model.likelihood.family.support.has_trials and most <= 2:
            cause = f"with at most {most:g} trial{'s' * (most > 1)} a row, {cause}"
        raise EstimationError(
            f"The data cannot identify the test for {' and '.join(NAMES[x] for x in parts)}: "
            f"{cause}, so its information is singular. It needs more trials, or covariates."
        ) from None
    return score, null.log_f0 if "zero" in parts else None


@dataclass(frozen=True)
class _Alternative:
    """Which statistics count as extreme. With no `alternative` it is chi-square on 2 df."""

    alternative: str | None

    def extremity(self, score: EfficientScore) -> float:
        if self.alternative is None:
            return score.chi2
        return {"greater": score.z, "less": -score.z, "two-sided": abs(score.z)}[self.alternative]

    def pvalue(self, score: EfficientScore) -> float:
        if self.alternative in (None, "two-sided"):
            return float(scipy.stats.chi2.sf(score.chi2, len(score.score)))
        return float(scipy.stats.norm.sf(self.extremity(score)))


def _replicate(
    model: FamilyModel,
    estimate: Estimate,
    parts: tuple[str, ...],
    tail: _Alternative,
    rng: np.random.Generator,
) -> float:
    y = model.draw_responses(estimate, model.rows, rng)
    return tail.extremity(_efficient(model.with_response(y), model.refit(estimate, y), parts)[0])


def _first_order_replicate(
    null: FirstOrderMixture, tail: _Alternative, rng: np.random.Generator
) -> float:
    return tail.extremity(
        FirstOrderMixture.fitted(null.model, null.draw(rng), null.point).test()[0]
    )


def _wording(
    fit: GLMFit, parts: tuple[str, ...], tail: _Alternative, given: list[str]
) -> tuple[str, str]:
    """The test's name, and what a small p-value shows."""
    beyond = "".join(f", given {NAMES[part]}" for part in given)
    name = f"Score test for {' and '.join(NAMES[part] for part in parts)}{beyond}"
    own, opposite = NAMES[parts[0]], _OPPOSITES[parts[0]]
    findings = {"greater": own, "less": opposite, "two-sided": f"{own} or {opposite}"}
    if tail.alternative is None:
        family = fit.model.likelihood.family.noun
        return name, f"a variance or a share of zeros unlike the {family} model's"
    return name, findings[tail.alternative] + beyond


def _score_test(
    fit: GLMFit,
    parts: tuple[str, ...],
    alternative: str | None,
    replicates: int | None,
    first_order: bool = False,
    **resampling: Any,
) -> TestResult:
    _require_null(fit, parts)
    if len(parts) == 1:
        choose("alternative", alternative, ("greater", "less", "two-sided"))
    model, estimate, tail = fit.model, fit.estimate, _Alternative(alternative)
    if replicates is not None:
        model = model.unweighted("A bootstrap")
    details: dict[str, Any] = {"boundary": fit.boundary}
    notes, given = [], list(model.likelihood.optional)
    task: Callable[[np.random.Generator], float]
    log_f0: Array | None
    if first_order:
        null = FirstOrderMixture.of(model, estimate)
        (score, log_f0), task = null.test(), partial(_first_order_replicate, null, tail)
        details = {"tau": null.tau, "tau_limit": null.limit, "llf": null.llf, "params": null.params}
        details["boundary"], given = ["tau"] * (null.tau == 0), ["dispersion"]
        notes.append(
            f"The null is the first-order mixture, with tau = {null.tau:.4g}. It suits only mild "
            "over-dispersion: under more, this test rejects far too often."
        )
    else:
        score, log_f0 = _efficient(model, estimate, parts)
        task = partial(_replicate, model, estimate, parts, tail)
    if details["boundary"]:
        notes.append(
            f"The null estimate of {listing(details['boundary'])} is on its boundary, for which "
            "the test allows."
        )
    if estimate.options.get("cov_type") in ("cluster", "cr2"):
        notes.append("The test takes the rows as independent, whatever the fit's clusters.")
    pvalue = details["pvalue_asymptotic"] = tail.pvalue(score)
    if log_f0 is not None:
        details["skewness"] = zero_skewness(log_f0, model.rows.weights)
    if replicates is not None:
        resampled = resample(task, replicates, **resampling)
        pvalue = resampled.pvalue(tail.extremity(score))
        details |= resampled.counts
        notes.append(resampled.note())
    elif details.get("skewness", 0.0) > RARE_ZEROS:
        notes.append(SKEWED_SCORE)
        warn(SKEWED_SCORE, InferenceWarning)
    name, finding = _wording(fit, parts, tail, given)
    details |= {"finding": finding, "chi2": score.chi2, "failure": fit.failure}
    if alternative is None:
        return TestResult(name, score.chi2, pvalue, 2, notes=notes, **details)
    if alternative == "greater" and score.z < scipy.stats.norm.ppf(0.025):
        notes.insert(0, f"The negative z points to {_OPPOSITES[parts[0]]}.")
    details |= {"z": score.z, "alternative": alternative}
    return TestResult(name, score.z, pvalue, 1, symbol="z", notes=notes, **details)


def overdispersion(
    fit: GLMFit,
    *,
    alternative: str = "greater",
    replicates: int | None = None,
    random_seed: Seed = None,
    n_jobs: int | None = 1,
    progressbar: bool = True,
) -> TestResult:
    """Test whether counts or proportions vary more than the Poisson or binomial model allows.

    This is the score test against the negative binomial or the beta-binomial, so the larger model
    is never fitted.

    Parameters
    ----------
    fit : Fit
        The null hypothesis, which is the fit of a Poisson or binomial `GLM`. If it is
        zero-inflated, the test is for over-dispersion given zero inflation.
    alternative : {"greater", "less", "two-sided"}, default "greater"
        "less" looks for under-dispersion, and "two-sided" is Deng's chi-square test.
    replicates : int, optional
        If it is given, the p-value comes from this many parametric bootstrap refits of the null.
    random_seed : int or numpy.random.Generator, optional
        The seed of the bootstrap.
    n_jobs : int or None, default 1
        The number of processes that share the refits. The result does not depend on it.
    progressbar : bool, default True
        Whether a long bootstrap shows its progress.

    Returns
    -------
    TestResult
        `statistic` is the signed ``z``, and ``chi2`` is its square, which Deng prints.
        ``boundary`` lists the null's estimates that lie on a boundary, for which the test allows.

    Notes
    -----
    The test uses the expected information. It takes any link, as well as offsets, weights, splines
    and formulas for the model's other parts. Rows that all have one trial cannot be over-dispersed,
    and are refused.

    References
    ----------
    Deng, D. (2001). Goodness-of-fit, score test, zero-inflation and over-dispersion in generalized
    linear models. PhD thesis, University of Windsor, chapters 5 and 6.

    Examples
    --------
    >>> fit = bl.GLM("dmft ~ 1", bl.datasets.load("dmft"), family="poisson").fit()
    >>> round(bl.gof.overdispersion(fit).statistic, 2)
    19.86
    """
    resampling = {"random_seed": random_seed, "n_jobs": n_jobs, "progressbar": progressbar}
    return _score_test(fit, ("dispersion",), alternative, replicates, False, **resampling)


@documented_like(overdispersion)
def zero_inflation(
    fit: GLMFit,
    *,
    alternative: str = "greater",
    first_order: bool = False,
    replicates: int | None = None,
    random_seed: Seed = None,
    n_jobs: int | None = 1,
    progressbar: bool = True,
) -> TestResult:
    """Test whether counts or proportions have more zeros than their model expects.

    This is the score test for a constant share of structural zeros.

    Parameters
    ----------
    fit : Fit
        The null hypothesis, which is the fit of a `GLM` of counts or proportions. If it is negative
        binomial or beta-binomial, the test is for zero inflation given over-dispersion.
    alternative : {"greater", "less", "two-sided"}, default "greater"
        "less" looks for too few zeros, and "two-sided" is Deng's chi-square test.
    first_order : bool, default False
        Whether to take as the null Deng's first-order mixture, ``f(y) [1 + tau k(y)]``, fitted with
        the mean formula of `fit`. It is refused if the estimate of tau makes a probability
        negative, and it rejects too often unless the over-dispersion is mild. A negative binomial
        or beta-binomial `fit` is the better way to allow for over-dispersion.

    Returns
    -------
    TestResult
        It has the details of `overdispersion`, and the score's ``skewness``. With `first_order` it
        also has that fit's ``params``, ``tau``, ``tau_limit`` and ``llf``.

    Notes
    -----
    Where the null makes a zero very unlikely, the score is far from normal. A single zero may then
    seem significant, or many may not. The test warns of this when the skewness is above 1, and
    ``replicates=999`` then gives a p-value that holds its level. If the null expects far less than
    one zero in all, the statistic takes so few values that the level can be below the nominal one.

    Single trials cannot show excess zeros without covariates, and are then refused.

    References
    ----------
    Deng, D. (2001). Goodness-of-fit, score test, zero-inflation and over-dispersion in generalized
    linear models. PhD thesis, University of Windsor, chapters 5 and 6.

    Examples
    --------
    >>> fit = bl.GLM("dmft ~ 1", bl.datasets.load("dmft"), family="negative_binomial").fit()
    >>> round(bl.gof.zero_inflation(fit).chi2, 1)
    120.3
    """
    resampling = {"random_seed": random_seed, "n_jobs": n_jobs, "progressbar": progressbar}
    return _score_test(fit, ("zero",), alternative, replicates, first_order, **resampling)


@documented_like(overdispersion)
def overdispersion_and_zero_inflation(
    fit: GLMFit,
    *,
    replicates: int | None = None,
    random_seed: Seed = None,
    n_jobs: int | None = 1,
    progressbar: bool = True,
) -> TestResult:
    """Test for over-dispersion and zero inflation at once.

    This score test detects a departure of either kind, in either direction.

    Parameters
    ----------
    fit : Fit
        The null hypothesis, which is the fit of a Poisson or binomial `GLM` without a zero part.

    Returns
    -------
    TestResult
        `statistic` is a chi-square on 2 degrees of freedom. Where zeros are rare, the test warns
        as `zero_inflation` does.

    References
    ----------
    Deng, D. (2001). Goodness-of-fit, score test, zero-inflation and over-dispersion in generalized
    linear models. PhD thesis, University of Windsor, chapter 6.
    """
    resampling = {"random_seed": random_seed, "n_jobs": n_jobs, "progressbar": progressbar}
    return _score_test(fit, ("dispersion", "zero"), None, replicates, False, **resampling)
