"""The empirical likelihood of a marginal model's estimating equations."""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from bayeslong._messages import warn
from bayeslong._options import choose, flag
from bayeslong._typing import Frame
from bayeslong.core.estimation import penalty_diagonal
from bayeslong.core.layout import parameter_vector
from bayeslong.core.priors import Priors
from bayeslong.errors import InferenceWarning
from bayeslong.inference.estimate import Estimate
from bayeslong.models.marginal.empirical_results import VARIANTS, EmpiricalLikelihoodFit
from bayeslong.models.marginal.gee import GEE
from bayeslong.models.marginal.model import MarginalModel
from bayeslong.models.marginal.nesting import EmpiricalNesting
from bayeslong.models.marginal.posterior import POSTERIOR
from bayeslong.models.marginal.profile import RatioSurface, surface_of
from bayeslong.results.signatures import documented_like


@documented_like(GEE)
class EmpiricalLikelihood(MarginalModel):
    """The estimates of a GEE, with tests and intervals whose shape comes from the data.

    Subject i adds a term g_i(beta) to the equations of the `GEE` with the same arguments. For k
    subjects, the likelihood ratio at beta is the largest product of the k p_i, over probabilities
    p_i with sum p_i g_i(beta) = 0. Minus twice its log is approximately chi-square (Qin and Lawless
    1994; Nadarajah 2016).

    Parameters
    ----------
    subject : str
        The column that identifies the independent units. There must be more of them than
        coefficients.
    variant : {"plain", "adjusted", "extended"}, default "plain"
        The form of the statistic, which the Notes describe.
    reestimate : bool, default False
        Whether tests and intervals estimate the working correlation anew at each beta. By default
        it stays at its GEE estimate.
    priors : "default" or dict, optional
        PyMC distributions by term. With priors, `fit` gives the posterior mode.

    See Also
    --------
    GEE : Describes the arguments that the two models share.

    Notes
    -----
    **Variants.** The "plain" statistic gives the narrowest intervals, and is infinite where zero is
    outside the convex hull of the g_i. The "adjusted" one (Chen, Variyath and Abraham 2008) is
    bounded: by 7.3 for 10 subjects, and by 39.1 for 59. A limit of its interval is infinite if the
    statistic never reaches the cut-off. The "extended" one (Tsao and Wu 2013) is finite and
    unbounded. Its intervals are the plain ones, stretched by 1 + cut-off / (2 k).

    **Profiles.** The statistic is not convex, so its minimum over the other coefficients is
    followed outwards from the estimate, and an interval ends where that first reaches the cut-off.
    Far from the estimate the adjusted statistic can fall again. Its tests of distant values are
    then conservative, and the result says so. With strongly over-dispersed counts and few subjects
    the intervals are too short, though less so than robust Wald intervals.

    **The posterior.** `sample`, `pymc_model`, ``fit.laplace()`` and `priors` use the plain
    empirical likelihood times proper priors (Lazar 2003), with the working correlation held. That
    is so for every variant, because the adjusted likelihood has a positive floor, on which most of
    a posterior would lie. The likelihood is not a product of densities, so there is no LOO and no
    posterior predictive check.

    References
    ----------
    Chen, J., Variyath, A. M. and Abraham, B. (2008). Adjusted empirical likelihood and its
    properties. Journal of Computational and Graphical Statistics 17, 426-443.

    Lazar, N. A. (2003). Bayesian empirical likelihood. Biometrika 90, 319-326.

    Nadarajah, T. (2016). Empirical Likelihood Based Longitudinal Studies. PhD thesis, Memorial
    University of Newfoundland.

    Qin, J. and Lawless, J. (1994). Empirical likelihood and general estimating equations. The
    Annals of Statistics 22, 300-325.

    Tsao, M. and Wu, F. (2013). Empirical likelihood on the full parameter space. The Annals of
    Statistics 41, 2176-2196.

    Examples
    --------
    The interval need not be symmetric about the estimate.

    >>> data = bl.datasets.load("epilepsy")
    >>> model = bl.EmpiricalLikelihood("y ~ lbase + trt", data, subject="subject", family="poisson")
    >>> fit = model.fit()
    >>> print(round(fit.params["lbase"], 2))
    1.18
    >>> fit.conf_int(names="lbase").round(2)
           lower  upper
    lbase   0.89    1.4
    """

    fit_class = EmpiricalLikelihoodFit
    nesting_class = EmpiricalNesting
    response_caches: ClassVar[tuple[str, ...]] = (
        *MarginalModel.response_caches,
        "_surface_without_priors",
    )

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
        dropout: str | None = None,
        variant: str = "plain",
        reestimate: bool = False,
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
            dropout=dropout,
            variant=choose("variant", variant, VARIANTS),
            reestimate=flag("reestimate", reestimate),
        )

    @property
    def title(self) -> str:
        return f"{VARIANTS[self.options['variant']].capitalize()}: {self._variance_and_link}"

    def facts(self) -> dict[str, str]:
        facts = super().facts()
        facts["Working correlation"] += "; re-estimated at each point" * self.options["reestimate"]
        return facts

    def fit(self) -> EmpiricalLikelihoodFit:
        """Find the maximum of the empirical likelihood, or the posterior mode if there are priors.

        Returns
        -------
        EmpiricalLikelihoodFit
            The estimates, with their ratio tests, profile intervals and joint regions.
        """
        return self._fitted()

    def find_estimate(
        self, priors: Priors | None, start: Estimate | None, **options: Any
    ) -> Estimate:
        estimate = self.empirical_estimate(priors, start)
        if priors is not None or start is not None or not estimate.converged:
            return estimate
        remedy = "test(..., replicates=999), which the bootstrap calibrates"
        remedy += ", or GEE with fit(cov_type='cr2')" * (self.dropout is None)
        penalty = penalty_diagonal(self.layout, estimate)
        return self._with_advice(estimate, self.equations_at(estimate), penalty, remedy)

    def profile_limits(self, estimate: Estimate, name: str, cutoff: float) -> tuple[float, float]:
        return surface_of(self, estimate).limits(estimate.names.index(name), cutoff)

    @cached_property
    def _surface_without_priors(self) -> RatioSurface:
        plain = self if self.user_priors is None else self.rebuilt(priors=None)
        return surface_of(plain, plain.empirical_estimate(None, None), penalised=False)

    def loglike(self, params: Any) -> float:
        """Evaluate the log of the empirical likelihood ratio.

        Parameters
        ----------
        params : mapping or sequence of float
            A value for each of ``fit.params``, by name or in their order.

        Returns
        -------
        float
            The log of the ratio. It is zero at the GEE estimate. For the plain variant, it is minus
            infinity where zero is outside the convex hull of the subjects' terms.
        """
        values = parameter_vector(params, self.layout.names)
        if not np.isfinite(values).all():
            return -np.inf
        return -0.5 * self._surface_without_priors.test(list(range(len(values))), values)[0]

    def _before_sampling(self) -> None:
        if self.options["variant"] != "plain" or self.options["reestimate"]:
            warn(f"Whatever the variant, sample() gives {POSTERIOR}.", InferenceWarning)
