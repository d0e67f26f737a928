"""The negative binomial family in its linear form (NB1; Cameron and Trivedi 1986)."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy

from bayeslong._typing import Array, Tensor
from bayeslong.families.family import NEGLIGIBLE_DISPERSION, Family, Probabilities
from bayeslong.families.links import Link
from bayeslong.families.poisson import Poisson
from bayeslong.families.special import LOWEST_LOG, log1p_over, log_rising
from bayeslong.families.support import COUNTS


class LinearNegativeBinomial(Family):
    """Negative binomial, with variance mu (1 + d) and size mu/d."""

    name, noun, support = "nbinom1", "linear negative binomial (NB1)", COUNTS
    links, dispersion, limit = Poisson.links, "variance/mean - 1", Poisson()

    def logp(self, y: Tensor, trials: Tensor, link: Link, eta: Tensor, d: Tensor) -> Tensor:
        log_mu = pt.maximum(link.log_mean(eta), LOWEST_LOG)
        kernel = y * (log_mu - pt.log1p(d)) - link.mean(eta) * log1p_over(d)
        return kernel + log_rising(y, d * pt.exp(-log_mu)) - pt.gammaln(y + 1.0)

    def mean(self, trials: Tensor, mu: Tensor, d: Tensor) -> Tensor:
        return mu

    def variance(self, trials: Tensor, mu: Tensor, d: Tensor) -> Tensor:
        return mu * (1.0 + d)

    def probabilities(self, trials: Any, mu: Any, d: Any) -> Probabilities:
        if np.all(d < NEGLIGIBLE_DISPERSION):
            return self.limit.probabilities(trials, mu, d)
        d = np.maximum(d, NEGLIGIBLE_DISPERSION)
        return scipy.stats.nbinom, (self.clipped(mu) / d, 1 / (1 + d))

    def draw(self, rng: np.random.Generator, trials: Any, mu: Array, d: Any) -> Array:
        d = np.maximum(d, NEGLIGIBLE_DISPERSION**2)
        return self.limit.draw(rng, trials, rng.gamma(mu / d, d), d)

    def typical_dispersion(self, mean: float, variance: float) -> float:
        return 0.3 * mean

    def mode(self, trials: Any, mu: Any, d: Any) -> Array:
        return np.floor(np.maximum(mu - d, 0.0))
