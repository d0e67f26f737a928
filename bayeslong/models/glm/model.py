"""The generalised linear model."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from bayeslong._typing import Array, Frame
from bayeslong.core.graph import Graph
from bayeslong.core.priors import Priors
from bayeslong.design.table import Table
from bayeslong.engine.newton import Objective
from bayeslong.errors import DataError
from bayeslong.inference.estimate import Estimate
from bayeslong.models.glm import clusters
from bayeslong.models.glm.covariance import estimate_of
from bayeslong.models.glm.graph import build_graph
from bayeslong.models.glm.nesting import GLMNesting
from bayeslong.models.glm.profile import boundary_profile_limits
from bayeslong.models.glm.results import GLMFit
from bayeslong.regression.family_model import FamilyRows
from bayeslong.regression.model import RegressionModel


class GLM(RegressionModel):
    """A generalised linear model, perhaps with formulas for its dispersion and its zeros.

    The rows are independent. Each follows the `family`, with a parameter mu for which link(mu) = X
    beta + offset, and with a dispersion d whose log has a formula of its own.

    Parameters
    ----------
    formula : str
        The response and the terms of the mean, such as ``"y ~ dose + s(age)"``.
    data : pandas.DataFrame or polars.DataFrame
        A row for each observation.
    family : str, default "gaussian"
        The distribution of the response. The Notes list the families.
    link : str, optional
        "identity", "log", "inverse", "inverse_squared", "logit", "probit" or "cloglog". The default
        is the family's first in the Notes, as in R.
    trials : str, optional
        A column, or an expression of columns, among which the response counts the successes.
        ``cbind(successes, failures) ~ ...`` means the same. Rows of no trials are dropped. Without
        `trials`, a binomial response is 0 or 1, boolean, or one of two labels.
    offset : str, optional
        A column or an expression, such as ``"log(years)"``, that is added to the mean's predictor
        and to no other. ``offset(...)`` in the formula means the same.
    weights : str, optional
        A column or an expression of frequencies. Every result is that of repeating each row so
        often, except that ``nobs``, the knots of splines and the default priors go by rows. For
        precision weights, use ``dispersion="~ offset(-log(w))"``.
    zero_inflation : str, optional
        The terms of the logit of the probability of a structural zero, such as ``"~ 1"`` (Lambert
        1992). It applies to the discrete families that can be zero. Its coefficients are named
        ``zero~term``.
    hurdle : str, optional
        The terms of the logit of the probability of any zero, also named ``zero~term``. The family
        then describes the positive responses alone (Mullahy 1986). It applies to the Poisson and
        negative binomial, which are then truncated, and to the gamma, lognormal and inverse
        Gaussian. pscl's ``hurdle`` models the odds of a positive count, so its zero part has the
        opposite signs.
    dispersion : str, default "~ 1"
        The terms of log d, named ``dispersion~term``. For an ordinal response they are the terms of
        the log of the scale. Like the formulas of the mean and the zeros, it can hold ``s()``
        terms.
    censored : str, optional
        A column that holds "left" (the value is at most the response), "right" (at least the
        response) or "none". The codes -1, 1 and 0 mean the same, so 1 marks a censored row, unlike
        the event indicator of survival software. The family must be Gaussian (Tobin 1958) or
        lognormal.
    nominal : str, optional
        Terms that move each threshold of an ordinal response by an amount of its own (Peterson and
        Harrell 1990).
    priors : "default" or dict, optional
        PyMC distributions by term or part. Without priors, `fit` is maximum likelihood.
    missing : {"drop", "raise"}, default "drop"
        What to do about a row with a missing value.

    Raises
    ------
    DataError
        If a response is outside the family's range, as a fractional or negative count is; if
        successes exceed trials; or if a beta-binomial has only single trials.

    See Also
    --------
    GLMM : The same families, with random effects.
    GEE : Population-average effects for correlated rows.

    Notes
    -----
    The table gives each family's variance. The link models mu, which is the mean of the response
    except in the rows that write M for the mean. m is the number of trials.

    =========================== ==================================== =======================
    Family                      Variance                             Dispersion d
    =========================== ==================================== =======================
    gaussian                    d                                    the variance
    student_t                   d nu / (nu - 2)                      the squared scale
    gamma                       d mu^2                               1 / shape
    lognormal                   M^2 (exp(d) - 1)                     the variance of log y
    inverse_gaussian            d mu^3                               1 / shape
    tweedie                     d mu^p                               phi
    poisson                     mu
    negative_binomial           mu + d mu^2                          1 / theta of glm.nb
    nbinom1                     mu (1 + d)                           variance / mean - 1
    truncated_poisson           M (1 + mu - M)
    truncated_negative_binomial M (1 + mu + d mu - M)                1 / theta
    binomial                    m mu (1 - mu)
    beta_binomial               m mu (1 - mu) (1 + m d) / (1 + d)    1 / (a + b)
    beta                        mu (1 - mu) d / (1 + d)              1 / (a + b)
    quasipoisson                the scale times mu
    quasibinomial               the scale times m mu (1 - mu)
    =========================== ==================================== =======================

    At d = 0, the negative binomials become Poisson and the beta-binomial becomes binomial.
    "ordinal" and "multinomial" are the two further families. The links are these, with the default
    first.

    - Gaussian and Student's t: identity, log, inverse.
    - Gamma: inverse, log, identity.
    - Inverse Gaussian: inverse_squared, log, inverse, identity.
    - Tweedie: log, identity, inverse.
    - Lognormal and the truncated families: log.
    - The other counts: log, identity.
    - The binomial families: logit, probit, cloglog, log, identity.
    - Beta and ordinal: logit, probit, cloglog.

    **Beta.** The response must lie strictly between 0 and 1. A value of exactly 0 or 1 is refused,
    because moving it inwards would change the estimates.

    **Truncated counts.** The coefficients and their ratios describe mu, the rate that the counts
    would have if zeros could be seen. ``predict`` gives the mean of the counts that are seen,
    M = mu / (1 - P(0)), which is always above 1.

    **Lognormal.** log y is normal with mean log mu, so mu is the median and M = mu exp(d / 2). The
    coefficients are those of a Gaussian model of log y, but ``llf`` is on the scale of y, so the
    AIC compares with a gamma model's. glmmTMB links the mean instead, so its intercept differs.

    **Student's t** (Lange, Little and Taylor 1989) **and Tweedie** (Dunn and Smyth 2005). Each
    estimates one more parameter, which ``fit.shape`` gives: the degrees of freedom nu, or the power
    p between 1 and 2. The standard errors allow for its estimation. When nu is 2 or less there is
    no variance, and so no Pearson residual. When it is 1 or less there is no mean either, and
    ``predict`` gives the median.

    **Quasi-likelihood** (Wedderburn 1974). The estimates are those of the Poisson or the binomial,
    and their errors are multiplied by the root of Pearson's dispersion, ``fit.scale``. The
    responses may be fractions. There is no distribution, so ``llf`` and ``aic`` are NaN, and
    simulation, quantile residuals, profile intervals and posteriors are refused. Compare two fits
    with ``bl.anova(smaller, larger, "f")``.

    **Censoring.** The coefficients, ``predict`` and ``simulate`` describe the true values, not the
    recorded ones. Limits may differ between rows. But a bootstrap, the Cramér-von Mises test and
    posterior predictive checks must censor simulated values as the data were censored, so they need
    one lower and one upper limit for all rows. Without that, the first two are refused and the last
    is left out.

    **Ordinal** (McCullagh 1980). P(Y <= k) = F((threshold_k - eta) / scale), where F is the inverse
    link and eta is the formula's predictor. The thresholds replace the intercept, and a positive
    coefficient moves responses towards the higher categories, as in R's ``clm`` and ``polr``. The
    response holds numbers or an ordered categorical. A term of `nominal` is added to the
    thresholds, so its sign is opposite to the mean's. Its coefficients are named like
    ``threshold~1|2:trt``, and it is dropped from the mean, since the thresholds already span it. A
    numeric nominal term can make two thresholds cross. A warning says so if that happens in the
    fitted rows, and in any row where it happens the category between them is predicted as
    impossible.

    The formula of an ordinal scale has no intercept. ``check`` tests all the terms but splines
    together for proportional odds, and if that rejects, it names the terms at fault.

    **Multinomial.** Each category but the first has its own coefficients, named ``level~term``, for
    the log of its probability over the first's. The first is the lowest number, the first declared
    level, or the first label in alphabetical order. Each logit has its own curve for an ``s()``
    term, named like ``2~s(x)``.

    References
    ----------
    Dunn, P. K. and Smyth, G. K. (2005). Series evaluation of Tweedie exponential dispersion model
    densities. Statistics and Computing 15, 267-280.

    Lambert, D. (1992). Zero-inflated Poisson regression, with an application to defects in
    manufacturing. Technometrics 34, 1-14.

    Lange, K. L., Little, R. J. A. and Taylor, J. M. G. (1989). Robust statistical modeling using
    the t distribution. Journal of the American Statistical Association 84, 881-896.

    McCullagh, P. (1980). Regression models for ordinal data. Journal of the Royal Statistical
    Society B 42, 109-142.

    Mullahy, J. (1986). Specification and testing of some modified count data models. Journal of
    Econometrics 33, 341-365.

    Nelder, J. A. and Wedderburn, R. W. M. (1972). Generalized linear models. Journal of the Royal
    Statistical Society A 135, 370-384.

    Peterson, B. and Harrell, F. E. (1990). Partial proportional odds models for ordinal response
    variables. Applied Statistics 39, 205-217.

    Tobin, J. (1958). Estimation of relationships for limited dependent variables. Econometrica 26,
    24-36.

    Wedderburn, R. W. M. (1974). Quasi-likelihood functions, generalized linear models, and the
    Gauss-Newton method. Biometrika 61, 439-447.

    Examples
    --------
    A fifth of these children have a structural zero for their count of decayed teeth.

    >>> data = bl.datasets.load("dmft")
    >>> fit = bl.GLM("dmft ~ 1", data, family="poisson", zero_inflation="~ 1").fit()
    >>> round(fit.zero_probability, 4)
    0.2035

    Student's t finds heavy tails in these measurements of ozone.

    >>> air = bl.datasets.load("airquality")
    >>> round(bl.GLM("Ozone ~ Wind + Temp", air, family="student_t").fit().shape, 1)
    4.1
    """

    fit_class = GLMFit
    #: The caller's frame as it was, for a column of clusters. It is never saved.
    _snapshot: Frame | None = None
    nesting_class = GLMNesting
    _further_families = ("ordinal", "multinomial", "quasipoisson", "quasibinomial")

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
        self._snapshot = clusters.snapshot(data)

    def fit(self, *, cov_type: str = "model", groups: str | None = None) -> GLMFit:
        """Find the maximum-likelihood estimate, or the posterior mode if the model has priors.

        Parameters
        ----------
        cov_type : {"model", "robust", "cluster", "cr2"}, default "model"
            "model" trusts the family. "robust" is the sandwich, HC0. "cluster" is the sandwich over
            G clusters, times G / (G - 1). Those two use the normal distribution. "cr2" corrects the
            cluster sandwich for few clusters, and uses Student's t (Bell and McCaffrey 2002). It is
            refused if the estimate of the mean rests on more than a variance function, as with a
            zero part. The choice affects only Wald tests and intervals.
        groups : str, optional
            The column of clusters, for "cluster" and "cr2". It can be any column that the data had
            when the model was built. A saved or pickled model keeps only the columns of its
            formulas, so rebuild it to cluster by another.

        Returns
        -------
        GLMFit
            The estimates, with their errors, tests and predictions.

        Warns
        -----
        BoundaryWarning
            If the data do not need a part of the model, such as its zero inflation.
        ConvergenceWarning
            If no regular maximum was found. The fit's ``converged`` is then false.

        Notes
        -----
        **Standard errors.** Under ``cov_type="model"`` they are those that R gives for the same
        model.

        - The Poisson and binomial use the expected information, as ``glm`` does.
        - The Gaussian, gamma, lognormal, inverse Gaussian and quasi families use it too, with
          Pearson's dispersion and Student's t. But ``llf`` and ``dispersion`` are at the
          maximum-likelihood dispersion, so a gamma ``llf`` is slightly above R's ``logLik``.
        - The negative binomial uses the expected information for the mean, and the observed
          information for the dispersion, as ``glm.nb`` does.
        - Any other family, and any model with a zero part, censoring, a dispersion formula or
          priors, uses the observed information, as glmmTMB, ``zeroinfl``, ``survreg`` and ``clm``
          do.

        **CR2** is clubSandwich's ``vcovCR(type="CR2")``, with weights counted as repeated rows.
        Only the mean's coefficients are corrected, and the dispersion keeps its plain cluster
        sandwich. It is refused with priors.

        **Estimates on a boundary.** The data may show no over-dispersion or no excess zeros.
        Student's t may tend to the Gaussian, or the Tweedie to the gamma. That part's intercept is
        then minus infinity and its other coefficients are NaN. They have no errors, and
        ``fit.boundary`` lists them. The other estimates are those of the simpler model, but the AIC
        still counts the part. If this happens only in some rows, under a formula, the coefficients
        concerned are large stand-ins without errors, and the others hold.

        A declared category that no row has is a boundary too, where two thresholds coincide or one
        is infinite. ``fit.boundary`` lists the parameters concerned. They are left out of
        ``fit.params``, and the category is left out of the predictions.

        **Fits that do not converge.** The warning gives the cause, which is usually one of these.

        - A coefficient is infinite. That happens under separation, when a group is all zeros or
          wholly censored on one side, and when a hurdle has no zeros or its positive counts are all
          1. ``priors="default"`` gives a finite estimate.
        - A Tweedie power falls under 1.01, as it does for counts and rounded values; the scale of a
          t tends to zero; or a truncated negative binomial tends to the logarithmic series.
        - A fitted probability is 1 or a fitted mean is 0, under a log or identity link. The
          estimates are the maximum on that edge, where standard errors do not hold.

        **Several maxima.** A zero-inflated likelihood can have more than one. The fit tries a start
        with few structural zeros and one with all, and compares the simpler models unless the
        maximum is plainly inside. That search does not prove that the maximum is the highest.

        Time and memory are linear in the rows.

        References
        ----------
        Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear
        regression with multi-stage samples. Survey Methodology 28, 169-181.

        Examples
        --------
        A patient's four counts are correlated, which the model's own error ignores.

        >>> model = bl.GLM("y ~ lbase + trt", bl.datasets.load("epilepsy"), family="poisson")
        >>> print(round(model.fit().bse["trt"], 3))
        0.045
        >>> print(round(model.fit(cov_type="cr2", groups="subject").bse["trt"], 3))
        0.223
        """
        clusters.check_options(cov_type, groups)
        return self._fitted(cov_type=cov_type, groups=groups)

    @property
    def title(self) -> str:
        return f"GLM: {self.likelihood.title}"

    def _learn(self, table: Table) -> None:
        super()._learn(table)
        if self.user_priors is not None:
            self.require_distribution("A fit with priors")
        if self.likelihood.inflated and self.single_trials:
            matrix, offset = self.rows.matrices["mean"], self.rows.offsets["mean"]
            # Under irrational coefficients, distinct rows of the design have distinct predictors.
            irrational = np.sqrt(np.arange(2.0, 2 + matrix.shape[1]))
            patterns = len(np.unique((matrix * irrational).sum(axis=1) + offset))
            if len(self.designs["zero"].names) == 1 and patterns <= matrix.shape[1]:
                raise DataError(
                    "Every row has one trial and the mean can fit each group exactly, so a "
                    "structural zero cannot be told from a failure. Give trials=, or leave out "
                    "zero_inflation."
                )
        self.rows.spare_memory()

    def rebuilt(self, formula: str | None = None, **options: Any) -> Self:
        twin = super().rebuilt(formula, **options)
        twin._snapshot = self._snapshot
        return twin

    def objective(self) -> Objective:
        return self.arrays().objective(self.likelihood)

    def _warm(self, start: Estimate) -> dict[str, Array]:
        """The working coordinates of those parts of `start` that are off the boundary."""
        layout = self.layout
        point, edge = layout.split(layout.working(start.finite)), set(start.boundary)
        return {name: point[name] for name, x in layout.parts.items() if edge.isdisjoint(x.names)}

    def find_estimate(
        self, priors: Priors | None, start: Estimate | None, **options: Any
    ) -> Estimate:
        """A refit has the model's own errors, since nothing reads those of a replicate."""
        cov_type = options.get("cov_type", "model") if start is None else "model"
        codes = None
        if cov_type in ("cluster", "cr2"):
            codes = clusters.cluster_codes(options["groups"], self.table, self._snapshot)
        maximum = self._fixed_maximum(priors, None if start is None else self._warm(start))
        estimate = estimate_of(maximum, self.arrays(), self.observations, cov_type, codes)
        estimate = self._on_boundary(estimate, maximum.likelihood)
        return replace(estimate, private={} if codes is None else {"clusters": codes})

    def profile_limits(self, estimate: Estimate, name: str, cutoff: float) -> tuple[float, float]:
        self.require_distribution("A profile interval")
        optional = self.likelihood.optional
        if not optional or self.fit_priors is not None:
            return super().profile_limits(estimate, name, cutoff)
        objective = self.objective()
        return boundary_profile_limits(self.layout, objective, estimate, name, cutoff, optional)

    def draw_responses(
        self, estimate: Estimate, rows: FamilyRows, rng: np.random.Generator
    ) -> Array:
        self.require_distribution("A simulated response")
        return self.distribution(estimate, rows).draw(rng)

    def _build(self, graph: Graph) -> None:
        self.require_distribution("A posterior")
        build_graph(self, graph)
