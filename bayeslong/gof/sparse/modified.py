"""Tests of fit for sparse counts and proportions (Farrington 1996; Deng 2001, chapters 3, 4)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy

from bayeslong._messages import plural, warn
from bayeslong._options import choose, whole_number
from bayeslong._typing import Seed
from bayeslong.engine.resample import resample
from bayeslong.errors import EstimationError, InferenceWarning, OptionError
from bayeslong.gof.applicability import require_fit
from bayeslong.gof.sparse.moments import Statistic
from bayeslong.gof.sparse.row_terms import Cells, RowTerms, deviance_terms, pearson_terms
from bayeslong.inference.estimate import Estimate
from bayeslong.models.glm import GLM, GLMFit
from bayeslong.regression.family_model import FamilyModel
from bayeslong.results.signatures import documented_like
from bayeslong.results.testing import TestResult

_FINDINGS = {
    "greater": "lack of fit or over-dispersion",
    "less": "under-dispersion",
    "two-sided": "lack of fit, or over- or under-dispersion",
}

#: Fewer residual degrees of freedom than this are none.
_NO_DF = 1e-6
#: The refits that are made unasked, where only the bootstrap gives a p-value.
_REFITS = 999


@dataclass(frozen=True)
class _Form:
    """Which rows' terms a statistic sums. It is `orthogonal` if it drops their parts in y - mu."""

    name: str
    symbol: str
    terms: Callable[[Cells], RowTerms]
    orthogonal: bool


_PEARSON = {
    "full": _Form("modified Pearson test", "X*2", pearson_terms, True),
    "none": _Form("conditional Pearson test", "X2", pearson_terms, False),
}
_DEVIANCE = {
    "full": _Form("modified deviance test", "D*", partial(deviance_terms, scaled=True), True),
    "scaled": _Form("modified deviance test", "D1*", partial(deviance_terms, scaled=True), False),
    "none": _Form("conditional deviance test", "D", partial(deviance_terms, scaled=False), False),
}
_SCORE = _Form("sparse score test", "z", pearson_terms, True)


@dataclass(frozen=True)
class _SparseTest:
    """One statistic, with the conventions by which it is judged."""

    form: _Form
    df_adjusted: bool
    alternative: str
    version: int = 1

    def evaluate(self, model: FamilyModel, estimate: Estimate) -> Statistic:
        form = self.form
        return Statistic.of(model, estimate, form.terms, form.orthogonal, self.df_adjusted)

    def extremity(self, z: float) -> float:
        return {"greater": z, "less": -z, "two-sided": abs(z)}[self.alternative]

    def pvalue(self, z: float, skewness: float = 0.0) -> float:
        """Normal, or Edgeworth's if given a `skewness`. Two-sided is twice the smaller tail."""
        shift = (z * z - 1) * skewness * scipy.stats.norm.pdf(z) / 6
        upper, lower = np.clip(
            [scipy.stats.norm.sf(z) + shift, scipy.stats.norm.cdf(z) - shift], 0, 1
        )
        tails = {"greater": upper, "less": lower, "two-sided": min(2 * upper, 2 * lower, 1.0)}
        return float(tails[self.alternative])

    def replicate(self, model: FamilyModel, estimate: Estimate, rng: np.random.Generator) -> float:
        y = model.draw_responses(estimate, model.rows, rng)
        statistic = self.evaluate(model.with_response(y), model.refit(estimate, y))
        return self.extremity(statistic.z(self.version))


def _require_sparse(fit: Any, name: str) -> None:
    require_fit(fit, f"The {name}", [GLM])
    model = fit.model
    if model.likelihood.inflated or not model.likelihood.family.independent_events:
        raise OptionError(
            f"The {name} is for a Poisson or binomial fit without zero inflation, not this one "
            f"({model.likelihood.title}). Use bl.gof.cramer_von_mises."
        )
    if model.user_priors is not None:
        raise OptionError(f"The {name} needs the maximum-likelihood fit. Fit with priors=None.")
    if model.single_trials:
        raise EstimationError(
            f"Every row has one trial, whose mean fixes its variance, so the {name} has nothing to "
            "test. Use bl.gof.hosmer_lemeshow, or pool the rows that share their covariates and "
            "give trials=."
        )
    if fit.df_resid < _NO_DF:
        raise EstimationError(
            f"The model has a parameter for every row, so it fits exactly and the {name} has "
            "nothing to test. Remove terms."
        )
    fit.warn_if_unconverged("This test")


def _run(
    fit: GLMFit,
    test: _SparseTest,
    method: str,
    replicates: int | None,
    **resampling: Any,
) -> TestResult:
    form = test.form
    _require_sparse(fit, form.name)
    choose("alternative", test.alternative, _FINDINGS)
    choose("method", method, ("normal", "edgeworth"))
    statistic, notes = test.evaluate(fit.model, fit.estimate), []
    z = statistic.z(test.version)
    details: dict[str, Any] = {
        "z": z,
        "mean": statistic.mean,
        "variance": statistic.variance,
        "skewness": statistic.skewness,
        "pvalue_normal": test.pvalue(z),
        "pvalue_edgeworth": test.pvalue(z, statistic.skewness),
        "unmodified": statistic.unmodified,
        "df_resid": statistic.df_resid,
        "pvalue_unmodified": float(scipy.stats.chi2.sf(statistic.unmodified, statistic.df_resid)),
        "alternative": test.alternative,
    }
    pvalue, doubts = details[f"pvalue_{method}"], []
    if statistic.degenerate:
        doubts.append(
            f"The fitted variance is about zero in {plural(statistic.degenerate, 'row')}, which "
            "makes the statistic unstable. Pool or leave out those rows."
        )
    likelihood = fit.model.likelihood
    if not form.orthogonal and likelihood.link.name != likelihood.family.canonical_link:
        replicates = _REFITS if replicates is None else replicates
        notes.append("Under this link that mean is approximate, so the test uses the bootstrap.")
    if replicates is not None:
        task = partial(test.replicate, fit.model.unweighted("A bootstrap"), fit.estimate)
        resampled = resample(task, replicates, **resampling)
        pvalue = resampled.pvalue(test.extremity(z))
        details |= resampled.counts
        notes.append(resampled.note())
    elif statistic.skewness > 1:
        doubts.append(
            f"The statistic's skewness is {statistic.skewness:.3g}, too much for a normal or "
            "Edgeworth p-value. Pass replicates=999 for a bootstrap p-value."
        )
    for doubt in doubts:
        warn(doubt, InferenceWarning)
    title = form.name[0].upper() + form.name[1:]
    details |= {"finding": _FINDINGS[test.alternative], "symbol": form.symbol}
    details["failure"] = fit.failure
    if form.symbol == "z":
        details |= {f"z{k}": statistic.z(k) for k in (1, 2, 3)}
        return TestResult(f"{title} Z{test.version}", z, pvalue, 1, notes=notes + doubts, **details)
    notes.insert(0, f"Its mean under the model is {statistic.mean:.5g}, and z = {z:.3f}.")
    return TestResult(title, statistic.value, pvalue, None, notes=notes + doubts, **details)


def modified_pearson(
    fit: GLMFit,
    *,
    modification: str = "full",
    method: str = "normal",
    alternative: str = "greater",
    df_adjusted: bool = False,
    replicates: int | None = None,
    random_seed: Seed = None,
    n_jobs: int | None = 1,
    progressbar: bool = True,
) -> TestResult:
    """Test the fit of counts or proportions by a Pearson statistic that holds for small counts.

    When counts are small, Pearson's statistic is far from chi-square. This test standardises it by
    its mean and variance given the estimates, and refers the result to the normal distribution.

    Parameters
    ----------
    fit : Fit
        The fit of a Poisson or binomial `GLM`, with any link.
    modification : {"full", "none"}, default "full"
        "full" is Farrington's statistic, which is uncorrelated with the estimates and has the
        smaller variance. "none" is Pearson's own.
    method : {"normal", "edgeworth"}, default "normal"
        The approximation that gives `pvalue`. Edgeworth's allows for the statistic's skewness.
    alternative : {"greater", "less", "two-sided"}, default "greater"
        "less" looks for under-dispersion. "two-sided" doubles the smaller tail, as Deng does.
    df_adjusted : bool, default False
        Whether to multiply the variance and the third cumulant by 1 - p/n, as Deng's examples do
        for Pearson's statistic.
    replicates : int, optional
        If it is given, the p-value comes from this many parametric bootstrap refits.
    random_seed : int or numpy.random.Generator, optional
        The seed of the bootstrap.
    n_jobs : int or None, default 1
        The number of processes that share the refits. The result does not depend on it.
    progressbar : bool, default True
        Whether a long bootstrap shows its progress.

    Returns
    -------
    TestResult
        It has the statistic's ``mean``, ``variance`` and ``skewness`` given the estimates, ``z``,
        ``pvalue_normal`` and ``pvalue_edgeworth``. It also has the ``unmodified`` statistic, and
        its usual chi-square ``pvalue_unmodified`` on ``df_resid`` degrees of freedom.

    Notes
    -----
    Only the full modification has a known mean under every link. For the other forms, a link that
    is not log (Poisson) or logit (binomial) makes the test use the bootstrap, by default with 999
    refits.

    The test warns if the skewness is above 1, or if some fitted variance is about zero. It refuses
    a fit with priors, a saturated fit, and rows that all have one trial. With splines, p and the
    leverages are those of the penalised fit. Time and memory are linear in the rows.

    Deng's examples double every p-value, and adjust Pearson's statistic but not the deviance.

    References
    ----------
    Farrington, C. P. (1996). On assessing goodness of fit of generalized linear models to sparse
    data. Journal of the Royal Statistical Society B, 58, 349-360.

    Deng, D. (2001). Goodness-of-fit, score test, zero-inflation and over-dispersion in generalized
    linear models. PhD thesis, University of Windsor, chapter 3.

    Examples
    --------
    >>> data = bl.datasets.load("hepatitis")
    >>> options = {"family": "binomial", "link": "log", "trials": "total"}
    >>> fit = bl.GLM("seronegative ~ 0 + age", data, **options).fit()
    >>> round(bl.gof.modified_pearson(fit).z, 2)
    2.19
    """
    form = _PEARSON[choose("modification", modification, _PEARSON)]
    resampling = {"random_seed": random_seed, "n_jobs": n_jobs, "progressbar": progressbar}
    return _run(fit, _SparseTest(form, df_adjusted, alternative), method, replicates, **resampling)


@documented_like(modified_pearson)
def modified_deviance(
    fit: GLMFit,
    *,
    modification: str = "full",
    method: str = "normal",
    alternative: str = "greater",
    df_adjusted: bool = False,
    replicates: int | None = None,
    random_seed: Seed = None,
    n_jobs: int | None = 1,
    progressbar: bool = True,
) -> TestResult:
    """Test the fit of counts or proportions by a deviance that holds for small counts.

    When counts are small, the deviance is far from chi-square. This test standardises it by its
    mean and variance given the estimates, and refers the result to the normal distribution.

    Parameters
    ----------
    modification : {"full", "scaled", "none"}, default "full"
        "none" is the deviance D itself. "scaled" is Deng's ``D1*``, which divides each row by its
        expectation. "full" is ``D*``, which also removes its correlation with the estimates.

    Returns
    -------
    TestResult
        It has the same details as that of `modified_pearson`, whose notes apply here too.

    References
    ----------
    Deng, D. (2001). Goodness-of-fit, score test, zero-inflation and over-dispersion in generalized
    linear models. PhD thesis, University of Windsor, chapter 3.

    Examples
    --------
    >>> data = bl.datasets.load("hepatitis")
    >>> options = {"family": "binomial", "link": "log", "trials": "total"}
    >>> fit = bl.GLM("seronegative ~ 0 + age", data, **options).fit()
    >>> round(bl.gof.modified_deviance(fit).statistic, 2)
    104.65
    """
    form = _DEVIANCE[choose("modification", modification, _DEVIANCE)]
    resampling = {"random_seed": random_seed, "n_jobs": n_jobs, "progressbar": progressbar}
    return _run(fit, _SparseTest(form, df_adjusted, alternative), method, replicates, **resampling)


@documented_like(modified_pearson)
def sparse_score(
    fit: GLMFit,
    *,
    version: int = 1,
    method: str = "normal",
    alternative: str = "greater",
    df_adjusted: bool = False,
    replicates: int | None = None,
    random_seed: Seed = None,
    n_jobs: int | None = 1,
    progressbar: bool = True,
) -> TestResult:
    """Test small counts or proportions for over-dispersion, by one of Deng's score statistics.

    Parameters
    ----------
    version : {1, 2, 3}, default 1
        Which is the `statistic`. Z1 standardises the modified Pearson statistic about its mean
        given the estimates, Z2 about the number of rows n, and Z3 about n - p.

    Returns
    -------
    TestResult
        It has ``z1``, ``z2`` and ``z3``, and the details of `modified_pearson`.

    References
    ----------
    Deng, D. (2001). Goodness-of-fit, score test, zero-inflation and over-dispersion in generalized
    linear models. PhD thesis, University of Windsor, chapter 4.
    """
    if whole_number("version", version) > 3:
        raise OptionError(f"version={version} must be 1, 2 or 3.")
    resampling = {"random_seed": random_seed, "n_jobs": n_jobs, "progressbar": progressbar}
    test = _SparseTest(_SCORE, df_adjusted, alternative, version)
    return _run(fit, test, method, replicates, **resampling)
