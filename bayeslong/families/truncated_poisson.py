"""The zero-truncated Poisson family (Grogger and Carson 1991)."""

from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy
from scipy import special

from bayeslong._typing import Array, Tensor
from bayeslong.families.family import Family, Probabilities
from bayeslong.families.links import Link
from bayeslong.families.poisson import Poisson
from bayeslong.families.special import log_expm1_over, truncation_excess
from bayeslong.families.support import COUNTS

_RULE = (
    "family='truncated_poisson' is for counts of 1 or more. If zeros can occur, use "
    "family='poisson'; otherwise correct or drop those rows."
)


class _Probabilities:
    """The Poisson's, divided by P(y > 0), under the names that SciPy gives them."""

    @staticmethod
    def pmf(y: Any, mu: Any) -> Array:
        return np.where(y >= 1, scipy.stats.poisson.pmf(y, mu) / -np.expm1(-mu), 0.0)

    @staticmethod
    def sf(y: Any, mu: Any) -> Array:
        return np.where(y >= 1, scipy.stats.poisson.sf(y, mu) / -np.expm1(-mu), 1.0)

    @classmethod
    def cdf(cls, y: Any, mu: Any) -> Array:
        """From the lower tail where mu is large, and from the upper where P(0) would swamp it."""
        lower = (scipy.stats.poisson.cdf(y, mu) - np.exp(-mu)) / -np.expm1(-mu)
        return np.where((mu > 1) & (y >= 1), lower, 1 - cls.sf(y, mu))

    @staticmethod
    def ppf(level: Any, mu: Any) -> Array:
        parent = np.minimum(np.exp(-mu) - level * np.expm1(-mu), np.nextafter(1.0, 0.0))
        return np.maximum(scipy.stats.poisson.ppf(parent, mu), 1.0)


class TruncatedPoisson(Family):
    """A Poisson count with mean mu, given that it is not zero."""

    name, noun = "truncated_poisson", "zero-truncated Poisson"
    links, support = ("log",), replace(COUNTS, low=1.0, rule=_RULE)
    parent = Poisson()

    def logp(self, y: Tensor, trials: Tensor, link: Link, eta: Tensor, d: Tensor) -> Tensor:
        kernel = (y - 1.0) * link.log_mean(eta) - log_expm1_over(link.mean(eta))
        return kernel - pt.gammaln(y + 1.0)

    def mean(self, trials: Tensor, mu: Tensor, d: Tensor) -> Tensor:
        return 1.0 + truncation_excess(mu)

    def variance(self, trials: Tensor, mu: Tensor, d: Tensor) -> Tensor:
        return (1.0 + truncation_excess(mu)) * (mu - truncation_excess(mu))

    def probabilities(self, trials: Any, mu: Any, d: Any) -> Probabilities:
        return _Probabilities, (self.clipped(mu),)

    def draw(self, rng: np.random.Generator, trials: Any, mu: Array, d: Any) -> Array:
        """The time of a Poisson process's first event in (0, mu), then the events after it."""
        first = -np.log1p(rng.random(np.shape(mu)) * np.expm1(-mu))
        return 1.0 + Poisson().draw(rng, trials, np.maximum(mu - first, 0.0), d)

    def typical_mu(self, mean: float) -> float:
        return mean + float(special.lambertw(-mean * np.exp(-mean)).real)

    def mode(self, trials: Any, mu: Any, d: Any) -> Array:
        return np.maximum(np.floor(mu), 1.0)
