"""Normal and lognormal responses of which some are known only by a limit (Tobin 1958)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayeslong._typing import Array, Tensor
from bayeslong.families.distribution import Distribution, deviance_from_certainty
from bayeslong.families.likelihood import Likelihood, Named


class Censored(Likelihood):
    """A row's ``side`` is -1 if its value is at most y, 1 if it is at least y, and 0 if it is y.

    Its moments and its draws are those of the uncensored values.
    """

    censored = True
    data_names = ("y", "trials", "side")

    @property
    def noun(self) -> str:
        return f"censored {self.family.noun}"

    def _logp(self, form: Any, y: Tensor, trials: Tensor, **values: Tensor) -> Tensor:
        side, d = values["side"], pt.exp(values["dispersion"])
        tail = self.family.log_tail(y, side, self.link, values["mean"], d)
        return pt.switch(pt.eq(side, 0), super()._logp(form, y, trials, **values), tail)

    def at(self, trials: Any, **predictors: Any) -> Any:
        return Likelihood.of(self.family, self.link).at(trials, **predictors)

    def of_observed(self, data: Named, predictors: Named) -> Distribution:
        return CensoredDistribution(self.at(data["trials"], **predictors), data["side"])


@dataclass(frozen=True)
class CensoredDistribution(Distribution):
    """The `latent` distribution, in which a censored row's limit stands for its whole tail."""

    latent: Distribution
    side: Array

    @property
    def mean(self) -> Array:
        return self.latent.mean

    @property
    def variance(self) -> Array:
        return self.latent.variance

    def cdf(self, y: Any) -> Array:
        return np.where(self.side > 0, 1.0, self.latent.cdf(y))

    def sf(self, y: Any) -> Array:
        return np.where(self.side > 0, 0.0, self.latent.sf(y))

    def pmf(self, y: Any) -> Array:
        return np.select([self.side < 0, self.side > 0], [self.latent.cdf(y), self.latent.sf(y)])

    def quantile(self, level: Any) -> Array:
        return self.latent.quantile(level)

    def draw(self, rng: np.random.Generator) -> Array:
        return self.latent.draw(rng)

    def deviation(self, y: Array) -> Array:
        """A censored value lies beyond its limit, whichever side of that the mean is on."""
        return np.where(self.side == 0, np.sign(y - self.mean), self.side)

    def unit_deviance(self, y: Array) -> Array:
        """A mean far beyond its limit would give a censored row the probability one."""
        of_tail = deviance_from_certainty(self.pmf(y))
        return np.where(self.side == 0, self.latent.unit_deviance(y), of_tail)
