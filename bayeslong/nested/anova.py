"""Tests of one model within another."""

from functools import partial
from typing import Any

import numpy as np

from bayeslong._messages import listing, warn
from bayeslong._options import choose
from bayeslong._typing import Seed
from bayeslong.core.embedding import Embedding
from bayeslong.core.model import Model
from bayeslong.engine.resample import Resampled, resample
from bayeslong.errors import InferenceWarning, OptionError
from bayeslong.gof.score.efficient import RARE_ZEROS, zero_skewness
from bayeslong.gof.score.mixture import NAMES, SKEWED_SCORE
from bayeslong.nested.candidate import BootstrapCandidate, Candidate
from bayeslong.nested.likelihood_ratio import f_ratio, likelihood_ratio
from bayeslong.nested.pair import NestedPair, embedding_of
from bayeslong.nested.score import score
from bayeslong.nested.statistic import USUAL_LEVEL, Statistic
from bayeslong.nested.wald import wald
from bayeslong.results.comparison import require_comparable, require_same_data
from bayeslong.results.fit import Fit
from bayeslong.results.selection import Selection
from bayeslong.results.testing import TestResult

TESTS = {"score": "score test", "lr": "likelihood-ratio test", "wald": "Wald test", "f": "F test"}

CAUTIOUS_ZEROS = (
    "The smaller model makes zeros so rare in some rows that the test for zero inflation rejects "
    "too seldom, and its p-value may be far too large. bl.anova(..., replicates=999) gives a "
    "bootstrap p-value."
)

#: Stands in for a probability that underflows, so that it has a logarithm.
_SMALLEST_PROBABILITY = 1e-300


def _why_unavailable(model: Model, test: str) -> str:
    if test == "f":
        return (
            "The F test is for a GLM with family='gaussian' or 'lognormal' and a constant "
            "variance, or with a quasi-likelihood"
        )
    cause = "" if model.nesting.has_likelihood else " has no likelihood, so it"
    return f"{type(model).__name__}{cause} has no {TESTS[test]}"


def chosen_test(model: Model, test: str | None, information: str | None = None) -> str:
    """`test`, if the model has it; for None, its usual one."""
    available = model.nesting.tests
    test = available[0] if test is None else choose("test", test, TESTS)
    if test not in available:
        choices = listing(name for name in TESTS if name in available)
        raise OptionError(f"{_why_unavailable(model, test)}. Choose test= from {choices}.")
    if information is not None:
        choose("information", information, ("observed",))
        if test != "wald" or not model.nesting.has_observed_information:
            raise OptionError("information='observed' applies only to test='wald' on a GLM.")
    return test


def _statistic(pair: NestedPair, test: str, information: str | None) -> Statistic:
    if test == "wald":
        return wald(pair, information)
    return {"lr": likelihood_ratio, "score": score, "f": f_ratio}[test](pair)


def _rare_zero_doubts(smaller: Candidate, test: str, statistic: Statistic) -> list[str]:
    """What is wrong with a test for a zero part, if the smaller model makes zeros rare."""
    if test != "score" and (statistic.pvalue <= USUAL_LEVEL or statistic.value == 0):
        return []
    model = smaller.model
    probability = model.distribution(smaller.fit.estimate, model.rows).pmf(0)
    log_probability = np.log(np.maximum(probability, _SMALLEST_PROBABILITY))
    if zero_skewness(log_probability, model.rows.weights) <= RARE_ZEROS:
        return []
    return [SKEWED_SCORE if test == "score" else CAUTIOUS_ZEROS]


def _observed_statistic(pair: NestedPair, test: str, information: str | None) -> Statistic:
    """The statistic of the observed data, with the doubts that bootstrap replicates can skip."""
    statistic = _statistic(pair, test, information)
    robust = any(x.model.nesting.is_robust(x.options) for x in (pair.smaller, pair.larger))
    if robust and test != "wald" and pair.nesting.has_likelihood:
        statistic.doubts.append(
            f"The {TESTS[test]} trusts the model's own variance. For the robust errors, use "
            "test='wald'."
        )
    if "zero" in pair.embedding.added_parts:
        statistic.doubts += _rare_zero_doubts(pair.smaller, test, statistic)
    return statistic


def _added_covariance(pair: NestedPair) -> str:
    """What a larger covariance adds. The SD of a random effect is named ``sd~group|term``."""
    added = pair.larger.fit.params.index.difference(pair.smaller.fit.params.index)
    has_effects = pair.embedding.variances and added.str.match(r"sd~.*\|").any()
    return "the added random effects" if has_effects else "a more general covariance"


def _finding(pair: NestedPair) -> str:
    """What the larger model adds, in words."""
    embedding, null_terms = pair.embedding, pair.smaller.model.terms()
    prefixes = tuple(f"{part}~" for part in embedding.added_parts)
    terms = [
        x for x in pair.larger.model.terms() if not (x in null_terms or x.startswith(prefixes))
    ]
    phrases = [NAMES[part] for part in embedding.added_parts]
    if embedding.variances or embedding.covariances:
        phrases.append(_added_covariance(pair))
    if terms and embedding.adds_terms:
        phrases.append(f"an effect of {listing(terms, 6)}")
    elif embedding.directions or not phrases:
        phrases.append("a need for the larger model")
    return " or ".join(phrases)


def _require_likelihoods(pair: NestedPair, test: str) -> None:
    nesting = pair.nesting
    if test in ("lr", "f") and nesting.has_likelihood and not nesting.ratio_from_larger_fit:
        names = pair.smaller.model.formula, pair.larger.model.formula
        names = ("smaller", "larger") if names[0] == names[1] else names
        require_comparable(dict(zip(names, (pair.smaller.fit, pair.larger.fit), strict=True)))


def _test_result(
    pair: NestedPair,
    test: str,
    statistic: Statistic,
    bootstrap: Resampled | None = None,
    failure: str | None = None,
) -> TestResult:
    value, symbol, pvalue = statistic.value, "chi2", statistic.pvalue
    notes, details = list(statistic.notes), {"test": test, "pvalue_asymptotic": pvalue}
    if statistic.df_resid is not None:
        details["df_resid"] = statistic.df_resid
    if statistic.is_f:
        value, symbol = value / statistic.df, "F"
        details["df_denominator"] = statistic.df_resid
    if bootstrap is not None:
        notes, pvalue = [bootstrap.note()], bootstrap.pvalue(statistic.value)
        null = np.array(bootstrap.values) / (statistic.df if statistic.is_f else 1)
        details |= bootstrap.counts | {"null_distribution": null}
    else:
        if len(statistic.weights) > 1:
            mixture = " + ".join(f"{w:.3g} chi2({df:.3g})" for df, w in statistic.mixture.items())
            notes.append(
                f"The null is on a boundary, so the p-value is from the mixture {mixture}."
            )
        notes += statistic.doubts
    details["mixture"] = statistic.mixture
    name = TESTS[test][0].upper() + TESTS[test][1:]
    return TestResult(
        name,
        value,
        pvalue,
        statistic.df,
        finding=_finding(pair),
        symbol=symbol,
        notes=notes,
        failure=failure,
        **details,
    )


def nested_test(
    smaller: Candidate, larger: Candidate, test: str, information: str | None = None
) -> TestResult:
    """The test of two models of the same rows. It fits only those that the test needs."""
    pair = NestedPair.of(smaller, larger)
    _require_likelihoods(pair, test)
    return _test_result(pair, test, _observed_statistic(pair, test, information))


def _bootstrap_statistic(
    smaller: Fit[Any],
    larger: Fit[Any],
    embedding: Embedding,
    test: str,
    information: str | None,
    rng: np.random.Generator,
) -> float:
    y = smaller.model.draw_responses(smaller.estimate, smaller.model.rows, rng)
    candidates = BootstrapCandidate(smaller, y), BootstrapCandidate(larger, y[embedding.row_order])
    return _statistic(NestedPair(*candidates, embedding), test, information).value


def _bootstrap_task(smaller: Fit[Any], larger: Fit[Any], test: str, information: str | None) -> Any:
    nesting = larger.model.nesting
    robust = test == "wald" and nesting.is_robust(larger.estimate.options)
    if robust or not nesting.has_likelihood:
        raise OptionError(
            "A parametric bootstrap takes the smaller model's distribution as true, so it does not "
            "apply to a test by robust errors. Leave replicates out."
        )
    smaller, larger = (
        type(fit)(fit.model.unweighted("A bootstrap"), fit.estimate) for fit in (smaller, larger)
    )
    embedding = embedding_of(smaller.model, larger.model)
    return partial(_bootstrap_statistic, smaller, larger, embedding, test, information)


def _require_fits(smaller: Any, larger: Any, test: str) -> None:
    for name, fit in {"smaller": smaller, "larger": larger}.items():
        if not isinstance(fit, Fit):
            has_fit = isinstance(fit, Model | Selection)
            remedy = "Call its fit() first" if has_fit else "Rank posteriors by bl.compare"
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
    """Test a model against a larger one that contains it.

    The fits must share their rows, response and link. Nesting is judged by their columns and not by
    the names of their terms, so ``x`` is within ``poly(x, 2)``, ``s(x)`` and ``C(x)``. To rank
    models that are not nested, use `compare`.

    Parameters
    ----------
    smaller : Fit
        The fit of the null hypothesis.
    larger : Fit
        The fit of the alternative.
    test : {"lr", "score", "wald", "f"}, default "lr"
        "lr" is the likelihood ratio, which every model but a `GEE` has; an `EmpiricalLikelihood`
        uses its own ratio. "score" is computed at the smaller fit, for a `GLM`, `GLMM`,
        `JointModel`, `ALR` or `LogConcaveGLM`. "wald" uses the larger fit's covariance, which may
        be robust, and is the only test for fits with priors. "f" is for a normal `GLM` with one
        variance, or for a quasi-likelihood.
    information : {"observed"}, optional
        This takes a GLM's Wald test from the observed information.
    replicates : int, optional
        If it is given, the p-value comes from this many refits to responses simulated from
        `smaller`.
    random_seed : int or numpy.random.Generator, optional
        The seed of the bootstrap.
    n_jobs : int or None, default 1
        The number of processes that share the refits. The result does not depend on it.
    progressbar : bool, default True
        Whether a long bootstrap shows its progress.

    Returns
    -------
    TestResult
        `df` counts the parameters tested, and ``mixture`` gives the weight of each chi-square by
        its degrees of freedom. An F test has ``df_resid`` too, and a bootstrap has the
        ``null_distribution`` of the statistic.

    Notes
    -----
    **Boundaries.** A model that lacks a dispersion, a zero part or a random effect lies on the
    boundary of one that has it. With one such parameter among k, the p-value is from an equal
    mixture of chi-squares on k - 1 and k degrees of freedom (Self and Liang 1987). For a GLM's
    dispersion and zero part together, the weights follow from the information. For several
    variances they are binomial, which is approximate.

    On a boundary the Wald test rejects too seldom, and so does the likelihood ratio of a variance
    in small groups; both warn of a p-value just above 0.05. The likelihood ratio of a zero part
    rejects too seldom where zeros are rare, and warns too. If an added part has covariates, their
    coefficients are undefined under the null. The likelihood ratio then warns, and the score test
    is the one to use.

    **Wald tests.** That of a normal `GLM` uses the maximum-likelihood variance, so it is not the F
    test. A fit with small-sample degrees of freedom gives its Wald test as an F.

    **Mixed models.** A `GLM` is within a `GLMM`. Random effects are tested only by the likelihood
    ratio. It compares REML fits only if their means have the same columns, and never compares PQL
    fits. The score test holds the variances at their null estimates.

    **Splines.** The score test counts every column of an added spline, which is valid but costs
    power. The other tests count effective degrees of freedom, and are approximate.

    **Other models.** Transition models with different numbers of lags can be compared by the
    likelihood-ratio, score and Wald tests. An ordinal model is not strictly within a nominal one,
    so that likelihood ratio warns. A single-index model needs ``fit(method="ml")`` for a likelihood
    ratio.

    References
    ----------
    Self, S. G. and Liang, K.-Y. (1987). Asymptotic properties of maximum likelihood estimators and
    likelihood ratio tests under nonstandard conditions. Journal of the American Statistical
    Association, 82, 605-610.

    Examples
    --------
    >>> data = bl.datasets.load("dmft")
    >>> poisson = bl.GLM("dmft ~ 1", data, family="poisson").fit()
    >>> dispersed = bl.GLM("dmft ~ 1", data, family="negative_binomial").fit()
    >>> round(bl.anova(poisson, dispersed).statistic, 2)
    330.04
    """
    _require_fits(smaller, larger, choose("test", test, TESTS))
    chosen_test(larger.model, test, information)
    pair = NestedPair.of(Candidate.of(smaller), Candidate.of(larger))
    _require_likelihoods(pair, test)
    used = {"score": [smaller], "wald": [larger]}.get(test, [smaller, larger])
    failure = next((fit.failure for fit in used if not fit.converged), None)
    if len(used) == 1:  # a comparison of two likelihoods has warned already
        used[0].warn_if_unconverged("This test")
    statistic = _observed_statistic(pair, test, information)
    if replicates is None:
        for doubt in statistic.doubts:
            warn(doubt, InferenceWarning)
        return _test_result(pair, test, statistic, failure=failure)
    task = _bootstrap_task(smaller, larger, test, information)
    bootstrap = resample(
        task, replicates, random_seed=random_seed, n_jobs=n_jobs, progressbar=progressbar
    )
    return _test_result(pair, test, statistic, bootstrap, failure)
