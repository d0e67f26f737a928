"""Hosmer and Lemeshow's (1980) test of a regression for binary or categorical responses."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy

from bayeslong._messages import warn
from bayeslong._options import choose, whole_number
from bayeslong._typing import Array, Indices
from bayeslong.errors import DataError, InferenceWarning, OptionError
from bayeslong.gof.applicability import require_classical, require_fit
from bayeslong.gof.binned.weighted_chi2 import weighted_chi2_sf
from bayeslong.gof.marginal.expectations import MarginalLaw, central_differences
from bayeslong.inference.sandwich import cluster_totals
from bayeslong.models.alr import ALR, ALRFit
from bayeslong.models.glm import GLM, GLMFit
from bayeslong.results.testing import TestResult

_NAME = "The Hosmer-Lemeshow test"
#: Fitted probabilities that agree to this many decimals are tied.
_DECIMALS = 12
#: A probability is taken as at least this where it divides.
_LEAST_PROBABILITY = 1e-12

_CAUTIOUS = (
    "With unordered categories the chi-square rejects a little too seldom. method='weighted' "
    "gives a more accurate p-value."
)


def quantile_edges(values: Array, weights: Array, groups: int) -> Array:
    """The largest value in each group but the last, for groups of about equal weight.

    Ties stay together, so there may be fewer groups. They are those of R's ``cut`` at quantiles.
    """
    order = np.argsort(values)
    ranks = (weights.sum() - 1) * np.arange(1, groups) // groups
    edges = np.unique(values[order][np.searchsorted(np.cumsum(weights[order]), ranks, "right")])
    return edges[edges < values.max()]


@dataclass(frozen=True)
class _Regression:
    """Rows that share a regression. `counts` and `probabilities` have a column for each outcome."""

    outcomes: Sequence[Any]
    counts: Array
    probabilities: Array
    ordered: bool
    parameters: float

    @property
    def _groups_by(self) -> Array:
        """The mean category if they are ordered, and else the chance of any but the first."""
        numbers = np.arange(len(self.outcomes))
        return np.round(self.probabilities @ (numbers if self.ordered else numbers > 0), _DECIMALS)

    @property
    def is_nominal(self) -> bool:
        return len(self.outcomes) > 2 and not self.ordered

    def codes(self, groups: int) -> Indices:
        """The group of each row."""
        score = self._groups_by
        return np.searchsorted(quantile_edges(score, self.counts.sum(axis=1), groups), score)

    def grouped(self, groups: int) -> tuple[pd.DataFrame, float]:
        """The observed and expected counts of each group and outcome, and their df."""
        sizes, codes, logits = self.counts.sum(axis=1), self.codes(groups), len(self.outcomes) - 1
        counts = {"observed": self.counts, "expected": self.probabilities * sizes[:, None]}
        groups = int(codes.max()) + 1
        cells = pd.MultiIndex.from_product(
            [range(1, groups + 1), self.outcomes], names=["group", "outcome"]
        )
        table = pd.DataFrame(
            {x: cluster_totals(y, codes).ravel() for x, y in counts.items()}, cells
        )
        usual = (groups - 2) * logits + (logits - 1) * self.ordered
        # Grouping cannot leave more degrees of freedom than the distinct rows have.
        patterns = len(np.unique(np.round(self.probabilities, _DECIMALS), axis=0))
        return table, min(usual, round(patterns * logits - self.parameters))


def _probabilities(model: Any, predictors: dict[str, Array]) -> Array:
    """Those of a GLM, with a column for each outcome."""
    fitted = model.likelihood.response_mean(1.0, **predictors)
    return np.c_[1 - fitted, fitted] if model.categories is None else fitted


def _chi2_weights(fit: Any, regression: _Regression, groups: int) -> Array:
    """The eigenvalues of the covariance of the cells' Pearson residuals, given the estimates."""
    law, p = MarginalLaw.of(fit.model, fit.estimate), regression.probabilities
    sizes, members = regression.counts.sum(axis=1), np.eye(groups)[regression.codes(groups)]
    members = members[:, members.any(axis=0)] * sizes[:, None]

    def probabilities_at(point: Array) -> Array:
        return replace(law, point=point).expectation(partial(_probabilities, fit.model))

    jacobian = np.stack(central_differences(probabilities_at, law.point, law.steps), axis=-1)
    scores = jacobian * np.sqrt(sizes[:, None] / np.maximum(p, _LEAST_PROBABILITY))[..., None]
    information = np.tensordot(scores, scores, ([0, 1], [0, 1]))
    slopes = np.tensordot(members, jacobian, (0, 0)).reshape(-1, len(information))
    known = scipy.linalg.block_diag(*(np.diag(w @ p) - (p.T * w) @ p for w in members.T))
    covariance = known - slopes @ np.linalg.pinv(information, hermitian=True) @ slopes.T
    sd = np.sqrt(np.maximum((members.T @ p).ravel(), _LEAST_PROBABILITY))
    return np.linalg.eigvalsh(covariance / np.outer(sd, sd)).clip(0)


def _of_glm(fit: GLMFit) -> _Regression:
    model, estimate, likelihood = fit.model, fit.estimate, fit.model.likelihood
    binomial = likelihood.support.has_trials and likelihood.parts == ("mean",)
    if model.categories is None and (likelihood.family.quasi or not binomial):
        raise OptionError(
            f"{_NAME} needs independent trials that each end in a category, which this model "
            f"({likelihood.title}) does not have. Use bl.gof.cumulative_residuals for its mean."
        )
    if estimate.options.get("groups") is not None:
        raise OptionError(
            f"{_NAME} needs independent rows, but this fit has clusters. Use "
            "bl.gof.cumulative_residuals, which allows for them."
        )
    if model.categories is None:
        counts = np.c_[model.rows.trials - model.y, model.y]
    else:
        counts = np.eye(len(model.categories))[model.y.astype(np.intp)]
    if model.rows.weights is not None:
        counts = counts * model.rows.weights[:, None]
    outcomes = model.categories or ["no event", "event"]
    fitted = _probabilities(model, model.predictors(estimate, model.rows))
    return _Regression(outcomes, counts, fitted, likelihood.family.ordered, estimate.df)


def _of_tiers(fit: ALRFit) -> Iterator[tuple[int, _Regression]]:
    """Each regression of a transition model, with the first visit that it covers."""
    model, rows = fit.model, fit.model.rows
    fitted = rows.transitions.probabilities(fit.estimate.finite)
    for batch in rows.transitions.informative_batches:
        outcomes, places = batch.regression.outcomes, batch.regression.parameter_index
        regression = _Regression(
            [model.state_space.labels[k] for k in outcomes],
            np.eye(len(outcomes))[rows.outcomes(batch)],
            fitted[np.ix_(batch.rows, outcomes)],
            model.process.ordinal,
            len(np.unique(places[places >= 0])),
        )
        yield batch.regression.first_visit + 1, regression


def hosmer_lemeshow(fit: Any, groups: int = 10, *, method: str = "chi2") -> TestResult:
    """Test fitted probabilities, by comparing observed and expected counts in groups of risk.

    The rows are grouped by quantiles of the fitted probability, with ties kept together, and
    (observed - expected)^2 / expected is summed over the groups and the outcomes.

    Parameters
    ----------
    fit : Fit
        The fit of a binomial, ordinal or multinomial `GLM`, or of an `ALR` without subject effects
        or missed visits. The statistics and the degrees of freedom of an ALR's tiers are added up.
    groups : int, default 10
        The number of groups, G, which must be 3 or more.
    method : {"chi2", "weighted"}, default "chi2"
        "chi2" gives the usual p-value. "weighted" takes it from the statistic's distribution in
        large samples, a weighted sum of chi-squares (Moore and Spruill 1975). That needs a `GLM`
        without penalised splines.

    Returns
    -------
    TestResult
        A chi-square on G - 2 degrees of freedom, or (G - 2)(K - 1) with K unordered categories, or
        K - 2 more than that with ordered ones. Its ``table`` has the counts.

    Notes
    -----
    Unordered categories are grouped by the probability of any but the reference, and ordered ones
    by the mean category. The degrees of freedom never exceed those that the distinct rows leave.
    The test warns of an expected count under 1, and refuses clustered rows. For an `ALR` with
    continuous covariates it suits better than `path_chi2`.

    The chi-square is an approximation. With unordered categories it is a little cautious, since
    the other categories' probabilities still vary within a group. ``method="weighted"`` allows for
    that.

    References
    ----------
    Hosmer, D. W. and Lemeshow, S. (1980). Goodness of fit tests for the multiple logistic
    regression model. Communications in Statistics: Theory and Methods, 9, 1043-1069.

    Fagerland, M. W., Hosmer, D. W. and Bofin, A. M. (2008). Multinomial goodness-of-fit tests for
    logistic regression models. Statistics in Medicine, 27, 4238-4253.

    Fagerland, M. W. and Hosmer, D. W. (2013). A goodness-of-fit test for the proportional odds
    regression model. Statistics in Medicine, 32, 2235-2249.

    Moore, D. S. and Spruill, M. C. (1975). Unified large-sample theory of general chi-squared
    statistics for tests of fit. Annals of Statistics, 3, 599-616.

    Examples
    --------
    >>> data = bl.datasets.load("recreation")
    >>> fit = bl.GLM("I(trips > 0) ~ quality + costS", data, family="binomial").fit()
    >>> bl.gof.hosmer_lemeshow(fit).df
    8
    """
    alternative = "Use its check(), or for a GLMM or a GEE bl.gof.cumulative_residuals."
    require_fit(fit, _NAME, (GLM, ALR), alternative)
    groups = whole_number("groups", groups, 3)
    weighted = choose("method", method, ("chi2", "weighted")) == "weighted"
    if weighted and (isinstance(fit, ALRFit) or fit.model.layout.penalties):
        raise OptionError(
            "method='weighted' needs a GLM without penalised splines. Use method='chi2', or write "
            "bs(x, df=4) in place of s(x)."
        )
    require_classical(fit, _NAME)
    regressions = dict(_of_tiers(fit)) if isinstance(fit, ALRFit) else {1: _of_glm(fit)}
    grouped = {visit: regression.grouped(groups) for visit, regression in regressions.items()}
    tables = {visit: table for visit, (table, df) in grouped.items() if df > 0}
    if not tables:
        other = "Use bl.gof.path_chi2" if isinstance(fit, ALRFit) else "Add terms, and use bl.anova"
        raise DataError(
            f"{_NAME} has no degrees of freedom here, since the model has too few distinct fitted "
            f"probabilities for its parameters. {other}."
        )
    table = pd.concat(tables, names=["from visit"]) if isinstance(fit, ALRFit) else tables[1]
    observed, expected = table.to_numpy().T
    statistic = np.sum((observed - expected) ** 2 / np.maximum(expected, np.finfo(float).tiny))
    df, notes = sum(grouped[visit][1] for visit in tables), []
    if rare := int((expected < 1).sum()):
        notes.append(
            f"The expected count is under 1 in {rare} of the {len(table)} cells, so the p-value is "
            "rough. Use fewer groups."
        )
        warn(notes[0], InferenceWarning)
    pvalue = scipy.stats.chi2.sf(statistic, df)
    if weighted:
        pvalue = weighted_chi2_sf(statistic, _chi2_weights(fit, regressions[1], groups))
        notes.append("The p-value is that of a weighted sum of chi-squares.")
    elif isinstance(fit, GLMFit) and regressions[1].is_nominal:
        notes.append(_CAUTIOUS)
    return TestResult(
        "Hosmer-Lemeshow test",
        statistic,
        pvalue,
        df,
        finding="fitted probabilities that differ from the observed shares",
        notes=notes,
        table=table,
    )
