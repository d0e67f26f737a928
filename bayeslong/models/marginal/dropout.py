"""Weights for dropout at random (Robins, Rotnitzky and Zhao 1995).

A subject who is seen at one visit stays for the next with a probability that depends on the past.
The product of those is pi, the probability of still being seen. The estimating equations become

    sum over subjects of D_i' V_i^-1 diag(seen / pi) (y_i - mu_i) = 0,

in which D_i and V_i cover the whole schedule, and so do not depend on when the subject left.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import plural, show
from bayeslong._typing import Array, Indices
from bayeslong.design.columns import Role
from bayeslong.design.expressions import Scope
from bayeslong.design.formula import parse_formula, split
from bayeslong.design.frames import Source
from bayeslong.design.matrix import Design
from bayeslong.design.panel import Panel
from bayeslong.design.schema import Schema, read_table
from bayeslong.design.table import Table
from bayeslong.errors import DataError, EstimationError
from bayeslong.inference.sandwich import cluster_totals
from bayeslong.models.glm import GLM

PREVIOUS = "previous"
#: A weight above this lets one row stand for so many that the estimate is unstable.
_EXTREME_WEIGHT = 20.0


def _scope_with(scope: Scope, *columns: str) -> Scope:
    return replace(scope, columns=list(dict.fromkeys([*scope.columns, *columns])))


def dropout_roles(formula: str, scope: Scope) -> dict[str, Role]:
    """The columns of the data that the formula of staying reads."""
    parsed = parse_formula(formula, option="dropout", allow=("offset",))
    roles = Design(parsed, _scope_with(scope, PREVIOUS)).roles()
    return {name: role for name, role in roles.items() if name != PREVIOUS}


@dataclass(frozen=True)
class Dropout:
    """The subjects of `panel`, who all begin at the first visit and attend until they leave.

    Attributes
    ----------
    formula, scope
        The terms of the logit of staying, and what their names stand for.
    table
        The rows that were seen.
    previous
        The response of each sorted row.
    schedule
        The time or step of each sorted row. Its distinct values are the visits.
    """

    formula: str
    scope: Scope
    table: Table
    panel: Panel
    previous: Array
    schedule: Array | Indices

    def __post_init__(self) -> None:
        panel, visits = self.panel, np.unique(self.schedule, return_inverse=True)[1]
        if (broken := visits != panel.visits).any():
            row = int(broken.argmax())
            raise DataError(
                "dropout= needs every subject to attend each visit from the first until leaving, "
                f"but {panel.subject_of(row)} has a row at visit {visits[row] + 1} of the schedule "
                f"after {plural(int(panel.visits[row]), 'earlier row')} "
                f"({self.table.row(panel.order[row])}). Drop the rows that follow a missed visit; "
                "or if subjects have their own times, pass spacing='rank'."
            )
        if (panel.sizes == self.visits).all():
            raise DataError(
                f"Every subject attends all {self.visits} visits, so there is no dropout to model. "
                "Leave out dropout=."
            )

    @property
    def visits(self) -> int:
        return int(self.panel.sizes.max())

    @cached_property
    def _completer(self) -> Indices:
        """The sorted rows of a subject who attends every visit."""
        return self.panel.starts[self.panel.sizes.argmax()] + np.arange(self.visits)

    def _same_as(self, name: str, rows: Indices) -> bool:
        """Whether a column has, in each sorted row, the value that it has in that one of `rows`."""
        values = self.table.frame[name].to_numpy()[self.panel.order]
        return bool((values == values[rows]).all())

    def _moved(self, rows: Indices, visits: Indices) -> Table:
        """These sorted `rows`, with the columns that the visit decides set as at `visits`."""
        order, usual = self.panel.order, self._completer[self.panel.visits]
        table = self.table.take(order[rows])
        scheduled = self.table.take(order[self._completer[visits]]).frame
        by_visit = {name: x for name, x in scheduled.items() if self._same_as(str(name), usual)}
        return replace(table, frame=table.frame.assign(**by_visit))

    @cached_property
    def _at_risk(self) -> Indices:
        """The sorted rows after which a subject could leave."""
        return np.flatnonzero(self.panel.visits < self.visits - 1)

    @cached_property
    def fit(self) -> Any:
        """The logistic regression of staying, with one row for each visit but the last."""
        rows, panel = self._at_risk, self.panel
        table = self._moved(rows, panel.visits[rows] + 1)
        response = "stays"
        while response in table.frame:
            response += "_"
        stays = panel.visits[rows] + 1 < panel.sizes[panel.codes[rows]]
        added = pd.DataFrame({PREVIOUS: self.previous[rows], response: stays.astype(np.int64)})
        entries = read_table(Source(added[:1]), dict.fromkeys(added, "number"), "raise")[1].columns
        scope = _scope_with(self.scope, *added)
        scope.schema = Schema(self.scope.schema.columns | entries)
        table = Table(table.frame.assign(**added), np.arange(len(rows)), table.index)
        model = GLM.on_table(
            f"{response} ~ {split(self.formula, '~')[-1]}",
            {"family": "binomial", "link": None},
            None,
            scope,
            table.keep(np.ones(len(rows), bool)),
        )
        estimate = model.find_estimate(None, None)
        if not estimate.converged:
            raise EstimationError(
                f"The model of staying, dropout={self.formula!r}, did not converge: "
                f"{estimate.reason.partition('; ')[0]}. If nobody leaves at some visit or in some "
                "group, pool it with another in that formula."
            )
        return model.fit_class(model, estimate)

    @cached_property
    def _staying(self) -> Array:
        return self.fit.predict().to_numpy()

    @cached_property
    def weights(self) -> Array:
        """One over each sorted row's probability of being seen."""
        logs = np.zeros(len(self.previous))
        stays = self.fit.model.y == 1
        logs[self._at_risk[stays] + 1] = -np.log(self._staying[stays])
        totals = np.cumsum(logs)
        return np.exp(totals - totals[self.panel.starts[self.panel.codes]])

    @property
    def scores(self) -> Array:
        """An orthonormal basis of the subjects' scores in the model of staying."""
        model = self.fit.model
        scores = model.rows.working["mean"] * (model.y - self._staying)[:, None]
        return np.linalg.qr(cluster_totals(scores, self.panel.codes[self._at_risk]))[0]

    def whole_schedule(self, needed: Iterable[str]) -> tuple[Table, Panel, Indices, Array]:
        """Rows for every subject at every visit, whose `needed` columns must be known throughout.

        It gives their table and panel, the sorted row that stands in for each, and their weights.
        """
        panel, firsts = self.panel, self.panel.starts[self.panel.codes]
        for name in needed:
            if not (
                self._same_as(name, firsts) or self._same_as(name, self._completer[panel.visits])
            ):
                raise DataError(
                    f"With dropout=, a working correlation needs the covariates of the missed "
                    f"visits, but {show(name)} is neither constant within a subject nor the same "
                    "for everyone at a visit. Compute it in the formula from columns that are, or "
                    "use correlation='independence', which needs no missed visits."
                )
        subjects, visits = np.divmod(np.arange(len(panel.sizes) * self.visits), self.visits)
        rows = panel.starts[subjects] + np.minimum(visits, panel.sizes[subjects] - 1)
        starts = np.arange(len(panel.starts)) * self.visits
        whole = Panel(np.arange(len(rows)), starts, panel.times[rows], panel.subjects)
        seen = visits < panel.sizes[subjects]
        return self._moved(rows, visits), whole, rows, seen * self.weights[rows]

    def fact(self) -> str:
        """What a summary says of the weights."""
        left = int((self.panel.sizes < self.visits).sum())
        return f"{self.formula}; {left:,} left, and the largest weight is {self.weights.max():.3g}"

    def doubts(self) -> list[str]:
        """A sentence, if some weight is extreme."""
        if (largest := self.weights.max()) <= _EXTREME_WEIGHT:
            return []
        return [
            f"The weights for dropout reach {largest:.3g}: some visits had almost no chance of "
            "being seen, so a few rows decide the estimates and their errors may be too small. "
            "Simplify dropout=, leave out the last visits, or use a likelihood, such as a GLMM."
        ]
