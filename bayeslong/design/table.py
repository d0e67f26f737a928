"""The columns that a model uses, cleaned, with one mask for missing values."""

import contextlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._checks import listing, nearest, plural, show
from bayeslong._typing import Indices, Mask
from bayeslong.design.columns import ROLES, Role, read_column
from bayeslong.design.dates import Days, as_dates, clock_of, in_days, on_clock
from bayeslong.design.frames import Source
from bayeslong.errors import DataError

COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


def merge_roles(*groups: Mapping[str, Role]) -> dict[str, Role]:
    """Each column with the most demanding of its roles."""
    merged: dict[str, Role] = {}
    for group in groups:
        for name, role in group.items():
            merged[name] = max(merged.get(name, role), role, key=ROLES.index)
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

    def keep(self, rows: Mask) -> "Table":
        """The table with only `rows`, and with no category that is then unused."""
        frame = self.frame[rows].reset_index(drop=True) if not rows.all() else self.frame
        return Table(_tidy(frame), self.positions[rows], self.source_index)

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


def _tidy(frame: pd.DataFrame) -> pd.DataFrame:
    columns = {}
    for name, column in frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.cat.remove_unused_categories()
        elif isinstance(column.dtype, pd.api.extensions.ExtensionDtype):
            column = column.astype(column.dtype.numpy_dtype)
        columns[name] = column
    return pd.DataFrame(columns, index=frame.index, copy=False)


def _kind(column: pd.Series) -> str:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "categories"
    return {"M": "dates", "m": "durations"}.get(column.dtype.kind, "numbers")


def _complete_rows(columns: Mapping[str, pd.Series], source: Source, refuse: bool) -> Mask:
    complete = np.ones(len(source.index), dtype=bool)
    with np.errstate(all="ignore"):  # a finite sum rules out missing and infinite values at once
        columns = {
            name: column
            for name, column in columns.items()
            if column.dtype != np.float64 or not np.isfinite(column.to_numpy().sum())
        }
    for name, column in columns.items():
        absent = column.isna().to_numpy()
        if refuse and absent.any():
            raise DataError(
                f"Column {name!r} has {plural(int(absent.sum()), 'missing value')}, the first in "
                f"row {show(source.index[absent.argmax()])}. Fill them in, or pass missing='drop'."
            )
        complete &= ~absent
    for name, column in columns.items():
        if column.dtype.kind == "f" and (bad := np.isinf(column.to_numpy()) & complete).any():
            raise DataError(
                f"Column {name!r} has the infinite value {column.iloc[bad.argmax()]} in row "
                f"{show(source.index[bad.argmax()])}. Correct it, or replace it with NaN to drop "
                "the row."
            )
    return complete


def _assemble(columns: Mapping[str, pd.Series], complete: Mask, source: Source) -> Table:
    copies = {name: column.copy(deep=not COPIES_ON_WRITE) for name, column in columns.items()}
    frame = pd.DataFrame(copies, index=pd.RangeIndex(len(complete)), copy=False)
    return Table(frame, np.arange(len(complete)), source.index).keep(complete)


@dataclass(frozen=True)
class Schema:
    """How each column was read, so that new data are read the same way.

    Each entry has a ``kind`` and a ``role``. Dates have an ``origin``, from which they count in
    days, and perhaps a time ``zone``. Labels say whether they are ``text``, and categorical
    covariates have ``levels``, which may be ``ordered``.
    """

    columns: dict[str, dict[str, Any]] = field(default_factory=dict)

    def origin(self, name: str) -> pd.Timestamp | None:
        origin = self.columns[name].get("origin")
        return None if origin is None else pd.Timestamp(origin)

    def as_declared(self, column: pd.Series, *, in_arithmetic: bool = False) -> pd.Series:
        """A table's column as a formula sees it: a declared factor is one, even if it is a time.

        Categories that are numbers stay numbers `in_arithmetic`.
        """
        factor = self.columns.get(str(column.name), {}).get("factor")
        if factor is None or (in_arithmetic and factor["numeric"]):
            return column
        codes = as_levels(column, factor["values"], str(column.name)).codes
        labels = pd.Categorical.from_codes(codes, factor["levels"], factor["ordered"])
        return pd.Series(labels, column.index, name=column.name)

    def on_one_calendar(self, columns: dict[str, pd.Series]) -> dict[str, pd.Series]:
        """The `columns` of one expression, with all dates counted from the earliest origin."""
        entries = {key: self.columns.get(str(x.name), {}) for key, x in columns.items()}
        timed = [
            key
            for key, entry in entries.items()
            if entry.get("kind") in ("dates", "durations") and columns[key].dtype.kind == "f"
        ]
        clocks = {
            key: (pd.Timestamp(entry["origin"]), entry.get("zone"), entry.get("local", True))
            for key, entry in entries.items()
            if key in timed and "origin" in entry
        }
        origin = min((clock[0] for clock in clocks.values()), default=None)
        zoned = [clock[1:] for clock in clocks.values() if clock[1]]
        zone, local = (zoned[0][0], set(zoned) == {(zoned[0][0], True)}) if zoned else (None, True)
        columns = dict(columns)
        for key in timed:
            days = columns[key]
            if key in clocks and clocks[key] != (origin, zone, local):
                days = in_days(on_clock(as_dates(days, *clocks[key]), zone, local), origin)
            columns[key] = Days.of(days, origin, zone, local)
        return columns

    def _conform(self, name: str, column: pd.Series) -> pd.Series:
        entry = self.columns[name]
        kind = entry["kind"]
        if entry["role"] == "label" or kind == "categories":
            return _alike(as_label(read_column(column, "label", check=False)), entry["text"])
        column = read_column(column, "number" if kind == "numbers" else "time", check=False)
        if not column.notna().any():
            return pd.Series(np.nan, column.index, name=name)
        if _kind(column) != kind:
            raise DataError(
                f"Column {name!r} held {kind} when the model was built, but now holds "
                f"{_kind(column)} such as {show(column.dropna().iloc[0])}. Give {kind} again."
            )
        if kind == "dates":
            column = on_clock(column, entry.get("zone"), entry.get("local", True))
        return in_days(column, self.origin(name))

    def read(self, data: Any, names: Iterable[str]) -> Table:
        """The named columns of new data. Rows with a missing value are left out."""
        source, names = Source(data, "new"), list(dict.fromkeys(names))
        source.require(names)
        columns = {name: self._conform(name, source[name]) for name in names}
        table = _assemble(columns, _complete_rows(columns, source, refuse=False), source)
        for name in names:
            if "levels" in (entry := self.columns[name]):
                found = as_levels(table.frame[name], entry["levels"], name)
                table.frame[name] = found.as_ordered() if entry["ordered"] else found
        return table


def as_levels(values: pd.Series, levels: list[Any], name: str) -> pd.Categorical:
    """`values` as a categorical with just these levels; any other value is an error."""
    found = pd.Categorical(values)
    if (found.codes < 0).any():
        raise DataError(f"{name!r} has no level in some rows. Give every value a category.")
    if len(set(levels)) < len(levels):
        raise DataError(f"The levels of {name!r}, {listing(levels)}, must all differ.")
    place = pd.Index(levels, dtype=object).get_indexer(found.categories.astype(object))
    codes = place[found.codes]
    if (codes < 0).any():
        unseen = found[np.argmax(codes < 0)]
        raise DataError(
            f"{name!r} has the level {show(unseen)}, which the model has not seen, so it has no "
            f"coefficient.{nearest(unseen, levels)} Use one of {listing(levels)}."
        )
    return pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object))


def _is_text(column: pd.Series) -> bool:
    return _kind(column) == "categories" and column.cat.categories.inferred_type == "string"


def _as_number(label: str) -> Any:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(label)
    return label


def _alike(column: pd.Series, text: bool) -> pd.Series:
    """New labels, stored as the fitted ones were, so that subject 7 is found as "7" too."""
    if _is_text(column) == text:
        return column
    codes, found = pd.factorize(column)
    if text:
        labels = [str(int(x) if isinstance(x, float) and x % 1 == 0 else x) for x in found.tolist()]
    else:
        labels = [_as_number(label) for label in found]
    places, distinct = pd.factorize(np.array(labels, dtype=object))
    values = pd.Categorical.from_codes(np.append(places, -1)[codes], pd.Index(distinct.tolist()))
    return pd.Series(values, name=column.name)


def as_label(column: pd.Series) -> pd.Series:
    """Dates, durations, intervals and the like become text, which any file can hold."""
    if column.dtype.kind in "mM":
        column = column.astype("category")
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories
        if levels.inferred_type not in ("string", "integer", "floating", "boolean", "empty"):
            return column.cat.rename_categories(levels.astype(str))
    return column


def read_table(source: Source, roles: Mapping[str, Role], missing: str) -> tuple[Table, Schema]:
    """Read the columns named in `roles`, and drop (or refuse) rows in which any is missing."""
    columns = {name: read_column(source[name], role) for name, role in roles.items()}
    complete = _complete_rows(columns, source, refuse=missing == "raise")
    if not complete.any():
        empty = [name for name, column in columns.items() if column.isna().all()]
        cause = f"{listing(empty)} has no values" if empty else "every row lacks some value"
        raise DataError(
            f"No rows are left once missing values are dropped: {cause}. Fill in the values, or "
            "leave the emptiest columns out of the model."
        )
    entries: dict[str, dict[str, Any]] = {}
    for name, column in columns.items():
        if roles[name] == "label" or _kind(column) == "categories":
            column = as_label(column)
        entries[name] = {"kind": _kind(column), "role": roles[name]}
        origin = None
        if column.dtype.kind == "M":
            clock = clock_of(column[complete])
            column = on_clock(column, clock.get("zone"), clock.get("local", True))
            origin = column[complete].min()
            entries[name] |= {"origin": origin.isoformat(), **clock}
        elif roles[name] == "label" or _kind(column) == "categories":
            entries[name]["text"] = _is_text(column)
        columns[name] = in_days(column, origin)
    table = _assemble(columns, complete, source)
    return table, describe(table, Schema(entries))


def describe(table: Table, schema: Schema) -> Schema:
    """`schema` with the levels that the rows of `table` hold."""
    entries = {name: dict(entry) for name, entry in schema.columns.items()}
    for name, entry in entries.items():
        if entry["kind"] == "categories" and entry["role"] != "label":
            entry["levels"] = table.frame[name].cat.categories.tolist()
            entry["ordered"] = bool(table.frame[name].cat.ordered)
    return Schema(entries)
