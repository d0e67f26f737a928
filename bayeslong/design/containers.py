"""What a column's owner wrote, freed from the traces of the file or library that stored it."""

import numbers
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from bayeslong.design.labels import label_text, relabelled

#: `pandas.read_sas` gives the smallest IBM float for each zero in a SAS transport file.
_TRANSPORT_ZERO = 16.0**-65


def is_declared(column: pd.Series) -> bool:
    """Whether a column is stored as a factor: a pandas categorical or an Arrow dictionary."""
    return isinstance(column.dtype, pd.CategoricalDtype) or (
        isinstance(column.dtype, pd.ArrowDtype) and "dictionary" in str(column.dtype)
    )


def as_categorical(column: pd.Series) -> pd.Series:
    """A declared factor as a pandas categorical, with its levels in their order."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column
    factor = column.array.__arrow_array__().to_pandas().set_axis(column.index).rename(column.name)
    levels = factor.cat.categories
    # Arrow lists undeclared labels as they first appear, and row order must not pick the baseline.
    if not factor.cat.ordered and levels.tolist() == factor.dropna().unique().tolist():
        return factor.cat.reorder_categories(levels.sort_values())
    return factor


def storage_type(column: pd.Series) -> Any:
    """The NumPy type in which a column of numbers is stored."""
    dtype = column.dtype
    return np.dtype(getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))).type


def _as_typed(stored: np.ndarray) -> np.ndarray:
    """Short floats as the decimals that they stand for: 0.2, and not 0.20000000298.

    Each is rounded to the decimals that its precision resolves, if it would be stored the same.
    """
    precision = np.finfo(stored.dtype)
    lowest = precision.minexp - precision.nmant
    exponents = np.arange(lowest, precision.maxexp + 1)
    decimals = np.floor((precision.nmant + 1 - exponents) * np.log10(2))
    with np.errstate(all="ignore"):
        places = np.frexp(stored)[1] - lowest
        up = (10.0 ** np.maximum(decimals, 0)).take(places, mode="clip")
        down = (10.0 ** np.maximum(-decimals, 0)).take(places, mode="clip")
        exact = stored.astype(float)
        rounded = np.rint(exact * up / down) * down / up
        return np.where(rounded.astype(stored.dtype) == stored, rounded, exact)


def _floats(column: pd.Series) -> pd.Series:
    kind = storage_type(column)
    if kind in (np.float16, np.float32):
        values = _as_typed(column.to_numpy(dtype=kind, na_value=np.nan))
        return pd.Series(values, column.index, name=column.name, copy=False)
    if column.dtype != np.float64:
        values = column.to_numpy(dtype=float, na_value=np.nan)
        column = pd.Series(values, column.index, name=column.name)
    zeros = column.to_numpy() == _TRANSPORT_ZERO
    return column.mask(zeros, 0.0) if zeros.any() else column


def _decoded(raw: bytes) -> str:
    """Bytes as text without SAS's padding, or in hexadecimal if they are not text."""
    try:
        text = raw.decode()
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="surrogateescape")
    text = text.rstrip(" \0")
    return text if "".join(text.split()).isprintable() else raw.hex()


def _cell(value: Any) -> Any:
    """One Python object, or None if it marks a missing value."""
    if isinstance(value, bytes):
        value = _decoded(value)
    if isinstance(value, str):
        return value if value.strip() else None
    if isinstance(value, np.float32 | np.float16):
        return float(str(value))
    if isinstance(value, float) and value == _TRANSPORT_ZERO:
        return 0.0
    return None if type(value).__name__ == "StataMissingValue" else value


def _cells(values: list[Any]) -> list[Any]:
    """Python objects. Among text, a number is its text, so 7, 7.0 and "7" are one label."""
    cells = [_cell(value) for value in values]
    if any(isinstance(cell, str) for cell in cells):
        return [label_text(x) if isinstance(x, numbers.Real) and x == x else x for x in cells]
    return cells


def unpacked(column: pd.Series) -> pd.Series:
    """`column` with bytes as text, short floats as decimals, and SAS's and Stata's marks undone."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = pd.Series(column.cat.categories)
        if levels.dtype.kind == "f":
            return relabelled(column, _floats(levels).tolist())
        if levels.dtype.kind in "OS" and column.cat.categories.inferred_type != "interval":
            return relabelled(column, _cells(levels.tolist()))
        return column
    if column.dtype.kind == "f":
        return _floats(column)
    if column.dtype.kind in "OS" and not isinstance(column.dtype, pd.StringDtype):
        content = types.infer_dtype(column.astype(object).dropna())
        if content == "bytes":
            codes, distinct = pd.factorize(column.astype(object))
            cells = np.array([*_cells(list(distinct)), None], dtype=object)
            return pd.Series(cells[codes], column.index, dtype=object, name=column.name)
        if content.startswith("mixed") or content == "floating":
            return pd.Series(_cells(column.tolist()), column.index, dtype=object, name=column.name)
    return column
