"""The generalised linear mixed model."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from bayeslong._messages import listing
from bayeslong._options import choose, enforce_limit, positive, whole_number
from bayeslong._typing import Array, Frame
from bayeslong.core.graph import Graph
from bayeslong.core.priors import Priors
from bayeslong.errors import OptionError
from bayeslong.inference.estimate import Estimate
from bayeslong.models.glmm import draws, predictors, profile, sandwich
from bayeslong.models.glmm import graph as graphs
from bayeslong.models.glmm.degrees_of_freedom import check_df, with_advice, with_df
from bayeslong.models.glmm.results import GLMMFit
from bayeslong.random_effects.model import MixedModel
from bayeslong.random_effects.nesting import MixedNesting


class GLMM(MixedModel):
    """A generalised linear mixed model, whose normal random effects are integrated out.

    Parameters
    ----------
    formula : str
        As for `GLM`, with lme4's group terms: ``(1 | g)``, ``(1 + x | g)``, ``(x || g)``,
        ``(1 | a/b)`` and ``(1 | a:b)``. Factors may be nested or crossed.
    data : DataFrame
        A pandas or polars frame.
    family : str, default "gaussian"
        As for `GLM`, but not "multinomial", "quasipoisson" or "quasibinomial".
    link, trials, offset, weights, censored, nominal : str, optional
        As for `GLM`.
    zero_inflation, hurdle : str, optional
        As for `GLM`, and may have group terms, whose parameters are named like
        ``sd~zero~g|Intercept``. The effects of different parts are independent.
    dispersion : str, default "~ 1"
        As for `GLM`. With group terms it gives the mixed location-scale model (Hedeker,
        Mermelstein and Demirtas 2008).
    priors : "default" or dict, optional
        Without priors, ``fit`` is maximum likelihood. A dict holds PyMC distributions by term or
        part. Those of the effects go by ``"sd"``, ``"sd~group"`` or a parameter's name, such as
        ``"sd~group|Intercept"``, and likewise for ``"corr"``.
    missing : {"drop", "raise"}, default "drop"
        What to do about rows with a missing value.

    Examples
    --------
    >>> import bayeslong as bl
    >>> data = bl.datasets.load("sleepstudy")
    >>> fit = bl.GLMM("Reaction ~ Days + (Days | Subject)", data).fit(method="reml")
    >>> float(fit.params["sd~Subject|Days"].round(3))
    5.922
    """

    _part_extensions = ("s", "offset", "group")
    _further_families = ("ordinal",)
    fit_class = GLMMFit
    nesting_class = MixedNesting

    def __init__(
        self,
        formula: str,
        data: Frame,
        *,
        family: str = "gaussian",
        link: str | None = None,
        trials: str | None = None,
        offset: str | None = None,
        weights: str | None = None,
        zero_inflation: str | None = None,
        hurdle: str | None = None,
        dispersion: str = "~ 1",
        censored: str | None = None,
        nominal: str | None = None,
        priors: Any = None,
        missing: str = "drop",
    ) -> None:
        super().__init__(
            formula,
            data,
            priors=priors,
            missing=missing,
            family=family,
            link=link,
            trials=trials,
            offset=offset,
            weights=weights,
            zero_inflation=zero_inflation,
            hurdle=hurdle,
            dispersion=dispersion,
            censored=censored,
            nominal=nominal,
        )

    @property
    def title(self) -> str:
        return f"GLMM: {self.likelihood.title}"

    @property
    def takes_quadrature(self) -> bool:
        """Whether it has one scalar effect, or at most one on each side of a hurdle."""
        parts = self.components.parts
        apart = parts.count("zero") if self.likelihood.hurdle else 0
        return max(apart, len(parts) - apart) == 1

    def _quadrature(self, points: Any) -> int:
        points, effects = whole_number("quadrature", points), self.groups.effects
        enforce_limit(
            "QUADRATURE_POINTS", points, "quadrature", "25 points are nearly always enough."
        )
        if points > 1 and not self.takes_quadrature:
            cause = "no group term"
            if len(effects) > 1:
                cause = f"the crossed or nested factors {listing(effects)}"
            for name in effects if len(effects) == 1 else ():
                cause = f"the effects {listing(effects[name])} for each {name}"
            raise OptionError(
                f"quadrature={points} needs one grouping factor with one scalar effect, such as "
                f"(1 | g), or one on each side of a hurdle, but this model has {cause}. Use "
                "quadrature=1, which is Laplace's approximation, or sample()."
            )
        return points

    def _check_method(self, method: str) -> None:
        likelihood, family = self.likelihood, self.likelihood.family
        if method == "reml" and family.ordered:
            raise OptionError(
                "method='reml' integrates out the mean's intercept, but an ordinal model has "
                "thresholds in its place. Use method='ml'."
            )
        if method == "pql" and self.effect_parts:
            raise OptionError(
                f"method='pql' has effects in the mean only, but this model has them in "
                f"{listing(self.effect_parts)}. Use method='ml'."
            )
        if method == "pql" and not likelihood.has_information:
            raise OptionError(
                f"method='pql' fits only a mean and a variance, which do not determine the "
                f"{likelihood.noun} model. Use method='ml'."
            )

    def fit(
        self,
        *,
        method: str = "ml",
        quadrature: int = 1,
        scale: float | None = None,
        cov_type: str = "model",
        df: str | None = None,
    ) -> GLMMFit:
        """Estimate the parameters, or find their posterior mode if the model was given priors.

        Parameters
        ----------
        method : {"ml", "reml", "pql"}, default "ml"
            "ml" maximises the likelihood. "reml" integrates the mean's coefficients out too, which
            takes most of the downward bias from the variances. "pql" is penalised
            quasi-likelihood, which has no likelihood, and is biased for short binary clusters.
        quadrature : int, default 1
            The points of adaptive Gauss-Hermite quadrature under "ml", for one scalar effect, or
            for one on each side of a hurdle. One point is Laplace's approximation.
        scale : float, optional
            For "pql" and any family but the Gaussian and the gamma, what multiplies the family's
            variance. By default it is estimated, as by ``glmmPQL``; 1 keeps the family's own.
        cov_type : {"model", "cr2"}, default "model"
            "model", or for a linear mixed model "cr2": the sandwich of Bell and McCaffrey (2002)
            over the levels of the outermost factor, which holds even if the group terms are wrong.
        df : {"satterthwaite", "kenward_roger"}, optional
            None gives z tests. For a linear mixed model under "reml", "satterthwaite" gives each
            test and interval of the mean its own degrees of freedom, as lmerTest does.
            "kenward_roger" also enlarges the standard errors, as pbkrtest does.

        Returns
        -------
        GLMMFit
        """
        choose("method", method, ("ml", "reml", "pql"))
        if (quadrature := self._quadrature(quadrature)) > 1 and method != "ml":
            raise OptionError(f"quadrature={quadrature} needs method='ml', not {method!r}.")
        if method != "ml" and self.user_priors is not None:
            raise OptionError(
                f"method={method!r} takes no priors. Use method='ml' for the posterior mode, or "
                "build the model with priors=None."
            )
        self._check_method(method)
        if scale is not None:
            if method != "pql" or self.likelihood.family.dispersion_is_scale:
                raise OptionError(
                    "scale applies only to method='pql' with a family whose dispersion is not "
                    "itself a scale, as the Gaussian's and the gamma's are."
                )
            scale = positive("scale", scale)
        sandwich.check_cov_type(self, cov_type, method)
        check_df(self, df, method, cov_type)
        return self._fitted(
            method=method, quadrature=quadrature, scale=scale, cov_type=cov_type, df=df
        )

    def find_estimate(
        self, priors: Priors | None, start: Estimate | None, **options: Any
    ) -> Estimate:
        """A refit has the model's own errors, since nothing reads those of a replicate."""
        corrected = options.pop("cov_type", "model") == "cr2" and start is None
        df = options.pop("df", None)
        estimate = super().find_estimate(priors, start, **options)
        if df is not None and start is None:
            return with_df(self, estimate, df)
        return sandwich.with_cr2(self, estimate) if corrected else with_advice(self, estimate)

    def loglike(self, params: Any, *, quadrature: int = 1) -> float:
        """The log-likelihood at `params`, with the effects integrated out and all constants."""
        objective = self.objective(self._quadrature(quadrature))
        return objective(self.working_point(self._checked_parameters(params))).value

    def with_predictor(self, estimate: Estimate, kind: str) -> Estimate:
        """`estimate` with its effects predicted in another way, from this model's responses."""
        effects = predictors.predicted(self, estimate, kind)
        return replace(estimate, private=estimate.private | {"effects": effects})

    def profile_limits(self, estimate: Estimate, name: str, cutoff: float) -> tuple[float, float]:
        return profile.limits(self, estimate, name, cutoff)

    def _build(self, graph: Graph) -> None:
        graphs.build(self, graph)

    def at_draw(self, estimate: Estimate, draw: Mapping[str, Array]) -> Estimate:
        return draws.at_draw(self, estimate, draw)

    def discrepancies(self) -> dict[str, Callable[[Array], float]]:
        return super().discrepancies() | draws.discrepancies(self)
