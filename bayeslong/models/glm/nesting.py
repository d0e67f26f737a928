"""The tests of a GLM within another: its F test, and the covariances of its Wald test."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bayeslong._typing import Array
from bayeslong.core import estimation
from bayeslong.core.embedding import Embedding
from bayeslong.engine.linalg import inverse_root
from bayeslong.errors import EstimationError, OptionError
from bayeslong.families.catalogue import overdispersed
from bayeslong.inference.estimate import Estimate
from bayeslong.regression.nesting import FamilyNesting

if TYPE_CHECKING:
    from bayeslong.models.glm.model import GLM  # noqa: F401


class GLMNesting(FamilyNesting["GLM"]):
    """A GLM has every test, but the F test only if its variance has one scale.

    A quasi-likelihood has the F and Wald tests alone.
    """

    has_observed_information = True

    @property
    def has_likelihood(self) -> bool:
        return not self.model.likelihood.family.quasi

    @property
    def independent_rows(self) -> bool:
        """The scores of a family's limit are those for its first over-dispersed form."""
        likelihood, family = self.model.likelihood, self.model.likelihood.family
        is_first = family.limit is None or overdispersed(family.limit) == family
        return likelihood.has_information and is_first

    @property
    def _is_normal(self) -> bool:
        """Whether y, or log y, is normal."""
        family = self.model.likelihood.family
        return self.model.likelihood.plain and (family.of_logs or family).normal

    @property
    def tests(self) -> tuple[str, ...]:
        if not self.has_likelihood:
            return ("f", "wald")
        if not self.independent_rows:  # far from the null, the observed information can mislead
            return ("lr", "score", "wald")
        if self._is_normal:
            variance = self.model.designs["dispersion"]
            if len(variance.names) == 1 and not variance.offsets:
                return (*super().tests, "f")
        return super().tests

    def fixed_parts(self, null_fit: Any, embedding: Embedding) -> list[str]:
        if embedding.added_parts:
            raise OptionError(
                f"There is no score test for adding a {embedding.added_parts[0]} part to reach "
                f"this model ({self.model.likelihood.title}). Use test='lr'."
            )
        null = null_fit.model
        return [part for part in null.likelihood.optional if null.lacks(null_fit.estimate, part)]

    def f_statistic(self, fit: Any, ratio: float) -> tuple[float, float]:
        """The likelihood ratio is n log(RSS0 / RSS1), which gives (RSS0 - RSS1) / (RSS1 / df).

        That of a quasi-likelihood is the drop in the deviance.
        """
        if not self.has_likelihood:
            return ratio / fit.scale, fit.df_resid
        return float(np.expm1(ratio / self.model.observations)) * fit.df_resid, fit.df_resid

    def wald_covariance(
        self, estimate: Estimate, information: str | None
    ) -> tuple[Array, float | None]:
        if information == "observed":
            self.model.require_distribution("The observed information")
            return self._observed_root(estimate), None
        root, df_resid = super().wald_covariance(estimate, information)
        if df_resid and self._is_normal:
            # The fit's errors have Pearson's variance, with which this would be the F test. The
            # Wald test has the maximum-likelihood variance.
            return root * np.sqrt(df_resid / self.model.observations), None
        return root, df_resid

    def _observed_root(self, estimate: Estimate) -> Array:
        """A root of the inverse observed information, which is zero for parts on a boundary."""
        model, layout = self.model, self.model.layout
        information = model.objective()(layout.working(estimate.finite)).curvature()
        information = information + np.diag(estimation.penalty_diagonal(layout, estimate))
        interior = np.ones(len(information), bool)
        for part in model.likelihood.optional:
            interior[layout.slices[part]] = not model.lacks(estimate, part)
        root = inverse_root(information[np.ix_(interior, interior)])
        if root is None:
            raise EstimationError("The observed information is singular. Use test='lr'.")
        return np.eye(len(interior))[:, interior] @ root
