"""The lognormal family."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy

from bayeslong._typing import Array, Tensor
from bayeslong.families.family import Family, Probabilities
from bayeslong.families.gaussian import Gaussian
from bayeslong.families.links import LINKS, Link
from bayeslong.families.support import POSITIVE


class Lognormal(Family):
    """log y is normal with mean log mu and variance d, so mu is the median of y."""

    name, noun, support, links = "lognormal", "lognormal", POSITIVE, ("log",)
    dispersion, of_logs, censorable = "variance of log y", Gaussian(), True

    def logp(self, y: Tensor, trials: Tensor, link: Link, eta: Tensor, d: Tensor) -> Tensor:
        normal = self.of_logs.logp(pt.log(y), trials, LINKS["identity"], link.log_mean(eta), d)
        return normal - pt.log(y)

    def log_tail(self, y: Tensor, side: Tensor, link: Link, eta: Tensor, d: Tensor) -> Tensor:
        return self.of_logs.log_tail(pt.log(y), side, LINKS["identity"], link.log_mean(eta), d)

    def mean(self, trials: Tensor, mu: Tensor, d: Tensor) -> Tensor:
        return mu * pt.exp(0.5 * d)

    def variance(self, trials: Tensor, mu: Tensor, d: Tensor) -> Tensor:
        return mu * mu * pt.exp(d) * pt.expm1(d)

    def probabilities(self, trials: Any, mu: Any, d: Any) -> Probabilities:
        return scipy.stats.lognorm, (np.sqrt(d), 0.0, mu)

    def draw(self, rng: np.random.Generator, trials: Any, mu: Array, d: Any) -> Array:
        return mu * rng.lognormal(0.0, np.sqrt(d), np.shape(mu))

    def typical_dispersion(self, mean: float, variance: float) -> float:
        return float(np.log1p(variance / mean**2))

    def saturated_mu(self, y: Array, trials: Any, d: Any) -> Array:
        return self.clipped(y)
