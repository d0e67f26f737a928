"""The Poisson family."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy

from bayeslong._typing import Array, Tensor
from bayeslong.families.family import Family, Probabilities
from bayeslong.families.links import Link
from bayeslong.families.support import COUNTS

#: NumPy draws from no Poisson distribution with a mean much above this.
_LARGEST_MEAN = 1e18


class Poisson(Family):
    """Poisson, with mean mu."""

    name, noun, support = "poisson", "Poisson", COUNTS
    links, canonical_link = ("log", "identity"), "log"
    orthogonal = independent_events = True

    def logp(self, y: Tensor, trials: Tensor, link: Link, eta: Tensor, d: Tensor) -> Tensor:
        return y * link.log_mean(eta) - link.mean(eta) - pt.gammaln(y + 1.0)

    def mean(self, trials: Tensor, mu: Tensor, d: Tensor) -> Tensor:
        return mu

    def variance(self, trials: Tensor, mu: Tensor, d: Tensor) -> Tensor:
        return mu

    def probabilities(self, trials: Any, mu: Any, d: Any) -> Probabilities:
        return scipy.stats.poisson, (mu,)

    def draw(self, rng: np.random.Generator, trials: Any, mu: Array, d: Any) -> Array:
        return rng.poisson(np.minimum(mu, _LARGEST_MEAN)).astype(float)

    def mode(self, trials: Any, mu: Any, d: Any) -> Array:
        return np.floor(mu)
