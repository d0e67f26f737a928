"""The fitted distribution of a response that falls in one of a few categories."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayeslong._typing import Array
from bayeslong.families.distribution import Distribution, deviance_from_certainty


@dataclass(frozen=True)
class Categorical(Distribution):
    """Distributions on the category codes 0 to K - 1, with `probabilities` shaped (rows, K).

    The mean, the variance and the quantiles are those of the code. Where the categories have no
    order, those of `indicators` are the meaningful ones. A row of NaN gives NaN.
    """

    probabilities: Array

    @property
    def discrete(self) -> bool:
        return True

    @property
    def _codes(self) -> Array:
        return np.arange(self.probabilities.shape[-1], dtype=float)

    @cached_property
    def mean(self) -> Array:
        return self.probabilities @ self._codes

    @property
    def variance(self) -> Array:
        return (self.probabilities * (self._codes - self.mean[..., None]) ** 2).sum(axis=-1)

    def _probability(self, comparison: np.ufunc, y: Any) -> Array:
        """The total probability of the codes that stand in this `comparison` to `y`."""
        return (self.probabilities * comparison(self._codes, np.expand_dims(y, -1))).sum(axis=-1)

    def cdf(self, y: Any) -> Array:
        return self._probability(np.less_equal, y)

    def sf(self, y: Any) -> Array:
        return self._probability(np.greater, y)

    def pmf(self, y: Any) -> Array:
        return self._probability(np.equal, y)

    def quantile(self, level: Any) -> Array:
        cumulative = self.probabilities.cumsum(axis=-1)
        # Dividing by the total keeps rounding from selecting a last category of probability zero.
        below = cumulative / cumulative[..., -1:] < np.expand_dims(level, -1)
        return np.where(np.isnan(self.mean), np.nan, below.sum(axis=-1))

    def draw(self, rng: np.random.Generator) -> Array:
        """Invert the upper tail, so that a binary response is 1 when ``uniform < p``."""
        upper_tails = self.probabilities[..., :0:-1].cumsum(axis=-1)
        codes = (rng.random(self.mean.shape)[..., None] < upper_tails).sum(axis=-1)
        return np.where(np.isnan(self.mean), np.nan, codes)

    def unit_deviance(self, y: Array) -> Array:
        """-2 log P(Y = y), since a saturated model gives the observed category probability one."""
        return deviance_from_certainty(self.pmf(y))

    def indicators(self) -> "Categorical":
        """The Bernoulli distribution of each category's indicator, with means shaped (rows, K)."""
        return Categorical(np.stack([1 - self.probabilities, self.probabilities], axis=-1))
