"""Responses with a marginal model's means, variances and correlations.

The model states no distribution, so this is one choice among many: the family's own margins, made
negative binomial or beta-binomial by a scale above one, and joined by a normal copula.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from bayeslong._typing import Array
from bayeslong.errors import EstimationError
from bayeslong.families.catalogue import overdispersed
from bayeslong.families.distribution import Distribution
from bayeslong.families.fitted import FamilyDistribution
from bayeslong.models.marginal.correlation import WorkingCorrelation

#: At a correlation of one between its trials, a beta-binomial's dispersion would be infinite.
_MAX_TRIAL_CORRELATION = 0.99
#: Levels are kept this far from 0 and 1, where quantiles may be infinite.
_SMALLEST_TAIL = 1e-15
#: The copula is calibrated on this many rows, with this many Hermite polynomials.
_CALIBRATION_ROWS, _HERMITE_TERMS = 40, 10
#: Standard normal values over which the Hermite coefficients are summed.
_NORMAL_GRID = np.linspace(-5.5, 5.5, 221)
#: Copula correlations between which the calibration is interpolated.
_CORRELATION_GRID = np.linspace(-0.98, 0.98, 197)
#: A calibration that is not positive definite is shrunk by this factor, up to this many times.
_SHRINKAGE, _MAX_SHRINKS = 0.7, 30


@dataclass(frozen=True)
class QuasiDistribution(Distribution):
    """The mean of `unit`, and `scale` times its variance. Probabilities are those of `margins`.

    The `scale` is one number, or one for each row.
    `unit` is the family's own distribution at a scale of one. A `fractional` response, which
    need not be the whole number that the family describes, has moments but no probabilities.
    """

    unit: FamilyDistribution
    scale: Any
    fractional: bool = False

    @property
    def discrete(self) -> bool:
        return self.unit.discrete and not self.fractional

    @property
    def mean(self) -> Array:
        return self.unit.mean

    @property
    def variance(self) -> Array:
        return self.scale * self.unit.variance

    def unit_deviance(self, y: Array) -> Array:
        return self.unit.unit_deviance(y) / self.scale

    def unscaled(self) -> Distribution:
        """At a scale of one, unless the scale differs by row."""
        return self if np.ndim(self.scale) and np.ptp(self.scale) > 0 else self.unit

    @cached_property
    def margins(self) -> FamilyDistribution:
        """Distributions with `mean`, and with `variance` as nearly as the family allows."""
        if self.fractional:
            raise EstimationError(
                "Simulation and prediction intervals need a distribution, but this model states "
                "only a mean and a variance, and its family's own distribution is for whole "
                "numbers, which this response is not. For the mean, use "
                "interval='confidence'. For new responses, model the whole counts with offset= "
                "or trials=, or fit a GLMM with a continuous family."
            )
        family, mu, scale = self.unit.family, self.unit.mu, self.scale
        trials, wider = np.broadcast_to(self.unit.trials, mu.shape), overdispersed(family)
        if family.dispersion_is_scale:
            return FamilyDistribution(family, trials, mu, scale)
        excess = np.maximum(scale - 1, 0.0)
        if wider is None or not excess.any() or (family.support.has_trials and (trials == 1).all()):
            return FamilyDistribution(family, trials, mu)
        if family.support.has_trials:  # the variance is 1 + (trials - 1) rho times the binomial's
            rho = np.minimum(excess / np.maximum(trials - 1, 1), _MAX_TRIAL_CORRELATION)
            return FamilyDistribution(wider, trials, mu, rho / (1 - rho))
        # The variance is 1 + d mu times the Poisson's.
        return FamilyDistribution(wider, trials, mu, excess / np.maximum(mu, 1e-300))

    def cdf(self, y: Any) -> Array:
        return self.margins.cdf(y)

    def sf(self, y: Any) -> Array:
        return self.margins.sf(y)

    def quantile(self, level: Any) -> Array:
        return self.margins.quantile(level)

    def draw(self, rng: np.random.Generator) -> Array:
        return self.margins.draw(rng)


def from_normal(margins: FamilyDistribution, z: Array) -> Array:
    """The quantiles of `margins` that match standard normal values."""
    return margins.quantile(special.ndtr(z).clip(_SMALLEST_TAIL, 1 - _SMALLEST_TAIL))


def copula_parameters(
    correlation: WorkingCorrelation, alpha: Array, margins: FamilyDistribution
) -> Array:
    """The copula's parameters, under which the responses have about the correlations `alpha`.

    With c_n the Hermite coefficients of a standardised quantile function, a copula's correlation
    rho becomes sum c_n^2 rho^n. The c_n are averaged over a sample of the rows.
    """
    if margins.family.normal or not len(alpha):
        return alpha
    rows = np.unique(np.linspace(0, len(margins.mu) - 1, _CALIBRATION_ROWS).astype(int))
    z, rho, orders = _NORMAL_GRID, _CORRELATION_GRID, np.arange(1, _HERMITE_TERMS + 1)
    mass = np.exp(-z * z / 2) / np.exp(-z * z / 2).sum()
    values = from_normal(margins.take((rows, None)), z)
    values = values - (values @ mass)[:, None]
    values /= np.sqrt(np.maximum(values**2 @ mass, 1e-300))[:, None]
    norms = np.sqrt(special.factorial(orders))
    hermite = special.eval_hermitenorm(orders[:, None], z) / norms[:, None]
    coefficients = ((values * mass) @ hermite.T).mean(axis=0)
    attained = np.maximum.accumulate(rho[:, None] ** orders @ coefficients**2)
    calibrated = np.interp(alpha, attained, rho)
    for _ in range(_MAX_SHRINKS):
        if correlation.is_positive_definite(calibrated):
            return calibrated
        calibrated = alpha + _SHRINKAGE * (calibrated - alpha)
    return alpha
