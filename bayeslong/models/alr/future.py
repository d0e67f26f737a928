"""The visits that lie ahead of some subjects, with the covariates that they will have."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bayeslong._messages import listing, plural, warn
from bayeslong._options import enforce_limit
from bayeslong._typing import Array, Indices
from bayeslong.errors import DataError, DataWarning
from bayeslong.models.alr.missed_visits import set_times
from bayeslong.models.alr.series import StateSeries, unique_rows
from bayeslong.models.alr.states import UNKNOWN
from bayeslong.models.alr.transitions import Covariates, TransitionProcess

if TYPE_CHECKING:
    from bayeslong.models.alr.specification import TransitionModel

_DAYS_A_MONTH = 365.25 / 12


def _covariates_ahead(
    model: "TransitionModel", series: StateSeries, subjects: Indices, visits: Indices
) -> Covariates:
    """Each subject's covariates at a visit. Where it has none, its latest are carried forward."""
    panel, time = series.panel, model.time
    scheduled = panel.starts[subjects] + visits
    rows = np.minimum(scheduled, panel.starts[subjects + 1] - 1)
    complete = np.where(series.covariate_rows >= 0, np.arange(len(series.covariate_rows)), -1)
    latest = np.maximum.accumulate(complete)[rows]
    if (lacking := latest < panel.starts[subjects]).any():
        who = panel.subject_of(rows[lacking.argmax()])
        raise DataError(
            f"There is no row of {who} with all of {listing(model.needed_columns())}. Give one."
        )
    table, carried = series.covariates_of(latest), latest != scheduled
    varying = [name for name in model.learned["varying"] if name != time]
    if carried.any() and time in model.needed_columns():
        grid, beyond = model.grid, scheduled - rows
        if grid.step is None and beyond.any():
            raise DataError(
                f"The formula uses {time!r}, and under spacing='rank' the times of later visits "
                "are not known. Give a row for each of them, with its time."
            )
        times = panel.times[rows] + beyond * (grid.step or 0) * (
            _DAYS_A_MONTH if grid.months else 1
        )
        set_times(table, time, times)
    if carried.any() and varying:
        warn(
            f"The time-varying {listing(varying)} had no value at {plural(carried.sum(), 'visit')}"
            ", so the last value was carried forward, which is an approximation. Give a row for "
            "every scheduled visit, even after absorption.",
            DataWarning,
        )
    return model.estimable_covariates(table)


@dataclass(frozen=True)
class FutureVisits:
    """The next visits of some units. A unit is a subject, from one point of its series on.

    Attributes
    ----------
    visits, memory
        The number of each unit's next visit, and its memory before that.
    absorbed_in
        The state in which it is already absorbed, or `UNKNOWN`.
    covariate_rows
        Shaped (units, steps): its row of `covariates` at each visit to come; -1 if absorbed.
    effects
        Each unit's standardised effect, if it has one.
    """

    process: TransitionProcess
    visits: Indices
    memory: Indices
    absorbed_in: Indices
    covariate_rows: Indices
    covariates: Covariates
    effects: Array | None = None

    @classmethod
    def of(
        cls,
        model: "TransitionModel",
        series: StateSeries,
        subjects: Indices,
        visits: Indices,
        steps: int,
    ) -> "FutureVisits":
        """The `steps` visits of `subjects` from `visits` on, given their states before those.

        Only `Origins` allows for states that are not known, and for effects.
        """
        panel, history = series.panel, model.history
        size = len(subjects) * steps * len(model.designs["mean"].names)
        remedy = "Take fewer visits or fewer subjects."
        enforce_limit("DESIGN_CELLS", size, "Subjects times visits times columns", remedy)
        begun = visits > 0
        last = panel.starts[subjects] + np.maximum(visits - 1, 0)
        absorbed = begun & (
            series.after_absorption[last] | series.states.absorbs[series.codes[last]]
        )
        memory = history.recall(panel, series.codes, last)
        memory[begun] = history.advance(memory, visits - 1, series.codes[last])[begun]
        covariate_rows, at_risk = np.full((len(subjects), steps), -1), np.flatnonzero(~absorbed)
        covariate_rows[at_risk] = np.arange(len(at_risk) * steps).reshape(-1, steps)
        ahead = (visits[at_risk, None] + np.arange(steps)).ravel()
        covariates = _covariates_ahead(model, series, subjects[at_risk].repeat(steps), ahead)
        absorbed_in = np.where(absorbed, series.absorbed_in[subjects], UNKNOWN)
        return cls(model.process, visits, memory, absorbed_in, covariate_rows, covariates)

    def take(self, units: Indices) -> "FutureVisits":
        """Some units, in this order and perhaps repeated."""
        visits, memory, absorbed_in, rows = (
            x[units] for x in (self.visits, self.memory, self.absorbed_in, self.covariate_rows)
        )
        effects = None if self.effects is None else self.effects[units]
        return FutureVisits(
            self.process, visits, memory, absorbed_in, rows, self.covariates, effects
        )

    def patterns(self) -> tuple["FutureVisits", Indices]:
        """The distinct units, and the number of each unit among them."""
        matrix, offset = self.covariates.matrix, self.covariates.offset
        covariate_patterns = np.append(unique_rows(np.column_stack([matrix, offset]))[1], -1)[
            self.covariate_rows
        ]
        # With lags, all the visits that the last regression covers are equivalent.
        last_distinct = (
            self.process.regressions[-1].first_visit
            if self.process.history.depth < np.inf
            else None
        )
        visits = self.visits.clip(0, last_distinct)
        keys = [visits, self.absorbed_in, self.memory, covariate_patterns]
        keys += [] if self.effects is None else [self.effects]
        examples, numbers = unique_rows(np.column_stack(keys))
        return self.take(examples), numbers

    def simulate(self, params: Array, rng: np.random.Generator) -> Indices:
        """Random states of each unit at its visits to come."""
        process, memory, current = self.process, self.memory.copy(), self.absorbed_in.copy()
        codes = np.empty_like(self.covariate_rows)
        for step, covariate_rows in enumerate(self.covariate_rows.T):
            at_risk = np.flatnonzero(~process.states.absorbs[current])
            visits = self.visits[at_risk] + step
            effects = None if self.effects is None else self.effects[at_risk]
            transitions = process.transitions(
                visits, memory[at_risk], self.covariates[covariate_rows[at_risk]], effects
            )
            codes[:, step] = current
            codes[at_risk, step] = current[at_risk] = transitions.draw(params, rng)
            memory[at_risk] = process.history.advance(memory[at_risk], visits, current[at_risk])
        return codes
