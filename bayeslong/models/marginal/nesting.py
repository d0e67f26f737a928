"""The tests of a marginal model within another, and the ways of choosing its terms."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bayeslong._options import choose
from bayeslong._typing import Array
from bayeslong.core.embedding import RowOrder, not_nested
from bayeslong.errors import DataError, EstimationError, OptionError
from bayeslong.models.marginal.empirical import EmpiricalObjective
from bayeslong.models.marginal.profile import RatioSurface
from bayeslong.models.marginal.scad import GEESCAD, METHODS, EmpiricalSCAD, MarginalSCAD
from bayeslong.regression.nesting import FamilyNesting

if TYPE_CHECKING:
    from bayeslong.models.marginal.model import MarginalModel  # noqa: F401


class MarginalNesting(FamilyNesting["MarginalModel"]):
    """Without a likelihood there is only the Wald test, and fits are ranked by QIC."""

    def _added_parts(self, smaller: Any, order: RowOrder) -> list[str]:
        if ("dispersion" in smaller.designs) != ("dispersion" in self.model.designs):
            raise not_nested(
                "only one of them has a formula for the scale; give the other dispersion='~ 1'"
            )
        return super()._added_parts(smaller, order)

    @property
    def criteria(self) -> tuple[str, ...]:
        return ("qic",)

    def measures(self, fit: Any) -> dict[str, float]:
        return {"df": len(fit.params), "qic": float(fit.qic)}

    @property
    def _scad_method(self) -> str:
        return "gee"

    def scad_problem(self, method: str | None) -> MarginalSCAD:
        if self.model.layout.penalties:
            raise OptionError(
                "scad cannot be used with a spline that has its own penalty. Give a fixed basis, "
                "such as bs(x, df=5), which then stays or leaves as a whole."
            )
        method = self._scad_method if method is None else choose("method", method, METHODS)
        return (GEESCAD if method == "gee" else EmpiricalSCAD)(self.model, method)


class EmpiricalNesting(MarginalNesting):
    """Empirical likelihood has a ratio test too, from the larger model's estimating equations."""

    ratio_from_larger_fit = True

    @property
    def tests(self) -> tuple[str, ...]:
        return "wald", "lr"

    @property
    def criteria(self) -> tuple[str, ...]:
        return "qic", "aic", "bic"

    @cached_property
    def _plain_ratio(self) -> tuple[EmpiricalObjective, Array]:
        # The adjusted statistic is bounded, and so would favour the empty model.
        solution, estimate = self.model.solve_equations(None, "empirical likelihood")
        if not estimate.converged or self.model.layout.penalties:
            raise EstimationError("The criteria need a converged fit with no penalised spline.")
        return EmpiricalObjective(solution.equations, solution.inverse), solution.point

    def _statistic(self, smaller: Any) -> float:
        """This model's profile statistic of the hypothesis that it is the model `smaller`."""
        null = self.embedding(smaller).joint_subspace(self.model.layout, "likelihood ratio")
        surface = RatioSurface(*self._plain_ratio, null.contrast)
        return surface.test(list(range(len(null.contrast))), null.contrast @ null.origin)[0]

    def measures(self, fit: Any) -> dict[str, float]:
        """With the criteria of Variyath, Chen and Abraham (2010), if this model has a fit."""
        try:
            statistic = self._statistic(fit.model)
        except (DataError, EstimationError):
            statistic = np.nan
        size, log_subjects = len(fit.params), float(np.log(self.model.learned["subjects"]))
        criteria = {"aic": statistic + 2 * size, "bic": statistic + log_subjects * size}
        return super().measures(fit) | criteria

    @property
    def _scad_method(self) -> str:
        return "adjusted" if self.model.options["variant"] == "adjusted" else "el"
