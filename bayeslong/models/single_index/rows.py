"""The arrays of some rows of a single-index model."""

from functools import cached_property

from bayeslong._typing import Array
from bayeslong.random_effects.rows import MixedRows


class IndexRows(MixedRows):
    """Rows with their whitened covariates `z`. Their mean's matrix has zeros for the curve."""

    @cached_property
    def z(self) -> Array:
        return self.model.index_term.whitened(self.model.matrix("index", self.table))

    @cached_property
    def matrices(self) -> dict[str, Array]:
        matrices = dict(super().matrices)
        matrices["mean"] = matrices["mean"].copy(order="F")
        matrices["mean"][:, self.model.index_term.curve_columns] = 0.0
        return matrices
