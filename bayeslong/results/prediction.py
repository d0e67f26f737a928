"""What a fit says about single rows: predictions, residuals and simulated responses."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayeslong._options import choose, enforce_limit, whole_number
from bayeslong._typing import Array, Frame, Seed
from bayeslong.inference import intervals
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.residuals import residuals
from bayeslong.results.signatures import explaining_options

Limits = tuple[Array, Array]


class Predictions(ABC):
    """The methods of a `Fit` that give a value for each row.

    A fit whose ``predict`` has further arguments restates it, and hands those to `_predict`.
    """

    model: Any
    estimate: Estimate
    _residual_kinds: ClassVar[tuple[str, ...]] = ("response", "pearson", "deviance", "quantile")

    @abstractmethod
    def require_converged(self, what: str) -> None: ...

    def _critical_values(self, rows: Any, alpha: float, **options: Any) -> Any:
        """The normal or t multiplier of each prediction, on its own degrees of freedom."""
        estimate = self.estimate
        if estimate.df_method is None:
            return intervals.critical_value(estimate, alpha)
        slopes = intervals.jacobian(
            estimate, partial(self.model.predict_rows, rows=rows, **options)
        )
        df = self.model.row_df(estimate, slopes.reshape(-1, slopes.shape[-1]))
        return intervals.critical_value(estimate, alpha, df.reshape(slopes.shape[:-1]))

    def _confidence_limits(
        self, rows: Any, mean: Array, se: Array, alpha: float, **options: Any
    ) -> Limits:
        half_width = self._critical_values(rows, alpha, **options) * se
        return intervals.bounded_limits(
            mean, half_width, *self.model.prediction_range(rows, **options)
        )

    def _prediction_limits(self, rows: Any, mean: Array, se: Array, alpha: float) -> Limits:
        """Limits for new responses, on the scale of the model's `draw_responses`."""
        return self._simulated_limits(lambda x, rng: self.model.draw_responses(x, rows, rng), alpha)

    def _simulated_limits(
        self, draw: Callable[[Estimate, np.random.Generator], Array], alpha: float
    ) -> Limits:
        rng = np.random.default_rng(0)  # the same limits every time
        moved = intervals.normal_draws(self.estimate, 4000, rng)
        draws = intervals.stacked(lambda estimate: draw(estimate, rng), moved)
        return intervals.central_limits(draws, alpha, discrete=self.model.discrete)

    def _normal_limits(self, mean: Array, variance: Array, alpha: float, rows: Any) -> Limits:
        half_width = self._critical_values(rows, alpha) * np.sqrt(variance)
        return mean - half_width, mean + half_width

    def _mean_errors(self, rows: Any, **options: Any) -> Array:
        """The standard error of each prediction."""
        predict = partial(self.model.predict_rows, rows=rows, **options)
        return intervals.delta_method(self.estimate, predict)

    def _predict(
        self, new: Frame | None, interval: str | None, alpha: float, **options: Any
    ) -> Any:
        """The body of ``predict``. `options` go to the model's ``predict_rows``."""
        model, complete = self.model, new is not None
        table, rows = model.new_rows(new, interval=interval, **options)
        mean = model.predict_rows(self.estimate, rows, **options)
        if interval is None:
            return table.labelled(mean, name="mean", complete=complete)
        choose("interval", interval, ("confidence", "prediction"))
        se = self._mean_errors(rows, **options)
        if interval == "confidence":
            lower, upper = self._confidence_limits(rows, mean, se, alpha, **options)
        else:
            self.require_converged("A prediction interval")
            ends = self._prediction_limits(rows, mean, se, alpha)
            lower, upper = (model.as_predicted(x, rows, **options) for x in ends)
        columns = {"mean": mean, "se": se, "lower": lower, "upper": upper}
        return table.labelled(columns, complete=complete)

    @explaining_options
    def predict(
        self, new: Frame | None = None, *, interval: str | None = None, alpha: float = 0.05
    ) -> Any:
        """Predict the mean response of new rows, or of the fitted ones.

        Parameters
        ----------
        new : DataFrame, optional
            The rows to predict, with the columns that the formula uses. A row with a missing value
            gets NaN. By default the fitted rows are predicted.
        interval : {"confidence", "prediction"}, optional
            Add a standard error, and an interval for the mean or for a new response.
        alpha : float, default 0.05
            One less the level of the interval.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            The predictions, in the order of the rows and under their index. With an `interval` it
            is a frame of ``mean``, ``se``, ``lower`` and ``upper``.

        Examples
        --------
        >>> fit = bl.GLM("dist ~ speed", bl.datasets.load("cars")).fit()
        >>> fit.predict(pd.DataFrame({"speed": [10, 20]}), interval="confidence").round(1)
           mean   se  lower  upper
        0  21.7  3.1   15.5   28.0
        1  61.1  2.9   55.2   66.9
        """
        return self._predict(new, interval, alpha)

    def residuals(self, kind: str = "response", *, random_seed: Seed = 0) -> Any:
        """The residuals of the fitted rows, in the caller's order.

        Parameters
        ----------
        kind : {"response", "pearson", "deviance", "quantile"}, default "response"
            "response" is y, or y / trials, less `predict`. "quantile" residuals (Dunn and Smyth
            1996) are standard normal if the model holds. As in R's ``glm``, Pearson and deviance
            residuals are not divided by a constant Gaussian or gamma dispersion.
        random_seed : int or numpy.random.Generator, default 0
            For the quantile residuals of a discrete response, which are randomised.

        Returns
        -------
        pandas.Series
            One residual for each fitted row, under the data's index.
        """
        choose("kind", kind, self._residual_kinds)
        model = self.model
        fitted = model.distribution(self.estimate, model.rows)
        values = residuals(kind, fitted, model.y, random_seed)
        if kind == "response":
            values = model.as_predicted(values, model.rows)
        return model.table.labelled(values, name=kind)

    def simulate(self, draws: int = 1, *, random_seed: Seed = None) -> pd.DataFrame:
        """Draw new responses for the fitted rows from the fitted model.

        Parameters
        ----------
        draws : int, default 1
            The number of sets of responses.
        random_seed : int or numpy.random.Generator, optional
            The same seed gives the same draws.

        Returns
        -------
        pandas.DataFrame
            A column for each draw, under the data's index.
        """
        model, rng = self.model, np.random.default_rng(random_seed)
        cells = whole_number("draws", draws) * len(model.table)
        enforce_limit("DRAW_CELLS", cells, "Draws times rows", "Use fewer draws.")
        values = intervals.stacked(
            lambda estimate: model.draw_responses(estimate, model.rows, rng),
            [self.estimate] * draws,
        )
        return pd.DataFrame(values.T, index=model.table.index)

    @property
    def fittedvalues(self) -> Any:
        """The fitted mean of each row, as ``predict()`` gives it: in the data's order and index.

        It is on the scale of the response, and includes any predicted random effects. Rows that
        the fit left out are absent.
        """
        return self.predict()

    @property
    def resid(self) -> Any:
        """Each row's response less its fitted mean, as ``residuals("response")`` gives it."""
        return self.residuals("response")
