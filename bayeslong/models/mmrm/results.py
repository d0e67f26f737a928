"""The result of fitting an MMRM."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayeslong._messages import listing, show
from bayeslong._typing import Array
from bayeslong.covariance import plots
from bayeslong.covariance.results import RepeatedMeasuresFit
from bayeslong.design.labels import positions_among
from bayeslong.design.table import Table
from bayeslong.errors import OptionError
from bayeslong.inference import intervals
from bayeslong.results.signatures import documented_like

if TYPE_CHECKING:
    from bayeslong.models.mmrm.model import MMRM  # noqa: F401


class MMRMFit(RepeatedMeasuresFit["MMRM"]):
    """A fitted `MMRM`.

    Its `params` end with those of the covariance, named like ``sd~VIS1``, ``corr~VIS1,VIS2`` or
    ``corr~lag 1``, and followed by the group in brackets if there are groups. `predict` gives the
    population's mean, without any random effects. `forecast` gives a subject's own, given their
    earlier visits.

    Notes
    -----
    `check` tests the whitened residuals for normality, for serial correlation and for a spread that
    changes with the mean. Given at least eight subjects for each visit, it also tests a simpler
    structure against the unstructured one.
    """

    @property
    def method(self) -> str:
        """Either "reml" or "ml". Under "reml", `llf` is the restricted log-likelihood."""
        return self.estimate.options["method"]

    def _wald_limits(self, names: list[str], alpha: float) -> Array:
        """On the log scale for a standard deviation or a range, and Fisher's for a correlation."""
        ends, parameters = super()._wald_limits(names, alpha), self.model.parameters
        for wanted, low, high in ((False, 0.0, np.inf), (True, -1.0, 1.0)):
            rows = np.isin(names, np.array(parameters.names)[parameters.is_correlation == wanted])
            ends[rows] = intervals.within_range(ends[rows], low, high)
        return ends

    def _group_label(self, group: Any) -> dict[str, Any]:
        """The group's column and label, if the model has groups."""
        name, groups = self.model.options["group"], self.model.learned["groups"]
        if name is None:
            if group is not None:
                raise OptionError(
                    f"group={show(group)} does not apply, since all subjects share one covariance. "
                    "Leave it out, or build the model with group=."
                )
            return {}
        place = -1 if group is None else positions_among([group], pd.Index(groups))[0]
        if place < 0:
            raise OptionError(
                f"Each value of {name!r} has its own covariance, so group={show(group)} must be "
                f"one of {listing(groups)}."
            )
        return {name: groups[place]}

    def _planned_visits(self, group: Any, times: Any) -> Table:
        """The rows of one subject of `group` who is seen at all the `times`, at unit weight."""
        model = self.model
        labels = self._group_label(group)
        if others := sorted(model.effect_columns - {model.time, *labels}):
            raise OptionError(
                f"The group terms read {listing(others)}, so the covariance depends on more than "
                "the visit. Pass subject= for that of one subject's visits."
            )
        if times is None and not len(model.schedule):
            raise OptionError(
                f"{model.time!r} has too many distinct values for one matrix. Pass times= for the "
                "times that you want, or subject= for those of one subject."
            )
        columns = {name: [label] for name, label in labels.items()}
        if times is not None:
            times = model.schema.read({model.time: list(np.ravel(times))}, [model.time]).frame[
                model.time
            ]
        frame = pd.DataFrame({model.time: model.schedule if times is None else np.unique(times)})
        for name, column in model.schema.read(columns, columns).frame.items() if columns else ():
            frame[name] = column.array.take(np.zeros(len(frame), int))
        return Table(frame.assign(**{model.subject: 0}), np.arange(len(frame)), frame.index)

    def covariance(
        self, group: Any = None, *, times: Any = None, subject: Any = None
    ) -> pd.DataFrame:
        """Give the fitted covariance of the visits, at unit weight and with any random effects.

        Parameters
        ----------
        group : label, optional
            Whose matrix is wanted, if the model has a ``group``.
        times : sequence, optional
            The visits wanted; by default all. An exponential covariance takes any times.
        subject : label, optional
            In place of those two, the subject whose group and visits are wanted.

        Returns
        -------
        pandas.DataFrame
            A row and a column for each visit, in the order of time.

        Examples
        --------
        >>> data = bl.datasets.load("fev")
        >>> fit = bl.MMRM("FEV1 ~ ARMCD * AVISIT", data, subject="USUBJID", time="AVISIT").fit()
        >>> fit.covariance(times=["VIS1", "VIS4"]).round()
        AVISIT  VIS1   VIS4
        AVISIT
        VIS1    45.0   19.0
        VIS4    19.0  103.0
        """
        model = self.model
        if subject is None:
            table = self._planned_visits(group, times)
        elif group is None and times is None:
            panel = model.rows.panel
            table = model.table.take(panel.order[panel.codes == panel.find(subject)])
        else:
            raise OptionError("subject= settles the group and the times. Give it alone.")
        rows = model.rows_of(table)
        rows.weights = np.ones(len(table))
        matrix = rows.entries(model.parameters.values(self.estimate.finite))
        visits = model.visit_labels(rows.panel.times)
        return pd.DataFrame(matrix.reshape(len(visits), -1), index=visits, columns=visits)

    @documented_like(covariance)
    def correlation(
        self, group: Any = None, *, times: Any = None, subject: Any = None
    ) -> pd.DataFrame:
        """Give the fitted correlations of the visits.

        Returns
        -------
        pandas.DataFrame
            A row and a column for each visit, in the order of time.
        """
        matrix = self.covariance(group, times=times, subject=subject)
        sd = np.sqrt(np.diag(matrix))
        return matrix / np.outer(sd, sd)

    def _tables(self, alpha: float) -> dict[str, pd.DataFrame]:
        tables = {
            x: y for x, y in super()._tables(alpha).items() if x not in ("Sd", "Corr", "Range")
        }
        own = self._coefficient_table(alpha).loc[self.model.parameters.names]
        return tables | {"Covariance": own[["estimate", "se", "lower", "upper"]]}

    def _facts(self) -> dict[str, str]:
        method = {"reml": "REML", "ml": "maximum likelihood"}[self.method]
        return ({"Method": method} if self.model.user_priors is None else {}) | super()._facts()

    def plot(self, *, axes: Any = None) -> Any:
        """Plot the mean, variance and correlation against the data, and check the residuals.

        Parameters
        ----------
        axes : sequence of matplotlib.axes.Axes, optional
            Six axes to draw on; by default those of a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, with three panels of the fit and three of the whitened residuals.
        """
        model, estimate = self.model, self.estimate
        times, matrix, offset = model.mean_profile()
        rows = matrix @ np.eye(matrix.shape[1], len(estimate.names))
        value, se = rows @ estimate.finite + offset, np.linalg.norm(rows @ estimate.root, axis=1)
        mean = intervals.band(estimate, value, se, 0.05, times, model.row_df(estimate, rows))
        return plots.overview(model, estimate, mean, axes)
