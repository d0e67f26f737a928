"""The negative binomial family, in its quadratic form (NB2)."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy

from bayeslong._typing import Array, Tensor
from bayeslong.families.family import NEGLIGIBLE_DISPERSION, Family, Probabilities
from bayeslong.families.links import Link
from bayeslong.families.poisson import Poisson
from bayeslong.families.special import log1p_over, log_rising
from bayeslong.families.support import COUNTS


class NegativeBinomial(Family):
    """Negative binomial, with variance mu + d mu^2 and size 1/d."""

    name, noun, support = "negative_binomial", "negative binomial", COUNTS
    links, dispersion, limit = Poisson.links, "1/size", Poisson()
    orthogonal = separable = True

    def logp(self, y: Tensor, trials: Tensor, link: Link, eta: Tensor, d: Tensor) -> Tensor:
        return self.kernel(y, trials, link, eta, d) + self.response_terms(y, d)

    def kernel(self, y: Tensor, trials: Tensor, link: Link, eta: Tensor, d: Tensor) -> Tensor:
        mu = link.mean(eta)
        x = d * mu
        return y * (link.log_mean(eta) - pt.log1p(x)) - mu * log1p_over(x)

    def response_terms(self, y: Tensor, d: Tensor) -> Tensor:
        return log_rising(y, d) - pt.gammaln(y + 1.0)

    def mean(self, trials: Tensor, mu: Tensor, d: Tensor) -> Tensor:
        return mu

    def variance(self, trials: Tensor, mu: Tensor, d: Tensor) -> Tensor:
        return mu * (1.0 + d * mu)

    def probabilities(self, trials: Any, mu: Any, d: Any) -> Probabilities:
        if np.all(d < NEGLIGIBLE_DISPERSION):
            return self.limit.probabilities(trials, mu, d)
        d = np.maximum(d, NEGLIGIBLE_DISPERSION)
        return scipy.stats.nbinom, (1 / d, 1 / (1 + d * mu))

    def draw(self, rng: np.random.Generator, trials: Any, mu: Array, d: Any) -> Array:
        d = np.maximum(d, NEGLIGIBLE_DISPERSION**2)
        return self.limit.draw(rng, trials, rng.gamma(1 / d, mu * d), d)

    def typical_dispersion(self, mean: float, variance: float) -> float:
        return 0.3

    def mode(self, trials: Any, mu: Any, d: Any) -> Array:
        return np.floor(mu * np.maximum(1 - d, 0.0))
