"""One column, whatever its storage, as numbers, categories, dates or durations.

Nothing is guessed: text that could be read in two ways is an error that says how to settle it.
"""

import re
import unicodedata
from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
from pandas.api import types

from bayeslong._checks import listing, show, warn
from bayeslong.errors import DataError, DataWarning

#: What a column is for. A "label" is an id or stands inside C(), so it never has to be a number.
Role = Literal["label", "covariate", "response", "number", "time"]
ROLES: tuple[Role, ...] = ("label", "covariate", "response", "number", "time")

_NUMBER = re.compile(
    r"[<>≤≥~(]?=?\s*[-+−]?[$€£]?\s*[-+]?(\d[\d\s.,'’_]*|[.,]\d+)([eE][-+]?\d+)?\s*[%$€£)-]?"
)
_WITH_UNIT = re.compile(r"[<>]?\s*[-+]?\d+([.,]\d+)?\s?([^\W\d]{1,8}(/\w+)?|°[CF]?)")
_INTEGER = re.compile(r"[-+]?\d+")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?\s?(Z|[-+]\d\d:?\d\d)?)?")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"({'|'.join(_MONTHS)})[a-z]*\.?"
_YEAR_FIRST = re.compile(r"([12]\d{3})([/-])(\d\d?)\2(\d\d?)([T ]\d.*)?")
_MONTH_NAMED = [
    re.compile(pattern.replace("MONTH", _MONTH.replace("(", "(?P<month>")), re.I | re.A)
    for pattern in (
        r"(?P<day>\d\d?)[ -]?MONTH[ -]?(?P<year>\d{4})",
        r"MONTH (?P<day>\d\d?),? (?P<year>\d{4})",
    )
]
_UNSEEN = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\u200b\ufeff]")
_OTHER_DATE = re.compile(
    rf"(\d{{1,4}}([/.-])\d\d?\2\d{{1,4}}|\d\d?[ -]{_MONTH}[ -]\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})"
    r"([T ]\d.*)?",
    re.IGNORECASE,
)
_PLACEHOLDERS = {"n/a", "#n/a", "na", "nan", "<na>", "null", ".", "?", "-", "--"}

#: Text that is all whole numbers is taken as codes for categories, up to this many of them.
_MOST_CODES = 12


def _numbers(column: pd.Series) -> pd.Series:
    """NumPy storage where nothing is missing; whole numbers and booleans keep their kind."""
    if types.is_bool_dtype(column.dtype):
        return column.astype("boolean" if column.hasnans else bool)
    if types.is_integer_dtype(column.dtype):
        unsigned = column.dtype.kind == "u" and column.dtype.itemsize == 8
        plain, nullable = ("uint64", "UInt64") if unsigned else ("int64", "Int64")
        return column.astype(nullable if column.hasnans else plain)
    if column.dtype == np.float64:
        return column
    return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), name=column.name)


def _refuse_numbers_as_text(name: str, labels: Sequence[str], role: Role) -> None:
    numeric = [label for label in labels if _NUMBER.fullmatch(label.strip())]
    others = [x for x in labels if x.strip().casefold() not in _PLACEHOLDERS]
    codes = len(labels) <= _MOST_CODES and all(_INTEGER.fullmatch(label) for label in labels)
    if role == "covariate" and codes:
        warn(
            f"Column {name!r} holds whole numbers as text, such as {listing(labels, 3)}, which "
            f"count as categories. Write C({name}) to confirm that, or convert it with "
            f"pandas.to_numeric(data[{name!r}]).",
            DataWarning,
        )
        return
    if len(labels) > _MOST_CODES:
        measured = [match for label in labels if (match := _WITH_UNIT.fullmatch(label.strip()))]
        if len({match[2].casefold() for match in measured}) <= 2:
            numeric += [match.string for match in measured]
    if role in ("covariate", "response") and (not numeric or 2 * len(numeric) < len(others)):
        return
    texts = np.array(labels, dtype=object)
    odd = texts[pd.isna(pd.to_numeric(texts, errors="coerce"))].tolist()
    if not numeric:
        wanted = "numbers, dates or durations" if role == "time" else "numbers"
        raise DataError(
            f"Column {name!r} must hold {wanted}, but holds text such as {listing(labels, 3)}. "
            f"Convert it to {wanted}."
        )
    remedy = (
        "Correct those entries, or read the file again with na_values=, decimal= or thousands="
        if odd
        else f"Convert it with pandas.to_numeric(data[{name!r}])"
    )
    categories = f"; if they are categories, write C({name})" if role == "covariate" else ""
    raise DataError(
        f"Column {name!r} holds numbers as text, such as {listing(odd or labels, 3)}. "
        f"{remedy}{categories}."
    )


def _folded(label: str) -> str:
    if not (label.isascii() and label.isprintable()):
        label = unicodedata.normalize("NFC", _UNSEEN.sub("", label))
    return " ".join(label.split()).casefold()


def _check_labels(name: str, labels: Sequence[str], declared: bool) -> None:
    seen: dict[str, str] = {}
    for label in labels:
        twin = seen.setdefault(_folded(label), label)
        if twin != label:
            message = (
                f"Column {name!r} holds both {twin!r} and {label!r}, which differ only in case or "
                f"spaces. If they are the same, use data[{name!r}].str.strip().str.lower()"
            )
            if not declared:
                raise DataError(f"{message}; if not, declare that with .astype('category').")
            warn(f"{message}; as it stands they count as different.", DataWarning)
            break
    holes = [label for label in labels if label.strip().casefold() in _PLACEHOLDERS - {"-"}]
    if holes and not declared:
        warn(
            f"Column {name!r} holds {listing(holes)}, which counts as a category. If it marks a "
            "missing value, read the file again with na_values=.",
            DataWarning,
        )


def _as_iso(text: str) -> str:
    """A date that begins with its year, or names its month, as ISO text; other text unchanged."""
    if match := _YEAR_FIRST.fullmatch(text):
        return f"{match[1]}-{match[3]:0>2}-{match[4]:0>2}{match[5] or ''}"
    for pattern in _MONTH_NAMED:
        if match := pattern.fullmatch(text):
            month = 1 + _MONTHS.index(match["month"].lower())
            return f"{match['year']}-{month:02}-{match['day']:0>2}"
    return text


def _dates_from_text(name: str, codes: np.ndarray, labels: list[str]) -> pd.Series | None:
    stripped = [_as_iso(label.strip()) for label in labels]
    dated = [bool(_ISO_DATE.fullmatch(x) or _OTHER_DATE.fullmatch(x)) for x in stripped]
    if 2 * sum(dated) < max(len(labels), 1):
        return None
    found = [_ISO_DATE.fullmatch(label) for label in stripped]
    parsed = pd.to_datetime(stripped, format="ISO8601", utc=True, errors="coerce")
    odd = [x for x, iso, bad in zip(stripped, found, parsed.isna(), strict=True) if bad or not iso]
    if odd:
        raise DataError(
            f"Column {name!r} holds dates, but {odd[0]!r} is not a date written year-month-day, "
            "so its meaning is ambiguous. Convert the column with "
            f"pandas.to_datetime(data[{name!r}], format=...), such as format='%d/%m/%Y'."
        )
    zoned = [bool(match and match[4]) for match in found]
    if any(zoned) and not all(zoned):
        raise DataError(
            f"Column {name!r} holds times with a time zone, such as {stripped[zoned.index(True)]!r}"
            f", and without, such as {stripped[zoned.index(False)]!r}. Write them all one way."
        )
    parsed = parsed if any(zoned) else parsed.tz_localize(None)
    return pd.Series(parsed.take(codes, fill_value=pd.NaT), name=name)


def _text(column: pd.Series, role: Role, check: bool) -> pd.Series:
    name = str(column.name)
    codes, found = pd.factorize(column)
    texts = np.array([str(label) for label in found], dtype=object)
    labels = sorted({text for text in texts if text.strip()})
    codes = np.append(pd.Index(labels, dtype=object).get_indexer(texts), -1)[codes]
    if (
        role in ("covariate", "time")
        and (dates := _dates_from_text(name, codes, labels)) is not None
    ):
        return dates
    if labels and role != "label" and (check or role in ("number", "time")):
        _refuse_numbers_as_text(name, labels, role)
    if check:
        _check_labels(name, labels, declared=False)
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(labels, dtype=object)), name=name)


def _dates(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if isinstance(column.dtype, pd.ArrowDtype):
        column = column.astype(object)
    try:
        return pd.to_datetime(column)
    except ValueError:  # several time zones
        return pd.to_datetime(column, utc=True)


def _objects(column: pd.Series, role: Role) -> tuple[pd.Series, str]:
    """Python objects, in which blank text among other values is missing, and their kind."""
    column = column.astype(object).where(column.notna(), None)
    found = types.infer_dtype(column, skipna=True)
    if found.startswith("mixed"):
        column = column.where([not isinstance(x, str) or bool(x.strip()) for x in column], None)
        found = types.infer_dtype(column, skipna=True)
    if found == "decimal" and role == "label" and all(x % 1 == 0 for x in column.dropna()):
        whole = [None if x is None else int(x) for x in column]
        return pd.Series(whole, dtype=object, name=column.name), "integer"
    return column, found


def _check_digits(column: pd.Series) -> None:
    sizes = column.abs()
    if (lost := (sizes > 2**53) & np.isfinite(sizes)).any():
        raise DataError(
            f"Column {column.name!r} holds labels such as {show(column[lost].iloc[0])}, which are "
            "too long for floating point, so that different ones may have merged. Read the file "
            f"again with dtype={{{column.name!r}: str}}."
        )


def read_column(column: pd.Series, role: Role, *, check: bool = True) -> pd.Series:
    """`column` as numbers, booleans, a categorical, dates or durations, with missing values kept.

    `check` is off for new data, whose labels are judged against the fitted ones instead.
    """
    if isinstance(column.dtype, pd.ArrowDtype) and "dictionary" in str(column.dtype):
        column = column.astype(object).astype("category")
    if isinstance(column.dtype, pd.CategoricalDtype):
        if role in ("number", "time"):
            return read_column(column.astype(object), role, check=check)
        blank = [x for x in column.cat.categories if isinstance(x, str) and not x.strip()]
        column = column.cat.remove_categories(blank) if blank else column
        if check:
            used = column.cat.remove_unused_categories().cat.categories
            _check_labels(str(column.name), [x for x in used if isinstance(x, str)], declared=True)
        return column
    kind = column.dtype.kind
    if kind in "biuf":
        column = _numbers(column)
        if kind == "f" and role == "label":
            _check_digits(column)
        return column
    if isinstance(column.dtype, pd.StringDtype) and column.notna().any():
        return _text(column, role, check)
    found = {"M": "datetime", "m": "timedelta"}.get(kind)
    if found is None:
        column, found = _objects(column, role)
    if found in ("datetime", "datetime64", "date", "period"):
        return _dates(column if found != "period" else column.infer_objects())
    if found in ("timedelta", "timedelta64"):
        return pd.to_timedelta(
            column.astype(object) if hasattr(column.dtype, "na_value") else column
        )
    if found in ("boolean", "integer") and column.dropna().map(abs).max() < 2**63:
        return _numbers(column.astype("boolean" if found == "boolean" else "Int64"))
    if found in ("floating", "mixed-integer-float", "decimal", "empty"):
        return _numbers(column)
    sample = column.dropna().iloc[0]
    if found == "complex" or isinstance(sample, list | dict | set | np.ndarray):
        raise DataError(
            f"Column {column.name!r} holds values such as {show(sample)}. "
            "Give one number, label or date in each cell."
        )
    return _text(column, role, check)
