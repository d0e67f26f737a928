"""A family with its link: the row-wise likelihood of every GLM-like model."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any, ClassVar, Self, cast

import numpy as np
import pytensor.tensor as pt

from bayeslong._options import choose
from bayeslong._typing import Array, Tensor
from bayeslong.engine.pointwise import Pointwise
from bayeslong.engine.predictors import PredictorObjective, RowwiseObjective
from bayeslong.errors import OptionError
from bayeslong.families.catalogue import EVERY_FAMILY
from bayeslong.families.distribution import Distribution
from bayeslong.families.family import Family
from bayeslong.families.fitted import FamilyDistribution
from bayeslong.families.links import LINKS, Link
from bayeslong.families.support import Support

#: Arrays or numbers by name: the data of some rows, or their predictors, matrices or offsets.
Named = Mapping[str, Any]


@dataclass(frozen=True)
class Likelihood:
    """The distribution of a response, given a linear predictor for each of its `parts`.

    ``mean`` is on the link's scale, ``dispersion`` is the log of the family's dispersion, and
    ``shape`` is on the scale that the family's `Shape` states. Subclasses add a ``zero`` part,
    censoring, or the logits of categories. Get one from `of`, so that its linked functions are
    shared.

    Attributes
    ----------
    inflated, hurdle, censored
        Whether it is one of those subclasses.
    data_names
        What the density needs to know of each row, besides its predictors.
    wide
        The parts that have a predictor for each logit, shaped (rows, logits). Their coefficients
        are those of the first logit, then those of the second, and so on.
    """

    family: Family
    link: Link

    inflated: ClassVar[bool] = False
    hurdle: ClassVar[bool] = False
    censored: ClassVar[bool] = False
    data_names: ClassVar[tuple[str, ...]] = ("y", "trials")
    wide: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def of(cls, family: Family, link: Link) -> Self:
        """The one shared likelihood with these pieces, whether or not the family lists the link."""
        return _shared(cast(Hashable, cls), family, link)

    def __reduce__(self) -> tuple[Any, tuple[Any, ...]]:
        return _shared, (type(self), self.family, self.link)

    # Its parts.

    @property
    def parts(self) -> tuple[str, ...]:
        """The sets of coefficients, in the order of the parameters."""
        family = self.family
        return ("mean", *["dispersion"] * bool(family.dispersion), *["shape"] * bool(family.shape))

    @property
    def predictors(self) -> tuple[str, ...]:
        """The numbers that `density` takes for each row, each linear in one part's coefficients."""
        return self.parts

    def part_of(self, predictor: str) -> str:
        """The part whose coefficients one of the `predictors` uses."""
        return predictor

    def predictor(self, part: str, matrix: Any, coefficients: Any, offset: Any) -> Any:
        """One part's predictor, from arrays or from tensors."""
        if part not in self.wide:
            return matrix @ coefficients + offset
        return (coefficients.reshape((-1, matrix.shape[1])) @ matrix.T + offset).T

    @property
    def _limits(self) -> dict[str, Family]:
        shape = self.family.shape
        limits = {"dispersion": self.family.limit, "shape": shape and shape.limit}
        return {part: family for part, family in limits.items() if family}

    @property
    def optional(self) -> tuple[str, ...]:
        """The predictors that leave a simpler likelihood when they are minus infinity."""
        return tuple(self._limits)

    def without(self, *parts: str) -> "Likelihood":
        """The simpler likelihood that lacks some of the `optional` parts, or the zero part."""
        family = next((self._limits[x] for x in parts if x in self._limits), self.family)
        return (Likelihood if "zero" in parts and "zero" in self.parts else self).of(
            family, self.link
        )

    def can_lack(self, part: str, y: Array) -> bool:
        """Whether the likelihood `without` an optional part can give these responses."""
        support = self.without(part).support
        return support.has_trials or not support.excludes(y).any()

    # What is true of it.

    @property
    def support(self) -> Support:
        return self.family.support

    @property
    def plain(self) -> bool:
        """Whether it is the family's own density, with no zero part, censoring or categories."""
        return type(self) is Likelihood

    @property
    def has_information(self) -> bool:
        """Whether `natural_density` describes it, but for zero inflation.

        Score tests can then sum the expected information over the support.
        """
        return (self.plain or self.inflated) and self.family.shape is None

    @property
    def linear(self) -> bool:
        """Whether y is normal, with the mean's predictor as its mean."""
        return self.plain and self.family.normal and self.link.name == "identity"

    @property
    def valid(self) -> tuple[float, float]:
        """The open range of the mean's predictor in which the density exists."""
        return self.link.preimage(*self.family.mu_range)

    @property
    def noun(self) -> str:
        return self.family.noun

    @property
    def title(self) -> str:
        return f"{self.noun[0].upper()}{self.noun[1:]}, {self.link.name} link"

    @property
    def meanings(self) -> dict[str, tuple[str, str]]:
        """For each part but the mean, the name of what it models, and its predictor in words."""
        dispersion, shape = self.family.dispersion, self.family.shape
        meanings = {"dispersion": (dispersion, f"log({dispersion})")} if dispersion else {}
        return meanings | ({"shape": (shape.name, shape.scale)} if shape else {})

    def natural(self, part: str, predictor: Any) -> Array:
        """What a part other than the mean models, on its own scale."""
        with np.errstate(over="ignore"):
            if part == "shape" and self.family.shape:
                return self.family.shape.natural(predictor)
            return 1 / (np.exp(-predictor) + (part == "zero"))

    # Its density.

    def _index(self, trials: Tensor, shape: Tensor) -> Tensor:
        return self.family.shape.index(shape) if self.family.shape else trials

    def _logp(self, form: Any, y: Tensor, trials: Tensor, **values: Tensor) -> Tensor:
        """The log-density, where `form` is the family's ``logp`` or its ``kernel``."""
        index, d = self._index(trials, values.get("shape")), pt.exp(values.get("dispersion", 0.0))
        return form(y, index, self.link, values["mean"], d)

    def logp(self, y: Tensor, trials: Tensor, mean: Tensor, **others: Tensor) -> Tensor:
        """The log-density, as a PyTensor expression of the data and the predictors of the parts."""
        return self._logp(self.family.logp, y, trials, mean=mean, **others)

    @cached_property
    def density(self) -> Pointwise:
        """`logp` and its derivatives, of the `data_names` and the `predictors`."""
        return Pointwise(self.logp, (*self.data_names, *self.predictors))

    def arguments(self, data: Named, predictors: Named) -> dict[str, Any]:
        """What `density` takes, given the rows' `data` and the `predictors` of the parts."""
        return {**data, **predictors}

    def by_predictor(self, data: Named, matrices: Named, offsets: Named) -> tuple[Named, Named]:
        """The matrix and the offset of each of the `predictors`, from those of the parts."""
        return matrices, offsets

    def objective(
        self, data: Named, matrices: Named, offsets: Named, weights: Array | None
    ) -> RowwiseObjective:
        """The log-likelihood of the coefficients of the `predictors` that `data` does not hold."""
        moving = {name: matrices[name] for name in self.predictors if name not in data}
        return PredictorObjective(self.density, moving, offsets, data, weights, self.part_of)

    @cached_property
    def separated(self) -> tuple[Pointwise, Pointwise]:
        """`density` as a sum: the family's kernel, and its terms in ``y`` and ``dispersion``."""

        def response_terms(y: Tensor, dispersion: Tensor) -> Tensor:
            return self.family.response_terms(y, pt.exp(dispersion))

        kernel = Pointwise(
            lambda **values: self._logp(self.family.kernel, **values),
            (*self.data_names, *self.predictors),
        )
        if "zero" in self.parts:
            return kernel, self.without("zero").separated[1]
        return kernel, Pointwise(response_terms, ("y", "dispersion"))

    @cached_property
    def natural_density(self) -> Pointwise:
        """The family's own density, of ``y``, ``trials``, ``mean`` and the dispersion ``d``.

        It can be differentiated by ``d`` at zero, as score tests need.
        """

        def logp(y: Tensor, trials: Tensor, mean: Tensor, d: Tensor) -> Tensor:
            return self.family.logp(y, trials, self.link, mean, d)

        return Pointwise(logp, ("y", "trials", "mean", "d"))

    # Its moments and its distribution.

    @cached_property
    def inverse_link(self) -> Pointwise:
        """The family's parameter mu, of ``mean``. The mean of y is `expectation`."""
        return Pointwise(lambda mean: self.link.mean(mean), ("mean",))

    def _moments(self, trials: Tensor, **values: Tensor) -> tuple[Tensor, Tensor]:
        index, d = self._index(trials, values.get("shape")), pt.exp(values.get("dispersion", 0.0))
        parameters = index, self.link.mean(values["mean"]), d
        return self.family.mean(*parameters), self.family.variance(*parameters)

    @cached_property
    def expectation(self) -> Pointwise:
        """The mean of y, of ``trials`` and the `parts`."""
        return Pointwise(lambda **values: self._moments(**values)[0], ("trials", *self.parts))

    @cached_property
    def variance(self) -> Pointwise:
        """The variance of y, of ``trials`` and the `parts`."""
        return Pointwise(lambda **values: self._moments(**values)[1], ("trials", *self.parts))

    def response_mean(self, trials: Any, **predictors: Any) -> Array:
        """What ``predict`` gives: the mean of y, or the probability of each category."""
        return self.expectation(trials=trials, **predictors)

    def weight(self, trials: Any, **predictors: Any) -> Array:
        """Each row's working weight, as in iteratively reweighted least squares.

        For a `plain` likelihood of an orthogonal family, it is the information of ``mean``.
        """
        (slope,) = self.expectation.derivatives([("mean",)], trials=trials, **predictors)
        variance = self.variance(trials=trials, **predictors)
        with np.errstate(all="ignore"):
            return np.where(variance > 0, slope * (slope / variance), 0.0)

    @cached_property
    def _shape_index(self) -> Pointwise:
        return Pointwise(lambda shape: self._index(None, shape), ("shape",))

    def at(self, trials: Any, **predictors: Any) -> Any:
        """The `Distribution` of each row, at given predictors of the `parts`."""
        d, omega = (
            self.natural(part, predictors[part]) if part in self.parts else 0.0
            for part in ("dispersion", "zero")
        )
        shape = self._shape_index(**predictors) if self.family.shape else None
        parameters = self.family, trials, self.inverse_link(**predictors), d, omega, shape
        return RegressionDistribution(*parameters, likelihood=self, predictors=predictors)

    def of_observed(self, data: Named, predictors: Named) -> Distribution:
        """The distribution of the responses in `data`, as they were recorded."""
        return self.at(data["trials"], **predictors)


@dataclass(frozen=True)
class RegressionDistribution(FamilyDistribution):
    """A family's distribution that keeps its linear predictors, for accuracy in the tails."""

    likelihood: Likelihood = field(kw_only=True)
    predictors: Named = field(kw_only=True)

    def unit_deviance(self, y: Array) -> Array:
        """Every part but the mean stays as it is, except that a hurdle's zeros are foretold."""
        likelihood, family = self.likelihood, self.family
        values = {"y": y, "trials": self.trials, **self.predictors}
        unlinked = likelihood.of(family, LINKS["identity"])
        best = {"mean": family.saturated_mu(y, self.index, self.d)}
        if likelihood.hurdle:
            best["zero"] = np.where(y == 0, np.inf, -np.inf)
        saturated = unlinked.density(**values | best)
        return 2 * np.maximum(saturated - likelihood.density(**values), 0.0)

    def unscaled(self) -> "RegressionDistribution":
        """With a constant scale taken as one, as in R's ``glm``."""
        if not (self.likelihood.plain and self.family.dispersion_is_scale) or np.ptp(self.d) > 0:
            return self
        return self.likelihood.at(self.trials, **{**self.predictors, "dispersion": 0.0})


@cache
def _shared(kind: Any, family: Family, link: Link) -> Any:
    return kind(EVERY_FAMILY[family.name], link)


def likelihood(family: str, link: str | None = None) -> Likelihood:
    """The plain likelihood with these names; `link` defaults to the family's usual one."""
    chosen = EVERY_FAMILY[choose("family", family, EVERY_FAMILY)]
    link = chosen.links[0] if link is None else choose("link", link, LINKS)
    if link not in chosen.links:
        raise OptionError(
            f"link={link!r} does not apply to family={family!r}. Choose one of {chosen.links}."
        )
    return Likelihood.of(chosen, LINKS[link])
