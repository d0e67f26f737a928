"""The visits that lie ahead of some subjects, and every situation that they may come to."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bayeslong import limits
from bayeslong._checks import listing, plural, warn
from bayeslong._typing import Array, Indices
from bayeslong.errors import DataError, DataWarning
from bayeslong.models.alr.process import Covariates, Process
from bayeslong.models.alr.rows import taken
from bayeslong.models.alr.series import Series, count_before, distinct
from bayeslong.models.alr.states import UNKNOWN, States

if TYPE_CHECKING:
    from bayeslong.models.alr.model import ALR

_DAYS_A_MONTH = 365.25 / 12


def _covariates_ahead(
    model: "ALR", series: Series, subjects: Indices, visits: Indices
) -> Covariates:
    """Those of each subject at a visit. Where it has none, its latest are carried forward."""
    panel, time = series.panel, model.time
    wanted = panel.starts[subjects] + visits
    rows = np.minimum(wanted, panel.starts[subjects + 1] - 1)
    complete = np.where(series.sources >= 0, np.arange(len(series.sources)), -1)
    latest = np.maximum.accumulate(complete)[rows]
    if (lacking := latest < panel.starts[subjects]).any():
        who = panel.subject_of(rows[lacking.argmax()])
        raise DataError(
            f"There is no row of {who} with all of {listing(model.needed_columns())}. Give one."
        )
    table, carried = taken(series.covariates, series.sources[latest]), latest != wanted
    varying = [name for name in model.learned["varying"] if name != time]
    if carried.any() and time in model.needed_columns():
        grid, beyond = model.grid, wanted - rows
        if grid.step is None and beyond.any():
            raise DataError(
                f"The formula uses {time!r}, and under spacing='rank' the times of later visits "
                "are not known. Give a row for each of them, with its time."
            )
        times = panel.times[rows] + beyond * (grid.step or 0) * (
            _DAYS_A_MONTH if grid.months else 1
        )
        whole = table.frame[time].dtype.kind in "iu" and np.allclose(times, np.rint(times), 0)
        table.frame[time] = np.rint(times).astype(int) if whole else times
    if carried.any() and varying:
        warn(
            f"The time-varying {listing(varying)} had no value at {plural(carried.sum(), 'visit')}"
            ", so the last value was carried forward, which is an approximation. Give a row for "
            "every scheduled visit, even after absorption.",
            DataWarning,
        )
    return model.covariates(table)


@dataclass(frozen=True)
class Future:
    """Units, each of which is a subject about to make some number of visits.

    Attributes
    ----------
    visits, memory
        The number of each unit's next visit, and its memory before that.
    final
        The state in which it is absorbed already, or `UNKNOWN`.
    places
        Shaped (units, steps): its row of `covariates` at each visit to come; -1 if absorbed.
    """

    process: Process
    visits: Indices
    memory: Indices
    final: Indices
    places: Indices
    covariates: Covariates

    @classmethod
    def of(
        cls, model: "ALR", series: Series, subjects: Indices, visits: Indices, steps: int
    ) -> "Future":
        """`subjects` of `series`, whose states are taken as known before these `visits`."""
        panel, history = series.panel, model.history
        size = len(subjects) * steps * len(model.designs["mean"].names)
        remedy = "Take fewer visits or fewer subjects."
        limits._enforce("DESIGN_CELLS", size, "Subjects times visits times columns", remedy)
        begun = visits > 0
        last = panel.starts[subjects] + np.maximum(visits - 1, 0)
        over = begun & (series.ended[last] | series.states.absorbs[series.codes[last]])
        holes = count_before(panel, series.codes == UNKNOWN, history.reach - 1)[last] > 0
        if (unknown := ~over & np.where(begun, holes, model.first > 0)).any():
            raise DataError(
                f"The state {series.states.name!r} of {panel.subject_of(last[unknown.argmax()])} "
                "is missing at a visit that the next one depends on. Fill it in, or leave the "
                "subject out."
            )
        memory = history.recall(panel, series.codes, last)
        memory[begun] = history.advance(memory, visits - 1, series.codes[last])[begun]
        places, live = np.full((len(subjects), steps), -1), np.flatnonzero(~over)
        places[live] = np.arange(len(live) * steps).reshape(-1, steps)
        ahead = (visits[live, None] + np.arange(steps)).ravel()
        covariates = _covariates_ahead(model, series, subjects[live].repeat(steps), ahead)
        final = np.where(over, series.final[subjects], UNKNOWN)
        return cls(model.process, visits, memory, final, places, covariates)

    def patterns(self) -> tuple["Future", Indices]:
        """The units that differ, and which of them each unit is like."""
        matrix, offset = self.covariates.matrix, self.covariates.offset
        alike = np.append(distinct(np.column_stack([matrix, offset]))[1], -1)[self.places]
        # From the last tier on, lags treat all visits alike.
        ceiling = self.process.tiers[-1].visit if self.process.history.reach < np.inf else None
        visits = self.visits.clip(0, ceiling)
        first, numbers = distinct(np.column_stack([visits, self.final, self.memory, alike]))
        fields = self.visits[first], self.memory[first], self.final[first], self.places[first]
        return Future(self.process, *fields, self.covariates), numbers

    def simulate(self, values: Array, rng: np.random.Generator) -> Indices:
        """Random states of each unit at its visits to come."""
        process, memory, now = self.process, self.memory.copy(), self.final.copy()
        codes = np.empty_like(self.places)
        for step, places in enumerate(self.places.T):
            live = np.flatnonzero(~process.states.absorbs[now])
            visits = self.visits[live] + step
            steps = process.steps(visits, memory[live], self.covariates[places[live]])
            codes[:, step] = now
            codes[live, step] = now[live] = steps.draw(values, rng)
            memory[live] = process.history.advance(memory[live], visits, now[live])
        return codes


def path_count(states: States, steps: int) -> int:
    """The number of paths of `steps` visits, each ending early if it is absorbed."""
    free = len(states.transient)
    return free**steps + len(states.absorbing) * sum(free**k for k in range(steps))


def all_paths(states: States, steps: int) -> Indices:
    """Every path in the order of the states, padded with `UNKNOWN` after absorption."""
    remedy = "Take fewer visits, or for a path test use window=3."
    count = min(path_count(states, min(steps, 200_000)), 10**18)
    limits._enforce("PATHS", count, f"The number of paths of {steps} visits", remedy)
    limits._enforce("DESIGN_CELLS", count * steps, "Paths times visits", remedy)
    paths = np.empty((1, 0), dtype=np.intp)
    for _ in range(steps):
        ways = np.where(states.absorbs[paths].any(axis=1), 1, len(states))
        latest = np.arange(ways.sum()) - (np.cumsum(ways) - ways).repeat(ways)
        latest = np.where(ways.repeat(ways) == 1, UNKNOWN, latest)
        paths = np.column_stack([paths.repeat(ways, axis=0), latest])
    return paths


class Lattice:
    """The cells that the units of a `Future` can reach: a unit and a memory at each step.

    Paths that lead to the same memory share a cell, so their number does not multiply.

    Attributes
    ----------
    steps
        The situation of each cell.
    units, levels
        The unit of each cell, and the cells of each step.
    children
        Shaped (cells, states): the cell that each state leads to, or -1 if none follows.
    """

    def __init__(self, future: Future) -> None:
        process, length = future.process, future.places.shape[1]
        self.future, free = future, process.states.transient
        units = np.flatnonzero(future.final == UNKNOWN)
        memory, cells, children = future.memory[units], [], []
        self.levels: list[slice] = []
        for step in range(length):
            begin = self.levels[-1].stop if step else 0
            self.levels.append(slice(begin, begin + len(units)))
            visits = future.visits[units] + step
            cells.append((units, visits, memory, future.places[units, step]))
            children.append(np.full((len(units), len(process.states)), -1))
            if step + 1 == length:
                break
            size = (begin + len(units) * (1 + len(free))) * (8 + memory.shape[1])
            remedy = "Take fewer visits, subjects or lags."
            limits._enforce("DESIGN_CELLS", size, "The size of the histories to follow", remedy)
            parents = np.arange(len(units)).repeat(len(free))
            memory = process.history.advance(
                memory[parents], visits[parents], np.tile(free, len(units))
            )
            first, numbers = distinct(np.column_stack([units[parents], memory]))
            children[-1][:, free] = self.levels[-1].stop + numbers.reshape(-1, len(free))
            units, memory = units[parents[first]], memory[first]
        self.units, visits, memory, places = map(np.concatenate, zip(*cells, strict=True))
        self.children = np.concatenate(children)
        self.steps = process.steps(visits, memory, future.covariates[places])

    def flows(self, values: Array) -> Array:
        """The probability of coming to each cell and going on to each state."""
        flows = self.steps.probabilities(values)
        for before, level in zip(self.levels, self.levels[1:], strict=False):
            onward = self.children[before] >= 0
            arrivals = self.children[before][onward] - level.start
            flows[level] *= np.bincount(arrivals, flows[before][onward])[:, None]
        return flows

    def occupancy(self, values: Array) -> Array:
        """The probability of each state at each step, shaped (units, steps, states)."""
        states, flows = self.future.process.states, self.flows(values)
        found = np.zeros((*self.future.places.shape, len(states)))
        for step, level in enumerate(self.levels):
            for state, column in enumerate(flows[level].T):
                found[:, step, state] = np.bincount(self.units[level], column, len(found))
        absorbs = states.absorbs[:-1]
        found[:, :, absorbs] = np.cumsum(found[:, :, absorbs], axis=1)
        return found + (self.future.final[:, None] == np.arange(len(states)))[:, None]

    def edges(self, paths: Indices) -> Indices:
        """Shaped (steps, live units, paths): where each transition is in the flat (cells, states).

        It is -1 once a path has ended.
        """
        count, states = self.levels[0].stop, self.children.shape[1]
        remedy = "Take fewer visits or subjects, or for a path test use window=3."
        what = "Ten times the distinct subjects, times their paths and visits,"
        limits._enforce("DESIGN_CELLS", 10 * count * paths.size, what, remedy)
        edges = np.empty((paths.shape[1], count, len(paths)), dtype=np.intp)
        cells = np.arange(count)[:, None]
        for step, codes in enumerate(paths.T):
            edges[step] = np.where(codes == UNKNOWN, -1, cells * states + codes)
            cells = self.children.ravel()[edges[step]]
        return edges

    def undetermined_share(self, values: Array) -> Array:
        """For each unit, about the probability of a transition that the data do not determine."""
        risk = self.flows(values).sum(axis=1) * self.steps.undetermined
        return np.bincount(self.units, risk, len(self.future.final)).clip(0, 1)


def along(probabilities: Array, edges: Indices) -> Array:
    """The probability of each path, from those of the cells' transitions and its `edges`."""
    return np.append(probabilities, 1.0)[edges].prod(axis=0)
