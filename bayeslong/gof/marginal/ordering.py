"""The orders in which residuals are cumulated: along one covariate, or along all at once."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from bayeslong._messages import listing, nearest, show
from bayeslong._typing import Array, Indices, Mask
from bayeslong.engine.pointwise import MATRIX_BLOCK, row_blocks
from bayeslong.errors import DataError, OptionError
from bayeslong.plots import canvas

#: The process is taken at no more than this many values of one covariate, or of all together.
_MOST_VALUES, _MOST_CORNERS = 2000, 500
#: Fitted means that differ by less than this share of their size are tied.
_TIED = 1e-11


@dataclass(frozen=True)
class Ordering:
    """The `values` at which the process is taken, and the first that `bins` each row within."""

    values: pd.Index
    bins: Indices

    @classmethod
    def of(cls, x: Array, name: str, tolerance: float = 0.0) -> "Ordering":
        ordered = np.sort(x)
        values = ordered[np.r_[np.diff(ordered) > tolerance, True]]
        values = values[canvas.thinned(len(values), _MOST_VALUES)]
        return cls(pd.Index(values, name=name), np.searchsorted(values, x))

    def below(self, chosen: Any) -> Mask:
        """Whether each row is at or below each of the `chosen` values, given by position."""
        return self.bins[:, None] <= chosen

    def sums(self, columns: Any) -> Array:
        """The sums of `columns` over the rows at or below each value."""
        rows = np.arange(len(self.bins))
        within = scipy.sparse.csr_array((np.ones(len(rows)), (self.bins, rows))) @ columns
        return np.cumsum(within.toarray() if scipy.sparse.issparse(within) else within, axis=0)


@dataclass(frozen=True)
class Orthants:
    """The same for several covariates: a row counts if none of them is above the corner's."""

    values: pd.Index
    bins: Indices
    patterns: Array
    corners: Array

    @classmethod
    def of(cls, covariates: Array) -> "Orthants":
        patterns, bins = np.unique(covariates, axis=0, return_inverse=True)
        corners = patterns[canvas.thinned(len(patterns), _MOST_CORNERS)]
        values = pd.RangeIndex(len(corners), name="covariate patterns, in sorted order")
        return cls(values, bins.ravel(), patterns, corners)

    def below(self, chosen: Any, rows: slice = slice(None)) -> Mask:
        patterns, corners = self.patterns[self.bins[rows]], self.corners[chosen]
        below = np.ones((len(patterns), len(corners)), bool)
        for x, corner in zip(patterns.T, corners.T, strict=True):
            below &= x[:, None] <= corner
        return below

    def sums(self, columns: Any) -> Array:
        total = np.zeros((len(self.corners), columns.shape[1]))
        for rows in row_blocks(len(self.bins), MATRIX_BLOCK):
            total += (columns[rows].T @ self.below(slice(None), rows).astype(float)).T
        return total


def _numbers(column: pd.Series) -> Array:
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    return (column.cat.codes if categorical else column).to_numpy(float, na_value=np.nan)


def _column(model: Any, by: Any) -> pd.Series:
    """The values of `by` in the fitted rows."""
    table = model.table
    if isinstance(by, pd.Series):
        if by.index.equals(table.source_index):
            return by.iloc[table.positions]
        if by.index.is_unique and table.index.is_unique:
            return by.reindex(table.index)
        raise DataError("The Series in by= must have the index of the model's data.")
    if not isinstance(by, str) or by not in table.frame:
        names = ["fitted", "all", *table.frame]
        given = f"by={show(by)}" if isinstance(by, str) else f"A {type(by).__name__} in by="
        raise OptionError(
            f"{given} is not one of {listing(names, 30)}.{nearest(by, names)} For a column that "
            "the model does not use, pass the column itself, as in by=data['age']."
        )
    return table.frame[by]


def ordering_by(model: Any, by: Any, fitted: Array) -> Ordering | Orthants:
    """The order that the argument `by` of `cumulative_residuals` asks for."""
    if isinstance(by, str) and by == "fitted":
        return Ordering.of(fitted, "fitted mean", _TIED * np.abs(fitted).max())
    if isinstance(by, str) and by == "all":
        columns = [_numbers(x) for _, x in model.mean_function.fitted_rows()[0].items()]
        return Orthants.of(np.column_stack(columns or [np.zeros(model.nobs)]))
    column = _column(model, by)
    name = "by" if column.name is None else str(column.name)
    if column.name in model.response.expression.roles():
        raise OptionError(f"The residuals always rise with the response {name!r}. Use a covariate.")
    if not (pd.api.types.is_numeric_dtype(column) or getattr(column.dtype, "ordered", False)):
        raise OptionError(
            f"{name!r} holds neither numbers nor ordered categories, so it cannot order the "
            "residuals. Convert it, or use by='all'."
        )
    if (absent := column.isna().to_numpy() | ~np.isfinite(x := _numbers(column))).any():
        raise DataError(
            f"{name!r} is missing or infinite in {model.table.row(absent.argmax())}. Fill it in, "
            "or fit the model without those rows."
        )
    return Ordering.of(x, name)
