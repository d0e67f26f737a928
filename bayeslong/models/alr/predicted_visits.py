"""Series read from new data, and the visits in them that can be predicted."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from bayeslong._messages import plural, warn
from bayeslong._typing import Array, Frame, Indices
from bayeslong.design.aliasing import check_estimable
from bayeslong.design.frames import Source
from bayeslong.design.grid import Grid
from bayeslong.design.panel import Panel
from bayeslong.design.table import Table
from bayeslong.errors import DataError, InferenceWarning
from bayeslong.models.alr.fitted_visits import FittedVisits
from bayeslong.models.alr.series import StateSeries, count_before, follows_gap
from bayeslong.models.alr.states import UNKNOWN
from bayeslong.models.alr.transitions import Transitions

if TYPE_CHECKING:
    from bayeslong.models.alr.model import ALR

#: New times are measured in fitted steps, rounded to this many decimals to absorb rounding error.
_STEP_DECIMALS = 6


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
    if panel.sizes.max() > 1:
        fitted_grid, origin = model.grid, schema.origin(model.time)
        spacing = (
            "rank" if fitted_grid.step is None else None if fitted_grid.months else fitted_grid.step
        )
        grid = Grid.of(panel, spacing, model.time, origin)
        steps = grid.steps * ((grid.step or 1.0) / (fitted_grid.step or 1.0))
        series.refuse_gaps(
            follows_gap(panel, np.round(steps, _STEP_DECIMALS)), fitted_grid, model.time, origin
        )
    series.refuse_returns()
    return series


@dataclass(frozen=True)
class PredictedVisits:
    """Visits to predict, in the caller's order.

    `transitions` leads into the rows at `positions`. Of the other rows, those whose subjects are
    already absorbed have that state in `absorbed_in`, and the rest have no prediction.
    """

    transitions: Transitions
    positions: Indices
    absorbed_in: Indices

    @classmethod
    def fitted(cls, rows: FittedVisits) -> "PredictedVisits":
        """The modelled rows of the fitted table."""
        return cls(
            rows.transitions, np.argsort(rows.caller_order), np.full(len(rows.codes), UNKNOWN)
        )

    @classmethod
    def of(cls, model: "ALR", series: StateSeries) -> "PredictedVisits":
        """Every row of new `series`."""
        panel, history = series.panel, model.history
        history_known = count_before(panel, series.codes == UNKNOWN, history.depth) == 0
        predictable = (
            history_known
            & ~series.after_absorption
            & (series.covariate_rows >= 0)
            & (panel.visits >= model.first_modelled_visit)
        )
        rows, design = np.flatnonzero(predictable), model.designs["mean"]
        if design.aliasing is not None:
            wanted = series.covariates.take(series.covariate_rows[rows])
            rows = rows[check_estimable(wanted, [design])]
        covariates = model.covariates(series.covariates.take(series.covariate_rows[rows]))
        memory = history.recall(panel, series.codes, rows)
        transitions = model.process.transitions(panel.visits[rows], memory, covariates)
        if count := int(transitions.undetermined.sum()):
            warn(
                f"No prediction for {plural(count, 'row')}, whose history or covariates need a "
                "coefficient that was dropped as aliased within its tier; see the summary.",
                InferenceWarning,
            )
        absorbed_in = np.where(series.after_absorption, series.absorbed_in[panel.codes], UNKNOWN)
        return cls(transitions, panel.order[rows], absorbed_in[np.argsort(panel.order)])

    def probabilities(self, params: Array) -> Array:
        """The probability of every state, shaped (rows, states), or NaN for no prediction."""
        count = len(self.transitions.process.states)
        probabilities = np.vstack([np.eye(count), np.full(count, np.nan)])[self.absorbed_in]
        probabilities[self.positions] = self.transitions.probabilities(params)
        probabilities[self.positions[self.transitions.undetermined]] = np.nan
        return probabilities
