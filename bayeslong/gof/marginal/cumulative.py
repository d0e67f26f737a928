"""The test of a mean by cumulative residuals (Lin, Wei and Ying 2002; Pan and Lin 2005).

With e the responses less their means over the random effects, and n subjects,

    W(x) = sum of e over the rows whose covariate is at most x, divided by sqrt(n).

Under the model W is a sum of the subjects' independent terms, as `influence` defines them. Giving
each term a random sign draws a process with the same distribution, and refits nothing.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy

from bayeslong._messages import listing, nearest, plural, show
from bayeslong._options import whole_number
from bayeslong._typing import Array, Indices, Seed
from bayeslong.engine.pointwise import MATRIX_BLOCK, row_blocks
from bayeslong.engine.resample import Resampled, root_seed
from bayeslong.errors import DataError, OptionError
from bayeslong.gof.marginal.influence import Influence, influence_of, require_classical
from bayeslong.models.glm import GLMFit
from bayeslong.models.glmm import GLMMFit
from bayeslong.models.marginal.results import MarginalFit
from bayeslong.plots import canvas
from bayeslong.results.testing import TestResult

_NAME = "The test of cumulative residuals"
#: The process is taken at no more than this many values of one covariate, or of all together.
_MOST_VALUES, _MOST_CORNERS = 2000, 500
#: More subjects than this are pooled at random, which bounds the cost of the draws.
_MOST_SUBJECTS = 1000
#: The test is cautious if n / (n - p) is above this.
_FEW_SUBJECTS = 1.1
#: The draws that are kept for the plot, and those that are made at a time.
_SHOWN, _BATCH = 20, 500
#: Fitted means that differ by less than this share of their size are tied.
_TIED = 1e-11
#: What is left of a column after a projection is rounding error under this share of its length.
_EXPLAINED = 1e-6


class CumulativeResiduals(TestResult):
    """The result of `cumulative_residuals`."""

    process: pd.Series
    replicated: pd.DataFrame

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the cumulative residuals among 20 processes simulated under the model.

        Where the curve climbs the model's mean is too low, and where it falls the mean is too high.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        ax, x = canvas.one_axes(ax), self.process.index
        draws = self.replicated.to_numpy().T
        lines = ax.step(x, draws, where="post", color=canvas.FAINT, alpha=0.5, linewidth=0.6)
        lines[0].set_label("simulated under the model")
        ax.step(x, self.process, where="post", color=canvas.OBSERVED, linewidth=2, label="observed")
        title = f"Cumulative residuals: sup|W| = {self.statistic:.3g}, p = {self.pvalue:.3g}"
        canvas.label(ax, title, x.name, "W", legend=True)
        return ax


@dataclass(frozen=True)
class _Ordering:
    """The `values` at which the process is taken, and the first that `bins` each row within."""

    values: pd.Index
    bins: Indices

    @classmethod
    def of(cls, x: Array, name: str, tolerance: float = 0.0) -> "_Ordering":
        ordered = np.sort(x)
        values = ordered[np.r_[np.diff(ordered) > tolerance, True]]
        values = values[canvas.thinned(len(values), _MOST_VALUES)]
        return cls(pd.Index(values, name=name), np.searchsorted(values, x))

    def sums(self, columns: Any) -> Array:
        """The sums of `columns` over the rows at or below each value."""
        rows = np.arange(len(self.bins))
        within = scipy.sparse.csr_array((np.ones(len(rows)), (self.bins, rows))) @ columns
        return np.cumsum(within.toarray() if scipy.sparse.issparse(within) else within, axis=0)


@dataclass(frozen=True)
class _Orthants:
    """The same for several covariates: a row counts if none of them is above the corner's."""

    values: pd.Index
    bins: Indices
    patterns: Array
    corners: Array

    @classmethod
    def of(cls, covariates: Array) -> "_Orthants":
        patterns, bins = np.unique(covariates, axis=0, return_inverse=True)
        corners = patterns[canvas.thinned(len(patterns), _MOST_CORNERS)]
        values = pd.RangeIndex(len(corners), name="covariate patterns, in sorted order")
        return cls(values, bins.ravel(), patterns, corners)

    def sums(self, columns: Any) -> Array:
        total = np.zeros((len(self.corners), columns.shape[1]))
        for rows in row_blocks(len(self.bins), MATRIX_BLOCK):
            below = np.ones((len(self.bins[rows]), len(self.corners)), bool)
            for x, corner in zip(self.patterns[self.bins[rows]].T, self.corners.T, strict=True):
                below &= x[:, None] <= corner
            total += (columns[rows].T @ below.astype(float)).T
        return total


def _numbers(column: pd.Series) -> Array:
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    return (column.cat.codes if categorical else column).to_numpy(float, na_value=np.nan)


def _column(model: Any, by: Any) -> pd.Series:
    """The values of `by` in the fitted rows."""
    table = model.table
    if isinstance(by, pd.Series):
        if by.index.equals(table.source_index):
            return by.iloc[table.positions]
        if by.index.is_unique and table.index.is_unique:
            return by.reindex(table.index)
        raise DataError("The Series in by= must have the index of the model's data.")
    if not isinstance(by, str) or by not in table.frame:
        names = ["fitted", "all", *table.frame]
        given = f"by={show(by)}" if isinstance(by, str) else f"A {type(by).__name__} in by="
        raise OptionError(
            f"{given} is not one of {listing(names, 30)}.{nearest(by, names)} For a column that "
            "the model does not use, pass the column itself, as in by=data['age']."
        )
    return table.frame[by]


def _ordering(model: Any, by: Any, fitted: Array) -> _Ordering | _Orthants:
    if isinstance(by, str) and by == "fitted":
        return _Ordering.of(fitted, "fitted mean", _TIED * np.abs(fitted).max())
    if isinstance(by, str) and by == "all":
        columns = [_numbers(x) for _, x in model.mean_function.fitted_rows()[0].items()]
        return _Orthants.of(np.column_stack(columns or [np.zeros(model.nobs)]))
    column = _column(model, by)
    name = "by" if column.name is None else str(column.name)
    if column.name in model.response.expression.roles():
        raise OptionError(f"The residuals always rise with the response {name!r}. Use a covariate.")
    if not (pd.api.types.is_numeric_dtype(column) or getattr(column.dtype, "ordered", False)):
        raise OptionError(
            f"{name!r} holds neither numbers nor ordered categories, so it cannot order the "
            "residuals. Convert it, or use by='all'."
        )
    if (absent := column.isna().to_numpy() | ~np.isfinite(x := _numbers(column))).any():
        raise DataError(
            f"{name!r} is missing or infinite in {model.table.row(absent.argmax())}. Fill it in, "
            "or fit the model without those rows."
        )
    return _Ordering.of(x, name)


def _is_saturated(model: Any, bins: Indices) -> bool:
    """Whether the formula can give the rows of each bin a mean of their own."""
    matrix = model.rows.working["mean"]
    if model.categories is not None:
        matrix = np.column_stack([matrix, np.ones(len(bins))])
    if bins.max() >= matrix.shape[1]:
        return False
    indicators = np.eye(bins.max() + 1)[bins]
    left = indicators - matrix @ np.linalg.lstsq(matrix, indicators, rcond=None)[0]
    return bool(np.linalg.norm(left) < _EXPLAINED * np.sqrt(len(bins)))


def _conditional_mean(model: Any, predictors: dict[str, Array]) -> Array:
    """The mean of each response, or of the number of its category."""
    mean = model.likelihood.response_mean(model.rows.trials, **predictors)
    return mean if model.categories is None else mean @ np.arange(mean.shape[1])


def _require_mean(fit: Any) -> None:
    if not isinstance(fit, GLMFit | GLMMFit | MarginalFit):
        raise OptionError(
            f"{_NAME} takes the fit of a GLM, GLMM, GEE or EmpiricalLikelihood, not a "
            f"{type(fit).__name__}. Use the check() of its fit."
        )
    require_classical(fit, _NAME)
    likelihood = fit.model.likelihood
    if likelihood.censored:
        raise OptionError(
            f"{_NAME} needs every response, but a censored one has no residual. Add s(x) or a "
            "power, and compare the fits by bl.anova."
        )
    if likelihood.support.labelled and not likelihood.family.ordered:
        raise OptionError("Unordered categories have no mean. Use bl.gof.hosmer_lemeshow.")
    if isinstance(fit, GLMMFit) and likelihood.link.reciprocal:
        raise OptionError(
            f"Under link={likelihood.link.name!r} the mean over normal effects does not exist, so "
            "it cannot be tested. Use link='log'."
        )


def _processes(
    influence: Influence,
    ordering: _Ordering | _Orthants,
    mean: Array,
    jacobian: Array,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """The observed process, and independent terms whose sum varies as that does, one to a row."""
    subjects, changes, weights = influence.subjects, influence.changes, influence.weights
    residuals, count = (influence.law.model.y - mean) * weights, len(changes)
    slopes = ordering.sums(jacobian * weights[:, None])
    observed = influence.total(
        lambda y: ordering.sums(((y - mean) * weights)[:, None])[:, 0], slopes
    )
    if (basis := influence.dropout_scores) is not None:  # the weights were estimated too
        changes = np.hstack([changes, basis])
        slopes = np.hstack([slopes, ordering.sums(basis[subjects] * residuals[:, None])])
    pools, factors = np.arange(count), np.sqrt(influence.inflation / influence.repeats)
    if count > _MOST_SUBJECTS:
        pools, factors = rng.permutation(count) % _MOST_SUBJECTS, factors * _signs(rng, count)
    pooling = scipy.sparse.csr_array((factors, (np.arange(count), pools)))
    own = ordering.sums(scipy.sparse.csr_array(pooling[subjects].multiply(residuals[:, None])))
    terms = own - slopes @ (pooling.T @ changes).T
    return observed / np.sqrt(influence.size), terms.T / np.sqrt(influence.size)


def _signs(rng: np.random.Generator, shape: Any) -> Array:
    return 2.0 * rng.integers(2, size=shape) - 1.0


def cumulative_residuals(
    fit: Any, by: str | pd.Series = "fitted", replicates: int = 999, random_seed: Seed = None
) -> CumulativeResiduals:
    """Test the form of the mean, by summing the residuals in the order of a covariate.

    The residuals are the responses less their means over the random effects. If the mean is right,
    their running sum W stays near zero. Its largest size is compared with that of processes
    simulated from the subjects' own residuals, so nothing is refitted.

    Parameters
    ----------
    fit : Fit
        The fit of a `GLM`, `GLMM`, `GEE` or `EmpiricalLikelihood`, without priors.
    by : str or pandas.Series, default "fitted"
        "fitted" tests the link, and the name of a column tests the form of that covariate. "all"
        compares all the covariates at once. A Series with the data's index tests a covariate that
        the model lacks.
    replicates : int, default 999
        The number of simulated processes. The p-value cannot be below 1 / (replicates + 1).
    random_seed : int or numpy.random.Generator, optional
        For the simulated processes.

    Returns
    -------
    TestResult
        `statistic` is the largest size of W. It also has the ``process``, 20 ``replicated`` ones,
        the ``null_distribution``, the number of ``subjects``, and ``plot()``.

    References
    ----------
    Lin, Wei and Ying (2002); Pan and Lin (2005), as reviewed by Hansen (2012, section 6.2.1).

    Examples
    --------
    >>> import bayeslong as bl
    >>> data = bl.datasets.load("epilepsy")
    >>> model = bl.GLMM("y ~ lbase * trt + lage + V4 + (1 | subject)", data, family="poisson")
    >>> test = bl.gof.cumulative_residuals(model.fit(quadrature=15), "lbase", random_seed=1)
    >>> round(test.statistic, 2)
    11.66
    """
    _require_mean(fit)
    replicates, model = whole_number("replicates", replicates), fit.model
    rng, influence = np.random.default_rng(root_seed(random_seed)), influence_of(fit)
    mean, jacobian = influence.law.linearised(partial(_conditional_mean, model))
    ordering = _ordering(model, by, mean / model.rows.trials)
    if _is_saturated(model, ordering.bins):
        raise OptionError(
            f"The model fits a mean of its own at each value of the {ordering.values.name}, so "
            "there is no form to test. Order the residuals by another covariate."
        )
    observed, terms = _processes(influence, ordering, mean, jacobian, rng)
    # A term that stands for many subjects is the sum of many signs, and so is normal.
    draw = partial(_signs, rng) if (influence.repeats == 1).all() else rng.standard_normal
    null = np.empty(replicates)
    for batch in row_blocks(replicates, _BATCH):
        processes = draw((len(null[batch]), len(terms))) @ terms
        null[batch] = np.abs(processes).max(axis=1)
        if not batch.start:
            shown = pd.DataFrame(processes[:_SHOWN], columns=ordering.values)
    statistic = float(np.abs(observed).max())
    along = "covariates" if isinstance(ordering, _Orthants) else ordering.values.name
    notes = [f"The p-value is from {plural(replicates, 'simulation')} of the process."]
    if influence.inflation > _FEW_SUBJECTS:
        notes.append("With so few subjects for each coefficient, the test rejects too seldom.")
    return CumulativeResiduals(
        "Cumulative residuals",
        statistic,
        Resampled(list(null), []).pvalue(statistic),
        None,
        finding=f"a mean of the wrong form ({along})",
        symbol="sup|W|",
        notes=notes,
        replicates=replicates,
        subjects=influence.size,
        null_distribution=null,
        process=pd.Series(observed, ordering.values, name="process"),
        replicated=shown,
    )
