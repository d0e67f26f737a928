"""Gu's and Hansen's chi-square tests of a mixed model (Hansen 2012, section 6.2.2, chapter 8)."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import show
from bayeslong._options import choose, whole_number
from bayeslong._typing import Array, Indices, Seed
from bayeslong.engine.resample import resample
from bayeslong.errors import DataError, OptionError
from bayeslong.gof.applicability import require_classical, require_fit
from bayeslong.gof.binned.hosmer_lemeshow import quantile_edges
from bayeslong.gof.binned.weighted_chi2 import weighted_chi2_sf
from bayeslong.gof.marginal.expectations import MarginalLaw, dropout_notes
from bayeslong.gof.marginal.influence import influence_of
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.sandwich import cluster_totals
from bayeslong.models.glm import GLM
from bayeslong.models.glmm import GLMM, GLMMFit
from bayeslong.results.testing import TestResult

_NAME = "The binned chi-square test"
#: The default numbers of cells, and of refits where only the bootstrap gives a p-value.
_CELLS, _REFITS = 6, 199
#: An expected count is taken as at least this, so that an impossible cell adds a finite term.
_LEAST_EXPECTED = 1e-12


@dataclass(frozen=True)
class _Cells:
    """Ranges of the response. Each but the last ends at one of the `edges`, which it includes."""

    edges: Array

    @classmethod
    def of(cls, model: Any, bins: Any) -> "_Cells":
        if bins is None and model.categories is not None:
            return cls(np.arange(len(model.categories) - 1.0))
        if bins is None or isinstance(bins, numbers.Number):
            count = whole_number("bins", _CELLS if bins is None else bins, 2)
            weights = np.ones(model.nobs) if model.rows.weights is None else model.rows.weights
            return cls(quantile_edges(model.y, weights, count))
        edges = np.atleast_1d(bins)
        usable = edges.dtype.kind in "iuf" and edges.ndim == 1 and np.isfinite(edges).all()
        if not usable or (edges[1:] <= edges[:-1]).any():
            raise OptionError(
                f"bins={show(bins)} must be a number of cells, or the increasing upper ends of all "
                "cells but the last, such as [0, 1, 2, 5]."
            )
        return cls(edges.astype(float))

    def indicators(self, y: Array) -> Array:
        """Shaped (rows, cells)."""
        return np.eye(len(self.edges) + 1)[np.searchsorted(self.edges, y)]

    def probabilities(self, model: Any, predictors: dict[str, Array]) -> Array:
        """Shaped (cells, rows)."""
        fitted = model.likelihood.at(model.rows.trials, **predictors)
        below = [fitted.cdf(np.full(model.nobs, edge)) for edge in self.edges]
        return np.diff(below, axis=0, prepend=0.0, append=1.0)

    def table(self, observed: Array, expected: Array) -> pd.DataFrame:
        index = pd.IntervalIndex.from_breaks(np.r_[-np.inf, self.edges, np.inf], name="response")
        return pd.DataFrame({"observed": observed, "expected": expected}, index)


def _gu(fit: Any, cells: _Cells) -> tuple[float, float, pd.DataFrame]:
    """T and its p-value, from the eigenvalues of the covariance of the subjects' terms."""
    require_classical(fit, _NAME)
    model, influence = fit.model, influence_of(fit)
    expected, jacobian = influence.law.linearised(partial(cells.probabilities, model))
    observed, weights = cells.indicators(model.y), influence.weights
    terms = cluster_totals((observed - expected.T) * weights[:, None], influence.subjects)
    slopes = weights @ jacobian
    terms -= influence.changes @ slopes.T
    total = influence.total(lambda y: weights @ (cells.indicators(y) - expected.T), slopes)
    statistic = float(total @ total / influence.size)
    covariance = (terms.T / influence.repeats) @ terms * influence.inflation / influence.size
    pvalue = weighted_chi2_sf(statistic, np.linalg.eigvalsh(covariance).clip(0))
    return statistic, pvalue, cells.table(weights @ observed, expected @ weights)


def _arms(model: Any) -> Indices:
    """Each row's combination of its groups, and of the covariates that are categories or binary."""
    covariates = model.mean_function.fitted_rows()[0].items()
    keys = [
        pd.factorize(x)[0]
        for _, x in covariates
        if isinstance(x.dtype, pd.CategoricalDtype) or x.nunique() <= 2
    ]
    keys += [codes for codes, _ in getattr(model.rows, "levels", {}).values()]
    combined = np.column_stack([np.zeros(model.nobs), *keys])
    return np.unique(combined, axis=0, return_inverse=True)[1].ravel()


@dataclass(frozen=True)
class _Bootstrap:
    """Hansen's statistic if it has the rows' `arms`, and otherwise Gu's for these `subjects`."""

    model: Any
    estimate: Estimate
    cells: _Cells
    arms: Indices | None
    subjects: int

    def measured(self, estimate: Estimate, y: Array) -> tuple[float, Array, Array]:
        """The statistic, and the total observed and expected counts."""
        model, observed = self.model, self.cells.indicators(y)
        probabilities = partial(self.cells.probabilities, model)
        if self.arms is None:
            expected = MarginalLaw.of(model, estimate).expectation(probabilities).T
            statistic = np.sum((observed - expected).sum(axis=0) ** 2) / self.subjects
        else:
            expected = probabilities(model.predictors(estimate, model.rows)).T
            observed, expected = (cluster_totals(x, self.arms) for x in (observed, expected))
            statistic = np.sum((observed - expected) ** 2 / np.maximum(expected, _LEAST_EXPECTED))
        return float(statistic), observed.sum(axis=0), expected.sum(axis=0)

    def __call__(self, rng: np.random.Generator) -> float:
        model, estimate = self.model, self.estimate
        if self.arms is None:
            y = model.draw_responses(estimate, model.rows, rng)
        else:
            y = model.distribution(estimate, model.rows).draw(rng)
        return self.measured(model.quick_refit(estimate, y), y)[0]


def _require_cells(fit: Any, effects: str) -> None:
    require_fit(fit, _NAME, (GLM, GLMM))
    model, likelihood = fit.model, fit.model.likelihood
    fit.require_converged(_NAME)
    model.require_distribution(_NAME)
    if likelihood.censored:
        raise OptionError(
            f"{_NAME} cannot place a censored response in a cell. Use bl.gof.cramer_von_mises."
        )
    if likelihood.support.labelled and not likelihood.family.ordered:
        raise OptionError(f"{_NAME} needs responses in an order. Use bl.gof.hosmer_lemeshow.")
    if effects == "average" and (model.single_trials or model.categories is not None):
        raise OptionError(
            "The intercepts of this model already match the total of each category, which leaves "
            "nothing to test. Use effects='predicted', or bl.gof.cumulative_residuals."
        )


def binned_chi2(
    fit: Any,
    bins: int | Sequence[float] | None = None,
    effects: str = "average",
    replicates: int | None = None,
    random_seed: Seed = None,
    n_jobs: int | None = 1,
    *,
    progressbar: bool = True,
) -> TestResult:
    """Test a model's distribution, by counting the responses in a few ranges.

    Parameters
    ----------
    fit : Fit
        The fit of a `GLMM` or a `GLM`.
    bins : int or sequence of float, optional
        A number of cells of about equal counts (by default 6; ties may leave fewer), or the upper
        ends of all cells but the last. Ordinal categories are numbered from 0, and by default
        each is a cell.
    effects : {"average", "predicted"}, default "average"
        "average" is Gu's test: T is the sum of the cells' (observed - expected)^2 over the number
        of subjects, with the effects integrated out. "predicted" is Hansen's: it plugs in the
        predicted effects, and sums (observed - expected)^2 / expected over the cells of each group
        and arm. An arm is a combination of the covariates that are categories or binary.
    replicates : int, optional
        The refits of a parametric bootstrap. By default Gu's test needs none, and refers T to a
        weighted sum of chi-squares. Hansen's test and crossed factors take 199.
    random_seed : int or numpy.random.Generator, optional
        For the bootstrap.
    n_jobs : int or None, default 1
        The processes that share the refits. The result does not depend on it.
    progressbar : bool, default True
        Whether a long bootstrap shows its progress.

    Returns
    -------
    TestResult
        Its ``table`` has each cell's total observed and expected counts. After a bootstrap it also
        has the ``null_distribution``, and the ``replicates`` that worked and that ``failed``.

    Notes
    -----
    Without a bootstrap, Gu's test allows for the estimates as `cumulative_residuals` does, and
    needs the same of a fit. Like that test, it can be misled by dropout that depends on the
    responses. It refuses binary and ordinal responses, whose intercepts already match the totals.

    Hansen's bootstrap holds the effects and the cells fixed. Both tests refuse censored responses,
    for which there is `cramer_von_mises`.

    References
    ----------
    Gu, Z. (2008). Model diagnostics for generalized linear mixed models. PhD thesis, University of
    California, Davis.

    Hansen, A. M. (2012). Goodness-of-fit tests for autoregressive logistic regression models and
    generalized linear mixed models. PhD thesis, University of California, Riverside, section 6.2.2
    and chapter 8.

    Examples
    --------
    >>> data = bl.datasets.load("epilepsy")
    >>> fit = bl.GLMM("y ~ lbase + trt + (1 | subject)", data, family="poisson").fit()
    >>> int(bl.gof.binned_chi2(fit, bins=[0, 2, 5, 10]).table["observed"].iloc[0])
    23
    """
    _require_cells(fit, choose("effects", effects, ("average", "predicted")))
    cells, average = _Cells.of(fit.model, bins), effects == "average"
    if len(cells.edges) < 1 + average:
        raise DataError(
            f"{_NAME} needs at least {2 + average} cells, but has {len(cells.edges) + 1}. Give "
            "their upper ends, as in bins=[0, 1, 2]."
        )
    if np.ptp(np.searchsorted(cells.edges, fit.model.y)) == 0:
        raise DataError("Every response is in the same cell. Give bins within their range.")
    crossed = isinstance(fit, GLMMFit) and fit.model.rows.subjects is None
    details: dict[str, Any] = {}
    if average and replicates is None and not crossed:
        statistic, pvalue, table = _gu(fit, cells)
        details["notes"] = ["The p-value is that of a weighted sum of chi-squares."]
    else:
        if fit.estimate.options.get("groups") is not None:
            raise OptionError(
                "The bootstrap would draw independent rows, but this fit has clusters. Use "
                "effects='average' without replicates, or fit a GLMM."
            )
        model = fit.model.unweighted(_NAME)
        subjects = min(model.learned.get("levels", {}).values(), default=model.nobs)
        task = _Bootstrap(model, fit.estimate, cells, None if average else _arms(model), subjects)
        statistic, *counts = task.measured(fit.estimate, model.y)
        options: dict[str, Any] = {"n_jobs": n_jobs, "progressbar": progressbar}
        replicates = _REFITS if replicates is None else replicates
        refits = resample(task, replicates, random_seed=random_seed, **options)
        pvalue, table = refits.pvalue(statistic), cells.table(*counts)
        details = refits.counts | {"notes": [refits.note()]}
        details["null_distribution"] = np.array(refits.values)
    if average:
        details["notes"] += dropout_notes(fit.model, pvalue)
    return TestResult(
        "Gu's chi-square test" if average else "Hansen's chi-square test",
        statistic,
        pvalue,
        None,
        finding=f"a departure from the fitted distribution ({fit.model.likelihood.title})",
        symbol="T" if average else "X2",
        table=table,
        **details,
    )
