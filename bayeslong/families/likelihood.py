"""A family with its link and zero part: the row-wise likelihood of every GLM-like model."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayeslong._options import choose
from bayeslong._typing import Array, Tensor
from bayeslong.engine.pointwise import Pointwise
from bayeslong.errors import OptionError
from bayeslong.families.catalogue import FAMILIES
from bayeslong.families.family import Family
from bayeslong.families.fitted import FamilyDistribution
from bayeslong.families.links import LINKS, Link


@dataclass(frozen=True)
class Likelihood:
    """The distribution of a response, given up to three linear predictors.

    The predictors are named after the parts of a model: ``mean`` is on the link's scale,
    ``dispersion`` is the log of the family's dispersion, and ``zero`` is the logit of the
    probability of a structural zero. The last two may be minus infinity. Get one from
    `likelihood` or `Likelihood.of`, so that its linked functions are shared.
    """

    family: Family
    link: Link
    inflated: bool

    @staticmethod
    def of(family: Family, link: Link, inflated: bool = False) -> "Likelihood":
        """The one shared likelihood with these pieces, whether or not the family lists the link."""
        return _shared(family, link, inflated)

    def __reduce__(self) -> tuple[Any, tuple[Family, Link, bool]]:
        return _shared, (self.family, self.link, self.inflated)

    @property
    def parts(self) -> tuple[str, ...]:
        """The predictors that it takes."""
        dispersion = ("dispersion",) if self.family.dispersion else ()
        return ("mean", *dispersion, *(("zero",) if self.inflated else ()))

    @property
    def optional(self) -> tuple[str, ...]:
        """The predictors that leave a simpler likelihood when they are minus infinity."""
        return ("dispersion",) * bool(self.family.limit) + ("zero",) * self.inflated

    def without(self, *parts: str) -> "Likelihood":
        """The simpler likelihood that lacks some of the `optional` parts."""
        family = ("dispersion" in parts and self.family.limit) or self.family
        return _shared(family, self.link, self.inflated and "zero" not in parts)

    @property
    def linear(self) -> bool:
        """Whether the log-density is a parabola in the mean's predictor."""
        return self.family.normal and self.link.name == "identity"

    @property
    def valid(self) -> tuple[float, float]:
        """The open range of the mean's predictor in which the density exists."""
        return self.link.preimage(*self.family.mu_range)

    @property
    def title(self) -> str:
        title = f"Zero-inflated {self.family.noun}" if self.inflated else self.family.title
        return f"{title}, {self.link.name} link"

    def logp(
        self, y: Tensor, trials: Tensor, mean: Tensor, dispersion: Tensor = 0.0, zero: Tensor = None
    ) -> Tensor:
        """The log-density, as a PyTensor expression of scalars or of arrays."""
        logp = self.family.logp(y, trials, self.link, mean, pt.exp(dispersion))
        return self._with_zeros(y, logp, zero)

    def _with_zeros(self, y: Tensor, logp: Tensor, zero: Tensor) -> Tensor:
        if not self.inflated:
            return logp
        # At y = 0 the density is (e^zero + f) / (1 + e^zero); the larger term is factored out.
        is_zero = pt.eq(y, 0)
        structural = pt.and_(is_zero, zero > logp)
        larger, smaller = pt.switch(structural, zero, logp), pt.switch(structural, logp, zero)
        ratio = is_zero * pt.exp(pt.switch(is_zero, smaller - larger, 0.0))
        return larger + pt.log1p(ratio) - pt.softplus(zero)

    @cached_property
    def separated(self) -> tuple[Pointwise, Pointwise]:
        """`density` as a sum: the family's kernel, and its terms in ``y`` and ``dispersion``."""

        def kernel(
            y: Tensor, trials: Tensor, mean: Tensor, dispersion: Tensor, zero: Tensor = None
        ) -> Tensor:
            logp = self.family.kernel(y, trials, self.link, mean, pt.exp(dispersion))
            return self._with_zeros(y, logp, zero)

        def response_terms(y: Tensor, dispersion: Tensor) -> Tensor:
            return self.family.response_terms(y, pt.exp(dispersion))

        if self.inflated:
            terms = self.without("zero").separated[1]
        else:
            terms = Pointwise(response_terms, ("y", "dispersion"))
        return Pointwise(kernel, ("y", "trials", *self.parts)), terms

    @cached_property
    def density(self) -> Pointwise:
        """`logp` and its derivatives, of ``y``, ``trials`` and the `parts`."""
        return Pointwise(self.logp, ("y", "trials", *self.parts))

    @cached_property
    def natural_density(self) -> Pointwise:
        """The density without inflation, of ``y``, ``trials``, ``mean`` and the dispersion ``d``.

        It can be differentiated by ``d`` at zero, as score tests need.
        """

        def logp(y: Tensor, trials: Tensor, mean: Tensor, d: Tensor) -> Tensor:
            return self.family.logp(y, trials, self.link, mean, d)

        return Pointwise(logp, ("y", "trials", "mean", "d"))

    @cached_property
    def inverse_link(self) -> Pointwise:
        """The family's parameter mu, of ``mean``. The mean of y is `expectation`."""
        return Pointwise(lambda mean: self.link.mean(mean), ("mean",))

    def _moments(
        self, trials: Tensor, mean: Tensor, dispersion: Tensor = 0.0, zero: Tensor = None
    ) -> tuple[Tensor, Tensor]:
        parameters = trials, self.link.mean(mean), pt.exp(dispersion)
        expectation, variance = self.family.mean(*parameters), self.family.variance(*parameters)
        if not self.inflated:
            return expectation, variance
        at_risk = pt.sigmoid(-zero)
        variance = variance + pt.sigmoid(zero) * expectation * expectation
        return at_risk * expectation, at_risk * variance

    @cached_property
    def expectation(self) -> Pointwise:
        """The mean of y, of ``trials`` and the `parts`."""
        return Pointwise(lambda **values: self._moments(**values)[0], ("trials", *self.parts))

    @cached_property
    def variance(self) -> Pointwise:
        """The variance of y, of ``trials`` and the `parts`."""
        return Pointwise(lambda **values: self._moments(**values)[1], ("trials", *self.parts))

    def weight(self, trials: Any, **predictors: Any) -> Array:
        """Each row's working weight, as in iteratively reweighted least squares.

        For an orthogonal family without zero inflation, it is the expected information of ``mean``.
        """
        (slope,) = self.expectation.derivatives([("mean",)], trials=trials, **predictors)
        variance = self.variance(trials=trials, **predictors)
        with np.errstate(all="ignore"):
            return np.where(variance > 0, slope * (slope / variance), 0.0)

    def at(self, trials: Any, **predictors: Any) -> "RegressionDistribution":
        """The distribution of each row, at given values of the `parts`."""
        with np.errstate(over="ignore"):
            omega = 1 / (1 + np.exp(-predictors["zero"])) if self.inflated else 0.0
            d = np.exp(predictors["dispersion"]) if self.family.dispersion else 0.0
        parameters = self.family, trials, self.inverse_link(**predictors), d, omega
        return RegressionDistribution(*parameters, likelihood=self, predictors=predictors)


@dataclass(frozen=True)
class RegressionDistribution(FamilyDistribution):
    """A family's distribution that keeps its linear predictors, for accuracy in the tails."""

    likelihood: Likelihood = field(kw_only=True)
    predictors: Mapping[str, Any] = field(kw_only=True)

    def unit_deviance(self, y: Array) -> Array:
        """The dispersion and the probability of a structural zero stay as they are."""
        values = {"y": y, "trials": self.trials, **self.predictors}
        mu = self.family.saturated_mu(y, self.trials, self.d)
        unlinked = _shared(self.family, LINKS["identity"], self.likelihood.inflated)
        saturated = unlinked.density(**values | {"mean": mu})
        return 2 * np.maximum(saturated - self.likelihood.density(**values), 0.0)

    def unscaled(self) -> "RegressionDistribution":
        """With a constant scale taken as one, as in R's ``glm``."""
        if not self.family.dispersion_is_scale or np.ptp(self.d) > 0:
            return self
        return self.likelihood.at(self.trials, **{**self.predictors, "dispersion": 0.0})


@cache
def _shared(family: Family, link: Link, inflated: bool) -> Likelihood:
    return Likelihood(FAMILIES[family.name], link, inflated)


def likelihood(family: str, link: str | None = None, inflated: bool = False) -> Likelihood:
    """The likelihood with these names; `link` defaults to the family's usual one."""
    chosen = FAMILIES[choose("family", family, FAMILIES)]
    link = chosen.links[0] if link is None else choose("link", link, LINKS)
    if link not in chosen.links:
        raise OptionError(
            f"link={link!r} does not apply to family={family!r}. Choose one of {chosen.links}."
        )
    if inflated and not chosen.support.counts_from_zero:
        raise OptionError(
            "zero_inflation needs a family of counts or proportions that can be zero, such as "
            f"'poisson' or 'binomial', not family={family!r}."
        )
    return _shared(chosen, LINKS[link], inflated)
