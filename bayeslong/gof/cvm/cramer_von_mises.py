"""The Cramér-von Mises test of a fitted response distribution (Hansen 2012, chapter 7)."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._options import choose, probability
from bayeslong._typing import Array, Seed
from bayeslong.engine.resample import Resampled, resample
from bayeslong.errors import EstimationError, OptionError
from bayeslong.families.distribution import Distribution
from bayeslong.gof.applicability import require_fit
from bayeslong.gof.cvm.process import ResidualProcess, residual_process
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.intervals import central_limits
from bayeslong.models.glm import GLM
from bayeslong.models.glmm import GLMM
from bayeslong.models.single_index import SingleIndexModel
from bayeslong.plots import canvas
from bayeslong.regression.model import RegressionModel
from bayeslong.results.testing import TestResult

#: Where each process is kept, for the plot.
_SHOWN = np.linspace(0.0, 1.0, 201)

#: A statistic is rounded to this many decimals, so that exact fits tie with each other.
_DECIMALS = 10


class CramerVonMises(TestResult):
    """The result of `cramer_von_mises`."""

    process: pd.Series
    replicated: pd.DataFrame

    def plot(self, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """Draw the residual process within the pointwise band of the bootstrap's processes.

        A curve above the band at small t means too many low values, and one below it at large t
        means too many high values. Both together mean over-dispersion.

        Parameters
        ----------
        alpha : float, default 0.05
            The share of the bootstrap's processes that the band leaves out at each point.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that hold the plot.
        """
        lower, upper = central_limits(self.replicated.to_numpy(), probability("alpha", alpha))
        ax, t = canvas.one_axes(ax), self.process.index
        band = f"{100 * (1 - alpha):g}% of refits"
        ax.fill_between(t, lower, upper, color=canvas.FITTED, alpha=0.2, linewidth=0, label=band)
        ax.axhline(0, color=canvas.FITTED, linewidth=1)
        ax.plot(t, self.process, color=canvas.OBSERVED, linewidth=1.5, label="observed")
        title = f"Residual process: W2 = {self.statistic:.3g}, p = {self.pvalue:.3g}"
        canvas.label(ax, title, "fitted probability t", "D(t) / sqrt(n)", legend=True)
        return ax


def _summarised(process: ResidualProcess) -> tuple[float, Array]:
    if not np.isfinite(process.statistic):
        raise EstimationError("The fitted distributions are not finite, so W2 is not either.")
    return round(process.statistic, _DECIMALS), process.at(_SHOWN)


def _fitted(model: Any, estimate: Estimate, predictor: str) -> Distribution:
    if predictor != "mode":
        estimate = model.with_predictor(estimate, predictor)
    return model.distribution(estimate, model.rows)


def _replicate(
    model: RegressionModel,
    estimate: Estimate,
    fitted: Distribution,
    predictor: str,
    rng: np.random.Generator,
) -> tuple[float, Array]:
    y = fitted.draw(rng)
    twin = model.with_response(y)  # which censors y as the data were censored
    refitted = _fitted(twin, model.quick_refit(estimate, y), predictor)
    return _summarised(residual_process(refitted, twin.y))


def cramer_von_mises(
    fit: Any,
    replicates: int = 999,
    random_seed: Seed = None,
    n_jobs: int | None = 1,
    *,
    predictor: str = "mode",
    progressbar: bool = True,
) -> CramerVonMises:
    """Test whether the responses follow their fitted distributions, discrete or continuous.

    The p-value is from a parametric bootstrap that holds the predicted random effects fixed and
    refits every replicate. The test therefore checks the distribution of the response given those
    effects. For the distribution of the effects themselves, use `normal_effects`.

    Parameters
    ----------
    fit : Fit
        The fit of a `GLM`, `GLMM` or `SingleIndexModel`. Any weights must be whole numbers, since
        each observation is simulated. A censored response needs the same limits in all rows, and
        unordered categories are refused.
    replicates : int, default 999
        The number of refits. The p-value cannot be below 1 / (replicates + 1). Refits that fail
        are left out, with a warning.
    random_seed : int or numpy.random.Generator, optional
        The seed of the bootstrap.
    n_jobs : int or None, default 1
        The number of processes that share the refits. The result does not depend on it.
    predictor : {"mode", "best", "eblp"}, default "mode"
        The random effects that a `GLMM` plugs in: their conditional modes, their conditional means,
        or the predictors that Hansen uses for Poisson counts. The statistic depends on the choice.
    progressbar : bool, default True
        Whether a long bootstrap shows its progress.

    Returns
    -------
    TestResult
        `statistic` is W2; Hansen prints n times that. It has the number of ``replicates`` that
        worked and that ``failed``, their ``null_distribution``, the ``process``, the ``replicated``
        processes, and ``plot()``.

    Notes
    -----
    Let G be a row's fitted distribution function. For a count, V = G(y - 1), and F(t) is the
    probability that V is at most t. For a continuous response, V = G(y) and F(t) = t. Then::

        D(t) = sum over the rows of [1(V <= t) - F(t)]
        W2 = integral of D(t)^2 dt / n

    The time is linear in the number of counts that the distinct fitted distributions can take,
    which for a beta-binomial is every count up to the trials. With up to 200,000 the integral is
    exact. With more, it is summed on a grid of 2^20 cells, in bounded memory. With more than
    5,000,000, very wide distributions are taken as continuous wherever a count's probability is
    below 0.0002.

    References
    ----------
    Hansen, A. M. (2012). Goodness-of-fit tests for autoregressive logistic regression models and
    generalized linear mixed models. PhD thesis, University of California, Riverside, chapter 7.

    Examples
    --------
    >>> fit = bl.GLM("dmft ~ 1", bl.datasets.load("dmft"), family="poisson").fit()
    >>> bl.gof.cramer_von_mises(fit, 99, random_seed=1).pvalue
    0.01
    """
    require_fit(fit, "The Cramér-von Mises test", (GLM, GLMM, SingleIndexModel))
    choose("predictor", predictor, ("mode", "best", "eblp"))
    if predictor != "mode" and not hasattr(fit.model, "with_predictor"):
        raise OptionError(
            f"predictor={predictor!r} applies to the random effects of a GLMM, not to a "
            f"{type(fit.model).__name__}. Leave it out."
        )
    family = fit.model.likelihood.family
    if family.support.labelled and not family.ordered:
        raise OptionError(
            f"The Cramér-von Mises test needs responses in an order, which those of "
            f"family={family.name!r} lack. Use fit.check()."
        )
    fit.require_converged("The Cramér-von Mises test")
    estimate = fit.estimate
    model = fit.model.unweighted("The Cramér-von Mises test")
    fitted = _fitted(model, estimate, predictor)
    statistic, process = _summarised(residual_process(fitted, model.y))
    task = partial(_replicate, model, estimate, fitted, predictor)
    resampled = resample(
        task, replicates, random_seed=random_seed, n_jobs=n_jobs, progressbar=progressbar
    )
    null, curves = (np.array(x) for x in zip(*resampled.values, strict=True))
    t = pd.Index(_SHOWN, name="t")
    return CramerVonMises(
        "Cramér-von Mises test",
        statistic,
        Resampled(list(null), resampled.errors).pvalue(statistic),
        None,
        finding=f"a departure from the fitted distribution ({model.likelihood.title})",
        symbol="W2",
        notes=[resampled.note()],
        **resampled.counts,
        null_distribution=null,
        process=pd.Series(process, t, name="process"),
        replicated=pd.DataFrame(curves, columns=t),
    )
