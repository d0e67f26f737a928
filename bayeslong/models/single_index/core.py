"""Fitting and predicting with a single-index model, which at any one direction is a GLMM."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import scipy

from bayeslong._typing import Array
from bayeslong.core.priors import Priors
from bayeslong.design import rank
from bayeslong.design.table import Table
from bayeslong.errors import DataError, EstimationError
from bayeslong.inference.estimate import Estimate
from bayeslong.models.single_index.curve import Basis, Pose
from bayeslong.models.single_index.search import Columns, IndexFitter
from bayeslong.models.single_index.starts import starting_directions
from bayeslong.models.single_index.term import LABEL, Index
from bayeslong.random_effects import search
from bayeslong.random_effects.marginal_likelihood import Integral
from bayeslong.random_effects.model import MixedModel
from bayeslong.random_effects.modes import Mode
from bayeslong.random_effects.rows import MixedRows

#: A curve with a larger p-value than this may be flat.
_FLAT = 0.001


class IndexRows(MixedRows):
    """Rows with their whitened covariates `z`. Their mean's matrix has zeros for the curve."""

    @cached_property
    def z(self) -> Array:
        return self.model.index_term.whitened(self.model.matrix("index", self.table))

    @cached_property
    def matrices(self) -> dict[str, Array]:
        found = dict(super().matrices)
        found["mean"] = found["mean"].copy(order="F")
        found["mean"][:, self.model.index_term.where] = 0.0
        return found


class IndexModel(MixedModel):
    """All of `SingleIndexModel` but its public face and its graph.

    Its parameters are those of `layout`, then the direction, then those of `components`. An
    estimate's ``extras`` hold the curve's ``knots`` and ``centres``, and the index's ``range``.
    """

    _extensions: ClassVar[tuple[str, ...]] = ("s", "offset", "group", "index")

    def _configure(self) -> None:
        super()._configure()
        self.index_term = Index(self._formula, self.designs["mean"], self.scope)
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
        design, names = self.index_term.covariates, self.index_term.names
        own = {f"index~{x}": [names[k - 1] for k in at] for x, at in design.terms.items() if at[0]}
        return super().terms() | own | {"index": names}

    @property
    def turning(self) -> slice:
        """Where the direction is among the parameters."""
        return slice(len(self.layout.names), len(self.layout.names) + len(self.index_term.columns))

    def pose(self, estimate: Estimate) -> Pose:
        index, extras = self.index_term, estimate.extras
        basis = Basis(extras["knots"], index.smooth.degree, index.kept, extras["centres"])
        return Pose(index.direction(estimate.finite[self.turning]), basis)

    @property
    def columns(self) -> Columns:
        return Columns(self.index_term, self.rows.z, self.rows.working["mean"])

    def _at(self, pose: Pose) -> Self:
        """The GLMM that this model is at `pose`. Its `fixed_predictors` are not to be used."""
        twin, rows = copy.copy(self), self.rows
        _ = rows.structure, rows.offsets  # so that the twin shares them
        twin.rows = copy.copy(rows)
        twin.rows.working = self.columns.sample(self.arrays(), pose).matrices
        return twin

    def curve(self, estimate: Estimate, rows: IndexRows) -> Array:
        pose = self.pose(estimate)
        return pose.basis.columns(rows.z @ pose.direction) @ estimate.finite[self.index_term.where]

    def fixed_predictors(self, estimate: Estimate, rows: Any) -> dict[str, Array]:
        given = super().fixed_predictors(estimate, rows)
        return given | {"mean": given["mean"] + self.curve(estimate, rows)}

    def fixed_at_draws(self, params: Array, pilot: Estimate) -> dict[str, Array]:
        found = [self.fixed_predictors(pilot.at(values), self.rows) for values in params]
        return {name: np.array([x[name] for x in found]) for name in self.likelihood.parts}

    def mean_jacobian(self, estimate: Estimate) -> tuple[Array, Array]:
        pose, index = self.pose(estimate), self.index_term
        columns, moves = MixedModel.mean_jacobian(self._at(pose), estimate)
        tangent = self.columns.tangent(pose, moves @ estimate.finite)
        turning = np.zeros((tangent.shape[1], len(estimate.names)))
        turning[:, self.turning] = np.linalg.pinv(index.alpha(pose.direction)[1] @ pose.plane)
        return np.hstack([columns, tangent]), np.vstack([moves, turning])

    def conditional_mode(self, estimate: Estimate) -> tuple[Integral, Array, Mode]:
        return MixedModel.conditional_mode(self._at(self.pose(estimate)), estimate)

    def _starts(self) -> list[Array]:
        """Directions to start from, judged by the residuals of the model without its index."""
        rows, found, layout = self.rows, self.likelihood, self.layout
        others = np.column_stack(
            [np.ones(self.nobs), rows.matrices["mean"][:, self.index_term.mean.free]]
        )
        others = others[:, rank.independent(rank.triangle(others))]
        others = np.linalg.qr(others)[0] * np.sqrt(self.nobs)
        sample = self.arrays()
        sample = replace(sample, matrices={**sample.matrices, "mean": others})
        level = (
            self.matrix("mean", self.table)
            @ (self.index_term.mean.transform @ layout.parts["mean"].centre)
        ).mean()
        parts = layout.split(layout.centre) | {"mean": level * others.mean(axis=0)}
        integral = Integral(found, sample, rows.structure, restricted=True)
        mode = integral.mode(search.cold_start(integral, parts))
        given = {name: sample.predictor(name, parts[name]) for name in found.parts}
        given |= {} if mode is None else {"mean": mode.eta}
        (slopes,) = found.density.derivatives([("mean",)], y=self.y, trials=rows.trials, **given)
        weights = np.nan_to_num(found.weight(rows.trials, **given), posinf=0.0)
        weights = np.maximum(weights, 1e-6 * weights.mean() + 1e-300)
        return starting_directions(rows.z, others[:, 1:], np.nan_to_num(slopes / weights), weights)

    def _index_fitter(
        self, pose: Pose, priors: Priors | None, start: Estimate | None
    ) -> IndexFitter:
        fitter = IndexFitter.of(self._at(pose).fitter(priors, start), self.columns, pose)
        if start is not None:
            fitter.weights, fitter.warm = self.fitter_at(start).weights, True
        return fitter

    def _restricted(self, start: Estimate | None, robust: bool) -> Estimate:
        """The best restricted fit from pooled starts, or from `start` with its sign and knots."""
        index, found, failure = self.index_term, [], None
        if start is None:
            poses = [index.pose(self.rows.z, index.oriented(x)) for x in self._starts()]
        for pose in poses if start is None else [self.pose(start)]:
            fitter = self._index_fitter(pose, None, start)
            fitter.follow, fitter.robust = start is None, robust
            try:
                found.append(self._on_boundary(*fitter.estimate("reml")))
            except EstimationError as error:
                failure = error
        if failure and not found:
            raise failure
        best = max(found, key=lambda x: np.fmax(x.llf or 0.0, -np.inf) + 0.5 * x.converged)
        objective = (
            f"{best.extras['objective']}, of the index of {' + '.join(sorted(index.columns))}"
        )
        return replace(best, extras=best.extras | {"objective": objective})

    def _doubts(self, estimate: Estimate) -> list[str]:
        """Why the direction, or its sign, should not be taken at face value."""
        index, smooth = self.index_term, estimate.extras["smooths"][LABEL]
        if len(index.columns) == 1 or not estimate.converged:
            return []
        varying = index.where[index.kept > 0]
        z = np.linalg.lstsq(estimate.root[varying], estimate.values[varying], rcond=None)[0]
        if scipy.stats.chi2.sf(z @ z, smooth["edf"] + len(index.columns) - 1) > _FLAT:
            return [
                "The curve may be flat, and a flat curve has no direction. The direction's "
                "standard errors, intervals and tests are not to be trusted."
            ]
        first = self.turning.start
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
            fitter = self._index_fitter(self.pose(estimate), priors, warm)
            fitter.follow, fitter.robust = False, robust
            fitter.sides = 2 if start is None else 1
            estimate = self._on_boundary(*fitter.estimate("ml"))
        doubts = self._doubts(estimate)
        return replace(
            estimate, notes=estimate.notes + doubts, extras=estimate.extras | {"doubts": doubts}
        )
