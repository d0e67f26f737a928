"""The Gaussian family."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy

from bayeslong._typing import Array, Tensor
from bayeslong.families.family import Family, Probabilities
from bayeslong.families.links import LINKS, Link
from bayeslong.families.support import REAL


class Gaussian(Family):
    """Normal, with variance d."""

    name, noun, support, dispersion = "gaussian", "Gaussian", REAL, "variance"
    links = ("identity", "log", "inverse")
    orthogonal = dispersion_is_scale = normal = censorable = True

    def logp(self, y: Tensor, trials: Tensor, link: Link, eta: Tensor, d: Tensor) -> Tensor:
        return -0.5 * (pt.sqr(y - link.mean(eta)) / d + pt.log(d) + np.log(2 * np.pi))

    def log_tail(self, y: Tensor, side: Tensor, link: Link, eta: Tensor, d: Tensor) -> Tensor:
        return LINKS["probit"].log_mean(side * (link.mean(eta) - y) / pt.sqrt(d))

    def mean(self, trials: Tensor, mu: Tensor, d: Tensor) -> Tensor:
        return mu

    def variance(self, trials: Tensor, mu: Tensor, d: Tensor) -> Tensor:
        return d

    def probabilities(self, trials: Any, mu: Any, d: Any) -> Probabilities:
        return scipy.stats.norm, (mu, np.sqrt(d))

    def draw(self, rng: np.random.Generator, trials: Any, mu: Array, d: Any) -> Array:
        return rng.normal(mu, np.sqrt(d))

    def typical_dispersion(self, mean: float, variance: float) -> float:
        return variance
