"""Autoregressive logistic regression: a transition model for a series of states."""

from collections.abc import Callable
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from bayeslong._messages import listing, plural, warn
from bayeslong._options import choose, enforce_limit, flag, whole_number
from bayeslong._typing import Array, Frame
from bayeslong.core import estimation
from bayeslong.core.graph import Graph
from bayeslong.core.layout import Layout
from bayeslong.core.model import Model
from bayeslong.core.priors import Priors
from bayeslong.design.categories import TableByCategory
from bayeslong.design.columns import Role
from bayeslong.design.formula import parse_formula
from bayeslong.design.frames import wide_hint
from bayeslong.design.grid import Grid, spacing_option
from bayeslong.design.matrix import Design
from bayeslong.design.panel import Panel, panel_columns
from bayeslong.design.table import Table, merge_roles
from bayeslong.engine.newton import Objective
from bayeslong.errors import DataError, DataWarning, FormulaError, OptionError
from bayeslong.families.categorical import Categorical
from bayeslong.families.support import SUCCESSES
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.predictor import LinearPredictor
from bayeslong.models.alr import parameters, wording
from bayeslong.models.alr.discrepancies import transition_discrepancies
from bayeslong.models.alr.dropped_rows import check_dropped_rows
from bayeslong.models.alr.fitted_visits import FittedVisits
from bayeslong.models.alr.graph import build_graph
from bayeslong.models.alr.history import HISTORY_TYPES, BonneyHistory, History, LagHistory
from bayeslong.models.alr.likelihood import log_likelihood, starting_point
from bayeslong.models.alr.mean_function import TransitionMean
from bayeslong.models.alr.nesting import ALRNesting
from bayeslong.models.alr.predicted_visits import PredictedVisits, read_series
from bayeslong.models.alr.predictor import visit_logits
from bayeslong.models.alr.regressions import learn_regressions
from bayeslong.models.alr.results import ALRFit
from bayeslong.models.alr.series import StateSeries, follows_gap
from bayeslong.models.alr.states import StateResponse, StateSpace, labels_option
from bayeslong.models.alr.transitions import (
    Covariates,
    TransitionProcess,
    VisitRegression,
)


class ALR(Model):
    """Each visit's state regressed on covariates and on the states before it (Hansen 2012).

    With eta = x'beta + gamma_1[y(t-1)] + ... + gamma_D[y(t-D)], `logit` says what is linear:

    - "binary": logit P(event) = intercept + eta.
    - "ordinal": logit P(y <= k) = cut_k - eta.
    - "nominal": log P(y = k) / P(y = reference) = intercept_k + eta_k.

    The likelihood is conditional on each subject's first state. Visits 2 to D have fewer than D
    states before them, so each is a tier with coefficients of its own, named like
    ``visit2~dose``. Those of all later visits have plain names: ``dose``, ``lag1[T.ill]``. Lags
    are dummies against the first state that does not absorb, which is also the nominal reference.

    Parameters
    ----------
    formula
        The state and the covariates, fixed or time-varying, such as ``"state ~ arm + s(age)"``.
    data
        A pandas or polars frame with one row for each visit, in any order. Series may differ in
        length, but may not skip or repeat a visit.
    subject, time
        The columns that identify a subject, and hold numbers, dates or ordered labels.
    spacing
        The time between visits; by default the step of the times' common grid. Irregular times
        need "rank", which counts each subject's visits.
    lags
        D, the number of earlier states. With 0, visits are independent.
    logit
        "binary", "ordinal" or "nominal".
    absorbing
        States that are never left. Rows after one are not modelled.
    levels
        The states in order. Ordinal logits need it for text that is not an ordered categorical.
    shared_slopes
        Whether the covariates have one set of coefficients for all tiers.
    first_visit
        Whether to model the first state too, by a tier with no lags. By default it is modelled
        only under Bonney's forms.
    history
        "lags", or one of the forms of Bonney (1987) for binary states, which have no tiers: "sum"
        of 2y - 1 over all earlier visits, "split" counts of earlier events and non-events, or
        2y - 1 at "each" earlier visit.
    priors
        None (``fit`` is maximum likelihood), "default", or PyMC distributions by term or part.
    missing
        "drop" rows with a missing value, or "raise" an error. Dropping may not open a gap.

    Examples
    --------
    >>> import bayeslong as bl
    >>> data = bl.datasets.load("koch")
    >>> fit = bl.ALR("y ~ trt", data, subject="subject", time="visit", logit="ordinal").fit()
    >>> round(fit.llf, 2)
    -192.49
    """

    fit_class = ALRFit
    nesting_class = ALRNesting
    mean_function_class = TransitionMean
    response_caches = (*Model.response_caches, "rows")
    _predict_options = ("state",)

    def __init__(
        self,
        formula: str,
        data: Frame,
        *,
        subject: str,
        time: str,
        spacing: Any = None,
        lags: int = 1,
        logit: str = "binary",
        absorbing: Any = (),
        levels: Any = None,
        shared_slopes: bool = False,
        first_visit: bool | None = None,
        history: str = "lags",
        priors: Any = None,
        missing: str = "drop",
    ) -> None:
        if isinstance(levels, set | frozenset):
            raise OptionError("levels is a set, which has no order. Give a list.")
        super().__init__(
            formula,
            data,
            priors=priors,
            missing=missing,
            subject=subject,
            time=time,
            spacing=spacing_option(spacing),
            lags=whole_number("lags", lags, 0),
            logit=logit,
            absorbing=labels_option("absorbing", () if absorbing is None else absorbing),
            levels=None if levels is None else labels_option("levels", levels),
            shared_slopes=flag("shared_slopes", shared_slopes),
            first_visit=None if first_visit is None else flag("first_visit", first_visit),
            history=history,
        )
        if self.learned["missing"]:
            check_dropped_rows(self, data)
        for note in wording.absences(self):
            warn(f"{note} Pool rare states, or use fewer tiers.", DataWarning)

    def loglike(self, params: Any) -> float:
        """The log-likelihood at `params`, by name or in order; -inf if cutpoints are unordered."""
        value = super().loglike(params)
        return -np.inf if np.isnan(value) else value

    def fit(self) -> ALRFit:
        """The maximum-likelihood estimate, or the posterior mode if the model was given priors."""
        return self._fitted()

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
        formula = parse_formula(self.formula, response=True)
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

    def _series(self, table: Table, states: StateSpace) -> StateSeries:
        panel = Panel.of(table, self.subject, self.time)
        codes = states.codes(self.response.expression.column(table))[panel.order]
        return StateSeries(states, table, panel, codes, table, panel.order)

    def _checked_grid(self, series: StateSeries) -> Grid:
        origin = self.schema.origin(self.time)
        grid = Grid.of(series.panel, self.options["spacing"], self.time, origin)
        series.refuse_returns()
        after_gap = follows_gap(series.panel, grid.steps)
        series.refuse_gaps(after_gap, grid, self.time, origin, self.learned["missing"])
        return grid

    def _learn(self, table: Table) -> None:
        states = StateSpace.of(self.response, table, self.options)
        series, design = self._series(table, states), self.designs["mean"]
        grid, panel, self.observed_series = self._checked_grid(series), series.panel, series
        rows = self.rows = FittedVisits(self, series)
        self.y = panel.unsort(series.codes.astype(float))
        visits = panel.visits[rows.modelled]
        if not visits.any():
            raise DataError(
                f"No value of {self.subject!r} has a second visit before absorption, so there are "
                "no transitions. Check that it names the subjects, in a table in long form."
                + wide_hint(self.scope.columns)
            )
        self.learned |= {
            "states": asdict(states),
            "grid": [grid.step, grid.aligned, grid.months],
            "visits": [len(panel.sizes), int(panel.sizes.min()), int(panel.sizes.max())],
            "modelled": len(visits),
            "varying": [name for name in design.roles() if _varies(table.frame[name], panel)],
        }
        lags = self.options["lags"]
        if lags > visits.max():
            raise DataError(
                f"lags={lags} needs a subject with {lags + 1} visits, but the longest series has "
                f"{visits.max() + 1}. Use lags={visits.max()} or fewer."
            )
        cells, remedy = len(table) * self.history.width, "Use fewer lags, or history='sum'."
        enforce_limit("DESIGN_CELLS", cells, "Rows times remembered visits", remedy)
        used = rows.table.keep(np.ones(len(visits), dtype=bool))
        covariates = Covariates(
            design.learn(used)[:, 1:], np.zeros(len(used)) + design.offset(used)
        )
        rows.covariates = covariates[np.argsort(rows.caller_order)]
        self.learned["parameters"] = learn_regressions(self, rows, visits)
        self.learned["notes"] = wording.summary_notes(self, series)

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
        return self._series(self.table, self.state_space)

    @property
    def states(self) -> list[Any]:
        """The states, in the model's order."""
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

    def objective(self) -> Objective:
        return log_likelihood(self)

    def find_estimate(
        self, priors: Priors | None, start: Estimate | None, **options: Any
    ) -> Estimate:
        point = starting_point(self)
        point = point if start is None else self.layout.working(start.finite)
        estimate = estimation.solve(self.layout, self.objective(), point, priors).estimate()
        if not estimate.converged and (unseen := wording.unseen_transitions(self)):
            reason = f"{estimate.reason} (these transitions are never observed: {listing(unseen)})"
            return replace(estimate, reason=reason)
        return estimate

    def new_rows(self, new: Frame | None, **options: Any) -> tuple[Table, PredictedVisits]:
        self._check_options(options)
        if options.get("interval") == "prediction" and len(self.state_space) > 2:
            raise OptionError(
                "The probabilities of the states are the prediction of a new response. Use "
                "interval='confidence' for their uncertainty, or simulate()."
            )
        if new is None:
            table, rows = self.rows.table, PredictedVisits.fitted(self.rows)
        else:
            series = read_series(self, new)
            table, rows = series.table, PredictedVisits.of(self, series)
        if options.get("interval") == "prediction" and options.get("state") is not None:
            raise OptionError("interval='prediction' is for the event, so it takes no state=.")
        if self.logit != "binary" and options.get("state") is None:
            table = TableByCategory.of(table, self.state_space.index)
        return table, rows

    def distribution(self, estimate: Estimate, rows: FittedVisits | PredictedVisits) -> Categorical:
        """The distribution of each visit's state, by its code, given the observed visits before."""
        return Categorical(rows.probabilities(estimate.finite))

    def linear_predictor(
        self, estimate: Estimate, rows: FittedVisits | PredictedVisits, part: str = "mean"
    ) -> LinearPredictor:
        """The logits of each visit given the visits before it, with their cutpoints and offset.

        A binary model has the one logit of the event. Otherwise there is a column for each
        logit P(y <= k), or for each state but the reference. A logit is infinite where a state
        is impossible or certain, and NaN where there is no prediction.
        """
        choose("part", part, ("mean",))
        visits = PredictedVisits.fitted(rows) if isinstance(rows, FittedVisits) else rows
        logits = visit_logits(visits, estimate.finite)
        if self.logit == "binary":
            return LinearPredictor(logits.value[:, 0], logits.jacobian[:, 0])
        return logits

    def predict_rows(self, estimate: Estimate, rows: Any, **options: Any) -> Array:
        probabilities, state = self.distribution(estimate, rows).probabilities, options.get("state")
        if state is not None:
            return probabilities[:, self.state_space.code(state)]
        return probabilities[:, 1] if self.logit == "binary" else probabilities

    def prediction_range(self, rows: Any, **options: Any) -> tuple[Any, Any]:
        return 0.0, 1.0

    def draw_responses(self, estimate: Estimate, rows: Any, rng: np.random.Generator) -> Array:
        """Whole new series for the fitted table, or each predicted visit's state given its past."""
        if isinstance(rows, FittedVisits):
            return rows.simulate(estimate.finite, rng).astype(float)
        return self.distribution(estimate, rows).draw(rng)

    def simulated_frame(self, estimate: Estimate, rng: np.random.Generator) -> pd.DataFrame:
        """The fitted table with new states, for a simulation study."""
        name, frame = self.state_space.name, self.table.frame
        if name not in frame:
            raise OptionError(f"Put {name!r} in a column of its own to simulate from this fit.")
        codes = self.rows.simulate(estimate.finite, rng)
        return frame.assign(**{name: self.state_space.labelled(codes, self.logit != "nominal")})

    def _build(self, graph: Graph) -> None:
        build_graph(self, graph)

    def discrepancies(self) -> dict[str, Callable[[Array], float]]:
        return transition_discrepancies(self)


def _varies(column: pd.Series, panel: Panel) -> bool:
    """Whether a column changes within some subject."""
    values = (column.cat.codes if column.dtype == "category" else column).to_numpy()[panel.order]
    return bool((values != values[panel.starts[panel.codes]]).any())
