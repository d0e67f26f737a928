"""Transition matrices, path probabilities and forecasts of the states' occupancy."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayeslong._messages import listing, nearest, warn
from bayeslong._options import enforce_limit, whole_number
from bayeslong._typing import Array, Frame, Indices
from bayeslong.design.columns import read_column
from bayeslong.design.frames import Source
from bayeslong.design.table import Table
from bayeslong.errors import DataError, InferenceWarning, OptionError
from bayeslong.models.alr.future import FutureVisits
from bayeslong.models.alr.origins import Origins
from bayeslong.models.alr.predicted_visits import read_series
from bayeslong.models.alr.series import StateSeries, unique_rows
from bayeslong.models.alr.states import UNKNOWN
from bayeslong.models.alr.transitions import Covariates
from bayeslong.models.alr.trellis import Trellis, all_paths, path_probabilities

if TYPE_CHECKING:
    from bayeslong.models.alr.model import ALR

ParameterFunction = Callable[[Array], Array]

#: A forecast is refused if it more likely than not needs a transition that is not estimable.
_REFUSE_UNDETERMINED = 0.5
#: It warns of any smaller probability of that which could show in the printed results.
_WARN_UNDETERMINED = 1e-6


def subject_groups(
    model: "ALR", series: StateSeries, new: Frame | None, by: str | None
) -> tuple[Indices, pd.Index | None]:
    """The number of each subject's group, by a column at its first visit, and their labels."""
    panel = series.panel
    if by is None:
        return np.zeros(len(panel.sizes), dtype=np.intp), None
    if by == model.subject:
        return np.arange(len(panel.sizes)), panel.subjects.rename(by)
    first_rows = panel.order[panel.starts[:-1]]
    if new is not None:
        column = read_column(Source(new, "new")[by], "label", check=False).iloc[
            series.table.positions[first_rows]
        ]
    elif by in series.table.frame:
        column = series.table.frame[by].iloc[first_rows]
    else:
        columns = list(series.table.frame)
        raise OptionError(
            f"by={by!r} is not a column of the model.{nearest(by, columns)} Choose one of "
            f"{listing(columns)}."
        )
    if column.isna().any():
        who = panel.subject_of(panel.starts[column.isna().to_numpy().argmax()])
        raise DataError(f"{by!r} is missing at the first visit of {who}. Fill it in.")
    groups, labels = pd.factorize(column, sort=True)
    return groups, pd.Index(np.asarray(labels), name=by)


class StateForecast:
    """The subjects of `new`, or the fitted ones, going on from their last known states.

    `params` are the fit's, at which what cannot be forecast is refused.
    """

    def __init__(self, model: "ALR", params: Array, new: Frame | None, visits: int | None) -> None:
        self.model, self.new = model, new
        series = model.rows.series if new is None else read_series(model, new, profiles=True)
        panel = series.panel
        last_known = np.maximum.reduceat(
            (series.codes != UNKNOWN) * (panel.visits + 1), panel.starts[:-1]
        )
        listed = max(int((panel.sizes - last_known).max()), 1)
        self.series, self.steps = (
            series,
            listed if visits is None else whole_number("visits", visits),
        )
        subjects = np.arange(len(last_known))
        self._future = FutureVisits.of(model, series, subjects, last_known, self.steps)
        points = model.grid_points(params, int(last_known.max()) + self.steps)
        self._origins = Origins(model, series, subjects, self._future, points)
        self._params, self._weights = params, self._origins.weights(params)
        if (impossible := np.isnan(self._weights)).any():
            who = panel.subject_of(panel.starts[self._origins.owners[impossible.argmax()]])
            raise DataError(
                f"The fit gives probability 0 to the visits of {who}, so it cannot forecast from "
                "them. Its summary says which states a tier never saw."
            )
        self.ahead = pd.RangeIndex(1, self.steps + 1, name="ahead")

    def _check_undetermined(self, shares: Array) -> None:
        """Refuse or warn, given each origin's chance of a transition with no estimate."""
        panel, shares = self.series.panel, np.bincount(self._origins.owners, self._weights * shares)
        who = panel.subject_of(panel.starts[shares.argmax()])
        cause = "needs a coefficient that was dropped as aliased within its tier (see summary())"
        if shares.max() > _REFUSE_UNDETERMINED:
            raise DataError(
                f"What happens next to {who} {cause}: no fitted subject was like it at that "
                "visit. Use fewer lags, or shared_slopes=True for a covariate."
            )
        if shares.max() > _WARN_UNDETERMINED:
            message = f"With probability {shares.max():.2g}, the future of {who} {cause}."
            warn(f"{message} It was taken as zero.", InferenceWarning)

    def simulator(self) -> Callable[[np.random.Generator], Indices]:
        """What draws each subject's states. Its very next transition must be determined."""
        origins, params = self._origins, self._params
        next_visit = replace(origins.future, covariate_rows=origins.future.covariate_rows[:, :1])
        self._check_undetermined(Trellis(next_visit).undetermined_share(params))
        return lambda rng: origins.draw(self._weights, rng).simulate(params, rng)

    def _trellis(self) -> tuple[Trellis, Indices]:
        patterns, numbers = self._origins.future.patterns()
        trellis = Trellis(patterns)
        self._check_undetermined(trellis.undetermined_share(self._params)[numbers])
        return trellis, numbers

    def occupancy(self, by: str | None) -> tuple[pd.Index, ParameterFunction]:
        """The labels of the average occupancies, and the function that gives them."""
        (trellis, numbers), origins = self._trellis(), self._origins
        groups, labels = subject_groups(self.model, self.series, self.new, by)
        sizes, groups = np.bincount(groups), groups[origins.owners]
        levels = [*([] if labels is None else [labels]), self.ahead, self.model.state_space.index]

        def shares(params: Array) -> Array:
            mean = sparse.coo_array((origins.weights(params) / sizes[groups], (groups, numbers)))
            each = trellis.occupancy(params)
            return (mean @ each.reshape(len(each), -1)).ravel().clip(0.0, 1.0)

        return pd.MultiIndex.from_product(levels), shares

    def paths(self) -> pd.DataFrame:
        """The probability of each path, for each subject who is not absorbed already."""
        states, owners = self.model.state_space, self._origins.owners
        paths, at_risk = all_paths(states, self.steps), self._future.absorbed_in == UNKNOWN
        remedy = "Take fewer visits or subjects."
        enforce_limit("DRAW_CELLS", at_risk.sum() * len(paths), "Subjects times paths", remedy)
        (trellis, numbers), own = self._trellis(), at_risk[owners]
        probabilities = path_probabilities(
            trellis.transitions.probabilities(self._params), trellis.edges(paths)
        )
        cells = owners[own], np.searchsorted(trellis.units[trellis.stages[0]], numbers[own])
        mean = sparse.csr_array((self._weights[own], cells), (len(at_risk), len(probabilities)))
        columns = pd.Index([states.text(path) for path in paths], name="path")
        subjects = self.series.panel.subjects[at_risk]
        return pd.DataFrame(mean[at_risk] @ probabilities, subjects, columns)


def _covariates_at(model: "ALR", at: Mapping[str, Any], visit: int) -> Covariates:
    """The covariates in `at`, with any others from the fitted rows of `visit`'s regression."""
    covariates = model.needed_columns()
    for name in at.keys() - set(covariates):
        raise OptionError(
            f"at gives {name!r}, which is not a covariate.{nearest(name, covariates)} The "
            f"covariates are {listing(covariates) or 'none'}."
        )
    if any(np.ndim(value) for value in at.values()):
        raise OptionError("at takes one value for each covariate. Call again for other values.")
    specified = model.schema.read(pd.DataFrame(dict(at), index=[0]), at)
    if not len(specified):
        raise OptionError(f"at={dict(at)} has a missing value. Give one, or leave it out.")
    if set(at) == set(covariates):
        return model.estimable_covariates(specified)
    rows, panel = model.rows, model.rows.series.panel
    numbers = model.process.regression_numbers(np.append(panel.visits[rows.modelled], visit))
    table = model.table.take(panel.order[rows.modelled[numbers[:-1] == numbers[-1]]])
    fixed = specified.take(np.zeros(len(table), dtype=np.intp)).frame
    return model.estimable_covariates(
        Table(table.frame.assign(**fixed), table.positions, table.source_index)
    )


def transition_matrix(
    model: "ALR", at: Mapping[str, Any], visit: int | None
) -> tuple[pd.Index, ParameterFunction]:
    """The histories that a visit may follow, and the function that gives (histories, states)."""
    process, states, lags = model.process, model.state_space, model.options["lags"]
    if model.history_type != "lags":
        raise OptionError(
            f"Under history={model.history_type!r} a visit depends on all the earlier ones, so "
            "there is no transition matrix. Use predict() or path_probabilities()."
        )
    visit = (
        process.regressions[-1].first_visit
        if visit is None
        else whole_number("visit", visit, 2) - 1
    )
    depth, covariates = max(min(visit, lags), 1), _covariates_at(model, at, visit)
    examples, numbers = unique_rows(np.column_stack([covariates.matrix, covariates.offset]))
    weights, count = np.bincount(numbers) / len(numbers), len(states.transient) ** depth
    enforce_limit("PATHS", count, "The number of histories", "Use predict() on chosen ones.")
    size = count * len(examples) * (depth + len(states) + covariates.matrix.shape[1])
    enforce_limit("DESIGN_CELLS", size, "Histories times rows", "Give every covariate in at=.")
    memory = process.history.initial(count)
    memory[:, -depth:] = list(product(states.transient, repeat=depth))
    transitions = process.transitions(
        np.full(count * len(examples), visit),
        memory.repeat(len(examples), axis=0),
        covariates[np.tile(examples, count)],
    )
    unknown = transitions.undetermined.reshape(count, -1).any(axis=1)
    labels = [[states.labels[code] for code in column] for column in memory[:, -depth:].T]
    index = pd.MultiIndex.from_arrays(labels, names=[f"lag{k}" for k in range(depth, 0, -1)])
    square = depth == 1  # then absorbing states have rows too, and powers of it make sense

    def matrix(params: Array) -> Array:
        probabilities = weights @ transitions.probabilities(params).reshape(
            count, len(examples), -1
        )
        probabilities[unknown] = np.nan
        if not square:
            return probabilities
        with_absorbing = np.eye(len(states))
        with_absorbing[states.transient] = probabilities
        return with_absorbing

    return states.index.rename("lag1") if square else index, matrix
