"""The test of a mean by cumulative residuals (Lin, Wei and Ying 2002; Pan and Lin 2005).

With e the responses less their means over the random effects, and n subjects,

    W(x) = sum of e over the rows whose covariate is at most x, divided by sqrt(n).

Under the model W is a sum of the subjects' independent terms, as `influence` defines them. Giving
each term a random sign draws a process with the same distribution, and refits nothing.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy

from bayeslong._messages import plural
from bayeslong._options import whole_number
from bayeslong._typing import Array, Indices, Seed
from bayeslong.engine.pointwise import row_blocks
from bayeslong.engine.resample import Resampled, root_seed
from bayeslong.errors import OptionError
from bayeslong.gof.applicability import require_classical, require_fit
from bayeslong.gof.marginal.expectations import dropout_notes
from bayeslong.gof.marginal.influence import Influence, influence_of
from bayeslong.gof.marginal.ordering import Ordering, Orthants, ordering_by
from bayeslong.inference.sandwich import cluster_totals
from bayeslong.models.glm import GLM
from bayeslong.models.glmm import GLMM, GLMMFit
from bayeslong.models.marginal import GEE, EmpiricalLikelihood
from bayeslong.plots import canvas
from bayeslong.results.testing import TestResult

_NAME = "The test of cumulative residuals"
#: More subjects than this are pooled at random, which bounds the cost of the draws.
_MOST_SUBJECTS = 1000
#: The variance that fitting takes from the terms is measured at this many values of the process.
_MEASURED = 25
#: The draws that are kept for the plot, and those that are made at a time.
_SHOWN, _BATCH = 20, 500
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
            The axes that hold the plot.
        """
        ax, x = canvas.one_axes(ax), self.process.index
        draws = self.replicated.to_numpy().T
        lines = ax.step(x, draws, where="post", color=canvas.FAINT, alpha=0.5, linewidth=0.6)
        lines[0].set_label("simulated under the model")
        ax.step(x, self.process, where="post", color=canvas.OBSERVED, linewidth=2, label="observed")
        title = f"Cumulative residuals: sup|W| = {self.statistic:.3g}, p = {self.pvalue:.3g}"
        canvas.label(ax, title, x.name, "W", legend=True)
        return ax


def _mean_columns(model: Any) -> Array:
    """The columns of the mean's formula, with a constant in place of any thresholds."""
    matrix = model.rows.working["mean"]
    return matrix if model.categories is None else np.column_stack([matrix, np.ones(len(matrix))])


def _is_saturated(model: Any, bins: Indices) -> bool:
    """Whether the formula can give the rows of each bin a mean of their own."""
    matrix = _mean_columns(model)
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
    require_fit(fit, _NAME, (GLM, GLMM, GEE, EmpiricalLikelihood))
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


def _inflation(
    influence: Influence, ordering: Ordering | Orthants, jacobian: Array, terms: Array
) -> float:
    """The factor that gives back the variance which fitting has taken from the `terms`.

    A term whose derivative by the parameters is b loses b' C b, where C is their covariance. For
    single rows that comes to n / (n - p), which is also near enough for very many subjects. A
    subject with several rows loses less, above all if the ordering covariate varies within it.
    """
    subjects, count = influence.subjects, len(influence.changes)
    if count == len(subjects) or count > _MOST_SUBJECTS:
        return influence.inflation
    root = np.linalg.qr(influence.changes, mode="r").T * np.sqrt(influence.inflation)
    derivatives = jacobian @ root * influence.weights[:, None]
    chosen = canvas.thinned(terms.shape[1], _MEASURED)
    # A term weights each residual by about the part of its indicator that the formula cannot fit.
    below, matrix = ordering.below(chosen), _mean_columns(influence.law.model)
    fitted = np.linalg.lstsq(derivatives.T @ matrix, derivatives.T @ below, rcond=None)[0]
    contrasts = (below - matrix @ fitted).T
    lost = sum(np.sum(cluster_totals(derivatives * x[:, None], subjects) ** 2) for x in contrasts)
    return float(1 + lost / max(np.sum(terms[:, chosen] ** 2), np.finfo(float).tiny))


def _processes(
    influence: Influence,
    ordering: Ordering | Orthants,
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
    pools, factors = np.arange(count), influence.repeats**-0.5
    if count > _MOST_SUBJECTS:
        pools, factors = rng.permutation(count) % _MOST_SUBJECTS, factors * _signs(rng, count)
    pooling = scipy.sparse.csr_array((factors, (np.arange(count), pools)))
    own = ordering.sums(scipy.sparse.csr_array(pooling[subjects].multiply(residuals[:, None])))
    terms = (own - slopes @ (pooling.T @ changes).T).T
    inflation = _inflation(influence, ordering, jacobian, terms)
    return observed / np.sqrt(influence.size), terms * np.sqrt(inflation / influence.size)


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

    Notes
    -----
    The subjects are the levels of a mixed model's outermost factor, a GEE's subjects, or a GLM's
    rows (its clusters, if it was fitted with ``groups=``). There must be ten more of them than
    parameters. Each simulated process gives a random sign to every subject's contribution, which
    allows for the estimated parameters. The time is nearly linear in the rows. W is taken at up to
    2,000 values of a covariate, or 500 patterns of all of them.

    The test assumes that missed visits do not depend on the responses. A mixed model stays valid if
    subjects drop out because of their earlier responses, but the residuals of those who stay then
    drift, and the test can reject a right mean. A GEE that is weighted for dropout is free of this.

    With a zero part or a hurdle, the mean includes the zeros. For an ordinal response it is the
    mean number of the category. A GEE's residuals carry its weights, including those for dropout.

    W is that of the maximum-likelihood fit, which the test approaches by Newton steps. So neither
    REML nor a spline's penalty counts as a lack of fit, and with ``s(x)`` the test asks whether the
    knots suffice. For one factor with up to three effects, quadrature removes the bias of Laplace's
    approximation. Otherwise that bias is measured on 50 simulated data sets. That is not enough for
    binary or ordinal responses, so those are then refused, as are weighted rows.

    The test also refuses crossed factors, censored responses, priors and PQL. To test the mean of
    such a model, add ``s(x)`` or a power, and compare the fits by `bayeslong.anova`.

    References
    ----------
    Lin, D. Y., Wei, L. J. and Ying, Z. (2002). Model-checking techniques based on cumulative
    residuals. Biometrics, 58, 1-12.

    Pan, Z. and Lin, D. Y. (2005). Goodness-of-fit methods for generalized linear mixed models.
    Biometrics, 61, 1000-1009.

    Examples
    --------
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
    ordering = ordering_by(model, by, mean / model.rows.trials)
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
    along = "covariates" if isinstance(ordering, Orthants) else ordering.values.name
    pvalue = Resampled(list(null), []).pvalue(statistic)
    source = f"The p-value is from {plural(replicates, 'simulation')} of the process."
    return CumulativeResiduals(
        "Cumulative residuals",
        statistic,
        pvalue,
        None,
        finding=f"a mean of the wrong form ({along})",
        symbol="sup|W|",
        notes=[source, *dropout_notes(model, pvalue)],
        replicates=replicates,
        subjects=influence.size,
        null_distribution=null,
        process=pd.Series(observed, ordering.values, name="process"),
        replicated=shown,
    )
