"""Tests of one model within another."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from bayeslong._checks import choose, listing, warn
from bayeslong._typing import Seed
from bayeslong.engine.resample import Resampled, resample
from bayeslong.errors import InferenceWarning, OptionError
from bayeslong.gof.score.efficient import RARE_ZEROS, zero_skewness
from bayeslong.gof.score.mixture import NAMES, SKEWED_SCORE
from bayeslong.models.glm import GLM
from bayeslong.models.marginal import EmpiricalLikelihood
from bayeslong.nested import statistics
from bayeslong.nested.candidate import Candidate, Replicate
from bayeslong.nested.nesting import Nesting, nesting
from bayeslong.regression.model import FamilyModel
from bayeslong.results.comparison import require_comparable, require_same_data
from bayeslong.results.fit import Fit, LikelihoodFit
from bayeslong.results.testing import TestResult

#: In order of preference.
TESTS = {"score": "score test", "lr": "likelihood-ratio test", "wald": "Wald test", "f": "F test"}

#: The models whose usual test is not the first that they have.
_USUAL = {"LogConcaveGLM": "lr", "EmpiricalLikelihood": "wald", "SingleIndexModel": "wald"}

CAUTIOUS_ZEROS = (
    "The smaller model makes zeros so rare in some rows that the test for zero inflation rejects "
    "too seldom, and its p-value may be far too large. bl.anova(..., replicates=999) gives a "
    "bootstrap p-value."
)


def _why_not(model: Any, test: str) -> str:
    """Why a model has no such test, or nothing if it has."""
    kind = type(model).__name__
    if test == "f" and not statistics.has_f_test(model):
        return "The F test is for a GLM with family='gaussian' and a constant variance"
    if test == "lr" and isinstance(model, EmpiricalLikelihood):
        return ""
    if test != "wald" and not issubclass(model.fit_class, LikelihoodFit):
        return f"{kind} has no likelihood, so it has no {TESTS[test]}"
    if test == "score" and kind == "SingleIndexModel":
        return f"{kind} has no score test"
    return ""


def chosen_test(model: Any, test: str | None, information: str | None = None) -> str:
    """`test`, if the model has it; for None, its usual one."""
    own = [name for name in TESTS if not _why_not(model, name)]
    test = choose("test", _USUAL.get(type(model).__name__, own[0]) if test is None else test, TESTS)
    if reason := _why_not(model, test):
        raise OptionError(f"{reason}. Choose test= from {listing(own)}.")
    if information is not None:
        choose("information", information, ("observed",))
        if test != "wald" or not isinstance(model, GLM):
            raise OptionError("information='observed' applies only to test='wald' on a GLM.")
    return test


def _is_robust(options: Mapping[str, Any]) -> bool:
    return options.get("cov_type") in ("robust", "cluster")


def _statistic(
    smaller: Candidate, larger: Candidate, within: Nesting, test: str, information: str | None
) -> statistics.Statistic:
    if test == "wald":
        return statistics.wald(smaller, larger, within, information)
    if isinstance(larger.model, EmpiricalLikelihood):
        return statistics.empirical_ratio(smaller, larger, within)
    compute = {
        "lr": statistics.likelihood_ratio,
        "score": statistics.score,
        "f": statistics.f_ratio,
    }
    found = compute[test](smaller, larger, within)
    if _is_robust(smaller.options) or _is_robust(larger.options):
        found.doubts.append(
            f"The {TESTS[test]} trusts the model's own variance. For the robust errors, use "
            "test='wald'."
        )
    return found


def _finding(smaller: Any, larger: Any, within: Nesting) -> str:
    """What the larger model adds, in words."""
    skipped = tuple(f"{part}~" for part in within.new_parts)
    known = smaller.terms()
    terms = [x for x in larger.terms() if x not in known and not x.startswith(skipped)]
    found = [NAMES[part] for part in within.new_parts]
    if within.variances or within.covariances:
        found.append("the added random effects" if within.variances else "correlated effects")
    if terms and (within.names or (within.directions and not hasattr(larger, "embedding"))):
        found.append(f"an effect of {listing(terms, 6)}")
    elif within.directions or not found:
        found.append("a need for the larger model")
    return " or ".join(found)


def _require_likelihoods(smaller: Candidate, larger: Candidate, test: str) -> None:
    if test in ("lr", "f") and not isinstance(larger.model, EmpiricalLikelihood):
        names = smaller.model.formula, larger.model.formula
        names = ("smaller", "larger") if names[0] == names[1] else names
        require_comparable(dict(zip(names, (smaller.fit, larger.fit), strict=True)))


def _zero_doubts(smaller: Candidate, test: str, found: statistics.Statistic) -> list[str]:
    """What is wrong with a test for a zero part, if the smaller model makes zeros rare."""
    if test != "score" and (found.pvalue <= 0.05 or found.value == 0):
        return []
    model = smaller.model
    zero = model.distribution(smaller.fit.estimate, model.rows).pmf(0)
    if zero_skewness(np.log(np.maximum(zero, 1e-300)), model.rows.weights) <= RARE_ZEROS:
        return []
    return [SKEWED_SCORE if test == "score" else CAUTIOUS_ZEROS]


def _judged(
    smaller: Candidate, larger: Candidate, within: Nesting, test: str, information: str | None
) -> statistics.Statistic:
    """The statistic, with the doubts that a bootstrap's replicates have no need of."""
    found = _statistic(smaller, larger, within, test, information)
    if "zero" in within.new_parts:
        found.doubts += _zero_doubts(smaller, test, found)
    return found


def _result(
    smaller: Candidate,
    larger: Candidate,
    within: Nesting,
    test: str,
    found: statistics.Statistic,
    done: Resampled | None = None,
) -> TestResult:
    notes, details = list(found.notes), {"test": test, "pvalue_asymptotic": found.pvalue}
    value, symbol, pvalue = found.value, "chi2", found.pvalue
    if found.df_resid is not None:
        details["df_resid"] = found.df_resid
        value, symbol = (value / found.df, "F") if test == "f" else (value, symbol)
    if done is not None:
        notes, pvalue, details = [done.note()], done.pvalue(found.value), details | done.counts
    elif len(found.weights) > 1:
        mixed = " + ".join(f"{w:.3g} chi2({df:.3g})" for df, w in found.mixture.items())
        notes.append(f"The null is on a boundary, so the p-value is from the mixture {mixed}.")
    details["mixture"] = found.mixture
    return TestResult(
        TESTS[test][0].upper() + TESTS[test][1:],
        value,
        pvalue,
        found.df,
        finding=_finding(smaller.model, larger.model, within),
        symbol=symbol,
        notes=[*notes, *([] if done else found.doubts)],
        **details,
    )


def nested_test(
    smaller: Candidate, larger: Candidate, test: str, information: str | None = None
) -> TestResult:
    """The test of two models of the same rows. It fits only those that the test needs."""
    within = nesting(smaller.model, larger.model)
    _require_likelihoods(smaller, larger, test)
    found = _judged(smaller, larger, within, test, information)
    return _result(smaller, larger, within, test, found)


def _replicate(
    smaller: Any,
    larger: Any,
    within: Nesting,
    test: str,
    information: str | None,
    rng: np.random.Generator,
) -> float:
    y = smaller.model.draw_responses(smaller.estimate, smaller.model.rows, rng)
    pair = Replicate(smaller, y), Replicate(larger, y[within.order])
    return _statistic(*pair, within, test, information).value


def _bootstrap_task(smaller: Any, larger: Any, test: str, information: str | None) -> Any:
    robust = test == "wald" and _is_robust(larger.estimate.options)
    if robust or not isinstance(larger, LikelihoodFit):
        raise OptionError(
            "A parametric bootstrap takes the smaller model's distribution as true, so it does not "
            "apply to a test by robust errors. Leave replicates out."
        )
    smaller, larger = [
        type(fit)(fit.model.unweighted("A bootstrap"), fit.estimate)
        if isinstance(fit.model, FamilyModel)
        else fit
        for fit in (smaller, larger)
    ]
    return partial(
        _replicate, smaller, larger, nesting(smaller.model, larger.model), test, information
    )


def _require_fits(smaller: Any, larger: Any, test: str) -> None:
    for name, fit in {"smaller": smaller, "larger": larger}.items():
        if not isinstance(fit, Fit):
            remedy = (
                "Call its fit() first" if hasattr(fit, "fit") else "Rank posteriors by bl.compare"
            )
            raise OptionError(
                f"anova takes two fits, but {name} is a {type(fit).__name__}. {remedy}."
            )
        if test != "wald" and fit.model.user_priors is not None:
            raise OptionError(
                f"The {name} fit is a posterior mode, and this test needs the maximum of the "
                "likelihood. Fit both with priors=None, or use test='wald'."
            )
    require_same_data({"smaller": smaller.model, "larger": larger.model})


def anova(
    smaller: Fit[Any],
    larger: Fit[Any],
    test: str = "lr",
    *,
    information: str | None = None,
    replicates: int | None = None,
    random_seed: Seed = None,
    n_jobs: int | None = 1,
    progressbar: bool = True,
) -> TestResult:
    """Test a model against a larger one that contains it, both fitted to the same rows.

    Where the smaller lacks a dispersion, a zero part or a random effect, it lies on the boundary
    of the larger, and the p-value comes from a mixture of chi-squares (Self and Liang 1987).

    Parameters
    ----------
    smaller, larger
        Two fits. Nesting is checked on their columns, so their terms need not share names.
    test
        "lr", the likelihood ratio; "score", from the smaller fit; "wald", from the larger fit's
        own covariance, which may be robust; or "f", for a normal GLM.
    information
        "observed" takes a GLM's Wald test from the observed information.
    replicates
        If given, the p-value comes from this many refits to responses simulated from `smaller`.
    random_seed, n_jobs, progressbar
        For that bootstrap.

    Returns
    -------
    TestResult
        `df` counts the parameters tested, and ``mixture`` gives the weight of each chi-square by
        its degrees of freedom. An F test has ``df_resid`` too.

    Examples
    --------
    >>> import bayeslong as bl
    >>> data = bl.datasets.load("dmft")
    >>> poisson = bl.GLM("dmft ~ 1", data, family="poisson").fit()
    >>> dispersed = bl.GLM("dmft ~ 1", data, family="negative_binomial").fit()
    >>> round(bl.anova(poisson, dispersed).statistic, 2)
    330.04
    """
    _require_fits(smaller, larger, choose("test", test, TESTS))
    chosen_test(larger.model, test, information)
    pair, within = (
        (Candidate.of(smaller), Candidate.of(larger)),
        nesting(smaller.model, larger.model),
    )
    _require_likelihoods(*pair, test)
    if test in ("score", "wald"):
        (smaller if test == "score" else larger).warn_if_unconverged("This test")
    found = _judged(*pair, within, test, information)
    if replicates is None:
        for doubt in found.doubts:
            warn(doubt, InferenceWarning)
        return _result(*pair, within, test, found)
    task = _bootstrap_task(smaller, larger, test, information)
    done = resample(
        task, replicates, random_seed=random_seed, n_jobs=n_jobs, progressbar=progressbar
    )
    return _result(*pair, within, test, found, done)
