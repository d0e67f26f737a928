"""The mixed model for repeated measures."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import listing
from bayeslong._options import choose, flag
from bayeslong._typing import Array, Frame
from bayeslong.core.graph import Graph
from bayeslong.core.layout import parameter_vector
from bayeslong.core.priors import Priors
from bayeslong.covariance.factors import SubjectCovariances
from bayeslong.covariance.shared_density import linked_whiten, subject_covariances
from bayeslong.errors import OptionError
from bayeslong.inference.estimate import Estimate
from bayeslong.models.mmrm import priors as covariance_priors
from bayeslong.models.mmrm import profile
from bayeslong.models.mmrm.estimate import model_based_estimate
from bayeslong.models.mmrm.fitting import MMRMFitter
from bayeslong.models.mmrm.graph import build_graph
from bayeslong.models.mmrm.likelihood import MMRMLikelihood
from bayeslong.models.mmrm.nesting import MMRMNesting
from bayeslong.models.mmrm.results import MMRMFit
from bayeslong.models.mmrm.rows import MMRMRows
from bayeslong.models.mmrm.small_sample import DF_METHODS, with_small_sample
from bayeslong.models.mmrm.specification import MMRMSpecification
from bayeslong.plots import canvas


class MMRM(MMRMSpecification):
    """A mixed model for repeated measures: a linear mean, and one covariance matrix of the visits.

    Subject i is N(X_i beta, V_i), where V_i holds the rows and columns of that matrix at the
    subject's visits. Its entries are sigma_j sigma_k rho_jk (Jennrich and Schluchter 1986). Every
    response is used, so the fit is valid if visits are missed at random given the responses that
    were seen (Mallinckrodt, Lane, Schnell, Peng and Mancuso 2008).

    Parameters
    ----------
    formula : str
        The response and the terms of the mean, such as ``"y ~ baseline + arm * visit"``. Group
        terms on the subject, such as ``(1 + week | id)``, add Z D Z' to V_i, as in nlme's ``lme``.
    data : pandas.DataFrame or polars.DataFrame
        At most one row for each subject and visit, in any order.
    subject : str
        The column that identifies a subject.
    time : str
        The column of visits, which holds numbers, dates or labels.
    covariance : str, default "unstructured"
        The form of rho_jk, with the name of one of its parameters in ``fit.params``.

        - "unstructured": free, with a variance for each visit; ``corr~VIS1,VIS2``.
        - "ar1": rho to the power of the lag; ``corr~lag 1``.
        - "toeplitz": free for each lag; ``corr~lag 2``.
        - "exchangeable": the same for all pairs; ``corr~any pair``.
        - "antedependence": the product of the correlations of the adjacent visits from j to k;
          ``corr~VIS1,VIS2``.
        - "exponential": exp(-distance in time / range); ``range~time``.
        - "independence": zero.
    heterogeneous : bool, default False
        Whether each visit has its own sigma, named like ``sd~VIS1``. Otherwise there is one,
        ``sd~residual``.
    group : str, optional
        A subject-level column, such as the arm, each of whose values has its own covariance
        parameters.
    weights : str, optional
        A column or an expression of precisions: sigma_j is divided by the root of the row's weight.
        The weights of a `GLM` or a `GLMM`, by contrast, count repeated rows.
    priors : "default" or dict, optional
        PyMC distributions by term, by "sd", "corr" or "range", or by a parameter's name. With
        priors, `fit` gives the posterior mode.
    missing : {"drop", "raise"}, default "drop"
        What to do about a row with a missing value.

    See Also
    --------
    JointModel : Formulas for the variance and the correlation, which suit irregular visits.
    GLMM : Random effects for other families, and for nested or crossed factors.

    Notes
    -----
    **The order of the visits.** A lag counts positions in the ordered list of the visits that have
    a response, even if the times are numbers. A visit that one subject missed still counts. Only
    "exponential" uses the distance in time. Labels follow the order of their categories, and plain
    text such as "week 2" and "week 12" is ordered by its numbers. For other text, a structure that
    depends on the order asks you to declare it with ``pandas.Categorical``. The summary shows the
    order that was used.

    **What the data must hold.** An unstructured covariance needs every pair of visits to be seen
    together in some subject of each group, and a Toeplitz one needs every lag. The error names the
    visits that are missing. A random intercept cannot go with an unstructured, Toeplitz or
    exchangeable covariance that already contains it.

    **Parameters.** An unstructured matrix is built from the hyperspherical angles of the
    `JointModel`, so it is always positive definite. In R's mmrm the first six structures are
    ``us``, ``ar1``, ``toep``, ``cs``, ``ad`` and ``sp_exp``, with a final ``h`` for the
    heterogeneous ones. mmrm and nlme report an exponential's rho, which is exp(-1 / range).

    **Priors.** By default a sigma is half-normal, and an unstructured correlation matrix is
    uniform. The correlations of an unstructured or Toeplitz matrix constrain each other, so they
    take no priors of their own.

    References
    ----------
    Jennrich, R. I. and Schluchter, M. D. (1986). Unbalanced repeated-measures models with
    structured covariance matrices. Biometrics 42, 805-820.

    Mallinckrodt, C. H., Lane, P. W., Schnell, D., Peng, Y. and Mancuso, J. P. (2008).
    Recommendations for the primary analysis of continuous endpoints in longitudinal clinical
    trials. Drug Information Journal 42, 303-319.

    Examples
    --------
    The effect of treatment at each of four visits:

    >>> data = bl.datasets.load("fev")
    >>> fit = bl.MMRM("FEV1 ~ ARMCD * AVISIT", data, subject="USUBJID", time="AVISIT").fit()
    >>> effect = fit.means("ARMCD", by="AVISIT").contrast("control")
    >>> effect.frame[["AVISIT", "estimate", "se"]].round(2)
      AVISIT  estimate    se
    0   VIS1      4.47  1.11
    1   VIS2      4.20  0.90
    2   VIS3      3.64  0.78
    3   VIS4      4.97  1.73
    """

    fit_class = MMRMFit
    nesting_class = MMRMNesting

    def __init__(
        self,
        formula: str,
        data: Frame,
        *,
        subject: str,
        time: str,
        covariance: str = "unstructured",
        heterogeneous: bool = False,
        group: str | None = None,
        weights: str | None = None,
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
            covariance=covariance,
            heterogeneous=flag("heterogeneous", heterogeneous),
            group=group,
            weights=weights,
        )

    def fit(
        self, *, method: str | None = None, df: str = "satterthwaite", cov_type: str = "model"
    ) -> MMRMFit:
        """Estimate the parameters, or find their posterior mode if the model has priors.

        Parameters
        ----------
        method : {"reml", "ml"}, optional
            Restricted or ordinary maximum likelihood. The default is "reml", or "ml" with priors.
            Restricted likelihoods compare only between fits with the same mean.
        df : str, default "satterthwaite"
            How every test and interval of the mean allows for the estimated covariance.

            - "satterthwaite" takes the degrees of freedom from the uncertainty of each contrast's
              variance (Satterthwaite 1946).
            - "kenward_roger" also enlarges the standard errors, and scales the F of a joint test
              (Kenward and Roger 1997). It needs REML and ``cov_type="model"``.
            - "kenward_roger_linear" is the same, without the term in the second derivatives of the
              covariance.
            - "between_within" counts the subjects, or the rows within subjects, less their columns.
        cov_type : {"model", "robust", "cr2"}, default "model"
            "robust" is the sandwich by subject, which does not rely on the covariance but is too
            small with few subjects. "cr2" corrects that bias. Both then have Bell and McCaffrey's
            (2002) form of Satterthwaite's degrees of freedom.

        Returns
        -------
        MMRMFit
            The estimates, with their errors, tests and covariance matrix.

        Notes
        -----
        **Kenward and Roger's two forms** coincide for an unstructured covariance, and for Toeplitz
        and exchangeable ones with a single sigma. For the other structures, "kenward_roger" takes
        its second derivatives in the variances and correlations. An exponential's correlation is
        then that of one unit of time, or of the median gap between visits if that is shorter. The
        term is unreliable where those parameters are poorly determined, as often beside random
        effects, so the fit warns if it changes a standard error by over 15%.

        "kenward_roger_linear" is mmrm's "Kenward-Roger-Linear". mmrm's default form takes the
        second derivatives in its optimiser's parameters, so its errors differ from ours. Neither of
        our forms has been compared with SAS. Both use the observed information, as mmrm does. A
        `GLMM` uses the expected information, as pbkrtest does, so the degrees of freedom of the
        same model can differ by a few percent between the two.

        **What is taken as known.** The degrees of freedom take as known the smoothness of a spline,
        and any parameter on its boundary, such as a variance of zero. Such a parameter has no
        interval.

        With too few complete subjects, an unstructured likelihood has no maximum. The fit is then
        marked as not converged and has no p-values, so choose a simpler structure.

        Under "cr2", which is clubSandwich's ``vcovCR(type="CR2")``, the weights divide the working
        covariance.

        ``aic`` counts the mean's coefficients as well as the covariance's parameters, as nlme does.
        mmrm counts only the latter.

        References
        ----------
        Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear
        regression with multi-stage samples. Survey Methodology 28, 169-181.

        Kenward, M. G. and Roger, J. H. (1997). Small sample inference for fixed effects from
        restricted maximum likelihood. Biometrics 53, 983-997.

        Satterthwaite, F. E. (1946). An approximate distribution of estimates of variance
        components. Biometrics Bulletin 2, 110-114.

        Examples
        --------
        >>> data = bl.datasets.load("fev")
        >>> model = bl.MMRM("FEV1 ~ ARMCD * AVISIT", data, subject="USUBJID", time="AVISIT")
        >>> model.fit(df="kenward_roger").anova().round(2)
                      statistic   df  df_denominator  pvalue
        term
        ARMCD             40.61  1.0          174.68    0.00
        AVISIT           133.06  3.0          149.61    0.00
        ARMCD:AVISIT       0.26  3.0          149.58    0.86
        """
        usual = "reml" if self.user_priors is None else "ml"
        method = usual if method is None else choose("method", method, ("reml", "ml"))
        choose("df", df, DF_METHODS)
        choose("cov_type", cov_type, ("model", "robust", "cr2"))
        if method == "reml" != usual:
            raise OptionError(
                "method='reml' takes no priors. Use method='ml' for the posterior mode, or build "
                "the model with priors=None."
            )
        if df.startswith("kenward_roger") and (method, cov_type) != ("reml", "model"):
            raise OptionError(
                f"df={df!r} corrects the model-based errors of a REML fit, so it cannot go with "
                f"method={method!r} and cov_type={cov_type!r}. Use df='satterthwaite'."
            )
        return self._fitted(method=method, df=df, cov_type=cov_type)

    def covariance_priors(self, priors: Priors | None) -> covariance_priors.CovariancePriors:
        """The priors of `parameters`, among which are those that the user chose in `priors`."""
        scale, learned = self.layout.parts["mean"].scale, self.learned
        scales = scale * np.sqrt(learned["mean_weight"]), scale, learned["gap"]
        chosen = {} if priors is None else priors.chosen
        return covariance_priors.CovariancePriors(self.parameters, scales, chosen)

    @cached_property
    def priors(self) -> Priors:
        given = covariance_priors.expanded(self.user_priors, self.parameters)
        priors = Priors(given, self.layout, self.covariance_priors(None).default_texts())
        self.covariance_priors(priors)  # so that one on the wrong range is refused at once
        return priors

    def find_estimate(
        self, priors: Priors | None, start: Estimate | None, **options: Any
    ) -> Estimate:
        """It never needs a `start`, since the residuals' own covariance is as good a one."""
        fitter = MMRMFitter(self, options.get("method") == "reml", priors)
        maximum = fitter.maximum()
        estimate = model_based_estimate(fitter, maximum)
        df, cov_type = options.get("df", "satterthwaite"), options.get("cov_type", "model")
        return with_small_sample(fitter, maximum, estimate, df, cov_type)

    def loglike(self, params: Any) -> float:
        """Evaluate the log-likelihood, with all its constants.

        Parameters
        ----------
        params : mapping or sequence of float
            A value for each of ``fit.params``, by name or in their order.

        Returns
        -------
        float
            The log-likelihood. It is never the restricted one.
        """
        size, parameters = len(self.layout.names), self.parameters
        params = np.nan_to_num(parameter_vector(params, self.layout.names + parameters.names))
        values, (_, serial, _) = parameters.values(params), self.form.slices
        low, high = self.form.structure.bounds
        free = np.array([self.form.structure.free(x) for x in values[:, serial]])
        signs = np.where(parameters.is_correlation, 1 - np.abs(params[size:]), params[size:])
        if (signs < 0).any() or not ((low <= free) & (free <= high)).all():
            raise OptionError(
                f"In params, {listing(parameters.names, 6)} do not give a covariance matrix. "
                "Standard deviations must be positive, and the correlations positive definite."
            )
        likelihood = MMRMLikelihood(self.rows, self.y)
        return float(likelihood.score(self.layout.working(params[:size]), values)[0])

    def profile_limits(self, estimate: Estimate, name: str, cutoff: float) -> tuple[float, float]:
        return profile.limits(self, estimate, name, cutoff)

    def predict_rows(self, estimate: Estimate, rows: MMRMRows, **options: Any) -> Array:
        matrix, offset = rows.mean
        return matrix @ estimate.finite[: matrix.shape[1]] + offset

    def covariances(self, estimate: Estimate, rows: MMRMRows) -> SubjectCovariances:
        entries = rows.entries(self.parameters.values(estimate.finite))
        return subject_covariances(rows.patterns, entries, rows.weights)

    def whitened_residuals(self, estimate: Estimate) -> Array:
        """By each pattern's factor, which spares the subjects' own."""
        rows, entries = self.rows, self.rows.entries(self.parameters.values(estimate.finite))
        residuals = (self.y - self.predict_rows(estimate, rows))[rows.panel.order]
        weighted = (residuals * np.sqrt(rows.weights))[:, None]
        return linked_whiten()(entries, weighted, *rows.patterns.layout)[0][:, 0]

    def mean_profile(self) -> tuple[pd.Index, Array, Array]:
        """Times, and the averages of the mean's matrix and offset over the fitted rows at each."""
        panel, (matrix, offset) = self.rows.panel, self.rows.mean
        columns = np.column_stack([panel.unsort(panel.times), offset, matrix])
        averages = np.array([columns[rows].mean(axis=0) for rows in canvas.bins(columns[:, 0])])
        return pd.Index(averages[:, 0], name=self.time), averages[:, 2:], averages[:, 1]

    def curve_draws(self, template: Estimate, params: Array) -> dict[str, tuple[pd.Index, Array]]:
        curves = super().curve_draws(template, params)
        if self.stored_table is None:
            return curves
        times, matrix, offset = self.mean_profile()
        return {"Mean": (times, params[:, : matrix.shape[1]] @ matrix.T + offset), **curves}

    def _build(self, graph: Graph) -> None:
        build_graph(self, graph)
