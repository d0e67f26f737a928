"""The result of fitting a mixed model."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import scipy

from bayeslong._messages import listing
from bayeslong._options import choose, probability
from bayeslong._typing import Array, Frame, Seed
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
from bayeslong.results.fit import Fit
from bayeslong.results.prediction import Limits
from bayeslong.results.signatures import documented_like, explaining_options

#: A caterpillar plot names its levels if there are no more than this.
_NAMED = 40


class GLMMFit(RegressionFit[MixedModel]):
    """A fitted `GLMM`.

    Its `params` end with the effects' standard deviations and correlations, named like
    ``sd~Subject|Days`` and ``corr~Subject|Intercept,Days``, or in another part like
    ``sd~zero~Subject|Intercept``. `dispersion`, `sigma` and `zero_probability` describe the typical
    subject, whose effects are zero. The residuals, the deviance, `plot` and
    ``bl.gof.cramer_von_mises`` are conditional on the predicted effects.

    Notes
    -----
    What `check` tests depends on the response.

    - Unless the response is censored or the factors are crossed, it tests the mean by cumulative
      residuals. That test can reject a right mean if dropout depends on earlier responses.
    - For counts and proportions, it tests over-dispersion and excess zeros by likelihood ratios,
      and too few zeros by a score test. For hurdle and truncated counts, it tests the
      over-dispersion of the positive ones.
    - For an ordinal response, it tests proportional odds by a score test of all the terms, and then
      of each.
    - For a continuous response, it tests the distribution of the residuals, the normality of the
      effects, and whether the spread changes with the mean.

    For a normal or lognormal response with effects in the mean alone, those last tests use the
    conditional modes and their residuals. In other models the modes are not normal even when the
    model is right. The tests then use one draw of the effects given the responses, with a fixed
    seed (Waagepetersen 2006).

    References
    ----------
    Waagepetersen, R. (2006). A simulation-based goodness-of-fit test for random effects in
    generalized linear mixed models. Scandinavian Journal of Statistics 33, 721-731.
    """

    _residual_kinds: ClassVar[tuple[str, ...]] = (*RegressionFit._residual_kinds, "whitened")

    @documented_like(RegressionFit.residuals)
    def residuals(self, kind: str = "response", *, random_seed: Seed = 0) -> Any:
        """Give the residuals of the fitted rows, in the caller's order.

        Parameters
        ----------
        kind : {"response", "pearson", "deviance", "quantile", "whitened"}, default "response"
            The first four are as for a `GLM`, given the predicted effects. "whitened" is the
            standardised error of predicting each row from its subject's earlier rows. Those are
            independent standard normals if both errors and effects are normal. They need a linear
            mixed model without weights or crossed factors.

        Returns
        -------
        pandas.Series
            One residual for each fitted row, under the data's index.
        """
        if kind != "whitened":
            return super().residuals(kind, random_seed=random_seed)
        return self.model.table.labelled(whitened_residuals(self.model, self.estimate), name=kind)

    def _wald_limits(self, names: list[str], alpha: float) -> Array:
        return self.model.components.within_range(names, super()._wald_limits(names, alpha))

    @documented_like(Fit.conf_int)
    def variance_components(
        self,
        alpha: float = 0.05,
        method: str | None = None,
        *,
        replicates: int = 999,
        random_seed: Seed = None,
        n_jobs: int | None = 1,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """Give the standard deviations and correlations of the effects, with intervals.

        Parameters
        ----------
        method : {"wald", "profile", "bootstrap"}, optional
            As for `conf_int`. The default, "wald", is symmetric in the log of a standard deviation,
            and in Fisher's z for a correlation.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter, with its ``estimate``, ``se``, ``lower`` and ``upper``.

        Notes
        -----
        A Wald interval grows very wide as a variance nears zero, and does not exist at zero. A
        profile interval has neither fault, but with few levels it shares the downward bias of
        maximum likelihood. Under REML the profile follows the restricted likelihood, except that
        ``conf_int`` profiles the mean's coefficients by the ordinary one.

        To test a variance, compare two fits with ``bl.anova``, which allows for the boundary at
        zero. The Wald p-value does not.

        Examples
        --------
        >>> fit = bl.GLMM("Reaction ~ Days + (1 | Subject)", bl.datasets.load("sleepstudy")).fit()
        >>> fit.variance_components(method="profile").round(1)
                              estimate   se  lower  upper
        sd~Subject|Intercept      36.0  6.4   26.0   52.9
        """
        names = self.model.components.names
        limits = self.conf_int(
            alpha,
            method,
            names=names,
            replicates=replicates,
            random_seed=random_seed,
            n_jobs=n_jobs,
            progressbar=progressbar,
        )
        return pd.concat([self.params[names], self.bse[names], limits], axis=1)

    def _group(self, group: str | None) -> str:
        names = list(self.model.groups.columns)
        if group is None and len(names) != 1:
            known = f"Name one of {listing(names)}." if names else "Add a term such as (1 | g)."
            raise OptionError(f"This model has {len(names)} grouping factors. {known}")
        return names[0] if group is None else choose("group", group, names)

    def cov_effects(self, group: str | None = None) -> pd.DataFrame:
        """Give the covariance matrix of one level's effects.

        Parameters
        ----------
        group : str, optional
            The grouping factor. It is needed only if there are several.

        Returns
        -------
        pandas.DataFrame
            A row and a column for each effect.
        """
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
        """The method of estimation, which is "ml", "reml" or "pql"."""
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
        """Predict the effects of each level of one grouping factor.

        Parameters
        ----------
        group : str, optional
            The grouping factor. It is needed only if there are several.
        predictor : {"mode", "best", "eblp"}, default "mode"
            "mode" is the conditional mode, which predictions and residuals use. "best" is the
            conditional mean, found by quadrature for one factor of up to four effects, and
            otherwise to second order. "eblp" is the empirical best linear predictor (Hansen 2012),
            for one intercept of Poisson or negative binomial counts under the log link. In a linear
            mixed model all three are the best linear unbiased predictor.

        Returns
        -------
        pandas.DataFrame
            A row for each level and a column for each effect. Effects in a part other than the mean
            have columns such as ``zero~Intercept``.

        References
        ----------
        Hansen, A. M. (2012). Goodness-of-Fit Tests for Autoregressive Logistic Regression Models
        and Generalized Linear Mixed Models. PhD thesis, University of California, Riverside.

        Examples
        --------
        >>> data = bl.datasets.load("sleepstudy")
        >>> fit = bl.GLMM("Reaction ~ Days + (Days | Subject)", data).fit(method="reml")
        >>> fit.random_effects().head(2).round(1)
                 Intercept  Days
        Subject
        308            2.3   9.2
        309          -40.4  -8.6
        """
        _ = self.model.table
        return self._by_level(group, predictors.predicted(self.model, self.estimate, predictor))

    def random_effects_se(self, group: str | None = None) -> pd.DataFrame:
        """Give the conditional standard deviations of the `random_effects`.

        They take the model's parameters as known.

        Parameters
        ----------
        group : str, optional
            The grouping factor. It is needed only if there are several.

        Returns
        -------
        pandas.DataFrame
            A row for each level and a column for each effect.
        """
        return self._by_level(group, predictors.standard_errors(self.model, self.estimate))

    def caterpillar(
        self, group: str | None = None, *, alpha: float = 0.05, axes: Any = None
    ) -> Any:
        """Plot each level's predicted effects with their intervals, sorted by the first effect.

        Parameters
        ----------
        group : str, optional
            The grouping factor. It is needed only if there are several.
        alpha : float, default 0.05
            The intervals have level ``1 - alpha``, and come from `random_effects_se`.
        axes : sequence of matplotlib.axes.Axes, optional
            One for each effect; by default those of a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, with a panel for each effect. It names up to 40 levels, and shows an evenly
            spaced 1,000 if there are more.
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

    @explaining_options
    @documented_like(RegressionFit.predict)
    def predict(
        self,
        new: Frame | None = None,
        *,
        interval: str | None = None,
        alpha: float = 0.05,
        kind: str = "response",
        effects: str = "predicted",
    ) -> Any:
        """Predict the mean response of particular subjects, of a typical one, or of the population.

        Parameters
        ----------
        effects : {"predicted", "zero", "average"}, default "predicted"
            "predicted" uses the conditional modes of each fitted level, and zero for a new one.
            "zero" gives the typical subject. "average" gives the mean over the population, with the
            effects of every part integrated out. The last two need no grouping column, and differ
            unless the link is the identity.

        Notes
        -----
        The intervals of a known subject allow for the uncertainty of its effects and of the
        coefficients together. A prediction interval for a new subject adds the whole variance
        between subjects.

        A fit that was saved with ``data=False`` holds no subject's effects, and warns that every
        subject is new to it.

        Examples
        --------
        Wheezing is rare in the typical child, but a few children wheeze often.

        >>> data = bl.datasets.load("ohio")
        >>> fit = bl.GLMM("resp ~ smoke + (1 | id)", data, family="binomial").fit(quadrature=25)
        >>> for effects in ("zero", "average"):
        ...     print(effects, fit.predict({"smoke": [0, 1]}, effects=effects).round(2).tolist())
        zero [0.05, 0.07]
        average [0.14, 0.17]
        """
        return self._predict(new, interval, alpha, kind=kind, effects=effects)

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

    @documented_like(RegressionFit.simulate)
    def simulate(
        self, draws: int = 1, *, random_seed: Seed = None, effects: str = "new"
    ) -> pd.DataFrame:
        """Draw new responses for the fitted rows, from the fitted model.

        Parameters
        ----------
        effects : {"new", "predicted"}, default "new"
            "new" gives each set its own effects, from their fitted distribution, as if the study
            were repeated with other subjects. "predicted" keeps the predicted ones.

        Returns
        -------
        pandas.DataFrame
            A row for each fitted row, and a column for each draw.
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
        return name if self.model.user_priors is None else "posterior mode"
