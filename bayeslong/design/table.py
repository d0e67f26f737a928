"""The columns that a model uses, cleaned, with one mask for missing values."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import show
from bayeslong._typing import Indices, Mask
from bayeslong.design.columns import ROLES, Role
from bayeslong.design.labels import label_counts, name_index

COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


def merge_roles(*groups: Mapping[str, Role]) -> dict[str, Role]:
    """Each column with the most demanding of its roles."""
    merged: dict[str, Role] = {}
    for group in groups:
        for name, role in group.items():
            lower, higher = sorted((merged.get(name, role), role), key=ROLES.index)
            shared = higher == "number" and lower in ("label", "covariate")
            merged[name] = "numeric term" if shared else higher
    return merged


@dataclass(frozen=True)
class Table:
    """Complete rows, in the caller's order.

    Attributes
    ----------
    frame
        Columns of numbers, booleans or categories, indexed from 0. Dates and durations are days.
    positions
        Where each row stood in the caller's frame.
    source_index
        The index of the caller's whole frame.
    """

    frame: pd.DataFrame
    positions: Indices
    source_index: pd.Index

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def index(self) -> pd.Index:
        """The caller's labels of the rows that were kept."""
        return self.source_index[self.positions] if self.dropped else self.source_index

    @property
    def distinct_labels(self) -> np.ndarray:
        """`index` if it is distinct whole numbers or text, and otherwise `positions`."""
        index = self.index
        plain = index.is_unique and index.inferred_type in ("integer", "string")
        return np.asarray(index if plain else self.positions)

    @property
    def dropped(self) -> int:
        return len(self.source_index) - len(self.positions)

    def take(self, rows: Indices | Mask) -> "Table":
        """Some rows, in this order and perhaps repeated. Every category is kept."""
        frame = self.frame.iloc[rows].reset_index(drop=True)
        return Table(frame, self.positions[rows], self.source_index)

    def keep(self, rows: Mask) -> "Table":
        """The table with only `rows`, and with no category that is then unused."""
        frame = frame_of(dict(self.frame.items()), rows)
        return Table(frame, self.positions[rows], self.source_index)

    def row(self, position: int | np.integer) -> str:
        """A row, as a message names it."""
        return f"row {show(self.source_index[self.positions[position]])}"

    def labelled(self, values: Any, *, name: Any = None, complete: bool = False) -> Any:
        """A Series, or a frame for a dict, under the caller's labels.

        With `complete`, rows that were dropped come back as missing values.
        """
        result = pd.DataFrame(values) if isinstance(values, dict) else pd.Series(values, name=name)
        if complete and self.dropped:
            result.index = pd.Index(self.positions)
            result = result.reindex(range(len(self.source_index)))
        result.index = self.source_index if complete else self.index
        return result


def _tidy(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        used = label_counts(column.array.codes, len(column.dtype.categories)).all()
        return column if used else column.cat.remove_unused_categories()
    if isinstance(column.dtype, pd.api.extensions.ExtensionDtype):
        return column.astype(column.dtype.numpy_dtype)
    return column


def frame_of(columns: Mapping[Any, pd.Series], rows: Mask) -> pd.DataFrame:
    """A table's frame of some `rows`, with plain storage and no unused category."""
    index = pd.RangeIndex(np.count_nonzero(rows))
    if len(index) < len(rows):
        columns = {name: pd.Series(x.array[rows], index, x.dtype) for name, x in columns.items()}
    frame = pd.DataFrame(dict(enumerate(map(_tidy, columns.values()))), index, copy=False)
    frame.columns = name_index(columns)
    return frame
