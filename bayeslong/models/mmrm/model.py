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
from bayeslong.models.mmrm.likelihood import MMRMLikelihood
from bayeslong.models.mmrm.nesting import MMRMNesting
from bayeslong.models.mmrm.pymc_graph import build_graph
from bayeslong.models.mmrm.results import MMRMFit
from bayeslong.models.mmrm.rows import MMRMRows
from bayeslong.models.mmrm.small_sample import DF_METHODS, with_small_sample
from bayeslong.models.mmrm.specification import MMRMSpecification
from bayeslong.plots import canvas


class MMRM(MMRMSpecification):
    """A mixed model for repeated measures: a linear mean, and one covariance matrix of the visits.

    Subject i is N(X_i b, V_i), where V_i holds the rows and columns of that matrix at the
    subject's visits. Its entries are sigma_j sigma_k rho_jk. Every response is used, so the fit is
    valid if visits are missed at random given the responses that were seen.

    Parameters
    ----------
    formula : str
        The response and the terms of the mean, such as ``"y ~ baseline + arm * visit"``. Group
        terms on the subject, such as ``(1 + week | id)``, add Z D Z' to V_i.
    data : DataFrame
        A pandas or polars frame with at most one row for each subject and visit, in any order.
    subject : str
        The column that identifies a subject.
    time : str
        The column of numbers, dates, or visit labels in the order of their categories.
    covariance : str, default "unstructured"
        What rho_jk is. A lag counts positions in the ordered list of all the visits.

        - "unstructured": free, with a variance for each visit.
        - "ar1": rho to the power of the lag.
        - "toeplitz": one for each lag.
        - "exchangeable": the same for all pairs.
        - "antedependence": the product of the correlations of the adjacent visits from j to k.
        - "exponential": exp(-distance in time / range). The times may be irregular.
        - "independence": zero.
    heterogeneous : bool, default False
        Whether each visit has its own variance.
    group : str, optional
        A subject-level column, each of whose values has its own covariance parameters.
    weights : str, optional
        A column or expression of precisions: sigma_j is divided by the root of the row's weight.
    priors : None, "default" or dict, default None
        With priors, ``fit`` gives the posterior mode. A dict holds PyMC distributions by term, by
        "sd", "corr" or "range", or by a parameter's name.
    missing : {"drop", "raise"}, default "drop"
        What to do about rows with a missing value.

    References
    ----------
    Jennrich and Schluchter (1986); Mallinckrodt, Lane, Schnell, Peng and Mancuso (2008).

    Examples
    --------
    >>> import bayeslong as bl
    >>> data = bl.datasets.load("fev")
    >>> fit = bl.MMRM("FEV1 ~ ARMCD * AVISIT", data, subject="USUBJID", time="AVISIT").fit()
    >>> fit.covariance().shape
    (4, 4)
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
        """Estimate the parameters, or find their posterior mode if the model was given priors.

        Parameters
        ----------
        method : {"reml", "ml"}, optional
            Restricted or ordinary maximum likelihood. The default is "reml", or "ml" with priors.
        df : str, default "satterthwaite"
            The degrees of freedom of every test and interval of the mean. "kenward_roger" also
            enlarges the standard errors (Kenward and Roger 1997), and needs REML.
            "kenward_roger_linear" leaves out its term in the second derivatives of the covariance.
            "between_within" counts subjects or rows, less columns.
        cov_type : {"model", "robust", "cr2"}, default "model"
            "robust" is the sandwich by subject, and "cr2" corrects its bias. Both then have Bell
            and McCaffrey's (2002) form of Satterthwaite's degrees of freedom.

        Returns
        -------
        MMRMFit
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
        """The log-likelihood, not restricted, at `params`: by name, or in their order."""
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
