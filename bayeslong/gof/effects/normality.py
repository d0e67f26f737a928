"""Claeskens and Hart's (2009) test that a random effect is normal (Hansen 2012, section 1.4.2)."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy

from bayeslong._messages import listing
from bayeslong._options import whole_number
from bayeslong._typing import Array, Seed
from bayeslong.engine.resample import resample
from bayeslong.errors import EstimationError, OptionError
from bayeslong.gof.applicability import require_fit
from bayeslong.gof.effects.hermite import (
    POINTS,
    HermiteLikelihood,
    search_axes,
    standardised_density,
)
from bayeslong.gof.marginal.expectations import MarginalLaw
from bayeslong.inference.estimate import Estimate
from bayeslong.models.glmm import GLMM
from bayeslong.plots import canvas
from bayeslong.results.testing import TestResult

_NAME = "The test of normal effects"
#: Higher degrees have more maxima than the search can be trusted to find.
_MOST_DEGREE = 4
#: Where the fitted density is kept, in standard deviations.
_SHOWN = np.linspace(-4.0, 4.0, 161)


class NormalEffects(TestResult):
    """The result of `normal_effects`."""

    density: pd.Series

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the fitted density of the effects beside the normal one.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that hold the plot.
        """
        ax, x = canvas.one_axes(ax), self.density.index
        ax.plot(x, scipy.stats.norm.pdf(x), color=canvas.FITTED, label="normal")
        ax.plot(x, self.density, color=canvas.OBSERVED, linewidth=2, label="fitted series")
        title = f"Distribution of the effects: LR = {self.statistic:.3g}, p = {self.pvalue:.3g}"
        canvas.label(ax, title, x.name, "density", legend=True)
        return ax


def _require_one_effect(fit: Any) -> None:
    require_fit(fit, _NAME, [GLMM], "For the distribution of its responses, use its check().")
    model = fit.model
    fit.require_converged(_NAME)
    if model.components.parts != ["mean"]:
        raise OptionError(
            f"{_NAME} needs one scalar effect in the mean, such as (1 | g), but this model has "
            f"{listing(model.components.sds) or 'none'}. Look at fit.caterpillar(), or for a "
            "continuous response at fit.check()."
        )
    if model.fit_priors is not None or model.layout.penalties:
        raise OptionError(
            f"{_NAME} compares plain likelihoods, with no priors or penalised splines. Build the "
            "model with priors=None, and with bs(x, df=4) in place of s(x)."
        )


def _replicate(
    model: Any, null: Estimate, start: Array, axes: Array, degree: int, rng: np.random.Generator
) -> float:
    twin = model.with_response(model.draw_responses(null, model.rows, rng))
    normal, *_, series = HermiteLikelihood(twin).fits(start, axes, degree)
    return 2 * (series.llf - normal.llf)


def normal_effects(
    fit: Any,
    degree: int = 2,
    replicates: int = 199,
    random_seed: Seed = None,
    n_jobs: int | None = 1,
    *,
    progressbar: bool = True,
) -> NormalEffects:
    """Test whether a mixed model's random effect is normal, for a response of any family.

    The normal density is multiplied by the square of a polynomial, which can make it skewed or
    give it two peaks, and the model is refitted by quadrature. The likelihood ratio is not
    chi-square, so its p-value is from a parametric bootstrap.

    Parameters
    ----------
    fit : Fit
        The fit of a `GLMM` with one scalar effect, such as ``(1 | subject)``.
    degree : int, default 2
        That of the polynomial, from 1 to 4.
    replicates : int, default 199
        The number of refits. The p-value cannot be below 1 / (replicates + 1).
    random_seed : int or numpy.random.Generator, optional
        For the bootstrap.
    n_jobs : int or None, default 1
        The processes that share the refits. The result does not depend on it.
    progressbar : bool, default True
        Whether a long bootstrap shows its progress.

    Returns
    -------
    TestResult
        `statistic` is the likelihood ratio. Its ``table`` has the log-likelihood and the AIC of
        each degree, of which 0 is the normal. It also has the fitted ``density``, ``plot()``, the
        ``null_distribution``, and the ``replicates`` that worked and that ``failed``.

    Notes
    -----
    The likelihood can have several maxima. The data and each replicate are searched from the same
    kinds of start, so that their statistics are comparable. The test refuses priors and penalised
    splines. A wrong family can look like non-normal effects, so run ``fit.check()`` first.

    For a linear mixed model with several effects, look at ``fit.residuals("whitened")``. Those are
    independent standard normals if both the errors and the effects are normal.

    References
    ----------
    Claeskens, G. and Hart, J. D. (2009). Goodness-of-fit tests in mixed models. TEST, 18, 213-239.

    Examples
    --------
    >>> data = bl.datasets.load("epilepsy")
    >>> fit = bl.GLMM("y ~ lbase + trt + (1 | subject)", data, family="poisson").fit()
    >>> bl.gof.normal_effects(fit, replicates=9, random_seed=1).table.index.tolist()
    [0, 1, 2]
    """
    _require_one_effect(fit)
    if (degree := whole_number("degree", degree)) > _MOST_DEGREE:
        raise OptionError(f"degree={degree} must be {_MOST_DEGREE} or less; 2 is usually enough.")
    model = fit.model.unweighted(_NAME)
    null = model.find_estimate(None, fit.estimate, method="ml", quadrature=POINTS)
    if not null.converged:
        raise EstimationError(f"{_NAME} needs the fit by quadrature, but {null.reason}.")
    law = MarginalLaw.of(model, null)
    if not law.free[-1]:
        raise EstimationError(
            "The variance of the effects is estimated at zero, so they have no distribution to "
            "test. Remove the group term."
        )
    axes = search_axes(model.objective()(law.point).curvature(), law.free)
    fits = list(HermiteLikelihood(model).fits(law.point, axes, degree))
    llf, degrees = np.array([x.llf for x in fits]), pd.RangeIndex(degree + 1, name="degree")
    statistic = 2 * (llf[-1] - llf[0])
    task = partial(_replicate, model, null, law.point, axes, degree)
    refits = resample(
        task, replicates, random_seed=random_seed, n_jobs=n_jobs, progressbar=progressbar
    )
    shown = pd.Index(_SHOWN, name="effect, in standard deviations")
    return NormalEffects(
        "Test of normal effects",
        statistic,
        refits.pvalue(statistic),
        None,
        finding=f"non-normal effects of {model.components.groups[0]}",
        symbol="LR",
        notes=[refits.note()],
        **refits.counts,
        null_distribution=np.array(refits.values),
        table=pd.DataFrame({"llf": llf, "aic": 2 * (null.df + np.array(degrees) - llf)}, degrees),
        density=pd.Series(standardised_density(fits[-1].a, _SHOWN), shown, name="density"),
    )
