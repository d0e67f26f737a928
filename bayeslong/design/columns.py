"""One column, whatever its storage, as numbers, categories, dates or durations."""

import datetime as dt
import itertools
import re
from typing import Literal, get_args

import numpy as np
import pandas as pd
from pandas.api import types

from bayeslong._messages import listing, show
from bayeslong.design import suspicious, text
from bayeslong.design.containers import as_categorical, is_declared, storage_type, unpacked
from bayeslong.design.dates import since_midnight
from bayeslong.design.labels import label_counts, label_text
from bayeslong.errors import DataError

#: What a column is for, from the least demanding use to the most. A "label" is an id or stands
#: inside C(), so it never has to be a number. A "numeric term" is a term of a formula that an
#: option, such as ``weights``, also needs as numbers. A "visit" is a time whose labels may
#: also be plain text, in an order that the model judges by `has_visit_order`.
Role = Literal["label", "covariate", "response", "number", "numeric term", "time", "visit"]
ROLES: tuple[Role, ...] = get_args(Role)
TIME_ROLES = ("time", "visit")
_NUMERIC_ROLES = ("number", "numeric term", *TIME_ROLES)

_NUMBERED_LABEL = re.compile(r"(\D*?)((?:(?<!\w)-)?\d+(?:\.\d+)?)(\D*)")


def _numbers(column: pd.Series) -> pd.Series:
    """NumPy storage where nothing is missing; whole numbers and booleans keep their kind."""
    if column.dtype in (np.float64, np.int64):
        return column
    if types.is_bool_dtype(column.dtype):
        return column.astype("boolean" if column.hasnans else bool)
    if types.is_integer_dtype(column.dtype):
        unsigned = column.dtype.kind == "u" and column.dtype.itemsize == 8
        plain, nullable = ("uint64", "UInt64") if unsigned else ("int64", "Int64")
        return column.astype(nullable if column.hasnans else plain)
    return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), name=column.name)


def _by_number(label: str) -> tuple[str, str, float]:
    """A key that puts "week 2" before "week 12"."""
    match = _NUMBERED_LABEL.fullmatch(label)
    return (match[1], match[3], float(match[2])) if match else (label, "", 0.0)


def _are_visit_labels(labels: list[str]) -> bool:
    """Whether `labels` name visits, and are not numbers or dates with a few words among them."""
    return sum(map(text.is_number, labels)) <= text.MOST_CODES and any(map(text.is_word, labels))


def _text(column: pd.Series, role: Role, check: bool) -> pd.Series:
    name = str(column.name)
    codes, distinct = pd.factorize(column)
    texts = [str(label) for label in distinct.tolist()]
    labels = sorted({label for label in texts if label.strip()})
    labels = sorted(labels, key=_by_number) if role == "visit" else labels
    positions = {label: k for k, label in enumerate(labels)}
    codes = np.array([*(positions.get(label, -1) for label in texts), -1])[codes]
    times = text.dates_from_text(name, labels) if role in ("covariate", *TIME_ROLES) else None
    if times is None and role in TIME_ROLES:
        times = text.clock_times_from_text(labels)
    if times is not None:
        return pd.Series(times.take(codes, fill_value=pd.NaT), name=name)
    counts = label_counts(codes, len(labels))
    named_visits = role == "visit" and _are_visit_labels(labels)
    if role == "label":
        suspicious.check_id_text(name, labels)
    elif labels and (check or role in _NUMERIC_ROLES) and not named_visits:
        text.refuse_numbers_as_text(name, labels, codes, role)
    if check:
        suspicious.check_labels(name, labels, counts, declared=False)
    if check and role == "covariate":
        suspicious.check_dummies(name, labels, counts, declared=False)
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(labels, dtype=object)), name=name)


def _dates(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if isinstance(column.dtype, pd.ArrowDtype):
        column = column.astype(object)
    try:
        return pd.to_datetime(column)
    except pd.errors.OutOfBoundsDatetime as error:
        raise DataError(
            f"Column {column.name!r} holds a date that pandas cannot: {error}. If it stands for "
            "an unknown date, make it missing."
        ) from None
    except ValueError:  # several time zones
        return pd.to_datetime(column, utc=True)


def _objects(column: pd.Series, role: Role) -> tuple[pd.Series, str]:
    """Python objects, in which blank text among other values is missing, and their kind."""
    column = column.astype(object).where(column.notna(), None)
    content = types.infer_dtype(column, skipna=True)
    if content.startswith("mixed"):
        column = column.where([not isinstance(x, str) or bool(x.strip()) for x in column], None)
        content = types.infer_dtype(column, skipna=True)
    if content == "decimal" and role == "label" and all(x % 1 == 0 for x in column.dropna()):
        whole = [None if x is None else int(x) for x in column]
        return pd.Series(whole, dtype=object, name=column.name), "integer"
    return column, content


def holds_clock_times(column: pd.Series) -> bool:
    """Whether a column, as its owner stores it, holds times of day."""
    return column.dtype.kind == "O" and isinstance(next(iter(column.dropna()), None), dt.time)


def has_visit_order(column: pd.Series, *, declared: bool) -> bool:
    """Whether the categories' order can be taken as that of time, and not just the alphabet's."""
    labels = [label_text(x) for x in column.cat.remove_unused_categories().cat.categories.tolist()]
    matches = [_NUMBERED_LABEL.fullmatch(label) for label in labels]
    numbered = [((x[1], x[3]), float(x[2])) for x in matches if x]
    same_unit = [(a[1], b[1]) for a, b in itertools.pairwise(numbered) if a[0] == b[0]]
    rising = [earlier < later for earlier, later in same_unit]
    if declared and (labels != sorted(labels) or (all(rising) and column.cat.ordered)):
        return True
    return all(rising) and len(rising) >= len(labels) - 1


def unknown_visit_order(name: str, labels: list[str]) -> DataError:
    """The error for a column without `has_visit_order`."""
    return DataError(
        f"Column {name!r} gives the times, but its labels are in alphabetical order, "
        f"{listing(labels, 6)}, which may not be the order of the visits. "
        f"{text.ordering_remedy(name)}"
    )


def _factor(column: pd.Series, role: Role, check: bool) -> pd.Series:
    """A declared factor, or the numbers or dates that its labels are, if `role` needs those."""
    blank = [x for x in column.cat.categories if isinstance(x, str) and not x.strip()]
    column = column.cat.remove_categories(blank) if blank else column
    name, levels = str(column.name), column.cat.categories
    counts = label_counts(column.cat.codes, len(levels))
    levels, counts = levels[counts > 0], counts[counts > 0]
    worded = levels.inferred_type.startswith(("string", "interval", "mixed"))
    labels = [label_text(level) for level in levels.tolist()] if worded else []
    if role in _NUMERIC_ROLES:
        if labels and all(map(text.is_number, labels)):
            return _numbers(pd.to_numeric(column.astype(object)))
        if role not in TIME_ROLES or not _are_visit_labels(labels):
            return read_column(column.astype(object), role, check=check)
        if role == "time" and not has_visit_order(column, declared=True):
            raise unknown_visit_order(name, labels)
    if check:
        suspicious.check_labels(name, labels, counts, declared=True)
    if check and role == "covariate":
        labels = labels or [str(level) for level in levels.tolist()]
        suspicious.check_dummies(name, labels, counts, declared=True)
    return column


def _by_content(column: pd.Series, role: Role, check: bool) -> pd.Series:
    if column.dtype.kind in "biuf":
        return _numbers(column)
    if isinstance(column.dtype, pd.StringDtype) and column.notna().any():
        return _text(column, role, check)
    content = {"M": "datetime", "m": "timedelta"}.get(column.dtype.kind)
    if content is None:
        column, content = _objects(column, role)
    if content in ("datetime", "datetime64", "date", "period"):
        return _dates(column if content != "period" else column.infer_objects())
    if content == "time" and role != "label":
        return pd.to_timedelta(column.map(since_midnight, na_action="ignore"))
    if content in ("timedelta", "timedelta64"):
        return pd.to_timedelta(
            column.astype(object) if hasattr(column.dtype, "na_value") else column
        )
    if content in ("boolean", "integer") and column.dropna().map(abs).max() < 2**63:
        return _numbers(column.astype("boolean" if content == "boolean" else "Int64"))
    if content in ("floating", "mixed-integer-float", "decimal", "empty"):
        return _numbers(column)
    sample = column.dropna().iloc[0]
    if content == "complex" or isinstance(sample, list | dict | set | np.ndarray):
        raise DataError(
            f"Column {column.name!r} holds values such as {show(sample)}. "
            "Give one number, label or date in each cell."
        )
    return _text(column, role, check)


def _values(column: pd.Series) -> pd.Series:
    return pd.Series(column.cat.categories, name=column.name) if is_declared(column) else column


def read_column(
    column: pd.Series, role: Role, *, check: bool = True, unpack: bool = True
) -> pd.Series:
    """`column` as numbers, booleans, a categorical, dates or durations, with missing values kept.

    A "time" or "visit" is a categorical only if it holds labels of visits. `check` is off for
    new data, whose labels are judged against the fitted ones instead. `unpack` is off for a model
    from a file of version 1, which takes bytes and float32 as they are stored.
    """
    column = as_categorical(column) if is_declared(column) else column
    stored = _values(column)
    column = unpacked(column) if unpack else column
    column = (_factor if is_declared(column) else _by_content)(column, role, check)
    if role == "label" and unpack and (ids := _values(column)).dtype.kind in "iuf":
        stored_as = storage_type(stored if stored.dtype.kind == "f" else ids)
        suspicious.check_id_digits(ids, stored_as)
    return column
