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
from bayeslong.models.marginal.model import DEGENERATE, MarginalModel, with_doubts
from bayeslong.models.marginal.nesting import MarginalNesting
from bayeslong.models.marginal.posterior import (
    POSTERIOR,
)
from bayeslong.models.marginal.results import GEEFit
from bayeslong.results.posterior import Posterior

_AS_IN_STATSMODELS = {"naive": "model", "bias_reduced": "bias_corrected"}


class GEE(MarginalModel):
    """Population-average regression by generalised estimating equations (Liang and Zeger 1986).

    The mean is mu = link^-1(X beta + offset) and the variance is scale * v(mu). The estimate solves

        sum over subjects of D_i' V_i^-1 (y_i - mu_i) = 0,

    where D_i = d mu_i / d beta and V_i has the working correlation. The estimate and its robust
    errors are valid even if the variance and the correlation are wrong.

    A GEE has no likelihood. `sample`, `pymc_model`, ``fit.laplace()`` and a fit with `priors` use
    the posterior of the `EmpiricalLikelihood` with the same arguments.

    Parameters
    ----------
    formula : str
        The response and the terms of the mean, such as ``"y ~ dose + s(time)"``.
    data : DataFrame
        A pandas or polars frame with one row for each visit, in any order.
    subject : str
        The column that identifies a subject.
    time : str, optional
        A column of numbers, dates or ordered labels. Without it, a subject's rows are successive
        visits.
    spacing : number, duration or "rank", optional
        The length of one lag. By default it is the step of the times' common grid, so a missed
        visit leaves a gap; "rank" counts visits, as irregular times need.
    family : str, default "gaussian"
        The variance function: "gaussian", "poisson", "binomial", "gamma" or "inverse_gaussian".
        Only the mean and the variance are modelled, so "poisson" takes any amounts of 0 or more,
        and "binomial" takes proportions.
    link : str, optional
        "identity", "log", "inverse", "logit", "probit" or "cloglog"; the family's usual by default.
    trials, offset : str, optional
        A column or an expression of columns.
    weights : str, optional
        A column or an expression, such as sampling weights or inverse probabilities of treatment.
        As in geepack, a row's derivative and residual are each multiplied by the root of its
        weight. These are not frequencies: only their ratios matter.
    correlation : str or matrix, default "exchangeable"
        "exchangeable", "independence", "ar1", "ma1", "lag" (one parameter for each lag) or
        "unstructured" (one for each pair of times). A matrix, with a row for each visit in order
        of time, fixes the working correlation.
    stationary : bool, default True
        False gives "ar1" and "exchangeable" the form that they have in Poisson counts whose means
        change over time (Nadarajah 2016).
    dispersion : str, optional
        The terms of the log of the scale, such as ``"~ arm"`` (Yan and Fine 2004). Their
        coefficients join the parameters as ``dispersion~term``. By default the scale is constant.
    dropout : str, optional
        The terms of a logistic model of staying for the next visit, such as
        ``"~ previous + arm"``, where ``previous`` is the last response seen. Each row is then
        weighted by one over its probability of being seen (Robins, Rotnitzky and Zhao 1995).
    priors : str or dict, optional
        None, "default", or PyMC distributions by term.
    missing : {"drop", "raise"}, default "drop"
        "drop" rows with a missing value, or "raise" an error.

    Examples
    --------
    >>> import bayeslong as bl
    >>> data = bl.datasets.load("epilepsy")
    >>> model = bl.GEE("y ~ lbase + trt", data, subject="subject", time="period", family="poisson")
    >>> model.fit().converged
    True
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
        """Solve the equations, or find the empirical-likelihood posterior's mode if given priors.

        Parameters
        ----------
        cov_type : {"robust", "model", "cr2", "bias_corrected"}, default "robust"
            "robust" (the sandwich), "model" (which trusts the variance and the correlation),
            "cr2" (Bell and McCaffrey 2002), whose t and F tests hold with few or uneven subjects,
            or "bias_corrected" (Mancl and DeRouen 2001).
        scale : float, optional
            A known scale, such as 1, for the model-based covariance.

        Returns
        -------
        GEEFit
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
            return with_doubts(estimate, [doubt])
        if not robust or start is not None:
            return estimate
        remedy = "fit(cov_type='cr2')" if self.dropout is None else "an MMRM or a GLMM"
        return self._with_advice(estimate, solution, penalty, remedy)

    def sample(self, *args: Any, **options: Any) -> Posterior:
        """Sample the empirical-likelihood posterior, as `EmpiricalLikelihood.sample` does."""
        warn(
            f"A GEE has no likelihood, so sample() gives {POSTERIOR}. EmpiricalLikelihood gives "
            "the same draws without this notice.",
            InferenceWarning,
        )
        return super().sample(*args, **options)
