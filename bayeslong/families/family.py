"""What a family states about itself. docs/architecture.md has the recipe for a new one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from bayeslong._typing import Array, Tensor
from bayeslong.engine.pointwise import Pointwise
from bayeslong.families.links import LINKS, Link
from bayeslong.families.support import Support

#: SciPy's distribution, or any object with its ``cdf``, ``sf``, ``ppf`` and, if its support is
#: closed, ``pmf``; and the arguments that follow the first in those methods.
Probabilities = tuple[Any, tuple[Any, ...]]

#: Below this dispersion SciPy's mixed distributions lose accuracy, and equal their limits anyway.
NEGLIGIBLE_DISPERSION = 1e-9


@dataclass(frozen=True)
class Shape:
    """A further parameter that is estimated, as the predictor of a constant part ``shape``.

    Attributes
    ----------
    name, scale
        What the parameter is called, and what the predictor is in terms of it.
    index, natural
        From the predictor to the family's `index`, in PyTensor; and to the parameter, on arrays.
    typical
        A predictor from which to start, which is also the centre of its prior.
    limit, absence
        The family that this one becomes at minus infinity, and what the data then show no sign of.
    highest
        The predictor above which a maximum is spurious, for the family's `runaway` reason.
    """

    name: str
    scale: str
    index: Callable[[Tensor], Tensor]
    natural: Callable[[Array], Array]
    typical: float
    limit: "Family"
    absence: str
    highest: float = np.inf


class Family(ABC):
    """A distribution with a parameter `mu`, which the link models, and perhaps a dispersion `d`.

    A third parameter, `index`, is the number of trials if the family has trials, and `mu` is then
    the probability of success. If it has a `shape`, it is that parameter. Others ignore it. The
    optional attributes are False or None by default, which is always right, and at worst slower.

    Attributes
    ----------
    name, noun
        What users pass as ``family=``, and what a sentence calls the family.
    links
        The links that apply, the default first.
    support
        The values of the response.
    dispersion
        What `d` is called, if the family has one. A larger `d` means more spread.
    limit
        The family that this one becomes at d = 0, if that can be an estimate.
    shape
        A further parameter that is estimated, if the family has one.
    parent
        The family of which this one is the zero-truncated form.
    of_logs
        The family of log y, whose `mu` is the log of this one's, if that is a simpler one.
    orthogonal
        Whether `mu` is the mean, and at any fixed `d` the family is an exponential one. The
        expected information of `mu` is then 1 / variance, and `d` is orthogonal to it.
    canonical_link
        The link under which that expected information equals the observed one.
    dispersion_is_scale
        Whether the family is `orthogonal` with a variance of d V(mu). As in R's ``glm``, `d` is
        then estimated by Pearson's statistic for standard errors, and left out of residuals.
    normal
        Whether the log-density is a parabola in `mu`.
    independent_events
        Whether y counts independent events, as the tests of fit for sparse data assume.
    separable
        Whether `response_terms` are costly, and best worked out once for each distinct y.
    censorable
        Whether it states `log_tail`, so that its responses may be censored.
    ordered
        Whether its responses are categories in an order.
    quasi
        Whether only its mean and its variance, up to a scale, are to be trusted.
    runaway
        If its dispersion or shape can run to an end of its range, why a fit then has not converged.
    """

    name: ClassVar[str]
    noun: ClassVar[str]
    links: ClassVar[tuple[str, ...]]
    support: ClassVar[Support]
    dispersion: ClassVar[str | None] = None
    limit: ClassVar["Family | None"] = None
    shape: ClassVar[Shape | None] = None
    parent: ClassVar["Family | None"] = None
    of_logs: ClassVar["Family | None"] = None
    orthogonal: ClassVar[bool] = False
    canonical_link: ClassVar[str | None] = None
    dispersion_is_scale: ClassVar[bool] = False
    normal: ClassVar[bool] = False
    independent_events: ClassVar[bool] = False
    separable: ClassVar[bool] = False
    censorable: ClassVar[bool] = False
    ordered: ClassVar[bool] = False
    quasi: ClassVar[bool] = False
    runaway: ClassVar[str] = ""

    # What a family states.

    @abstractmethod
    def logp(self, y: Tensor, index: Tensor, link: Link, eta: Tensor, d: Tensor, /) -> Tensor:
        """The log-density, with all its constants, where `mu` is ``link.mean(eta)``."""

    @abstractmethod
    def mean(self, index: Tensor, mu: Tensor, d: Tensor, /) -> Tensor:
        """The mean of y."""

    @abstractmethod
    def variance(self, index: Tensor, mu: Tensor, d: Tensor, /) -> Tensor:
        """The variance of y."""

    @abstractmethod
    def probabilities(self, index: Any, mu: Any, d: Any, /) -> Probabilities:
        """What gives tail probabilities and quantiles."""

    # What a family may restate.

    def draw(self, rng: np.random.Generator, index: Any, mu: Array, d: Any, /) -> Array:
        """One response for each element of `mu`."""
        distribution, arguments = self.probabilities(index, mu, d)
        return distribution.ppf(rng.random(np.shape(mu)), *arguments)

    def kernel(self, y: Tensor, index: Tensor, link: Link, eta: Tensor, d: Tensor, /) -> Tensor:
        """`logp` less `response_terms`."""
        return self.logp(y, index, link, eta, d)

    def response_terms(self, y: Tensor, d: Tensor) -> Tensor:
        """Terms of `logp` that depend on y and d alone, and vanish at y = 0."""
        return 0.0

    def log_tail(self, y: Tensor, side: Tensor, link: Link, eta: Tensor, d: Tensor) -> Tensor:
        """log P(Y <= y) where `side` is -1, and log P(Y > y) where it is 1, if `censorable`."""
        raise NotImplementedError

    def typical_mu(self, mean: float) -> float:
        """Roughly the `mu` that gives this mean for each trial: a start, and a prior's centre."""
        return mean

    def typical_dispersion(self, mean: float, variance: float) -> float:
        """Roughly the `d` of responses with these moments, as the centre of its prior."""
        return 0.1

    def saturated_mu(self, y: Array, index: Any, d: Any, /) -> Array:
        """The `mu` at which the density of each y is highest, which defines the deviance."""
        if self.orthogonal:
            return self.clipped(y / (index if self.support.has_trials else 1.0))
        low, high = self.mu_range

        def mu_at(t: Array) -> Array:
            if np.isinf(low):
                return np.sinh(t)
            return self.clipped(np.exp(t) if np.isinf(high) else high / (1 + np.exp(-t)))

        score = self.log_density.bind([("mu",)], ["mu"], {"y": y, "index": index, "d": d})
        t = np.zeros(len(y))
        for halving in range(1, 41):  # bisection of -50 < t < 50, to ten decimals
            t = t + np.sign(score(mu_at(t))[0]) * 50 * 0.5**halving
        return mu_at(t)

    def count_range(self, index: Any, mu: Any, d: Any, tail: float) -> tuple[Array, Array]:
        """The counts beyond which each tail holds less than exp(-`tail`).

        This is Bernstein's inequality, widened by the ratio of the variance to the mean, or to
        the variance at d = 0. It holds for tails that fall at least geometrically.
        """
        mean, variance = self.moments(index, mu, d)
        least = np.minimum(mean, self.moments(index, mu, 0.0)[1])
        inflation = (variance + 1e-300) / (least + 1e-300)
        half_width = np.sqrt(2 * tail * variance) + tail * (np.maximum(inflation, 1.0) - 2 / 3)
        first = np.maximum(np.floor(mean - half_width), self.support.low)
        return first, np.minimum(np.ceil(mean + half_width), self.support.highest(index))

    def mode(self, index: Any, mu: Any, d: Any, /) -> Array | None:
        """A count at or beside the peak of the probabilities, if they always have one peak."""
        return None

    # What follows from it.

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other)

    def __hash__(self) -> int:
        return hash(type(self))

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(self), ()  # without the linked functions

    @property
    def title(self) -> str:
        return self.noun[0].upper() + self.noun[1:]

    @property
    def discrete(self) -> bool:
        return self.support.discrete

    @property
    def mu_range(self) -> tuple[float, float]:
        """The open range of `mu`."""
        return min(self.support.low, 0.0), self.support.high

    def clipped(self, mu: Any, margin: float = 1e-50) -> Array:
        """`mu`, moved just inside `mu_range`."""
        low, high = self.mu_range
        return np.clip(mu, low + margin, np.nextafter(high, 0.0))

    @cached_property
    def log_density(self) -> Pointwise:
        """`logp` of ``y``, ``index``, ``mu`` and ``d``."""

        def logp(y: Tensor, index: Tensor, mu: Tensor, d: Tensor) -> Tensor:
            return self.logp(y, index, LINKS["identity"], mu, d)

        return Pointwise(logp, ("y", "index", "mu", "d"))

    @cached_property
    def _moments(self) -> list[Pointwise]:
        def of(moment: Callable[..., Tensor]) -> Pointwise:
            return Pointwise(lambda index, mu, d: moment(index, mu, d), ("index", "mu", "d"))

        return [of(self.mean), of(self.variance)]

    def moments(self, index: Any, mu: Any, d: Any) -> tuple[Array, Array]:
        """`mean` and `variance`, of arrays."""
        mean, variance = (x(index=index, mu=mu, d=d) for x in self._moments)
        return mean, np.maximum(variance, 0.0)

    @cached_property
    def mean_depends_on_dispersion(self) -> bool:
        index, mu, d = pt.dscalars(3)
        return d in ancestors([self.mean(index, mu, d)])
