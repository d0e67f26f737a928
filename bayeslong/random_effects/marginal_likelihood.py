"""The likelihood with the effects integrated out, and its exact gradient.

Laplace's approximation is ``h(u) - log|H| / 2`` at the mode, with the observed curvature. Its
gradient follows the mode and the curvature as they move, by one further solve with H. Adaptive
Gauss-Hermite quadrature (Liu and Pierce 1994) adds a correction for each group.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from bayeslong._typing import Array, Indices, Mask
from bayeslong.engine.kernels import kernel
from bayeslong.engine.newton import Evaluation
from bayeslong.engine.pointwise import Derivative
from bayeslong.engine.predictors import weighted_gram
from bayeslong.engine.smoothing import Penalty
from bayeslong.families.arrays import ModelArrays
from bayeslong.families.likelihood import Likelihood
from bayeslong.random_effects.density import RowDensity, as_blocks, block_product, end_to_end
from bayeslong.random_effects.design import RandomEffectsDesign
from bayeslong.random_effects.modes import MODE_TOLERANCE, ConditionalMode, ScaledDesign, find_mode
from bayeslong.random_effects.quadrature import laplace_by_level, log_correction, nodes

#: The precision that stands for a flat prior on a log or logit scale. Under separation it keeps the
#: mode finite, so that the search ends soon and the flatness is reported.
_FAINT = 1e-9


@kernel
def _by_cholesky_entries(
    columns: Array,
    index: Indices,
    targets: Indices,
    positions: tuple[Indices, Indices],
    by_offset: Array,
    u: Array,
    score: Array,
    adjoint: Array,
    second_derivative: Array,
    products: Array,
) -> Array:
    """Z' times the gradient by the entries of A, at the `positions` of L's free entries."""
    count, result = len(columns), np.zeros(len(positions[0]))
    for entry in range(len(result)):
        a, b = positions[0][entry], positions[1][entry]
        first, total = targets[b] * count, 0.0
        for i in range(count):
            effect = index[i, b]
            by_entry = by_offset[first + i] * u[effect] + score[first + i] * adjoint[effect]
            total += columns[i, a] * by_entry
        for k in range(len(products)):
            second, product = second_derivative[targets[b], k], products[k, b]
            for i in range(count):
                total += columns[i, a] * second[i] * product[i]
        result[entry] = total
    return result


@dataclass(frozen=True)
class _QuadratureTerms:
    """How quadrature changes Laplace's approximation and its gradient, for one scalar effect.

    Attributes
    ----------
    correction
        What it adds to the log-likelihood.
    scores
        For each predictor, each row's score, averaged over its level's conditional distribution.
    by_mode
        The derivative of the log-likelihood by the centre of each level's nodes.
    logdet_weights
        For each row, what multiplies the derivative of log|H| / 2, which scales the nodes.
    by_sd
        What the nodes' distance from the mode adds to the derivative by the standard deviation.
    """

    correction: float
    scores: dict[str, Array]
    by_mode: Array
    logdet_weights: Array
    by_sd: float


class MarginalLikelihood:
    """The integrated log-likelihood of `arrays`, as an objective for `maximize`.

    A point holds the coefficients of each part, then the free entries of the Cholesky factor L.

    With `restricted`, the coefficients of the mean are integrated out too, and are not in the
    point. They have flat priors, but for the columns of `penalties`, which are normal. A penalty
    with no weight has its standard deviation at the end of the point.

    Attributes
    ----------
    slices, cholesky_entries, spline_sds
        Where each part, the entries of L and those standard deviations are in a point.
    density
        That of the rows, at the last point whose mode was sought.
    warm_start
        The last mode found, from which the next search starts. It may be set to a guess at u.
    tolerance
        That of `find_mode`.
    offset_gradient, adjoint
        At the last point evaluated: the gradient by each row's offset, and the solve behind it.

    Notes
    -----
    An evaluation's curvature is an approximation that costs little.
    `optimization.observed_information` gives the Hessian.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        arrays: ModelArrays,
        random_design: RandomEffectsDesign,
        *,
        restricted: bool = False,
        penalties: Sequence[Penalty] = (),
        quadrature: int = 1,
    ) -> None:
        self.likelihood, self.arrays = likelihood, arrays
        self.random_design = random_design.within(likelihood.parts)
        self.moving = self.random_design.predictors
        self.restricted, self.penalties = restricted, list(penalties)
        self.quadratic = likelihood.linear and len(self.moving) == 1
        self.quadrature = 1 if self.quadratic else quadrature
        widths = {likelihood.part_of(x): arrays.matrices[x].shape[1] for x in likelihood.predictors}
        self.slices, end = {}, 0
        for part in likelihood.parts[1:] if restricted else likelihood.parts:
            self.slices[part] = slice(end, end := end + widths[part])
        #: Where each predictor's coefficients are. Two thresholds' predictors share theirs.
        self._places = {
            name: self.slices[likelihood.part_of(name)]
            for name in likelihood.predictors
            if likelihood.part_of(name) in self.slices
        }
        self.cholesky_entries = slice(end, end := end + len(random_design.positions[0]))
        self.spline_columns = [penalty.columns for penalty in penalties if penalty.weight is None]
        self.spline_sds = slice(end, end + len(self.spline_columns))
        self.size = self.spline_sds.stop
        self.warm_start: ConditionalMode | Array | None = None
        self.tolerance = MODE_TOLERANCE
        self._entry_parts = [
            random_design.predictors[k] for k in random_design.targets[random_design.positions[0]]
        ]
        self._held = [name for name in likelihood.predictors if name not in self.moving]
        self._constant = {name: arrays.is_constant(name) for name in self._held}
        self.density = RowDensity(likelihood, self.moving, arrays.data, arrays.weights)
        self._last: tuple[bytes, float, Evaluation, ConditionalMode] | None = None

    def coordinates_of(self, parts: Collection[str]) -> Mask:
        """Which coordinates of a point are the coefficients, or the entries of L, of `parts`."""
        chosen = np.zeros(self.size, bool)
        chosen[self.cholesky_entries] = [part in parts for part in self._entry_parts]
        for part, where in self.slices.items():
            chosen[where] = part in parts
        return chosen

    @property
    def has_units(self) -> bool:
        """Whether the mean's predictor is in units that depend on those of the response."""
        return self.likelihood.link.name == "identity" or self.likelihood.link.reciprocal

    @property
    def unitless(self) -> Mask:
        """The coordinates of the parts other than the mean, which are logs or logits."""
        return self.coordinates_of({*self.slices, *self._entry_parts} - {"mean"})

    @property
    def idle(self) -> Mask:
        """The entries of L for a part that the likelihood lacks. They change nothing."""
        return self.coordinates_of(set(self._entry_parts) - set(self.likelihood.parts))

    def move_to(self, point: Array) -> None:
        """Fix the predictors that have no effects."""
        fixed, changed = self.density.fixed, {}
        for name in self._held:
            matrix, working = self.arrays.matrices[name], point[self._places[name]]
            eta = (matrix[0] if self._constant[name] else matrix) @ working
            eta = eta + self.arrays.offsets[name]
            if name not in fixed or not np.array_equal(eta, fixed[name]):
                changed[name] = eta
        if changed:
            weights = self.arrays.weights
            self.density = RowDensity(self.likelihood, self.moving, {**fixed, **changed}, weights)

    def mean_scales(self, point: Array) -> tuple[Array, Array]:
        """If restricted, the mean's coefficients over their u, and the priors' precisions."""
        count, spline_sds = self.arrays.matrices["mean"].shape[1], iter(point[self.spline_sds])
        scales, precision = np.ones(count), np.full(count, 0.0 if self.has_units else _FAINT)
        for penalty in self.penalties:
            weight, precision[penalty.columns] = penalty.weight, 1.0
            scales[penalty.columns] = next(spline_sds) if weight is None else weight**-0.5
        return scales, precision

    def mode(self, point: Array) -> ConditionalMode | None:
        """The conditional mode of the effects at `point`, if it can be found."""
        self.move_to(point)
        arrays, scaled_columns = (
            self.arrays,
            self.random_design.scaled_columns(point[self.cholesky_entries]),
        )
        if self.restricted:
            scales, precision = self.mean_scales(point)
            design = ScaledDesign(
                self.random_design, scaled_columns, arrays.matrices["mean"] * scales, precision
            )
            mean = np.broadcast_to(arrays.offsets["mean"], len(scaled_columns))
        else:
            design = ScaledDesign(self.random_design, scaled_columns)
            mean = arrays.predictor("mean", point[self.slices["mean"]])
        others = (arrays.predictor(name, point[self.slices[name]]) for name in self.moving[1:])
        base = end_to_end([mean, *others])
        options: dict[str, Any] = {"tolerance": self.tolerance, "quadratic": self.quadratic}
        mode = find_mode(self.density, design, base, self.warm_start, **options)
        self.warm_start = self.warm_start if mode is None else mode
        return mode

    def evaluated_mode(self, point: Array) -> ConditionalMode | None:
        """The mode behind the evaluation at `point`, if that is finite."""
        return self._last[3] if self(point).finite and self._last else None

    def by_level(self, point: Array) -> Array:
        """Each level's log-likelihood, for one factor; minus infinity if there is no mode."""
        if (mode := self.mode(point)) is None:
            return np.full(self.random_design.factors[0].levels, -np.inf)
        return laplace_by_level(mode) + log_correction(mode, self.density.logp, self.quadrature)

    def _quadrature_terms(self, mode: ConditionalMode, sd: float) -> _QuadratureTerms:
        random_design = self.random_design
        codes, z, count = random_design.index[:, 0], random_design.columns[:, 0], random_design.size
        names, target = self.likelihood.predictors, self.moving[random_design.targets[0]]

        def terms(eta: Array) -> list[Array]:
            return [*self.density.derivatives(eta, [(), *((name,) for name in names)]).values()]

        total, by_mode, by_width, by_sd = np.zeros((4, count))
        sums = [np.zeros(len(z)) for _ in names]
        for displacement, mass, scores in nodes(mode, terms, self.quadrature):
            row_mass = mass[codes]
            weighted = [np.where(row_mass > 0, row_mass * score, 0.0) for score in scores]
            by_effect = np.bincount(codes, z * weighted[names.index(target)], count)
            by_u = sd * by_effect - mass * (mode.u + displacement)
            total += mass
            by_mode += by_u
            by_width += displacement * by_u
            by_sd += displacement * by_effect
            for running, term in zip(sums, weighted, strict=True):
                running += term
        return _QuadratureTerms(
            np.log(total).sum(),
            {name: running / total[codes] for name, running in zip(names, sums, strict=True)},
            by_mode / total,
            (1.0 + by_width / total)[codes],
            (by_sd / total).sum(),
        )

    def _evaluate(self, point: Array, mode: ConditionalMode) -> tuple[float, Array]:
        random_design, curvature, density = self.random_design, mode.precision, self.density
        design, size, moving, held = curvature.design, random_design.size, self.moving, self._held
        wanted = [(name, *other) for name in held for other in ((), *zip(moving))]
        values = density.derivatives(mode.eta, wanted + density.third_order([*moving, *held]))
        products, covariance, last = curvature.at_rows
        value, score = mode.value - 0.5 * curvature.logdet, mode.score
        scores = {name: values[name,] for name in held}
        by_mode: Array | float = 0.0
        by_sd, u = 0.0, mode.u
        if self.quadrature > 1:
            terms = self._quadrature_terms(mode, point[self.cholesky_entries][0])
            value, scores = value + terms.correction, terms.scores
            score = end_to_end([scores[name] for name in moving])
            by_mode, by_sd, weights = terms.by_mode, terms.by_sd, terms.logdet_weights
            covariance, products = covariance * weights, products * weights
        # log|H| depends on the parameters through the mode; one solve with H gives that term.
        # The Newton step that remains corrects the gradient for the error of the mode.
        logdet_by_eta = end_to_end([density.half_trace(values, x, covariance) for x in moving])
        logdet_by_mode = design.rmatvec(logdet_by_eta)
        adjoint = curvature.solve(logdet_by_mode + by_mode)
        adjoint = adjoint + (mode.step if self.quadrature == 1 else 0.0)
        row_adjoint = design.matvec(adjoint)
        by_offset = score + logdet_by_eta + block_product(mode.second_derivative, row_adjoint)
        self.offset_gradient, self.adjoint = by_offset, adjoint
        by_predictor = dict(zip(moving, by_offset.reshape(len(moving), -1), strict=True))
        for name in held:
            by_predictor[name] = scores[name] + density.half_trace(values, name, covariance)
            for other, moved in zip(moving, row_adjoint.reshape(len(moving), -1), strict=True):
                by_predictor[name] += moved * values[name, other]
        gradient, matrices = np.zeros(self.size), self.arrays.matrices
        for name, where in self._places.items():
            gradient[where] += by_predictor[name] @ matrices[name]
        second = as_blocks(mode.second_derivative)
        gradient[self.cholesky_entries] = by_sd + _by_cholesky_entries(
            random_design.columns,
            random_design.index,
            random_design.targets,
            random_design.positions,
            *(by_offset, u, mode.score, adjoint, second, products),
        )
        if last is not None and design.prior_precision is not None:
            x = matrices["mean"]
            by_scale = (by_predictor["mean"] @ x) * u[size:]
            by_scale += (mode.score[: len(x)] @ x) * adjoint[size:]
            for weights, solved in zip(second[0], last.reshape(len(moving), *x.shape), strict=True):
                by_scale += weighted_gram(solved, weights, x).diagonal()
            gradient[self.spline_sds] = [by_scale[columns].sum() for columns in self.spline_columns]
            value += 0.5 * np.log(2 * np.pi) * np.count_nonzero(design.prior_precision < 1)
        return float(value + logdet_by_mode @ mode.step), gradient

    def _variance_directions(self, mode: ConditionalMode) -> list[tuple[int, Array]]:
        """The working variates of the average information (Gilmour, Thompson and Cullis 1995).

        Each comes with the place of the predictor that it moves.
        """
        random_design, scaled_columns = self.random_design, mode.precision.design.scaled_columns
        z, index, size = random_design.columns, random_design.index, random_design.size
        scores, u = random_design.scatter(z, mode.score) / np.sqrt(2), mode.u / np.sqrt(2)
        directions = [
            (
                random_design.targets[a],
                z[:, a] * u[index[:, b]] + scaled_columns[:, b] * scores[index[:, a]],
            )
            for a, b in zip(*random_design.positions, strict=True)
        ]
        x = self.arrays.matrices["mean"]
        curves = (np.bincount(at, mode.u[size + at], x.shape[1]) for at in self.spline_columns)
        return directions + [(0, x @ (np.sqrt(2) * coefficients)) for coefficients in curves]

    def second_derivatives(self, mode: ConditionalMode) -> dict[Derivative, Array]:
        """Each row's, by every pair of predictors in either order."""
        blocks, moving, held = as_blocks(mode.second_derivative), self.moving, self._held
        pairs = [(a, b) for k, a in enumerate(held) for b in (*moving, *held[k:])]
        second = self.density.derivatives(mode.eta, pairs) if pairs else {}
        second |= {pair[::-1]: x for pair, x in second.items()}
        return second | {
            (a, b): blocks[j, k] for j, a in enumerate(moving) for k, b in enumerate(moving)
        }

    def _approximate(self, point: Array, mode: ConditionalMode, gradient: Array) -> Array:
        """Minus the Hessian of h with the effects profiled out, and the average information."""
        self.move_to(point)
        places, first, moving = self._places, self.cholesky_entries.start, self.moving
        second, matrices = self.second_derivatives(mode), self.arrays.matrices
        matrix = np.zeros((self.size, self.size))
        cross_terms = np.zeros((self.size, len(moving), len(mode.logp)))
        for a, where in places.items():
            share = np.sqrt(0.5) if a == "dispersion" and a not in moving else 1.0
            for k, name in enumerate(moving):
                cross_terms[where, k] += matrices[a].T * (share * second[name, a])
        for a, b in combinations_with_replacement(places, 2):
            block = weighted_gram(matrices[a], second[a, b], matrices[b])
            matrix[places[a], places[b]] -= block
            matrix[places[b], places[a]] -= block.T * (a != b)
        directions, blocks = self._variance_directions(mode), as_blocks(mode.second_derivative)
        for k, (target, direction) in enumerate(directions, first):
            cross_terms[k] = blocks[target] * direction
        for k, (target, direction) in enumerate(directions, first):
            matrix[k, first:] = -(cross_terms[first:, target] @ direction)
        design = mode.precision.design
        totals = np.empty((design.size, self.size))
        for k, crossed in enumerate(cross_terms):
            totals[:, k] = design.rmatvec(crossed.ravel())
        matrix -= totals.T @ mode.precision.solve(totals)
        matrix[:first, first:] = matrix[first:, :first] = 0.0
        # The information vanishes with a column of L, where the likelihood is a parabola in it.
        owner = np.r_[
            self.random_design.positions[1],
            self.random_design.width + np.arange(len(self.spline_columns)),
        ]
        values, by_entries = point[first:], gradient[first:]
        lengths = np.bincount(owner, values**2) + 1e-300
        curvature_at_zero = np.sqrt(np.bincount(owner, by_entries**2) / lengths)
        curvature_at_zero *= np.where(np.bincount(owner, values * by_entries) > 0, 0.25, 1.0)
        matrix[first:, first:] += np.diag(curvature_at_zero[owner])
        return matrix

    def __call__(self, point: Array) -> Evaluation:
        key, last = point.tobytes(), self._last
        if last is not None and last[0] == key and last[1] <= self.tolerance:
            self.warm_start = last[3]
            return last[2]
        if (mode := self.mode(point)) is None:
            return Evaluation(-np.inf, np.zeros(self.size), lambda: np.eye(self.size))
        with np.errstate(all="ignore"):
            value, gradient = self._evaluate(point, mode)
        evaluation = Evaluation(value, gradient, lambda: self._approximate(point, mode, gradient))
        self._last = key, self.tolerance, evaluation, mode
        return evaluation
