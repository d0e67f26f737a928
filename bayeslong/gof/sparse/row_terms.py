"""Each row's share of Pearson's statistic and of the deviance.

With e = y - mu, a row's term is u(y) = E u + slope * e + r(y), where the remainder r has mean zero
and is uncorrelated with y. A fully modified statistic drops the part in e, and to first order is
then independent of the estimates.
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
    sign: Any  # -1 where the count is of failures, and otherwise 1

    @classmethod
    def of(cls, model: FamilyModel, estimate: Estimate) -> "Cells":
        likelihood, y, trials = model.likelihood, model.y, model.rows.trials
        eta = model.predictors(estimate, model.rows)["mean"]
        mu = np.maximum(likelihood.inverse_link(mean=eta), 1e-100)
        if not likelihood.family.support.has_trials:
            return cls(y, FamilyDistribution(likelihood.family, 1.0, mu), mu, mu, 0.0, 1.0)
        failure = np.maximum(np.exp(likelihood.density(y=0.0, trials=1.0, mean=eta)), 1e-100)
        sign = np.where(failure < mu, -1.0, 1.0)
        y, mu = np.where(sign < 0, trials - y, y), np.fmin(mu, failure)
        fitted = FamilyDistribution(likelihood.family, trials, mu)
        return cls(y, fitted, trials * mu, trials * mu * (1 - mu), 1 / trials, sign)

    @property
    def asymmetry(self) -> Array:
        """E e^3 / V."""
        return 1 - 2 * self.mean * self.per_trial


@dataclass(frozen=True)
class RowTerms:
    """The parts of each row's term, and the moments of its remainder.

    Attributes
    ----------
    unmodified
        The row's squared Pearson residual or unit deviance, before any scaling.
    expectation, slope, remainder
        The parts of u(y), at the observed count.
    bias, square, square_by_residual, cube
        E[r e^2] / V, E r^2, E[r^2 e] and E r^3.
    """

    unmodified: Array
    expectation: Any
    slope: Any
    remainder: Array
    bias: Any
    square: Any
    square_by_residual: Any
    cube: Any

    def moments(self, cells: Cells, slope: Any) -> tuple[Array, Array, Array]:
        """E[t e^2] / V, E t^2 and E t^3, for t = r + `slope` * e."""
        variance, asymmetry = cells.variance, cells.asymmetry
        cross = 3 * self.square_by_residual + slope * variance * (3 * self.bias + slope * asymmetry)
        return (
            self.bias + slope * asymmetry,
            self.square + slope**2 * variance,
            self.cube + slope * cross,
        )


def pearson_terms(cells: Cells) -> RowTerms:
    """For u = e^2 / V, whose moments have closed forms."""
    residuals, share, skew = cells.y - cells.mean, 1 - cells.per_trial, cells.asymmetry
    return RowTerms(
        unmodified=residuals**2 / cells.variance,
        expectation=1.0,
        slope=skew / cells.variance,
        remainder=np.where(share > 0, residuals * (residuals - skew) / cells.variance - 1, 0.0),
        bias=2 * share,
        square=2 * share,
        square_by_residual=4 * share * skew,
        cube=share * (4 * skew**2 / cells.variance + 8 * (1 - 2 * cells.per_trial)),
    )


def _unit_deviance(y: Array, fitted: FamilyDistribution) -> Array:
    mean = fitted.trials * fitted.mu
    half = special.kl_div(y, mean)
    if fitted.family.support.has_trials:
        # In terms of log1p, since a tiny probability is lost in trials - mean.
        failures = np.maximum(fitted.trials - y, 0.0)
        half += special.xlog1py(failures, np.maximum((mean - y) / (fitted.trials - mean), -1.0))
        half += y - mean
    return 2 * half


def deviance_terms(cells: Cells, scaled: bool) -> RowTerms:
    """For the unit deviance, over its expectation if `scaled`, by sums over the support."""
    unmodified = _unit_deviance(cells.y, cells.fitted)
    unit, expectation, slope, bias, square, square_by_residual, cube = np.ones((7, len(cells.y)))
    # Far from the ends of the support, every (sd / 2)-th count gives a smooth sum to all digits.
    sd = np.sqrt(cells.variance)
    step = np.where(sd > 12, np.floor(sd / 2), 1.0)
    for rows, counts, mass in enumeration.tables(
        cells.fitted, *enumeration.count_range(cells.fitted), step
    ):
        mass = mass / mass.sum(axis=1, keepdims=True)
        residuals, variance = counts - cells.mean[rows, None], cells.variance[rows]
        u = np.where(mass > 0, _unit_deviance(counts, cells.fitted.take((rows, None))), 0.0)
        (unit if scaled else expectation)[rows] = (mass * u).sum(axis=1)
        u /= unit[rows, None]
        slope[rows] = (mass * u * residuals).sum(axis=1) / variance
        r = u - expectation[rows, None] - slope[rows, None] * residuals
        weighted = mass * r
        bias[rows] = (weighted * residuals * residuals).sum(axis=1) / variance
        weighted *= r
        square[rows], cube[rows] = weighted.sum(axis=1), (weighted * r).sum(axis=1)
        square_by_residual[rows] = (weighted * residuals).sum(axis=1)
    remainder = unmodified / unit - expectation - slope * (cells.y - cells.mean)
    # A function of one trial is linear, so what remains of it is rounding error.
    several = np.asarray(cells.per_trial) < 1
    of_remainder = remainder, bias, square, square_by_residual, cube
    return RowTerms(
        unmodified, expectation, slope, *(np.where(several, x, 0.0) for x in of_remainder)
    )
