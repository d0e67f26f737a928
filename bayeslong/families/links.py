"""Link functions. Each gives the logarithms that densities need, in a form stable in the tails."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from scipy import special

from bayeslong._typing import Array, Tensor

Transform = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Link:
    """A link g, with mean = g^-1(eta).

    Attributes
    ----------
    apply
        g itself, on arrays, for starting values.
    mean, log_mean, log_complement
        The mean, its log and the log of one minus it, as PyTensor functions of eta.
    """

    name: str
    apply: Callable[[Array], Array]
    mean: Transform
    log_mean: Transform
    log_complement: Transform

    def __reduce__(self) -> tuple[Callable[[str], "Link"], tuple[str]]:
        return _named, (self.name,)

    @property
    def reciprocal(self) -> bool:
        """Whether the mean is infinite at eta = 0."""
        return self.name in ("inverse", "inverse_squared")

    def preimage(self, low: float, high: float) -> tuple[float, float]:
        """The open range of eta in which the mean lies between `low` and `high`."""
        if low < 0 or self.name in ("logit", "probit", "cloglog"):
            return -np.inf, np.inf
        with np.errstate(divide="ignore"):
            lower, upper = sorted(float(self.apply(np.array(x))) for x in (low, high))
        return lower, upper


def _log_normal_cdf(x: Tensor) -> Tensor:
    # The far tail is a series: erfcx would serve, but its higher derivatives cancel badly.
    far = x < -20.0
    tail, near = pt.switch(far, x, -20.0), pt.switch(far, 0.0, x)
    t = 1.0 / tail**2
    series = t * (-1.0 + t * (3.0 + t * (-15.0 + t * (105.0 + t * (-945.0 + t * 10395.0)))))
    asymptote = -0.5 * tail**2 - pt.log(-tail * np.sqrt(2 * np.pi)) + pt.log1p(series)
    return pt.switch(far, asymptote, pt.log(0.5 * pt.erfc(-near / np.sqrt(2.0))))


def _log_cloglog_mean(eta: Tensor) -> Tensor:
    low = eta < -12.0
    rate = pt.exp(pt.clip(eta, -12.0, 6.0))
    return pt.switch(low, eta - 0.5 * pt.exp(pt.switch(low, eta, 0.0)), pt.log(-pt.expm1(-rate)))


LINKS = {
    link.name: link
    for link in (
        Link("identity", lambda mu: mu, lambda eta: eta, pt.log, lambda eta: pt.log1p(-eta)),
        Link("log", np.log, pt.exp, lambda eta: eta, lambda eta: pt.log(-pt.expm1(eta))),
        Link(
            "inverse",
            lambda mu: 1.0 / mu,
            lambda eta: 1.0 / eta,
            lambda eta: -pt.log(eta),
            lambda eta: pt.log1p(-1.0 / eta),
        ),
        Link(
            "inverse_squared",
            lambda mu: 1.0 / mu**2,
            lambda eta: 1.0 / pt.sqrt(eta),
            lambda eta: -0.5 * pt.log(eta),
            lambda eta: pt.log1p(-1.0 / pt.sqrt(eta)),
        ),
        Link(
            "logit",
            special.logit,
            pt.sigmoid,
            lambda eta: -pt.softplus(-eta),
            lambda eta: -pt.softplus(eta),
        ),
        Link(
            "probit",
            special.ndtri,
            lambda eta: 0.5 * pt.erfc(-eta / np.sqrt(2.0)),
            _log_normal_cdf,
            lambda eta: _log_normal_cdf(-eta),
        ),
        Link(
            "cloglog",
            lambda mu: np.log(-np.log1p(-mu)),
            lambda eta: -pt.expm1(-pt.exp(eta)),
            _log_cloglog_mean,
            lambda eta: -pt.exp(eta),
        ),
    )
}


def _named(name: str) -> Link:
    return LINKS[name]
