"""The curves and surfaces of a fit."""

from abc import ABC, abstractmethod
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._options import choose, probability
from bayeslong._typing import Array, Indices, Seed
from bayeslong.engine.resample import Task, resample
from bayeslong.errors import EstimationError, OptionError
from bayeslong.inference import intervals
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.smooths import whole_smooths
from bayeslong.plots import canvas, splines
from bayeslong.results.signatures import documented_like


def _finite_values(task: Task, where: Indices, rng: np.random.Generator) -> Array:
    if not np.isfinite(values := task(rng)[where]).all():
        raise EstimationError("The part that holds the spline vanished, so it has no curve.")
    return values


class FittedSplines(ABC):
    """The methods of a `Fit` that tabulate and draw its spline terms."""

    model: Any
    estimate: Estimate

    @abstractmethod
    def require_converged(self, what: str) -> None: ...

    @abstractmethod
    def _bootstrap_task(self) -> Task:
        """What gives the parameters of one bootstrap replicate."""

    def spline(
        self,
        label: str | None = None,
        x: Any = None,
        *,
        alpha: float = 0.05,
        method: str = "wald",
        replicates: int = 999,
        random_seed: Seed = None,
        n_jobs: int | None = 1,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """Tabulate one spline with its pointwise band, on its predictor's scale.

        A curve beside an intercept averages zero over the fitted rows. A curve with a numeric
        ``by`` variable is that variable's coefficient.

        Parameters
        ----------
        label : str, optional
            The spline as the summary names it, such as ``"s(time)"`` or
            ``"variance~s(time):dose"``. By default it is the first spline there, or the curve of a
            single-index model.
        x : array_like or DataFrame, optional
            Where to evaluate it; by default on a grid over the fitted range. For a curve of dates
            it may hold dates. For a surface, such as ``"te(age, dose)"``, it is a frame of both
            variables.
        alpha : float, default 0.05
            One less the level of the band at each point.
        method : {"wald", "bootstrap"}, default "wald"
            "wald" uses the standard errors, and takes the smoothness as known. "bootstrap" takes
            the percentiles of the curves of refits, each of which chooses its own smoothness.
        replicates : int, default 999
            The number of the bootstrap's refits.
        random_seed : int or numpy.random.Generator, optional
            The same seed gives the same bootstrap, whatever `n_jobs` is.
        n_jobs : int or None, default 1
            The processes that share the refits; -1 means one for each core.
        progressbar : bool, default True
            Whether to show the progress of a long bootstrap.

        Returns
        -------
        pandas.DataFrame
            The columns ``estimate``, ``se``, ``lower`` and ``upper``, with a row for each point.
            Under the bootstrap, ``se`` is the standard deviation of the refits' curves.

        Notes
        -----
        The refits are those of ``conf_int(method="bootstrap")``, and keep the fit's knots.

        Neither band allows fully for the bias of smoothing. A curve that is smoothed almost to the
        polynomial that its penalty leaves free can have too narrow a band. A small fixed
        ``penalty=`` in its term gives a wider band with less bias.

        In a single-index model, `x` holds values of the index. Each refit keeps the sign of the
        direction, and is evaluated as many standard deviations from the mean of its own index as
        `x` is from the mean of the fit's. So neither band depends on the covariates' origins.

        Examples
        --------
        >>> fit = bl.GLM("dist ~ s(speed)", bl.datasets.load("cars")).fit()
        >>> fit.spline("s(speed)", [10, 20]).round()["estimate"].tolist()
        [-21.0, 18.0]
        """
        bootstrapped = self._wants_bootstrap(method, alpha)
        grid, basis, where = self._spline_columns(self._spline_label(label), x)
        estimate = self.estimate
        value = basis @ estimate.values[where]
        if not bootstrapped:
            se = np.linalg.norm(basis @ estimate.root[where], axis=1)
            df = self.model.row_df(estimate, basis @ np.eye(len(estimate.names))[where])
            return intervals.band(estimate, value, se, alpha, grid, df)
        curves = self._bootstrap_combinations(
            basis,
            where,
            replicates=replicates,
            random_seed=random_seed,
            n_jobs=n_jobs,
            progressbar=progressbar,
        )
        lower, upper = intervals.central_limits(curves, alpha, discrete=True)
        columns = {"estimate": value, "se": curves.std(axis=0), "lower": lower, "upper": upper}
        return pd.DataFrame(columns, index=grid)

    @documented_like(spline)
    def plot_spline(
        self,
        label: str | None = None,
        *,
        alpha: float = 0.05,
        method: str = "wald",
        replicates: int = 999,
        random_seed: Seed = None,
        n_jobs: int | None = 1,
        progressbar: bool = True,
        ax: Any = None,
    ) -> Any:
        """Draw a `spline`: a curve in its band, or a surface under contours of its error.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        label = self._spline_label(label)
        table = self.spline(
            label,
            alpha=alpha,
            method=method,
            replicates=replicates,
            random_seed=random_seed,
            n_jobs=n_jobs,
            progressbar=progressbar,
        )
        splines.spline(ax := canvas.one_axes(ax), table, label)
        return ax

    def _spline_label(self, label: str | None) -> str:
        labels = list(whole_smooths(self.estimate))
        if not labels:
            raise OptionError("This model has no spline. Add a term such as s(x) to its formula.")
        if label is None:
            return labels[0]
        return choose("label", label if label in labels else self.model.term_label(label), labels)

    def _spline_columns(self, label: str, x: Any) -> tuple[pd.Index, Array, Indices]:
        """The points `x`, a spline's columns there, and where its coefficients are."""
        smooth = whole_smooths(self.estimate)[label]
        grids, bases = zip(*(self.model.spline_basis(y, x) for y in smooth["pieces"]), strict=True)
        where = pd.Index(self.estimate.names).get_indexer(smooth["names"])
        return grids[0], np.hstack(bases), where

    def _wants_bootstrap(self, method: str, alpha: float) -> bool:
        """Whether `method` is the bootstrap. Bad arguments are refused before any refit."""
        probability("alpha", alpha)
        if bootstrapped := choose("method", method, ("wald", "bootstrap")) == "bootstrap":
            self.require_converged("A bootstrap interval")
        return bootstrapped

    def _bootstrap_combinations(self, matrix: Array, where: Indices, **resampling: Any) -> Array:
        """`matrix` times the parameters at `where`, with a row for each bootstrap replicate."""
        task = partial(_finite_values, self._bootstrap_task(), where)
        return np.array(resample(task, **resampling).values) @ matrix.T
