"""Generalised estimating equations, and the empirical likelihood of their terms."""

from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from bayeslong._messages import warn
from bayeslong._options import choose, flag, positive
from bayeslong._typing import Array, Frame
from bayeslong.core.estimation import penalty_diagonal
from bayeslong.core.graph import Graph
from bayeslong.core.layout import parameter_vector
from bayeslong.core.priors import Priors
from bayeslong.errors import EstimationError, InferenceWarning, OptionError
from bayeslong.inference import cr2
from bayeslong.inference.estimate import Estimate
from bayeslong.models.marginal.estimation import (
    COV_TYPES,
    gee_estimate,
    require_subjects,
    solve,
    with_dispersion,
)
from bayeslong.models.marginal.moments import MomentModel
from bayeslong.models.marginal.nesting import EmpiricalNesting, MarginalNesting
from bayeslong.models.marginal.posterior import (
    POSTERIOR,
    POSTERIOR_NAME,
    add_empirical_likelihood,
    posterior_mode,
)
from bayeslong.models.marginal.profile import RatioSurface, surface_of
from bayeslong.models.marginal.results import VARIANTS, EmpiricalLikelihoodFit, GEEFit
from bayeslong.models.marginal.scoring import EvaluatedEquations
from bayeslong.results.posterior import Posterior

_AS_IN_STATSMODELS = {"naive": "model", "bias_reduced": "bias_corrected"}
_DEGENERATE = (
    "The subjects' estimating functions do not vary in every direction, as when one subject alone "
    "has some level of a factor"
)


def _with_doubts(estimate: Estimate, doubts: list[str]) -> Estimate:
    """`estimate`, with sentences that its summary shows and that ``fit()`` warns of."""
    if not doubts:
        return estimate
    extras = estimate.extras | {"doubts": [*estimate.extras.get("doubts", []), *doubts]}
    return replace(estimate, notes=[*estimate.notes, *doubts], extras=extras)


class MarginalModel(MomentModel):
    """What `GEE` and `EmpiricalLikelihood` share: their estimating equations and posterior."""

    def __repr__(self) -> str:
        if "dispersion" in self.designs:
            return f"{super().__repr__()}\nWith dispersion=, it cannot be sampled"
        return f"{super().__repr__()}\nSampling gives {POSTERIOR_NAME}"

    def _is_degenerate(self, solution: EvaluatedEquations) -> bool:
        return not self.layout.penalties and solution.sandwich().is_degenerate()

    def solve_equations(
        self, start: Estimate | None, purpose: str
    ) -> tuple[EvaluatedEquations, Estimate]:
        """The GEE solution with robust errors, for a `purpose` that needs those to be regular."""
        if "dispersion" in self.designs:
            raise OptionError(
                f"With dispersion= there is no {purpose}, which has equations for the mean alone. "
                "Leave out dispersion=, since robust inference is valid without it; or for a "
                "posterior, use a GLMM with that formula."
            )
        require_subjects(self, purpose)
        solution, smoothed = solve(self, start)
        if smoothed.optimum.converged and self._is_degenerate(solution):
            raise EstimationError(
                f"{_DEGENERATE}, so {purpose} is impossible. Remove that term, or pool the "
                "level with another."
            )
        return solution, self._with_dropout_doubts(gee_estimate(self.layout, solution, smoothed))

    def _with_dropout_doubts(self, estimate: Estimate) -> Estimate:
        return _with_doubts(estimate, [] if self.dropout is None else self.dropout.doubts())

    def _with_advice(
        self, estimate: Estimate, solution: EvaluatedEquations, penalty: Array, remedy: str
    ) -> Estimate:
        """`estimate`, which names the `remedy` if the subjects are too few for its sandwich."""
        clusters = self.mean_layout.transform, solution.cluster_blocks, penalty
        return cr2.with_advice(estimate, *clusters, solution.equations.panel.sizes, remedy)

    def equations_at(self, estimate: Estimate) -> EvaluatedEquations:
        """The estimating equations at the GEE solution that `estimate` is, or was found from."""
        point = estimate.extras.get("gee_point", self.mean_point(estimate))
        terms = self.equations.pearson_terms(point)
        equations, alpha = self.equations.adapted(point, terms[1]), estimate.extras["alpha"]
        return EvaluatedEquations.at(equations, point, alpha, terms).allowing_for_dropout()

    def empirical_estimate(self, priors: Priors | None, start: Estimate | None) -> Estimate:
        """The maximum of the plain empirical likelihood, times any priors and spline penalties."""
        solution, gee = self.solve_equations(start, "empirical likelihood")
        if not gee.converged or (priors is None and not self.layout.penalties):
            return gee
        mode = self._with_dropout_doubts(posterior_mode(self.layout, solution, gee, priors))
        return replace(mode, extras=mode.extras | {"gee_point": solution.point})

    def _pilot(self) -> Estimate:
        pilot = self.empirical_estimate(self.priors.softened(1.0), None)
        if not pilot.converged:
            raise EstimationError(
                f"There is no empirical-likelihood posterior to sample, since {pilot.reason}."
            )
        return pilot

    def _build(self, graph: Graph) -> None:
        add_empirical_likelihood(graph, self.equations_at(graph.pilot).equations)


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
                f"{_DEGENERATE}, so some robust errors are too small. Remove that term, pool the "
                "level with another, or use cov_type='model'."
            )
            return _with_doubts(estimate, [doubt])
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
