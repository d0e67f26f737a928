"""The gamma family."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy

from bayeslong._typing import Array, Tensor
from bayeslong.families.family import Family, Probabilities
from bayeslong.families.links import Link
from bayeslong.families.special import stirling_error
from bayeslong.families.support import POSITIVE


class Gamma(Family):
    """Gamma, with variance d mu^2 and shape 1/d."""

    name, noun, support, dispersion = "gamma", "gamma", POSITIVE, "1/shape"
    links = ("inverse", "log", "identity")
    orthogonal = dispersion_is_scale = True

    def logp(self, y: Tensor, trials: Tensor, link: Link, eta: Tensor, d: Tensor) -> Tensor:
        log_ratio = pt.log(y) - link.log_mean(eta)
        kernel = (log_ratio - pt.expm1(log_ratio)) / d
        return kernel - 0.5 * pt.log(2 * np.pi * d) - stirling_error(d) - pt.log(y)

    def mean(self, trials: Tensor, mu: Tensor, d: Tensor) -> Tensor:
        return mu

    def variance(self, trials: Tensor, mu: Tensor, d: Tensor) -> Tensor:
        return d * mu * mu

    def probabilities(self, trials: Any, mu: Any, d: Any) -> Probabilities:
        return scipy.stats.gamma, (1 / d, 0.0, mu * d)

    def draw(self, rng: np.random.Generator, trials: Any, mu: Array, d: Any) -> Array:
        return rng.gamma(1 / d, mu * d)

    def typical_dispersion(self, mean: float, variance: float) -> float:
        return variance / max(mean**2, 1e-300)
