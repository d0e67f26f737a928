"""The binomial family."""

from typing import Any

import numpy as np
import scipy

from bayeslong._typing import Array, Tensor
from bayeslong.families.family import Family, Probabilities
from bayeslong.families.links import Link
from bayeslong.families.special import log_choose
from bayeslong.families.support import SUCCESSES


class Binomial(Family):
    """Binomial, with probability mu."""

    name, noun, support = "binomial", "binomial", SUCCESSES
    links, canonical_link = ("logit", "probit", "cloglog", "log", "identity"), "logit"
    orthogonal = independent_events = True

    def logp(self, y: Tensor, trials: Tensor, link: Link, eta: Tensor, d: Tensor) -> Tensor:
        if link.name == "logit":  # half the work, since log_mean - log_complement is eta
            return y * eta + trials * link.log_complement(eta) + log_choose(trials, y)
        kernel = y * link.log_mean(eta) + (trials - y) * link.log_complement(eta)
        return kernel + log_choose(trials, y)

    def mean(self, trials: Tensor, mu: Tensor, d: Tensor) -> Tensor:
        return trials * mu

    def variance(self, trials: Tensor, mu: Tensor, d: Tensor) -> Tensor:
        return trials * mu * (1.0 - mu)

    def probabilities(self, trials: Any, mu: Any, d: Any) -> Probabilities:
        return scipy.stats.binom, (trials, mu)

    def draw(self, rng: np.random.Generator, trials: Any, mu: Array, d: Any) -> Array:
        return np.asarray(rng.binomial(np.asarray(trials, np.int64), np.clip(mu, 0, 1)), float)

    def mode(self, trials: Any, mu: Any, d: Any) -> Array:
        return np.floor(trials * mu)
