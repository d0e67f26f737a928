"""A table as an MMRM sees it: sorted visits, and the patterns of visits that subjects share."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayeslong._messages import listing, show
from bayeslong._options import enforce_limit
from bayeslong._typing import Array, Indices
from bayeslong.covariance.patterns import Patterns, distinct_rows
from bayeslong.design.labels import positions_among
from bayeslong.design.panel import Panel
from bayeslong.design.table import Table
from bayeslong.errors import DataError
from bayeslong.models.mmrm.form import Cells

if TYPE_CHECKING:
    from bayeslong.models.mmrm.specification import MMRMSpecification


class MMRMRows:
    """The arrays of some rows, sorted by subject and time. With no subject, rows are unrelated.

    The covariances are those of the rows times the roots of their weights.
    """

    def __init__(self, model: "MMRMSpecification", table: Table) -> None:
        self.model, self.table = model, table

    @cached_property
    def panel(self) -> Panel:
        model, frame = self.model, self.table.frame
        if model.subject not in frame:
            return Panel.of_unrelated_rows(frame[model.time].to_numpy(float))
        panel = Panel.of(self.table, model.subject, model.time)
        if len(panel.ties):
            tie = panel.ties[0]
            first, second = (self.table.row(panel.order[x]) for x in (tie - 1, tie))
            raise DataError(
                f"{panel.subject_of(tie)} has the visit {model.time} = "
                f"{show(model.visit_labels(panel.times[[tie]])[0])} twice, in {first} and "
                f"{second}. Keep one row for each visit, or average them. If ids repeat between "
                "sites or arms, give each subject an id of their own."
            )
        panel.require_short_series()
        return panel

    @cached_property
    def weights(self) -> Array:
        if (expression := self.model.weights) is None:
            return np.ones(len(self.table))
        weights = expression.numbers(self.table)
        if (weights <= 0).any():
            row = int((weights <= 0).argmax())
            raise DataError(
                f"The weight {expression.label!r} is {weights[row]:g} in {self.table.row(row)}, "
                "but weights are precisions, and must be above 0. Correct it, or drop the row."
            )
        return weights[self.panel.order]

    @cached_property
    def visits(self) -> Indices:
        """Each row's position in the schedule, or zero if the covariance does not depend on it."""
        model, times = self.model, self.panel.times
        if not model.scheduled:
            return np.zeros(len(times), np.intp)
        visits = pd.Index(model.schedule).get_indexer(times)
        if (visits < 0).any():
            raise DataError(
                f"No fitted row has {model.time} = {show(model.visit_labels(times[visits < 0])[0])}"
                f", so its covariance is unknown. The visits are "
                f"{listing(model.visit_labels(model.schedule))}. Use one of them, or fit "
                "covariance='exponential', which applies to any time."
            )
        return visits.astype(np.intp)

    def subject_groups(self) -> pd.Series:
        """Each subject's label in the column ``group``."""
        panel, name = self.panel, self.model.options["group"]
        column = self.table.frame[name].iloc[panel.order]
        codes = pd.factorize(column)[0]
        if (changed := codes != codes[panel.starts[panel.codes]]).any():
            row = int(changed.argmax())
            raise DataError(
                f"group={name!r} must be the same at all of a subject's visits, but it changes "
                f"from {show(column.iloc[row - 1])} to {show(column.iloc[row])} within "
                f"{panel.subject_of(row)}. Name a column such as the arm."
            )
        return column.iloc[panel.starts[:-1]]

    @cached_property
    def groups(self) -> Indices:
        """The number of each subject's group."""
        if (name := self.model.options["group"]) is None:
            return np.zeros(len(self.panel.sizes), np.intp)
        (codes, labels), known = pd.factorize(self.subject_groups()), self.model.learned["groups"]
        places = positions_among(labels, pd.Index(known))
        if (places < 0).any():
            raise DataError(
                f"Column {name!r} holds {show(labels[places.argmin()])}, which has no fitted "
                f"covariance. The groups are {listing(known)}."
            )
        return places[codes]

    @cached_property
    def effects(self) -> Array:
        """Z, on orthonormal columns and in the unit of the Cholesky factor."""
        model, terms = self.model, self.model.group_terms
        matrices = {key: model.matrix(key, self.table) for key in terms.designs}
        columns = terms.stacked(matrices, len(self.table)) @ terms.components.basis
        return columns[self.panel.order] * (model.learned["unit"] * np.sqrt(self.weights)[:, None])

    @cached_property
    def _points(self) -> Indices:
        """A number that rows share if they enter the covariance alike."""
        return distinct_rows(np.column_stack([self._times, self.effects]))[0]

    @cached_property
    def _times(self) -> Array:
        """The times, or just their order within the subject if nothing more matters."""
        timed = self.model.scheduled or self.model.structure_class.ordered
        return self.panel.times if timed else self.panel.visits.astype(float)

    @cached_property
    def patterns(self) -> Patterns:
        groups = self.groups[self.panel.codes]
        patterns = Patterns.of(self.panel, groups * len(groups) + self._points)
        remedy = "Round the times, so that subjects share their visits, or thin the longest series."
        enforce_limit(
            "DESIGN_CELLS", 8 * patterns.bounds[-1], "Eight times the visit pairs", remedy
        )
        return patterns

    @cached_property
    def _cell_rows(self) -> tuple[Indices, Indices]:
        """The later and the earlier row of each distinct pair of visits, and `entry_cells`."""
        keys, groups, points, size = [], [], self._points, len(self.table)
        for rows in self.patterns.schedules():
            a, b = rows[:, :, None], rows[:, None, :]
            keys.append((points[np.maximum(a, b)] * size + points[np.minimum(a, b)]).ravel())
            groups.append(np.repeat(self.groups[self.panel.codes[rows[:, 0]]], rows.shape[1] ** 2))
        codes, distinct = pd.factorize(np.concatenate([np.zeros(0, np.intp), *keys]))
        codes += len(distinct) * np.concatenate([np.zeros(0, np.intp), *groups])
        examples = np.empty(size, np.intp)
        examples[points] = np.arange(size)
        return examples[np.array(np.divmod(distinct, size))], codes

    def cells_with(self, effects: Array) -> Cells:
        """The distinct pairs of visits, with these columns of Z."""
        (later, earlier), visits, times = self._cell_rows[0], self.visits, self._times
        products = self.model.form.effect_products(effects[later], effects[earlier])
        return Cells(visits[later], visits[earlier], times[later] - times[earlier], products)

    @cached_property
    def cells(self) -> Cells:
        return self.cells_with(self.effects)

    @property
    def entry_cells(self) -> Indices:
        """For each entry of the patterns' matrices, its place in an array of groups by `cells`."""
        return self._cell_rows[1]

    def entries(self, values: Array) -> Array:
        """The patterns' matrices, at these values of the `CovarianceForm`."""
        return self.model.form.at_values(values, self.cells).take(self.entry_cells)

    @cached_property
    def mean(self) -> tuple[Array, Array]:
        """The mean's matrix and offset, in the table's order."""
        offset = np.broadcast_to(self.model.designs["mean"].offset(self.table), len(self.table))
        return self.model.matrix("mean", self.table), offset

    @cached_property
    def working(self) -> tuple[Array, Array]:
        """`mean`, sorted and in working coordinates."""
        (matrix, offset), order = self.mean, self.panel.order
        return matrix[order] @ self.model.designs["mean"].transform, offset[order]
