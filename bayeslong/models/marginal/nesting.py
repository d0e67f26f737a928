"""The tests of a marginal model within another, and the ways of choosing its terms."""

from typing import TYPE_CHECKING, Any

from bayeslong._options import choose
from bayeslong.core.embedding import RowOrder, not_nested
from bayeslong.errors import OptionError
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
    def _scad_method(self) -> str:
        return "adjusted" if self.model.options["variant"] == "adjusted" else "el"
