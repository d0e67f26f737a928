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
from bayeslong.gof.cvm.process import ResidualProcess, residual_process
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.intervals import central_limits
from bayeslong.plots import canvas
from bayeslong.regression.model import RegressionModel
from bayeslong.regression.results import RegressionFit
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
        """The residual process, in the pointwise band of the bootstrap's; returns the axes.

        Above the band at small t, there are too many low values; below it at large t, too many
        high ones. Both together mean over-dispersion.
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
    refits every replicate. It checks the distribution of the response given those effects, not the
    distribution of the effects.

    Parameters
    ----------
    fit
        The fit of a `GLM`, `GLMM` or `SingleIndexModel`.
    replicates
        The number of refits. The p-value cannot be below 1 / (replicates + 1).
    random_seed, n_jobs, progressbar
        For the bootstrap, whose result does not depend on `n_jobs`.
    predictor
        The random effects that a `GLMM` plugs in: their conditional "mode", their conditional
        mean ("best"), or Hansen's "eblp".

    Returns
    -------
    TestResult
        `statistic` is W2; Hansen (2012) prints n times that. It has the number of ``replicates``
        that worked and that ``failed``, their ``null_distribution``, the ``process``, the
        ``replicated`` processes, and ``plot()``.

    Examples
    --------
    >>> import bayeslong as bl
    >>> fit = bl.GLM("dmft ~ 1", bl.datasets.load("dmft"), family="poisson").fit()
    >>> bl.gof.cramer_von_mises(fit, 99, random_seed=1).pvalue
    0.01
    """
    if not isinstance(fit, RegressionFit):
        hint = "Call its fit() first" if isinstance(fit, RegressionModel) else "Use its check()"
        raise OptionError(
            "The Cramér-von Mises test takes the fit of a GLM, GLMM or SingleIndexModel, not a "
            f"{type(fit).__name__}. {hint}."
        )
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
