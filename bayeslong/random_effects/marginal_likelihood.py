"""The likelihood with the effects integrated out, and its exact gradient.

Laplace's approximation is ``h(u) - log|H| / 2`` at the mode, with the observed curvature. Its
gradient follows the mode and the curvature as they move, by one further solve with H. Adaptive
Gauss-Hermite quadrature (Liu and Pierce 1994) adds a correction for each group.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayeslong._typing import Array, Indices
from bayeslong.engine.kernels import kernel
from bayeslong.engine.newton import Evaluation
from bayeslong.engine.predictors import weighted_gram
from bayeslong.engine.smoothing import Penalty
from bayeslong.families.arrays import ModelArrays
from bayeslong.families.likelihood import Likelihood
from bayeslong.random_effects.design import RandomEffectsDesign, scatter
from bayeslong.random_effects.modes import MODE_TOLERANCE, ConditionalMode, ScaledDesign, find_mode
from bayeslong.random_effects.quadrature import nodes

_MEAN = ("mean",)
#: What the search for the mode needs of each row's log-density.
VALUE_SCORE_SECOND = ((), _MEAN, _MEAN * 2)


def bind_derivatives(
    likelihood: Likelihood,
    derivatives: Sequence[tuple[str, ...]],
    fixed: Mapping[str, Any],
    weights: Array | None,
) -> Callable[[Array], Sequence[Array]]:
    """The weighted `derivatives` of each row's log-density, by the mean's predictor."""
    function = likelihood.density.bind(derivatives, _MEAN, fixed)
    return function if weights is None else lambda eta: [x * weights for x in function(eta)]


@kernel
def _by_cholesky_entries(
    columns: Array,
    index: Indices,
    by_offset: Array,
    u: Array,
    score: Array,
    adjoint: Array,
    second_derivative: Array,
    products: Array,
) -> Array:
    """Z' times the gradient by the entries of A."""
    width = columns.shape[1]
    result = np.zeros((width, width))
    for i in range(len(columns)):
        for b in range(width):
            effect = index[i, b]
            by_entry = (
                by_offset[i] * u[effect]
                + score[i] * adjoint[effect]
                + second_derivative[i] * products[i, b]
            )
            for a in range(b, width):
                result[a, b] += columns[i, a] * by_entry
    return result


@dataclass(frozen=True)
class _QuadratureTerms:
    """How quadrature changes Laplace's approximation and its gradient, for one scalar effect.

    Attributes
    ----------
    correction
        What it adds to the log-likelihood.
    scores
        For each part, each row's score, averaged over its level's conditional distribution.
    by_mode
        The derivative of the log-likelihood by the centre of each level's nodes.
    logdet_weights
        For each row, what multiplies the derivative of log|H| / 2, which scales the nodes.
    by_sd
        What the nodes' distance from the mode adds to the derivative by the standard deviation.
    """

    correction: float
    scores: list[Array]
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
        self.likelihood, self.arrays, self.random_design = likelihood, arrays, random_design
        self.restricted, self.penalties = restricted, list(penalties)
        self.quadratic = likelihood.linear
        self.quadrature = 1 if self.quadratic else quadrature
        self.other_parts = likelihood.parts[1:]
        self.slices, end = {}, 0
        for name in self.other_parts if restricted else likelihood.parts:
            self.slices[name] = slice(end, end := end + arrays.matrices[name].shape[1])
        self.cholesky_entries = slice(end, end := end + len(random_design.positions[0]))
        self.spline_columns = [penalty.columns for penalty in penalties if penalty.weight is None]
        self.spline_sds = slice(end, end + len(self.spline_columns))
        self.size = self.spline_sds.stop
        self.warm_start: ConditionalMode | Array | None = None
        self.tolerance = MODE_TOLERANCE
        self._constant = {name: arrays.is_constant(name) for name in self.other_parts}
        self._bound: dict[Any, Callable[[Array], Sequence[Array]]] = {}
        self._held: dict[str, Any] = {"y": arrays.y, "trials": arrays.trials}
        self._last: tuple[bytes, float, Evaluation, ConditionalMode] | None = None

    def derivatives(self, *derivatives: tuple[str, ...]) -> Callable[[Array], Sequence[Array]]:
        """`bind_derivatives`, with the other parts at the last point whose mode was sought."""
        if derivatives not in self._bound:
            weights = self.arrays.weights
            self._bound[derivatives] = bind_derivatives(
                self.likelihood, derivatives, self._held, weights
            )
        return self._bound[derivatives]

    def move_to(self, point: Array) -> None:
        """Fix the predictors of the parts other than the mean."""
        for name in self.other_parts:
            matrix, working = self.arrays.matrices[name], point[self.slices[name]]
            eta = (matrix[0] if self._constant[name] else matrix) @ working
            eta = eta + self.arrays.offsets[name]
            if name not in self._held or not np.array_equal(eta, self._held[name]):
                self._held[name], self._bound = eta, {}

    def mean_scales(self, point: Array) -> tuple[Array, Array]:
        """If restricted, the mean's coefficients over their u, and the priors' precisions."""
        count = self.arrays.matrices["mean"].shape[1]
        scales, precision, spline_sds = (
            np.ones(count),
            np.zeros(count),
            iter(point[self.spline_sds]),
        )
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
            base = arrays.offsets["mean"]
        else:
            design = ScaledDesign(self.random_design, scaled_columns)
            base = arrays.predictor("mean", point[self.slices["mean"]])
        options: dict[str, Any] = {"tolerance": self.tolerance, "quadratic": self.quadratic}
        mode = find_mode(
            self.derivatives(*VALUE_SCORE_SECOND), design, base, self.warm_start, **options
        )
        self.warm_start = self.warm_start if mode is None else mode
        return mode

    def _quadrature_terms(self, mode: ConditionalMode, sd: float) -> _QuadratureTerms:
        random_design = self.random_design
        codes, z, count = random_design.index[:, 0], random_design.columns[:, 0], random_design.size
        terms = self.derivatives((), *((name,) for name in self.likelihood.parts))
        total, by_mode, by_width, by_sd = np.zeros((4, count))
        sums = [np.zeros(len(z)) for _ in self.likelihood.parts]
        for displacement, mass, scores in nodes(mode, terms, self.quadrature):
            row_mass = mass[codes]
            weighted = [np.where(row_mass > 0, row_mass * score, 0.0) for score in scores]
            by_effect = np.bincount(codes, z * weighted[0], count)
            by_u = sd * by_effect - mass * (mode.u + displacement)
            total += mass
            by_mode += by_u
            by_width += displacement * by_u
            by_sd += displacement * by_effect
            for running, term in zip(sums, weighted, strict=True):
                running += term
        return _QuadratureTerms(
            np.log(total).sum(),
            [running / total[codes] for running in sums],
            by_mode / total,
            (1.0 + by_width / total)[codes],
            (by_sd / total).sum(),
        )

    def _evaluate(self, point: Array, mode: ConditionalMode) -> tuple[float, Array]:
        random_design, curvature = self.random_design, mode.precision
        design, size = curvature.design, random_design.size
        wanted = [(name, *_MEAN * order) for name in self.other_parts for order in range(3)]
        third, *others = self.derivatives(_MEAN * 3, *wanted)(mode.eta)
        products, leverage, last = curvature.at_rows
        value, scores = mode.value - 0.5 * curvature.logdet, [mode.score, *others[::3]]
        by_mode: Array | float = 0.0
        by_sd, u = 0.0, mode.u
        if self.quadrature > 1:
            terms = self._quadrature_terms(mode, point[self.cholesky_entries][0])
            value, scores = value + terms.correction, terms.scores
            by_mode, by_sd, weights = terms.by_mode, terms.by_sd, terms.logdet_weights
            leverage, products = leverage * weights, products * weights[:, None]
        # log|H| depends on the parameters through the mode; one solve with H gives that term.
        # The Newton step that remains corrects the gradient for the error of the mode.
        logdet_by_eta = 0.5 * leverage * third
        logdet_by_mode = design.rmatvec(logdet_by_eta)
        adjoint = curvature.solve(logdet_by_mode + by_mode)
        adjoint = adjoint + (mode.step if self.quadrature == 1 else 0.0)
        row_adjoint = design.matvec(adjoint)
        by_offset = scores[0] + logdet_by_eta + mode.second_derivative * row_adjoint
        self.offset_gradient, self.adjoint = by_offset, adjoint
        gradient, matrices = np.empty(self.size), self.arrays.matrices
        for k, name in enumerate(self.other_parts):
            rows = (
                scores[k + 1] + row_adjoint * others[3 * k + 1] + 0.5 * leverage * others[3 * k + 2]
            )
            gradient[self.slices[name]] = rows @ matrices[name]
        arrays = by_offset, u, mode.score, adjoint, mode.second_derivative, products
        by_root = _by_cholesky_entries(random_design.columns, random_design.index, *arrays)
        gradient[self.cholesky_entries] = by_root[random_design.positions] + by_sd
        if last is None or design.prior_precision is None:
            gradient[self.slices["mean"]] = by_offset @ matrices["mean"]
        else:
            x = matrices["mean"]
            by_scale = (by_offset @ x) * u[size:] + (mode.score @ x) * adjoint[size:]
            by_scale += weighted_gram(last, mode.second_derivative, x).diagonal()
            gradient[self.spline_sds] = [by_scale[columns].sum() for columns in self.spline_columns]
            value += 0.5 * np.log(2 * np.pi) * np.count_nonzero(design.prior_precision == 0)
        return float(value + logdet_by_mode @ mode.step), gradient

    def _variance_directions(self, mode: ConditionalMode) -> list[Array]:
        """The working variates of the average information (Gilmour, Thompson and Cullis 1995)."""
        random_design, scaled_columns = self.random_design, mode.precision.design.scaled_columns
        z, index, size = random_design.columns, random_design.index, random_design.size
        scores = scatter(z, index, mode.score, size)
        directions = [
            (z[:, a] * mode.u[index[:, b]] + scaled_columns[:, b] * scores[index[:, a]])
            / np.sqrt(2)
            for a, b in zip(*random_design.positions, strict=True)
        ]
        x = self.arrays.matrices["mean"]
        curves = (np.bincount(at, mode.u[size + at], x.shape[1]) for at in self.spline_columns)
        return directions + [x @ (np.sqrt(2) * coefficients) for coefficients in curves]

    def _approximate(self, point: Array, mode: ConditionalMode, gradient: Array) -> Array:
        """Minus the Hessian of h with the effects profiled out, and the average information."""
        self.move_to(point)
        names, first, matrices = (
            list(self.slices),
            self.cholesky_entries.start,
            self.arrays.matrices,
        )
        pairs = [(a, b) for k, a in enumerate(names) for b in names[k:]]
        pairs = [*dict.fromkeys([*pairs, *(("mean", name) for name in names)])]
        second_derivative = {("mean", "mean"): mode.second_derivative}
        if self.other_parts:
            second_derivative = dict(zip(pairs, self.derivatives(*pairs)(mode.eta), strict=True))
        matrix, cross_terms = np.zeros((self.size, self.size)), np.empty((len(mode.eta), self.size))
        for k, a in enumerate(names):
            share = np.sqrt(0.5) if a == "dispersion" else 1.0
            cross_terms[:, self.slices[a]] = (
                matrices[a] * (share * second_derivative["mean", a])[:, None]
            )
            for b in names[k:]:
                block = -weighted_gram(matrices[a], second_derivative[a, b], matrices[b])
                matrix[self.slices[a], self.slices[b]] = block
                matrix[self.slices[b], self.slices[a]] = block.T
        if directions := self._variance_directions(mode):
            moves = np.array(directions)
            cross_terms[:, first:] = (moves * mode.second_derivative).T
            matrix[first:, first:] = -moves @ cross_terms[:, first:]
        totals = mode.precision.design.rmatvec(cross_terms)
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
