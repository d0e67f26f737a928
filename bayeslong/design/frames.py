"""Columns out of a pandas or polars frame, by name."""

import os
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import listing, nearest, warn
from bayeslong._typing import Frame
from bayeslong.errors import DataError, DataWarning

#: A stem and a number, as in y1, y_2, y.12 or week4_y, where a wide table has a column a visit.
_NUMBERED_COLUMN = re.compile(r"(\D*?)[ ._-]?\d+[ ._-]?(\D*)")


def _is_polars(data: Any) -> bool:
    return type(data).__module__.partition(".")[0] == "polars"


def _from_polars(column: Any) -> pd.Series:
    kind = type(column.dtype).__name__
    if kind == "Enum":
        codes = column.to_physical().to_numpy()
        codes = np.nan_to_num(codes, nan=-1).astype(np.int64)
        levels = column.dtype.categories.to_list()
        return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=True))
    if kind == "Categorical":
        return pd.Series(pd.Categorical(column.to_list()))
    if column.dtype.is_integer() and column.null_count():
        return pd.Series(column.to_list(), dtype="UInt64" if kind == "UInt64" else "Int64")
    if kind == "Datetime" and column.dtype.time_zone:
        utc = pd.Series(column.to_numpy()).dt.tz_localize("UTC")
        return utc.dt.tz_convert(column.dtype.time_zone)
    return pd.Series(column.to_numpy())


class Source:
    """A read-only view of the caller's frame. Named index levels count as columns."""

    def __init__(self, data: Frame, argument: str = "data") -> None:
        if _is_polars(data) and hasattr(data, "collect"):
            data = data.collect()
        if isinstance(data, dict):
            single = not any(pd.api.types.is_list_like(value) for value in data.values())
            data = pd.DataFrame([data] if single else data)
        if isinstance(data, pd.DataFrame):
            self.index = data.index
        elif _is_polars(data) and hasattr(data, "get_column"):
            self.index = pd.RangeIndex(data.height)
        else:
            remedy = "Read a file first, as with pandas.read_csv."
            if hasattr(data, "to_pandas"):
                remedy = f"Convert it with {argument}.to_pandas()."
            elif not isinstance(data, str | os.PathLike):
                remedy = "Make one with pandas.DataFrame, and name its columns."
            raise DataError(
                f"{argument} must be a pandas or polars frame with one row for each observation, "
                f"not {type(data).__name__}. {remedy}"
            )
        if not len(self.index):
            raise DataError(f"{argument} is empty: it has no rows. Check the filter that made it.")
        self._data, self._labels = data, list(data.columns)
        self._positions = pd.RangeIndex(len(self.index))
        self.columns = [str(name) for name in self._labels]
        levels = [name for name in self.index.names if isinstance(name, str)]
        names = self.columns + [name for name in levels if name not in self.columns]
        # A file may store an accent apart from its letter, where a keyboard types them as one.
        self._stored = {unicodedata.normalize("NFC", name): name for name in names}
        self._stored |= {name: name for name in names}
        self.names = list(self._stored)

    def __getitem__(self, name: str) -> pd.Series:
        self.require([name])
        asked, name = name, self._stored[name]
        if self.columns.count(name) > 1:
            raise DataError(f"The data have two columns named {name!r}. Rename or drop one.")
        if name not in self.columns:
            column = pd.Series(self.index.get_level_values(name))
        elif isinstance(self._data, pd.DataFrame):
            column = self._pandas_column(self.columns.index(name))
        else:
            column = _from_polars(self._data.get_column(name))
        column.name = asked
        return column

    def _pandas_column(self, position: int) -> pd.Series:
        """A new Series, indexed from 0, that shares the column's values."""
        label = self._labels[position]
        plain = isinstance(label, str)  # looking such a name up is quicker than counting
        column = (self._data[label] if plain else self._data.iloc[:, position]).copy(deep=False)
        column.index = self._positions
        return column

    def row(self, position: int) -> dict[str, Any]:
        """The cells of one row, by column."""
        data = self._data
        cells = data.iloc[position] if isinstance(data, pd.DataFrame) else data.row(position)
        return dict(zip(self.columns, cells, strict=True))

    def require(self, names: Iterable[str], formula: str = "") -> None:
        """Refuse the first of `names` that is not a column, with the likeliest reason."""
        for name in names:
            if name not in self._stored:
                hint = misread(self.columns) or quoting(self.names, formula, name)
                hint = hint or nearest(name, self.names) + wide_hint(self.columns, name)
                raise DataError(
                    f"There is no column {name!r} in the data.{hint} "
                    f"The columns are {listing(self.names, 20)}."
                )


def check_alignment(source: Source) -> None:
    """Warn if a file's rows had one more field than its header, as a trailing comma gives them.

    pandas then takes the first field as the index, so that each name gets its neighbour's values.
    """
    index, last = source.index, source.columns[-1:]
    if index.nlevels > 1 or index.name is not None or index.dtype.kind == "M" or not last:
        return
    if index.dtype.kind == "i":  # pandas' own row numbers start at 0, and filters leave gaps
        counts_from_one = index.equals(pd.RangeIndex(1, len(index) + 1))
        if not counts_from_one and (index.min() == 0 or index.is_unique):
            return
    if source.columns.count(last[0]) == 1 and source[last[0]].isna().all():
        warn(
            f"The last column, {last[0]!r}, is empty, and the index holds values such as "
            f"{listing(index[:1])}. If the file's rows end in a separator, each column holds the "
            "values of the next: read it again with pandas.read_csv(path, index_col=False).",
            DataWarning,
        )


def wide_hint(columns: Iterable[str], unknown: str | None = None) -> str:
    """A hint, if a table has a numbered column for each visit. It lacks the name `unknown`."""
    stems: dict[tuple[str, str], list[str]] = {}
    for name in columns:
        if (match := _NUMBERED_COLUMN.fullmatch(name)) and not name.startswith("Unnamed"):
            stems.setdefault((match[1], match[2]), []).append(name)
    if unknown is not None and _NUMBERED_COLUMN.fullmatch(unknown):
        return ""  # x4 beside x1, x2 and x3 is a slip
    named = [names for stem, names in stems.items() if len(names) > 1 and unknown in stem]
    series = named or [names for names in stems.values() if len(names) > 2]
    if not series:
        return ""
    return (
        f" If {listing(series[0], 4)} are visits, the table is wide. Reshape it to long form, one "
        "row for each visit, with pandas.wide_to_long or data.melt."
    )


def misread(columns: list[str]) -> str:
    """A hint, if the column names show that the file was read with the wrong settings."""
    for mark, called in ((";", "semicolons"), ("\t", "tabs"), ("|", "bars"), (",", "commas")):
        if len(columns) == 1 and mark in columns[0]:
            return (
                f" The only column's name holds {called}, so the file was probably read with the "
                f"wrong separator: try pandas.read_csv(path, sep={mark!r})."
            )
    blank = [name for name in columns if re.fullmatch(r"Unnamed: \d+|_duplicated_\d+|", name)]
    if len(columns) == 1 and columns[0].startswith(("```", "#", "sep=")):
        return " The file's first line is not its header: try pandas.read_csv(path, skiprows=1)."
    if len(blank) >= max(min(len(columns) - 1, len(columns) // 2 + 1), 1):
        return (
            " Most columns are unnamed, so a title row probably stands above the header: "
            "try pandas.read_csv(path, skiprows=1)."
        )
    return ""


def quoting(columns: Iterable[str], formula: str, unknown: str = "") -> str:
    """A hint, if `formula` holds a column's name that needs backticks."""
    bare = re.sub(r"`[^`]*`", " ", formula)
    bare = "".join(bare.split())
    for name in sorted(columns, key=len, reverse=True):
        joined = "".join(name.split())
        if not name.strip().isidentifier() and unknown in joined and joined and joined in bare:
            return f" Quote the name with backticks: `{name}`."
    return ""
