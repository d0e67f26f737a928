"""A subject's next visits, given the earlier ones."""

import numpy as np
import pandas as pd

from bayeslong._typing import Array, Frame
from bayeslong.covariance.model import RepeatedMeasuresModel
from bayeslong.design.aliasing import check_estimable
from bayeslong.design.labels import positions_among
from bayeslong.design.table import Table
from bayeslong.errors import DataError
from bayeslong.inference.estimate import Estimate


def _stack(past: Table, future: Table) -> Table:
    frame = pd.concat([past.frame[future.frame.columns], future.frame], ignore_index=True)
    for name, column in frame.items():
        if column.dtype.kind not in "biuf" and not isinstance(column.dtype, pd.CategoricalDtype):
            frame[name] = pd.Categorical.from_codes(*pd.factorize(column.astype(object)))
    return Table(frame, np.arange(len(frame)), past.index.append(future.index))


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
        self.rows = model.rows_of(_stack(past, self.table))
        panel = self.rows.panel
        self.observed, self.first_new = panel.order < len(y), len(y)
        self.y = np.r_[y, np.zeros(len(self.table))]
        misordered = self.observed[1:] & ~self.observed[:-1] & (panel.visits[1:] > 0)
        if misordered.any():
            row = int(misordered.argmax())
            raise DataError(
                f"A forecast is of later visits, but {panel.subject_of(row)} has {model.time} = "
                f"{panel.times[row]:g} in new and {panel.times[row + 1]:g} in the history. "
                "Pass history= with only the earlier rows."
            )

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
