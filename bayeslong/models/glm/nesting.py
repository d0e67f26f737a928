"""The tests of a GLM within another: its F test, and the covariances of its Wald test."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bayeslong._typing import Array
from bayeslong.core import estimation
from bayeslong.engine.linalg import inverse_root
from bayeslong.errors import EstimationError
from bayeslong.inference.estimate import Estimate
from bayeslong.regression.nesting import FamilyNesting

if TYPE_CHECKING:
    from bayeslong.models.glm.model import GLM  # noqa: F401


class GLMNesting(FamilyNesting["GLM"]):
    """A GLM has every test; the F test only if it is normal with a constant variance."""

    independent_rows = True
    has_observed_information = True

    @property
    def _is_normal(self) -> bool:
        return self.model.likelihood.family.normal

    @property
    def tests(self) -> tuple[str, ...]:
        if self._is_normal:
            variance = self.model.designs["dispersion"]
            if len(variance.names) == 1 and not variance.offsets:
                return (*super().tests, "f")
        return super().tests

    def f_statistic(self, fit: Any, ratio: float) -> tuple[float, float]:
        """The likelihood ratio is n log(RSS0 / RSS1), which gives (RSS0 - RSS1) / (RSS1 / df)."""
        return float(np.expm1(ratio / self.model.observations)) * fit.df_resid, fit.df_resid

    def wald_covariance(
        self, estimate: Estimate, information: str | None
    ) -> tuple[Array, float | None]:
        if information == "observed":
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
        for part in model.likelihood.parts[1:]:
            interior[layout.slices[part]] = not model.lacks(estimate, part)
        root = inverse_root(information[np.ix_(interior, interior)])
        if root is None:
            raise EstimationError("The observed information is singular. Use test='lr'.")
        return np.eye(len(interior))[:, interior] @ root
