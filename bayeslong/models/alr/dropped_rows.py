"""What dropping rows with a missing value must not hide from a transition model."""

from typing import TYPE_CHECKING

import numpy as np

from bayeslong._messages import plural, warn
from bayeslong._typing import Frame, Mask
from bayeslong.design.panel import Panel
from bayeslong.errors import DataError, DataWarning
from bayeslong.models.alr.series import count_before

if TYPE_CHECKING:
    from bayeslong.models.alr.model import ALR


def check_dropped_rows(model: "ALR", data: Frame) -> None:
    """Dropped rows must not hide a missed visit, as they can under ranks, or an absorption."""
    all_rows = model.schema.read(data, [model.subject, model.time])
    panel, table, series = (
        Panel.of(all_rows, model.subject, model.time),
        model.table,
        model.observed_series,
    )
    positions = all_rows.positions[panel.order]
    retained = np.isin(positions, table.positions)
    absorptions = table.positions[series.panel.order[model.state_space.absorbs[series.codes]]]
    before = count_before(panel, retained)
    after = panel.totals(retained.astype(int))[panel.codes] - before
    dropped_at_risk = (
        ~retained & (before > 0) & (count_before(panel, np.isin(positions, absorptions)) == 0)
    )
    if (interior := dropped_at_risk & (after > 0) & ~_tied(panel)).any():
        row = int(interior.argmax())
        raise DataError(
            f"A visit is missed: {all_rows.row(panel.order[row])} has a missing value, and "
            f"dropping it leaves a gap in the series of {panel.subject_of(row)}. A lag cannot "
            "cross a gap. Fill in the value, or keep only the visits before it."
        )
    with_state = model.schema.read(data, model.response.roles())
    absorbed = (
        model.response.expression.column(with_state).isin(model.state_space.absorbing).to_numpy()
    )
    if (
        lost_absorptions := dropped_at_risk & np.isin(positions, with_state.positions[absorbed])
    ).any():
        count = len(np.unique(panel.codes[lost_absorptions]))
        note = (
            f"The absorption of {plural(count, 'subject')} was dropped for a missing "
            "covariate, so the risk of absorption is understated."
        )
        model.learned["notes"].append(note)
        warn(f"{note} Fill in the covariates of those rows.", DataWarning)


def _tied(panel: Panel) -> Mask:
    """Whether a sorted row shares its time with another of its subject."""
    return np.isin(np.arange(len(panel.order)), np.r_[panel.ties, panel.ties - 1])
