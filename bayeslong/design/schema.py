"""Reading a model's columns into a table, and the record by which new data are read alike."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import listing, plural, show
from bayeslong._typing import Array, Mask
from bayeslong.design import suspicious
from bayeslong.design.columns import (
    TIME_ROLES,
    Role,
    has_visit_order,
    holds_clock_times,
    read_column,
)
from bayeslong.design.containers import is_declared
from bayeslong.design.dates import Days, as_dates, as_durations, clock_of, in_days, on_clock
from bayeslong.design.frames import Source, check_alignment
from bayeslong.design.labels import as_label, as_levels, is_text, recognised, stored_alike
from bayeslong.design.table import COPIES_ON_WRITE, Table, frame_of
from bayeslong.errors import DataError

#: The rules by which columns are read. An entry without a ``version`` follows those of version 1.
_VERSION = 2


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
            if column.dtype not in (np.float64, np.int64)
            or not np.isfinite(column.to_numpy().sum())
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
    if not COPIES_ON_WRITE:
        columns = {name: column.copy() for name, column in columns.items()}
    return Table(frame_of(columns, complete), np.flatnonzero(complete), source.index)


def _positions(labels: pd.Series) -> pd.Series:
    """The place of each label among the declared levels, from 0."""
    codes = labels.cat.codes.astype("int64").rename(labels.name)
    return codes.where(codes >= 0) if labels.hasnans else codes


@dataclass(frozen=True)
class Schema:
    """How each column was read, so that new data are read the same way.

    Attributes
    ----------
    columns
        An entry for each column, with its ``kind`` and ``role``. Dates have an ``origin``, from
        which they count in days, and perhaps a time ``zone``. Labels say whether they are
        ``text``, and categorical covariates have ``levels``, which may be ``ordered``. A declared
        ``factor`` that the table must hold as numbers has its ``levels`` and their ``values``.
        A categorical response has its ``declared`` levels, whether or not any row has them.
    fitted
        The fitted rows, if the model has them. New labels are looked up among theirs.
    """

    columns: dict[str, dict[str, Any]] = field(default_factory=dict)
    fitted: Table | None = None

    @property
    def of_version_1(self) -> bool:
        """Whether it comes from a file of version 1, whose rules keep that file's numbers."""
        return any("version" not in entry for entry in self.columns.values())

    def origin(self, name: str) -> pd.Timestamp | None:
        """The date from which a column counts, or None if it holds no dates."""
        origin = self.columns[name].get("origin")
        return None if origin is None else pd.Timestamp(origin)

    def _calendar(self, name: str) -> tuple[Any, str | None, bool]:
        entry = self.columns[name]
        return self.origin(name), entry.get("zone"), entry.get("local", True)

    def with_levels(self, table: Table) -> "Schema":
        """This schema, for a model fitted to the rows of `table`."""
        entries = {name: dict(entry) for name, entry in self.columns.items()}
        for name, entry in entries.items():
            if entry["kind"] == "categories" and entry["role"] != "label":
                dtype = table.frame[name].dtype
                entry |= {"levels": dtype.categories.tolist(), "ordered": bool(dtype.ordered)}
        return Schema(entries, table)

    def notes(self) -> list[str]:
        """What a summary says of the columns that were turned into numbers."""
        notes = []
        for name, entry in self.columns.items():
            if entry.get("clock"):
                notes.append(f"{name!r} holds clock times, counted in days since midnight.")
            elif entry["kind"] in ("dates", "durations"):
                since = " since the earliest date" if entry["kind"] == "dates" else ""
                notes.append(f"{name!r} holds {entry['kind']}, counted in days{since}.")
            elif entry["kind"] == "visits":
                labels = listing(entry["factor"]["levels"], 6)
                notes.append(f"As times, the labels of {name!r} count 0, 1, 2, ...: {labels}.")
        return notes

    # What the table's numbers stand for.

    def as_declared(self, column: pd.Series, *, in_arithmetic: bool = False) -> pd.Series:
        """A table's column as a formula sees it: a declared factor is one, even if it is a time.

        Categories that are numbers or dates stay so `in_arithmetic`.
        """
        factor = self.columns.get(str(column.name), {}).get("factor")
        if factor is None or (in_arithmetic and factor["numeric"]):
            return column
        codes = as_levels(column, factor["values"], str(column.name)).codes
        labels = pd.Categorical.from_codes(codes, factor["levels"], factor["ordered"])
        return pd.Series(labels, column.index, name=column.name)

    def on_one_calendar(self, columns: dict[str, pd.Series]) -> dict[str, pd.Series]:
        """The `columns` of one expression, with all dates counted from the earliest origin."""
        calendars = {
            key: self._calendar(str(column.name))
            for key, column in columns.items()
            if self.columns.get(str(column.name), {}).get("kind") in ("dates", "durations")
            and column.dtype.kind == "f"
        }
        if not calendars or self.of_version_1:
            return columns
        origin = min((x[0] for x in calendars.values() if x[0] is not None), default=None)
        clocks = [x[1:] for x in calendars.values() if x[1]] or [(None, True)]
        zone, local = clocks[0][0], set(clocks) == {(clocks[0][0], True)}
        columns = dict(columns)
        for key, calendar in calendars.items():
            days = columns[key]
            if calendar[0] is not None and calendar != (origin, zone, local):
                days = in_days(on_clock(as_dates(days, *calendar), zone, local), origin)
            columns[key] = Days.of(days, origin, zone, local)
        return columns

    def as_given(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A table's `frame` with dates, durations and declared factors as its owner gave them."""
        frame = frame.copy()
        for name in frame.columns.intersection(list(self.columns)):
            entry = self.columns[name]
            if "factor" in entry:
                frame[name] = self.as_declared(frame[name])
            elif entry["kind"] == "dates":
                frame[name] = as_dates(frame[name], *self._calendar(name))
            elif entry["kind"] == "durations":
                frame[name] = as_durations(frame[name])
        return frame

    # New data.

    def _new_labels(self, name: str, column: pd.Series) -> pd.Series:
        entry = self.columns[name]
        labels = as_label(read_column(column, "label", check=False, unpack=not self.of_version_1))
        if entry["kind"] == "visits":
            present = labels.notna().to_numpy()
            times = np.full(len(labels), np.nan)
            times[present] = as_levels(labels[present], entry["factor"]["levels"], name).codes
            return pd.Series(times, name=name)
        labels = stored_alike(labels, entry["text"])
        if entry["role"] != "label" or self.fitted is None:
            return labels
        return recognised(labels, self.fitted.frame[name], exactly=self.of_version_1)

    def _conform(self, name: str, column: pd.Series) -> pd.Series:
        entry = self.columns[name]
        kind = entry["kind"]
        if entry["role"] == "label" or kind in ("categories", "visits"):
            return self._new_labels(name, column)
        role: Role = "number" if kind == "numbers" else "time"
        if "factor" in entry and not is_declared(column):
            column = column.astype("category")  # so that the label "4" is again the number 4
        column = read_column(column, role, check=False, unpack=not self.of_version_1)
        if not column.notna().any():
            return pd.Series(np.nan, column.index, name=name)
        if _kind(column) != kind:
            raise DataError(
                f"Column {name!r} held {kind} when the model was built, but now holds "
                f"{_kind(column)} such as {show(column.dropna().iloc[0])}. Give {kind} again."
            )
        origin, zone, local = self._calendar(name)
        return in_days(on_clock(column, zone, local) if kind == "dates" else column, origin)

    def as_numbers(self, values: Any, label: str, name: str | None) -> Array:
        """Points along a curve of `label`, as the table would hold them.

        Numbers stay as they are. Other values, such as dates, are read as the column `name` was.
        """
        column = pd.Series(list(values) if np.ndim(values) else [values])
        if column.dtype.kind not in "mM":
            with suppress(TypeError, ValueError):
                return column.to_numpy(dtype=float)
        if name is None:
            raise DataError(
                f"The curve of {label} is evaluated at numbers, not at values such as "
                f"{show(column.iloc[0])}. Give numbers, with dates and durations in days."
            )
        return self._conform(name, column.rename(name)).to_numpy(dtype=float)

    def read(self, data: Any, names: Iterable[str]) -> Table:
        """The named columns of new data. Rows with a missing value are left out."""
        source, names = Source(data, "new"), list(dict.fromkeys(names))
        source.require(names)
        columns = {name: self._conform(name, source[name]) for name in names}
        table = _assemble(columns, _complete_rows(columns, source, refuse=False), source)
        for name in names:
            if "levels" in (entry := self.columns[name]):
                factor = as_levels(table.frame[name], entry["levels"], name)
                table.frame[name] = factor.as_ordered() if entry["ordered"] else factor
            elif entry["kind"] == "numbers" and entry["role"] != "label":
                suspicious.check_missing_codes(table.frame[name], label=False)
        return table


def _declared_factor(stored: pd.Series, numbers: pd.Series) -> dict[str, Any]:
    """The levels of a `stored` factor, and the one of `numbers` that stands for each."""
    factor = read_column(stored, "label", check=False).cat.remove_unused_categories()
    codes, first_rows = np.unique(factor.cat.codes, return_index=True)
    return {
        "levels": as_label(factor).cat.categories.tolist(),
        "values": numbers.iloc[first_rows[codes >= 0]].tolist(),
        "ordered": bool(factor.cat.ordered),
        "numeric": not is_text(factor),
    }


def _for_table(
    stored: pd.Series, column: pd.Series, role: Role, complete: Mask
) -> tuple[pd.Series, dict[str, Any]]:
    """A `column`, read from the `stored` one, as a table holds it; and its entry in the schema."""
    entry: dict[str, Any] = {"kind": _kind(column), "role": role, "version": _VERSION}
    if role in TIME_ROLES and entry["kind"] == "categories":
        levels = as_label(column).cat.categories.tolist()
        values = list(range(len(levels)))
        factor = {"levels": levels, "values": values, "ordered": True, "numeric": False}
        if role == "visit":
            entry["in_order"] = has_visit_order(column, declared=is_declared(stored))
        return _positions(column), entry | {"kind": "visits", "factor": factor}
    if role == "label" or entry["kind"] == "categories":
        column = as_label(column)
        if role == "response" and is_declared(stored):
            entry["declared"] = column.cat.categories.tolist()
        return column, entry | {"kind": _kind(column), "text": is_text(column)}
    origin = None
    if entry["kind"] == "dates":
        clock = clock_of(column[complete])
        column = on_clock(column, clock.get("zone"), clock.get("local", True))
        suspicious.check_date_codes(column[complete])
        origin = column[complete].min()
        entry |= {"origin": origin.isoformat(), **clock}
    elif entry["kind"] == "durations" and holds_clock_times(stored):
        entry["clock"] = True
    column = in_days(column, origin)
    if role in (*TIME_ROLES, "numeric term") and is_declared(stored):
        entry["factor"] = _declared_factor(stored, column)
    return column, entry


def _check_numbers(columns: Mapping[Any, pd.Series], entries: Mapping[str, dict[str, Any]]) -> None:
    for name, entry in entries.items():
        column = columns[name]
        if entry["kind"] == "numbers" and column.dtype.kind in "iuf":
            suspicious.check_missing_codes(column, label=entry["role"] == "label")
            if entry["role"] != "label":
                suspicious.check_dates_as_digits(column)


def read_table(source: Source, roles: Mapping[str, Role], missing: str) -> tuple[Table, Schema]:
    """Read the columns named in `roles`, and drop (or refuse) rows in which any is missing."""
    check_alignment(source)
    stored = {name: source[name] for name in roles}
    columns = {name: read_column(stored[name], role) for name, role in roles.items()}
    complete = _complete_rows(columns, source, refuse=missing == "raise")
    if not complete.any():
        empty = [name for name, column in columns.items() if column.isna().all()]
        cause = f"{listing(empty)} has no values" if empty else "every row lacks some value"
        raise DataError(
            f"No rows are left once missing values are dropped: {cause}. Fill in the values, or "
            "leave the emptiest columns out of the model."
        )
    entries: dict[str, dict[str, Any]] = {}
    for name, role in roles.items():
        if role == "label" and not complete.all():
            suspicious.check_blank_repeats(columns[name])
        columns[name], entries[name] = _for_table(stored[name], columns[name], role, complete)
    table = _assemble(columns, complete, source)
    _check_numbers(dict(table.frame.items()) if table.dropped else columns, entries)
    measures = {k: x for k, x in columns.items() if x.dtype.kind in "iuf" and roles[k] != "label"}
    suspicious.check_total_row(source, measures, int(table.positions[-1]))
    return table, Schema(entries).with_levels(table)
