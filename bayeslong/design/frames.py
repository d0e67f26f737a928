"""Columns out of a pandas or polars frame, by name."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import pandas as pd

from bayeslong._checks import listing, nearest
from bayeslong._typing import Frame
from bayeslong.errors import DataError


def _is_polars(data: Any) -> bool:
    return type(data).__module__.partition(".")[0] == "polars"


def _from_polars(column: Any) -> pd.Series:
    kind = type(column.dtype).__name__
    if kind == "Enum":
        levels = column.dtype.categories.to_list()
        return pd.Series(pd.Categorical(column.to_list(), levels, ordered=True))
    if kind == "Categorical":
        return pd.Series(pd.Categorical(column.to_list()))
    if column.dtype.is_integer() and column.null_count():
        return pd.Series(column.to_list(), dtype="Int64")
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
            raise DataError(
                f"{argument} must be a pandas or polars frame with one row for each observation, "
                f"not {type(data).__name__}. Read a file first, as with pandas.read_csv."
            )
        if not len(self.index):
            raise DataError(f"{argument} is empty: it has no rows. Check the filter that made it.")
        self._data = data
        self.columns = [str(name) for name in data.columns]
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
            column = self._data.iloc[:, self.columns.index(name)].reset_index(drop=True)
        else:
            column = _from_polars(self._data.get_column(name))
        column.name = asked
        return column

    def require(self, names: Iterable[str], formula: str = "") -> None:
        """Refuse the first of `names` that is not a column, with the likeliest reason."""
        for name in names:
            if name not in self._stored:
                hint = misread(self.columns) or quoting(self.names, formula, name)
                raise DataError(
                    f"There is no column {name!r} in the data.{hint or nearest(name, self.names)} "
                    f"The columns are {listing(self.names, 20)}."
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
