"""The likelihood with the effects integrated out, and its exact gradient.

Laplace's approximation is ``h(u) - log|H| / 2`` at the mode, with the observed curvature. Its
gradient follows the mode and the curvature as they move, by one further solve with H. Adaptive
Gauss-Hermite quadrature (Liu and Pierce 1994) adds a correction for each group.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from bayeslong._typing import Array, Indices
from bayeslong.engine.kernels import kernel
from bayeslong.engine.newton import Evaluation
from bayeslong.engine.predictors import weighted_gram
from bayeslong.engine.smoothing import Penalty
from bayeslong.families.arrays import Sample
from bayeslong.families.likelihood import Likelihood
from bayeslong.random_effects.design import RandomEffectsDesign, scatter
from bayeslong.random_effects.modes import ConditionalMode, ScaledDesign, find_mode

_MEAN = ("mean",)
#: What the search for the mode needs of each row's log-density.
VALUE_SCORE_SECOND = ((), _MEAN, _MEAN * 2)


@cache
def gauss_hermite(points: int) -> tuple[Array, Array]:
    """Gauss-Hermite nodes and weights for a standard normal."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    return nodes, weights / weights.sum()


def bind_derivatives(
    found: Likelihood,
    derivatives: Sequence[tuple[str, ...]],
    fixed: Mapping[str, Any],
    weights: Array | None,
) -> Callable[[Array], Sequence[Array]]:
    """The weighted `derivatives` of each row's log-density, by the mean's predictor."""
    function = found.density.bind(derivatives, _MEAN, fixed)
    return function if weights is None else lambda eta: [x * weights for x in function(eta)]


@kernel
def _by_loadings(
    columns: Array,
    index: Indices,
    shifts: Array,
    u: Array,
    slopes: Array,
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
            slope = (
                shifts[i] * u[effect]
                + slopes[i] * adjoint[effect]
                + second_derivative[i] * products[i, b]
            )
            for a in range(b, width):
                result[a, b] += columns[i, a] * slope
    return result


@dataclass(frozen=True)
class _Averages:
    """What quadrature changes. The names are those of the terms of Laplace's gradient."""

    correction: float
    score: list[Array]
    pull: Array
    share: Array
    spread: float


class MarginalLikelihood:
    """The integrated log-likelihood of `sample`, as an objective for `maximize`.

    A point holds the coefficients of each part, then the structure's loadings.

    With `restricted`, the coefficients of the mean are integrated out too, and are not in the
    point. They have flat priors, but for the columns of `penalties`, which are normal. A penalty
    with no weight has its standard deviation at the end of the point.

    Attributes
    ----------
    slices, cholesky_entries, spline_sds
        Where each part, the loadings and those standard deviations are in a point.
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
        found: Likelihood,
        sample: Sample,
        random_design: RandomEffectsDesign,
        *,
        restricted: bool = False,
        penalties: Sequence[Penalty] = (),
        quadrature: int = 1,
    ) -> None:
        self.likelihood, self.sample, self.random_design = found, sample, random_design
        self.restricted, self.penalties = restricted, list(penalties)
        self.quadratic = found.linear
        self.quadrature = 1 if self.quadratic else quadrature
        self.other_parts = found.parts[1:]
        self.slices, end = {}, 0
        for name in self.other_parts if restricted else found.parts:
            self.slices[name] = slice(end, end := end + sample.matrices[name].shape[1])
        self.cholesky_entries = slice(end, end := end + len(random_design.positions[0]))
        self.spline_columns = [penalty.columns for penalty in penalties if penalty.weight is None]
        self.spline_sds = slice(end, end + len(self.spline_columns))
        self.size = self.spline_sds.stop
        self.warm_start: ConditionalMode | Array | None = None
        self.tolerance = 1e-18
        self._constant = {name: sample.is_constant(name) for name in self.other_parts}
        self._bound: dict[Any, Callable[[Array], Sequence[Array]]] = {}
        self._held: dict[str, Any] = {"y": sample.y, "trials": sample.trials}
        self._last: tuple[bytes, float, Evaluation, ConditionalMode] | None = None

    def derivatives(self, *derivatives: tuple[str, ...]) -> Callable[[Array], Sequence[Array]]:
        """`bind_derivatives`, with the other parts at the last point whose mode was sought."""
        if derivatives not in self._bound:
            weights = self.sample.weights
            self._bound[derivatives] = bind_derivatives(
                self.likelihood, derivatives, self._held, weights
            )
        return self._bound[derivatives]

    def move_to(self, point: Array) -> None:
        """Fix the predictors of the parts other than the mean."""
        for name in self.other_parts:
            matrix, working = self.sample.matrices[name], point[self.slices[name]]
            eta = (matrix[0] if self._constant[name] else matrix) @ working
            eta = eta + self.sample.offsets[name]
            if name not in self._held or not np.array_equal(eta, self._held[name]):
                self._held[name], self._bound = eta, {}

    def mean_scales(self, point: Array) -> tuple[Array, Array]:
        """If restricted, the mean's coefficients over their u, and the priors' precisions."""
        count = self.sample.matrices["mean"].shape[1]
        scales, precision, spreads = np.ones(count), np.zeros(count), iter(point[self.spline_sds])
        for penalty in self.penalties:
            weight, precision[penalty.columns] = penalty.weight, 1.0
            scales[penalty.columns] = next(spreads) if weight is None else weight**-0.5
        return scales, precision

    def mode(self, point: Array) -> ConditionalMode | None:
        """The conditional mode of the effects at `point`, if it can be found."""
        self.move_to(point)
        sample, scaled_columns = (
            self.sample,
            self.random_design.scaled_columns(point[self.cholesky_entries]),
        )
        if self.restricted:
            scales, precision = self.mean_scales(point)
            design = ScaledDesign(
                self.random_design, scaled_columns, sample.matrices["mean"] * scales, precision
            )
            base = sample.offsets["mean"]
        else:
            design = ScaledDesign(self.random_design, scaled_columns)
            base = sample.predictor("mean", point[self.slices["mean"]])
        options: dict[str, Any] = {"tolerance": self.tolerance, "quadratic": self.quadratic}
        mode = find_mode(
            self.derivatives(*VALUE_SCORE_SECOND), design, base, self.warm_start, **options
        )
        self.warm_start = self.warm_start if mode is None else mode
        return mode

    def _averages(self, mode: ConditionalMode, loading: float) -> _Averages:
        """Expectations over each group's effect given its data, by adaptive quadrature."""
        random_design = self.random_design
        codes, z, count = random_design.index[:, 0], random_design.columns[:, 0], random_design.size
        function = self.derivatives((), *((name,) for name in self.likelihood.parts))
        width = 1.0 / mode.precision.sparse.diagonal
        reach, top = loading * z * width[codes], np.bincount(codes, mode.logp, count)
        total, pull, share, spread = np.zeros((4, count))
        slopes = [np.zeros(len(z)) for _ in self.likelihood.parts]
        for node, weight in zip(*gauss_hermite(self.quadrature), strict=True):
            logp, *firsts = function(mode.eta + node * reach)
            u = mode.u + node * width
            gain = np.bincount(codes, logp, count) - top + (node**2 + mode.u**2 - u**2) / 2
            mass = np.where(np.isfinite(gain), weight * np.exp(gain), 0.0)
            rows = mass[codes]
            firsts = [np.where(rows > 0, rows * first, 0.0) for first in firsts]
            score = np.bincount(codes, z * firsts[0], count)
            slope = loading * score - mass * u
            total, pull, share = total + mass, pull + slope, share + node * width * slope
            spread = spread + node * width * score
            for mean, first in zip(slopes, firsts, strict=True):
                mean += first
        slopes = [mean / total[codes] for mean in slopes]
        share = (1.0 + share / total)[codes]
        return _Averages(np.log(total).sum(), slopes, pull / total, share, (spread / total).sum())

    def _evaluate(self, point: Array, mode: ConditionalMode) -> tuple[float, Array]:
        random_design, curvature = self.random_design, mode.precision
        design, size = curvature.design, random_design.size
        wanted = [(name, *_MEAN * order) for name in self.other_parts for order in range(3)]
        third, *others = self.derivatives(_MEAN * 3, *wanted)(mode.eta)
        products, leverage, last = curvature.at_rows
        value, firsts = mode.value - 0.5 * curvature.logdet, [mode.score, *others[::3]]
        pull, spread, u = 0.0, 0.0, mode.u
        if self.quadrature > 1:
            found = self._averages(mode, point[self.cholesky_entries][0])
            value, firsts, spread = value + found.correction, found.score, found.spread
            leverage, products = leverage * found.share, products * found.share[:, None]
            pull = found.pull  # type: ignore[assignment]
        # The adjoint carries the pull of log|H| on the mode, and the step that was not taken.
        tilt = 0.5 * leverage * third
        drag = design.rmatvec(tilt) + pull
        adjoint = curvature.solve(drag) + (mode.step if self.quadrature == 1 else 0.0)
        moved = design.matvec(adjoint)
        shifts = firsts[0] + tilt + mode.second_derivative * moved
        self.offset_gradient, self.adjoint = shifts, adjoint
        gradient, matrices = np.empty(self.size), self.sample.matrices
        for k, name in enumerate(self.other_parts):
            rows = firsts[k + 1] + moved * others[3 * k + 1] + 0.5 * leverage * others[3 * k + 2]
            gradient[self.slices[name]] = rows @ matrices[name]
        arrays = shifts, u, mode.score, adjoint, mode.second_derivative, products
        by_root = _by_loadings(random_design.columns, random_design.index, *arrays)
        gradient[self.cholesky_entries] = by_root[random_design.positions] + spread
        if last is None or design.prior_precision is None:
            gradient[self.slices["mean"]] = shifts @ matrices["mean"]
        else:
            x = matrices["mean"]
            by_scale = (shifts @ x) * u[size:] + (mode.score @ x) * adjoint[size:]
            by_scale += weighted_gram(last, mode.second_derivative, x).diagonal()
            gradient[self.spline_sds] = [by_scale[columns].sum() for columns in self.spline_columns]
            value += 0.5 * np.log(2 * np.pi) * np.count_nonzero(design.prior_precision == 0)
        return float(value + (drag - pull) @ mode.step), gradient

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
        x = self.sample.matrices["mean"]
        curves = (np.bincount(at, mode.u[size + at], x.shape[1]) for at in self.spline_columns)
        return directions + [x @ (np.sqrt(2) * coefficients) for coefficients in curves]

    def _approximate(self, point: Array, mode: ConditionalMode, gradient: Array) -> Array:
        """Minus the Hessian of h with the effects profiled out, and the average information."""
        self.move_to(point)
        names, first, matrices = (
            list(self.slices),
            self.cholesky_entries.start,
            self.sample.matrices,
        )
        pairs = [(a, b) for k, a in enumerate(names) for b in names[k:]]
        pairs = [*dict.fromkeys([*pairs, *(("mean", name) for name in names)])]
        second_derivative = {("mean", "mean"): mode.second_derivative}
        if self.other_parts:
            second_derivative = dict(zip(pairs, self.derivatives(*pairs)(mode.eta), strict=True))
        matrix, pulls = np.zeros((self.size, self.size)), np.empty((len(mode.eta), self.size))
        for k, a in enumerate(names):
            share = np.sqrt(0.5) if a == "dispersion" else 1.0
            pulls[:, self.slices[a]] = matrices[a] * (share * second_derivative["mean", a])[:, None]
            for b in names[k:]:
                block = -weighted_gram(matrices[a], second_derivative[a, b], matrices[b])
                matrix[self.slices[a], self.slices[b]] = block
                matrix[self.slices[b], self.slices[a]] = block.T
        if directions := self._variance_directions(mode):
            moves = np.array(directions)
            pulls[:, first:] = (moves * mode.second_derivative).T
            matrix[first:, first:] = -moves @ pulls[:, first:]
        totals = mode.precision.design.rmatvec(pulls)
        matrix -= totals.T @ mode.precision.solve(totals)
        matrix[:first, first:] = matrix[first:, :first] = 0.0
        # The information vanishes with a column of L, where the likelihood is a parabola in it.
        owner = np.r_[
            self.random_design.positions[1],
            self.random_design.width + np.arange(len(self.spline_columns)),
        ]
        values, slopes = point[first:], gradient[first:]
        lengths = np.bincount(owner, values**2) + 1e-300
        bend = np.sqrt(np.bincount(owner, slopes**2) / lengths)
        bend *= np.where(np.bincount(owner, values * slopes) > 0, 0.25, 1.0)
        matrix[first:, first:] += np.diag(bend[owner])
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
