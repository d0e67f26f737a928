"""The design of a tilt, which has no intercept."""

from dataclasses import dataclass, replace

import formulaic
import numpy as np

from bayeslong._typing import Array
from bayeslong.design.expressions import Scope
from bayeslong.design.formula import Formula
from bayeslong.design.matrix import Design
from bayeslong.design.table import Table


class TiltDesign(Design):
    """Columns coded as beside an intercept, without that intercept, which phi absorbs.

    The centred matrix times `transform` is orthonormal in units of one over `unit`.
    """

    def __init__(self, formula: Formula, scope: Scope) -> None:
        terms = [*formulaic.Formula("1"), *(term for term in formula.plain if str(term) != "1")]
        super().__init__(replace(formula, plain=formulaic.SimpleFormula(terms)), scope)

    def learn(self, table: Table, *, unit: float = 1.0) -> Array:
        matrix = super().learn(table)
        self.names, self.transform = self.names[1:], self.transform[1:, 1:] / unit
        self.terms = {term: where - 1 for term, where in self.terms.items() if where[0] > 0}
        self.blocks = [
            replace(block, columns=block.columns - 1, penalised=block.penalised - 1)
            for block in self.blocks
        ]
        return matrix[:, 1:]


@dataclass(frozen=True)
class TiltRows:
    """Centred columns and offset, times the response's scale: they tilt a standardised response."""

    matrix: Array
    offset: Array | float

    def eta(self, coefficients: Array) -> Array:
        return self.matrix @ coefficients[: self.matrix.shape[1]] + self.offset


def is_indicator(columns: Array) -> bool:
    """Whether these columns mark the levels of a factor against its baseline."""
    return bool(np.isin(columns, (0.0, 1.0)).all() and columns.sum(axis=1).max() <= 1)
