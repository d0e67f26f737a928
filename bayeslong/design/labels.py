"""When two labels, of subjects or of a factor's levels, are the same, and when nearly so."""

import contextlib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import listing, nearest, show, warn
from bayeslong._typing import Indices
from bayeslong.errors import DataError, DataWarning

_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\u200b\ufeff]")
_WHOLE_NUMBER = re.compile(r"\+?0*(\d+)(\.0*)?")
_MOMENT = re.compile(
    r"(?P<day>\d{4}-\d\d-\d\d|-?\d+ days)[ T]\+?(?P<time>\d\d:\d\d(:\d\d(\.\d+)?)?)"
    r"(?P<zone>Z|[-+]\d\d:\d\d)?"
)

_LETTER, _SEPARATOR = r"[^\W\d_]", r"([ _/-]|[.,] ?)"
#: What people write or leave out without meaning another label. Signs, as in ER- or Day -1, and
#: whatever stands between digits, as in 1-11 and 11-1, do tell labels apart.
_OPTIONAL_MARKS = re.compile(
    "|".join(
        [
            r"[\u0300-\u036f]",  # accents
            r"(?<![\d.,])0+(?=\d)",  # leading zeros
            r"(?<=\d)\.0+$",
            r"(?<=\w)[.,;:?!]+$",
            r"""^['"]|['"](?=\n|$)(?<!\d['"])""",
            rf"(?<=[^\W_]){_SEPARATOR}(?={_LETTER})",
            rf"(?<={_LETTER})[_.](?=\d)",
            r"(?<!\d) | (?!\d)",
        ]
    ),
    re.MULTILINE,
)


def label_text(label: Any) -> str:
    """A label as text. A missing value turns a column of whole numbers into floats; undo that."""
    whole = isinstance(label, float | np.floating) and float(label).is_integer()
    return str(int(label) if whole else label)


@lru_cache(maxsize=256)
def _index(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(names)


def name_index(names: Iterable[str]) -> pd.Index:
    """An index of names. To make and hash a new one takes a tenth of the time of a small fit."""
    return _index(tuple(names)).view()


def label_counts(codes: Any, labels: int) -> Indices:
    """How many rows hold each of so many `labels`, given their `codes`, in which -1 is missing."""
    return np.bincount(np.asarray(codes, np.intp) + 1, minlength=labels + 1)[1:]


def _visible(text: str) -> str:
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
    return " ".join(text.split())


def folded(label: str) -> str:
    """A label without case, spare spaces or invisible characters."""
    return _visible(label).casefold()


def spellings(folded_labels: Sequence[str]) -> list[str]:
    """Folded labels without accents, leading zeros or optional punctuation."""
    if not folded_labels:
        return []
    lines = unicodedata.normalize("NFKD", "\n".join(folded_labels))
    return _OPTIONAL_MARKS.sub("", lines).split("\n")


def _identity(label: Any) -> str:
    """Text that is equal for labels that differ only in how they were stored or padded."""
    if isinstance(label, float) and not label.is_integer() and float(np.float32(label)) == label:
        return str(np.float32(label))
    text = _visible(label_text(label))
    if number := _WHOLE_NUMBER.fullmatch(text):
        return number[1]
    if moment := _MOMENT.fullmatch(text):
        with contextlib.suppress(ValueError):
            if moment["zone"]:
                return str(pd.Timestamp(text).tz_convert("UTC"))
        time = re.sub(r"[0:.]*$", "", moment["time"])
        return f"{moment['day']} {time}".strip()
    return text


def positions_among(labels: Iterable[Any], known: Iterable[Any]) -> Indices:
    """Where each of `labels` is among the distinct `known` ones, or -1.

    ``7``, ``7.0``, ``"7"``, ``"007"`` and ``"7 "`` find each other, unless several are known.
    """
    labels, known = list(labels), list(known)
    if labels == known:
        return np.arange(len(labels))
    asked, index = (pd.Index(x, dtype=object, tupleize_cols=False) for x in (labels, known))
    positions = index.get_indexer(asked)
    if len(unmatched := np.flatnonzero(positions < 0)):
        by_identity: dict[str, int] = {}
        for position, identity in enumerate(map(_identity, index)):
            by_identity[identity] = -1 if identity in by_identity else position
        positions[unmatched] = [by_identity.get(_identity(x), -1) for x in asked[unmatched]]
    return positions


def relabelled(column: pd.Series, labels: Sequence[Any]) -> pd.Series:
    """A categorical with new `labels` for its categories. Equal ones merge, and None is missing."""
    if list(labels) == column.cat.categories.tolist():
        return column
    merged, distinct = pd.factorize(pd.Series(labels, dtype=object))
    codes = np.append(merged, -1)[column.cat.codes]
    values = pd.Categorical.from_codes(codes, pd.Index(distinct.tolist()), column.cat.ordered)
    return pd.Series(values, column.index, name=column.name)


def is_text(column: pd.Series) -> bool:
    """Whether a column holds categories that are all text."""
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    return categorical and column.dtype.categories.inferred_type == "string"


def as_label(column: pd.Series) -> pd.Series:
    """Dates, durations, intervals and the like become text, which any file can hold."""
    if column.dtype.kind in "mM":
        column = column.astype("category")
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.dtype.categories
        if levels.inferred_type not in ("string", "integer", "floating", "boolean", "empty"):
            return relabelled(column, levels.astype(str).tolist())
    return column


def as_levels(values: pd.Series | pd.Categorical, levels: list[Any], name: str) -> pd.Categorical:
    """`values` as a categorical with just these levels; any other value is an error."""
    factor = values if isinstance(values, pd.Categorical) else pd.Categorical(values)
    if (factor.codes < 0).any():
        raise DataError(f"{name!r} has no level in some rows. Give every value a category.")
    if len(set(levels)) < len(levels):
        raise DataError(f"The levels of {name!r}, {listing(levels)}, must all differ.")
    codes = positions_among(factor.categories, levels)[factor.codes]
    if (codes < 0).any():
        unseen = factor[np.argmax(codes < 0)]
        raise DataError(
            f"{name!r} has the level {show(unseen)}, which the model has not seen, so it has no "
            f"coefficient.{nearest(unseen, levels)} Use one of {listing(levels)}."
        )
    return pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object), validate=False)


def _as_number(label: str) -> Any:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(label) if "_" not in label else label
    return label


def stored_alike(column: pd.Series, text: bool) -> pd.Series:
    """New labels as `text` or else as numbers, whichever the fitted ones were."""
    if is_text(column) == text:
        return column
    column = column.astype("category")
    convert = label_text if text else _as_number
    return relabelled(column, [convert(label) for label in column.cat.categories.tolist()])


def recognised(column: pd.Series, known: pd.Series, *, exactly: bool = False) -> pd.Series:
    """New labels, of which those that name a `known` one are spelt as it is.

    With `exactly`, none is respelt. A warning names any that only resembles a known one.
    """
    if not (is_text(column) and is_text(known)):
        return column
    column = column.cat.remove_unused_categories()
    labels, names = column.cat.categories.tolist(), known.cat.categories.tolist()
    positions = pd.Index(names).get_indexer(labels) if exactly else positions_among(labels, names)
    if strangers := [x for x, position in zip(labels, positions, strict=True) if position < 0]:
        _warn_of_near_miss(str(column.name), strangers, names)
    return relabelled(
        column, [names[k] if k >= 0 else x for x, k in zip(labels, positions, strict=True)]
    )


def _warn_of_near_miss(name: str, strangers: list[str], known: list[str]) -> None:
    labels = [*known, *strangers]
    first_spelt: dict[str, str] = {}
    for k, spelling in enumerate(spellings([_identity(x).casefold() for x in labels])):
        twin = first_spelt.setdefault(spelling, labels[k])
        if k >= len(known) and twin != labels[k]:
            warn(
                f"Column {name!r} holds {labels[k]!r}, which resembles {twin!r} but counts as "
                "another label. If they are the same, spell them alike.",
                DataWarning,
            )
            return
