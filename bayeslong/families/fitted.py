"""A family's distribution at given parameters, perhaps with structural zeros."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayeslong._typing import Array
from bayeslong.families.distribution import Distribution
from bayeslong.families.family import Family


@dataclass(frozen=True)
class FamilyDistribution(Distribution):
    """One distribution for each row.

    `omega` is the probability of a zero that does not come from the family, and `shape` is the
    `index` of a family that has a shape.
    """

    family: Family
    trials: Any
    mu: Array
    d: Any = 0.0
    omega: Any = 0.0
    shape: Any = None

    @property
    def index(self) -> Any:
        return self.trials if self.shape is None else self.shape

    @property
    def discrete(self) -> bool:
        return self.family.discrete

    @property
    def mean(self) -> Array:
        return (1 - self.omega) * self.family.moments(self.index, self.mu, self.d)[0]

    @property
    def variance(self) -> Array:
        mean, variance = self.family.moments(self.index, self.mu, self.d)
        return (1 - self.omega) * (variance + self.omega * mean * mean)

    def take(self, rows: Any) -> "FamilyDistribution":
        """The distributions of some rows. Index with ``(rows, None)`` to get a column."""
        fields = (self.trials, self.mu, self.d, self.omega, self.shape)
        return FamilyDistribution(self.family, *(x[rows] if np.ndim(x) else x for x in fields))

    def _uninflated(self, method: str, x: Any) -> Array:
        distribution, arguments = self.family.probabilities(self.index, self.mu, self.d)
        return getattr(distribution, method)(x, *arguments)

    def cdf(self, y: Any) -> Array:
        return self.omega * (np.asarray(y) >= 0) + (1 - self.omega) * self._uninflated("cdf", y)

    def sf(self, y: Any) -> Array:
        return self.omega * (np.asarray(y) < 0) + (1 - self.omega) * self._uninflated("sf", y)

    def pmf(self, y: Any) -> Array:
        own = self._uninflated("pmf", y) if self.family.support.closed else 0.0
        return self.omega * (np.asarray(y) == 0) + (1 - self.omega) * own

    def quantile(self, level: Any) -> Array:
        with np.errstate(divide="ignore"):
            rescaled = np.maximum((level - self.omega) / (1 - self.omega), 0.0)
            own = np.maximum(self._uninflated("ppf", rescaled), self.family.support.low)
        return np.where(level <= self.omega, 0.0, own) if np.any(self.omega) else own

    def draw(self, rng: np.random.Generator) -> Array:
        mu = np.maximum(self.mu, self.family.mu_range[0])
        values = self.family.draw(rng, self.index, mu, self.d)
        return values * (rng.random(values.shape) >= self.omega) if np.any(self.omega) else values
