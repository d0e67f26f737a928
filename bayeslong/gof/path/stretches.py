"""What the path test follows: subjects or windows, their scheduled lengths, and their strata."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import listing, nearest, plural, show
from bayeslong._options import whole_number
from bayeslong._typing import Indices
from bayeslong.errors import DataError, OptionError
from bayeslong.models.alr.model import ALR
from bayeslong.models.alr.origins import depends_on_past
from bayeslong.models.alr.series import StateSeries, unique_rows
from bayeslong.models.alr.states import UNKNOWN

#: A numeric covariate with more distinct values than this is cut at its quantiles.
_MAX_DISCRETE_VALUES = 4
#: By default, quantile groups are as many as leave a stratum this many stretches on average.
_STRATUM_SIZE = 50
#: The fewest and the most quantile groups that are made by default.
_QUANTILE_GROUPS = (2, 4)


def _stated_schedule(series: StateSeries, schedule: Any) -> Indices:
    panel = series.panel
    if isinstance(schedule, str) and schedule == "rows":
        return panel.sizes
    if not hasattr(schedule, "keys"):
        if isinstance(schedule, str):
            raise OptionError(
                f"schedule={schedule!r} is not known. Give a number of visits, 'rows', or a dict "
                "or Series by subject, such as data.groupby(subject)[column].first()."
            )
        return np.full(len(panel.sizes), whole_number("schedule", schedule, 2))
    by_subject = dict(schedule.items())
    lengths = pd.to_numeric(pd.Series([by_subject.get(x) for x in panel.subjects]), errors="coerce")
    if (bad := ~((lengths >= 1) & (lengths % 1 == 0)).to_numpy()).any():
        raise OptionError(
            f"schedule gives {show(by_subject.get(panel.subjects[bad.argmax()]))} for "
            f"{panel.subject_of(panel.starts[bad.argmax()])}. Give each subject's whole number of "
            "scheduled visits."
        )
    return lengths.to_numpy().astype(np.intp)


def scheduled(series: StateSeries, schedule: Any, visits: int | None) -> Indices:
    """The number of visits tested for each subject, which must not depend on its outcomes."""
    panel, survived = series.panel, series.absorbed_in == UNKNOWN
    if schedule is not None:
        lengths = _stated_schedule(series, schedule)
    elif survived.all():
        lengths = panel.sizes
    else:
        lengths = np.full(len(survived), panel.sizes.max())
    if visits is not None:
        lengths = np.where(lengths >= visits, visits, 0)
    if (early := survived & (panel.sizes < lengths)).any():
        k = int(early.argmax())
        ending = (
            f"{panel.subject_of(panel.starts[k])} ends after {plural(panel.sizes[k], 'visit')} of "
            f"{lengths[k]} without being absorbed ({plural(int(early.sum()), 'subject')} in all)"
        )
        if schedule is not None:
            raise DataError(
                f"The schedule was not kept: {ending}. Give the visits that each subject would "
                "have made if not absorbed, or test fewer with visits=."
            )
        shortest = int(panel.sizes[survived].min())
        fewer = f", or test only the first visits={shortest}" if shortest > 1 else ""
        raise DataError(
            f"The path test needs each subject's scheduled follow-up: {ending}, so it is not known "
            "how long the absorbed subjects would have been followed. Pass schedule= (the visits "
            f"scheduled, by subject, or 'rows' if the table lists them all){fewer}."
        )
    return lengths


@dataclass(frozen=True)
class Stretches:
    """The tested parts of series: the subject of each, its first visit, and its length."""

    subjects: Indices
    visits: Indices
    steps: Indices

    @classmethod
    def of(
        cls, series: StateSeries, lengths: Indices, given: int, window: int | None
    ) -> "Stretches":
        """Each subject after `given` visits, or all its whole windows; none starts absorbed."""
        panel, remaining = series.panel, (lengths - given).clip(0)
        counts = (remaining > 0).astype(np.intp) if window is None else remaining // window
        counts = np.minimum(counts, panel.sizes)
        subjects = np.arange(len(remaining)).repeat(counts)
        within = np.arange(len(subjects)) - (np.cumsum(counts) - counts)[subjects]
        visits = given + within * (window or 0)
        steps = remaining[subjects] if window is None else np.full(len(subjects), window)
        last = panel.starts[subjects] + np.minimum(visits, panel.sizes[subjects]) - 1
        at_risk = ~series.states.absorbs[series.codes[last]]
        if not at_risk.any():
            raise DataError(
                f"No subject has {plural(window or 1, 'visit')} to test after the first {given}. "
                "Lower given=, visits= or window=."
            )
        return cls(subjects[at_risk], visits[at_risk], steps[at_risk])

    def refuse_gaps(self, series: StateSeries) -> None:
        """Refuse a missed visit in or before a stretch, whose path is then not known."""
        panel, missed = series.panel, np.flatnonzero(series.codes == UNKNOWN)
        ends = np.zeros(len(panel.sizes), np.intp)
        np.maximum.at(ends, self.subjects, self.visits + self.steps)
        if len(missed := missed[panel.visits[missed] < ends[panel.codes[missed]]]):
            whole, count = int(panel.visits[missed].min()), len(np.unique(panel.codes[missed]))
            fewer = f"Test only the first visits={whole}, or rely" if whole > 2 else "Rely"
            raise DataError(
                f"The path test counts whole paths, but that of {plural(count, 'subject')} has a "
                f"missed visit, and leaving those out could bias the counts. {fewer} on the score "
                "tests of check(), which allow for gaps."
            )

    def pasts(self, model: ALR, chosen: Indices) -> Indices:
        """Numbers that are equal for stretches whose earlier visits say the same of an effect."""
        series, subjects, visits = model.rows.series, self.subjects[chosen], self.visits[chosen]
        numbers = np.zeros(len(chosen), np.intp)
        if not depends_on_past(model, series, subjects, visits).any():
            return numbers
        covariates, patterns = model.rows.covariates, np.zeros(len(series.codes), np.intp)
        patterns[model.rows.rows] = unique_rows(np.c_[covariates.matrix, covariates.offset])[1]
        for visit in range(visits.max()):
            rows = series.panel.starts[subjects] + np.minimum(visit, visits - 1)
            keys = numbers, np.minimum(visit + 1, visits), series.codes[rows], patterns[rows]
            numbers = unique_rows(np.column_stack(keys))[1]
        return numbers

    def paths(self, series: StateSeries, chosen: Indices) -> Indices:
        """The observed paths of some stretches of one length, padded after absorption."""
        starts, subjects = series.panel.starts, self.subjects[chosen]
        rows = (starts[subjects] + self.visits[chosen])[:, None] + np.arange(self.steps[chosen[0]])
        inside = rows < starts[subjects + 1, None]
        rows = np.where(inside, rows, 0)
        return np.where(inside & ~series.after_absorption[rows], series.codes[rows], UNKNOWN)


def _quantile_groups(column: pd.Series, count: int) -> tuple[Indices, list[str]]:
    x = column.to_numpy(dtype=float)
    edges = np.unique(np.quantile(x, np.arange(1, count) / count, method="lower"))
    edges = edges[edges < x.max()] if edges[0] < x.max() else np.unique(x)[-2:-1]
    codes = np.searchsorted(edges, x)
    ends = pd.Series(x).groupby(codes).agg(["min", "max"]).to_numpy()
    return codes, [f"{column.name}={a:.4g}" + f"..{b:.4g}" * bool(a < b) for a, b in ends]


def stratify(
    model: ALR,
    stretches: Stretches,
    starts: int,
    names: Sequence[str] | None,
    quantiles: int | None,
) -> list[tuple[Indices, list[str]]]:
    """For each stratifying column, each stretch's group at the visit before it.

    `starts` is the number of groups that there are already.
    """
    frame, panel = model.table.frame, model.rows.series.panel
    names = (
        model.needed_columns() if names is None else [names] if isinstance(names, str) else names
    )
    covariates = [name for name in frame if name not in (model.subject, *model.response.roles())]
    for name in (name for name in names if name not in covariates):
        raise OptionError(
            f"strata lists {name!r}, which is not a covariate of the model."
            f"{nearest(name, covariates)} Choose among {listing(covariates)}."
        )
    rows = panel.order[panel.starts[stretches.subjects] + stretches.visits - 1]
    columns = [frame[name].iloc[rows] for name in dict.fromkeys(names)]
    strata, continuous = {}, []
    for column in columns:
        codes, labels = pd.factorize(column, sort=True)
        numeric = (
            column.dtype.kind in "iuf" and model.schema.columns[column.name]["role"] != "label"
        )
        if numeric and len(labels) > _MAX_DISCRETE_VALUES:
            continuous.append(column)
        elif len(labels) > 1:
            strata[column.name] = codes, [f"{column.name}={label}" for label in labels]
    affordable_groups = (
        len(rows) / _STRATUM_SIZE / starts / np.prod([float(len(x)) for _, x in strata.values()])
    )
    count = quantiles or int(
        np.clip(affordable_groups ** (1 / max(len(continuous), 1)), *_QUANTILE_GROUPS)
    )
    strata |= {column.name: _quantile_groups(column, count) for column in continuous}
    return [strata[column.name] for column in columns if column.name in strata]
