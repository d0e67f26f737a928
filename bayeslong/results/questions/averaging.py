"""Means and slopes, averaged over a reference grid."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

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
#: A slope is that of a jump if doubling its step changes it by the first share of itself, and by
#: more than rounding error, which is the second share of the mean.
_JUMP, _ROUNDING = 0.02, 1e-7

#: Terms shaped (rows, columns, terms), and the gaps of those rows.
Evaluated = tuple[Array, Array]


@dataclass(frozen=True)
class _Step:
    """`relative` times the `unit` of the column `name`, whose range is `low` to `high`."""

    name: str
    relative: float
    unit: float
    low: float
    high: float

    def ends(self, x: Array) -> list[Array]:
        """Values just above and below `x`. They keep to where every transformation is defined."""
        positive = (self.low > 0) & (x > 0)
        size = self.relative * np.where(positive, np.minimum(x, self.unit), self.unit)
        inside = (self.low <= x) & (x <= self.high) & (self.low < self.high)
        return [np.where(inside, y.clip(self.low, self.high), y) for y in (x + size, x - size)]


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
    def _is_inverse_link(self) -> bool:
        """Whether the response is the inverse link of the first predictor."""
        estimate, (table, _, _) = self.uncertainty.estimate, next(self.grid.blocks(1))
        count = self.mean.predictor(estimate, self.mean.rows(table)).value.shape[1]
        return self.mean.is_inverse_link(estimate, count)

    @property
    def _is_linear(self) -> bool:
        """Whether what is asked for is a predictor itself."""
        return not self.on_response or (self.mean.link == "identity" and self._is_inverse_link)

    def _on_link(self, predictors: Array, gaps: Array) -> Evaluated:
        return predictors[:, : len(self.mean.logits or [None])], gaps

    def _on_scale(self, predictors: Array, gaps: Array) -> Evaluated:
        if self._is_linear:
            return self._on_link(predictors, gaps)
        return self.uncertainty.responses(self.mean, predictors), gaps_of_function(gaps)

    def _quantities(self, terms: Array, gaps: Array) -> Quantities:
        """One quantity for each cell and column, with the columns varying fastest."""
        flat = terms.reshape(-1, terms.shape[-1])
        return Quantities(self.uncertainty, flat, gaps.repeat(terms.shape[1], axis=0))

    def means(self) -> Quantities:
        """The mean of each cell, held on the scale on which its interval is symmetric."""
        if self.by_row:
            return self._quantities(*self._average(lambda x: self._on_scale(*self._predictors(x))))
        averaged, link = self._average(self._predictors), self.mean.link
        if not self.on_response or self._is_inverse_link:
            means = self._quantities(*self._on_link(*averaged))
            return replace(means, link=link) if self.on_response else means
        means = self._quantities(*self._on_scale(*averaged))
        if self.mean.categories is not None:
            return means.on_scale("logit")
        return means.on_scale(link) if link in ("log", "logit") else means

    def slopes(self, name: str) -> Quantities:
        """The derivative of each cell's mean in the column `name`, by central differences."""
        covariate, table = self.mean.covariates[name], self.mean.model.stored_table
        ends = (-np.inf, np.inf) if table is None else table.frame[name].agg(["min", "max"])
        unit = covariate.sd or abs(covariate.mean) or 1.0
        fine, coarse = (_Step(name, k * RELATIVE_STEP, unit, *ends) for k in (1, 2))
        slope, slope_gaps, level, level_gaps = self._average(partial(self._differences, fine))
        change = np.linalg.norm(slope - self._average(partial(self._differences, coarse))[0])
        if change > _JUMP * np.linalg.norm(slope) + _ROUNDING * np.linalg.norm(level) / unit:
            raise EstimationError(
                f"The mean jumps as {name!r} passes one of its values here, so it has no slope. "
                f"Compare means({name!r}, at={{{name!r}: [...]}}) on each side instead."
            )
        if self.by_row:
            return self._quantities(slope, slope_gaps)
        if self._is_linear:
            return self._quantities(*self._on_link(slope, slope_gaps))
        step, gaps = RELATIVE_STEP * unit, np.hstack([slope_gaps, level_gaps])
        (up, gaps), (down, _) = [self._on_scale(level + h * slope, gaps) for h in (step, -step)]
        return self._quantities((up - down) / (2 * step), gaps)

    def _differences(self, step: _Step, table: Table) -> tuple[Array, Array, Array, Array]:
        """The slope of what is averaged, at each row, with its gaps; then its level, with those."""
        ends = step.ends(table.frame[step.name].to_numpy(float))
        moved = (replace(table, frame=table.frame.assign(**{step.name: x})) for x in ends)
        sides = [self._predictors(x) for x in moved]
        if self.by_row:
            sides = [self._on_scale(*x) for x in sides]
        (up, up_gaps), (down, down_gaps) = sides
        width = (ends[0] - ends[1])[:, None]
        slope_gaps = (up_gaps - down_gaps) * step.unit / width
        return (up - down) / width[..., None], slope_gaps, (up + down) / 2, up_gaps

    def empty_cells(self) -> pd.DataFrame:
        """The first rows of the grid at which the mean is not estimable."""
        for table, _, _ in self.grid.blocks(_BLOCK_CELLS // self.uncertainty.width + 1):
            if not (known := estimable(self.mean.gaps(table))).all():
                return table.frame[~known]
        return pd.DataFrame()
