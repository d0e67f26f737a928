"""The result of fitting a mixed model."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import scipy

from bayeslong._messages import listing
from bayeslong._options import choose, probability
from bayeslong._typing import Array, Seed
from bayeslong.errors import OptionError
from bayeslong.inference import intervals
from bayeslong.models.glmm import predictors
from bayeslong.models.glmm.uncertainty import UncertainPredictors
from bayeslong.models.glmm.whitened import whitened_residuals
from bayeslong.plots import canvas
from bayeslong.random_effects.groups import flat_labels
from bayeslong.random_effects.model import MixedModel
from bayeslong.random_effects.modes import ConditionalPrecision
from bayeslong.regression.results import RegressionFit
from bayeslong.results.fit import Limits

#: A caterpillar plot names its levels if there are no more than this.
_NAMED = 40


class GLMMFit(RegressionFit[MixedModel]):
    """A fitted `GLMM`.

    Its `params` end with the effects' standard deviations and correlations, named like
    ``sd~Subject|Days`` and ``corr~Subject|Intercept,Days``, or in another part like
    ``sd~zero~Subject|Intercept``. Residuals and deviance are conditional on the predicted effects.
    `dispersion`, `sigma` and `zero_probability` are those of a subject whose effects are zero.

    Its ``predict`` takes ``kind=``, as for a `GLM`, and ``effects=``. "predicted" adds the
    conditional modes of fitted levels, and zero for new ones. "zero" gives the typical subject, and
    "average" the mean over the population of subjects; neither reads the grouping columns. Its
    intervals allow for the uncertainty of predicted effects, and a prediction interval for the
    whole variance of a new level's.
    """

    _residual_kinds: ClassVar[tuple[str, ...]] = (*RegressionFit._residual_kinds, "whitened")

    def residuals(self, kind: str = "response", *, random_seed: Seed = 0) -> Any:
        """The residuals of the fitted rows, in the caller's order.

        Parameters
        ----------
        kind : {"response", "pearson", "deviance", "quantile", "whitened"}, default "response"
            The first four are as for a `GLM`, given the predicted effects. "whitened", for a linear
            mixed model, is the standardised error of predicting each row from its subject's earlier
            rows. Those are independent standard normals if both errors and effects are normal.
        random_seed : int or numpy.random.Generator, default 0
            For the quantile residuals of a discrete response, which are randomised.

        Returns
        -------
        pandas.Series
            One residual for each fitted row, under the data's index.
        """
        if kind != "whitened":
            return super().residuals(kind, random_seed=random_seed)
        return self.model.table.labelled(whitened_residuals(self.model, self.estimate), name=kind)

    def _wald_limits(self, names: list[str], alpha: float) -> Array:
        """On the log scale for a standard deviation, and Fisher's for a correlation."""
        ends, components = super()._wald_limits(names, alpha), self.model.components
        for chosen, low, high in (
            (components.sds, 0.0, np.inf),
            (components.correlations, -1.0, 1.0),
        ):
            rows = np.isin(names, chosen) & np.isfinite(ends).all(axis=1)
            centre, half_width = ends[rows].mean(axis=1), np.diff(ends[rows])[:, 0] / 2
            ends[rows] = np.column_stack(intervals.bounded_limits(centre, half_width, low, high))
        return ends

    def variance_components(
        self, alpha: float = 0.05, method: str | None = None, **options: Any
    ) -> pd.DataFrame:
        """The standard deviations and correlations of the effects, with intervals.

        The arguments are those of `conf_int`. Wald intervals are symmetric in the log of a standard
        deviation, and in Fisher's z. With few groups, or near zero, use ``method="profile"``.
        """
        names = self.model.components.names
        table = pd.concat([self.params[names], self.bse[names]], axis=1)
        return table.join(self.conf_int(alpha, method, names=names, **options))

    def _group(self, group: str | None) -> str:
        names = list(self.model.groups.columns)
        if group is None and len(names) != 1:
            known = f"Name one of {listing(names)}." if names else "Add a term such as (1 | g)."
            raise OptionError(f"This model has {len(names)} grouping factors. {known}")
        return names[0] if group is None else choose("group", group, names)

    def cov_effects(self, group: str | None = None) -> pd.DataFrame:
        """The covariance matrix of one level's effects. With one factor, `group` is optional."""
        model, group = self.model, self._group(group)
        root = model.components.root(model.variance_parameters(self.estimate))[
            model.groups.slices[group]
        ]
        names = model.groups.effects[group]
        return pd.DataFrame(root @ root.T, index=names, columns=names)

    def _by_level(self, group: str | None, values: list[Array]) -> pd.DataFrame:
        model, group = self.model, self._group(group)
        labels, k = model.rows.levels[group][1], list(model.groups.columns).index(group)
        return pd.DataFrame(values[k], labels, model.groups.effects[group], copy=True)

    def _tables(self, alpha: float) -> dict[str, pd.DataFrame]:
        tables = {x: y for x, y in super()._tables(alpha).items() if x not in ("Sd", "Corr")}
        return tables | {"Random effects": self.variance_components(alpha)}

    @property
    def method(self) -> str:
        """ "ml", "reml" or "pql"."""
        return self.estimate.options["method"]

    @property
    def llf(self) -> float:
        """The log-likelihood with the effects integrated out, and with all its constants.

        Under "reml" it is the restricted log-likelihood. PQL has none, so it gives NaN.
        """
        return super().llf

    @property
    def scale(self) -> float:
        """What PQL multiplies the family's variance by, or 1 if it does not."""
        return self.estimate.extras.get("scale", 1.0)

    @property
    def sigma(self) -> float:
        """The residual standard deviation, as in R: the root of `dispersion` or of `scale`."""
        own_scale = self.model.likelihood.family.dispersion_is_scale
        return float(np.sqrt(self.dispersion if own_scale else self.scale))

    @property
    def conditional_edf(self) -> float:
        """The effective number of the mean's coefficients and effects together."""
        model = self.model
        _, _, mode = model.conditional_mode(self.estimate)
        x, where = model.rows.working["mean"], model.layout.slices["mean"]
        ridge = model.fitter_at(self.estimate).ridge_diagonal(model.layout)[where]
        design = replace(mode.precision.design, dense=x, prior_precision=ridge)
        covariance = ConditionalPrecision(design, mode.second_derivative).at_rows[1]
        return -float(np.vdot(mode.second_derivative, covariance))

    def random_effects(self, group: str | None = None, *, predictor: str = "mode") -> pd.DataFrame:
        """The predicted effects of one factor: a row for each level, a column for each effect.

        Effects in a part other than the mean have columns such as ``zero~Intercept``.

        Parameters
        ----------
        group
            The factor, if there are several.
        predictor
            "mode" is the conditional mode, which `predict` uses. "best" is the conditional mean:
            by quadrature for one factor of up to four effects, and otherwise to second order.
            "eblp" is the empirical best linear predictor (Hansen 2012) of an intercept of counts.
            In a linear mixed model all three are the BLUP.
        """
        _ = self.model.table
        return self._by_level(group, predictors.predicted(self.model, self.estimate, predictor))

    def random_effects_se(self, group: str | None = None) -> pd.DataFrame:
        """The conditional standard deviations of `random_effects`, with the parameters as known."""
        return self._by_level(group, predictors.standard_errors(self.model, self.estimate))

    def caterpillar(
        self, group: str | None = None, *, alpha: float = 0.05, axes: Any = None
    ) -> Any:
        """Each level's effects with their intervals, in order of the first; returns the figure.

        It draws on `axes`, one for each effect, if given.
        """
        modes, errors = self.random_effects(group), self.random_effects_se(group)
        order = np.argsort(modes.iloc[:, 0].to_numpy(), kind="stable")
        order = order[canvas.thinned(len(order), 1000)]
        critical, named = (
            scipy.stats.norm.isf(probability("alpha", alpha) / 2),
            len(order) <= _NAMED,
        )
        size = (4.0, max(3.2, 0.17 * len(order) + 1) if named else 4.0)
        figure, panels = canvas.panels(modes.shape[1], axes, size=size)
        heights, labels = np.arange(len(order)), flat_labels(modes.index)[order]
        for ax, name in zip(panels, modes, strict=True):
            value, half_width = (
                modes[name].to_numpy()[order],
                critical * errors[name].to_numpy()[order],
            )
            ax.axvline(0, color=canvas.OBSERVED, linewidth=1)
            ax.hlines(
                heights, value - half_width, value + half_width, color=canvas.FAINT, linewidth=1
            )
            ax.plot(value, heights, "o", color=canvas.FITTED, markersize=4 if named else 2)
            ax.set_yticks(
                heights[: len(order) * named], map(canvas.literal, labels if named else ())
            )
            title = f"Conditional modes, {100 * (1 - alpha):g}% intervals"
            canvas.label(ax, title, f"effect on {name}", self._group(group))
        return figure

    def _mean_errors(self, rows: Any, **options: Any) -> Array:
        model, estimate = self.model, self.estimate
        uncertain = UncertainPredictors(model, estimate, rows)

        def at(moved: Any, shift: Any = 0.0) -> Array:
            return model.predict_at(moved, rows, uncertain.predictors(moved, shift), **options)

        errors, step = intervals.delta_method(estimate, at), intervals.DELTA_STEP
        for shift in step * np.eye(len(uncertain.names))[:, :, None]:
            errors = np.hypot(errors, (at(estimate, shift) - at(estimate, -shift)) / (2 * step))
        return errors

    def _prediction_limits(self, rows: Any, mean: Array, se: Array, alpha: float) -> Limits:
        model, estimate = self.model, self.estimate
        if not model.is_linear:
            return self._simulated_limits(UncertainPredictors(model, estimate, rows).draw, alpha)
        scaled_columns = rows.columns @ model.components.root(model.variance_parameters(estimate))
        variance = se**2 + model.distribution(estimate, rows).d
        for name, where in model.groups.slices.items():
            variance += (rows.fitted_levels[name] < 0) * (scaled_columns[:, where] ** 2).sum(axis=1)
        return self._normal_limits(mean, variance, alpha, rows)

    def simulate(
        self, draws: int = 1, *, random_seed: Seed = None, effects: str = "new"
    ) -> pd.DataFrame:
        """New responses for the fitted rows, one column for each draw.

        Each draw has "new" `effects` from their fitted distribution, or the "predicted" ones.
        """
        held = choose("effects", effects, ("new", "predicted")) == "predicted"
        estimate = replace(self.estimate, private=self.estimate.private | {"held": held})
        return RegressionFit(self.model, estimate).simulate(draws, random_seed=random_seed)

    def _facts(self) -> dict[str, str]:
        points, facts = self.estimate.options["quadrature"], super()._facts()
        how = "Laplace" if points == 1 else f"adaptive Gauss-Hermite, {points} points"
        how = "" if self.model.is_linear else f" ({how})"
        if self.method == "pql":
            scale = (
                f", variance scaled by {self.scale:.4g}" if "scale" in self.estimate.extras else ""
            )
            kept = {x: y for x, y in facts.items() if x not in ("Log-likelihood", "AIC, BIC")}
            return {"Method": f"penalised quasi-likelihood{scale}"} | kept
        return {"Method": self._method_name + how} | facts

    @property
    def _method_name(self) -> str:
        name = "restricted maximum likelihood" if self.method == "reml" else "maximum likelihood"
        return "posterior mode" if self.model.user_priors else name
