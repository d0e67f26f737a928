"""The beta family (Ferrari and Cribari-Neto 2004)."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy

from bayeslong._typing import Array, Tensor
from bayeslong.families.family import Family, Probabilities
from bayeslong.families.links import Link
from bayeslong.families.special import LOWEST_LOG, stirling_error
from bayeslong.families.support import Support

_RULE = (
    "family='beta' needs a response strictly between 0 and 1. Divide a percentage by 100. For "
    "successes out of trials, which may be 0 or all, use family='binomial' or 'beta_binomial'."
)


class Beta(Family):
    """Beta, with shapes mu/d and (1 - mu)/d, so that d is the reciprocal of the precision."""

    name, noun, support = "beta", "beta", Support(0.0, 1.0, rule=_RULE)
    links, dispersion = ("logit", "probit", "cloglog"), "1/precision"

    def logp(self, y: Tensor, trials: Tensor, link: Link, eta: Tensor, d: Tensor) -> Tensor:
        # Each log Gamma is written as Stirling's formula and its error, so that the terms of
        # order log(d) / d cancel exactly.
        logp = stirling_error(d) - 0.5 * pt.log(2 * np.pi * d)
        shares = link.log_mean(eta), link.log_complement(eta)
        for log_share, log_y in zip(shares, (pt.log(y), pt.log1p(-y)), strict=True):
            logp += pt.exp(log_share) * (log_y - log_share) / d + 0.5 * log_share - log_y
            logp -= stirling_error(d * pt.exp(-pt.maximum(log_share, LOWEST_LOG)))
        return logp

    def mean(self, trials: Tensor, mu: Tensor, d: Tensor) -> Tensor:
        return mu

    def variance(self, trials: Tensor, mu: Tensor, d: Tensor) -> Tensor:
        return mu * (1.0 - mu) * d / (1.0 + d)

    def probabilities(self, trials: Any, mu: Any, d: Any) -> Probabilities:
        mu = self.clipped(mu)
        return scipy.stats.beta, (mu / d, (1 - mu) / d)

    def draw(self, rng: np.random.Generator, trials: Any, mu: Array, d: Any) -> Array:
        """A draw that would round to 0 or 1 is kept just inside the support."""
        _, shapes = self.probabilities(trials, mu, d)
        return self.clipped(rng.beta(*shapes), 1e-300)

    def typical_dispersion(self, mean: float, variance: float) -> float:
        return variance / (mean * (1 - mean) - variance)
