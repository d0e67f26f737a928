"""Working correlations that the user fixes, and those of counts whose means change over time."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from bayeslong._typing import Array, Indices
from bayeslong.design.panel import Panel
from bayeslong.errors import DataError, OptionError
from bayeslong.models.marginal.correlation import SINGULAR, TITLES, PairWeights, WorkingCorrelation

#: A fixed matrix may miss symmetry and a unit diagonal by this much.
_ROUNDING = 1e-8
#: A non-stationary parameter is kept under this share of its bound, where matrices are singular.
_INSIDE = 0.99


def fixed_matrix(value: Any) -> list[list[float]]:
    """The option ``correlation`` as plain data, if it is a correlation matrix."""
    try:
        matrix = np.array(value, dtype=float)
    except (TypeError, ValueError):
        matrix = np.zeros(())
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or not matrix.size:
        raise OptionError(
            f"correlation must be one of {', '.join(map(repr, TITLES))}, or a square matrix of "
            f"numbers with a row for each visit, not this {type(value).__name__}."
        )
    labels = value.index if isinstance(value, pd.DataFrame) else pd.RangeIndex(0)
    if labels.dtype.kind in "iufmM" and not labels.is_monotonic_increasing:
        raise OptionError("The rows of the fixed correlation must be in order of time. Sort them.")
    wanted = np.where(np.eye(len(matrix), dtype=bool), 1.0, matrix.T)
    if len(wrong := np.argwhere(~(np.abs(matrix - wanted) <= _ROUNDING))):
        row, column = wrong[0]
        raise OptionError(
            f"The fixed correlation has {matrix[row, column]:g} in row {row + 1} and column "
            f"{column + 1}, but it must be finite and symmetric, with ones on its diagonal. Divide "
            "a covariance matrix by the products of its standard deviations."
        )
    if (smallest := np.linalg.eigvalsh(matrix).min()) <= SINGULAR:
        raise OptionError(
            f"The fixed correlation is not positive definite: its smallest eigenvalue is "
            f"{smallest:.3g}. Move its correlations towards zero."
        )
    return matrix.tolist()


@dataclass(frozen=True)
class FixedCorrelation(WorkingCorrelation):
    """An unstructured correlation that is given, with a row of `matrix` for each step in use."""

    matrix: Array = field(kw_only=True)

    estimated: ClassVar[bool] = False

    @classmethod
    def of(cls, matrix: Array, panel: Panel, steps: Indices, weights: PairWeights | None) -> Self:
        """`matrix` may also have rows for steps of the grid that nobody attended."""
        used = np.unique(steps)
        if len(matrix) == used[-1] + 1:
            matrix = matrix[np.ix_(used, used)]
        if len(matrix) != len(used):
            raise DataError(
                f"The fixed correlation has {len(matrix)} rows, but the data have {len(used)} "
                "distinct visits. Give a row and a column for each, in order of time."
            )
        return cls("unstructured", panel, steps, weights, matrix=matrix)

    def of_rows(self, panel: Panel) -> Self:
        used = np.isin(self._distinct_steps, self.steps[panel.order])
        return replace(super().of_rows(panel), matrix=self.matrix[np.ix_(used, used)])

    def estimate(self, residuals: Array, scale: float) -> Array:
        if self.name == "independence":
            return np.zeros(0)
        return self.matrix[divmod(self._classes[3], len(self.matrix))]


@dataclass(frozen=True)
class NonStationaryCorrelation(WorkingCorrelation):
    """The correlations of counts that pass on a share rho of earlier events (Nadarajah 2016).

    For visits u < t they are rho^(t - u) sqrt(mu_u / mu_t) under "ar1", and rho mu_1 /
    sqrt(mu_u mu_t) under "exchangeable", where mu_1 is the mean at the subject's first visit.
    """

    means: Array = field(kw_only=True)

    stationary: ClassVar[bool] = False

    def at_means(self, means: Array) -> Self:
        return replace(self, means=means)

    def of_rows(self, panel: Panel) -> Self:
        return replace(super().of_rows(panel), means=self.means[panel.order])

    @cached_property
    def _loadings(self) -> Array:
        """The square root of mu_1 / mu_t."""
        return np.sqrt(self.means[self.panel.starts[self.panel.codes]] / self.means)

    def _multiplier(self, one: Indices, other: Indices) -> Array:
        """The correlation of two sorted rows, over the stationary one."""
        later, earlier = (self._loadings[f(one, other)] for f in (np.maximum, np.minimum))
        if self.name == "ar1":
            return later / earlier
        return np.where(one == other, 1.0, later * earlier)

    def of_pairs(self, alpha: Array, one: Indices, other: Indices) -> Array:
        return super().of_pairs(alpha, one, other) * self._multiplier(one, other)

    def _pattern_keys(self) -> Indices:
        return self.panel.codes

    def bounds(self) -> tuple[float, float]:
        """The range in which no visit inherits more events than its mean allows."""
        if self.name != "ar1":
            return 0.0, float(self._loadings.max() ** -2)
        later = np.flatnonzero(self._gaps)
        ratios = self.means[later] / self.means[later - 1]
        return 0.0, float((ratios ** (1 / self._gaps[later])).min(initial=1.0))

    def is_positive_definite(self, alpha: Array) -> bool:
        return bool(((alpha >= 0) & (alpha < self.bounds()[1])).all())

    def estimate(self, residuals: Array, scale: float) -> Array:
        if self.name == "independence":
            return np.zeros(0)
        if self.name == "ar1":
            pairs = self._classes[:2]
            expected = np.sum(self._pair_weights(*pairs) * self._multiplier(*pairs))
        else:
            expected = self._sums_over_all_pairs(self._loadings).sum()
        rho = self.products(residuals)[0].sum() / (scale * expected)
        return np.clip([rho], 0.0, _INSIDE * self.bounds()[1])

    def notes(self, alpha: Array) -> list[str]:
        highest = _INSIDE * self.bounds()[1]
        if all(0 < rho < highest for rho in alpha):
            return []
        return [
            f"The non-stationary correlation was held at {alpha[0]:.3g}, since these means allow "
            f"only values from 0 to {highest:.3g}. Robust errors remain valid; stationary=True may "
            "be more precise."
        ]
