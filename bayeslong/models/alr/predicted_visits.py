"""Series read from new data, and the visits in them that can be predicted."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from bayeslong._messages import plural, warn
from bayeslong._typing import Array, Frame, Indices
from bayeslong.design.frames import Source
from bayeslong.design.grid import Grid
from bayeslong.design.panel import Panel
from bayeslong.design.table import Table
from bayeslong.errors import DataError, InferenceWarning
from bayeslong.models.alr.filtering import VisitsAtRisk
from bayeslong.models.alr.fitted_visits import FittedVisits
from bayeslong.models.alr.missed_visits import with_missed_visits
from bayeslong.models.alr.series import StateSeries, count_before, follows_gap
from bayeslong.models.alr.states import UNKNOWN

if TYPE_CHECKING:
    from bayeslong.models.alr.model import ALR


def _positions_in(part: Table, whole: Table) -> Indices:
    """Where each row of `whole` is in `part`, both read from one frame; -1 if it is not."""
    positions = np.full(len(whole.source_index), -1)
    positions[part.positions] = np.arange(len(part))
    return positions[whole.positions]


def read_series(model: "ALR", new: Frame, *, profiles: bool = False) -> StateSeries:
    """New data, in which a state or a covariate may be missing.

    With `profiles`, each row of a frame that has neither subjects nor times is a first visit.
    """
    schema, source, keys = model.schema, Source(new, "new"), [model.subject, model.time]
    for name in model.response.roles():
        if name not in source.names:
            raise DataError(
                f"new has no column {name!r}. A transition model predicts from earlier states, so "
                "give each subject's visits from the first, with a missing state for those to come."
            )
    if profiles and not set(keys) & set(source.names):
        table, rows = schema.read(new, []), np.arange(len(source.index) + 1)
        panel = Panel(
            rows[:-1], rows, np.zeros(len(table)), source.index.to_flat_index().rename("row")
        )
    else:
        table = schema.read(new, keys)
        if not len(table):
            raise DataError(f"No row of new has both {keys[0]!r} and {keys[1]!r}. Fill them in.")
        panel = Panel.of(table, *keys)
    with_state, covariates = (
        schema.read(new, model.response.roles()),
        schema.read(new, model.needed_columns()),
    )
    state_codes: Any = (
        model.state_space.codes(model.response.expression.column(with_state))
        if len(with_state)
        else []
    )
    codes = np.append(state_codes, UNKNOWN).astype(np.intp)[_positions_in(with_state, table)][
        panel.order
    ]
    covariate_rows = _positions_in(covariates, table)[panel.order]
    series = StateSeries(model.state_space, table, panel, codes, covariates, covariate_rows)
    steps: Any = panel.visits
    if panel.sizes.max() > 1:
        fitted_grid, origin = model.grid, schema.origin(model.time)
        spacing = (
            "rank" if fitted_grid.step is None else None if fitted_grid.months else fitted_grid.step
        )
        grid = Grid.of(panel, spacing, model.time, origin)
        steps = grid.steps * ((grid.step or 1.0) / (fitted_grid.step or 1.0))
        after_gap = follows_gap(panel, steps, model.sums_gaps)
        series.refuse_gaps(after_gap, fitted_grid, model.time, origin, model.gap_remedy)
    series.refuse_returns()
    return with_missed_visits(model, series, steps) if model.sums_gaps else series


@dataclass(frozen=True)
class PredictedVisits:
    """Visits to predict, in the caller's order.

    The rows at `positions` are those that are `chosen` among `visits`. Of the other rows, those
    whose subjects are already absorbed have that state in `absorbed_in`, and the rest have no
    prediction. `effects` is the option of ``predict``.
    """

    visits: VisitsAtRisk
    chosen: Indices
    positions: Indices
    absorbed_in: Indices
    effects: str

    @classmethod
    def fitted(cls, rows: FittedVisits, effects: str = "predicted") -> "PredictedVisits":
        """The modelled rows of the fitted table."""
        positions, absorbed_in = np.argsort(rows.caller_order), np.full(len(rows.codes), UNKNOWN)
        return cls(rows, rows.seen, positions, absorbed_in, effects)

    @classmethod
    def of(cls, model: "ALR", series: StateSeries, effects: str) -> "PredictedVisits":
        """Every row of new `series`."""
        learning = model.has_effects and effects == "predicted"
        panel, visits = series.panel, VisitsAtRisk.predictable(model, series, learning)
        listed, undetermined = series.listed[visits.rows], visits.on_grid().undetermined
        if learning:
            flags = np.isin(np.arange(len(panel.order)), visits.rows[undetermined])
            undetermined = undetermined | (count_before(panel, flags)[visits.rows] > 0)
        if count := int((listed & undetermined).sum()):
            warn(
                f"No prediction for {plural(count, 'row')}, whose history or covariates need a "
                "coefficient that was dropped as aliased within its tier; see the summary.",
                InferenceWarning,
            )
        chosen = np.flatnonzero(listed & ~undetermined)
        absorbed_in = np.where(series.after_absorption, series.absorbed_in[panel.codes], UNKNOWN)
        positions = panel.order[visits.rows[chosen]]
        return cls(visits, chosen, positions, absorbed_in[series.sorted_positions], effects)

    def probabilities(self, params: Array) -> Array:
        """The probability of every state, shaped (rows, states), or NaN for no prediction."""
        count = len(self.visits.series.states)
        probabilities = np.vstack([np.eye(count), np.full(count, np.nan)])[self.absorbed_in]
        predicted = self.visits.filter(params, self.effects).probabilities(params)
        probabilities[self.positions] = predicted[self.chosen]
        return probabilities
