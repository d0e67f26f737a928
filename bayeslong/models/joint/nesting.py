"""When one joint model lies within another, and the polynomials whose degrees can be searched."""

from typing import TYPE_CHECKING, Any

import numpy as np

from bayeslong.core.embedding import PartColumns, RowOrder, not_nested
from bayeslong.core.nesting import Nesting, PolynomialVariable
from bayeslong.models.joint.visits import PARTS

if TYPE_CHECKING:
    from bayeslong.models.joint.model import JointModel  # noqa: F401


class JointNesting(Nesting["JointModel"]):
    """Joint models nest part by part, if they share their structure, visits and link."""

    def columns(self) -> dict[str, PartColumns]:
        """They are sorted by subject and time, and the correlation has a row for each pair."""
        working = self.model.rows.working
        return {part: PartColumns(*x) for part, x in zip(PARTS, working, strict=True)}

    def _paired_columns(self, smaller: Any, order: RowOrder) -> dict[str, PartColumns]:
        return smaller.nesting.columns()

    def _row_order(self, smaller: Any) -> RowOrder:
        larger = self.model
        if smaller.structure != larger.structure:
            raise not_nested(
                f"their structures differ ({smaller.structure} and {larger.structure})"
            )
        first, second = smaller.rows.panel, larger.rows.panel
        same = np.array_equal(first.starts, second.starts)
        if not same or not np.allclose(smaller.y[first.order], larger.y[second.order], atol=0):
            raise not_nested("their subjects, or the order of their visits, differ")
        return first.order[np.argsort(second.order)]

    def _added_parts(self, smaller: Any, order: RowOrder) -> list[str]:
        if smaller.gaussian.link.name != self.model.gaussian.link.name:
            raise not_nested("their links differ")
        return []

    def polynomials(self) -> dict[str, PolynomialVariable]:
        time, rows = self.model.time, self.model.rows
        return {
            "mean": PolynomialVariable(time, rows.panel.times, 8),
            "variance": PolynomialVariable(time, rows.panel.times, 3),
            "correlation": PolynomialVariable("lag", rows.pair_table.frame["lag"].to_numpy(), 3),
        }

    def degree_measures(self, fit: Any) -> dict[str, float]:
        """Pan and MacKenzie's (2003) BIC is per subject, and leaves out the constant log(2 pi)."""
        subjects = len(fit.model.rows.panel.sizes)
        kernel = fit.llf + fit.nobs / 2 * np.log(2 * np.pi)
        per_subject = (-2 * kernel + fit.edf * np.log(subjects)) / subjects
        return self.measures(fit) | {"bic_subject": per_subject}
