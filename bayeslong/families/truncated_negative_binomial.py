"""The zero-truncated negative binomial family (Grogger and Carson 1991)."""

from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayeslong._typing import Array, Tensor
from bayeslong.families.family import NEGLIGIBLE_DISPERSION, Family, Probabilities
from bayeslong.families.links import Link
from bayeslong.families.negative_binomial import NegativeBinomial
from bayeslong.families.special import log1p_over, truncation_excess
from bayeslong.families.support import COUNTS
from bayeslong.families.truncated_poisson import TruncatedPoisson

_RULE = (
    "family='truncated_negative_binomial' is for counts of 1 or more. If zeros can occur, use "
    "family='negative_binomial', perhaps with hurdle=; otherwise correct or drop those rows."
)
#: No quantile is sought beyond this count, above which whole numbers are not exact.
_LARGEST_COUNT = 2.0**53
#: Below this log of mu, the third derivatives of log P(y > 0) would overflow.
_LEAST_LOG_MEAN = -80.0


class _Probabilities:
    """The negative binomial's, divided by P(y > 0), under the names that SciPy gives them."""

    @staticmethod
    def _positive(mu: Any, d: Any) -> Array:
        return -np.expm1(-np.log1p(d * mu) / d)

    @staticmethod
    def pmf(y: Any, mu: Any, d: Any) -> Array:
        logp = _FAMILY.log_density(y=np.maximum(y, 1), index=1.0, mu=mu, d=d)
        return np.where(y >= 1, np.exp(logp), 0.0)

    @classmethod
    def sf(cls, y: Any, mu: Any, d: Any) -> Array:
        parent = special.betainc(np.floor(np.maximum(y, 1)) + 1, 1 / d, d * mu / (1 + d * mu))
        return np.where(y >= 1, parent / cls._positive(mu, d), 1.0)

    @classmethod
    def cdf(cls, y: Any, mu: Any, d: Any) -> Array:
        """From the lower tail where zeros are rare, and from the upper where they swamp it."""
        zero = np.exp(-np.log1p(d * mu) / d)
        parent = special.betaincc(np.floor(np.maximum(y, 1)) + 1, 1 / d, d * mu / (1 + d * mu))
        lower = (parent - zero) / cls._positive(mu, d)
        return np.where((zero < 0.5) & (y >= 1), lower, 1 - cls.sf(y, mu, d))

    @classmethod
    def ppf(cls, level: Any, mu: Any, d: Any) -> Array:
        """By doubling a count until it is high enough, and then by bisection."""
        high = np.ones(np.broadcast(level, mu, d).shape)
        while (short := (cls.sf(high, mu, d) > 1 - level) & (high < _LARGEST_COUNT)).any():
            high = np.where(short, 2 * high, high)
        low = np.floor(high / 2)
        while (high - low > 1).any():
            middle = np.ceil((low + high) / 2)
            short = cls.sf(middle, mu, d) > 1 - level
            low, high = (
                np.where(short & (middle < high), middle, low),
                np.where(short, high, middle),
            )
        return high


class TruncatedNegativeBinomial(Family):
    """A negative binomial count with mean mu and variance mu + d mu^2, given that it is not 0."""

    name, noun = "truncated_negative_binomial", "zero-truncated negative binomial"
    links, support = ("log",), replace(COUNTS, low=1.0, rule=_RULE)
    dispersion, limit, parent = "1/size", TruncatedPoisson(), NegativeBinomial()
    separable = True
    runaway = (
        "the positive counts are so dispersed that the size and the mean tend to zero together, "
        "towards the logarithmic series; pass priors='default', or add terms that explain them"
    )

    def logp(self, y: Tensor, trials: Tensor, link: Link, eta: Tensor, d: Tensor) -> Tensor:
        return self.kernel(y, trials, link, eta, d) + self.response_terms(y, d)

    def kernel(self, y: Tensor, trials: Tensor, link: Link, eta: Tensor, d: Tensor) -> Tensor:
        # Under the floor, the density divided by mu^(y - 1) is at its limit.
        log_mu = link.log_mean(eta)
        floored = pt.switch(log_mu < _LEAST_LOG_MEAN, _LEAST_LOG_MEAN, log_mu)
        mu = pt.exp(floored)
        log_of_zero = -mu * log1p_over(d * mu)
        truncation = floored - pt.log(-pt.expm1(log_of_zero))
        return (y - 1.0) * log_mu - y * pt.log1p(d * mu) + log_of_zero + truncation

    def response_terms(self, y: Tensor, d: Tensor) -> Tensor:
        return self.parent.response_terms(y, d)

    def mean(self, trials: Tensor, mu: Tensor, d: Tensor) -> Tensor:
        shrinkage = log1p_over(d * mu)
        return (1.0 + truncation_excess(mu * shrinkage)) / shrinkage

    def variance(self, trials: Tensor, mu: Tensor, d: Tensor) -> Tensor:
        mean = self.mean(trials, mu, d)
        return mean * (mu * (1.0 + d) - (mean - 1.0))

    def probabilities(self, trials: Any, mu: Any, d: Any) -> Probabilities:
        if np.all(d < NEGLIGIBLE_DISPERSION):
            return self.limit.probabilities(trials, mu, d)
        return _Probabilities, (self.clipped(mu), np.maximum(d, NEGLIGIBLE_DISPERSION))

    def draw(self, rng: np.random.Generator, trials: Any, mu: Array, d: Any) -> Array:
        """The parent's draws, with each zero replaced by a random quantile."""
        mu, d = np.broadcast_arrays(mu, d)
        y = self.parent.draw(rng, trials, mu, d)
        y[y == 0] = super().draw(rng, trials, mu[y == 0], d[y == 0])
        return y

    def typical_mu(self, mean: float) -> float:
        return self.limit.typical_mu(mean)

    def typical_dispersion(self, mean: float, variance: float) -> float:
        return self.parent.typical_dispersion(mean, variance)

    def count_range(self, trials: Any, mu: Any, d: Any, tail: float) -> tuple[Array, Array]:
        """The parent's, for a tail that is smaller by the factor P(y > 0)."""
        mu = self.clipped(mu)
        first, last = self.parent.count_range(trials, mu, d, tail + np.log1p(d + 1 / mu))
        return np.maximum(first, 1.0), last

    def mode(self, trials: Any, mu: Any, d: Any) -> Array:
        return np.maximum(self.parent.mode(trials, mu, d), 1.0)


_FAMILY = TruncatedNegativeBinomial()
