"""Tests of fit for sparse counts and proportions (Farrington 1996; Deng 2001, chapters 3, 4)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy

from bayeslong._messages import plural, warn
from bayeslong._options import choose, whole_number
from bayeslong._typing import Array, Seed
from bayeslong.core import estimation
from bayeslong.engine.linalg import inverse_root
from bayeslong.engine.pointwise import row_blocks
from bayeslong.engine.predictors import weighted_gram
from bayeslong.engine.resample import resample
from bayeslong.errors import EstimationError, InferenceWarning, OptionError
from bayeslong.gof.sparse.row_terms import Cells, RowTerms, deviance_terms, pearson_terms
from bayeslong.inference.estimate import Estimate
from bayeslong.models.glm import GLMFit
from bayeslong.regression.family_model import FamilyModel
from bayeslong.results.testing import TestResult

#: A fitted variance below this is as good as none.
_NO_VARIANCE = 1e-8

_FINDINGS = {
    "greater": "lack of fit or over-dispersion",
    "less": "under-dispersion",
    "two-sided": "lack of fit, or over- or under-dispersion",
}

#: Fewer residual degrees of freedom than this are none.
_NO_DF = 1e-6


def _leverages(model: FamilyModel, estimate: Estimate) -> Array:
    """The diagonal of the hat matrix, for one observation of each row."""
    rows = model.rows
    matrix = rows.working["mean"]
    weights = model.likelihood.weight(rows.trials, **model.predictors(estimate, rows))
    counted = weights if rows.weights is None else weights * rows.weights
    penalty = np.diag(estimation.penalty_diagonal(model.layout, estimate))
    root = inverse_root(weighted_gram(matrix, counted, matrix) + penalty)
    if root is None:
        raise EstimationError("The fit's information is singular, so it has no leverages.")
    lengths = [((matrix[block] @ root) ** 2).sum(axis=1) for block in row_blocks(len(matrix))]
    return weights * np.concatenate(lengths)


@dataclass(frozen=True)
class _Statistic:
    """A statistic, its moments given the estimates, and its `unmodified` form."""

    value: float
    mean: float
    variance: float
    skewness: float
    unmodified: float
    size: float
    df_resid: float
    degenerate: int

    def z(self, version: int) -> float:
        centre = (self.mean, self.size, self.df_resid)[version - 1]
        return float((self.value - centre) / np.sqrt(self.variance))


@dataclass(frozen=True)
class _SparseTest:
    """One statistic, with the conventions by which it is judged."""

    terms: Callable[[Cells], RowTerms]
    symbol: str
    df_adjusted: bool
    alternative: str
    version: int = 1

    def evaluate(self, model: FamilyModel, estimate: Estimate) -> _Statistic:
        cells, size, weights = Cells.of(model, estimate), model.observations, model.rows.weights
        terms, df = self.terms(cells), size - estimate.df

        def total(values: Any) -> float:
            values = np.broadcast_to(values, len(cells.y))
            return float(values.sum() if weights is None else values @ weights)

        factor = df / size if self.df_adjusted else 1.0
        variance = factor * total(terms.square)
        return _Statistic(
            value=size + total(terms.value),
            mean=size - 0.5 * total(_leverages(model, estimate) * terms.bias),
            variance=variance,
            skewness=factor * total(terms.cube) / variance**1.5,
            unmodified=total(terms.unmodified),
            size=size,
            df_resid=df,
            degenerate=int((cells.variance < _NO_VARIANCE).sum()),
        )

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
    if not isinstance(fit, GLMFit):
        hint = "Call its fit() first" if hasattr(fit, "sample") else "Use its check()"
        raise OptionError(f"The {name} takes the fit of a GLM, not a {type(fit).__name__}. {hint}.")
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
            f"Every row has one trial, so the {name} has a statistic of n whatever the data, and "
            "cannot detect anything. Pool the rows that share their covariates, and give trials=."
        )
    if fit.df_resid < _NO_DF:
        raise EstimationError(
            f"The model has a parameter for every row, so it fits exactly and the {name} has "
            "nothing to test. Remove terms."
        )
    fit.warn_if_unconverged("This test")


def _run(
    fit: GLMFit,
    name: str,
    test: _SparseTest,
    method: str,
    replicates: int | None,
    **resampling: Any,
) -> TestResult:
    _require_sparse(fit, name)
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
    title = name[0].upper() + name[1:]
    details |= {"finding": _FINDINGS[test.alternative], "symbol": test.symbol}
    if test.symbol == "z":
        details |= {f"z{k}": statistic.z(k) for k in (1, 2, 3)}
        return TestResult(f"{title} Z{test.version}", z, pvalue, 1, notes=notes + doubts, **details)
    notes.insert(0, f"Its mean under the model is {statistic.mean:.5g}, and z = {z:.3f}.")
    return TestResult(title, statistic.value, pvalue, None, notes=notes + doubts, **details)


def modified_pearson(
    fit: GLMFit,
    *,
    method: str = "normal",
    alternative: str = "greater",
    df_adjusted: bool = False,
    replicates: int | None = None,
    random_seed: Seed = None,
    n_jobs: int | None = 1,
    progressbar: bool = True,
) -> TestResult:
    """Farrington's (1996) modified Pearson statistic, which stays valid when counts are small.

    Parameters
    ----------
    fit
        A Poisson or binomial `GLM`, with any link.
    method
        "normal" or "edgeworth", for `pvalue`.
    alternative
        "greater", "less" or "two-sided", which doubles the smaller tail, as Deng (2001) does.
    df_adjusted
        Multiply the variance and third cumulant by 1 - p/n, as Deng does for this statistic.
    replicates
        If given, the p-value comes from this many parametric bootstrap refits.
    random_seed, n_jobs, progressbar
        For the bootstrap.

    Returns
    -------
    TestResult
        With the statistic's ``mean``, ``variance`` and ``skewness`` given the estimates, ``z``,
        ``pvalue_normal`` and ``pvalue_edgeworth``; and the ``unmodified`` statistic with its
        chi-square ``pvalue_unmodified`` on ``df_resid``.

    Examples
    --------
    >>> import bayeslong as bl
    >>> data = bl.datasets.load("hepatitis")
    >>> options = {"family": "binomial", "link": "log", "trials": "total"}
    >>> fit = bl.GLM("seronegative ~ 0 + age", data, **options).fit()
    >>> round(bl.gof.modified_pearson(fit).z, 2)
    2.19
    """
    resampling = {"random_seed": random_seed, "n_jobs": n_jobs, "progressbar": progressbar}
    test = _SparseTest(pearson_terms, "X*2", df_adjusted, alternative)
    return _run(fit, "modified Pearson test", test, method, replicates, **resampling)


def modified_deviance(
    fit: GLMFit,
    *,
    method: str = "normal",
    alternative: str = "greater",
    df_adjusted: bool = False,
    replicates: int | None = None,
    random_seed: Seed = None,
    n_jobs: int | None = 1,
    progressbar: bool = True,
) -> TestResult:
    """Deng's (2001) modified deviance. Its arguments and result are as for `modified_pearson`."""
    resampling = {"random_seed": random_seed, "n_jobs": n_jobs, "progressbar": progressbar}
    test = _SparseTest(deviance_terms, "D*", df_adjusted, alternative)
    return _run(fit, "modified deviance test", test, method, replicates, **resampling)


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
    """Deng's (2001) score statistics for sparse data, ``z1``, ``z2`` and ``z3``.

    They standardise the modified Pearson statistic about its mean given the estimates, about n,
    and about n - p. `version` (1, 2 or 3) chooses which is `statistic`. The other arguments and
    details are as for `modified_pearson`.
    """
    if whole_number("version", version) > 3:
        raise OptionError(f"version={version} must be 1, 2 or 3.")
    resampling = {"random_seed": random_seed, "n_jobs": n_jobs, "progressbar": progressbar}
    test = _SparseTest(pearson_terms, "z", df_adjusted, alternative, version)
    return _run(fit, "sparse score test", test, method, replicates, **resampling)
