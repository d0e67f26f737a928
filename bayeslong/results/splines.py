"""The curves and surfaces of a fit."""

from typing import Any

import numpy as np
import pandas as pd

from bayeslong._options import choose
from bayeslong._typing import Array
from bayeslong.errors import OptionError
from bayeslong.inference import intervals
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.smooths import whole_smooths
from bayeslong.plots import canvas, splines


class FittedSplines:
    """The methods of a `Fit` that tabulate and draw its spline terms."""

    model: Any
    estimate: Estimate

    def spline(self, label: str, x: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """One spline's ``estimate``, ``se`` and pointwise band, on its predictor's scale.

        `label` is as in the summary, such as ``"s(time)"`` or ``"variance~s(time):dose"``. A curve
        beside an intercept averages zero; one with a numeric ``by`` is that variable's coefficient.
        `x` is by default a grid over the fitted range. For a curve of dates it may hold dates, and
        for a surface, such as ``"te(age, dose)"``, it is a frame of both variables.
        """
        label = self._spline_label(label)
        smooth = whole_smooths(self.estimate)[label]
        grids, bases = zip(*(self.model.spline_basis(y, x) for y in smooth["pieces"]), strict=True)
        where = pd.Index(self.estimate.names).get_indexer(smooth["names"])
        return self._band(grids[0], np.hstack(bases), where, alpha)

    def _spline_label(self, label: str | None) -> str:
        labels = list(whole_smooths(self.estimate))
        if not labels:
            raise OptionError("This model has no spline. Add a term such as s(x) to its formula.")
        if label is None:
            return labels[0]
        return choose("label", label if label in labels else self.model.term_label(label), labels)

    def plot_spline(self, label: str | None = None, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """Draw a `spline`: a curve in its band, or a surface under contours of its error.

        Parameters
        ----------
        label : str, optional
            As in the summary. By default it is the first spline there.
        alpha : float, default 0.05
            A curve's pointwise band has the level ``1 - alpha``.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
        """
        label = self._spline_label(label)
        table, ax = self.spline(label, alpha=alpha), canvas.one_axes(ax)
        splines.spline(ax, table, label)
        return ax

    def _band(self, grid: pd.Index, basis: Array, where: Any, alpha: float) -> pd.DataFrame:
        """The curve `basis` times the parameters at `where`, with its pointwise band."""
        value = basis @ self.estimate.values[where]
        se = np.linalg.norm(basis @ self.estimate.root[where], axis=1)
        df = self.model.row_df(self.estimate, basis @ np.eye(len(self.estimate.names))[where])
        return intervals.band(self.estimate, value, se, alpha, grid, df)
