"""Likelihoods with a zero part: zero inflation (Lambert 1992) and hurdles (Mullahy 1986)."""

from dataclasses import replace
from typing import Any

import pytensor.tensor as pt

from bayeslong._typing import Tensor
from bayeslong.families.likelihood import Likelihood
from bayeslong.families.support import Support


class _WithZeros(Likelihood):
    """A response is zero with the probability whose logit is ``zero``, or else the family's."""

    @property
    def parts(self) -> tuple[str, ...]:
        return (*super().parts, "zero")

    def _moments(self, trials: Tensor, **values: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = super()._moments(trials, **values)
        at_risk = pt.sigmoid(-values["zero"])
        return at_risk * mean, at_risk * (variance + pt.sigmoid(values["zero"]) * mean * mean)


class ZeroInflated(_WithZeros):
    """Structural zeros, besides those of the family."""

    inflated = True

    @property
    def optional(self) -> tuple[str, ...]:
        return (*super().optional, "zero")

    @property
    def noun(self) -> str:
        return f"zero-inflated {self.family.noun}"

    @property
    def meanings(self) -> dict[str, tuple[str, str]]:
        share = "share of structural zeros"
        return super().meanings | {"zero": (share, f"logit({share})")}

    def _logp(self, form: Any, y: Tensor, trials: Tensor, **values: Tensor) -> Tensor:
        logp, zero = super()._logp(form, y, trials, **values), values["zero"]
        # At y = 0 the density is (e^zero + f) / (1 + e^zero); the larger term is factored out.
        is_zero = pt.eq(y, 0)
        structural = pt.and_(is_zero, zero > logp)
        larger, smaller = pt.switch(structural, zero, logp), pt.switch(structural, logp, zero)
        ratio = is_zero * pt.exp(pt.switch(is_zero, smaller - larger, 0.0))
        return larger + pt.log1p(ratio) - pt.softplus(zero)


class Hurdle(_WithZeros):
    """Every zero comes from the zero part, and `family` is that of the positive responses."""

    hurdle = True

    @property
    def support(self) -> Support:
        if self.family.parent is not None:
            return self.family.parent.support
        rule = "under a hurdle the response must be 0 or more. Correct it."
        return replace(self.family.support, low=0.0, closed=True, rule=rule)

    @property
    def noun(self) -> str:
        return f"hurdle {(self.family.parent or self.family).noun}"

    @property
    def meanings(self) -> dict[str, tuple[str, str]]:
        return super().meanings | {"zero": ("share of zeros", "logit(share of zeros)")}

    def _logp(self, form: Any, y: Tensor, trials: Tensor, **values: Tensor) -> Tensor:
        # A zero is given the density of a one, which is finite, and is then left out.
        is_zero, zero = pt.eq(y, 0), values["zero"]
        positive = super()._logp(form, y + is_zero, trials, **values)
        return (1.0 - is_zero) * positive - pt.softplus(pt.switch(is_zero, -zero, zero))
