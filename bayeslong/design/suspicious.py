"""Values that a model could fit, but that their owner probably did not mean.

Each check names the column, the value and a remedy. None changes the data, and each first looks at
something cheap, such as a column's extremes, so that clean data cost almost nothing.
"""

import itertools
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayeslong._messages import listing, plural, show, warn
from bayeslong._typing import Array, Indices
from bayeslong.design.frames import Source
from bayeslong.design.labels import folded, label_text, spellings
from bayeslong.design.text import MOST_CODES, is_no_answer, is_number, is_placeholder
from bayeslong.errors import DataError, DataWarning

#: Codes for a missing value: 99, 98, 97, 88, 77, 999, 998, ..., and 99.9 or 999.9. Each may be
#: negative. The last two are the bit patterns of R's missing integer and Stata's missing float.
_LONG_CODES = frozenset(
    {10.0**width - k for width in range(2, 10) for k in (1, 2, 3)}
    | {float(digit * width) for digit in "78" for width in range(2, 7)}
    | {99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99, 2.0**31, 2.0**127}
)
#: Codes that are also everyday values, and so need stronger evidence.
_SHORT_CODES = frozenset({-9.0, -8.0, -7.0, -1.0, 9.0})
#: Day zero of Excel, SAS and Stata, and Unix, and the last days that databases allow.
_DATE_CODES = frozenset(
    {"1899-12-30", "1899-12-31", "1900-01-01", "1960-01-01", "1970-01-01"}
    | {"2099-12-31", "2999-12-31", "9999-01-01", "9999-09-09", "9999-12-31"}
)
#: Such a date is suspect only if it is more than a year from all others.
_LEAST_DAYS_APART = 366
#: A code stands apart if its distance from the data is this many times their widest gap.
_GAP_RATIO = 5
#: The gaps between values say something once there are this many distinct ones.
_MANY_VALUES = 10
#: More levels than this are "dozens of dummies".
_MANY_LEVELS = 20
#: A label may be a slip for another if it has at most this share of the other's rows.
_RARE_SHARE = 0.1
#: Slips are sought among at most this many labels, since the search is over pairs.
_MOST_LABELS_COMPARED = 100
#: Spreadsheets keep 15 significant digits of a number, and show 6 of one of 12 digits or more.
_SPREADSHEET_DIGITS, _SPREADSHEET_SHOWN, _SPREADSHEET_LONG = 15, 6, 1e11
#: A total may have been rounded for display by this share of itself.
_TOTAL_TOLERANCE = 1e-3
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average)\s*:?", re.IGNORECASE)
_SCIENTIFIC = re.compile(r"\d[.,]\d{4,5}E\+\d\d")


def _first_twins(labels: Sequence[str], keys: Sequence[str]) -> tuple[str, str] | None:
    if len(set(keys)) == len(keys):
        return None
    seen: dict[str, str] = {}
    pairs = ((seen.setdefault(key, x), x) for x, key in zip(labels, keys, strict=True))
    return next((pair for pair in pairs if pair[0] != pair[1]), None)


def _respelt_twins(labels: Sequence[str], keys: Sequence[str]) -> tuple[str, str] | None:
    """Labels that differ in accents, leading zeros or punctuation. `keys` are them folded."""
    letters = "".join(keys)
    if len(set(map(len, keys))) == 1 and letters.isalnum() and letters.isascii():
        return None  # as most columns of ids are, which may be long
    return _first_twins(labels, spellings(keys))


def _is_slip(rare: str, common: str) -> bool:
    """Whether one letter inside a word was dropped, added or changed, or two were swapped.

    The ends of a word are left alone, since they tell apart labels such as drugA and drugB.
    """
    start = next((k for k, (a, b) in enumerate(zip(rare, common, strict=False)) if a != b), 0)
    if start == 0 or not re.search(r"[a-z]{5}", common) or not common[start - 1].isalpha():
        return False
    typed, meant = rare[start:], common[start:]
    if not (typed[:2] + meant[:2]).isalpha() or re.match(r"[ivx]+\b", meant):
        return False
    swapped = typed[1::-1] == meant[:2] and typed[2:] == meant[2:]
    changed = len(meant) > 1 and typed[1:] == meant[1:]
    return swapped or changed or typed == meant[1:] or typed[1:] == meant


def _mistyped_twins(
    labels: Sequence[str], keys: Sequence[str], counts: Indices
) -> tuple[str, str] | None:
    """A rare label one slip from a common one, or initials beside words: M, F, Male, Female."""
    if len(labels) > _MOST_LABELS_COMPARED:
        return None
    abbreviated = {}
    for first, second in itertools.permutations(range(len(labels)), 2):
        short, long = keys[first], keys[second]
        if counts[first] <= _RARE_SHARE * counts[second] and _is_slip(short, long):
            return labels[second], labels[first]
        if len(long) > 1 and long.isalpha() and short == long[0] and not labels[second].isupper():
            abbreviated[short] = labels[second], labels[first]
    return next(iter(abbreviated.values())) if len(abbreviated) > 1 else None


def check_labels(name: str, labels: Sequence[str], counts: Indices, *, declared: bool) -> None:
    """Name labels that seem to be one label written in two ways, or to mark a missing value."""
    keys = [folded(label) for label in labels]
    alike = _first_twins(labels, keys)
    if twins := alike or _respelt_twins(labels, keys) or _mistyped_twins(labels, keys, counts):
        rare, common = sorted(twins, key=lambda label: counts[labels.index(label)])
        show_both = ascii if alike and rare.strip().lower() != common.strip().lower() else repr
        pair = f"{show_both(rare)}, {show_both(common)}"
        message = (
            f"Column {name!r} holds both {show_both(common)} and {show_both(rare)}, which "
            f"{'differ only in case or spaces, or invisibly' if alike else 'are nearly the same'}. "
            f"If they are one label, use data[{name!r}].astype('string').replace({pair})"
        )
        if is_number(rare) and is_number(common):
            message += f" or, for many such pairs, pandas.to_numeric(data[{name!r}])"
        elif alike:
            message += " or, for many such pairs, .str.strip().str.lower()"
        if alike and not declared:
            raise DataError(f"{message}; if not, declare that with .astype('category').")
        warn(f"{message}; as it stands they count as different.", DataWarning)
    marks = [x for x, key in zip(labels, keys, strict=True) if len(key) < 8 and _marks_missing(key)]
    if marks and not declared:
        warn(
            f"Column {name!r} holds {listing(marks)}, which counts as a category. If it marks a "
            "missing value, read the file again with na_values=.",
            DataWarning,
        )


def _marks_missing(label: str) -> bool:
    return label in ("-99", "-999", "-9999") or (label != "-" and is_placeholder(label))


def check_dummies(name: str, labels: Sequence[str], counts: Indices, *, declared: bool) -> None:
    """Name a covariate that seems to be a measure, but gets a coefficient for each value."""
    words = [label for label in labels if not is_number(label)]
    numbers, many = len(labels) - len(words), len(labels) > _MANY_LEVELS
    coded = words and (numbers > max(MOST_CODES, len(words)) or all(map(is_no_answer, words)))
    if declared and numbers > 1 and coded:
        cause = f"holds numbers beside the label {listing(words, 3)}"
        remedy = f"pandas.to_numeric(data[{name!r}].astype(object), errors='coerce')"
        remedy += ", which makes those labels missing"
    elif declared and many and not words and any(float(label) % 1 for label in labels):
        cause, remedy = "holds fractions stored as categories", f"data[{name!r}].astype(float)"
    elif not declared and many and _look_measured(labels, counts):
        cause = f"holds text such as {listing(labels, 3)}"
        remedy = "pandas.to_numeric, to_datetime or to_timedelta"
    else:
        return
    warn(
        f"Column {name!r} {cause}, so it counts as a factor of {len(labels):,} levels. If it is a "
        f"measure, convert it with {remedy}. If it is a factor, write C({name}).",
        DataWarning,
    )


def _look_measured(labels: Sequence[str], counts: Indices) -> bool:
    """Whether most labels begin like a number, as 120/80 and 08:30 do, or occur just once."""
    numeric = sum(bool(re.match(r"\W{0,3}\d", label)) for label in labels)
    return 2 * numeric > len(labels) or 2 * len(labels) > int(counts.sum())


def _as_floats(column: pd.Series) -> Array:
    plain = isinstance(column.dtype, np.dtype)
    return column.to_numpy(float) if plain else column.to_numpy(float, na_value=np.nan)


def _significant_digits(value: float) -> int:
    return len(str(abs(int(value))).rstrip("0"))


def _merged(name: str, example: object, cause: str) -> str:
    return (
        f"Column {name!r} holds labels such as {example}, which {cause}, so that different ones "
        f"may have merged. Go back to their source, and keep them as text, as with "
        f"dtype={{{name!r}: str}}."
    )


def check_id_text(name: str, labels: Sequence[str]) -> None:
    """Refuse ids that a spreadsheet has shortened to the like of 1.23457E+11."""
    for label in (x for x in labels if "E+" in x and _SCIENTIFIC.fullmatch(x)):
        raise DataError(_merged(name, repr(label), "a spreadsheet has rounded"))


def check_id_digits(column: pd.Series, stored_as: type) -> None:
    """Refuse numeric ids that are too long for the type they were `stored_as`, or seem rounded."""
    name, floating = str(column.name), issubclass(stored_as, np.floating)
    exact_below = 2.0 ** (np.finfo(stored_as).nmant + 1) if floating else np.inf
    sizes = np.abs(_as_floats(column))
    threshold = min(exact_below, 2.0**24)
    if not (long := (sizes >= threshold) & np.isfinite(sizes)).any():
        return
    ids = np.unique(column[long].to_numpy())
    digits = max(map(_significant_digits, ids[:: max(len(ids) // 200, 1)]))
    largest, example = float(sizes[long].max()), label_text(ids[-1])
    if digits <= 2:  # round numbers, such as doses of 1e11 and 3e11
        return
    if largest >= exact_below:
        kind = f"floating point ({stored_as.__name__})"
        raise DataError(_merged(name, example, f"are too long for {kind}"))
    if floating and largest >= _SPREADSHEET_LONG and digits == _SPREADSHEET_SHOWN:
        raise DataError(_merged(name, example, "a spreadsheet seems to have rounded"))
    if len(ids) < _MANY_VALUES:
        return
    if largest >= 10.0**_SPREADSHEET_DIGITS and digits == _SPREADSHEET_DIGITS:
        warn(_merged(name, example, "a spreadsheet may have cut to 15 digits"), DataWarning)
    spaced_like_float32 = np.diff(ids).min() == np.spacing(np.float32(largest))
    if spaced_like_float32 and (ids.astype(np.float32) == ids).all():
        warn(_merged(name, example, "seem to have passed through float32"), DataWarning)


def _stands_apart(code: float, count: int, others: Array) -> bool:
    """Whether `count` rows at an extreme `code` lie too far from the distinct `others`."""
    distance = max(others[0] - code, code - others[-1])
    spread, widest_gap = others[-1] - others[0], np.diff(others).max()
    heaped = count > 2 and len(others) >= _MANY_VALUES and distance > _GAP_RATIO * widest_gap
    if code == 9:  # as in 1 yes, 2 no, 9 missing
        return count > 1 and spread == len(others) - 1 and distance > 2 * spread
    if code in _SHORT_CODES:
        return others[0] >= 0 and heaped
    if code < 0 <= others[0]:
        return True
    # A lone 99 may be the tail of a skewed count.
    lone = count == 1 and 0 < code < 100
    return heaped or distance > (_GAP_RATIO if lone else 1) * spread


def _is_code(value: float) -> bool:
    return abs(value) in _LONG_CODES or value in _SHORT_CODES


def _warn_of_code(
    name: str, codes: Sequence[object], count: int, low: object, high: object
) -> None:
    warn(
        f"Column {name!r} is {listing(codes)} in {plural(count, 'row')}, far from its other "
        f"values, {low} to {high}. If that marks a missing value, use "
        f"data[{name!r}].mask(data[{name!r}].isin({list(codes)})); as it stands it counts as data.",
        DataWarning,
    )


def check_missing_codes(column: pd.Series, *, label: bool) -> None:
    """Name an extreme value such as -99 or 999 that stands apart from the rest.

    For a `label`, only a long negative code is suspect.
    """
    values = column.to_numpy()
    if not len(values) or not (_is_code(float(values.min())) or _is_code(float(values.max()))):
        return
    distinct, counts = np.unique(values.astype(float, copy=False), return_counts=True)
    if label and distinct[0] > -99:
        return
    low = len(list(itertools.takewhile(_is_code, distinct)))
    high = 0 if label else len(list(itertools.takewhile(_is_code, distinct[::-1])))
    # Several codes, such as 97, 98 and 99, may stand together, and real values may follow them.
    ends = [(slice(k), slice(k, len(distinct) - high)) for k in range(low, 0, -1)]
    ends += [(slice(-k, None), slice(low, -k)) for k in range(high, 0, -1)]
    for end, rest in ends:
        codes, others, count = distinct[end], distinct[rest], int(counts[end].sum())
        innermost = codes[-1] if end.start is None else codes[0]
        if len(others) > 1 and _stands_apart(innermost, count, others):
            shown = [int(code) if code.is_integer() else float(code) for code in codes]
            _warn_of_code(str(column.name), shown, count, f"{others[0]:g}", f"{others[-1]:g}")
            return


def check_date_codes(dates: pd.Series) -> None:
    """Name a date such as 1900-01-01, which stands for an unknown one, far from the rest."""
    for code in (dates.min(), dates.max()):
        day = code.date()
        if str(day) not in _DATE_CODES or (others := dates[dates != code]).empty:
            continue
        first, last = others.min().date(), others.max().date()
        if max(first - day, day - last).days > max((last - first).days, _LEAST_DAYS_APART):
            warn(
                f"Column {dates.name!r} is {day} in {plural(len(dates) - len(others), 'row')}, far "
                f"from its other dates, {first} to {last}. If that stands for an unknown date, "
                "make it missing; as it stands it counts as data.",
                DataWarning,
            )


def check_dates_as_digits(column: pd.Series) -> None:
    """Name numbers such as 20240131, between which differences are not days."""
    values = column.to_numpy()
    if not 1900_01_01 <= values[0] <= 2100_12_31:
        return
    distinct = np.unique(values)
    if distinct[0] < 1900_01_01 or distinct[-1] > 2100_12_31 or (distinct % 1).any():
        return
    dates = pd.to_datetime(distinct.astype(int).astype(str), format="%Y%m%d", errors="coerce")
    if len(distinct) > 2 and not dates.hasnans and distinct[0] // 100 != distinct[-1] // 100:
        warn(
            f"Column {column.name!r} holds numbers such as {int(distinct[0])}, which look like "
            "dates but count as numbers, so that a month's end is a jump. Convert it with "
            f"pandas.to_datetime(data[{column.name!r}], format='%Y%m%d').",
            DataWarning,
        )


def _total_label(source: Source, position: int) -> str:
    for name, cell in source.row(position).items():
        titled = isinstance(cell, str) and _TOTAL.fullmatch(cell.strip())
        if titled and source.columns.count(name) == 1 and (source[name] == cell).sum() == 1:
            return f"{name!r} is {cell!r}"
    return ""


def _total_value(columns: Mapping[str, pd.Series], position: int) -> str:
    if position < _MANY_VALUES:  # a few small counts could match by chance
        return ""
    for name, column in columns.items():
        values = _as_floats(column)
        above, last = values[:position], float(values[position])
        if not abs(last) > np.fmax.reduce(np.abs(above[:_MANY_VALUES])):
            continue
        if abs(last - np.nansum(above)) <= _TOTAL_TOLERANCE * abs(last):
            sizes = np.abs(above)
            varied = (sizes > 0).sum() >= _MANY_VALUES and np.nanmax(sizes) < abs(last)
            return f"{name!r} is {last:g}, the sum of the rows above" if varied else ""
    return ""


def check_total_row(source: Source, measures: Mapping[str, pd.Series], position: int) -> None:
    """Name a last row, at `position`, that sums up the others as a spreadsheet's last row does."""
    if evidence := _total_label(source, position) or _total_value(measures, position):
        warn(
            f"The last row, row {show(source.index[position])}, looks like a total: {evidence}. "
            f"If it is not an observation, leave it out with data[:{position}].",
            DataWarning,
        )


def check_blank_repeats(column: pd.Series) -> None:
    """Name labels that stand only on the first row of each block, as merged cells leave them."""
    present = column.notna().to_numpy()
    blocks = int(present.sum())
    if blocks < 3 or 2 * blocks > len(present) or not present[0]:
        return
    # Labels that are simply missing in most rows also fall next to each other.
    adjacent = np.count_nonzero(present[1:] & present[:-1])
    if adjacent <= _RARE_SHARE * blocks and column.nunique() == blocks:
        warn(
            f"Column {column.name!r} gives each label once and is then blank, so "
            f"{plural(len(present) - blocks, 'row')} count as missing. If a blank means 'as "
            f"above', fill it in with data[{column.name!r}].ffill().",
            DataWarning,
        )
