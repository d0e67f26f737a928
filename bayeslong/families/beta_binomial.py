"""The beta-binomial family."""

from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy

from bayeslong._typing import Array, Tensor
from bayeslong.families.binomial import Binomial
from bayeslong.families.family import NEGLIGIBLE_DISPERSION, Family, Probabilities
from bayeslong.families.links import Link
from bayeslong.families.special import LOWEST_LOG, log_rising
from bayeslong.families.support import SUCCESSES

#: Probabilities summed at a time.
_TERMS = 200_000


@cache
def _scipy_distribution() -> Any:
    """SciPy's beta-binomial, with tail probabilities that need no Python loop over rows."""

    class Vectorised(type(scipy.stats.betabinom)):  # type: ignore[misc]
        def _cdf(self, x: Any, n: Any, a: Any, b: Any) -> Array:
            x, n, a, b = np.broadcast_arrays(np.atleast_1d(np.floor(x)), n, a, b)
            lengths = x.astype(np.intp) + 1
            cuts = np.flatnonzero(np.diff(np.cumsum(lengths) // _TERMS)) + 1
            totals = []
            for rows in np.split(np.arange(len(x)), cuts):
                starts = np.cumsum(lengths[rows]) - lengths[rows]
                owner = np.repeat(rows, lengths[rows])
                counts = np.arange(len(owner)) - np.repeat(starts, lengths[rows])
                mass = self._pmf(counts, n[owner], a[owner], b[owner])
                totals.append(np.add.reduceat(mass, starts))
            return np.concatenate(totals)

        def _sf(self, x: Any, n: Any, a: Any, b: Any) -> Array:
            return self._cdf(n - np.floor(x) - 1, n, b, a)

    return Vectorised(name="betabinom")


class BetaBinomial(Family):
    """Beta-binomial, with shapes mu/d and (1 - mu)/d, and correlation d/(1 + d)."""

    name, noun, support = "beta_binomial", "beta-binomial", SUCCESSES
    links, dispersion, limit = Binomial.links, "theta", Binomial()

    def logp(self, y: Tensor, trials: Tensor, link: Link, eta: Tensor, d: Tensor) -> Tensor:
        log_mu = pt.maximum(link.log_mean(eta), LOWEST_LOG)
        log_complement = pt.maximum(link.log_complement(eta), LOWEST_LOG)
        successes = log_rising(y, d * pt.exp(-log_mu))
        failures = log_rising(trials - y, d * pt.exp(-log_complement))
        mixing = successes + failures - log_rising(trials, d)
        return self.limit.logp(y, trials, link, eta, d) + mixing

    def mean(self, trials: Tensor, mu: Tensor, d: Tensor) -> Tensor:
        return trials * mu

    def variance(self, trials: Tensor, mu: Tensor, d: Tensor) -> Tensor:
        return trials * mu * (1.0 - mu) * (1.0 + (trials - 1.0) * d / (1.0 + d))

    def _shapes(self, mu: Any, d: Any) -> tuple[Array, Array]:
        d, mu = np.maximum(d, NEGLIGIBLE_DISPERSION), self.clipped(mu, 1e-300)
        return mu / d, (1 - mu) / d

    def probabilities(self, trials: Any, mu: Any, d: Any) -> Probabilities:
        if np.all(d < NEGLIGIBLE_DISPERSION):
            return self.limit.probabilities(trials, mu, d)
        return _scipy_distribution(), (trials, *self._shapes(mu, d))

    def draw(self, rng: np.random.Generator, trials: Any, mu: Array, d: Any) -> Array:
        return self.limit.draw(rng, trials, rng.beta(*self._shapes(mu, d)), d)
