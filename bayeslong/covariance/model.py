"""What follows for a normal model once it states each subject's mean and covariance."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayeslong._typing import Array
from bayeslong.core.model import Model
from bayeslong.covariance.factors import SubjectCovariances
from bayeslong.families.distribution import Normal
from bayeslong.inference.estimate import Estimate
from bayeslong.results.diagnosis import lag_correlations


class RepeatedMeasuresModel(Model):
    """Independent subjects, whose visits are jointly normal. Its rows have a ``panel``.

    Attributes
    ----------
    subject, time
        The columns that identify a subject and a visit.
    """

    subject: str
    time: str
    #: Whether a subject may have two rows at one time.
    allows_tied_times: ClassVar[bool] = True

    @abstractmethod
    def covariances(self, estimate: Estimate, rows: Any) -> SubjectCovariances:
        """The fitted covariance of each subject of `rows`."""

    def visit_labels(self, times: Array) -> pd.Index:
        """Times of the table, as the caller gave them."""
        column = self.schema.as_given(pd.DataFrame({self.time: times}))[self.time]
        whole = column.dtype.kind == "f" and (column % 1 == 0).all() and column.abs().max() < 2**53
        return pd.Index(column.astype(int).tolist() if whole else column.tolist(), name=self.time)

    def distribution(self, estimate: Estimate, rows: Any) -> Normal:
        variance = rows.panel.unsort(self.covariances(estimate, rows).variances())
        return Normal(self.predict_rows(estimate, rows), variance)

    def whitened_residuals(self, estimate: Estimate) -> Array:
        """L^-1 (y - mu) of the fitted rows, sorted by subject and time."""
        residuals = self.y - self.predict_rows(estimate, self.rows)
        return self.covariances(estimate, self.rows).whiten(residuals[self.rows.panel.order])

    def draw_responses(self, estimate: Estimate, rows: Any, rng: np.random.Generator) -> Array:
        """Draws from `distribution` that are correlated within each subject."""
        residuals = self.covariances(estimate, rows).unwhiten(rng.standard_normal(len(rows.table)))
        return self.predict_rows(estimate, rows) + rows.panel.unsort(residuals)

    def discrepancies(self) -> dict[str, Callable[[Array], float]]:
        return super().discrepancies() | lag_correlations(self.rows.panel)
