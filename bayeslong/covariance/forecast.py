"""A subject's next visits, given the earlier ones."""

import numpy as np
import pandas as pd

from bayeslong._messages import show
from bayeslong._typing import Array, Frame
from bayeslong.covariance.model import RepeatedMeasuresModel
from bayeslong.design.aliasing import check_estimable
from bayeslong.design.labels import positions_among
from bayeslong.design.panel import Panel
from bayeslong.design.table import Table
from bayeslong.errors import DataError
from bayeslong.inference.estimate import Estimate


def _stack(past: Table, future: Table) -> Table:
    frame = pd.concat([past.frame[future.frame.columns], future.frame], ignore_index=True)
    for name, column in frame.items():
        if column.dtype.kind not in "biuf" and not isinstance(column.dtype, pd.CategoricalDtype):
            frame[name] = pd.Categorical.from_codes(*pd.factorize(column.astype(object)))
    return Table(frame, np.arange(len(frame)), past.index.append(future.index))


def _require_later(model: RepeatedMeasuresModel, panel: Panel, first_new: int) -> None:
    """Refuse a new visit that does not come after its subject's history."""
    observed, same_subject = panel.order < first_new, panel.visits[1:] > 0
    misordered = observed[1:] & ~observed[:-1]
    if not model.allows_tied_times:
        misordered |= (observed[1:] != observed[:-1]) & (np.diff(panel.times) == 0)
    if (misordered & same_subject).any():
        row = int((misordered & same_subject).argmax())
        new, past = map(show, model.visit_labels(panel.times[row : row + 2]))
        raise DataError(
            f"A forecast is of later visits, but {panel.subject_of(row)} has {model.time} = "
            f"{new} in new and {past} in the history. Pass history= with only the earlier rows."
        )


class Forecast:
    """The distribution of the rows of `new`, given the same subjects' rows of `history`."""

    def __init__(self, model: RepeatedMeasuresModel, new: Frame, history: Frame | None) -> None:
        columns, subject = model.needed_columns(interval="forecast"), model.subject
        self.model, self.table = model, model.schema.read(new, columns)
        check_estimable(
            self.table, [x for part, x in model.designs.items() if part != "correlation"]
        )
        if history is None:
            past = model.table
        else:
            past = model.schema.read(history, [*columns, *model.response.roles()])
        subjects = self.table.frame[subject].drop_duplicates()
        codes, labels = pd.factorize(past.frame[subject])
        among_new = positions_among(labels, subjects)[codes]
        wanted = among_new >= 0
        y, past = model.response.values(past)[wanted], past.take(wanted)
        past.frame[subject] = subjects.array.take(among_new[wanted])  # spelt as in the new rows
        both = _stack(past, self.table)
        _require_later(model, Panel.of(both, subject, model.time), len(y))
        self.rows = model.rows_of(both)
        panel = self.rows.panel
        self.observed, self.first_new = panel.order < len(y), len(y)
        self.y = np.r_[y, np.zeros(len(self.table))]

    @property
    def earlier_visits(self) -> Array:
        """How many earlier visits inform each new row."""
        panel = self.rows.panel
        return panel.unsort(panel.totals(self.observed.astype(int))[panel.codes])[self.first_new :]

    def mean(self, estimate: Estimate) -> Array:
        """The conditional means: the whitened residuals of the history, with zeros after them."""
        covariances, panel = self.model.covariances(estimate, self.rows), self.rows.panel
        mean = self.model.predict_rows(estimate, self.rows)
        whitened = covariances.whiten(np.where(self.observed, (self.y - mean)[panel.order], 0.0))
        expected = covariances.unwhiten(np.where(self.observed, whitened, 0.0))
        return (mean + panel.unsort(expected))[self.first_new :]

    def variance(self, estimate: Estimate) -> Array:
        """The conditional variances, to which only the new visits' columns of L contribute."""
        variance = np.empty(len(self.y))
        for batch in self.model.covariances(estimate, self.rows).batches():
            is_new = ~self.observed[batch.rows][:, None, :]
            variance[batch.rows] = (batch.factor**2 * is_new).sum(axis=2)
        return self.rows.panel.unsort(variance)[self.first_new :]
