"""The single-index mixed model.

At any one direction it is a GLMM. Its parameters are the coefficients, then the direction, then the
variance components. An estimate's ``extras`` hold the curve's ``knots`` and ``centres``, and the
index's ``range``.
"""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import scipy

from bayeslong._options import choose
from bayeslong._typing import Array, Frame
from bayeslong.core.graph import Graph
from bayeslong.core.layout import parameter_vector
from bayeslong.core.priors import Priors
from bayeslong.design import rank
from bayeslong.design.table import Table
from bayeslong.errors import DataError, EstimationError, OptionError
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.predictor import LinearPredictor
from bayeslong.models.glmm import GLMM
from bayeslong.models.glmm import draws as mixed_draws
from bayeslong.models.single_index import graph as graphs
from bayeslong.models.single_index.curve import Projection, TruncatedPowerBasis
from bayeslong.models.single_index.fitting import IndexColumns, IndexFitter
from bayeslong.models.single_index.nesting import SingleIndexNesting
from bayeslong.models.single_index.results import SingleIndexFit
from bayeslong.models.single_index.rows import IndexRows
from bayeslong.models.single_index.starts import starting_directions
from bayeslong.models.single_index.term import LABEL, IndexTerm
from bayeslong.random_effects import optimization
from bayeslong.random_effects.marginal_likelihood import MarginalLikelihood
from bayeslong.random_effects.model import MixedModel
from bayeslong.random_effects.modes import ConditionalMode
from bayeslong.results.signatures import documented_like

#: A curve with a larger p-value than this may be flat.
_FLAT = 0.001
#: A converged fit is preferred to an unconverged one whose log-likelihood is up to this much
#: higher.
_CONVERGED_BONUS = 0.5


@documented_like(GLMM)
class SingleIndexModel(MixedModel):
    """A curve of one combination of covariates, with linear terms and group effects.

    The model of Chen (2010, chapter 3) is ``link(mean) = f(x' alpha) + w' beta + z' b``. The
    direction alpha has length one and a positive first component, f is a penalised spline, and the
    effects b are normal.

    Parameters
    ----------
    formula : str
        As for `GLMM`, with one term ``index(x1, x2, ...)``. Group terms are optional.
    family : str, default "gaussian"
        As for `GLMM`, but not "ordinal".
    link : str, optional
        As for `GLM`.
    trials, offset : str, optional
        A column, or an expression of columns such as ``"log(exposure)"``. The response counts the
        successes among `trials`.
    zero_inflation : str, optional
        The terms of the logit of the probability of a structural zero, such as ``"~ 1"``. They may
        include ``s()`` terms, but not group terms.

    Notes
    -----
    The covariates of the index are columns or expressions, as in ``index(x1, log(x2), sex)``. One
    must have six or more distinct values, and a factor adds a component for each level but the
    first. None may also be a linear term or an ``s()`` term of the mean. The index takes three
    options.

    ``knots=10``
        The number of knots, which lie at equally spaced quantiles of the index.
    ``degree=2``
        The degree of the truncated-power spline, which must be 2 or more.
    ``penalty=None``
        The ridge weight of the truncated powers of the standardised index. By default it is
        estimated.

    The direction depends on the covariates' units, though the fitted values do not. Write
    ``scale(x)`` to make its components comparable. A direction and its opposite are the same model,
    so the first component is made positive. If that component is near zero the fit warns, and a
    covariate with a clear effect should be put first.

    In the posterior, the direction and the smoothness are sampled with everything else. The
    direction's prior is uniform among the whitened covariates, on the half of the sphere around the
    estimate, so its draws never change sign. The knots stay where the fit put them on the
    standardised index.

    References
    ----------
    Chen (2010). Semiparametric Methods for the Generalized Linear Model. PhD thesis, Virginia
    Polytechnic Institute and State University.

    Yu and Ruppert (2002). Penalized spline estimation for partially linear single-index models.
    Journal of the American Statistical Association.

    Examples
    --------
    >>> data = bl.simulate.sine_bump(random_seed=1)
    >>> model = bl.SingleIndexModel("y ~ index(x1, x2, x3) + (1 | group)", data, family="poisson")
    >>> model.fit().direction.round(1).tolist()
    [0.6, 0.6, 0.6]
    """

    fit_class = SingleIndexFit
    nesting_class = SingleIndexNesting
    response_caches: ClassVar[tuple[str, ...]] = (*MixedModel.response_caches, "_reference")
    _extensions: ClassVar[tuple[str, ...]] = ("s", "offset", "group", "index")

    def __init__(
        self,
        formula: str,
        data: Frame,
        *,
        family: str = "gaussian",
        link: str | None = None,
        trials: str | None = None,
        offset: str | None = None,
        zero_inflation: str | None = None,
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
            zero_inflation=zero_inflation,
        )

    def fit(self, *, method: str | None = None, cov_type: str = "model") -> SingleIndexFit:
        """Estimate the parameters, or find their posterior mode if the model was given priors.

        Parameters
        ----------
        method : {"reml", "ml"}, optional
            "reml", the default without priors, maximises the restricted likelihood over the
            direction, the smoothness and the variances. "ml" keeps that smoothness and maximises
            the penalised likelihood, as `bayeslong.compare` and `bayeslong.anova` need.
        cov_type : {"model", "robust"}, default "model"
            "robust" gives a sandwich that allows for a wrong variance of each row. It takes the
            group terms and any zero part as right, and is not robust to clusters.

        Returns
        -------
        SingleIndexFit
            The fit. It warns if the curve may be flat, since the direction then means nothing.

        Notes
        -----
        The likelihood is Laplace's approximation, unless the model is linear and Gaussian.

        A linear fit is a poor start for a curve that rises and falls. So starting directions are
        pooled from a linear fit, the axes of a quadratic fit and spread-out directions. The best
        few are refined, and the best fit is kept. With many covariates or a curve of several waves,
        a better direction may still exist.

        The covariance of the direction lies in the plane that touches the unit sphere. Standard
        errors of the mean allow for the direction and for a zero part, and take the smoothness and
        the variances as known. The middle of the sandwich adds the penalties of the curve and of
        the effects to the squared scores, so that it agrees with the model's covariance when the
        variance is right.

        The bootstrap of ``conf_int`` and ``spline`` draws new effects and responses. Each refit
        starts at the estimate, and keeps its sign and its knots on the standardised index.
        """
        usual = "reml" if self.user_priors is None else "ml"
        method = usual if method is None else choose("method", method, ("reml", "ml"))
        if method == "reml" != usual:
            raise OptionError(
                "method='reml' takes no priors. Leave method out for the posterior mode, or build "
                "the model with priors=None."
            )
        cov_type = choose("cov_type", cov_type, ("model", "robust"))
        return self._fitted(method=method, cov_type=cov_type)

    def _configure(self) -> None:
        super()._configure()
        self.index_term = IndexTerm(self._formula, self.designs["mean"], self.scope)
        self.designs["index"] = self.index_term.covariates

    def _learn(self, table: Table) -> None:
        index = self.index_term
        self.matrices["index"] = index.learn(table)
        super()._learn(table)
        index.require_apart(self.matrices["index"], self.matrices["mean"])
        if len(table) <= (least := len(index.mean.free) + len(index.columns)):
            raise DataError(
                f"This model needs more than {least} rows, but there are only {len(table)}. Use "
                "fewer covariates."
            )

    @property
    def title(self) -> str:
        return f"Single-index model: {self.likelihood.title}"

    def rows_of(self, table: Table) -> IndexRows:
        return IndexRows(self, table)

    def terms(self) -> dict[str, list[str]]:
        """List the parameters of each term.

        Returns
        -------
        dict
            The names of each term's parameters. The term ``"index"`` is the whole direction.
        """
        design, names = self.index_term.covariates, self.index_term.names
        own = {f"index~{x}": [names[k - 1] for k in at] for x, at in design.terms.items() if at[0]}
        return super().terms() | own | {"index": names}

    @property
    def direction_slice(self) -> slice:
        """Where the direction is among the parameters."""
        return slice(len(self.layout.names), len(self.layout.names) + len(self.index_term.columns))

    def projection(self, estimate: Estimate) -> Projection:
        index, extras = self.index_term, estimate.extras
        basis = TruncatedPowerBasis(
            extras["knots"], index.smooth.degree, index.included, extras["centres"]
        )
        return Projection(index.direction(estimate.finite[self.direction_slice]), basis)

    @property
    def columns(self) -> IndexColumns:
        return IndexColumns(self.index_term, self.rows.z, self.rows.working["mean"])

    def _at(self, projection: Projection) -> Self:
        """This model as a GLMM at `projection`. Its `fixed_predictors` are not to be used."""
        twin, rows = copy.copy(self), self.rows
        _ = rows.random_design, rows.offsets  # so that the twin shares them
        twin.rows = copy.copy(rows)
        twin.rows.working = self.columns.arrays_at(self.arrays(), projection).matrices
        return twin

    def curve_at(self, estimate: Estimate, rows: IndexRows) -> Array:
        """The curve f at the index of each of `rows`."""
        projection = self.projection(estimate)
        return (
            projection.basis.columns(rows.z @ projection.direction)
            @ estimate.finite[self.index_term.curve_columns]
        )

    def fixed_predictors(self, estimate: Estimate, rows: Any) -> dict[str, Array]:
        given = super().fixed_predictors(estimate, rows)
        return given | {"mean": given["mean"] + self.curve_at(estimate, rows)}

    def linear_predictor(
        self, estimate: Estimate, rows: Any, part: str = "mean"
    ) -> LinearPredictor:
        """The mean's predictor includes the curve, and so depends on the direction too."""
        if part != "mean":
            return super().linear_predictor(estimate, rows, part)
        projection, index = self.projection(estimate), self.index_term
        s, curve = rows.z @ projection.direction, index.curve_columns
        jacobian = np.zeros((len(s), len(estimate.names)))
        jacobian[:, self.layout.slices["mean"]] = rows.matrices["mean"]
        jacobian[:, curve] = projection.basis.columns(s)
        slope = projection.basis.derivatives(s) @ estimate.finite[curve]
        turning = index.direction_jacobian(estimate.finite[self.direction_slice])
        jacobian[:, self.direction_slice] = slope[:, None] * (rows.z @ turning)
        return LinearPredictor(self.fixed_predictors(estimate, rows)["mean"], jacobian)

    def fixed_at_draws(self, params: Array, pilot: Estimate) -> dict[str, Array]:
        by_draw = [self.fixed_predictors(pilot.at(values), self.rows) for values in params]
        return {name: np.array([x[name] for x in by_draw]) for name in self.likelihood.parts}

    def mean_jacobian(self, estimate: Estimate) -> tuple[Array, Array]:
        projection, index = self.projection(estimate), self.index_term
        columns, moves = MixedModel.mean_jacobian(self._at(projection), estimate)
        tangent = self.columns.tangent(projection, moves @ estimate.finite)
        turning = np.zeros((tangent.shape[1], len(estimate.names)))
        turning[:, self.direction_slice] = np.linalg.pinv(
            index.alpha(projection.direction)[1] @ projection.plane
        )
        return np.hstack([columns, tangent]), np.vstack([moves, turning])

    def conditional_mode(
        self, estimate: Estimate
    ) -> tuple[MarginalLikelihood, Array, ConditionalMode]:
        return MixedModel.conditional_mode(self._at(self.projection(estimate)), estimate)

    def _starts(self) -> list[Array]:
        """Directions to start from, judged by the residuals of the model without its index."""
        rows, likelihood, layout = self.rows, self.likelihood, self.layout
        others = np.column_stack(
            [np.ones(self.nobs), rows.matrices["mean"][:, self.index_term.mean.free]]
        )
        others = others[:, rank.independent(rank.triangle(others))]
        others = np.linalg.qr(others)[0] * np.sqrt(self.nobs)
        arrays = self.arrays()
        arrays = replace(arrays, matrices={**arrays.matrices, "mean": others})
        level = (
            self.matrix("mean", self.table)
            @ (self.index_term.mean.transform @ layout.parts["mean"].centre)
        ).mean()
        parts = layout.split(layout.centre) | {"mean": level * others.mean(axis=0)}
        marginal = MarginalLikelihood(likelihood, arrays, rows.random_design, restricted=True)
        mode = marginal.mode(optimization.cold_start(marginal, parts))
        given = {name: arrays.predictor(name, parts[name]) for name in likelihood.parts}
        given |= {} if mode is None else {"mean": mode.eta}
        (score,) = likelihood.density.derivatives(
            [("mean",)], y=self.y, trials=rows.trials, **given
        )
        weights = np.nan_to_num(likelihood.weight(rows.trials, **given), posinf=0.0)
        weights = np.maximum(weights, 1e-6 * weights.mean() + 1e-300)
        return starting_directions(rows.z, others[:, 1:], np.nan_to_num(score / weights), weights)

    def _index_fitter(
        self, projection: Projection, priors: Priors | None, start: Estimate | None
    ) -> IndexFitter:
        fitter = IndexFitter.of(
            self._at(projection).fitter(priors, start), self.columns, projection
        )
        if start is not None:
            fitter.ridge_weights, fitter.warm = self.fitter_at(start).ridge_weights, True
        return fitter

    def _restricted(self, start: Estimate | None, robust: bool) -> Estimate:
        """The best restricted fit from pooled starts, or from `start` with its sign and knots."""
        index, estimates, failure = self.index_term, [], None
        if start is None:
            projections = [index.projection(self.rows.z, index.oriented(x)) for x in self._starts()]
        for projection in projections if start is None else [self.projection(start)]:
            fitter = self._index_fitter(projection, None, start)
            fitter.follow, fitter.robust = start is None, robust
            try:
                estimates.append(self._on_boundary(*fitter.estimate("reml")))
            except EstimationError as error:
                failure = error
        if failure and not estimates:
            raise failure
        best = max(
            estimates, key=lambda x: np.fmax(x.llf or 0.0, -np.inf) + _CONVERGED_BONUS * x.converged
        )
        objective = (
            f"{best.extras['objective']}, of the index of {' + '.join(sorted(index.columns))}"
        )
        return replace(best, extras=best.extras | {"objective": objective})

    def _doubts(self, estimate: Estimate) -> list[str]:
        """Why the direction, or its sign, should not be taken at face value."""
        index, smooth = self.index_term, estimate.extras["smooths"][LABEL]
        if len(index.columns) == 1 or not estimate.converged:
            return []
        varying = index.curve_columns[index.included > 0]
        z = np.linalg.lstsq(estimate.root[varying], estimate.values[varying], rcond=None)[0]
        if scipy.stats.chi2.sf(z @ z, smooth["edf"] + len(index.columns) - 1) > _FLAT:
            return [
                "The curve may be flat, and a flat curve has no direction. The direction's "
                "standard errors, intervals and tests are not to be trusted."
            ]
        first = self.direction_slice.start
        if abs(estimate.values[first]) < 2 * np.linalg.norm(estimate.root[first]):
            return [
                f"The first component of the direction, {index.names[0]!r}, is near zero, so the "
                "sign of the direction is arbitrary: its opposite, with the curve mirrored, is the "
                "same model. Put a covariate with a clear effect first."
            ]
        return []

    def find_estimate(
        self, priors: Priors | None, start: Estimate | None, **options: Any
    ) -> Estimate:
        robust = options.get("cov_type") == "robust"
        estimate = self._restricted(start, robust)
        if priors is not None or options.get("method") == "ml":
            # The knots stay those of the restricted fit, so all fits and the graph share them.
            warm = estimate if estimate.converged else None
            fitter = self._index_fitter(self.projection(estimate), priors, warm)
            fitter.follow, fitter.robust = False, robust
            fitter.sides = 2 if start is None else 1
            estimate = self._on_boundary(*fitter.estimate("ml"))
        doubts = self._doubts(estimate)
        extras = estimate.extras | {"doubts": doubts}
        estimate = replace(estimate, notes=estimate.notes + doubts, extras=extras)
        return self._judged_by_design(estimate, priors, options.get("method"))

    @cached_property
    def _reference(self) -> Estimate:
        """The restricted fit, whose knots every fit of this model shares."""
        return self._restricted(None, robust=False)

    def _checked_parameters(self, params: Any) -> Estimate:
        reference = self._reference
        values = parameter_vector(params, reference.names)
        if not np.isclose(length := np.linalg.norm(values[self.direction_slice]), 1, atol=1e-3):
            raise OptionError(f"In params, the direction must have length 1, not {length:g}.")
        super()._checked_parameters(np.delete(values, self.direction_slice))
        return replace(reference, values=values, private={})

    def loglike(self, params: Any) -> float:
        """Evaluate the log-likelihood, with the group effects integrated out and no penalty.

        Parameters
        ----------
        params : dict, pandas.Series or array_like
            Every parameter, by name or in the order of ``fit.params``. The curve's coefficients
            refer to the knots of this model's fit, on the standardised index.

        Returns
        -------
        float
            The log-likelihood, with all its constants.
        """
        estimate = self._checked_parameters(params)
        return self._at(self.projection(estimate)).objective()(self.working_point(estimate)).value

    def _build(self, graph: Graph) -> None:
        graphs.build(self, graph)

    def at_draw(self, estimate: Estimate, draw: Mapping[str, Array]) -> Estimate:
        return mixed_draws.at_draw(self, estimate, draw)

    def curve_draws(self, template: Estimate, params: Array) -> dict[str, tuple[pd.Index, Array]]:
        grid = pd.Index(np.linspace(-2, 2, 100), name="standardised index")
        curve = (
            params[:, self.index_term.curve_columns]
            @ self.projection(template).basis.columns(grid.to_numpy()).T
        )
        others = {x: self._spline_draws(x, params) for x in self.layout.curves if x != LABEL}
        return {LABEL: (grid, curve), **others}

    def discrepancies(self) -> dict[str, Callable[[Array], float]]:
        return super().discrepancies() | mixed_draws.discrepancies(self)

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n  The direction is uniform among the whitened covariates"
