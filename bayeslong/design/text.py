"""Text that stands for numbers, dates, clock times or a missing value.

Nothing is guessed: text that could be read in two ways is an error that says how to settle it.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayeslong._messages import listing, warn
from bayeslong._typing import Indices
from bayeslong.design.labels import label_counts
from bayeslong.errors import DataError, DataWarning

_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_NUMBER = re.compile(
    r"[<>≤≥~(]?=?\s*[-+−]?[$€£]?\s*[-+]?(\d[\d\s.,'’_]*|[.,]\d+)([eE][-+]?\d+)?\s*[%$€£)-]?"
)
_WITH_UNIT = re.compile(r"[<>]?\s*[-+]?\d+([.,]\d+)?\s?([^\W\d]{1,8}(/\w+)?|°[CF]?)")
_INTEGER = re.compile(r"[-+]?\d+")
_OPEN_CLASS = re.compile(r"[<>≤≥]=?\s*[-+]?[\d.,]+%?|[\d.,]+\s*(\+|or more)")
_CLOCK_TIME = re.compile(r"\d\d?:[0-5]\d(:[0-5]\d(\.\d+)?)?")

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?\s?(Z|[-+]\d\d:?\d\d)?)?")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"({'|'.join(_MONTHS)})[a-z]*\.?"
_YEAR_FIRST = re.compile(r"([12]\d{3})([/-])(\d\d?)\2(\d\d?)([T ]\d.*)?")
_MONTH_NAMED = [
    re.compile(pattern.replace("MONTH", _MONTH.replace("(", "(?P<month>")), re.I | re.A)
    for pattern in (
        r"(?P<day>\d\d?)[ -]?MONTH[ -]?(?P<year>\d{4})([ :](?P<time>\d\d:\d\d(:[\d.]+)?))?",
        r"MONTH (?P<day>\d\d?),? (?P<year>\d{4})( (?P<time>\d\d:\d\d(:[\d.]+)?))?",
    )
]
_OTHER_DATE = re.compile(
    rf"(\d{{1,4}}([/.-])\d\d?\2\d{{1,4}}|\d\d?[ -]?{_MONTH}[ -]?\d{{2,4}}"
    rf"|{_MONTH} \d\d?,? \d{{4}})([T :]\d.*)?",
    re.IGNORECASE,
)

#: Marks of a missing value: those of people, spreadsheets, and SAS and Stata (``.a`` to ``.z``).
_PLACEHOLDERS = {
    *("n/a", "n.a.", "na", "nan", "<na>", "null", ".", "?", "-", "--", "\u2013", "\u2014", "..."),
    *("#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"),
    *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz_"),
}
#: Words that explain why a number is absent. Among other words they are ordinary labels.
_NO_ANSWER = re.compile(
    r"missing|unk(nown)?|refus\w+|declined|(do not|don.?t) know|dk|no (answer|data|response)"
    r"|not? (applicable|available|done|recorded|measured|asked|detected|known)|n[./]?[dr]\.?"
    r"|b[dl][lq]|l?lo[dq]|<\s*l?lo[dq]|error|x+|\W+",
    re.IGNORECASE,
)

#: Text that is all whole numbers is taken as codes for categories, up to this many of them.
MOST_CODES = 12
#: Numbers beside other labels are a factor up to this many levels, which allows K, 1, ..., 12.
_MOST_MIXED_LEVELS = 15


def is_placeholder(label: str) -> bool:
    """Whether text is a usual mark of a missing value."""
    return label.strip().casefold() in _PLACEHOLDERS


def is_no_answer(label: str) -> bool:
    """Whether text, where a number was expected, says that there is none."""
    return is_placeholder(label) or bool(_NO_ANSWER.fullmatch(label.strip()))


def is_number(label: str) -> bool:
    """Whether text is a number and nothing else."""
    return bool(_PLAIN_NUMBER.fullmatch(label.strip()))


def is_word(label: str) -> bool:
    """Whether text is neither a number, a date, a clock time nor the mark of a missing value."""
    label = _as_iso(label.strip())
    patterns = (_NUMBER, _ISO_DATE, _OTHER_DATE, _CLOCK_TIME)
    return not is_placeholder(label) and not any(x.fullmatch(label) for x in patterns)


def _is_factor(labels: Sequence[str], counts: Indices) -> bool:
    """Whether labels of which some are numbers, such as 0, 1, 2+ or K, 1, 2, name classes."""
    others = {x.strip(): n for x, n in zip(labels, counts, strict=True) if not is_number(x)}
    if not others or len(labels) > _MOST_MIXED_LEVELS or counts.sum() < 2 * len(labels):
        return False
    bounds = [x for x in others if _OPEN_CLASS.fullmatch(x)]
    if len(others) < len(labels) and len(bounds) == len(others):
        # Beside plain numbers, "<5" is a detection limit, and ">3" tops only a count.
        counted = all(_INTEGER.fullmatch(x) for x in labels if is_number(x))
        return counted and any(x[0] not in "<≤" for x in bounds)
    # A word that occurs once among numbers is a slip or a remark.
    return all(
        x in bounds or (is_word(x) and not is_no_answer(x) and count > 1)
        for x, count in others.items()
    )


def _number_like(labels: Sequence[str]) -> list[str]:
    numeric = [label for label in labels if _NUMBER.fullmatch(label.strip())]
    if len(labels) > MOST_CODES:
        measured = [match for label in labels if (match := _WITH_UNIT.fullmatch(label.strip()))]
        if len({match[2].casefold() for match in measured}) <= 2:
            numeric += [match.string for match in measured]
    return numeric


def refuse_numbers_as_text(name: str, labels: Sequence[str], rows: Indices, role: str) -> None:
    """Refuse text in a column that must hold numbers, or that seems to have been meant to.

    `rows` has the position of each row's text among the `labels`, or -1 if it has none.
    """
    counts = label_counts(rows, len(labels))
    codes = len(labels) <= MOST_CODES and all(_INTEGER.fullmatch(label) for label in labels)
    if role == "covariate" and codes:
        warn(
            f"Column {name!r} holds whole numbers as text, such as {listing(labels, 3)}, which "
            f"count as categories. Write C({name}) to confirm that, or convert it with "
            f"pandas.to_numeric(data[{name!r}]).",
            DataWarning,
        )
        return
    numeric = _number_like(labels)
    if role in ("covariate", "response"):
        if not numeric or 2 * len(numeric) < sum(not is_placeholder(x) for x in labels):
            return
        if role == "covariate" and _is_factor(labels, counts):
            return
    if name.strip() in labels:
        raise DataError(
            f"Column {name!r} holds its own name among its values, so the file repeats its "
            "header. Delete the repeated header lines, and read the file again."
        )
    if not numeric:
        wanted = "numbers, dates, durations or ordered labels" if role == "time" else "numbers"
        remedy = ordering_remedy(name) if role == "time" else "Convert it to numbers."
        raise DataError(
            f"Column {name!r} must hold {wanted}, but holds text such as {listing(labels, 3)}. "
            f"{remedy}"
        )
    texts = np.array(labels, dtype=object)
    odd = texts[pd.isna(pd.to_numeric(texts, errors="coerce"))].tolist()
    remedy = (
        "Correct those entries, or read the file again with na_values=, decimal= or thousands="
        if odd
        else f"Convert it with pandas.to_numeric(data[{name!r}])"
    )
    if rows[0] >= 0 and odd == [labels[rows[0]]] and counts[rows[0]] == 1:
        remedy += ", or with skiprows=[1] if its first row holds units"
    categories = f"; if they are categories, write C({name})" if role == "covariate" else ""
    raise DataError(
        f"Column {name!r} holds numbers as text, such as {listing(odd or labels, 3)}. "
        f"{remedy}{categories}."
    )


def ordering_remedy(name: str) -> str:
    """How to make the labels of visits usable as times."""
    return (
        "Convert it, or declare the order of the visits with "
        f"pandas.Categorical(data[{name!r}], [first, ..., last], ordered=True)."
    )


def _as_iso(text: str) -> str:
    """A date that begins with its year, or names its month, as ISO text; other text unchanged."""
    if match := _YEAR_FIRST.fullmatch(text):
        return f"{match[1]}-{match[3]:0>2}-{match[4]:0>2}{match[5] or ''}"
    for pattern in _MONTH_NAMED:
        if match := pattern.fullmatch(text):
            month = 1 + _MONTHS.index(match["month"].lower())
            return f"{match['year']}-{month:02}-{match['day']:0>2} {match['time'] or ''}".strip()
    return text


def dates_from_text(name: str, labels: Sequence[str]) -> pd.DatetimeIndex | None:
    """The date of each label, or None if most of them are not dates."""
    stripped = [_as_iso(label.strip()) for label in labels]
    dated = [bool(_ISO_DATE.fullmatch(x) or _OTHER_DATE.fullmatch(x)) for x in stripped]
    if 2 * sum(dated) < max(len(labels), 1):
        return None
    matches = [_ISO_DATE.fullmatch(label) for label in stripped]
    parsed = pd.to_datetime(stripped, format="ISO8601", utc=True, errors="coerce")
    odd = [x for x, iso, bad in zip(labels, matches, parsed.isna(), strict=True) if bad or not iso]
    if odd:
        remedy = (
            "If it marks a missing value, read the file again with na_values=."
            if is_no_answer(odd[0])
            else f"Its meaning is ambiguous, so convert the column with pandas.to_datetime("
            f"data[{name!r}], format=...), such as format='%d/%m/%Y'."
        )
        raise DataError(
            f"Column {name!r} holds dates, but {odd[0]!r} is not a date written year-month-day. "
            f"{remedy}"
        )
    zoned = [bool(match and match[4]) for match in matches]
    if any(zoned) and not all(zoned):
        raise DataError(
            f"Column {name!r} holds times with a time zone, such as {stripped[zoned.index(True)]!r}"
            f", and without, such as {stripped[zoned.index(False)]!r}. Write them all one way."
        )
    return parsed if any(zoned) else parsed.tz_localize(None)


def clock_times_from_text(labels: Sequence[str]) -> pd.TimedeltaIndex | None:
    """The time since midnight of labels such as 08:30, or None if any is something else."""
    stripped = [label.strip() for label in labels]
    if not stripped or not all(_CLOCK_TIME.fullmatch(label) for label in stripped):
        return None
    return pd.to_timedelta([x if x.count(":") == 2 else f"{x}:00" for x in stripped])
