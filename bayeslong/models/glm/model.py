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

    Parameters
    ----------
    formula : str
        The response and the terms of the mean, such as ``"y ~ dose + s(age)"``.
    data : pandas.DataFrame or polars.DataFrame
        A row for each observation.
    family : str, default "gaussian"
        For measurements, "gaussian", "student_t", "gamma", "lognormal", "inverse_gaussian" or
        "tweedie". For counts, "poisson", "negative_binomial", "nbinom1", "truncated_poisson",
        "truncated_negative_binomial" or "quasipoisson". For proportions, "binomial",
        "beta_binomial", "quasibinomial" or "beta". For categories, "ordinal" or "multinomial".
    link : str, optional
        "identity", "log", "inverse", "inverse_squared", "logit", "probit" or "cloglog"; by default
        as in R.
    trials, offset, weights : str, optional
        A column, or an expression of columns such as ``"log(exposure)"``. The response counts the
        successes among `trials`. A row of weight w counts as w identical rows.
    zero_inflation : str, optional
        The terms of the logit of the probability of a structural zero, such as ``"~ 1"``.
    hurdle : str, optional
        The terms of the logit of the probability of a zero. The family then describes the positive
        responses alone (Mullahy 1986).
    dispersion : str, default "~ 1"
        The terms of the log of the dispersion, which is larger where there is more spread: the
        Gaussian variance, the gamma's 1/shape, or d in the negative binomial's variance
        mu + d mu^2. For an ordinal response, they are those of the log of the scale.
    censored : str, optional
        A column of "left", "right" or "none", or of -1, 1 or 0. A censored row's response is its
        limit. For the Gaussian and lognormal families (Tobin 1958).
    nominal : str, optional
        Terms that move each threshold of an ordinal response by an amount of its own (Peterson and
        Harrell 1990).
    priors : "default" or dict, optional
        PyMC distributions by term or part. With none, ``fit`` is maximum likelihood.
    missing : {"drop", "raise"}, default "drop"
        What to do about a row with a missing value.

    Examples
    --------
    >>> import bayeslong as bl
    >>> data = bl.datasets.load("dmft")
    >>> fit = bl.GLM("dmft ~ 1", data, family="poisson", zero_inflation="~ 1").fit()
    >>> round(fit.zero_probability, 4)
    0.2035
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
        """The maximum-likelihood estimate, or the posterior mode if the model was given priors.

        Parameters
        ----------
        cov_type
            "model", "robust" (the sandwich, HC0), "cluster" (the sandwich over G clusters, times
            G / (G - 1)) or "cr2" (Bell and McCaffrey 2002), whose tests hold with few clusters.
        groups
            The column of clusters, in the data as they were when the model was built.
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
