"""A model whose parameters end with the variances of some random effects."""

from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from bayeslong._messages import listing
from bayeslong._options import enforce_limit, whole_number
from bayeslong._typing import Array
from bayeslong.core.layout import parameter_vector
from bayeslong.core.model import Model
from bayeslong.core.priors import Priors
from bayeslong.errors import OptionError
from bayeslong.inference.estimate import Estimate
from bayeslong.random_effects import priors as variance_priors
from bayeslong.random_effects.components import VarianceComponents


def quadrature_option(points: Any) -> int:
    """The number of points of adaptive quadrature, checked."""
    points, remedy = whole_number("quadrature", points), "25 points are nearly always enough."
    enforce_limit("QUADRATURE_POINTS", points, "quadrature", remedy)
    return points


class ModelWithVariances(Model):
    """The names and the priors of the parameters in `components`, of which there may be none."""

    @property
    @abstractmethod
    def components(self) -> VarianceComponents:
        """The standard deviations and correlations, which follow the parameters of `layout`."""

    def terms(self) -> dict[str, list[str]]:
        terms = dict(super().terms())
        for name in self.components.names:
            terms.setdefault(name.partition("|")[0], []).append(name)
        return terms

    def variance_parameters(self, estimate: Estimate) -> Array:
        """The standard deviations and correlations of `estimate`."""
        return estimate.finite[len(estimate.names) - len(self.components.names) :]

    @property
    def _prior_scales(self) -> dict[str, float]:
        """For each part, that of the default prior on the standard deviation of an intercept."""
        return {part: scale for part, (_, scale) in self.learned["priors"].items()}

    def _other_priors(self) -> dict[str, str]:
        return variance_priors.default_texts(self.components, self._prior_scales)

    @cached_property
    def priors(self) -> Priors:
        given = variance_priors.expanded(self.user_priors, self.components)
        priors = Priors(given, self.layout, self._other_priors())
        self.variance_priors(priors)  # so that one on the wrong range is refused at once
        return priors

    def variance_priors(self, priors: Priors) -> variance_priors.VariancePriors:
        return variance_priors.VariancePriors(self.components, self._prior_scales, priors.chosen)

    def _checked_parameters(self, params: Any) -> Estimate:
        """A user's parameters, checked."""
        components = self.components
        names = self.layout.names + components.names
        estimate = Estimate(names, parameter_vector(params, names), np.empty(0), None, 0, True)
        values = self.variance_parameters(estimate)
        if (values[: components.width] < 0).any():
            raise OptionError(f"In params, {listing(components.sds)} must be 0 or more.")
        if np.linalg.eigvalsh(components.correlation(values)).min(initial=0.0) < -1e-8:
            raise OptionError(
                f"In params, {listing(components.correlations)} do not form a correlation matrix."
            )
        return estimate
