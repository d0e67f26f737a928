"""The fitted distribution of each row of a log-concave model, in the response's units."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from bayeslong._typing import Array
from bayeslong.families.distribution import Distribution
from bayeslong.models.logconcave.nodes import TiltNodes
from bayeslong.models.logconcave.tilted import Baseline, Tilted

#: The fitted tails have no more digits than this.
_SMALLEST_TAIL = 1e-15


@dataclass(frozen=True)
class TiltedDistribution(Distribution):
    """`location` plus `scale` times a variable whose density is `baseline`, tilted by `eta`.

    `support` holds its two ends, which are responses, to their last digit.
    """

    baseline: Baseline
    eta: Array
    location: float
    scale: float
    support: Array

    @cached_property
    def _at_nodes(self) -> tuple[TiltNodes, Tilted]:
        return self.baseline.at_nodes(self.eta)

    @property
    def mean(self) -> Array:
        nodes, tilted = self._at_nodes
        return self.location + self.scale * nodes.spread(tilted.mean)

    @property
    def variance(self) -> Array:
        nodes, tilted = self._at_nodes
        return self.scale**2 * nodes.spread(tilted.variance)

    def _by_row(self, method: Any, values: Any) -> Array:
        """`method` at `values`, which are broadcast so that their last axis runs over the rows."""
        shape = np.broadcast_shapes(np.shape(values), self.eta.shape)
        columns = np.broadcast_to(values, shape).reshape(int(np.prod(shape[:-1])), shape[-1]).T
        return self.baseline.by_row(method, self.eta, columns).T.reshape(shape)

    def _standard(self, y: Any) -> Any:
        return (np.asarray(y) - self.location) / self.scale

    def pdf(self, y: Any) -> Array:
        """The density at `y`."""
        return np.exp(self._by_row(Tilted.log_density, self._standard(y))) / self.scale

    def cdf(self, y: Any) -> Array:
        return self._by_row(Tilted.cdf, self._standard(y))

    def quantile(self, level: Any) -> Array:
        standard = self._by_row(Tilted.quantile, level)
        return (self.location + self.scale * standard).clip(*self.support)

    def tails(self, y: Array, rng: np.random.Generator | None = None) -> tuple[Array, Array]:
        """The support ends at the extreme responses, whose tails would therefore be empty.

        About one new row in all would fall past each end, so a row at an end gets half of its own
        share of that.
        """
        logs = self._by_row(Tilted.log_density, self.baseline.knots[[0, -1], None])
        low, high = special.softmax(logs, axis=1) / 2
        below = np.where(y >= self.support[1], 1 - high, self.cdf(y))
        below = np.where(y <= self.support[0], low, below).clip(_SMALLEST_TAIL, 1 - _SMALLEST_TAIL)
        return below, 1 - below
