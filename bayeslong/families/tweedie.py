"""The Tweedie family with a power between 1 and 2 (Jørgensen 1987)."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayeslong._typing import Array, Tensor
from bayeslong.families.family import Family, Probabilities, Shape
from bayeslong.families.gamma import Gamma
from bayeslong.families.links import Link
from bayeslong.families.poisson import Poisson
from bayeslong.families.support import Support
from bayeslong.families.tweedie_series import log_series

#: The logit of 2 - p is raised to this. The family is then the gamma to seven digits, and the
#: series still has its own.
_LOWEST_SHAPE = -18.5
#: The number of jumps is summed over this many standard deviations on each side, plus as many.
_WIDTH = 9.0
#: Halvings of an interval of log y that holds every quantile, to twelve decimals.
_HALVINGS, _LOG_RANGE = 50, 700.0


def _jumps(power: Any, mu: Any, d: Any) -> tuple[Array, Array, Array]:
    """The mean number of jumps, and the shape and the scale of each."""
    rate = mu ** (2 - power) / (d * (2 - power))
    return rate, (2 - power) / (power - 1), d * (power - 1) * mu ** (power - 1)


class _Probabilities:
    """Sums over the number of jumps, under the names that SciPy gives them."""

    @staticmethod
    def _mixed(tail: Callable[..., Array], y: Any, rate: Any, shape: Any, scale: Any) -> Array:
        """The gamma's `tail` at y, averaged over the number of jumps, with nothing for none."""
        y, rate, shape, scale = np.broadcast_arrays(np.maximum(y, 0.0), rate, shape, scale)
        half_width = _WIDTH * (np.sqrt(rate) + 2.0)
        first = np.maximum(np.floor(rate - half_width), 1.0)
        # Where the terms are smooth in j, a share of them gives the same average.
        stride = np.maximum(np.floor(np.sqrt(rate / (1 + shape)) / 2) * (first > 1), 1.0)
        total, mass = np.zeros((2, *y.shape))
        for step in range(int(np.nanmax((rate + half_width - first) / stride, initial=0.0)) + 1):
            j = first + step * stride
            weight = np.exp(j * np.log(rate) - rate - special.gammaln(j + 1))
            total, mass = total + weight * tail(j * shape, y / scale), mass + weight
        return -np.expm1(-rate) * total / mass

    @staticmethod
    def pmf(y: Any, rate: Any, shape: Any, scale: Any) -> Array:
        return np.exp(-rate) * (np.asarray(y) == 0)

    @classmethod
    def cdf(cls, y: Any, rate: Any, shape: Any, scale: Any) -> Array:
        positive = cls._mixed(special.gammainc, y, rate, shape, scale)
        return np.exp(-rate) * (np.asarray(y) >= 0) + positive

    @classmethod
    def sf(cls, y: Any, rate: Any, shape: Any, scale: Any) -> Array:
        positive = cls._mixed(special.gammaincc, y, rate, shape, scale)
        return np.exp(-rate) * (np.asarray(y) < 0) + positive

    @classmethod
    def ppf(cls, level: Any, *jumps: Any) -> Array:
        log_y = np.zeros(np.broadcast(level, *jumps).shape)
        for halving in range(1, _HALVINGS + 1):
            log_y += np.sign(level - cls.cdf(np.exp(log_y), *jumps)) * _LOG_RANGE * 0.5**halving
        return np.where(level <= cls.pmf(0.0, *jumps), 0.0, np.exp(log_y))


class Tweedie(Family):
    """A Poisson sum of gamma variables, with variance d mu^p. Its index is the power p."""

    name, noun, links, dispersion = "tweedie", "Tweedie", ("log", "identity", "inverse"), "phi"
    support = Support(0.0, closed=True, rule="a Tweedie response must be 0 or more. Correct it.")
    shape = Shape(
        name="power",
        scale="logit(2 - power)",
        index=lambda predictor: 2.0 - pt.sigmoid(pt.maximum(predictor, _LOWEST_SHAPE)),
        natural=lambda predictor: 2.0 - special.expit(predictor),
        typical=0.0,
        limit=Gamma(),
        absence="power below 2",
        highest=special.logit(2 - 1.01),
    )
    runaway = (
        "the power tends to 1 or the dispersion to 0, where the density has spikes and its maxima "
        "are spurious; for counts or rounded values, use family='negative_binomial' or "
        "'quasipoisson'"
    )

    def logp(self, y: Tensor, power: Tensor, link: Link, eta: Tensor, d: Tensor) -> Tensor:
        # The series does not depend on mu, so a search over the mean alone sums it once.
        is_zero, to_gamma, to_poisson = pt.eq(y, 0), 2.0 - power, power - 1.0
        log_y, log_mu = pt.log(y + is_zero), link.log_mean(eta)
        log_rate = to_gamma * log_y - pt.log(d * to_gamma)  # of jumps, if the mean were y
        log_alpha = pt.log(to_gamma / to_poisson)
        at_own_mean = log_series(log_rate, log_alpha) + 0.5 * log_alpha - log_y - np.log(2 * np.pi)
        log_ratio = log_mu - log_y
        half_deviance = pt.exp(log_rate) * (
            pt.expm1(to_gamma * log_ratio)
            + is_zero
            + (1.0 - is_zero) * to_gamma / to_poisson * pt.expm1(-to_poisson * log_ratio)
        )
        return (1.0 - is_zero) * at_own_mean - half_deviance

    def mean(self, power: Tensor, mu: Tensor, d: Tensor) -> Tensor:
        return mu

    def variance(self, power: Tensor, mu: Tensor, d: Tensor) -> Tensor:
        return d * mu**power

    def probabilities(self, power: Any, mu: Any, d: Any) -> Probabilities:
        return _Probabilities, _jumps(power, self.clipped(mu), d)

    def draw(self, rng: np.random.Generator, power: Any, mu: Array, d: Any) -> Array:
        rate, shape, scale = _jumps(power, mu, d)
        return rng.gamma(Poisson().draw(rng, 1.0, rate, 0.0) * shape, scale)

    def typical_dispersion(self, mean: float, variance: float) -> float:
        return variance / mean**1.5

    def saturated_mu(self, y: Array, power: Any, d: Any) -> Array:
        return self.clipped(y, 1e-300)
