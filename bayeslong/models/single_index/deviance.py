"""The deviance against chi-square, and whether the counts are large enough for that."""

from typing import TYPE_CHECKING

import numpy as np
import scipy

from bayeslong._messages import warn
from bayeslong.errors import InferenceWarning, OptionError
from bayeslong.families import enumeration
from bayeslong.families.fitted import FamilyDistribution
from bayeslong.results.testing import TestResult

if TYPE_CHECKING:
    from bayeslong.models.single_index.results import SingleIndexFit

#: The usual level, and the range of true levels within which chi-square is near enough.
_LEVEL, _LOWEST, _HIGHEST = 0.05, 0.035, 0.065


def _deviance_moments(fitted: FamilyDistribution) -> tuple[float, float]:
    """The deviance's mean, and its variance less the part in y - mu, which fitting takes up."""
    mean = variance = 0.0
    for rows, counts, mass in enumeration.tables(fitted, *enumeration.count_range(fitted)):
        own = fitted.take((rows, None))
        with np.errstate(all="ignore"):
            best = own.family.saturated_mu(counts, own.index, own.d)
            saturated = FamilyDistribution(own.family, own.trials, best)
            unit = np.where(
                mass > 0, 2 * (enumeration.log_mass(saturated, counts) - np.log(mass)), 0
            )
        first, second, cross = ((mass * unit * x).sum(axis=1) for x in (1, unit, counts - own.mean))
        mean += first.sum()
        variance += np.sum(second - first**2 - cross**2 / np.maximum(own.variance[:, 0], 1e-300))
    return mean, variance


def _small_count_doubts(fitted: FamilyDistribution, df: float) -> list[str]:
    """A sentence, if the deviance's true moments put a 5% test far from that level."""
    mean, variance = _deviance_moments(fitted)
    rows = len(fitted.mu)
    mean, variance = mean - (rows - df), max(variance * df / rows, 1e-12)
    # The chi-square's own critical value in standard units keeps the allowance for skewness.
    z = (scipy.stats.chi2.isf(_LEVEL, df) - mean) / np.sqrt(variance)
    level = scipy.stats.chi2.sf(df + z * np.sqrt(2 * df), df)
    if _LOWEST <= level <= _HIGHEST:
        return []
    return [
        f"The counts are too small for the deviance to follow chi-square: a 5% test would reject "
        f"about {level:.0%} of correct models here. Use the test of over-dispersion in check(), or "
        "bl.gof.cramer_von_mises."
    ]


def deviance_test(fit: "SingleIndexFit") -> TestResult:
    """See `SingleIndexFit.deviance_test`."""
    model, likelihood = fit.model, fit.model.likelihood
    if likelihood.parts != ("mean",) or model.single_trials:
        cause = (
            "every row has one trial"
            if model.single_trials
            else f"the {likelihood.noun} model estimates the spread of the responses"
        )
        raise OptionError(
            f"The deviance says nothing about the fit here, because {cause}. Use check(), or "
            "bl.gof.cramer_von_mises."
        )
    fit.require_converged("The deviance test")
    deviance, df = fit.deviance, fit.nobs - fit.mean_edf
    doubts = _small_count_doubts(model.distribution(fit.estimate, model.rows), df)
    for doubt in doubts:
        warn(doubt, InferenceWarning)
    pvalue = scipy.stats.chi2.sf(deviance, df)
    return TestResult("Deviance test", deviance, pvalue, df, finding="a lack of fit", notes=doubts)
