"""The response families. To add one, write its class and list it in `FAMILIES`."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
import scipy

from bayeslong._typing import Array, Tensor
from bayeslong.families.links import Link
from bayeslong.families.special import log1p_over, log_choose, log_rising, stirling_rest

#: Below this dispersion SciPy's mixed distributions lose accuracy, and equal their limits anyway.
_TINY = 1e-9


class Family(ABC):
    """A distribution with a mean parameter `mu` and perhaps a dispersion `d` >= 0.

    For families with trials, `mu` is the probability of success; others ignore `trials`.

    Attributes
    ----------
    links
        The links that apply, the default first.
    support
        "real", "positive", "count" or "successes".
    dispersion
        What `d` is called, or None if there is none.
    limit
        The family that this one becomes at d = 0, if any.
    separable
        Whether `rest` holds costly terms, which are best worked out once for each distinct y.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    links: ClassVar[tuple[str, ...]]
    support: ClassVar[str]
    dispersion: ClassVar[str | None] = None
    limit: ClassVar[str | None] = None
    separable: ClassVar[bool] = False

    @property
    def discrete(self) -> bool:
        return self.support in ("count", "successes")

    @abstractmethod
    def logp(self, y: Tensor, trials: Tensor, link: Link, eta: Tensor, d: Tensor) -> Tensor:
        """The log-density, with all its constants."""

    def kernel(self, y: Tensor, trials: Tensor, link: Link, eta: Tensor, d: Tensor) -> Tensor:
        """`logp` less `rest`."""
        return self.logp(y, trials, link, eta, d)

    def rest(self, y: Tensor, d: Tensor) -> Tensor:
        """Terms of `logp` that depend on y and d alone, and vanish at y = 0."""
        return 0.0

    @abstractmethod
    def variance(self, trials: Tensor, mu: Tensor, d: Tensor) -> Tensor:
        """The variance of y."""

    @abstractmethod
    def scipy(self, trials: Any, mu: Any, d: Any) -> tuple[Any, tuple[Any, ...]]:
        """SciPy's distribution and its arguments, for probabilities and quantiles."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, trials: Any, mu: Array, d: Any) -> Array:
        """One response for each element of `mu`."""


class Gaussian(Family):
    """Normal, with variance d."""

    name, title, support, dispersion = "gaussian", "Gaussian", "real", "variance"
    links = ("identity", "log", "inverse")

    def logp(self, y: Tensor, trials: Tensor, link: Link, eta: Tensor, d: Tensor) -> Tensor:
        return -0.5 * (pt.sqr(y - link.mean(eta)) / d + pt.log(d) + np.log(2 * np.pi))

    def variance(self, trials: Tensor, mu: Tensor, d: Tensor) -> Tensor:
        return d

    def scipy(self, trials: Any, mu: Any, d: Any) -> tuple[Any, tuple[Any, ...]]:
        return scipy.stats.norm, (mu, np.sqrt(d))

    def draw(self, rng: np.random.Generator, trials: Any, mu: Array, d: Any) -> Array:
        return rng.normal(mu, np.sqrt(d))


class Gamma(Family):
    """Gamma, with variance d mu^2 and shape 1/d."""

    name, title, support, dispersion = "gamma", "Gamma", "positive", "1/shape"
    links = ("inverse", "log", "identity")

    def logp(self, y: Tensor, trials: Tensor, link: Link, eta: Tensor, d: Tensor) -> Tensor:
        log_ratio = pt.log(y) - link.log_mean(eta)
        small = d < 1 / 30
        shape = 1.0 / pt.switch(small, 1.0, d)
        exact = pt.gammaln(shape) - (shape - 0.5) * pt.log(shape) + shape - 0.5 * np.log(2 * np.pi)
        rest = pt.switch(small, stirling_rest(pt.switch(small, d, 0.0)), exact)
        return (
            (log_ratio - pt.expm1(log_ratio)) / d - 0.5 * pt.log(2 * np.pi * d) - rest - pt.log(y)
        )

    def variance(self, trials: Tensor, mu: Tensor, d: Tensor) -> Tensor:
        return d * mu * mu

    def scipy(self, trials: Any, mu: Any, d: Any) -> tuple[Any, tuple[Any, ...]]:
        return scipy.stats.gamma, (1 / d, 0.0, mu * d)

    def draw(self, rng: np.random.Generator, trials: Any, mu: Array, d: Any) -> Array:
        return rng.gamma(1 / d, mu * d)


class Poisson(Family):
    """Poisson."""

    name, title, support = "poisson", "Poisson", "count"
    links = ("log", "identity")

    def logp(self, y: Tensor, trials: Tensor, link: Link, eta: Tensor, d: Tensor) -> Tensor:
        return y * link.log_mean(eta) - link.mean(eta) - pt.gammaln(y + 1.0)

    def variance(self, trials: Tensor, mu: Tensor, d: Tensor) -> Tensor:
        return mu

    def scipy(self, trials: Any, mu: Any, d: Any) -> tuple[Any, tuple[Any, ...]]:
        return scipy.stats.poisson, (mu,)

    def draw(self, rng: np.random.Generator, trials: Any, mu: Array, d: Any) -> Array:
        return rng.poisson(np.minimum(mu, 1e18)).astype(float)


class NegativeBinomial(Family):
    """Negative binomial, with variance mu + d mu^2 and size 1/d."""

    name, title, support = "negative_binomial", "Negative binomial", "count"
    links, dispersion, limit = Poisson.links, "1/size", "poisson"
    separable = True

    def logp(self, y: Tensor, trials: Tensor, link: Link, eta: Tensor, d: Tensor) -> Tensor:
        return self.kernel(y, trials, link, eta, d) + self.rest(y, d)

    def kernel(self, y: Tensor, trials: Tensor, link: Link, eta: Tensor, d: Tensor) -> Tensor:
        mu = link.mean(eta)
        x = d * mu
        return y * (link.log_mean(eta) - pt.log1p(x)) - mu * log1p_over(x)

    def rest(self, y: Tensor, d: Tensor) -> Tensor:
        return log_rising(y, d) - pt.gammaln(y + 1.0)

    def variance(self, trials: Tensor, mu: Tensor, d: Tensor) -> Tensor:
        return mu * (1.0 + d * mu)

    def scipy(self, trials: Any, mu: Any, d: Any) -> tuple[Any, tuple[Any, ...]]:
        if np.all(d < _TINY):
            return scipy.stats.poisson, (mu,)
        d = np.maximum(d, _TINY)
        return scipy.stats.nbinom, (1 / d, 1 / (1 + d * mu))

    def draw(self, rng: np.random.Generator, trials: Any, mu: Array, d: Any) -> Array:
        d = np.maximum(d, _TINY**2)
        return Poisson().draw(rng, trials, rng.gamma(1 / d, mu * d), d)


class Binomial(Family):
    """Binomial."""

    name, title, support = "binomial", "Binomial", "successes"
    links = ("logit", "probit", "cloglog", "log", "identity")

    def logp(self, y: Tensor, trials: Tensor, link: Link, eta: Tensor, d: Tensor) -> Tensor:
        if link.name == "logit":  # half the work, since log_mean - log_complement is eta
            return y * eta + trials * link.log_complement(eta) + log_choose(trials, y)
        kernel = y * link.log_mean(eta) + (trials - y) * link.log_complement(eta)
        return kernel + log_choose(trials, y)

    def variance(self, trials: Tensor, mu: Tensor, d: Tensor) -> Tensor:
        return trials * mu * (1.0 - mu)

    def scipy(self, trials: Any, mu: Any, d: Any) -> tuple[Any, tuple[Any, ...]]:
        return scipy.stats.binom, (trials, mu)

    def draw(self, rng: np.random.Generator, trials: Any, mu: Array, d: Any) -> Array:
        return np.asarray(rng.binomial(np.asarray(trials, np.int64), np.clip(mu, 0, 1)), float)


class BetaBinomial(Family):
    """Beta-binomial, with shapes mu/d and (1 - mu)/d, and correlation d/(1 + d)."""

    name, title, support = "beta_binomial", "Beta-binomial", "successes"
    links, dispersion, limit = Binomial.links, "theta", "binomial"

    def logp(self, y: Tensor, trials: Tensor, link: Link, eta: Tensor, d: Tensor) -> Tensor:
        successes = log_rising(y, d * pt.exp(-pt.maximum(link.log_mean(eta), -150.0)))
        failures = log_rising(trials - y, d * pt.exp(-pt.maximum(link.log_complement(eta), -150.0)))
        mixing = successes + failures - log_rising(trials, d)
        return Binomial().logp(y, trials, link, eta, d) + mixing

    def variance(self, trials: Tensor, mu: Tensor, d: Tensor) -> Tensor:
        return trials * mu * (1.0 - mu) * (1.0 + (trials - 1.0) * d / (1.0 + d))

    def scipy(self, trials: Any, mu: Any, d: Any) -> tuple[Any, tuple[Any, ...]]:
        if np.all(d < _TINY):
            return scipy.stats.binom, (trials, mu)
        from bayeslong.families.beta_binomial import beta_binomial  # imports scipy.stats

        d, mu = np.maximum(d, _TINY), np.clip(mu, 1e-300, 1 - 1e-16)
        return beta_binomial, (trials, mu / d, (1 - mu) / d)

    def draw(self, rng: np.random.Generator, trials: Any, mu: Array, d: Any) -> Array:
        d, mu = np.maximum(d, _TINY), np.clip(mu, 1e-300, 1 - 1e-16)
        return Binomial().draw(rng, trials, rng.beta(mu / d, (1 - mu) / d), d)


FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (Gaussian(), Gamma(), Poisson(), NegativeBinomial(), Binomial(), BetaBinomial())
}
