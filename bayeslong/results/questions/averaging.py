"""Means and slopes, averaged over a reference grid."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from bayeslong._options import enforce_limit
from bayeslong._typing import Array
from bayeslong.design.reference_grid import ReferenceGrid
from bayeslong.design.table import Table
from bayeslong.errors import EstimationError
from bayeslong.inference.mean_function import RELATIVE_STEP, MeanFunction
from bayeslong.inference.uncertainty import DeltaMethod, Draws
from bayeslong.results.questions.quantities import Quantities, estimable, gaps_of_function

#: A block of the grid has about this many rows times terms.
_BLOCK_CELLS = 2_000_000
#: A slope that changes by this share when its step is doubled is that of a jump.
_JUMP = 0.02

#: Terms shaped (rows, columns, terms), and the gaps of those rows.
Evaluated = tuple[Array, Array]


@dataclass(frozen=True)
class Averager:
    """The `mean` of a model over the `grid`, on the scale of the response or of the link.

    With `by_row`, each row's response is found before averaging. Otherwise the predictors are
    averaged first.
    """

    mean: MeanFunction
    uncertainty: DeltaMethod | Draws
    grid: ReferenceGrid
    on_response: bool
    by_row: bool

    def _average(self, function: Callable[[Table], tuple[Array, ...]]) -> list[Array]:
        """The average in each cell of each array that `function` gives for the grid's rows."""
        count, width = len(self.grid.cells), self.uncertainty.width
        what = "The number of estimates times parameters or draws"
        enforce_limit("DRAW_CELLS", count * width, what, "Ask for fewer.")
        totals: list[Array] = []
        size = _BLOCK_CELLS // max(width, len(self.uncertainty.estimate.names)) + 1
        for table, cells, shares in self.grid.blocks(size):
            arrays = function(table)
            totals = totals or [np.zeros((count, *x.shape[1:])) for x in arrays]
            weights = sparse.csr_array((shares, (cells - cells[0], np.arange(len(cells)))))
            for total, x in zip(totals, arrays, strict=True):
                own = total[cells[0] : cells[-1] + 1]
                own += (weights @ x.reshape(len(x), -1)).reshape(own.shape)
        return totals

    def _predictors(self, table: Table) -> Evaluated:
        return self.uncertainty.predictors(self.mean, self.mean.rows(table)), self.mean.gaps(table)

    @cached_property
    def is_inverse_link(self) -> bool:
        """Whether the response is the inverse link of the first predictor."""
        estimate, (table, _, _) = self.uncertainty.estimate, next(self.grid.blocks(1))
        count = self.mean.predictor(estimate, self.mean.rows(table)).value.shape[1]
        return self.mean.is_inverse_link(estimate, count)

    def _on_link(self, predictors: Array, gaps: Array) -> Evaluated:
        return predictors[:, : len(self.mean.logits or [None])], gaps

    def _on_scale(self, predictors: Array, gaps: Array) -> Evaluated:
        if not self.on_response or (self.mean.link == "identity" and self.is_inverse_link):
            return self._on_link(predictors, gaps)
        return self.uncertainty.responses(self.mean, predictors), gaps_of_function(gaps)

    def _quantities(self, terms: Array, gaps: Array) -> Quantities:
        """One quantity for each cell and column, with the columns varying fastest."""
        flat = terms.reshape(-1, terms.shape[-1])
        return Quantities(self.uncertainty, flat, gaps.repeat(terms.shape[1], axis=0))

    def means(self) -> Quantities:
        """The mean of each cell, on the scale on which its interval is symmetric."""
        mean = self.mean
        if self.by_row:
            return self._quantities(*self._average(lambda x: self._on_scale(*self._predictors(x))))
        averaged = self._average(self._predictors)
        if self.on_response and self.is_inverse_link:
            return replace(self._quantities(*self._on_link(*averaged)), link=mean.link)
        means = self._quantities(*self._on_scale(*averaged))
        if self.on_response and mean.categories is not None:
            return means.on_scale("logit")
        return (
            means.on_scale(mean.link)
            if self.on_response and mean.link in ("log", "logit")
            else means
        )

    def slopes(self, name: str) -> Quantities:
        """The derivative of each cell's mean in the column `name`, by central differences."""
        slopes = self._slopes(name, RELATIVE_STEP)
        fine, coarse = slopes.terms, self._slopes(name, 2 * RELATIVE_STEP).terms
        if np.linalg.norm(fine - coarse) > _JUMP * np.linalg.norm(fine):
            raise EstimationError(
                f"The mean jumps as {name!r} passes one of its values here, so it has no slope. "
                f"Compare means({name!r}, at={{{name!r}: [...]}}) on each side instead."
            )
        return slopes

    def _slopes(self, name: str, relative_step: float) -> Quantities:
        covariate = self.mean.covariates[name]
        unit = covariate.sd or abs(covariate.mean) or 1.0
        low, high = self._range(name)

        def differences(table: Table) -> tuple[Array, Array, Array, Array]:
            x = table.frame[name].to_numpy(float)
            # A step stays inside the fitted range, where every transformation is defined.
            inside = (low <= x) & (x <= high) & (low < high)
            step = relative_step * (np.where(x > 0, np.minimum(x, unit), unit) if low > 0 else unit)
            ends = [np.where(inside, y.clip(low, high), y) for y in (x + step, x - step)]
            sides = [
                self._predictors(replace(table, frame=table.frame.assign(**{name: y})))
                for y in ends
            ]
            (up, up_gaps), (down, down_gaps) = (
                [self._on_scale(*y) for y in sides] if self.by_row else sides
            )
            width = (ends[0] - ends[1])[:, None]
            slope = (up - down) / width[..., None]
            return slope, (up_gaps - down_gaps) * unit / width, (up + down) / 2, up_gaps

        slope, slope_gaps, level, level_gaps = self._average(differences)
        if self.by_row:
            return self._quantities(slope, slope_gaps)
        if not self.on_response or (self.mean.link == "identity" and self.is_inverse_link):
            return self._quantities(*self._on_link(slope, slope_gaps))
        step = relative_step * unit
        gaps = np.hstack([slope_gaps, level_gaps])
        (up, gaps), (down, _) = (self._on_scale(level + h * slope, gaps) for h in (step, -step))
        return self._quantities((up - down) / (2 * step), gaps)

    def _range(self, name: str) -> tuple[float, float]:
        """The range of a column in the fitted rows, if the model has them."""
        table = self.mean.model.stored_table
        return (-np.inf, np.inf) if table is None else tuple(table.frame[name].agg(["min", "max"]))

    def empty_cells(self) -> pd.DataFrame:
        """The first rows of the grid at which the mean is not estimable."""
        for table, _, _ in self.grid.blocks(_BLOCK_CELLS // self.uncertainty.width + 1):
            if not (known := estimable(self.mean.gaps(table))).all():
                return table.frame[~known]
        return pd.DataFrame()
