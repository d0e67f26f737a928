"""Transition matrices, path probabilities and forecasts of the states' occupancy."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayeslong import limits
from bayeslong._checks import listing, nearest, warn, whole_number
from bayeslong._typing import Array, Frame, Indices
from bayeslong.design.frames import Source
from bayeslong.design.table import Table
from bayeslong.errors import DataError, InferenceWarning, OptionError
from bayeslong.models.alr.future import Future, Lattice, all_paths, along
from bayeslong.models.alr.process import Covariates, tier_numbers
from bayeslong.models.alr.rows import read_series, taken
from bayeslong.models.alr.series import Series, distinct
from bayeslong.models.alr.states import UNKNOWN

if TYPE_CHECKING:
    from bayeslong.models.alr.model import ALR

Quantity = Callable[[Array], Array]


def averaging(groups: Indices, members: Indices) -> Any:
    """The matrix that averages over each group, when each unit has the value of row `members`."""
    return sparse.csr_array((1 / np.bincount(groups)[groups], (groups, members)))


def subject_groups(
    model: "ALR", series: Series, new: Frame | None, by: str | None
) -> tuple[Indices, pd.Index | None]:
    """The number of each subject's group, by a column at its first visit, and their labels."""
    panel = series.panel
    if by is None:
        return np.zeros(len(panel.sizes), dtype=np.intp), None
    if by == model.subject:
        return np.arange(len(panel.sizes)), panel.subjects.rename(by)
    firsts = panel.order[panel.starts[:-1]]
    if new is not None:
        column = Source(new, "new")[by].iloc[series.table.positions[firsts]]
    elif by in series.table.frame:
        column = series.table.frame[by].iloc[firsts]
    else:
        known = list(series.table.frame)
        raise OptionError(
            f"by={by!r} is not a column of the model.{nearest(by, known)} Choose one of "
            f"{listing(known)}."
        )
    if column.isna().any():
        who = panel.subject_of(panel.starts[column.isna().to_numpy().argmax()])
        raise DataError(f"{by!r} is missing at the first visit of {who}. Fill it in.")
    groups, labels = pd.factorize(column, sort=True)
    return groups, pd.Index(np.asarray(labels), name=by)


class Outlook:
    """The subjects of `new`, or the fitted ones, going on from their last known states."""

    def __init__(self, model: "ALR", new: Frame | None, visits: int | None) -> None:
        self.model, self.new = model, new
        series = model.rows.series if new is None else read_series(model, new, profiles=True)
        panel = series.panel
        seen = np.maximum.reduceat(
            (series.codes != UNKNOWN) * (panel.visits + 1), panel.starts[:-1]
        )
        listed = max(int((panel.sizes - seen).max()), 1)
        self.series, self.steps = (
            series,
            listed if visits is None else whole_number("visits", visits),
        )
        self.future = Future.of(model, series, np.arange(len(seen)), seen, self.steps)
        self.ahead = pd.RangeIndex(1, self.steps + 1, name="ahead")

    def _weigh_undetermined(self, shares: Array) -> None:
        """Refuse, or warn of, subjects' chances of a transition that the data do not determine."""
        panel = self.series.panel
        who = panel.subject_of(panel.starts[shares.argmax()])
        cause = "needs a coefficient that was dropped as aliased within its tier (see summary())"
        if shares.max() > 0.5:
            raise DataError(
                f"What happens next to {who} {cause}: no fitted subject was like it at that "
                "visit. Use fewer lags, or shared_slopes=True for a covariate."
            )
        if shares.max() > 1e-6:
            message = f"With probability {shares.max():.2g}, the future of {who} {cause}."
            warn(f"{message} It was taken as zero.", InferenceWarning)

    def require_determined(self, values: Array) -> None:
        """Refuse subjects whose very next transition the data do not determine."""
        first = replace(self.future, places=self.future.places[:, :1])
        self._weigh_undetermined(Lattice(first).undetermined_share(values))

    def _lattice(self, values: Array) -> tuple[Lattice, Indices]:
        patterns, numbers = self.future.patterns()
        lattice = Lattice(patterns)
        self._weigh_undetermined(lattice.undetermined_share(values)[numbers])
        return lattice, numbers

    def occupancy(self, values: Array, by: str | None) -> tuple[pd.Index, Quantity]:
        """The labels of the average occupancies, and the function that gives them."""
        lattice, numbers = self._lattice(values)
        groups, labels = subject_groups(self.model, self.series, self.new, by)
        mean = averaging(groups, numbers)
        levels = [*([] if labels is None else [labels]), self.ahead, self.model.state_space.index]

        def shares(values: Array) -> Array:
            each = lattice.occupancy(values)
            return (mean @ each.reshape(len(each), -1)).ravel().clip(0.0, 1.0)

        return pd.MultiIndex.from_product(levels), shares

    def paths(self, values: Array) -> pd.DataFrame:
        """The probability of each path, for each subject who is not absorbed already."""
        states = self.model.state_space
        paths, live = all_paths(states, self.steps), self.future.final == UNKNOWN
        remedy = "Take fewer visits or subjects."
        limits._enforce("DRAW_CELLS", live.sum() * len(paths), "Subjects times paths", remedy)
        lattice, numbers = self._lattice(values)
        found = along(lattice.steps.probabilities(values), lattice.edges(paths))
        places = np.searchsorted(lattice.units[lattice.levels[0]], numbers[live])
        columns = pd.Index([states.text(path) for path in paths], name="path")
        return pd.DataFrame(found[places], self.series.panel.subjects[live], columns)


def _covariates_at(model: "ALR", at: Mapping[str, Any], visit: int) -> Covariates:
    """Those given, with any others as in the fitted rows of the tier of `visit`."""
    needs = model.needed_columns()
    for name in at.keys() - set(needs):
        raise OptionError(
            f"at gives {name!r}, which is not a covariate.{nearest(name, needs)} The covariates "
            f"are {listing(needs) or 'none'}."
        )
    if any(np.ndim(value) for value in at.values()):
        raise OptionError("at takes one value for each covariate. Call again for other values.")
    given = model.schema.read(pd.DataFrame(dict(at), index=[0]), at)
    if not len(given):
        raise OptionError(f"at={dict(at)} has a missing value. Give one, or leave it out.")
    if set(at) == set(needs):
        return model.covariates(given)
    rows, firsts = model.rows, [tier.visit for tier in model.process.tiers]
    panel = rows.series.panel
    tiers = tier_numbers(firsts, np.append(panel.visits[rows.modelled], visit))
    table = taken(model.table, panel.order[rows.modelled[tiers[:-1] == tiers[-1]]])
    fixed = taken(given, np.zeros(len(table), dtype=np.intp)).frame
    return model.covariates(Table(table.frame.assign(**fixed), table.positions, table.source_index))


def transitions(
    model: "ALR", at: Mapping[str, Any], visit: int | None
) -> tuple[pd.Index, Quantity]:
    """The histories that a visit may follow, and the function that gives (histories, states)."""
    process, states, lags = model.process, model.state_space, model.options["lags"]
    if model.form != "lags":
        raise OptionError(
            f"Under history={model.form!r} a visit depends on all the earlier ones, so there is "
            "no transition matrix. Use predict() or path_probabilities()."
        )
    visit = process.tiers[-1].visit if visit is None else whole_number("visit", visit, 2) - 1
    depth, covariates = max(min(visit, lags), 1), _covariates_at(model, at, visit)
    first, numbers = distinct(np.column_stack([covariates.matrix, covariates.offset]))
    weights, count = np.bincount(numbers) / len(numbers), len(states.transient) ** depth
    limits._enforce("PATHS", count, "The number of histories", "Use predict() on chosen ones.")
    size = count * len(first) * (depth + len(states) + covariates.matrix.shape[1])
    limits._enforce("DESIGN_CELLS", size, "Histories times rows", "Give every covariate in at=.")
    memory = process.history.blank(count)
    memory[:, -depth:] = list(product(states.transient, repeat=depth))
    steps = process.steps(
        np.full(count * len(first), visit),
        memory.repeat(len(first), axis=0),
        covariates[np.tile(first, count)],
    )
    unknown = steps.undetermined.reshape(count, -1).any(axis=1)
    labels = [[states.labels[code] for code in column] for column in memory[:, -depth:].T]
    index = pd.MultiIndex.from_arrays(labels, names=[f"lag{k}" for k in range(depth, 0, -1)])
    square = depth == 1  # then absorbing states have rows too, and powers of it make sense

    def matrix(values: Array) -> Array:
        found = weights @ steps.probabilities(values).reshape(count, len(first), -1)
        found[unknown] = np.nan
        if not square:
            return found
        whole = np.eye(len(states))
        whole[states.transient] = found
        return whole

    return states.index.rename("lag1") if square else index, matrix
