"""The result of fitting a single-index model."""

import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from bayeslong._messages import listing, warn
from bayeslong._typing import Array, Frame
from bayeslong.errors import BoundaryWarning, DataWarning, EstimationError, InferenceWarning
from bayeslong.models.glmm.results import GLMMFit
from bayeslong.models.single_index import plots
from bayeslong.models.single_index.rivals import rivals
from bayeslong.models.single_index.term import LABEL
from bayeslong.plots import canvas
from bayeslong.results.fit import LikelihoodFit
from bayeslong.results.testing import TestResult

if TYPE_CHECKING:
    from bayeslong.models.single_index.model import SingleIndexModel

#: An index is outside the fitted range if it passes an end by this share of that range.
_RANGE_SLACK = 1e-7


def _deviance_row(fit: GLMMFit, turning: int = 0) -> dict[str, Any]:
    model = fit.model
    given = model.predictors(fit.estimate, model.rows)
    llf = float(model.likelihood.density(y=model.y, trials=model.rows.trials, **given).sum())
    edf = fit.conditional_edf + turning
    aic = -2 * llf + 2 * (edf + len(given) - 1)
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

    def index_values(self, new: Frame | None = None) -> pd.Series:
        """The covariates times `direction`, for each row of `new` or of the fitted rows."""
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

    def _curve_columns(self, x: Any) -> tuple[pd.Index, Array]:
        """Values of the index, by default a grid over its range, and the curve's columns there."""
        projection = self.model.projection(self.estimate)
        mean, sd = self.model.index_term.location(projection.direction)
        low, high = self._index_range()
        x = np.linspace(low, high, 100) if x is None else x
        x = self.model.schema.as_numbers(x, "the index", None)
        self._warn_if_outside(x)
        return pd.Index(x, name="index"), projection.basis.columns((x - mean) / sd)

    def spline(self, label: str = LABEL, x: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """One spline's ``estimate``, ``se`` and pointwise band, on the link's scale.

        By default it is the curve f, centred on zero, at the `index_values` `x` or on a grid over
        their range. `label` may also name an ``s()`` term.
        """
        if label != LABEL:
            return super().spline(label, x, alpha=alpha)
        return self._band(*self._curve_columns(x), self.model.index_term.curve_columns, alpha)

    def predict(
        self,
        new: Frame | None = None,
        *,
        interval: str | None = None,
        alpha: float = 0.05,
        **options: Any,
    ) -> Any:
        """As for a `GLMM`. Intervals allow for the direction; an index beyond its range warns."""
        predictions = super().predict(new, interval=interval, alpha=alpha, **options)
        if new is not None:
            self._warn_if_outside(self.index_values(new).to_numpy())
        return predictions

    def anova(self, type: int = 2, *, part: str = "mean") -> pd.DataFrame:
        """`Fit.anova`, without the curve: a flat one has no direction, and so no Wald test.

        To test the curve, give `bayeslong.anova` this fit and one without the index.
        """
        return super().anova(type, part=part).drop(LABEL, errors="ignore")

    def _wald_limits(self, names: list[str], alpha: float) -> Array:
        ends, own = super()._wald_limits(names, alpha), np.isin(names, self.model.index_term.names)
        ends[own] = ends[own].clip(-1.0, 1.0)
        return ends

    def test(self, hypothesis: Mapping[str, float] | Iterable[str] | str) -> TestResult:
        """The Wald test of ``{name: value, ...}``. A term or a list of names is tested at zero.

        The direction has length one, so all but one of its components can be tested together.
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

    def deviance_table(self) -> pd.DataFrame:
        """This fit beside two GLMMs of the index's covariates: "linear", and "additive" splines.

        The ``deviance`` is given the predicted effects. ``edf`` counts the coefficients, effects
        and direction, and ``conditional_aic`` (lower is better) charges for those. Go by that where
        each model has its own dispersion, as a negative binomial does.
        """
        rows = {"single index": _deviance_row(self, len(self.direction) - 1)}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BoundaryWarning)
            for name, model in rivals(self.model).items():
                rows[name] = _deviance_row(model.fit(method=self.method))
        return pd.DataFrame.from_dict(rows, orient="index")

    def plot_index(
        self,
        by: str | bool | None = None,
        *,
        levels: Any = None,
        alpha: float = 0.05,
        axes: Any = None,
    ) -> Any:
        """The fitted mean against the index, with its band and the data; returns the figure.

        Other covariates are held at their means, and the data are adjusted to match.

        Parameters
        ----------
        by
            A grouping factor (or True, if there is one), for a panel of each of its `levels`, by
            default the first 12. Without it, the curve is that of a group with no effect.
        """
        if by is None or by is False:
            figure, (ax,) = canvas.panels(1, axes, size=(5.5, 3.8))
            plots.overall(self, ax, alpha)
            return figure
        return plots.by_level(self, self._group(None if by is True else by), levels, alpha, axes)

    def plot(self, *, axes: Any = None) -> Any:
        """The curve with its band, and the three checks of a `GLM`, on four `axes` if given."""
        figure, (first, *rest) = canvas.panels(4, axes, columns=2)
        plots.overall(self, first, 0.05)
        super().plot(axes=rest)
        return figure

    def _facts(self) -> dict[str, str]:
        exact = self.model.is_linear or (self.method == "ml" and not self.model.groups.columns)
        return {
            "Method": self._method_name + ("" if exact else " (Laplace)")
        } | LikelihoodFit._facts(self)
