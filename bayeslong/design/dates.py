"""Dates, durations and clock times, which a table holds as days."""

import datetime as dt
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayeslong.errors import DataError

DAY = pd.Timedelta(days=1)

#: Days in floating point are exact to about a microsecond, so they are read to the millisecond.
_MILLISECONDS_A_DAY = 86_400_000
_ROUNDING_ERROR_IN_DAYS = 1e-10

#: The members of pandas' ``.dt`` that describe a duration. All others describe a date.
_OF_DURATIONS = ("days", "seconds", "total_seconds", "components")


def clock_of(dates: pd.Series) -> dict[str, Any]:
    """The ``zone`` of some dates, and whether they count by its ``local`` clock or by UTC.

    Visits at one hour of the local day stay whole days apart when the clocks change.
    """
    if dates.dt.tz is None:
        return {}
    zone, local = str(dates.dt.tz), dates.dt.tz_localize(None)
    try:
        dates.dt.tz_convert(zone)
    except (KeyError, ValueError, OSError):  # a zone with no name
        return {"zone": "UTC", "local": False}
    return {"zone": zone, "local": bool((local - local.dt.normalize()).nunique() == 1)}


def _in_zone(dates: pd.Series, zone: str | None) -> pd.Series:
    return dates.dt.tz_localize(zone, np.zeros(len(dates), bool), "shift_forward")


def on_clock(dates: pd.Series, zone: str | None, local: bool) -> pd.Series:
    """`dates` without their time zone. Those that have none are taken to be in `zone`."""
    if dates.dt.tz is None:
        if local:
            return dates
        dates = _in_zone(dates, zone)
    if zone is not None:
        dates = dates.dt.tz_convert(zone if local else "UTC")
    return dates.dt.tz_localize(None)


def in_days(column: pd.Series, origin: pd.Timestamp | None) -> pd.Series:
    """Dates as days since `origin`, and durations as days. Other columns stay as they are."""
    if column.dtype.kind == "M":
        column = column - origin
    return column / DAY if column.dtype.kind == "m" else column


def as_durations(days: pd.Series) -> pd.Series:
    """The durations of so many `days`."""
    milliseconds = np.rint(days.to_numpy(dtype=float) * _MILLISECONDS_A_DAY)
    return pd.Series(milliseconds.astype("timedelta64[ms]"), days.index, name=days.name)


def as_dates(days: pd.Series, origin: pd.Timestamp, zone: str | None, local: bool) -> pd.Series:
    """The dates that are `days` after `origin`: the inverse of `on_clock` and `in_days`."""
    dates = origin + as_durations(days)
    if zone is None:
        return dates
    return _in_zone(dates, zone) if local else dates.dt.tz_localize("UTC").dt.tz_convert(zone)


def since_midnight(time: dt.time) -> dt.timedelta:
    """A clock time as a duration."""
    return dt.datetime.combine(dt.date.min, time, None) - dt.datetime.min


def _operator(name: str) -> Callable[["Days", Any], Any]:
    def method(self: "Days", other: Any) -> Any:
        return getattr(pd.Series, name)(self, self.in_days(other))

    return method


class Days(pd.Series):
    """Dates or durations inside an expression: numbers of days, which any function can take.

    All dates in an expression count from one `origin`, so their differences and comparisons are
    those of the dates. A date or duration that they meet, such as ``"2024-03-01"`` or
    ``pd.Timedelta(weeks=1)``, is counted in the same way.
    """

    _metadata: ClassVar[list[str]] = ["_name", "origin", "zone", "local"]
    origin: pd.Timestamp | None = None
    zone: str | None = None
    local: bool = True

    @classmethod
    def of(
        cls, days: pd.Series, origin: pd.Timestamp | None, zone: str | None, local: bool
    ) -> "Days":
        """`days`, which count from `origin` on the clock that `zone` and `local` describe."""
        result = cls(days)
        result.origin, result.zone, result.local = origin, zone, local
        return result

    @property
    def _constructor(self) -> type["Days"]:
        return Days

    def in_days(self, value: Any) -> Any:
        """A date, duration or clock time in days. Any other value stays as it is."""
        if isinstance(value, str):
            value = _from_text(value)
        if isinstance(value, dt.time):
            value = since_midnight(value)
        if isinstance(value, dt.timedelta | np.timedelta64 | pd.offsets.Tick | pd.offsets.Day):
            return pd.Timedelta(getattr(value, "nanos", value)) / DAY
        if isinstance(value, dt.date | np.datetime64):
            if self.origin is None:
                raise TypeError(f"{value} is a date, but the columns beside it hold no dates")
            date = on_clock(pd.Series([pd.Timestamp(value)]), self.zone, self.local)
            return in_days(date, self.origin).iloc[0]
        return value

    __eq__, __ne__ = _operator("__eq__"), _operator("__ne__")
    __lt__, __le__ = _operator("__lt__"), _operator("__le__")
    __gt__, __ge__ = _operator("__gt__"), _operator("__ge__")
    __add__, __radd__ = _operator("__add__"), _operator("__radd__")
    __truediv__, __floordiv__ = _operator("__truediv__"), _operator("__floordiv__")
    __mod__, __rtruediv__ = _operator("__mod__"), _operator("__rtruediv__")
    __rsub__ = _operator("__rsub__")

    def __sub__(self, other: Any) -> Any:
        """A difference without rounding error, so that 30 days later is never 29.999 days."""
        days = super().__sub__(self.in_days(other))
        exact = np.rint(days * _MILLISECONDS_A_DAY) / _MILLISECONDS_A_DAY
        return exact.where(abs(exact.to_numpy() - days.to_numpy()) < _ROUNDING_ERROR_IN_DAYS, days)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return super().__array_ufunc__(ufunc, method, *map(self.in_days, inputs), **options)

    def isin(self, values: Any) -> Any:
        return super().isin([self.in_days(value) for value in values])

    def clip(self, lower: Any = None, upper: Any = None, **options: Any) -> Any:
        return super().clip(self.in_days(lower), self.in_days(upper), **options)

    @property
    def dt(self) -> "_Calendar":
        """pandas' accessor, as in ``visit.dt.month`` or ``(stop - start).dt.days``."""
        return _Calendar(self)


class _Calendar:
    def __init__(self, days: Days) -> None:
        self._days = days

    def __getattr__(self, name: str) -> Any:
        days = self._days
        if name in _OF_DURATIONS:
            return getattr(as_durations(days).dt, name)
        origin = pd.Timestamp(0) if days.origin is None else days.origin
        return getattr(as_dates(days, origin, days.zone, days.local).dt, name)


def _from_text(text: str) -> Any:
    """The date, clock time or duration that a formula writes in quotes."""
    text = text.strip()
    try:
        if text[:4].isdigit() and text[4:5] in ("-", "/"):
            return pd.Timestamp(text)
        if ":" in text or text[-1:].isalpha():
            return pd.Timedelta(f"{text}:00" if text.count(":") == 1 else text)
    except ValueError:
        pass
    raise DataError(
        f"The formula sets {text!r} beside dates or durations, but it is neither. Write a date as "
        "'2024-03-01', a duration as '30 days' and a clock time as '08:30'."
    )
