"""The maximum of a `MarginalLikelihood`, with variances of zero found exactly.

The entries of the Cholesky factor L are free in sign, so the likelihood is smooth and even about a
variance of zero, and Newton's method converges there. Such entries are then set to zero and held.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayeslong._typing import Array, Mask
from bayeslong.engine.linalg import inverse_root
from bayeslong.engine.newton import Evaluation, Objective, Optimum, maximize, restricted
from bayeslong.random_effects.density import RowDensity
from bayeslong.random_effects.marginal_likelihood import MarginalLikelihood
from bayeslong.random_effects.modes import MODE_TOLERANCE, ConditionalMode

#: A diagonal entry of L that adds less than this to the log-likelihood is zero.
_LEAST_GAIN = 1e-8
#: It is tried at zero only if its square, in standard errors, is under this.
_NEAR_ZERO = 1e-2
#: A second maximum is sought where a spline has no variance, unless that costs more than this.
_RIVAL_DROP = 2.0
#: No step changes the working coordinates of a dispersion or a zero part by more than this.
_MAX_STEP = 2.0
#: A pivot that is smaller than this share of its row is rounding error.
_ZERO_PIVOT = 1e-12
#: A spline with no variance gets a ridge of its information divided by this.
_LEAST_SPLINE_VARIANCE = 1e-8
#: A spline's standard deviation is at zero already if its square, in standard errors, is under
#: this.
_AT_ZERO = 1e-6
#: A standard deviation that is this share of its usual size stands for one just off zero.
_JUST_OFF_ZERO = 1e-3
#: Rough starts multiply the standard deviation of a curve's penalised coefficients by these.
_ROUGHER = (10.0, 100.0, 1000.0)
#: A plausible standard deviation of effects in a dispersion or a zero part.
_UNITLESS_SD = 0.5
#: The Newton decrement of a final fit, and the finest tolerance of the modes on the way to it.
TOLERANCE, _ROUGH_MODE_TOLERANCE = 1e-11, 1e-13
#: The steps of central and of forward differences, in standard errors.
_CENTRAL_STEP, _FORWARD_STEP = 1e-3, 1e-4


@dataclass(frozen=True)
class MarginalSolution:
    """A maximum of `marginal`, with the mode of the effects, and which variances are `at_zero`."""

    marginal: MarginalLikelihood
    optimum: Optimum
    mode: ConditionalMode
    at_zero: Mask

    @property
    def value(self) -> float:
        return self.optimum.value

    @property
    def point(self) -> Array:
        return self.optimum.point

    @property
    def cholesky_entries(self) -> Array:
        return self.point[self.marginal.cholesky_entries]

    @property
    def effects(self) -> list[Array]:
        """Each factor's conditional modes, shaped (levels, effects)."""
        return self.marginal.random_design.effects(
            self.cholesky_entries, self.mode.u + self.mode.step
        )

    @property
    def coefficients(self) -> dict[str, Array]:
        """The coefficients of each part, the mean first."""
        marginal = self.marginal
        parts = {name: self.point[where] for name, where in marginal.slices.items()}
        if not marginal.restricted:
            return parts
        u = (self.mode.u + self.mode.step)[marginal.random_design.size :]
        return {"mean": u * marginal.mean_scales(self.point)[0], **parts}

    @property
    def mean_root(self) -> Array:
        """If restricted, a root of the mean's coefficients' covariance, given the variances."""
        return self.marginal.mean_scales(self.point)[0][:, None] * self.mode.precision.root

    @property
    def ridge_weights(self) -> Array:
        """If restricted, the ridge weight of each penalty: one over its variance, but finite."""
        scales, x = self.marginal.mean_scales(self.point)[0], self.marginal.arrays.matrices["mean"]
        firsts = [penalty.columns[0] for penalty in self.marginal.penalties]
        information = np.abs(self.mode.mean_information) @ x[:, firsts] ** 2
        return 1.0 / (scales[firsts] ** 2 + _LEAST_SPLINE_VARIANCE / information)

    @property
    def edf(self) -> float:
        """The trace of the hat matrix: the effective number of effects, with any coefficients."""
        return -float(np.vdot(self.mode.second_derivative, self.mode.precision.at_rows[1]))


def variance_scale(marginal: MarginalLikelihood, parts: Mapping[str, Array]) -> float:
    """A plausible standard deviation of the mean's effects, given a fit without them."""
    likelihood, arrays = marginal.likelihood, marginal.arrays
    share = 0.7 / np.sqrt(max(int((marginal.random_design.targets == 0).sum()), 1))
    if likelihood.family.discrete and likelihood.link.name != "identity":
        return share * (0.2 if np.isfinite(likelihood.valid[1]) else 1.0)
    fixed = {x: arrays.predictor(x, parts[likelihood.part_of(x)]) for x in likelihood.predictors}
    density = RowDensity(likelihood, ["mean"], arrays.data | fixed, None)
    information = np.abs(density(fixed["mean"])[2]).mean()
    return share * (1.0 if likelihood.linear else 0.4) / np.sqrt(information)


def _plausible_sds(marginal: MarginalLikelihood, scale: float) -> Array:
    """For each coordinate of a point, `scale` if it is in the units of the mean's predictor."""
    return np.where(marginal.unitless, _UNITLESS_SD, scale)


def cold_start(marginal: MarginalLikelihood, parts: Mapping[str, Array]) -> Array:
    """A point to start from, given the coefficients of each part in a fit without effects."""
    point, scale = np.empty(marginal.size), variance_scale(marginal, parts)
    for name, where in marginal.slices.items():
        point[where] = parts[name]
    entries, pivots = marginal.cholesky_entries, np.equal(*marginal.random_design.positions)
    point[entries] = _plausible_sds(marginal, scale)[entries] * pivots
    point[marginal.spline_sds] = 0.3 * scale
    if marginal.restricted:
        scales, precision = marginal.mean_scales(point)
        mean = np.where(precision == 1, 0.0, parts["mean"] / scales)
        marginal.warm_start = np.r_[np.zeros(marginal.random_design.size), mean]
    return point


def smooth_or_rough(marginal: MarginalLikelihood, point: Array) -> Array:
    """`point`, with each curve made far rougher if the restricted likelihood is then higher.

    From a smooth start, a curve of many waves would end at a lower maximum, where it is flat.
    """
    warm_start = marginal.warm_start

    def value(candidate: Array) -> float:
        marginal.warm_start = warm_start
        return np.nan_to_num(marginal(candidate).value, nan=-np.inf)

    best = value(point)
    for k in range(marginal.spline_sds.start, marginal.spline_sds.stop):
        for rough in [np.where(np.arange(len(point)) == k, x * point, point) for x in _ROUGHER]:
            if (candidate := value(rough)) > best:
                point, best = rough, candidate
    marginal.warm_start = warm_start
    return point


def triangular(root: Array) -> Array:
    """The Cholesky factor of ``root @ root.T``, in which a column with a zero pivot is all zero."""
    rest, result = np.array(root), np.zeros_like(root)
    for j in range(len(root)):
        pivot = np.linalg.norm(rest[j])
        if pivot > _ZERO_PIVOT * np.linalg.norm(root[j]):
            direction = rest[j] / pivot
            result[j:, j] = rest[j:] @ direction
            rest -= np.outer(result[:, j], direction)
    return result


def observed_information(marginal: MarginalLikelihood, point: Array, sides: int = 2) -> Array:
    """Minus the Hessian, by differences of the exact gradient on one or two `sides`."""
    evaluation, mode = marginal(point), marginal.evaluated_mode(point)
    warm_start = marginal.warm_start
    matrix = evaluation.curvature().copy()
    # For a linear mixed model the approximation is exact in the coefficients of the mean.
    known = marginal.slices.get("mean", slice(0)).stop if marginal.quadratic else 0
    steps = (_CENTRAL_STEP if sides == 2 else _FORWARD_STEP) / np.sqrt(
        np.abs(matrix.diagonal()) + 1e-300
    )
    # Where the curvature is next to nothing, a step moves a predictor by little all the same.
    if mode is not None:
        unit = 1.0 / np.sqrt(np.abs(mode.mean_information).mean() + 1e-300)
        most = np.full(len(point), _CENTRAL_STEP * (unit if marginal.has_units else min(unit, 1.0)))
        most = np.maximum(most, _FORWARD_STEP * np.abs(point))
        most[marginal.unitless] = 10 * _CENTRAL_STEP
        steps = np.minimum(steps, most)

    def gradient(k: int, step: float) -> Array:
        marginal.warm_start, moved = warm_start, point.copy()
        moved[k] += step
        nearby = marginal(moved)
        return nearby.gradient if nearby.finite else np.full(len(point), np.nan)

    for k in range(known, len(point)):
        below = gradient(k, -steps[k]) if sides == 2 else evaluation.gradient
        matrix[k] = (below - gradient(k, steps[k])) / (sides * steps[k])
    matrix[:known, known:] = matrix[known:, :known].T
    marginal.warm_start = warm_start
    return (matrix + matrix.T) / 2


class _VarianceSearch:
    def __init__(self, marginal: MarginalLikelihood, extra: Objective | None, sides: int) -> None:
        self.marginal, self.extra, self.sides = marginal, extra, sides
        self._exact: tuple[bytes, Array] = (b"", np.empty(0))

    def objective(self, point: Array) -> Evaluation:
        value = self.marginal(point)
        return value if self.extra is None else value + self.extra(point)

    def hessian(self, point: Array) -> Array:
        if self._exact[0] != point.tobytes():
            matrix = observed_information(self.marginal, point, self.sides)
            matrix += 0.0 if self.extra is None else self.extra(point).curvature()
            self._exact = point.tobytes(), matrix
        return self._exact[1]

    def exact(self, point: Array) -> Evaluation:
        evaluation = self.objective(point)
        return Evaluation(evaluation.value, evaluation.gradient, lambda: self.hessian(point))

    def maximize(self, objective: Objective, start: Array, held: Mask, **options: Any) -> Optimum:
        logs = self.marginal.unitless[~held]

        def size(step: Array) -> float:
            return float(np.linalg.norm(logs * step)) / _MAX_STEP

        options["step_size"] = size if logs.any() else None
        if not held.any():
            return maximize(objective, start, **options)
        origin, free = np.where(held, start, 0.0), np.eye(len(start))[:, ~held]
        plane = restricted(objective, origin, free)
        optimum = maximize(plane, start[~held], **options)
        curvature = free @ optimum.curvature @ free.T
        return replace(
            optimum,
            point=origin + free @ optimum.point,
            gradient=free @ optimum.gradient,
            curvature=curvature,
        )

    def canonical(self, point: Array) -> Array:
        """`point` with L made a Cholesky factor, whose diagonal is not negative."""
        marginal, point = self.marginal, point.copy()
        random_design, cholesky_entries = marginal.random_design, point[marginal.cholesky_entries]
        if len(cholesky_entries) == random_design.width:
            cholesky_entries[:] = np.abs(cholesky_entries)
        else:
            cholesky_entries[:] = triangular(random_design.root(cholesky_entries))[
                random_design.positions
            ]
        point[marginal.spline_sds] = np.abs(point[marginal.spline_sds])
        return point

    def hold_zeros(self, optimum: Optimum) -> tuple[Array, Mask]:
        """The point with each pivot that is as good as zero set to zero, and which are."""
        marginal, point = self.marginal, self.canonical(optimum.point)
        rows, columns = marginal.random_design.positions
        first, count = marginal.cholesky_entries.start, len(marginal.spline_columns)
        pivots = first + np.r_[np.flatnonzero(rows == columns), len(rows) + np.arange(count)]
        for k in pivots:
            if point[k] and point[k] ** 2 * abs(optimum.curvature[k, k]) < _NEAR_ZERO:
                trial, warm_start = point.copy(), marginal.warm_start
                trial[k] = 0.0
                if (
                    self.objective(trial := self.canonical(trial)).value
                    > optimum.value - _LEAST_GAIN
                ):
                    point = trial
                else:
                    marginal.warm_start = warm_start
        held = np.zeros(len(point), bool)
        held[marginal.cholesky_entries] = (point[pivots] == 0)[columns]
        held[marginal.spline_sds] = point[marginal.spline_sds] == 0
        return point, held

    def highest(self, optimum: Optimum, tolerance: float) -> Optimum:
        """`optimum`, or a higher maximum at which some splines have no variance.

        The restricted likelihood of a nearly polynomial curve often has one maximum of each kind.
        """
        spreads = self.marginal.spline_sds
        for k in range(spreads.start, spreads.stop):
            if (
                not optimum.converged
                or optimum.point[k] ** 2 * abs(optimum.curvature[k, k]) < _AT_ZERO
            ):
                continue
            trial, warm_start = optimum.point.copy(), self.marginal.warm_start
            trial[k] *= _JUST_OFF_ZERO
            nearby = self.objective(trial)
            if nearby.value > optimum.value - _RIVAL_DROP and nearby.gradient[k] * trial[k] < 0:
                trial[k] = 0.0
                trial, held = self.hold_zeros(
                    replace(optimum, point=trial, value=self.objective(trial).value)
                )
                other = self.maximize(
                    self.objective, trial, held, tolerance=tolerance, secant_below=4.0
                )
                if other.converged and other.value > optimum.value:
                    optimum = replace(other, iterations=optimum.iterations + other.iterations)
                    warm_start = self.marginal.warm_start
            self.marginal.warm_start = warm_start
        return optimum

    def off_saddle(self, optimum: Optimum, held: Mask) -> Array | None:
        """A higher point, if the variances that are held at zero are at no maximum."""
        if not held.any() or not np.isfinite(matrix := self.hessian(optimum.point)).all():
            return None
        values, vectors = np.linalg.eigh(matrix[np.ix_(held, held)])
        for size in (0.3, 0.03, 0.003) if values[0] < 0 else ():
            trial = optimum.point.copy()
            trial[held] = size * vectors[:, 0] / np.sqrt(-values[0])
            if self.objective(trial).value > optimum.value + 10 * _LEAST_GAIN:
                return trial
        return None


def maximize_marginal(
    marginal: MarginalLikelihood,
    start: Array,
    extra: Objective | None = None,
    *,
    sides: int = 2,
    tolerance: float = TOLERANCE,
) -> MarginalSolution | None:
    """Maximise `marginal`, plus any `extra` objective such as a prior. None if it cannot start.

    Parameters
    ----------
    start
        Its variances must not be zero; see `move_off_zero`.
    sides
        2 takes the Hessian by central differences, and 1 by forward ones. It also confirms the
        maximum. With 0 there is no such Hessian, and the curvature is only an approximation.
    tolerance
        For the squared distance from the maximum, in standard errors.
    """
    search, iterations = _VarianceSearch(marginal, extra, max(sides, 1)), 0
    for _ in range(4):
        marginal.tolerance, held = (
            max(tolerance / 100, _ROUGH_MODE_TOLERANCE),
            np.zeros(len(start), bool),
        )
        optimum = search.maximize(
            search.objective, start, held, tolerance=tolerance, secant_below=4.0
        )
        if not np.isfinite(optimum.value):
            return None
        if not iterations:
            optimum = search.highest(optimum, tolerance)
        point, held = search.hold_zeros(optimum)
        iterations += optimum.iterations
        if sides or held.any() or not optimum.converged:
            marginal.tolerance = MODE_TOLERANCE
            options = {"tolerance": 100 * tolerance, "max_iterations": 30, "secant_below": 1.0}
            optimum = search.maximize(search.exact, point, held, **options)
            iterations += optimum.iterations
            point, now = search.hold_zeros(optimum)
            if (now != held).any() or (point * optimum.point < 0).any():
                optimum, held = search.maximize(search.exact, point, now, **options), now
        elif not np.array_equal(point, optimum.point):
            signs = np.where(point * optimum.point < 0, -1.0, 1.0)
            optimum = replace(
                optimum, point=point, curvature=optimum.curvature * np.outer(signs, signs)
            )
        if (higher := search.off_saddle(optimum, held)) is None:
            break
        start = higher
    else:
        optimum = replace(
            optimum, converged=False, reason="a variance did not settle on or off zero"
        )
    if (mode := marginal.evaluated_mode(optimum.point)) is None:
        return None
    return MarginalSolution(marginal, replace(optimum, iterations=iterations), mode, held)


def move_off_zero(marginal: MarginalLikelihood, point: Array, scale: float) -> Array:
    """`point` with its pivots of about zero moved to a tenth of `scale`, as a warm start needs."""
    pivots = np.zeros(len(point), bool)
    pivots[marginal.cholesky_entries], pivots[marginal.spline_sds] = (
        np.equal(*marginal.random_design.positions),
        True,
    )
    sds = _plausible_sds(marginal, scale)
    return np.where(pivots & (np.abs(point) < _JUST_OFF_ZERO * sds), 0.1 * sds, point)


def covariance_root(solution: MarginalSolution) -> Array | None:
    """A root of the covariance of the point, with rows of zeros where it is held."""
    free = ~solution.at_zero
    root = inverse_root(solution.optimum.curvature[np.ix_(free, free)])
    return None if root is None else np.eye(len(free))[:, free] @ root
