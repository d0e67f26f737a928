"""The result of fitting a single-index model."""

import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from bayeslong._messages import listing, warn
from bayeslong._typing import Array, Frame, Indices, Seed
from bayeslong.errors import (
    BoundaryWarning,
    DataWarning,
    EstimationError,
    InferenceWarning,
    OptionError,
)
from bayeslong.models.glmm.results import GLMMFit
from bayeslong.models.single_index import deviance, plots
from bayeslong.models.single_index.rivals import rivals
from bayeslong.models.single_index.term import LABEL
from bayeslong.plots import canvas
from bayeslong.results.fit import Fit, LikelihoodFit
from bayeslong.results.frames import ResultFrame
from bayeslong.results.signatures import documented_like, explaining_options
from bayeslong.results.testing import Checks, TestResult

if TYPE_CHECKING:
    from bayeslong.models.single_index.model import SingleIndexModel

#: An index is outside the fitted range if it passes an end by this share of that range.
_RANGE_SLACK = 1e-7


def _deviance_row(fit: GLMMFit, edf: float) -> dict[str, Any]:
    model = fit.model
    given = model.predictors(fit.estimate, model.rows)
    llf = float(model.likelihood.density(y=model.y, trials=model.rows.trials, **given).sum())
    others = len(model.layout.names) - len(model.layout.parts["mean"].names)
    aic = -2 * llf + 2 * (edf + others)
    return {
        "deviance": fit.deviance,
        "edf": edf,
        "conditional_aic": aic,
        "converged": fit.converged,
    }


class SingleIndexFit(GLMMFit):
    """A fitted `SingleIndexModel`. It has all that the fit of a `GLMM` has, but profile intervals.

    In `params` the direction is ``index~x1``, ``index~x2``, ..., and the coefficients of the curve
    are ``f(index)[1]``, ``f(index)[2]``, ....
    """

    model: "SingleIndexModel"
    _interval_methods: ClassVar[tuple[str, ...]] = ("wald", "bootstrap")

    @property
    def direction(self) -> pd.Series:
        """The unit direction, by covariate. It depends on the covariates' units."""
        values = self.estimate.values[self.model.direction_slice]
        return pd.Series(values, self.model.index_term.columns, name="direction", copy=True)

    @property
    def conditional_edf(self) -> float:
        """The effective number of the mean's coefficients and effects, given the direction."""
        return self.estimate.extras["edf"]

    @property
    def mean_edf(self) -> float:
        """`conditional_edf`, plus the free components of the direction."""
        return self.conditional_edf + len(self.direction) - 1

    def index_values(self, new: Frame | None = None) -> pd.Series:
        """Compute the index of each row, which is its covariates times `direction`.

        Parameters
        ----------
        new : DataFrame, optional
            Rows with the covariates of the index. By default they are the fitted rows.

        Returns
        -------
        pandas.Series
            The index, under the rows' own labels.
        """
        model = self.model
        table = (
            model.table
            if new is None
            else model.schema.read(new, model.index_term.covariates.roles())
        )
        values = model.matrix("index", table)[:, 1:] @ self.direction.to_numpy()
        return table.labelled(values, name="index", complete=new is not None)

    def _index_range(self) -> Array:
        mean, sd = self.model.index_term.location(self.model.projection(self.estimate).direction)
        return mean + sd * np.array(self.estimate.extras["range"])

    def _warn_if_outside(self, values: Array) -> None:
        low, high = self._index_range()
        slack = _RANGE_SLACK * (high - low)
        if (beyond := (values < low - slack) | (values > high + slack)).any():
            warn(
                f"The index {values[beyond][0]:g} lies outside the fitted range, {low:g} to "
                f"{high:g}. There the curve is extrapolated as its last polynomial piece.",
                DataWarning,
            )

    def _spline_label(self, label: str | None) -> str:
        return super()._spline_label(LABEL if label is None else label)

    def _spline_columns(self, label: str, x: Any) -> tuple[pd.Index, Array, Indices]:
        if label != LABEL:
            return super()._spline_columns(label, x)
        projection = self.model.projection(self.estimate)
        mean, sd = self.model.index_term.location(projection.direction)
        low, high = self._index_range()
        x = np.linspace(low, high, 100) if x is None else x
        x = self.model.schema.as_numbers(x, "the index", None)
        self._warn_if_outside(x)
        basis = projection.basis.columns((x - mean) / sd)
        return pd.Index(x, name="index"), basis, self.model.index_term.curve_columns

    @explaining_options
    @documented_like(GLMMFit.predict)
    def predict(
        self,
        new: Frame | None = None,
        *,
        interval: str | None = None,
        alpha: float = 0.05,
        kind: str = "response",
        effects: str = "predicted",
    ) -> Any:
        """Predict the mean response of new rows, or of the fitted ones.

        Intervals allow for the error of the direction. Beyond the fitted range of the index, the
        curve goes on as its last polynomial piece, and a warning says so.
        """
        predictions = self._predict(new, interval, alpha, kind=kind, effects=effects)
        if new is not None and kind not in ("zero", "dispersion"):
            self._warn_if_outside(self.index_values(new).to_numpy())
        return predictions

    @documented_like(Fit.anova)
    def anova(self, type: int = 2, *, part: str = "mean") -> ResultFrame:
        """Test each term but the index by Wald's test.

        A flat curve has no direction, and so it has no Wald test. To test the curve, give
        `bayeslong.anova` a fit without the index, this fit, and ``replicates=``.
        """
        return super().anova(type, part=part).without_rows([LABEL])

    def _wald_limits(self, names: list[str], alpha: float) -> Array:
        ends, own = super()._wald_limits(names, alpha), np.isin(names, self.model.index_term.names)
        ends[own] = ends[own].clip(-1.0, 1.0)
        return ends

    @documented_like(Fit.test)
    def test(self, hypothesis: Mapping[str, float] | Iterable[str] | str) -> TestResult:
        """Test values of the parameters by Wald's test.

        The direction has length one, so at most all but one of its components can be tested
        together.
        """
        names = self.model.index_term.names
        tested = self._hypothesis(hypothesis).index.intersection(names)
        if len(tested) == len(names):
            raise EstimationError(
                f"The direction has length one, so at most {len(names) - 1} of its components "
                f"{listing(names)} can be tested together. Leave one out. To test for any effect "
                "of the index, use bl.anova with replicates=."
            )
        for doubt in self.estimate.extras["doubts"] if len(tested) else ():
            warn(doubt, InferenceWarning)
        return super().test(hypothesis)

    @explaining_options
    @documented_like(Fit.check, Fit.conf_int)
    def check(
        self,
        *,
        alpha: float = 0.05,
        replicates: int | None = None,
        random_seed: Seed = None,
        n_jobs: int | None = 1,
        progressbar: bool = True,
        predictor: str = "mode",
    ) -> Checks:
        """Test whether one index is enough, and whether the family is right.

        Parameters
        ----------
        replicates : int, optional
            If given, the Cramér-von Mises test is run too, with this many bootstrap refits.
        predictor : {"mode"}, default "mode"
            The predicted effects that the Cramér-von Mises test plugs in. A single-index model has
            only the conditional modes.

        Notes
        -----
        The test named "one index" is the score test of quadratic terms across the index, and needs
        two or more covariates. "over-dispersion" is for Poisson counts and binomial counts of
        several trials. It is Farrington's (1996) form of Pearson's statistic, or with a zero part
        the likelihood ratio against the over-dispersed family. For families with a dispersion,
        "normality" tests the quantile residuals. "spline basis" refits with twice the knots.

        References
        ----------
        Farrington (1996). On assessing goodness of fit of generalized linear models to sparse
        data. Journal of the Royal Statistical Society, Series B.
        """
        if replicates is None and (random_seed is not None or predictor != "mode"):
            raise OptionError("check() takes random_seed and predictor only with replicates=.")
        return self._check(
            alpha,
            predictor=predictor,
            replicates=replicates,
            random_seed=random_seed,
            n_jobs=n_jobs,
            progressbar=progressbar,
        )

    def deviance_test(self) -> TestResult:
        """Test the fit of Poisson or binomial counts by referring the deviance to chi-square.

        The deviance is that given the predicted effects. Its degrees of freedom are the rows less
        the effective number of coefficients, effects and free components of the direction.

        Returns
        -------
        TestResult
            A small p-value is evidence of a lack of fit.

        Warns
        -----
        InferenceWarning
            If the counts are too small for chi-square. That is judged from the exact mean and
            variance of each row's deviance. The more rows there are, the larger the counts must
            be, since a small error in each row adds up.

        References
        ----------
        McCullagh and Nelder (1989). Generalized Linear Models, second edition. Chapman and Hall.
        """
        return deviance.deviance_test(self)

    def deviance_table(self) -> pd.DataFrame:
        """Compare this fit with the linear and the additive model of the same covariates.

        Both are GLMMs with this model's other terms and zero part. The additive one gives each
        continuous covariate a spline with the knots and the degree of the index's curve, so
        ``index(..., knots=20)`` makes it more flexible too.

        Returns
        -------
        pandas.DataFrame
            A row for each model. ``deviance`` is given the predicted effects, and ``edf`` counts
            the coefficients, effects and direction of the mean. ``conditional_aic`` charges for
            those, and lower is better. Go by that where each model has its own dispersion or zero
            part. ``converged`` says whether the row can be trusted.
        """
        rows = {"single index": _deviance_row(self, self.mean_edf)}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BoundaryWarning)
            for name, model in rivals(self.model).items():
                fit = model.fit(method=self.method)
                rows[name] = _deviance_row(fit, fit.conditional_edf)
        return pd.DataFrame.from_dict(rows, orient="index")

    def _panels(self, by: str | bool | None, levels: Any, title: str) -> dict[str, Indices]:
        """The rows of each panel by its title. With no grouping factor there is one panel."""
        if by is None or by is False:
            return {title: np.arange(self.nobs)}
        return plots.rows_by_level(self, self._group(None if by is True else by), levels)

    @documented_like(Fit.spline)
    def plot_index(
        self,
        by: str | bool | None = None,
        *,
        levels: Any = None,
        alpha: float = 0.05,
        method: str = "wald",
        replicates: int = 999,
        random_seed: Seed = None,
        n_jobs: int | None = 1,
        progressbar: bool = True,
        axes: Any = None,
    ) -> Any:
        """Draw the fitted mean against the index, with its pointwise band and the data.

        Other covariates are held at their means, and the data are adjusted to match. With a zero
        part, the curve is the mean of the responses that are not structural zeros.

        Parameters
        ----------
        by : str or bool, optional
            A grouping factor, or True if there is only one, for a panel of each of its levels.
            By default one panel shows the curve of a group whose effects are zero.
        levels : list, optional
            The levels of `by` to show; by default the first 12.
        axes : matplotlib.axes.Axes or list of them, optional
            Where to draw, one for each panel. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the panels.
        """
        bootstrapped = self._wants_bootstrap(method, alpha)
        title = f"The curve, with its {100 * (1 - alpha):g}% {'bootstrap ' * bootstrapped}band"
        panels = self._panels(by, levels, title)
        grid, basis, _ = self._spline_columns(LABEL, None)
        picture = plots.CurvePicture(self, grid, basis, alpha, effects=title not in panels)
        if bootstrapped:
            # Only the mean's coefficients and the direction move the curve.
            mean, direction = self.model.layout.slices["mean"], self.model.direction_slice
            where = np.r_[mean, direction]
            placed = np.eye(len(self.estimate.names))[:, where]
            refits = self._bootstrap_combinations(
                placed,
                where,
                replicates=replicates,
                random_seed=random_seed,
                n_jobs=n_jobs,
                progressbar=progressbar,
            )
            picture.departures = refits - placed @ self.estimate.values[where]
        return plots.draw_panels(picture.draw, panels, axes)

    @documented_like(plot_index)
    def plot_residuals(
        self,
        by: str | bool | None = None,
        *,
        kind: str = "deviance",
        levels: Any = None,
        axes: Any = None,
    ) -> Any:
        """Draw the residuals against the fitted means, overall or in a panel for each group.

        If the model holds, they spread evenly about a level line in every panel. The deviance
        residuals of small counts lie on curved stripes, and average a little below zero; quantile
        residuals do neither.

        Parameters
        ----------
        by : str or bool, optional
            A grouping factor, or True if there is only one, for a panel of each of its levels.
            By default one panel shows all the rows.
        kind : {"deviance", "quantile", "pearson", "response"}, default "deviance"
            The residuals, which are given the predicted effects.
        """
        panels = self._panels(by, levels, "Residuals, with binned means")
        return plots.residuals(self, kind, panels, axes)

    def plot(self, *, axes: Any = None) -> Any:
        """Draw the curve with its band, and the three checks that a `GLM` draws.

        Parameters
        ----------
        axes : list of matplotlib.axes.Axes, optional
            Four axes to draw on. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that holds the panels.
        """
        figure, (first, *rest) = canvas.panels(4, axes, columns=2)
        self.plot_index(axes=first)
        super().plot(axes=rest)
        return figure

    def _facts(self) -> dict[str, str]:
        exact = self.model.is_linear or (self.method == "ml" and not self.model.groups.columns)
        return {
            "Method": self._method_name + ("" if exact else " (Laplace)")
        } | LikelihoodFit._facts(self)
