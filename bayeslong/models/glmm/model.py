"""The generalised linear mixed model."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from bayeslong._messages import listing
from bayeslong._options import choose, positive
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
from bayeslong.random_effects.variance_model import quadrature_option


class GLMM(MixedModel):
    """A generalised linear mixed model, whose normal random effects are integrated out.

    Given the effects b, the rows follow a `GLM` with link(mu) = X beta + Z b + offset. Each level
    of a grouping factor has its own effects, which are normal with mean zero.

    Parameters
    ----------
    formula : str
        The response, the terms of the mean, and lme4's group terms: ``(1 | g)``, ``(1 + x | g)``,
        ``(0 + x | g)``, ``(x || g)``, ``(1 | a/b)`` and ``(1 | a:b)``. Under ``||`` all the effects
        are independent, even the columns of one factor. Grouping factors may be nested or crossed,
        and hold labels whatever their type.
    data : pandas.DataFrame or polars.DataFrame
        A row for each observation, in any order.
    family : str, default "gaussian"
        Any family of `GLM` but "multinomial", "quasipoisson" and "quasibinomial".
    link : str, optional
        The link of the mean; by default the family's usual one.
    trials : str, optional
        A column, or an expression of columns, among which the response counts the successes.
    offset : str, optional
        A column or an expression, such as ``"log(years)"``, that is added to the mean's predictor.
    weights : str, optional
        A column or an expression of frequencies: a row of weight w counts as w identical rows.
    zero_inflation : str, optional
        The terms of the logit of the probability of a structural zero. It may have group terms,
        whose parameters are named like ``sd~zero~g|Intercept``.
    hurdle : str, optional
        The terms of the logit of the probability of any zero. It may have group terms too.
    dispersion : str, default "~ 1"
        The terms of the log of the dispersion. With group terms and a normal response, this is the
        mixed location-scale model (Hedeker, Mermelstein and Demirtas 2008).
    censored : str, optional
        A column of "left", "right" or "none", which says whether the response is only a limit.
    nominal : str, optional
        Terms that move each threshold of an ordinal response by an amount of its own.
    priors : "default" or dict, optional
        PyMC distributions by term or part. Without priors, `fit` is maximum likelihood. The Notes
        give the names for the effects' parameters.
    missing : {"drop", "raise"}, default "drop"
        What to do about a row with a missing value.

    See Also
    --------
    GLM : Describes the families, and the arguments that the two models share.
    MMRM : A normal response with a covariance matrix for the visits.

    Notes
    -----
    **Effects in several parts.** The effects of the mean, the dispersion and the zero part are
    independent of each other. If the data show no excess zeros or no over-dispersion at all, that
    part is on its boundary, and the variances within it are reported as zero.

    **Differences from R.** The factor ``b`` nested in ``a`` is named ``a:b``, where lme4 writes
    ``b:a``. Effects in the dispersion of a normal response are on the log of the variance, so they
    are twice those of glmmTMB 1.1.14.

    **Variances that the design cannot determine.** A random slope with two visits has four variance
    parameters for three moments, and a factor that is both a term and a group leaves nothing for
    its variance to explain. The model finds this from the design alone, and names the parameters.
    If the likelihood is then flat, as it is for a normal response, the fit is reported as not
    converged. If only the family's shape or the priors separate the parameters, the fit gives an
    `InferenceWarning`.

    **Splines.** A penalised ``s()`` term is one more variance component, which is chosen by the
    restricted likelihood. ``basis="truncated"`` gives the quadratic truncated-power spline of
    Ruppert, Wand and Carroll (2003). Under ``method="ml"`` the smoothness is then held, ``llf`` is
    the likelihood at the fitted curves, and the AIC counts their effective parameters. The
    restricted likelihood of a nearly polynomial curve can have a second maximum at no variance, so
    the search tries that too and reports the higher. A spline in the dispersion or the zero part
    takes its smoothness from its marginal likelihood given the predicted effects.

    **Priors.** By default the standard deviations are half-normal and the correlation matrix is
    uniform. Both apply to a group term's columns once those are orthonormal, so the origin and
    units of a slope's variable do not matter. An uncentred slope therefore has a prior correlation
    with the intercept. Override them by ``"sd"``, ``"sd~Subject"``, ``"sd~zero~Subject"`` or a
    parameter's name, and likewise by ``"corr"`` for a term of two effects. All the priors of that
    term are then on your own scale.

    **Sampling.** `sample` draws the effects with the parameters. Each level's effects are
    standardised by their approximate posterior given the current variances and coefficients, so you
    need not choose between centred and non-centred forms. In ``idata`` they are named like
    ``Subject_effects``, beside ``group_sd`` and ``group_corr``.

    **LOO** leaves out whole subjects, with their effects integrated out by adaptive quadrature, so
    it compares with a `JointModel` of the same response. ``loo_by="row"`` leaves out single rows
    given the effects. With several grouping factors, ``loo_by`` may name any of them. By default it
    is the factor with the most levels, ignoring any that has a level for each row. The other
    factors' effects stay at their draws, so Pareto k is high if they are nested in it.

    **Size.** Time and memory are linear in the rows for one factor and for nested ones. With
    crossed factors, the largest is eliminated sparsely, which leaves a dense matrix over the
    effects of the others. Time grows with the cube of their number and memory with its square, and
    more than 17,320 are refused.

    References
    ----------
    Hedeker, D., Mermelstein, R. J. and Demirtas, H. (2008). An application of a mixed-effects
    location scale model for analysis of ecological momentary assessment (EMA) data. Biometrics 64,
    627-634.

    Laird, N. M. and Ware, J. H. (1982). Random-effects models for longitudinal data. Biometrics 38,
    963-974.

    Ruppert, D., Wand, M. P. and Carroll, R. J. (2003). Semiparametric Regression. Cambridge
    University Press.

    Examples
    --------
    Each subject has an intercept and a slope of their own.

    >>> data = bl.datasets.load("sleepstudy")
    >>> fit = bl.GLMM("Reaction ~ Days + (Days | Subject)", data).fit(method="reml")
    >>> print(fit.params[["Days", "sd~Subject|Days"]].round(2).to_dict())
    {'Days': 10.47, 'sd~Subject|Days': 5.92}

    Broods of grouse differ both in how often a chick has no ticks, and in how many the others have.

    >>> ticks, terms = bl.datasets.load("grouseticks"), "~ height + (1 | BROOD)"
    >>> model = bl.GLMM("TICKS " + terms, ticks, family="poisson", hurdle=terms)
    >>> model.fit(quadrature=15).variance_components().round(1)
                             estimate   se  lower  upper
    sd~BROOD|Intercept            1.1  0.1    0.9    1.3
    sd~zero~BROOD|Intercept       1.7  0.3    1.1    2.5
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
        points, effects = quadrature_option(points), self.groups.effects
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
        """Estimate the parameters, or find their posterior mode if the model has priors.

        Parameters
        ----------
        method : {"ml", "reml", "pql"}, default "ml"
            "ml" maximises the likelihood. "reml" integrates out the mean's coefficients too, which
            takes most of the downward bias from the variances; it does not apply to an ordinal
            model. "pql" is penalised quasi-likelihood (Breslow and Clayton 1993), which is biased
            for short binary clusters. Only "ml" takes priors.
        quadrature : int, default 1
            The number of points of adaptive Gauss-Hermite quadrature, under "ml". One point is
            Laplace's approximation, with the observed curvature, which is exact for a linear mixed
            model. More points need one factor with one effect, or one effect on each side of a
            hurdle.
        scale : float, optional
            Under "pql", what multiplies the variance of any family but the Gaussian and the gamma.
            By default it is estimated, as by ``glmmPQL``; 1 keeps the family's own variance.
        cov_type : {"model", "cr2"}, default "model"
            For a linear mixed model, "cr2" is the sandwich of Bell and McCaffrey (2002) over the
            levels of the outermost factor. It holds even if the group terms are wrong. It is
            refused with priors or crossed factors, and the variances keep their model-based errors.
        df : {"satterthwaite", "kenward_roger"}, optional
            By default the tests are z tests. For a linear mixed model under "reml", these give each
            test and interval of the mean its own degrees of freedom. "satterthwaite" uses the
            observed information and takes a variance of zero as known, as lmerTest does.
            "kenward_roger" uses the expected information and also enlarges the standard errors, as
            pbkrtest does (Kenward and Roger 1997). Both allow nested and crossed factors, weights,
            and a dispersion formula that has no group term.

        Returns
        -------
        GLMMFit
            The estimates, with their errors, tests and predicted effects.

        Warns
        -----
        BoundaryWarning
            If a variance is zero, or a correlation is 1 or -1. ``fit.boundary`` lists such
            parameters, and they have no standard error.
        ConvergenceWarning
            If no regular maximum was found. The fit's ``converged`` is then false.

        Notes
        -----
        The standard errors invert the Hessian over all parameters. In a linear mixed model, and
        under REML, those of the mean take the variances as known. A linear model's errors
        therefore equal nlme's, and can differ from glmmTMB's.

        ``llf`` keeps all its constants, so it compares across orders of quadrature and with a
        `GLM`. Restricted likelihoods compare only between models with the same columns in the mean,
        and ``bl.compare`` and ``bl.anova`` refuse others.

        **PQL** has no likelihood, so its ``llf``, ``aic`` and ``bic`` are NaN. It takes effects in
        the mean alone, and no ordinal, hurdle, censored, Student's t or Tweedie model. For families
        other than the Gaussian and the gamma, it holds any dispersion and zero part at their
        Laplace estimates.

        **When Laplace's approximation breaks down.** Under Student's t, or with effects in a
        zero-inflated part, a subject's responses can have two explanations. Two of four responses
        may be the outliers, or the other two; a run of zeros may be structural, or come from a low
        mean. That subject's effects then have a flat or two-peaked distribution, and the
        approximate likelihood grows without limit. This happens mostly with short series. The fit
        is reported as not converged, and says why. Use ``quadrature=25`` if the model has a single
        effect, and otherwise `sample`.

        References
        ----------
        Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear
        regression with multi-stage samples. Survey Methodology 28, 169-181.

        Breslow, N. E. and Clayton, D. G. (1993). Approximate inference in generalized linear mixed
        models. Journal of the American Statistical Association 88, 9-25.

        Kenward, M. G. and Roger, J. H. (1997). Small sample inference for fixed effects from
        restricted maximum likelihood. Biometrics 53, 983-997.

        Examples
        --------
        With 18 subjects in a balanced design, the slope has 17 degrees of freedom.

        >>> model = bl.GLMM("Reaction ~ Days + (Days | Subject)", bl.datasets.load("sleepstudy"))
        >>> print(round(model.fit(method="reml", df="kenward_roger").df["Days"], 1))
        17.0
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
        """Evaluate the log-likelihood, with the effects integrated out and with all constants.

        Parameters
        ----------
        params : mapping or sequence of float
            A value for each of ``fit.params``, by name or in their order.
        quadrature : int, default 1
            The number of points of adaptive quadrature, as for `fit`.

        Returns
        -------
        float
            The log-likelihood. It is never the restricted one.
        """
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
