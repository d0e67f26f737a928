"""A statistic for sparse data, and its moments given the estimates (Deng 2001, section 3.3).

The estimates absorb the part of the rows' slopes that the covariates explain. With t what is then
left of each row's centred term, e = y - mu and H the hat matrix,

    mean = sum of E u - (1/2) sum of H_ii E[t e^2] / V,

and the variance and the third cumulant are the sums of E t^2 and E t^3. The mean holds for any
link if the statistic has no slopes, and otherwise for the canonical link.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayeslong._typing import Array
from bayeslong.core import estimation
from bayeslong.engine.linalg import inverse_root
from bayeslong.engine.pointwise import row_blocks
from bayeslong.engine.predictors import weighted_gram
from bayeslong.errors import EstimationError
from bayeslong.gof.sparse.row_terms import Cells, RowTerms
from bayeslong.inference.estimate import Estimate
from bayeslong.regression.family_model import FamilyModel

#: A fitted variance below this is as good as none.
_NO_VARIANCE = 1e-8


class _HatMatrix:
    """The projection on the columns of W^(1/2) X, in which a weighted row counts many times."""

    def __init__(self, model: FamilyModel, estimate: Estimate) -> None:
        rows = model.rows
        self._matrix, self._repeats = (
            rows.working["mean"],
            1 if rows.weights is None else rows.weights,
        )
        self._weights = model.likelihood.weight(rows.trials, **model.predictors(estimate, rows))
        gram = weighted_gram(self._matrix, self._weights * self._repeats, self._matrix)
        root = inverse_root(gram + np.diag(estimation.penalty_diagonal(model.layout, estimate)))
        if root is None:
            raise EstimationError("The fit's information is singular, so it has no leverages.")
        self._root = root

    def diagonal(self) -> Array:
        """The leverage of one observation of each row."""
        blocks = (self._matrix[rows] @ self._root for rows in row_blocks(len(self._matrix)))
        return self._weights * np.concatenate([(block**2).sum(axis=1) for block in blocks])

    def residuals(self, values: Array) -> Array:
        """What the projection leaves of `values`."""
        scales = np.sqrt(self._weights)
        coefficients = self._root @ ((values * scales * self._repeats) @ self._matrix @ self._root)
        return values - scales * (self._matrix @ coefficients)


@dataclass(frozen=True)
class Statistic:
    """A statistic, its moments given the estimates, and its `unmodified` form.

    Attributes
    ----------
    size
        The number of observations.
    degenerate
        The number of rows with no fitted variance.
    """

    value: float
    mean: float
    variance: float
    skewness: float
    unmodified: float
    size: float
    df_resid: float
    degenerate: int

    @classmethod
    def of(
        cls,
        model: FamilyModel,
        estimate: Estimate,
        row_terms: Callable[[Cells], RowTerms],
        orthogonal: bool,
        df_adjusted: bool,
    ) -> "Statistic":
        """The sum of `row_terms`, without their parts that are linear in y if `orthogonal`."""
        cells, size, weights = Cells.of(model, estimate), model.observations, model.rows.weights
        terms, df, hat = row_terms(cells), size - estimate.df, _HatMatrix(model, estimate)

        def total(values: Any) -> float:
            values = np.broadcast_to(values, len(cells.y))
            return float(values.sum() if weights is None else values @ weights)

        slope, sd = 0.0 if orthogonal else terms.slope, cells.sign * np.sqrt(cells.variance)
        bias, square, cube = terms.moments(cells, hat.residuals(slope * sd) / sd)
        factor = df / size if df_adjusted else 1.0
        variance = factor * total(square)
        return cls(
            value=total(terms.expectation + slope * (cells.y - cells.mean) + terms.remainder),
            mean=total(terms.expectation - hat.diagonal() * bias / 2),
            variance=variance,
            skewness=factor * total(cube) / variance**1.5,
            unmodified=total(terms.unmodified),
            size=size,
            df_resid=df,
            degenerate=int((cells.variance < _NO_VARIANCE).sum()),
        )

    def z(self, version: int) -> float:
        """Standardised about its mean, about n, or about n - p, for versions 1, 2 and 3."""
        centre = (self.mean, self.size, self.df_resid)[version - 1]
        return float((self.value - centre) / np.sqrt(self.variance))
