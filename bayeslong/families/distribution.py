"""The fitted distribution of some rows: what residuals, prediction intervals and draws rest on."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayeslong._typing import Array
from bayeslong.errors import OptionError

#: A probability that has underflowed counts as this, so that its deviance is finite.
_SMALLEST_PROBABILITY = 1e-300


def deviance_from_certainty(probability: Array) -> Array:
    """The unit deviance of an outcome to which a saturated model gives the probability one."""
    return -2 * np.log(probability.clip(_SMALLEST_PROBABILITY, 1.0))


class Distribution(ABC):
    """One distribution for each row. Every method works row by row, and broadcasts."""

    @property
    def discrete(self) -> bool:
        """Whether the response takes whole numbers only."""
        return False

    @property
    @abstractmethod
    def mean(self) -> Array:
        """E[Y]."""

    @property
    @abstractmethod
    def variance(self) -> Array:
        """Var[Y]."""

    @abstractmethod
    def cdf(self, y: Any) -> Array:
        """P(Y <= y)."""

    @abstractmethod
    def quantile(self, level: Any) -> Array:
        """The smallest y whose `cdf` is at least `level`."""

    def sf(self, y: Any) -> Array:
        """P(Y > y). A subclass restates it where ``1 - cdf`` would lose digits."""
        return 1.0 - self.cdf(y)

    def pmf(self, y: Any) -> Array:
        """P(Y = y). A continuous response restates it if some value has mass of its own."""
        return self.cdf(y) - self.cdf(y - 1) if self.discrete else np.zeros(np.shape(y))

    def tails(self, y: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """The probabilities below and above each of `y`, whose own mass is split at random."""
        share, mass = rng.random(len(y)), self.pmf(y)
        below = self.cdf(y - 1) if self.discrete else self.cdf(y) - mass
        return below + share * mass, self.sf(y) + (1 - share) * mass

    def draw(self, rng: np.random.Generator) -> Array:
        """One response for each row, independently."""
        return self.quantile(rng.random(np.shape(self.mean)))

    def deviation(self, y: Array) -> Array:
        """The sign of each row's deviance residual."""
        return np.sign(y - self.mean)

    def unit_deviance(self, y: Array) -> Array:
        """Twice what each row's log-density would gain from a mean of its own."""
        raise OptionError("This model has no deviance. Use kind='pearson'.")

    def unscaled(self) -> "Distribution":
        """The distribution that Pearson and deviance residuals refer to.

        It is this one, unless convention leaves a constant scale out of those residuals.
        """
        return self


@dataclass(frozen=True)
class Normal(Distribution):
    """Normal distributions with the means `location` and the variances `squared_scale`."""

    location: Array
    squared_scale: Array

    @property
    def mean(self) -> Array:
        return self.location

    @property
    def variance(self) -> Array:
        return self.squared_scale

    def cdf(self, y: Any) -> Array:
        return special.ndtr((y - self.mean) / np.sqrt(self.variance))

    def sf(self, y: Any) -> Array:
        return special.ndtr((self.mean - y) / np.sqrt(self.variance))

    def quantile(self, level: Any) -> Array:
        return self.mean + np.sqrt(self.variance) * special.ndtri(level)
