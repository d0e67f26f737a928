"""The inverse Gaussian family (Tweedie 1957)."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy

from bayeslong._typing import Array, Tensor
from bayeslong.families.family import Family, Probabilities
from bayeslong.families.links import Link
from bayeslong.families.support import POSITIVE

#: With mu d above this, the distribution is nearly its limit, and draws start to lose digits.
_LARGEST_SPREAD = 1e6


class InverseGaussian(Family):
    """Inverse Gaussian, with variance d mu^3."""

    name, noun, support = "inverse_gaussian", "inverse Gaussian", POSITIVE
    links, dispersion = ("inverse_squared", "log", "inverse", "identity"), "1/shape"
    orthogonal = dispersion_is_scale = True

    def logp(self, y: Tensor, trials: Tensor, link: Link, eta: Tensor, d: Tensor) -> Tensor:
        relative_error = pt.expm1(pt.log(y) - link.log_mean(eta))
        return -0.5 * (pt.sqr(relative_error) / (d * y) + pt.log(2 * np.pi * d) + 3 * pt.log(y))

    def mean(self, trials: Tensor, mu: Tensor, d: Tensor) -> Tensor:
        return mu

    def variance(self, trials: Tensor, mu: Tensor, d: Tensor) -> Tensor:
        return d * mu * mu * mu

    def probabilities(self, trials: Any, mu: Any, d: Any) -> Probabilities:
        return scipy.stats.invgauss, (mu * d, 0.0, 1 / d)

    def draw(self, rng: np.random.Generator, trials: Any, mu: Array, d: Any) -> Array:
        """A mean that is infinite, or beyond the reach of the link, counts as a huge one."""
        return self.clipped(rng.wald(self.clipped(np.fmin(mu, _LARGEST_SPREAD / d)), 1 / d))

    def typical_dispersion(self, mean: float, variance: float) -> float:
        return variance / mean**3
