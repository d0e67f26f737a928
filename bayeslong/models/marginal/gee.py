"""Generalised estimating equations."""

from typing import Any

from bayeslong._messages import warn
from bayeslong._options import choose, positive
from bayeslong._typing import Frame
from bayeslong.core.priors import Priors
from bayeslong.errors import InferenceWarning, OptionError
from bayeslong.inference import cr2
from bayeslong.inference.estimate import Estimate
from bayeslong.models.marginal.estimation import (
    COV_TYPES,
    gee_estimate,
    require_subjects,
    solve,
    with_dispersion,
)
from bayeslong.models.marginal.model import DEGENERATE, MarginalModel
from bayeslong.models.marginal.nesting import MarginalNesting
from bayeslong.models.marginal.posterior import POSTERIOR
from bayeslong.models.marginal.results import GEEFit

_AS_IN_STATSMODELS = {"naive": "model", "bias_reduced": "bias_corrected"}


class GEE(MarginalModel):
    """Population-average regression by generalised estimating equations (Liang and Zeger 1986).

    The mean has link(mu) = X beta + offset, and the variance is a scale times v(mu). The estimate
    solves ::

        sum over subjects of D_i' V_i^-1 (y_i - mu_i) = 0,

    where D_i = d mu_i / d beta, and V_i has the working correlation. The estimate and its robust
    errors are valid even if the variance and the correlation are wrong.

    Parameters
    ----------
    formula : str
        The response and the terms of the mean, such as ``"y ~ dose + s(time)"``. A spline gets its
        smoothness from the working model, and its penalty counts as information in every
        covariance.
    data : pandas.DataFrame or polars.DataFrame
        A row for each visit, in any order.
    subject : str
        The column that identifies the independent units.
    time : str, optional
        A column of numbers, dates, durations or ordered labels. Without it, a subject's rows are
        successive visits.
    spacing : float, duration or "rank", optional
        The length of one lag. By default it is the step of the times' common grid, so a missed
        visit leaves a gap. "rank" counts visits, as irregular times need.
    family : str, default "gaussian"
        The variance function: "gaussian", "poisson", "binomial", "gamma" or "inverse_gaussian". A
        scale is always estimated. Only the mean and the variance are modelled, so "poisson" takes
        any amounts of 0 or more, and "binomial" takes proportions.
    link : str, optional
        "identity", "log", "inverse", "inverse_squared", "logit", "probit" or "cloglog", with any
        family. The default is the family's usual link.
    trials : str, optional
        A column, or an expression of columns, among which the response counts the successes.
    offset : str, optional
        A column or an expression, such as ``"log(years)"``, that is added to the mean's predictor.
    weights : str, optional
        A column or an expression, such as sampling weights or inverse probabilities of treatment.
        They are not frequencies: multiplying them all by a constant changes nothing.
    correlation : str or array_like, default "exchangeable"
        The working correlation: "exchangeable", "independence", "ar1", "ma1", "lag" (one parameter
        for each lag) or "unstructured" (one for each pair of times). A matrix fixes it. The matrix
        has a row and a column for each visit, in order of time, and each subject uses the part for
        their own visits.
    stationary : bool, default True
        False gives "ar1" and "exchangeable" the form that they have in Poisson counts whose means
        change over time (Nadarajah 2016).
    dispersion : str, optional
        The terms of the log of the scale, such as ``"~ arm"`` (Yan and Fine 2004). Their
        coefficients are named ``dispersion~term``. By default the scale is constant.
    dropout : str, optional
        The terms of a logistic model of staying for the next visit, such as ``"~ previous + arm"``,
        where ``previous`` is the last response seen. Each row is then weighted by one over its
        probability of being seen (Robins, Rotnitzky and Zhao 1995).
    priors : "default" or dict, optional
        PyMC distributions by term. A GEE has no likelihood, so priors, `sample`, `pymc_model` and
        ``fit.laplace()`` use the `EmpiricalLikelihood` with the same arguments.
    missing : {"drop", "raise"}, default "drop"
        What to do about a row with a missing value.

    See Also
    --------
    EmpiricalLikelihood : The same estimates, with intervals whose shape comes from the data.
    GLMM : Effects within a subject, and a likelihood.

    Notes
    -----
    **Time.** A lag is a number of steps on the times' common grid, and the summary states the step.
    Dates on the same day of each month count in months. If subjects enter at different points of
    the grid's cycle, each counts from their own first visit. With ``spacing="rank"`` or no `time`,
    a row that is dropped for a missing value leaves no gap.

    "exchangeable" and "independence" accept irregular times, and warn of a time that is repeated
    within a subject but use both rows. The other structures refuse both. For irregular times, pass
    ``spacing="rank"`` or round them to the schedule.

    **The working correlation.** With Pearson residuals r on N rows, the scale is sum(r^2) / N. Each
    correlation parameter is the mean of r_t r_u over its pairs of visits, divided by the scale.
    Neither is corrected for degrees of freedom. "ar1" and "ma1" use only the pairs that are one
    step apart. At lag l, "ar1" is then alpha^l, and "ma1" is zero beyond the first lag.

    Such an estimate need not be positive definite; an MA(1) correlation, for one, cannot go far
    above 0.5. The fit then raises an `EstimationError`, which gives the estimate and its allowed
    range or smallest eigenvalue. Choose another structure, since robust inference is valid under
    any.

    **Counts whose means change.** If each count inherits a share rho of earlier events, the
    correlation of visits u < t depends on their means. With ``stationary=False`` it is rho^(t - u)
    sqrt(mu_u / mu_t) under "ar1", and rho mu_1 / sqrt(mu_u mu_t) under "exchangeable", where mu_1
    is the mean at the subject's first visit. A visit cannot inherit more events than its mean
    allows, so rho is kept between 0 and 99% of that bound, and the summary says when it is held
    there. One subject whose mean falls steeply is enough for that. The gain in precision over the
    stationary form is small.

    **Weights.** As in geepack, each row's derivative and residual are multiplied by the root of its
    weight w. The scale becomes sum(w r^2) / sum(w), and a pair of visits counts towards the
    correlation by the product of its two weights. The weights are taken as known, and ``simulate``
    ignores them.

    **A formula for the scale.** Its coefficients solve the equations of a Poisson regression of the
    squared Pearson residuals, as in geepack's ``geese`` with ``sca.link = "log"``. Rows with a
    larger scale then count for less in the mean. These coefficients have plain sandwich errors
    whatever the ``cov_type``. Such a model has no empirical likelihood, so it cannot be sampled or
    given to SCAD, and ``check`` tests only its mean.

    **Dropout.** The robust errors allow for the estimated weights: each subject's term is replaced
    by its residual from a regression on the logistic model's scores. The other values of
    ``cov_type``, and bootstrap intervals, are refused. The summary states the largest weight, and
    the fit warns if it is above 20, since a few rows then decide the estimates.

    - Every subject must attend each visit from the first until leaving. A missed visit may be
      absent from the table or have a missing response. A return after one is an error.
    - In the formula of staying, a column that is the same for everyone at a visit, such as the
      time, is read at the visit that may be missed. Any other is read at the last visit seen.
    - A working correlation spans the whole schedule, so it needs the covariates of the missed
      visits. Each column must then be constant within a subject, or the same for everyone at a
      visit. For other covariates, use ``correlation="independence"``.

    **Other software.** geepack has the same scale, and the same exchangeable and unstructured
    correlations. These are the differences.

    - statsmodels and R's gee subtract the number of coefficients from the counts of pairs and rows.
      statsmodels reports a scale of 1 for the Poisson and the binomial, and has another estimator
      of the unstructured correlation.
    - geepack fits an AR(1) correlation to all pairs by least squares. statsmodels with
      ``grid=True``, and gee, agree with us on balanced data but ignore gaps.
    - With weights, geepack's model-based errors are ours over the root of the mean weight.
    - Our errors of ``dispersion~`` terms do not depend on the response's units. geepack's agree for
      the Gaussian variance. For the Poisson variance they change with the units, and differ from
      ours by a few percent.

    **Size.** Fitting is linear in the rows. "lag", "unstructured" and a fixed matrix also hold a
    matrix for each schedule of visits and a list of all pairs. Their memory grows with the square
    of a subject's visits, and their time with the cube. So does ``simulate`` for "ar1" and "ma1".

    References
    ----------
    Liang, K.-Y. and Zeger, S. L. (1986). Longitudinal data analysis using generalized linear
    models. Biometrika 73, 13-22.

    Nadarajah, T. (2016). Empirical Likelihood Based Longitudinal Studies. PhD thesis, Memorial
    University of Newfoundland.

    Robins, J. M., Rotnitzky, A. and Zhao, L. P. (1995). Analysis of semiparametric regression
    models for repeated outcomes in the presence of missing data. Journal of the American
    Statistical Association 90, 106-121.

    Yan, J. and Fine, J. (2004). Estimating equations for association structures. Statistics in
    Medicine 23, 859-874.

    Examples
    --------
    The odds of wheezing in children whose mothers smoke, against the others:

    >>> data = bl.datasets.load("ohio")
    >>> model = bl.GEE("resp ~ age + smoke", data, subject="id", time="visit", family="binomial")
    >>> model.fit().exponentiated(names="smoke").round(2)
           estimate  lower  upper
    smoke       1.3   0.92   1.85
    """

    fit_class = GEEFit
    nesting_class = MarginalNesting

    def __init__(
        self,
        formula: str,
        data: Frame,
        *,
        subject: str,
        time: str | None = None,
        spacing: Any = None,
        family: str = "gaussian",
        link: str | None = None,
        trials: str | None = None,
        offset: str | None = None,
        weights: str | None = None,
        correlation: Any = "exchangeable",
        stationary: bool = True,
        dispersion: str | None = None,
        dropout: str | None = None,
        priors: Any = None,
        missing: str = "drop",
    ) -> None:
        super().__init__(
            formula,
            data,
            priors=priors,
            missing=missing,
            subject=subject,
            time=time,
            spacing=spacing,
            family=family,
            link=link,
            trials=trials,
            offset=offset,
            weights=weights,
            correlation=correlation,
            stationary=stationary,
            dispersion=dispersion,
            dropout=dropout,
        )

    @property
    def title(self) -> str:
        return f"GEE: {self._variance_and_link}"

    def fit(self, *, cov_type: str = "robust", scale: float | None = None) -> GEEFit:
        """Solve the equations, or with priors find the mode of the empirical-likelihood posterior.

        Parameters
        ----------
        cov_type : {"robust", "cr2", "bias_corrected", "model"}, default "robust"
            "robust" is the sandwich. It is too small with few or uneven subjects, and the summary
            then says so. "cr2" corrects it, and has t and F tests (Bell and McCaffrey 2002).
            "bias_corrected" is the sandwich of Mancl and DeRouen (2001), with z tests. "model"
            trusts the variance and the correlation. statsmodels' names "bias_reduced" and "naive"
            work too. With priors or ``dropout``, only "robust" applies.
        scale : float, optional
            A known scale, such as 1, for ``cov_type="model"``.

        Returns
        -------
        GEEFit
            The estimates, with their errors, tests and working correlation.

        Raises
        ------
        EstimationError
            If the estimated working correlation is not positive definite, or if a sandwich is asked
            for and there are no more subjects than coefficients.

        Notes
        -----
        Under "cr2", which is clubSandwich's ``vcovCR(type="CR2")``, the weights divide the working
        covariance.

        References
        ----------
        Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear
        regression with multi-stage samples. Survey Methodology 28, 169-181.

        Mancl, L. A. and DeRouen, T. A. (2001). A covariance estimator for GEE with improved
        small-sample properties. Biometrics 57, 126-134.

        Examples
        --------
        The interaction rests on a few patients, so the correction enlarges its error.

        >>> data = bl.datasets.load("epilepsy")
        >>> model = bl.GEE("y ~ lbase * trt", data, subject="subject", family="poisson")
        >>> for cov_type in ("robust", "cr2"):
        ...     print(cov_type, round(model.fit(cov_type=cov_type).bse["lbase:trt"], 2))
        robust 0.19
        cr2 0.27
        """
        cov_type = choose("cov_type", _AS_IN_STATSMODELS.get(str(cov_type), cov_type), COV_TYPES)
        if scale is not None:
            scale = positive("scale", scale)
            if cov_type != "model":
                raise OptionError("The scale cancels in a sandwich. Use it with cov_type='model'.")
            if "dispersion" in self.designs:
                raise OptionError("scale= and dispersion= both set the scale. Leave out one.")
        if cov_type != "robust" and self.options.get("dropout") is not None:
            raise OptionError(
                f"cov_type={cov_type!r} does not allow for the estimated weights of dropout=. "
                "Use cov_type='robust', which does."
            )
        if cov_type != "robust" and self.fit_priors is not None:
            raise OptionError(
                f"cov_type={cov_type!r} does not apply with priors, where errors come from the "
                "posterior's curvature. Leave out one of the two."
            )
        return self._fitted(cov_type=cov_type, scale=scale)

    def find_estimate(
        self, priors: Priors | None, start: Estimate | None, **options: Any
    ) -> Estimate:
        if priors is not None:
            return self.empirical_estimate(priors, start)
        cov_type = options.get("cov_type", "robust")
        if cov_type != "model":
            require_subjects(self, "a robust covariance")
        solution, smoothed = solve(self, start)
        estimate = gee_estimate(self.mean_layout, solution, smoothed, **options)
        penalty, robust = smoothed.diagonal, cov_type == "robust"
        estimate = with_dispersion(estimate, self.layout, solution, penalty, robust)
        if not estimate.converged:
            return estimate
        estimate = self._with_dropout_doubts(estimate)
        if cov_type == "cr2":
            return cr2.with_cr2(
                estimate, self.mean_layout.transform, solution.cluster_blocks, penalty
            )
        if robust and self._is_degenerate(solution):
            doubt = (
                f"{DEGENERATE}, so some robust errors are too small. Remove that term, pool the "
                "level with another, or use cov_type='model'."
            )
            return estimate.with_doubts([doubt])
        if not robust or start is not None:
            return estimate
        remedy = "fit(cov_type='cr2')" if self.dropout is None else "an MMRM or a GLMM"
        return self._with_advice(estimate, solution, penalty, remedy)

    def _before_sampling(self) -> None:
        warn(
            f"A GEE has no likelihood, so sample() gives {POSTERIOR}. EmpiricalLikelihood gives "
            "the same draws without this notice.",
            InferenceWarning,
        )
