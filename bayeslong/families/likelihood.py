"""A family with its link and zero part: the row-wise likelihood of every GLM-like model."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayeslong._checks import choose
from bayeslong._typing import Array, Tensor
from bayeslong.engine.pointwise import Pointwise
from bayeslong.errors import OptionError
from bayeslong.families.distributions import FAMILIES, Family
from bayeslong.families.links import LINKS, Link


@dataclass(frozen=True)
class Likelihood:
    """The distribution of a response, given up to three linear predictors.

    The predictors are named after the parts of a model: ``mean`` is on the link's scale,
    ``dispersion`` is the log of the family's dispersion, and ``zero`` is the logit of the
    probability of a structural zero. The last two may be minus infinity. Get one from
    `likelihood`, so that its linked functions are shared.
    """

    family: Family
    link: Link
    inflated: bool

    def __reduce__(self) -> tuple[Any, tuple[str, str, bool]]:
        return likelihood, (self.family.name, self.link.name, self.inflated)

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
        family = ("dispersion" in parts and self.family.limit) or self.family.name
        return _shared(family, self.link.name, self.inflated and "zero" not in parts)

    @property
    def linear(self) -> bool:
        """Whether the log-density is a parabola in the mean's predictor."""
        return (self.family.name, self.link.name) == ("gaussian", "identity")

    @property
    def valid(self) -> tuple[float, float]:
        """The open range of the mean's predictor in which the density exists."""
        support, link = self.family.support, self.link.name
        if support == "successes":
            return {"identity": (0.0, 1.0), "log": (-np.inf, 0.0)}.get(link, (-np.inf, np.inf))
        return (-np.inf if support == "real" or link == "log" else 0.0), np.inf

    @property
    def title(self) -> str:
        title = self.family.title
        inside = title if title == "Poisson" else title.lower()
        return f"{f'Zero-inflated {inside}' if self.inflated else title}, {self.link.name} link"

    def logp(
        self, y: Tensor, trials: Tensor, mean: Tensor, dispersion: Tensor = 0.0, zero: Tensor = None
    ) -> Tensor:
        """The log-density, as a PyTensor expression of scalars or of arrays."""
        return self._mixed(
            y, self.family.logp(y, trials, self.link, mean, pt.exp(dispersion)), zero
        )

    def _mixed(self, y: Tensor, plain: Tensor, zero: Tensor) -> Tensor:
        if not self.inflated:
            return plain
        # At y = 0 the density is (e^zero + f) / (1 + e^zero); the larger term is factored out.
        is_zero = pt.eq(y, 0)
        structural = pt.and_(is_zero, zero > plain)
        larger, smaller = pt.switch(structural, zero, plain), pt.switch(structural, plain, zero)
        ratio = is_zero * pt.exp(pt.switch(is_zero, smaller - larger, 0.0))
        return larger + pt.log1p(ratio) - pt.softplus(zero)

    @cached_property
    def separated(self) -> tuple[Pointwise, Pointwise]:
        """`density` as a sum: the family's kernel, and its rest, of ``y`` and ``dispersion``."""

        def kernel(
            y: Tensor, trials: Tensor, mean: Tensor, dispersion: Tensor, zero: Tensor = None
        ) -> Tensor:
            plain = self.family.kernel(y, trials, self.link, mean, pt.exp(dispersion))
            return self._mixed(y, plain, zero)

        if self.inflated:
            rest = self.without("zero").separated[1]
        else:
            rest = Pointwise(
                lambda y, dispersion: self.family.rest(y, pt.exp(dispersion)), ("y", "dispersion")
            )
        return Pointwise(kernel, ("y", "trials", *self.parts)), rest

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
        """The family's mean parameter, of ``mean``."""
        return Pointwise(lambda mean: self.link.mean(mean), ("mean",))

    def _moments(
        self, trials: Tensor, mean: Tensor, dispersion: Tensor = 0.0, zero: Tensor = None
    ) -> tuple[Tensor, Tensor]:
        mu = self.link.mean(mean)
        first = trials * mu if self.family.support == "successes" else mu
        second = self.family.variance(trials, mu, pt.exp(dispersion))
        if not self.inflated:
            return first, second
        kept = pt.sigmoid(-zero)
        return kept * first, kept * (second + pt.sigmoid(zero) * first * first)

    @cached_property
    def expectation(self) -> Pointwise:
        """The mean of y, of ``trials`` and the `parts`."""
        return Pointwise(lambda **given: self._moments(**given)[0], ("trials", *self.parts))

    @cached_property
    def variance(self) -> Pointwise:
        """The variance of y, of ``trials`` and the `parts`."""
        return Pointwise(lambda **given: self._moments(**given)[1], ("trials", *self.parts))

    def weight(self, trials: Any, **predictors: Any) -> Array:
        """Each row's expected information about ``mean``, where there is no zero inflation."""
        (slope,) = self.expectation.derivatives([("mean",)], trials=trials, **predictors)
        variance = self.variance(trials=trials, **predictors)
        with np.errstate(all="ignore"):
            return np.where(variance > 0, slope * (slope / variance), 0.0)

    def at(self, trials: Any, **predictors: Any) -> "Distribution":
        """The distribution of each row, at given values of the `parts`."""
        with np.errstate(over="ignore"):
            omega = 1 / (1 + np.exp(-predictors["zero"])) if self.inflated else 0.0
            d = np.exp(predictors["dispersion"]) if self.family.dispersion else 0.0
        return Distribution(self.family, trials, self.inverse_link(**predictors), d, omega)


@dataclass(frozen=True)
class Distribution:
    """Fitted distributions, one for each row; `omega` is the probability of a structural zero."""

    family: Family
    trials: Any
    mu: Array
    d: Any
    omega: Any

    def _plain(self, method: str, x: Any) -> Array:
        distribution, arguments = self.family.scipy(self.trials, self.mu, self.d)
        return getattr(distribution, method)(x, *arguments)

    def take(self, rows: Any) -> "Distribution":
        """The distributions of some rows. Index with ``(rows, None)`` to get a column."""
        fields = (self.trials, self.mu, self.d, self.omega)
        return Distribution(self.family, *(x[rows] if np.ndim(x) else x for x in fields))

    def cdf(self, y: Any) -> Array:
        return self.omega * (np.asarray(y) >= 0) + (1 - self.omega) * self._plain("cdf", y)

    def sf(self, y: Any) -> Array:
        return self.omega * (np.asarray(y) < 0) + (1 - self.omega) * self._plain("sf", y)

    def pmf(self, y: Any) -> Array:
        return self.omega * (np.asarray(y) == 0) + (1 - self.omega) * self._plain("pmf", y)

    def quantile(self, level: Any) -> Array:
        with np.errstate(divide="ignore"):
            values = self._plain("ppf", np.maximum((level - self.omega) / (1 - self.omega), 0.0))
        return np.maximum(values, 0.0) if self.family.discrete else values

    def draw(self, rng: np.random.Generator) -> Array:
        mu = self.mu if self.family.support == "real" else np.maximum(self.mu, 0.0)
        values = self.family.draw(rng, self.trials, mu, self.d)
        return values * (rng.random(values.shape) >= self.omega) if np.any(self.omega) else values


@cache
def _shared(family: str, link: str, inflated: bool) -> Likelihood:
    return Likelihood(FAMILIES[family], LINKS[link], inflated)


def likelihood(family: str, link: str | None = None, inflated: bool = False) -> Likelihood:
    """The likelihood with these names; `link` defaults to the family's usual one."""
    chosen = FAMILIES[choose("family", family, FAMILIES)]
    link = chosen.links[0] if link is None else choose("link", link, LINKS)
    if link not in chosen.links:
        raise OptionError(
            f"link={link!r} does not apply to family={family!r}. Choose one of {chosen.links}."
        )
    if inflated and not chosen.discrete:
        raise OptionError(
            f"zero_inflation needs a family of counts or proportions, not family={family!r}."
        )
    return _shared(family, link, inflated)
