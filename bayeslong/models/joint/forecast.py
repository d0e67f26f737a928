"""A subject's next visits, given the earlier ones."""

import numpy as np
import pandas as pd

from bayeslong._typing import Array, Frame
from bayeslong.design.table import Table
from bayeslong.errors import DataError
from bayeslong.inference.estimate import Estimate
from bayeslong.models.joint import covariance
from bayeslong.models.joint.core import JointCore
from bayeslong.models.joint.density import linked_whiten


def _stack(past: Table, future: Table) -> Table:
    frame = pd.concat([past.frame[future.frame.columns], future.frame], ignore_index=True)
    for name, column in frame.items():
        if column.dtype.kind not in "biuf" and not isinstance(column.dtype, pd.CategoricalDtype):
            frame[name] = pd.Categorical.from_codes(*pd.factorize(column.astype(object)))
    return Table(frame, np.arange(len(frame)), past.index.append(future.index))


class Forecast:
    """The distribution of the rows of `new`, given the same subjects' rows of `history`."""

    def __init__(self, model: JointCore, new: Frame, history: Frame | None) -> None:
        needs, subject = model.needed_columns(interval="forecast"), model.subject
        self.model, self.table = model, model.schema.read(new, needs)
        if history is None:
            past = model.table
        else:
            past = model.schema.read(history, [*needs, *model.response.roles()])
        wanted = past.frame[subject].isin(self.table.frame[subject].unique().tolist()).to_numpy()
        y = model.response.values(past)[wanted]
        past = Table(
            past.frame[wanted].reset_index(drop=True), past.positions[wanted], past.source_index
        )
        self.rows = model.rows_of(_stack(past, self.table))
        panel = self.rows.panel
        self.known, self.past = panel.order < len(y), len(y)
        self.y = np.r_[y, np.zeros(len(self.table))]
        early = self.known[1:] & ~self.known[:-1] & (panel.visits[1:] > 0)
        if early.any():
            row = int(early.argmax())
            raise DataError(
                f"A forecast is of later visits, but {panel.subject_of(row)} has {model.time} = "
                f"{panel.times[row]:g} in new and {panel.times[row + 1]:g} in the history. "
                "Pass history= with only the earlier rows."
            )

    @property
    def visits_known(self) -> Array:
        """How many earlier visits inform each new row."""
        panel = self.rows.panel
        return panel.unsort(panel.totals(self.known.astype(int))[panel.codes])[self.past :]

    def mean(self, estimate: Estimate) -> Array:
        structure, panel, log_variance, phi = self.model.spread(estimate, self.rows)
        mean = self.model.predict_rows(estimate, self.rows)
        residuals = np.where(self.known, (self.y - mean)[panel.order], 0.0)
        e = linked_whiten(structure)(residuals, log_variance, phi, panel.starts)[0]
        carried = covariance.colour(
            structure, panel, log_variance, phi, np.where(self.known, e, 0.0)
        )
        return (mean + panel.unsort(carried))[self.past :]

    def variance(self, estimate: Estimate) -> Array:
        variance = np.empty(len(self.y))
        for batch in covariance.batches(*self.model.spread(estimate, self.rows)):
            variance[batch.rows] = (batch.factor**2 * ~self.known[batch.rows][:, None, :]).sum(
                axis=2
            )
        return self.rows.panel.unsort(variance)[self.past :]
