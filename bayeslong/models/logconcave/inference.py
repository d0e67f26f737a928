"""Tests that re-estimate the density, and the warnings about overfitting."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy
from scipy.linalg import null_space

from bayeslong._messages import listing, warn
from bayeslong._typing import Seed
from bayeslong.engine.newton import maximize, restricted
from bayeslong.engine.resample import resample
from bayeslong.errors import EstimationError, InferenceWarning, OptionError
from bayeslong.inference.estimate import Estimate
from bayeslong.models.logconcave.ordering import NoMaximum
from bayeslong.results.testing import TestResult

if TYPE_CHECKING:
    from bayeslong.models.logconcave.model import LogConcaveGLM

#: A bias of this many standard errors takes the coverage of a 95% interval down to 93.5%.
_TOLERABLE = 0.35
#: Statistics are tied if they differ by less than this, which is the precision of the fits.
_TIED = 1e-7


def is_plain(model: "LogConcaveGLM") -> bool:
    """Whether a fit maximises the likelihood itself, with no priors and no penalties."""
    return model.user_priors is None and not model.layout.penalties


def overfitted_share(model: "LogConcaveGLM", estimate: Estimate) -> float:
    """About the share of each coefficient, and of a likelihood ratio, that is due to overfitting.

    Each knot and coefficient makes the fitted variance smaller, as in a normal regression.
    """
    return min((len(estimate.extras["knots"]) + estimate.df - 1) / model.nobs, 0.9)


def bias_doubts(model: "LogConcaveGLM", estimate: Estimate, names: Sequence[str]) -> list[str]:
    """A sentence, if any of these coefficients is biased by much of its standard error."""
    sizes = np.abs(estimate.values) / np.linalg.norm(estimate.root, axis=1)
    share = overfitted_share(model, estimate)
    biases = zip(estimate.names, sizes * share, strict=True)
    biased = [name for name, bias in biases if name in names and bias > _TOLERABLE]
    if not biased:
        return []
    return [
        f"With {len(estimate.extras['knots'])} knots for {model.nobs:,} rows, overfitting pushes "
        f"{listing(biased, 6)} away from zero, by about {share:.0%} of the estimate. Wald and "
        "profile intervals then cover less often than stated, as do those of effects and "
        "predictions. Give method='bootstrap' to conf_int(), effects() or predict() for intervals "
        "that allow for the bias."
    ]


def ratio_doubts(
    model: "LogConcaveGLM", estimate: Estimate, statistic: float, df: float
) -> list[str]:
    """A sentence, if overfitting alone could have made a likelihood ratio significant at 5%."""
    share = overfitted_share(model, estimate)
    if share < 0.05 or not statistic * (1 - share) <= scipy.stats.chi2.isf(0.05, df) < statistic:
        return []
    return [
        f"With {len(estimate.extras['knots'])} knots for {model.nobs:,} rows, the likelihood ratio "
        f"runs about {share:.0%} too high, enough to explain a p-value just under 0.05. Use "
        "permutation_test(), or bl.anova(smaller, larger, replicates=999)."
    ]


def _restricted_maximum(model: "LogConcaveGLM", estimate: Estimate, null: pd.Series) -> float:
    if len(null) == len(estimate.names) and not null.any():
        return estimate.extras["llf_null"]
    layout = model.layout
    rows = layout.transform[pd.Index(layout.names).get_indexer(null.index)]
    sizes = np.linalg.norm(rows, axis=1)
    rows, values = rows / sizes[:, None], null.to_numpy() / sizes
    origin, others = np.linalg.lstsq(rows, values, rcond=None)[0], null_space(rows)
    plane = restricted(model.objective(), origin, others)
    optimum = maximize(plane, layout.working(estimate.values) @ others)
    if not optimum.converged:
        raise EstimationError(f"The fit under the hypothesis did not converge: {optimum.reason}.")
    return optimum.value


def lr_test(
    model: "LogConcaveGLM", estimate: Estimate, null: pd.Series, failure: str | None
) -> TestResult:
    """See `LogConcaveFit.lr_test`."""
    if not is_plain(model):
        raise OptionError(
            "A likelihood-ratio test needs the maximum of the likelihood, but this fit has priors "
            "or a penalised spline. Refit without priors and with bs(x, df=5) for s(x), or use "
            "test() or permutation_test()."
        )
    llf_null = _restricted_maximum(model, estimate, null)
    statistic = max(2 * (float(estimate.llf or 0.0) - llf_null), 0.0)
    doubts = bias_doubts(model, estimate, list(null.index[null != 0]))
    doubts = doubts or ratio_doubts(model, estimate, statistic, len(null))
    for doubt in doubts:
        warn(doubt, InferenceWarning)
    stated = ", ".join(f"{name} = {value:g}" for name, value in null.items())
    return TestResult(
        "Likelihood-ratio test",
        statistic,
        scipy.stats.chi2.sf(statistic, len(null)),
        len(null),
        finding=f"a departure from {stated}",
        notes=doubts,
        llf_null=llf_null,
        failure=failure,
    )


def _permuted(model: "LogConcaveGLM", llf_null: float, rng: np.random.Generator) -> float:
    try:
        refitted = model.with_response(rng.permutation(model.y)).find_estimate(
            model.fit_priors, None
        )
    except NoMaximum:
        return np.inf
    if not refitted.converged:
        raise EstimationError(f"The refit did not converge: {refitted.reason}.")
    return 2 * (float(refitted.llf or 0.0) - llf_null)


def permutation_test(
    model: "LogConcaveGLM",
    estimate: Estimate,
    replicates: int,
    random_seed: Seed,
    n_jobs: int | None,
    progressbar: bool,
    failure: str | None,
) -> TestResult:
    """See `LogConcaveFit.permutation_test`."""
    if np.ptp(model.rows.offset) > 0:
        raise OptionError(
            "With an offset the responses are not exchangeable, so they cannot be permuted. Use "
            "lr_test()."
        )
    llf_null = estimate.extras["llf_null"]
    statistic = 2 * (float(estimate.llf or 0.0) - llf_null)
    resampled = resample(
        partial(_permuted, model, llf_null),
        replicates,
        random_seed=random_seed,
        n_jobs=n_jobs,
        progressbar=progressbar,
        label="Permutations",
    )
    return TestResult(
        "Permutation test of all coefficients",
        statistic,
        resampled.pvalue(statistic - _TIED),
        None,
        finding=f"a dependence of {model.response_label!r} on the covariates",
        symbol="G",
        notes=[resampled.note("permutation")],
        failure=failure,
        **resampled.counts,
        null_distribution=np.array(resampled.values),
    )
