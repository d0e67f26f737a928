"""The functions that make a factor: formulaic's C(), and R's factor(), relevel() and cut()."""

import numbers
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_transform

from bayeslong._messages import listing, nearest, show, warn
from bayeslong._options import enforce_limit, whole_number
from bayeslong.design.labels import as_label, as_levels, label_counts, label_text
from bayeslong.design.names import name_of
from bayeslong.errors import DataError, DataWarning, FormulaError

#: Past this size, floating point does not hold every whole number.
_LARGEST_EXACT_INTEGER = 2**53
#: cut(x, n) moves its outer breaks out by this share of the range, as R does.
_CUT_MARGIN = 0.001


def as_series(values: Any) -> pd.Series:
    """The values of any expression, without formulaic's wrapper."""
    values = getattr(values, "__wrapped__", values)
    return values if isinstance(values, pd.Series) else pd.Series(values)


def coded(values: pd.Series, state: dict[str, Any], name: str, levels: Any = None) -> pd.Series:
    """`values` as categories, whose levels the first call fixes in `state`."""
    if values.dtype.kind not in "biuf" and not isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype("category")
    values = as_label(values)
    factor = pd.Categorical(values)
    if "levels" not in state:
        observed = factor.categories[label_counts(factor.codes, len(factor.categories)) > 0]
        whole = observed.dtype.kind == "f" and (observed == np.round(observed)).all()
        if whole and np.all(np.abs(observed) < _LARGEST_EXACT_INTEGER):
            observed = observed.astype(np.int64)
        state["levels"] = (observed if levels is None else pd.Index(list(levels))).tolist()
    return pd.Series(as_levels(factor, state["levels"], name), name=values.name)


def _as_text(level: Any) -> str:
    """A level as R writes it, which is how R matches levels: 2.0 and "2" are the same."""
    return str(level).upper() if isinstance(level, bool | np.bool_) else label_text(level)


def _observed_levels(values: pd.Series, name: str) -> list[Any]:
    return coded(values, {}, name).cat.categories.tolist()


@stateful_transform
def C(
    data: Any, contrasts: Any = None, *, levels: Any = None, _state: Any = None, **options: Any
) -> Any:
    """formulaic's C(), but an unseen level is an error and never the baseline."""
    values = as_series(data)
    name = name_of(values, "C(...)")
    values = coded(values, _state, name, levels)
    baseline = getattr(contrasts, "base", None)
    if isinstance(baseline, str | numbers.Real) and baseline not in _state["levels"]:
        raise _unknown_baseline(name, baseline, _state["levels"])
    return TRANSFORMS["C"](values, contrasts, levels=_state["levels"], **options)


def _unknown_baseline(name: str, baseline: Any, levels: list[Any]) -> DataError:
    return DataError(
        f"{name!r} has no level {show(baseline)} to be its baseline.{nearest(baseline, levels)} "
        f"Use one of {listing(levels)}."
    )


@stateful_transform
def factor(
    x: Any,
    levels: Any = None,
    labels: Any = None,
    *,
    ordered: bool = False,
    contrasts: Any = None,
    spans_intercept: bool = True,
    _state: Any = None,
) -> Any:
    """R's factor(), in which a level that no fitted row has adds no column.

    Contrasts may stand second, as in C(). Those of an ordered factor are polynomial, as in R.
    """
    if levels is not None and np.ndim(levels) != 1:
        levels, contrasts = None, levels
    values = as_series(x)
    name = name_of(values, "factor(...)")
    if "levels" not in _state and (levels is not None or labels is not None):
        observed = {_as_text(level): level for level in _observed_levels(values, name)}
        order = list(observed) if levels is None else [_as_text(level) for level in levels]
        if unlisted := [level for text, level in observed.items() if text not in order]:
            raise DataError(
                f"{name!r} has the level {show(unlisted[0])}, which is not among "
                f"levels={list(levels)}. Add it, or drop its rows."
            )
        _state["levels"] = [observed[text] for text in order if text in observed]
        if labels is not None:
            _require_labels(labels, len(order), f"factor({name})")
            labelled = zip(order, labels, strict=True)
            _state["labels"] = [str(label) for text, label in labelled if text in observed]
    values = coded(values, _state, name)
    if "labels" in _state:
        values = _relabelled(values.cat.codes.to_numpy(), _state["labels"], name)
    if ordered and contrasts is None:
        contrasts = TRANSFORMS["Poly"]
    levels = values.cat.categories
    return C(values, contrasts, levels=levels, spans_intercept=spans_intercept, _state={})


@stateful_transform
def ordered(x: Any, levels: Any = None, labels: Any = None, _state: Any = None) -> Any:
    """R's ordered()."""
    return factor(x, levels, labels, ordered=True, _state=_state)


def _require_labels(labels: Any, count: int, call: str) -> None:
    if np.shape(labels) != (count,):
        raise FormulaError(
            f"{call} has {count} levels, so labels={show(labels)} must list {count} labels."
        )


def _relabelled(codes: np.ndarray, labels: list[str], name: str) -> pd.Series:
    """The factor with these `labels`. Levels that share a label are pooled."""
    pooled, levels = pd.factorize(np.array(labels, dtype=object))
    return pd.Series(pd.Categorical.from_codes(pooled[codes], pd.Index(levels)), name=name)


def _reference_position(levels: list[Any], ref: Any, name: str, is_factor: bool) -> int:
    """Where `ref` is among `levels`. For a factor, R takes a number as a position."""
    texts = [_as_text(level) for level in levels]
    named = texts.index(_as_text(ref)) if _as_text(ref) in texts else None
    counted = is_factor and not isinstance(ref, str | bool) and ref in range(1, len(levels) + 1)
    if not counted:
        if named is None:
            raise _unknown_baseline(name, ref, levels)
        return named
    if named not in (None, ref - 1):
        warn(
            f"As in R, ref={ref} is a position, so the baseline of {name!r} is its level "
            f"{show(levels[int(ref) - 1])}. For the level {ref} itself, write ref='{ref}'.",
            DataWarning,
        )
    return int(ref) - 1


@stateful_transform
def relevel(x: Any, ref: Any, _state: Any = None) -> Any:
    """R's relevel(): the level `ref` comes first, and so is the baseline."""
    values = as_series(x)
    name = name_of(values, "relevel(...)")
    if "levels" not in _state:
        levels = _observed_levels(values, name)
        position = _reference_position(levels, ref, name, values.dtype.kind not in "biuf")
        _state["levels"] = [levels.pop(position), *levels]
    return C(values, _state=_state)


def _equal_breaks(x: np.ndarray, intervals: Any) -> np.ndarray:
    intervals = whole_number("The number of intervals in cut(), breaks", intervals, 2)
    enforce_limit("DESIGN_COLUMNS", intervals, "The number of intervals in cut()", "Use fewer.")
    breaks = np.linspace(x.min(), x.max(), intervals + 1)
    breaks[[0, -1]] += _CUT_MARGIN * np.ptp(x) * np.array([-1, 1])
    return breaks


def _interval_labels(breaks: list[float], right: bool, closed_end: bool, digits: int) -> list[str]:
    """Labels such as ``(0,10]``, with enough digits to tell the breaks apart."""
    for precision in range(digits, max(digits, 17) + 1):
        ends = [f"{value + 0.0:.{precision}g}".replace("inf", "Inf") for value in breaks]
        if len(set(ends)) == len(ends):
            break
    labels = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in pairwise(ends)]
    if closed_end and right:
        labels[0] = f"[{labels[0][1:]}"
    elif closed_end:
        labels[-1] = f"{labels[-1][:-1]}]"
    return labels


@stateful_transform
def cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    dig_lab: int = 3,
    _state: Any = None,
) -> Any:
    """R's cut(). A value outside the breaks is an error, where R would drop its row."""
    name, values = name_of(x, "x"), np.asarray(x, dtype=float)
    if "breaks" not in _state:
        if not np.ndim(breaks):
            breaks = _equal_breaks(values, breaks)
        elif hasattr(x, "in_days"):
            breaks = [x.in_days(date) for date in breaks]
        _state["breaks"] = np.sort(np.asarray(breaks, dtype=float)).tolist()
    breaks = _state["breaks"]
    if len(set(breaks)) < max(len(breaks), 2):
        raise DataError(
            f"cut({name}) needs two or more breaks that all differ, but has {listing(breaks)}."
        )
    codes = np.searchsorted(breaks, values, "left" if right else "right") - 1
    open_end, count = breaks[0 if right else -1], len(breaks) - 1
    if include_lowest:
        codes[values == open_end] = 0 if right else count - 1
    if (outside := (codes < 0) | (codes >= count)).any():
        value = values[outside][0]
        remedy = "Add include.lowest=TRUE" if value == open_end else "Widen the breaks, as with Inf"
        raise DataError(
            f"{name} = {value:g} lies in no interval of cut({name}), whose breaks run from "
            f"{breaks[0]:g} to {breaks[-1]:g}. {remedy}."
        )
    if labels is False:
        return codes + 1.0
    if labels is None:
        labels = _interval_labels(breaks, right, include_lowest, whole_number("dig.lab", dig_lab))
    _require_labels(labels, count, f"cut({name})")
    return _relabelled(codes, [str(label) for label in labels], f"cut({name})")


def interaction(*factors: Any, sep: str = ".", drop: bool = True) -> pd.Series:
    """R's interaction(): a level for each combination that occurs, whatever `drop` says."""
    columns = [coded(as_series(x), {}, name_of(x, "interaction(...)")) for x in factors]
    codes = np.column_stack([column.cat.codes for column in reversed(columns)])
    _, examples, cells = np.unique(codes, axis=0, return_index=True, return_inverse=True)
    labels = [sep.join(_as_text(column.iloc[row]) for column in columns) for row in examples]
    if len(set(labels)) < len(labels):
        raise DataError(f"In interaction(), sep={sep!r} gives two cells one label. Use another.")
    return _relabelled(cells.ravel(), labels, "interaction(...)")


def as_character(x: Any) -> pd.Series:
    """R's as.character()."""
    return pd.Series([_as_text(value) for value in as_series(x)], dtype=object)


@stateful_transform
def as_numeric(x: Any, _state: Any = None) -> Any:
    """R's as.numeric(), which gives the positions of a factor's levels, from 1."""
    if np.isscalar(x):
        return float(x)  # type: ignore[arg-type]
    values = as_series(x)
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return values.astype(float)
    name = name_of(values, "x")
    positions = coded(values, _state, name).cat.codes + 1.0
    as_numbers = pd.to_numeric(pd.Series(_state["levels"], dtype=object), errors="coerce")
    if as_numbers.notna().all() and (as_numbers != np.arange(1, len(as_numbers) + 1)).any():
        raise DataError(
            f"The levels of {name!r} are numbers, {listing(_state['levels'], 3)}, so as.numeric() "
            f"could mean them or their positions. For the numbers, write "
            f"as.numeric(as.character({name})); for the positions, compute a column."
        )
    return positions


@stateful_transform
def as_integer(x: Any, _state: Any = None) -> Any:
    """R's as.integer(), which rounds toward zero."""
    return np.trunc(as_numeric(x, _state=_state))
