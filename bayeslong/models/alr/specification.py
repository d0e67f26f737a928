"""A transition model's options, its series, and the regressions that those allow."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from bayeslong._messages import plural, warn
from bayeslong._options import choose, enforce_limit
from bayeslong._typing import Array, Frame
from bayeslong.core.layout import Layout
from bayeslong.core.model import Model
from bayeslong.design.columns import Role
from bayeslong.design.formula import parse_formula
from bayeslong.design.frames import wide_hint
from bayeslong.design.grid import Grid
from bayeslong.design.matrix import Design
from bayeslong.design.panel import Panel, panel_columns
from bayeslong.design.table import Table, merge_roles
from bayeslong.engine.linalg import block_diagonal
from bayeslong.errors import DataError, DataWarning, FormulaError, OptionError
from bayeslong.families.support import SUCCESSES
from bayeslong.models.alr import histories, parameters, wording
from bayeslong.models.alr.dropped_rows import DroppedRows
from bayeslong.models.alr.effects import SubjectEffects, check_effects, check_group_terms
from bayeslong.models.alr.fitted_visits import FittedVisits
from bayeslong.models.alr.history import HISTORY_TYPES, BonneyHistory, History, LagHistory
from bayeslong.models.alr.missed_visits import (
    TableWithGaps,
    stacked,
    varying_columns,
    with_missed_visits,
)
from bayeslong.models.alr.regressions import learn_regressions
from bayeslong.models.alr.series import StateSeries, follows_gap
from bayeslong.models.alr.states import UNKNOWN, StateResponse, StateSpace
from bayeslong.models.alr.transitions import (
    Covariates,
    TransitionProcess,
    VisitRegression,
)
from bayeslong.random_effects.components import CovarianceBlock, VarianceComponents
from bayeslong.random_effects.variance_model import ModelWithVariances


class TransitionModel(ModelWithVariances):
    """The part of an `ALR` that holds no estimate."""

    response_caches = (*Model.response_caches, "rows", "effects")

    def __init__(self, formula: str, data: Frame, **options: Any) -> None:
        self._data = data  # for `_usable`, which looks at the rows that were dropped
        super().__init__(formula, data, **options)
        del self._data
        if (dropped := vars(self).pop("_dropped_rows", None)) is not None:
            if not self.sums_gaps:
                dropped.refuse_gaps()
            if note := dropped.lost_absorptions():
                self.learned["notes"].append(note)
                warn(f"{note} Fill in the covariates of those rows.", DataWarning)
        for note in wording.absences(self):
            warn(f"{note} Pool rare states, or use fewer tiers.", DataWarning)

    def _configure(self) -> None:
        options = self.options
        self.logit = choose("logit", options["logit"], ("binary", "ordinal", "nominal"))
        self.history_type = choose("history", options["history"], HISTORY_TYPES)
        self.subject, self.time = panel_columns(options["subject"], options["time"])
        default_lags = self.logit == "binary" and options["lags"] == 1 and not options["absorbing"]
        if self.history_type != "lags" and not default_lags:
            raise OptionError(
                f"history={self.history_type!r} summarises a whole binary history in place of "
                "lags, so it needs logit='binary', and takes neither lags= nor absorbing=."
            )
        modelled = (
            self.history_type != "lags"
            if options["first_visit"] is None
            else options["first_visit"]
        )
        self.first_modelled_visit = 0 if modelled else 1
        self.sums_gaps = choose("gaps", options.get("gaps", "error"), ("error", "sum")) == "sum"
        formula = parse_formula(self.formula, response=True, allow=("s", "offset", "group"))
        self.has_effects = bool(formula.groups)
        if self.has_effects:
            check_group_terms(self, formula.groups)
        self.response = StateResponse(str(formula.response), self.scope, SUCCESSES)
        design = self.designs["mean"] = Design(formula, self.scope)
        if self.response.has_trials or not any(str(term) == "1" for term in formula.plain):
            raise FormulaError(
                "The formula needs one state for each visit on its left, and an intercept, which "
                f"each tier has of its own. Remove any cbind(), 0 or -1 from {self.formula!r}."
            )
        if formula.offsets and self.logit == "nominal":
            raise FormulaError("Nominal logits have no one predictor for offset(). Remove it.")
        for name in self.response.roles().keys() & design.roles().keys():
            raise FormulaError(
                f"{name!r} is on both sides of the formula. The model adds the earlier states "
                "itself: remove it from the right, and set lags=."
            )

    def column_roles(self) -> dict[str, Role]:
        return merge_roles(super().column_roles(), {self.subject: "label", self.time: "time"})

    def _usable(self, table: Table) -> Table:
        """Under ``gaps="sum"`` the rows that have no state are kept beside the others."""
        usable = super()._usable(table)
        if self.learned["missing"]:
            self._dropped_rows = DroppedRows(self, usable, self._data)
            usable = self._dropped_rows.with_missed_visits() if self.sums_gaps else usable
        if isinstance(usable, TableWithGaps):
            self.learned["missing"] -= len(usable.missed)
        return usable

    def _series(self, table: Table, states: StateSpace) -> tuple[StateSeries, Grid]:
        """The visits of `table`, with those that were missed, and their grid of times."""
        codes = states.codes(self.response.expression.column(table))
        if isinstance(table, TableWithGaps):
            codes = np.append(codes, np.full(len(table.missed), UNKNOWN))
            table = stacked(table, table.missed)
        panel, origin = Panel.of(table, self.subject, self.time), self.schema.origin(self.time)
        series = StateSeries(states, table, panel, codes[panel.order], table, panel.order)
        grid = Grid.of(panel, self.options["spacing"], self.time, origin)
        series.refuse_returns()
        if self.sums_gaps:
            return with_missed_visits(self, series, grid.steps), grid
        after_gap, dropped = follows_gap(panel, grid.steps, False), self.learned["missing"]
        series.refuse_gaps(after_gap, grid, self.time, origin, self.gap_remedy, dropped)
        return series, grid

    def _learn(self, table: Table) -> None:
        states = StateSpace.of(self.response, table, self.options)
        (series, grid), design = self._series(table, states), self.designs["mean"]
        panel, self.observed_series = series.panel, series
        rows = self.rows = FittedVisits(self, series)
        self.y = series.codes[series.sorted_positions[: len(table)]].astype(float)
        visits = panel.visits[rows.modelled]
        if not visits.any():
            raise DataError(
                f"No value of {self.subject!r} has a second visit before absorption, so there are "
                "no transitions. Check that it names the subjects, in a table in long form."
                + wide_hint(self.scope.columns)
            )
        covariates = series.covariates_of(np.arange(len(panel.order))).frame
        self.learned |= {
            "states": asdict(states),
            "grid": [grid.step, grid.aligned, grid.months],
            "visits": [len(panel.sizes), int(panel.sizes.min()), int(panel.sizes.max())],
            "modelled": len(visits),
            "varying": varying_columns(covariates, design.roles(), panel.codes),
            "dropped": series.table.dropped,
        }
        lags = self.options["lags"]
        if lags > visits.max():
            raise DataError(
                f"lags={lags} needs a subject with {lags + 1} visits, but the longest series has "
                f"{visits.max() + 1}. Use lags={visits.max()} or fewer."
            )
        if rows.has_gaps and (series.codes[rows.modelled[visits > 0] - 1] == UNKNOWN).all():
            raise DataError(
                f"No subject is seen at two successive visits, where a step is {grid.describe()}, "
                "so the data do not determine the transitions of one step. Pass a longer spacing=, "
                "or drop the missed visits and pass spacing='rank' to count only those made."
            )
        if self.has_effects:
            check_effects(self)
        cells, remedy = len(panel.order) * self.history.width, "Use fewer lags, or history='sum'."
        enforce_limit("DESIGN_CELLS", cells, "Rows times remembered visits", remedy)
        order = np.argsort(series.covariate_rows[rows.rows])
        used = series.covariates_of(rows.rows[order]).keep(np.ones(len(order), dtype=bool))
        learned = Covariates(design.learn(used)[:, 1:], np.zeros(len(used)) + design.offset(used))
        rows.covariates = learned[np.argsort(order)]
        self.learned["parameters"] = learn_regressions(self, rows)
        self.learned["notes"] = wording.summary_notes(self, series)

    def saved_state(self, data: bool) -> dict[str, Any]:
        """Any listed missed visits are under ``"missed"``, and are saved only with the table."""
        state = super().saved_state(data)
        if isinstance(table := state["table"], TableWithGaps):
            state["table"] = Table(table.frame, table.positions, table.source_index)
            state["missed"] = {"frame": table.missed.frame, "positions": table.missed.positions}
        return state

    @classmethod
    def from_saved_state(cls, state: Mapping[str, Any]) -> Self:
        model = super().from_saved_state(state)
        if "missed" in state:
            missed = Table(**state["missed"], source_index=model.table.source_index)
            model.stored_table = TableWithGaps.of(model.table, missed)
        return model

    @property
    def gap_remedy(self) -> str:
        """A sentence that offers ``gaps="sum"``, where the model could take it."""
        applies = not (self.sums_gaps or self.has_effects)
        return " With gaps='sum', the model sums over the unseen states instead." * applies

    @cached_property
    def components(self) -> VarianceComponents:
        intercept = CovarianceBlock(self.subject, ["Intercept"], np.eye(1))
        return VarianceComponents([intercept] * self.has_effects)

    @property
    def _prior_scales(self) -> dict[str, float]:
        return {"mean": self.layout.parts["mean"].scale}

    @cached_property
    def effects(self) -> SubjectEffects:
        return SubjectEffects(self)

    @cached_property
    def transform(self) -> Array:
        """The derivatives of all parameters by their working coordinates. An SD is its own."""
        return block_diagonal(self.layout.transform, np.eye(int(self.has_effects)))

    def grid_points(self, params: Array, visits: int) -> int:
        """The number of values over which any effect is averaged, in series of so many `visits`."""
        return histories.grid_points(params[-1], visits) if self.has_effects else 1

    @cached_property
    def state_space(self) -> StateSpace:
        return StateSpace(**self.learned["states"])

    @cached_property
    def history(self) -> History:
        if self.history_type == "lags":
            return LagHistory(self.state_space, self.options["lags"])
        return BonneyHistory(self.state_space, self.history_type, self.learned["visits"][2])

    @cached_property
    def process(self) -> TransitionProcess:
        regressions = [VisitRegression.from_stored(x) for x in self.learned["parameters"]["tiers"]]
        return TransitionProcess(
            self.state_space, self.history, self.logit == "ordinal", regressions
        )

    @property
    def grid(self) -> Grid:
        return Grid(np.empty(0, np.intp), *self.learned["grid"])

    @cached_property
    def layout(self) -> Layout:
        return parameters.layout(self.learned["parameters"], self.designs["mean"])

    @cached_property
    def y(self) -> Array:
        """The code of the state in each row of the table."""
        return self.state_space.codes(self.response.expression.column(self.table)).astype(float)

    @cached_property
    def observed_series(self) -> StateSeries:
        """The series in the table, whose order of rows any other responses share."""
        return self._series(self.table, self.state_space)[0]

    @property
    def states(self) -> list[Any]:
        """The labels of the states, in the model's order."""
        return list(self.state_space.labels)

    @property
    def nobs(self) -> int:
        """The number of visits whose states are modelled: the transitions, by default."""
        return self.learned["modelled"]

    @property
    def title(self) -> str:
        history = (
            plural(self.options["lags"], "lag") if self.history_type == "lags" else "whole history"
        )
        return f"Autoregressive logistic regression: {self.logit}, {history}"

    @property
    def response_label(self) -> str:
        states = self.state_space
        key = ", ".join(f"{j} {states.labels[k]}" for j, k in enumerate(np.argsort(states.values)))
        return states.name if states.numbered else f"{states.name} ({key})"

    def facts(self) -> dict[str, str]:
        return super().facts() | wording.facts(self)

    def modelled_responses(self) -> pd.Series:
        rows = self.rows
        values = self.state_space.values[rows.codes[rows.caller_order]]
        return pd.Series(values, rows.table.distinct_labels, name=self.state_space.name)

    def rows_of(self, table: Table) -> FittedVisits:
        return FittedVisits(self, self.observed_series.with_codes(self.y))

    def with_response(self, y: Array) -> Self:
        """Other states may be absorbed at other visits, so the number of modelled rows changes."""
        model = super().with_response(y)
        model.learned = self.learned | {"modelled": len(model.rows.modelled)}
        return model

    def covariates(self, table: Table) -> Covariates:
        design = self.designs["mean"]
        offset = design.offset(table) if len(table) else 0.0
        return Covariates(design.matrix(table)[:, 1:], np.zeros(len(table)) + offset)

    def estimable_covariates(self, table: Table) -> Covariates:
        """`covariates`, for a result that would be wrong throughout if one row had no estimate."""
        design = self.designs["mean"]
        if design.aliasing is not None and not (estimable := design.estimable(table)).all():
            values = self.schema.as_given(table.frame[list(design.roles())]).iloc[
                estimable.argmin()
            ]
            raise DataError(
                f"There is no estimate at the covariates {values.to_dict()}. "
                f"{design.aliasing.note} Give other values, or remove that term."
            )
        return self.covariates(table)

    def spline_basis(self, label: str, x: Any) -> tuple[pd.Index, Array]:
        learned, design = self.learned["parameters"], self.designs["mean"]
        curve = next(curve for curve in learned["curves"] if curve["label"] == label)
        block = next(block for block in design.blocks if block.label == curve["of"])
        return design.curve(
            replace(block, columns=np.take(learned["sources"], curve["columns"])), x
        )
