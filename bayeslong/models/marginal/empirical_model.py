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
from bayeslong.models.marginal.model import MarginalModel
from bayeslong.models.marginal.nesting import EmpiricalNesting
from bayeslong.models.marginal.posterior import (
    POSTERIOR,
)
from bayeslong.models.marginal.profile import RatioSurface, surface_of
from bayeslong.results.posterior import Posterior


class EmpiricalLikelihood(MarginalModel):
    """Tests and intervals whose shape comes from the data (Nadarajah 2016).

    With g_i the term of subject i in the `GEE` with the same arguments, the likelihood ratio at
    beta is the largest product of k p_i, over probabilities p_i with sum p_i g_i(beta) = 0. Minus
    twice its log is chi-square. The estimate is that of GEE.

    `sample` runs NUTS on the plain likelihood times proper priors (Lazar 2003), whatever the
    variant: the adjusted one has a floor, on which most of a posterior would lie.

    Parameters
    ----------
    formula, data, subject, time, spacing, family, link, trials, offset, weights
        As for `GEE`.
    correlation, stationary, dropout, priors, missing
        As for `GEE`.
    variant : {"plain", "adjusted", "extended"}, default "plain"
        "plain" is zero where the convex hull of the g_i leaves out zero. "adjusted" (Chen,
        Variyath and Abraham 2008) and "extended" (Tsao and Wu 2013) are positive everywhere, and
        give slightly wider intervals.
    reestimate : bool, default False
        Whether tests and intervals estimate the working correlation anew at each beta. By default
        it stays at its GEE estimate.

    Examples
    --------
    >>> import bayeslong as bl
    >>> data = bl.datasets.load("epilepsy")
    >>> fit = bl.EmpiricalLikelihood(
    ...     "y ~ lbase + trt", data, subject="subject", time="period", family="poisson"
    ... ).fit()
    >>> fit.test({"trt": 0}).df
    1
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
        """The maximum of the empirical likelihood, or the posterior mode if given priors."""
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
        """The log of the empirical likelihood ratio at `params`: by name, or in their order.

        It is zero at the GEE estimate, and minus infinity outside the plain variant's convex hull.
        """
        values = parameter_vector(params, self.layout.names)
        if not np.isfinite(values).all():
            return -np.inf
        return -0.5 * self._surface_without_priors.test(list(range(len(values))), values)[0]

    def sample(self, *args: Any, **options: Any) -> Posterior:
        """Sample the priors times the plain empirical likelihood, by NUTS.

        The arguments are ``draws``, ``tune``, ``chains``, ``cores``, ``random_seed``,
        ``progressbar`` and ``target_accept``, as for every model. There is no LOO and no posterior
        predictive distribution.
        """
        if self.options["variant"] != "plain" or self.options["reestimate"]:
            warn(f"Whatever the variant, sample() gives {POSTERIOR}.", InferenceWarning)
        return super().sample(*args, **options)
