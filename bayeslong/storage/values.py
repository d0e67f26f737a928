"""Values as JSON and arrays. What JSON lacks is an object whose ``"$"`` names its kind."""

import contextlib
import datetime as dt
import math
import uuid
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from bayeslong.errors import FileError

#: Values that are written as text: their type, and how to write and to read one.
_AS_TEXT: dict[str, tuple[type, Callable[[Any], str], Callable[[str], Any]]] = {
    "float": (float, repr, float),
    "timestamp": (pd.Timestamp, pd.Timestamp.isoformat, pd.Timestamp),
    "datetime": (dt.datetime, dt.datetime.isoformat, dt.datetime.fromisoformat),
    "date": (dt.date, dt.date.isoformat, dt.date.fromisoformat),
    "time": (dt.time, dt.time.isoformat, dt.time.fromisoformat),
    "duration": (dt.timedelta, lambda x: str(pd.Timedelta(x)), pd.Timedelta),
    "decimal": (Decimal, str, Decimal),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
}


class Encoder:
    """Turns values into JSON, and collects the `arrays` that the JSON refers to by number."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []

    def __call__(self, value: Any, *, label: bool = False) -> Any:
        """A `label` of an unknown type is written as text; any other such value is an error."""
        if isinstance(value, np.generic) and value.dtype.kind in "biuf":
            return {"$": "scalar", "dtype": value.dtype.name, "value": self(value.item())}
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float) and math.isfinite(value):
            return value
        if isinstance(value, list):
            return [x if type(x) is str else self(x, label=label) for x in value]
        if isinstance(value, Mapping):
            if all(isinstance(key, str) and key != "$" for key in value):
                return {key: self(x, label=label) for key, x in value.items()}
            return {"$": "dict", "items": self([list(x) for x in value.items()], label=label)}
        if isinstance(value, np.ndarray) and value.dtype.kind in "biufcmMUS":
            self.arrays.append(value)
            return {"$": "array", "number": len(self.arrays) - 1}
        if tagged := self._tagged(value):
            kind, parts = tagged
            label = label or kind in ("index", "multiindex")
            return {"$": kind, **{key: self(x, label=label) for key, x in parts.items()}}
        if not label:
            raise FileError(
                f"A value of type {type(value).__name__} cannot be saved: a file holds only "
                "numbers, text, dates and tables of them."
            )
        return str(value)

    def _tagged(self, value: Any) -> tuple[str, dict[str, Any]] | None:
        """The name of a value's kind and its fields, or None if the format has no such kind."""
        if value is pd.NA or value is pd.NaT:
            return "NA" if value is pd.NA else "NaT", {}
        if isinstance(value, np.datetime64 | np.timedelta64):
            return self._tagged(pd.Series([value])[0])
        for kind, (cls, write, _) in _AS_TEXT.items():
            if isinstance(value, cls):
                return kind, {"text": write(value)}
        if isinstance(value, tuple | set):
            return "tuple" if isinstance(value, tuple) else "set", {"items": list(value)}
        if isinstance(value, np.ndarray):
            return "objects", {"shape": list(value.shape), "items": value.ravel().tolist()}
        if isinstance(value, pd.Period):
            return "period", {"ordinal": value.ordinal, "freq": value.freqstr}
        if isinstance(value, pd.Interval):
            return "interval", {"left": value.left, "right": value.right, "closed": value.closed}
        return _tagged_pandas(value)


def _values(column: pd.Series | pd.Index) -> Any:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _tagged_pandas(value: Any) -> tuple[str, dict[str, Any]] | None:
    if isinstance(value, pd.RangeIndex):
        return "range", {"range": [value.start, value.stop, value.step], "name": value.name}
    if isinstance(value, pd.MultiIndex):
        return "multiindex", {"levels": list(value.levels), "codes": list(value.codes)}
    if isinstance(value, pd.Index):
        freq = value.freqstr if isinstance(value, pd.DatetimeIndex | pd.TimedeltaIndex) else None
        return "index", {"values": _values(value), "name": value.name, "freq": freq}
    if isinstance(value, pd.Series):
        return "series", {"values": _values(value), "index": value.index, "name": value.name}
    if isinstance(value, pd.DataFrame):
        columns = [_values(column) for _, column in value.items()]
        return "frame", {"values": columns, "index": value.index, "columns": value.columns}
    if isinstance(value, pd.Categorical):
        parts = {"codes": value.codes, "levels": value.categories, "ordered": bool(value.ordered)}
        return "categorical", parts
    if isinstance(value, pd.arrays.DatetimeArray) and value.tz is not None:
        return "zoned", {"utc": value.tz_convert(None).to_numpy(), "zone": str(value.tz)}
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return "extension", {"items": value.astype(object).tolist(), "dtype": str(value.dtype)}
    return None


def _objects(items: Sequence[Any], shape: Sequence[int] | None = None) -> np.ndarray:
    return np.fromiter(items, object, len(items)).reshape(len(items) if shape is None else shape)


def _extension(items: list[Any], dtype: str) -> Any:
    try:
        pandas_dtype = pd.api.types.pandas_dtype(dtype)
        if not isinstance(pandas_dtype, np.dtype):
            return pd.array(items, dtype=pandas_dtype)
    except (TypeError, ValueError, ImportError, RuntimeError):
        pass
    return _objects(items)  # this pandas lacks that storage, or pyarrow


def _zoned(utc: np.ndarray, zone: str) -> Any:
    dates = pd.DatetimeIndex(utc).tz_localize("UTC")
    with contextlib.suppress(KeyError, ValueError, OSError):  # a zone that has no name here
        dates = dates.tz_convert(zone)
    return dates.array


def _index(values: Any, name: Any, freq: str | None) -> pd.Index:
    index = pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False)
    if freq is not None:
        with contextlib.suppress(ValueError):  # pandas renames frequencies
            index.freq = freq
    return index


def _frame(values: list[Any], index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    series = {k: pd.Series(x, dtype=x.dtype, copy=False) for k, x in enumerate(values)}
    frame = pd.DataFrame(series, index=None if series else index, copy=False)
    frame.index, frame.columns = index, columns
    return frame


def _scalar(dtype: str, value: Any) -> Any:
    if np.dtype(dtype).kind not in "biuf":
        raise ValueError(f"{dtype!r} is not a type of number")
    return np.dtype(dtype).type(value)


_READERS: dict[str, Callable[..., Any]] = {
    "scalar": _scalar,
    "dict": lambda items: dict(items),
    "tuple": lambda items: tuple(items),
    "set": lambda items: set(items),
    "NA": lambda: pd.NA,
    "NaT": lambda: pd.NaT,
    "objects": _objects,
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "interval": lambda left, right, closed: pd.Interval(left, right, closed),
    "range": lambda range, name: pd.RangeIndex(range[0], range[1], range[2], name=name),
    "multiindex": lambda levels, codes: pd.MultiIndex(
        levels, codes, names=[x.name for x in levels]
    ),
    "index": _index,
    "series": lambda values, index, name: pd.Series(values, index, values.dtype, name),
    "frame": _frame,
    "categorical": lambda codes, levels, ordered: pd.Categorical.from_codes(codes, levels, ordered),
    "zoned": _zoned,
    "extension": _extension,
}


def decode(value: Any, arrays: Sequence[np.ndarray]) -> Any:
    """The value that an `Encoder` wrote as `value`."""
    if isinstance(value, list):
        return [decode(x, arrays) if isinstance(x, list | dict) else x for x in value]
    if not isinstance(value, dict):
        return value
    parts = {key: decode(x, arrays) for key, x in value.items() if key != "$"}
    if (kind := value.get("$")) is None:
        return parts
    if kind == "array":
        return arrays[parts["number"]]
    return _AS_TEXT[kind][2](parts["text"]) if kind in _AS_TEXT else _READERS[kind](**parts)
