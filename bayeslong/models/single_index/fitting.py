"""A mixed model's integrated likelihood, maximised over the direction of the index too."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from bayeslong._typing import Array, Mask
from bayeslong.engine.linalg import inverse_root
from bayeslong.engine.newton import Objective, restricted
from bayeslong.engine.pointwise import MATRIX_BLOCK, row_blocks
from bayeslong.engine.predictors import weighted_gram
from bayeslong.errors import EstimationError
from bayeslong.families.arrays import ModelArrays
from bayeslong.families.likelihood import Likelihood
from bayeslong.inference.estimate import Estimate
from bayeslong.models.single_index.curve import Projection
from bayeslong.models.single_index.term import IndexTerm
from bayeslong.random_effects import optimization
from bayeslong.random_effects.fitting import MixedFitter
from bayeslong.random_effects.marginal_likelihood import MarginalLikelihood
from bayeslong.random_effects.modes import ConditionalMode, ConditionalPrecision, ScaledDesign
from bayeslong.random_effects.optimization import MarginalSolution

#: Knots follow the direction until they move less than this, in standard deviations of the index.
_SETTLED, _ROUNDS = 1e-3, 8

#: The Newton decrements of a search while the knots move, of a refit, and of a final fit.
_ROUGH, _REFIT, _FINAL = 1e-4, 1e-7, 1e-10


@dataclass(frozen=True)
class IndexColumns:
    """The mean's working matrix at any projection, from whitened covariates `z` and the `rest`."""

    index: IndexTerm
    z: Array
    rest: Array

    @property
    def mixing(self) -> Array:
        """From the curve's columns to the working ones."""
        return self.index.mean.transform[self.index.curve_columns]

    def arrays_at(self, arrays: ModelArrays, projection: Projection) -> ModelArrays:
        matrix, mixing = np.array(self.rest, order="F"), self.mixing
        for rows in row_blocks(len(matrix), MATRIX_BLOCK):
            matrix[rows] += (
                mixing.T @ projection.basis.columns(self.z[rows] @ projection.direction).T
            ).T
        return replace(arrays, matrices={**arrays.matrices, "mean": matrix})

    def derivatives(self, projection: Projection) -> Iterator[tuple[slice, Array]]:
        """The derivatives of the curve's columns, a block of rows at a time."""
        for rows in row_blocks(len(self.z), MATRIX_BLOCK):
            yield rows, projection.basis.derivatives(self.z[rows] @ projection.direction)

    def slope(self, projection: Projection, working: Array) -> Array:
        """The derivative of the curve at each row."""
        coefficients = self.mixing @ working
        return np.concatenate(
            [derivatives @ coefficients for _, derivatives in self.derivatives(projection)]
        )

    def tangent(self, projection: Projection, working: Array) -> Array:
        """The derivative of the predictor along the tangent plane."""
        return self.slope(projection, working)[:, None] * (self.z @ projection.plane)


class IndexLikelihood(MarginalLikelihood):
    """A `MarginalLikelihood` whose point ends with coordinates in the tangent plane of `origin`.

    The knots stay where they are on the standardised index, so it is smooth in those.
    """

    def __init__(
        self, plain: MarginalLikelihood, columns: IndexColumns, origin: Projection
    ) -> None:
        vars(self).update(vars(plain), _last=None)
        self.columns, self.origin, self.projection = columns, origin, origin
        self.turn = slice(self.spline_sds.stop, self.spline_sds.stop + len(origin.direction) - 1)
        self.size, self._turned = self.turn.stop, np.full(len(origin.direction) - 1, np.nan)

    def move_to(self, point: Array) -> None:
        super().move_to(point)
        if len(point) == self.size and not (
            len(self._turned) and np.array_equal(self._turned, point[self.turn])
        ):
            self._turned = point[self.turn].copy()
            self.projection, self._moves = self.origin.turned(self._turned)
            self.arrays = self.columns.arrays_at(self.arrays, self.projection)

    def _coefficients(self, point: Array, mode: ConditionalMode) -> Array:
        if self.restricted:
            return self.mean_scales(point)[0] * mode.u[self.random_design.size :]
        return point[self.slices["mean"]]

    def _evaluate(self, point: Array, mode: ConditionalMode) -> tuple[float, Array]:
        value, gradient = super()._evaluate(point, mode)
        columns, last = self.columns, mode.precision.at_rows[2]
        curve, by_index = columns.mixing @ self._coefficients(point, mode), np.empty(len(mode.eta))
        if last is not None:
            mixing = columns.mixing * self.mean_scales(point)[0]
            adjoint = mixing @ self.adjoint[self.random_design.size :]
        for rows, derivatives in columns.derivatives(self.projection):
            by_index[rows] = self.offset_gradient[rows] * (derivatives @ curve)
            if last is not None:  # the columns are part of the curvature, and of its determinant
                moved = np.einsum("ij,ij->i", derivatives @ mixing, last[rows])
                by_index[rows] += (
                    mode.score[rows] * (derivatives @ adjoint)
                    + mode.second_derivative[rows] * moved
                )
        gradient[self.turn] = (by_index @ columns.z) @ self._moves
        return value, gradient

    def _approximate(self, point: Array, mode: ConditionalMode, gradient: Array) -> Array:
        """For the direction, Gauss-Newton's information with the effects profiled out."""
        self.move_to(point)
        plain, first = copy.copy(self), self.turn.start
        plain.size, plain.__class__ = first, MarginalLikelihood  # type: ignore[assignment]
        others = plain._approximate(point[:first], mode, gradient[:first])
        slope = self.columns.slope(self.projection, self._coefficients(point, mode))
        tangent = slope[:, None] * (self.columns.z @ self._moves)
        weighted = tangent * -mode.second_derivative[:, None]
        totals = mode.precision.design.rmatvec(weighted)
        own = tangent.T @ weighted - totals.T @ mode.precision.solve(totals)
        # Where the curve is flat, the added unit keeps a step on the near side of the sphere.
        return block_diag(others, own + np.eye(len(own)))


def _padded(objective: Objective | None, size: int, total: int) -> Objective | None:
    """`objective` of the first `size` of `total` coordinates."""
    return objective and restricted(objective, np.zeros(size), np.eye(size, total))


class IndexFitter(MixedFitter):
    """A `MixedFitter` that maximises over the direction of the index too.

    Attributes
    ----------
    projection
        Where the next search starts, and after `estimate` where the last one ended.
    follow
        Whether the knots follow the direction in the next search, which then makes its first
        component positive.
    warm
        Whether the start's coefficients and the `ridge_weights` are those of a similar fit.
    robust
        Whether the covariance is the sandwich.
    """

    columns: IndexColumns
    projection: Projection
    follow, warm, robust = True, False, False

    @classmethod
    def of(
        cls, fitter: MixedFitter, columns: IndexColumns, projection: Projection
    ) -> "IndexFitter":
        """`fitter` must hold the arrays at `projection`."""
        turning = object.__new__(cls)
        vars(turning).update(vars(fitter), columns=columns, projection=projection)
        return turning

    def penalty(
        self, marginal: MarginalLikelihood, barrier: float | None = None
    ) -> Objective | None:
        if not isinstance(marginal, IndexLikelihood):
            return super().penalty(marginal, barrier)
        plain = copy.copy(marginal)
        plain.size = marginal.turn.start
        return _padded(super().penalty(plain, barrier), plain.size, marginal.size)

    def _with_spline_starts(self, marginal: MarginalLikelihood, point: Array) -> Array:
        if not self.warm:
            return super()._with_spline_starts(marginal, point)
        free = [label for label, x in self._mean_curves.items() if x.weight is None]
        point[marginal.spline_sds] = [self.ridge_weights[label] ** -0.5 for label in free]
        scale = optimization.variance_scale(marginal, self.start.parts)
        point = optimization.move_off_zero(marginal, point, scale)
        mean = self.start.parts["mean"] / marginal.mean_scales(point)[0]
        marginal.warm_start = np.r_[np.zeros(self.random_design.size), mean]
        return point

    def _turn(
        self, plain: MarginalLikelihood, point: Array, projection: Projection, **options: Any
    ) -> MarginalSolution | None:
        turning = IndexLikelihood(plain, self.columns, projection)
        start = np.r_[point[: turning.turn.start], np.zeros(len(projection.direction) - 1)]
        solution = optimization.maximize_marginal(turning, start, self.penalty(turning), **options)
        if solution is not None:
            turning.move_to(solution.point)
        return solution

    def _maximize(self, marginal: MarginalLikelihood) -> MarginalSolution:
        projection, point, steps = self.projection, self.starting_point(marginal), 0
        scale = optimization.variance_scale(marginal, self.start.parts)
        if not marginal.restricted or marginal.mode(point) is None:
            point = super()._maximize(marginal).point
        for _ in range(_ROUNDS if self.follow else 0):
            start = optimization.move_off_zero(marginal, point, scale)
            solution = self._turn(marginal, start, projection, sides=0, tolerance=_ROUGH)
            if solution is None or not isinstance(solution.marginal, IndexLikelihood):
                break
            before, index = solution.marginal.projection, self.columns.index
            projection = index.projection(self.columns.z, index.oriented(before.direction))
            steps += solution.optimum.iterations
            flipped = before.direction @ projection.direction < 0
            point, marginal.warm_start = solution.point[: marginal.size], solution.mode
            moved = np.abs(projection.basis.knots - before.basis.knots).max(initial=0.0)
            if not solution.optimum.converged or (moved < _SETTLED and not flipped):
                break
        start = optimization.move_off_zero(marginal, point, scale)
        solution = self._turn(
            marginal, start, projection, sides=self.sides, tolerance=_REFIT if self.warm else _FINAL
        )
        if solution is None:
            raise EstimationError(
                "The effects have no conditional mode once the index turns. Check the response "
                "and the covariates for extreme values, or use the log or logit link."
            )
        # A simpler likelihood may be tried next, and its maximum compares only on the same knots.
        self._stay_at(solution)
        self.follow, optimum = False, solution.optimum
        return replace(solution, optimum=replace(optimum, iterations=steps + optimum.iterations))

    def _stay_at(self, solution: MarginalSolution) -> None:
        assert isinstance(solution.marginal, IndexLikelihood)
        self.projection, self.arrays = solution.marginal.projection, solution.marginal.arrays

    def best(
        self, likelihood: Likelihood, restricted: bool, quadrature: int = 1
    ) -> MarginalSolution:
        solution = super().best(likelihood, restricted, quadrature)
        self._stay_at(solution)
        return solution

    def _precision(
        self, solution: MarginalSolution, working: Array
    ) -> tuple[ConditionalPrecision | None, float]:
        """That of the effects, the mean's coefficients and the tangent coordinates, if it exists.

        With it comes the effective number of the coefficients and effects, given the direction.
        """
        mode, size, x = solution.mode, len(working), self.arrays.matrices["mean"]
        dense = np.hstack([x, self.columns.tangent(self.projection, working)])
        ridge = np.r_[self.ridge_diagonal(self.layout)[:size], np.zeros(dense.shape[1] - size)]
        scaled_columns = self.random_design.scaled_columns(solution.cholesky_entries)
        given = ConditionalPrecision(
            ScaledDesign(self.random_design, scaled_columns, x, ridge[:size]),
            mode.second_derivative,
        )
        curvature = ConditionalPrecision(
            ScaledDesign(self.random_design, scaled_columns, dense, ridge), mode.second_derivative
        )
        if not np.isfinite(given.sparse.logdet):
            return None, np.nan
        edf = float(-mode.second_derivative @ given.at_rows[1])
        if self.priors is not None:
            point = np.concatenate([solution.coefficients[name] for name in self.likelihood.parts])
            curvature.schur[:size, :size] += self.priors(point).curvature()[:size, :size]
            root = inverse_root(curvature.schur)
            curvature.root = np.full_like(curvature.schur, np.nan) if root is None else root
        return curvature, edf

    def _mean_root(self, mode: ConditionalMode, curvature: ConditionalPrecision) -> Array:
        """A root of the covariance of the dense coordinates, given the other parameters."""
        root = curvature.root
        if self.robust and np.isfinite(root).all():
            # Each row's squared score replaces its information; the penalties keep their share.
            influence = curvature.at_rows[2]
            assert influence is not None
            change = weighted_gram(influence, mode.score**2 + mode.second_derivative, influence)
            whitened = np.linalg.solve(root, np.linalg.solve(root, change).T)
            values, axes = np.linalg.eigh(np.eye(len(root)) + whitened)
            root = root @ axes * np.sqrt(values.clip(0))
        return root

    def _by_zero_part(self, solution: MarginalSolution, curvature: ConditionalPrecision) -> Array:
        """How the dense coordinates follow the zero part's coefficients, on the user's scale."""
        second = solution.marginal.second_derivatives(solution.mode)["mean", "zero"]
        weighted = np.multiply(self.arrays.matrices["zero"], second[:, None], order="C")
        moves = curvature.solve(curvature.design.rmatvec(weighted))[self.random_design.size :]
        return moves @ np.linalg.inv(self.layout.parts["zero"].transform)

    def _joint_root(
        self, solution: MarginalSolution, working: Array, others: Array
    ) -> tuple[Array, float]:
        """A root for the mean's coefficients and the tangent coordinates, and `_precision`'s count.

        Its last columns are those of `others`, the root of the remaining parameters. More
        structural zeros imply a higher mean, so those columns carry the error of a zero part.
        """
        curvature, edf = self._precision(solution, working)
        size = len(working) + len(self.projection.direction) - 1
        if curvature is None:
            return np.full((size, size + others.shape[1]), np.nan), edf
        shared, likelihood = np.zeros((size, others.shape[1])), solution.marginal.likelihood
        if likelihood.inflated:
            zero = np.r_[self.layout_of(likelihood).slices["zero"]] - len(working)
            shared = self._by_zero_part(solution, curvature) @ others[zero]
        return np.hstack([self._mean_root(solution.mode, curvature), shared]), edf

    def _assemble(
        self,
        solution: MarginalSolution,
        likelihood: Likelihood,
        parts: Mapping[str, Array],
        curvature: Array,
        held: Mask,
        llf: float,
    ) -> Estimate:
        """The mixed model's estimate, with the direction put in before the variances."""
        plain = super()._assemble(solution, likelihood, parts, curvature, held, llf)
        index, projection, size = self.columns.index, self.projection, len(parts["mean"])
        alpha, moves = index.alpha(projection.direction)
        place, others = len(plain.names) - len(self.components.names), plain.root[size:]
        if len(others) and np.isfinite(others).all():
            others = np.linalg.qr(others.T, mode="r").T
        joint, edf = self._joint_root(solution, parts["mean"], others)
        root = np.vstack(
            [index.mean.transform @ joint[:size], np.pad(others, [(0, 0), (len(joint), 0)])]
        )
        turning = moves @ projection.plane @ joint[size:]
        s = self.columns.z @ projection.direction
        own = {
            "knots": projection.basis.knots,
            "centres": projection.basis.centres,
            "range": [float(s.min()), float(s.max())],
        }
        estimate = replace(
            plain,
            names=[*plain.names[:place], *index.names, *plain.names[place:]],
            values=np.r_[plain.values[:place], alpha, plain.values[place:]],
            root=np.vstack([root[:place], turning, root[place:]]),
            df=plain.df + len(alpha) - 1,
            errors="sandwich, by row"
            if self.robust
            else "Gauss-Newton information, given the variances",
            extras=plain.extras | own | {"edf": edf, "objective_value": solution.optimum.value},
        )
        if estimate.converged and not np.isfinite(joint).all():
            reason = "the curve is flat, so the index has no direction"
            return replace(estimate, converged=False, reason=reason)
        return estimate
