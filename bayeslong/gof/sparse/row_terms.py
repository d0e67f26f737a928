"""Each row's share of the modified Pearson statistic and of the modified deviance.

Either is n plus a sum of terms t(y), one for each row, that have mean zero and are uncorrelated
with y. To first order the sum is then independent of the estimates.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayeslong._typing import Array
from bayeslong.families import enumeration
from bayeslong.families.fitted import FamilyDistribution
from bayeslong.inference.estimate import Estimate
from bayeslong.regression.family_model import FamilyModel


@dataclass(frozen=True)
class Cells:
    """Each row's count and fitted moments. A binomial row counts its rarer outcome."""

    y: Array
    fitted: FamilyDistribution
    mean: Array
    variance: Array
    per_trial: Any  # 1 / trials, and zero for a Poisson count

    @classmethod
    def of(cls, model: FamilyModel, estimate: Estimate) -> "Cells":
        likelihood, y, trials = model.likelihood, model.y, model.rows.trials
        eta = model.predictors(estimate, model.rows)["mean"]
        mu = np.maximum(likelihood.inverse_link(mean=eta), 1e-100)
        if not likelihood.family.support.has_trials:
            return cls(y, FamilyDistribution(likelihood.family, 1.0, mu), mu, mu, 0.0)
        failure = np.maximum(np.exp(likelihood.density(y=0.0, trials=1.0, mean=eta)), 1e-100)
        y, mu = np.where(failure < mu, trials - y, y), np.fmin(mu, failure)
        fitted = FamilyDistribution(likelihood.family, trials, mu)
        return cls(y, fitted, trials * mu, trials * mu * (1 - mu), 1 / trials)


@dataclass(frozen=True)
class RowTerms:
    """For each row: d(y), t(y), E[t (y - mu)^2] / V, E t^2 and E t^3."""

    unmodified: Array
    value: Array
    bias: Any
    square: Any
    cube: Any


def pearson_terms(cells: Cells) -> RowTerms:
    residuals, share = cells.y - cells.mean, 1 - cells.per_trial
    skew = 1 - 2 * cells.mean * cells.per_trial
    unmodified = residuals**2 / cells.variance
    value = np.where(share > 0, residuals * (residuals - skew) / cells.variance - 1, 0.0)
    cube = share * (4 * skew**2 / cells.variance + 8 * (1 - 2 * cells.per_trial))
    return RowTerms(unmodified, value, 2 * share, 2 * share, cube)


def _unit_deviance(y: Array, fitted: FamilyDistribution) -> Array:
    mean = fitted.trials * fitted.mu
    half = special.kl_div(y, mean)
    if fitted.family.support.has_trials:
        # In terms of log1p, since a tiny probability is lost in trials - mean.
        failures = np.maximum(fitted.trials - y, 0.0)
        half += special.xlog1py(failures, np.maximum((mean - y) / (fitted.trials - mean), -1.0))
        half += y - mean
    return 2 * half


def deviance_terms(cells: Cells) -> RowTerms:
    unmodified = _unit_deviance(cells.y, cells.fitted)
    value, bias, square, cube = np.empty((4, len(unmodified)))
    # Far from the ends of the support, every (sd / 2)-th count gives a smooth sum to all digits.
    sd = np.sqrt(cells.variance)
    step = np.where(sd > 12, np.floor(sd / 2), 1.0)
    for rows, counts, mass in enumeration.tables(
        cells.fitted, *enumeration.count_range(cells.fitted), step
    ):
        mass = mass / mass.sum(axis=1, keepdims=True)
        mean, variance = cells.mean[rows, None], cells.variance[rows, None]
        residuals, d = counts - mean, _unit_deviance(counts, cells.fitted.take((rows, None)))
        d = np.where(mass > 0, d, 0.0)
        size = (mass * d).sum(axis=1, keepdims=True)
        slope = (mass * d * residuals).sum(axis=1, keepdims=True) / variance
        t = (d - slope * residuals) / size - 1
        value[rows] = (unmodified[rows] - slope[:, 0] * (cells.y - cells.mean)[rows]) / size[
            :, 0
        ] - 1
        weighted = mass * t
        bias[rows] = (weighted * residuals * residuals).sum(axis=1) / variance[:, 0]
        square[rows], cube[rows] = (weighted * t).sum(axis=1), (weighted * t * t).sum(axis=1)
    several = np.asarray(cells.per_trial) < 1
    return RowTerms(unmodified, *(np.where(several, x, 0.0) for x in (value, bias, square, cube)))
