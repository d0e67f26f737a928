"""Missed visits, which a table lists with no state or leaves out, and their covariates."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayeslong._messages import listing, plural
from bayeslong._options import enforce_limit
from bayeslong._typing import Array, Indices, Mask
from bayeslong.design.panel import Panel
from bayeslong.design.table import Table
from bayeslong.errors import DataError
from bayeslong.models.alr.series import StateSeries, count_before
from bayeslong.models.alr.states import UNKNOWN

if TYPE_CHECKING:
    from bayeslong.models.alr.specification import TransitionModel

#: An absent visit takes a time that other visits have, if that is within this share of a step.
_SAME_TIME = 0.05


@dataclass(frozen=True)
class TableWithGaps(Table):
    """The complete rows, and beside them the `missed` visits that the caller listed.

    Those have every column. Their response is only a filler, which nothing reads.
    """

    missed: Table

    @classmethod
    def of(cls, table: Table, missed: Table) -> "TableWithGaps":
        return cls(table.frame, table.positions, table.source_index, missed)


def stacked(first: Table, second: Table) -> Table:
    """The rows of two tables that come from one frame."""
    frame = pd.concat([first.frame, second.frame], ignore_index=True)
    return Table(frame, np.r_[first.positions, second.positions], first.source_index)


def varying_columns(frame: pd.DataFrame, names: Iterable[str], subjects: Indices) -> list[str]:
    """Those of `names` that change within some subject, given each row's."""
    example = np.zeros(subjects.max(initial=0) + 1, np.intp)
    example[subjects] = np.arange(len(subjects))

    def varies(column: pd.Series) -> bool:
        values = (column.cat.codes if column.dtype == "category" else column).to_numpy()
        return bool((values != values[example[subjects]]).any())

    return [name for name in names if varies(frame[name])]


def lacking_covariates(varying: list[str], who: str, when: str, count: int) -> DataError:
    """The error for `count` missed visits at which the covariates are not known."""
    return DataError(
        f"gaps='sum' needs the covariates at every missed visit, but {who} lacks them at {when} "
        f"({plural(count, 'visit')} in all). Since {listing(varying)} can change between visits, "
        "they cannot be taken from the subject's other rows. Give each missed visit a row with a "
        "missing state and all its covariates, or leave out what changes."
    )


def _with_absent_visits(series: StateSeries, skipped: Indices) -> StateSeries:
    """`series`, with so many visits of which nothing is known before each sorted row."""
    panel, remedy = series.panel, "Check the times, and spacing=."
    enforce_limit("DESIGN_CELLS", 100.0 * skipped.sum(), "100 times the missed visits", remedy)
    ends = np.cumsum(skipped + 1)
    following = np.arange(len(skipped)).repeat(skipped + 1)
    back = ends[following] - 1 - np.arange(len(following))
    steps = (np.diff(panel.times, prepend=0) / (skipped + 1))[following]
    times, usual = panel.times[following] - back * steps, np.unique(panel.times)
    nearest = usual[np.searchsorted((usual[1:] + usual[:-1]) / 2, times)]
    times = np.where(np.abs(times - nearest) < _SAME_TIME * np.abs(steps), nearest, times)
    return replace(
        series,
        panel=Panel(panel.order[following], np.r_[0, ends][panel.starts], times, panel.subjects),
        codes=np.where(back, UNKNOWN, series.codes[following]),
        covariate_rows=np.where(back, -1, series.covariate_rows[following]),
    )


def _between_seen(series: StateSeries) -> Mask:
    """Whether a sorted row has seen visits both before and after it, and is not absorbed."""
    panel, seen = series.panel, series.codes != UNKNOWN
    before = count_before(panel, seen)
    return (before > 0) & (before < panel.totals(1 * seen)[panel.codes]) & ~series.after_absorption


def with_missed_visits(
    model: "TransitionModel", series: StateSeries, steps: Array | Indices
) -> StateSeries:
    """`series`, with a sorted row for each of the `steps` that it skips before absorption.

    A missed visit that has no covariates takes the subject's own, if only its time can differ.
    """
    at_risk = (series.panel.visits > 0) & ~series.after_absorption
    moves = np.rint(np.diff(steps, prepend=0)).astype(np.intp)
    series = _with_absent_visits(series, (moves - 1) * at_risk)
    panel, places = series.panel, series.covariate_rows
    lacking, complete = (series.codes == UNKNOWN) & (places < 0), np.flatnonzero(places >= 0)
    if not lacking.any():
        return series
    names = [name for name in model.needed_columns() if name != model.time]
    varying = varying_columns(series.covariates_of(complete).frame, names, panel.codes[complete])
    if varying := [x for x in names if x in varying or x in model.learned.get("varying", ())]:
        if (needed := lacking & _between_seen(series)).any():
            row, origin = int(needed.argmax()), model.schema.origin(model.time)
            when = series.time_text(row, model.time, origin)
            raise lacking_covariates(varying, panel.subject_of(row), when, int(needed.sum()))
        return series
    donors = np.maximum.reduceat(places, panel.starts[:-1])[panel.codes]
    rows, places = np.flatnonzero(lacking & (donors >= 0)), places.copy()
    added = series.covariates.take(donors[rows])
    if model.time in added.frame:
        set_times(added, model.time, panel.times[rows])
    places[rows] = len(series.covariates) + np.arange(len(rows))
    return replace(series, covariates=stacked(series.covariates, added), covariate_rows=places)


def set_times(table: Table, time: str, times: Array) -> None:
    """Put `times` in a table's column, which stays one of integers if it can."""
    integer = table.frame[time].dtype.kind in "iu" and np.allclose(times, np.rint(times), rtol=0)
    table.frame[time] = np.rint(times).astype(int) if integer else times
