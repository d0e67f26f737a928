"""The common grid of a panel's times, on which lags are counted in whole steps."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import nearest, show
from bayeslong._typing import Array, Indices, Mask
from bayeslong.design.panel import Panel
from bayeslong.errors import DataError, OptionError

#: A time may miss the grid by this share of a step, as 1/12 rounded to three decimals does.
_TOLERANCE = 0.015
#: An inferred step is accepted if at least this share of successive visits are one step apart.
_LEAST_SHARE_ADJACENT = 0.1
#: Failing that, it is accepted if every time is shared by this share of the subjects, and the
#: median gap is at most `_MOST_STEPS_IN_GAP` steps. A schedule such as 0, 4, 10, 16 passes so.
_LEAST_SHARE_SCHEDULED = 0.25
_MOST_STEPS_IN_GAP = 12
#: Past this many steps, floating point cannot tell whether a gap is a whole number of them.
_MOST_STEPS = 2**40
#: Times that differ by this many units in the last place differ by rounding error alone.
_ROUNDING_ULPS = 8
_SECONDS_A_DAY = 86_400


@dataclass(frozen=True)
class Grid:
    """Where each sorted row of a panel lies on the grid.

    Attributes
    ----------
    steps
        Whole numbers from 0, increasing within a subject. A lag is a difference of two.
    step
        The length of a step in the units of time (days for dates, unless `months`), or None if
        visits are only counted.
    aligned
        Whether step 0 is the same time for everyone. If not, it is each subject's first visit.
    months
        Whether the times are dates a whole number of calendar months apart, and `step` is months.
    """

    steps: Indices
    step: float | None
    aligned: bool
    months: bool = False

    @classmethod
    def of(
        cls, panel: Panel, spacing: Any, time: str | None, origin: pd.Timestamp | None = None
    ) -> "Grid":
        """Place the visits of `panel`, whose times came from the column `time`.

        `spacing` is None to infer the step, the step itself, or "rank" to count visits. `origin`
        is the date of time 0, if times are dates.
        """
        spacing = spacing_option(spacing)
        _refuse_repeats(panel, time, origin)
        if spacing == "rank" or time is None:
            return cls(panel.visits, None, aligned=False)
        later = np.flatnonzero(panel.visits)
        times, months = panel.times, False
        if spacing is None and origin is not None:
            times, months = _in_months(panel, origin)
        gaps = times[later] - times[later - 1]
        if isinstance(spacing, float):
            step, regular = spacing, not _off_grid(gaps, spacing).any()
        else:
            step, regular = _inferred_step(gaps, times, len(panel.sizes))
        if not regular:
            row = later[_off_grid(gaps, step).argmax()]
            whose = "the usual gap" if spacing is None else "spacing"
            raise DataError(
                f"The times in column {time!r} are irregular: {panel.subject_of(row)} has a visit "
                f"at {_when(panel.times[row - 1], origin)} and the next at "
                f"{_when(panel.times[row], origin)}, which is not a whole number of steps of "
                f"{step:.6g}{' months' if months else ''} ({whose}) later. Pass spacing='rank' to "
                "count lags in visits, round the times to their schedule, or give the length of "
                "one step as spacing=."
            )
        moves = np.zeros(len(times), dtype=np.intp)
        moves[later] = np.rint(gaps / step)
        steps = np.cumsum(moves)
        steps -= steps[panel.starts[panel.codes]]
        entry = (times[panel.starts[:-1]] - times.min()) / step
        aligned = bool((np.abs(entry - np.rint(entry)) <= _TOLERANCE).all())
        if aligned:
            steps += np.rint(entry).astype(np.intp)[panel.codes]
        return cls(steps, step, aligned, months)

    def describe(self) -> str:
        """What one lag is, for a summary."""
        if self.step is None:
            return "one visit"
        return f"{self.step:.6g}" + (f" month{'s' * (self.step != 1)}" if self.months else "")


def spacing_option(value: Any) -> float | str | None:
    """`spacing` as plain data: None, "rank" or a positive number (days, for a duration)."""
    if value is None or (isinstance(value, str) and value == "rank"):
        return value
    step = value
    if isinstance(value, np.timedelta64) or hasattr(value, "total_seconds"):
        step = pd.Timedelta(value) / pd.Timedelta(days=1)
    if isinstance(step, numbers.Real) and not isinstance(step, bool) and 0 < float(step) < np.inf:
        return float(step)
    hint = nearest(value, ["rank"]) if isinstance(value, str) else ""
    raise OptionError(
        f"spacing={show(value)} is not allowed.{hint} Give the length of one step as a positive "
        "number or a duration, 'rank' to count visits, or None to infer the step from the times."
    )


def _when(value: float, origin: pd.Timestamp | None) -> str:
    if origin is None:
        return f"{value:.10g}"
    moment = origin + pd.Timedelta(seconds=round(value * _SECONDS_A_DAY))
    return str(moment.date() if moment == moment.normalize() else moment)


def _refuse_repeats(panel: Panel, time: str | None, origin: pd.Timestamp | None) -> None:
    """Two times that differ by rounding error alone are the same visit."""
    times = panel.times
    rounding = _ROUNDING_ULPS * np.spacing(np.abs(times[1:]))
    tied = (np.diff(times) <= rounding) & (panel.visits[1:] > 0)
    if tied.any():
        row = 1 + tied.argmax()
        raise DataError(
            f"A visit is repeated: {panel.subject_of(row)} has more than one row at {time} = "
            f"{_when(times[row], origin)} (duplicate rows in all: {int(tied.sum()):,}). Lags need "
            "one row for each subject and time: drop or combine the duplicates, or correct their "
            "times."
        )


def _in_months(panel: Panel, origin: pd.Timestamp) -> tuple[Array, bool]:
    """Times in calendar months, if each subject keeps to one day of the month (or its last)."""
    dates = origin + pd.to_timedelta(np.rint(panel.times * _SECONDS_A_DAY), unit="s")
    day = np.asarray(dates.day)
    usual = np.maximum.reduceat(day, panel.starts[:-1])[panel.codes]
    months = np.asarray(12 * dates.year + dates.month, dtype=float)
    moved = (np.diff(months) > 0) | (panel.visits[1:] == 0)
    if moved.all() and ((day == usual) | np.asarray(dates.is_month_end)).all():
        return months, True
    return panel.times, False


def _off_grid(gaps: Array, step: float) -> Mask:
    counts = np.rint(gaps / step)
    return (np.abs(gaps / step - counts) > _TOLERANCE) | (counts < 1) | (counts > _MOST_STEPS)


def _inferred_step(gaps: Array, times: Array, subjects: int) -> tuple[float, bool]:
    """The longest step that divides every gap, or else the median gap; and whether it does."""
    if not len(gaps):
        return 1.0, True
    usual = float(np.quantile(gaps, 0.5, method="lower"))
    for parts in range(1, _MOST_STEPS_IN_GAP + 1):
        step = float(gaps.min()) / parts
        if parts > 1 and usual > (_MOST_STEPS_IN_GAP + 0.5) * step:
            break
        # One gap between rounded times gives a rough step. Averaging the gaps of up to 1, then 8,
        # then any number of shortest gaps refines it before longer gaps are divided by it.
        for longest in (1, 8, np.inf):
            counts = np.rint(gaps / step)
            near = counts <= longest * parts
            step = float(gaps[near].sum() / counts[near].sum())
        if _off_grid(gaps, step).any():
            continue
        adjacent = np.count_nonzero(counts == 1)
        if adjacent >= max(_LEAST_SHARE_ADJACENT * len(gaps), min(2, len(gaps))):
            return step, True
        shared = np.unique(np.rint((times - times.min()) / step), return_counts=True)[1].min()
        if (
            shared >= max(_LEAST_SHARE_SCHEDULED * subjects, 2)
            and usual <= (_MOST_STEPS_IN_GAP + 0.5) * step
        ):
            return step, True
        break
    return usual, not _off_grid(gaps, usual).any()
