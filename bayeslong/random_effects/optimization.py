"""The maximum of an `MarginalLikelihood`, with variances of zero found exactly.

The loadings are free in sign, so the likelihood is smooth and even about a variance of zero, and
an ordinary climb arrives there. Such loadings are then set to zero and held.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from bayeslong._typing import Array, Mask
from bayeslong.engine.linalg import inverse_root
from bayeslong.engine.newton import Evaluation, Objective, Optimum, maximize, restricted
from bayeslong.random_effects.marginal_likelihood import (
    VALUE_SCORE_SECOND,
    MarginalLikelihood,
    bind_derivatives,
)
from bayeslong.random_effects.modes import ConditionalMode

#: A loading that adds less than this to the log-likelihood is zero.
_GAIN = 1e-8


@dataclass(frozen=True)
class MarginalSolution:
    """A maximum of `marginal`, with the mode of the effects, and which variances are `at_zero`."""

    marginal: MarginalLikelihood
    optimum: Optimum
    mode: ConditionalMode
    at_zero: Mask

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
        found = {name: self.point[where] for name, where in marginal.slices.items()}
        if not marginal.restricted:
            return found
        u = (self.mode.u + self.mode.step)[marginal.random_design.size :]
        return {"mean": u * marginal.mean_scales(self.point)[0], **found}

    @property
    def mean_root(self) -> Array:
        """If restricted, a root of the mean's coefficients' covariance, given the variances."""
        return self.marginal.mean_scales(self.point)[0][:, None] * self.mode.precision.root

    @property
    def ridge_weights(self) -> Array:
        """If restricted, the ridge weight of each penalty: one over its variance, but finite."""
        scales, x = self.marginal.mean_scales(self.point)[0], self.marginal.sample.matrices["mean"]
        firsts = [penalty.columns[0] for penalty in self.marginal.penalties]
        information = np.abs(self.mode.second_derivative) @ x[:, firsts] ** 2
        return 1.0 / (scales[firsts] ** 2 + 1e-8 / information)

    @property
    def edf(self) -> float:
        """The trace of the hat matrix: the effective number of effects, with any coefficients."""
        return float(-self.mode.second_derivative @ self.mode.precision.at_rows[1])


def variance_scale(marginal: MarginalLikelihood, parts: Mapping[str, Array]) -> float:
    """A plausible standard deviation of effects, given coefficients fitted without them."""
    found, sample = marginal.likelihood, marginal.sample
    share = 0.7 / np.sqrt(max(marginal.random_design.width, 1))
    if found.family.discrete and found.link.name != "identity":
        return share * (0.2 if np.isfinite(found.valid[1]) else 1.0)
    fixed = {name: sample.predictor(name, parts[name]) for name in found.parts}
    eta = fixed.pop("mean")
    terms = bind_derivatives(
        found, VALUE_SCORE_SECOND, {"y": sample.y, "trials": sample.trials, **fixed}, None
    )
    return share * (1.0 if marginal.quadratic else 0.4) / np.sqrt(np.abs(terms(eta)[2]).mean())


def cold_start(marginal: MarginalLikelihood, parts: Mapping[str, Array]) -> Array:
    """A point to start from, given the coefficients of each part in a fit without effects."""
    point, scale = np.empty(marginal.size), variance_scale(marginal, parts)
    for name, where in marginal.slices.items():
        point[where] = parts[name]
    point[marginal.cholesky_entries] = scale * np.equal(*marginal.random_design.positions)
    point[marginal.spline_sds] = 0.3 * scale
    if marginal.restricted:
        scales, precision = marginal.mean_scales(point)
        mean = np.where(precision > 0, 0.0, parts["mean"] / scales)
        marginal.warm_start = np.r_[np.zeros(marginal.random_design.size), mean]
    return point


def triangular(root: Array) -> Array:
    """The Cholesky factor of ``root @ root.T``, in which a column with a zero pivot is all zero."""
    rest, result = np.array(root), np.zeros_like(root)
    for j in range(len(root)):
        pivot = np.linalg.norm(rest[j])
        if pivot > 1e-12 * np.linalg.norm(root[j]):
            direction = rest[j] / pivot
            result[j:, j] = rest[j:] @ direction
            rest -= np.outer(result[:, j], direction)
    return result


def observed_information(marginal: MarginalLikelihood, point: Array, sides: int = 2) -> Array:
    """Minus the Hessian, by differences of the exact gradient on one or two `sides`."""
    here, warm_start = marginal(point), marginal.warm_start
    matrix = here.curvature().copy()
    # For a linear mixed model the approximation is exact in the coefficients of the mean.
    known = marginal.slices.get("mean", slice(0)).stop if marginal.quadratic else 0
    steps = (1e-3 if sides == 2 else 1e-4) / np.sqrt(np.abs(matrix.diagonal()) + 1e-300)
    # Where the curvature is next to nothing, a step moves a predictor by little all the same.
    if isinstance(warm_start, ConditionalMode):
        unit = 1.0 / np.sqrt(np.abs(warm_start.second_derivative).mean() + 1e-300)
        plain = marginal.likelihood.link.name in ("identity", "inverse")
        most = np.full(len(point), 1e-3 * (unit if plain else min(unit, 1.0)))
        most = np.maximum(most, 1e-4 * np.abs(point))
        for name in marginal.other_parts:
            most[marginal.slices[name]] = 1e-2
        steps = np.minimum(steps, most)

    def gradient(k: int, step: float) -> Array:
        marginal.warm_start, moved = warm_start, point.copy()
        moved[k] += step
        there = marginal(moved)
        return there.gradient if there.finite else np.full(len(point), np.nan)

    for k in range(known, len(point)):
        below = gradient(k, -steps[k]) if sides == 2 else here.gradient
        matrix[k] = (below - gradient(k, steps[k])) / (sides * steps[k])
    matrix[:known, known:] = matrix[known:, :known].T
    marginal.warm_start = warm_start
    return (matrix + matrix.T) / 2


class _Search:
    def __init__(self, marginal: MarginalLikelihood, extra: Objective | None, sides: int) -> None:
        self.marginal, self.extra, self.sides = marginal, extra, sides
        others = [marginal.slices[name] for name in marginal.other_parts]
        self.logs = np.zeros(marginal.size)
        for where in others:
            self.logs[where] = 1.0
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
        here = self.objective(point)
        return Evaluation(here.value, here.gradient, lambda: self.hessian(point))

    def maximize(self, objective: Objective, start: Array, held: Mask, **options: float) -> Optimum:
        logs = self.logs[~held]
        reach: Callable[[Array], float] | None = None
        if logs.any():
            reach = lambda step: float(np.linalg.norm(logs * step)) / 2  # noqa: E731
        if not held.any():
            return maximize(objective, start, reach=reach, **options)  # type: ignore[arg-type]
        origin, free = np.where(held, start, 0.0), np.eye(len(start))[:, ~held]
        plane = restricted(objective, origin, free)
        top = maximize(plane, start[~held], reach=reach, **options)  # type: ignore[arg-type]
        curvature = free @ top.curvature @ free.T
        return replace(
            top, point=origin + free @ top.point, gradient=free @ top.gradient, curvature=curvature
        )

    def tidy(self, point: Array) -> Array:
        """`point` with the signs of its loadings fixed."""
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

    def settle(self, top: Optimum) -> tuple[Array, Mask]:
        """The point with each pivot that is as good as zero set to zero, and which are."""
        marginal, point = self.marginal, self.tidy(top.point)
        rows, columns = marginal.random_design.positions
        first, count = marginal.cholesky_entries.start, len(marginal.spline_columns)
        pivots = first + np.r_[np.flatnonzero(rows == columns), len(rows) + np.arange(count)]
        for k in pivots:
            if point[k] and point[k] ** 2 * abs(top.curvature[k, k]) < 1e-2:
                trial, warm_start = point.copy(), marginal.warm_start
                trial[k] = 0.0
                if self.objective(trial := self.tidy(trial)).value > top.value - _GAIN:
                    point = trial
                else:
                    marginal.warm_start = warm_start
        held = np.zeros(len(point), bool)
        held[marginal.cholesky_entries] = (point[pivots] == 0)[columns]
        held[marginal.spline_sds] = point[marginal.spline_sds] == 0
        return point, held

    def highest(self, top: Optimum, tolerance: float) -> Optimum:
        """`top`, or a higher maximum at which some splines have no variance.

        The restricted likelihood of a nearly polynomial curve often has one maximum of each kind.
        """
        spreads = self.marginal.spline_sds
        for k in range(spreads.start, spreads.stop):
            if not top.converged or top.point[k] ** 2 * abs(top.curvature[k, k]) < 1e-6:
                continue
            trial, warm_start = top.point.copy(), self.marginal.warm_start
            trial[k] *= 1e-3
            there = self.objective(trial)
            if there.value > top.value - 2 and there.gradient[k] * trial[k] < 0:
                trial[k] = 0.0
                trial, held = self.settle(
                    replace(top, point=trial, value=self.objective(trial).value)
                )
                other = self.maximize(
                    self.objective, trial, held, tolerance=tolerance, secant_below=4.0
                )
                if other.converged and other.value > top.value:
                    top = replace(other, iterations=top.iterations + other.iterations)
                    warm_start = self.marginal.warm_start
            self.marginal.warm_start = warm_start
        return top

    def escape(self, top: Optimum, held: Mask) -> Array | None:
        """A higher point, if the variances that are held at zero are at no maximum."""
        if not held.any() or not np.isfinite(matrix := self.hessian(top.point)).all():
            return None
        values, vectors = np.linalg.eigh(matrix[np.ix_(held, held)])
        for size in (0.3, 0.03, 0.003) if values[0] < 0 else ():
            trial = top.point.copy()
            trial[held] = size * vectors[:, 0] / np.sqrt(-values[0])
            if self.objective(trial).value > top.value + 10 * _GAIN:
                return trial
        return None


def maximize_marginal(
    marginal: MarginalLikelihood,
    start: Array,
    extra: Objective | None = None,
    *,
    sides: int = 2,
    tolerance: float = 1e-11,
) -> MarginalSolution | None:
    """Maximise `marginal`, plus any `extra` objective such as a prior. None if it cannot start.

    Parameters
    ----------
    start
        Its variances must not be zero; see `move_off_zero`.
    sides
        Those of the differences that give the Hessian, which also confirms the maximum. With 0
        there is no such Hessian, and the optimum's curvature is only an approximation.
    tolerance
        For the squared distance from the top, in standard errors.
    """
    search, iterations = _Search(marginal, extra, max(sides, 1)), 0
    for _ in range(4):
        marginal.tolerance, held = max(tolerance / 100, 1e-13), np.zeros(len(start), bool)
        top = search.maximize(search.objective, start, held, tolerance=tolerance, secant_below=4.0)
        if not np.isfinite(top.value):
            return None
        if not iterations:
            top = search.highest(top, tolerance)
        point, held = search.settle(top)
        iterations += top.iterations
        if sides or held.any() or not top.converged:
            marginal.tolerance = 1e-18
            options = {"tolerance": 100 * tolerance, "max_iterations": 30, "secant_below": 1.0}
            top = search.maximize(search.exact, point, held, **options)
            iterations += top.iterations
            point, now = search.settle(top)
            if (now != held).any() or (point * top.point < 0).any():
                top, held = search.maximize(search.exact, point, now, **options), now
        elif not np.array_equal(point, top.point):
            signs = np.where(point * top.point < 0, -1.0, 1.0)
            top = replace(top, point=point, curvature=top.curvature * np.outer(signs, signs))
        if (higher := search.escape(top, held)) is None:
            break
        start = higher
    else:
        top = replace(top, converged=False, reason="a variance did not settle on or off zero")
    if not marginal(top.point).finite or not isinstance(marginal.warm_start, ConditionalMode):
        return None
    return MarginalSolution(
        marginal, replace(top, iterations=iterations), marginal.warm_start, held
    )


def move_off_zero(marginal: MarginalLikelihood, point: Array, scale: float) -> Array:
    """`point` with its pivots of about zero moved to a tenth of `scale`, as a warm start needs."""
    pivots = np.zeros(len(point), bool)
    pivots[marginal.cholesky_entries], pivots[marginal.spline_sds] = (
        np.equal(*marginal.random_design.positions),
        True,
    )
    return np.where(pivots & (np.abs(point) < 1e-3 * scale), 0.1 * scale, point)


def covariance_root(solution: MarginalSolution) -> Array | None:
    """A root of the covariance of the point, with rows of zeros where it is held."""
    free = ~solution.at_zero
    root = inverse_root(solution.optimum.curvature[np.ix_(free, free)])
    return None if root is None else np.eye(len(free))[:, free] @ root
