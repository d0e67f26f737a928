"""The empirical likelihood statistic of some coefficients, minimised over the others.

The statistic is infinite outside a convex hull and need not be convex inside it. So, unlike a
likelihood's profile, its minimum is followed outwards from the estimate by continuation: each
short step starts from the last minimum, extrapolated along its tangent.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy

from bayeslong._messages import warn
from bayeslong._typing import Array
from bayeslong.core.estimation import penalty_diagonal
from bayeslong.engine.linalg import inverse_root, made_positive, solve_positive, triangular_root
from bayeslong.engine.newton import Evaluation, Objective, maximize, restricted, ridge
from bayeslong.errors import ConvergenceWarning, EstimationError
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.profile import CURVATURE_FLOOR, NEGLIGIBLE_GRADIENT, crossing
from bayeslong.models.marginal.empirical import EmpiricalObjective, adjusted_bound

if TYPE_CHECKING:
    from bayeslong.models.marginal.model import MarginalModel

# Distances and steps are in standard errors.
#: Beyond this distance, a statistic that jumps to infinity has overflowed and not left the hull.
_REMOTE = 30.0
#: It has jumped if, at this fraction of a limit's distance, it is under this share of the cut-off.
_JUST_INSIDE, _JUMP = 0.999, 0.9
#: A continuation step is at most this long, or this share of the distance so far if that is more.
_MAX_STEP, _MAX_RELATIVE_STEP = 0.5, 0.2
#: A failed step is shortened until it is this share of the distance, which locates the hull. Where
#: only overflow can make it fail, its exact place does not matter.
_HULL_RESOLUTION, _OVERFLOW_RESOLUTION = 1e-5, 1e-2
#: A Newton step in the other coefficients is at most this long, or as long as the distance.
_MAX_NEWTON_STEP = 2.0
#: Each search starts close to its minimum, so one that needs more iterations has lost it.
_MAX_ITERATIONS = 60
#: The Newton decrement at which a search stops, which is about the error of the statistic.
_TOLERANCE = 1e-10
#: A statistic above this rejects at any usual level, even if its search did not converge.
_DECISIVE = 50.0
#: Stands in for an infinite statistic in root finding.
_HUGE = 1e15
#: The extended variant is solved by one fixed-point step if it moves a point by less than this.
_SLIGHT_EXPANSION = 1e-6


class RatioSurface:
    """The log of an empirical likelihood ratio, around its maximum at `centre`.

    Parameters
    ----------
    transform
        From working coordinates to coefficients.
    expansion
        1 / (2 k) for the extended variant (Tsao and Wu 2013), which moves the point with the plain
        statistic l out from the estimate by the factor 1 + l / (2 k); otherwise 0.
    bound
        A value that the statistic never reaches.
    always_finite
        Whether the statistic is finite at every point, so that an infinite one is only overflow.
    """

    def __init__(
        self,
        objective: Objective,
        centre: Array,
        transform: Array,
        expansion: float = 0.0,
        bound: float = np.inf,
        always_finite: bool = False,
    ) -> None:
        self.objective, self.centre, self.transform = objective, centre, transform
        self.expansion, self.bound, self.always_finite = expansion, bound, always_finite
        at_centre = objective(centre)
        self.maximum = at_centre.value
        root = inverse_root(made_positive(at_centre.curvature(), CURVATURE_FLOOR))
        self.root = np.eye(len(centre)) if root is None else root

    def ray(self, columns: list[int], direction: Array) -> "ProfileRay":
        """The ray on which the coefficients `columns` leave their estimates in `direction`."""
        return ProfileRay(self, self.transform[columns] @ self.root, direction)

    def test(self, columns: list[int], values: Array) -> tuple[float, Array, bool]:
        """The statistic of the hypothesis that the coefficients `columns` have these `values`.

        With it come all the coefficients at the minimum, before any expansion, and whether that
        minimum `is_remote`.
        """
        departure = values - self.transform[columns] @ self.centre
        if not departure.any():
            return 0.0, self.transform @ self.centre, False
        ray = self.ray(columns, departure)
        statistic = ray.statistic(ray.length)
        ray.warn_if_unconverged()
        return statistic, self.transform @ ray.point(ray.length), ray.is_remote

    def limits(self, column: int, cutoff: float) -> tuple[float, float]:
        """The ends of the interval around the estimate in which the statistic is under `cutoff`."""
        estimate = float(self.transform[column] @ self.centre)
        below, above = (self.ray([column], np.array([side])).limit(cutoff) for side in (-1.0, 1.0))
        return estimate - below, estimate + above

    def region(self, columns: list[int], cutoff: float, points: int) -> Array:
        """The closed edge of a region of two coefficients; NaN where it is unbounded."""
        rows = self.transform[columns]
        cholesky = triangular_root(rows @ self.root)
        angles = np.linspace(0, 2 * np.pi, points, endpoint=False)
        directions = np.column_stack([np.cos(angles), np.sin(angles)]) @ cholesky.T
        radii = np.array([self.ray(columns, x).limit(cutoff) for x in directions])
        radii = np.where(np.isfinite(radii), radii, np.nan)
        edge = rows @ self.centre + radii[:, None] * directions
        return np.vstack([edge, edge[:1]])


@dataclass(frozen=True)
class _ConstrainedMinimum:
    """A minimum over the `nuisance` coordinates, and their derivative by the distance."""

    statistic: float
    nuisance: Array
    tangent: Array
    converged: bool = True


class ProfileRay:
    """A ray from the estimate. Distances are in standard errors; `direction` has `length`."""

    def __init__(self, surface: RatioSurface, rows: Array, direction: Array) -> None:
        se = np.linalg.norm(rows, axis=1)
        basis, triangle = np.linalg.qr((rows / se[:, None]).T, mode="complete")
        whitened = basis[:, : len(rows)] @ np.linalg.solve(triangle[: len(rows)].T, direction / se)
        self.surface, self.length = surface, float(np.linalg.norm(whitened))
        self._unit_step = surface.root @ whitened / self.length
        self._nuisance_basis = surface.root @ basis[:, len(rows) :]
        zeros = np.zeros(self._nuisance_basis.shape[1])
        self._last = _ConstrainedMinimum(0.0, zeros, zeros)
        self._minima = {0.0: self._last}
        self._infeasible_from = np.inf

    @np.errstate(all="ignore")
    def _search(self, distance: float, start: Array) -> _ConstrainedMinimum | None:
        surface, basis = self.surface, self._nuisance_basis
        origin = surface.centre + distance * self._unit_step
        if not len(start):
            statistic = 2 * (surface.maximum - surface.objective(origin).value)
            return _ConstrainedMinimum(statistic, start, start) if statistic < np.inf else None
        evaluations: list[Evaluation] = []

        def objective(point: Array) -> Evaluation:
            evaluations.append(surface.objective(point))
            return evaluations[-1]

        optimum = maximize(
            restricted(objective, origin, basis),
            start,
            tolerance=_TOLERANCE,
            max_iterations=_MAX_ITERATIONS,
            step_size=lambda step: float(np.linalg.norm(step)) / max(_MAX_NEWTON_STEP, distance),
        )
        if not (np.isfinite(optimum.value) and evaluations[0].finite):
            return None
        at_optimum = next(x for x in reversed(evaluations) if x.value == optimum.value)
        cross_curvature = basis.T @ at_optimum.curvature() @ self._unit_step
        tangent = solve_positive(optimum.curvature, -cross_curvature)
        tangent = np.zeros(len(start)) if tangent is None or not optimum.converged else tangent
        converged = optimum.converged or float(np.abs(optimum.gradient).max()) < NEGLIGIBLE_GRADIENT
        statistic = 2 * (surface.maximum - optimum.value)
        return _ConstrainedMinimum(statistic, optimum.point, tangent, converged)

    def _minimum(self, distance: float) -> _ConstrainedMinimum | None:
        """The minimum at `distance`, or None if the continuation cannot get there."""
        if not self._nuisance_basis.shape[1]:
            minimum = self._search(distance, np.zeros(0))
            if minimum is not None or not self.surface.always_finite:
                return minimum
        if distance >= self._infeasible_from:
            return None
        # Always from nearer the estimate, so that the answer does not depend on earlier questions.
        solved, step = max(x for x in self._minima if x <= distance), np.inf
        resolution = _OVERFLOW_RESOLUTION if self.surface.always_finite else _HULL_RESOLUTION
        while solved < distance:
            step = min(2 * step, max(_MAX_STEP, _MAX_RELATIVE_STEP * solved))
            trial, last = min(solved + step, distance), self._minima[solved]
            minimum = self._search(trial, last.nuisance + (trial - solved) * last.tangent)
            minimum = minimum or self._search(trial, last.nuisance)
            if minimum is not None:
                solved, self._minima[trial] = trial, minimum
            elif (step := (trial - solved) / 4) < resolution * (1 + solved):
                self._infeasible_from = trial
                return None
        return self._minima[solved]

    def point(self, distance: float) -> Array:
        """The working coordinates of the minimum; NaN if there is none."""
        minimum = self._minimum(distance)
        if minimum is None:
            return np.full(len(self._unit_step), np.nan)
        origin = self.surface.centre + distance * self._unit_step
        return origin + self._nuisance_basis @ minimum.nuisance

    def _unexpanded(self, distance: float) -> float:
        minimum = self._minimum(distance)
        if minimum is None and not self.surface.always_finite:
            return np.inf
        # Long before it overflows, the adjusted statistic has levelled off.
        self._last = minimum or self._minima[max(self._minima)]
        return max(self._last.statistic, 0.0)

    def statistic(self, distance: float) -> float:
        """The profile statistic at `distance`."""
        expansion = self.surface.expansion
        if not expansion or not distance:
            return self._unexpanded(distance)

        def excess(inner: float) -> float:
            return inner * (1 + expansion * min(self._unexpanded(inner), _HUGE)) - distance

        if excess(distance) < _SLIGHT_EXPANSION * distance:
            return self._unexpanded(distance / (1 + expansion * self._unexpanded(distance)))
        # To full precision, since the statistic is recovered from a difference.
        inner = scipy.optimize.brentq(excess, 0.0, distance, xtol=1e-14, rtol=1e-13)
        return float((distance / inner - 1) / expansion)

    def limit(self, cutoff: float) -> float:
        """The multiple of `direction` at which the statistic reaches `cutoff`; perhaps infinite."""
        if cutoff >= self.surface.bound:
            return np.inf

        def running_maximum(distance: float) -> float:
            """Far out a profile may fall again, which must not hide its first crossing."""
            value = self._unexpanded(distance)
            return max(value, *(x.statistic for at, x in self._minima.items() if at < distance))

        distance = crossing(running_maximum, cutoff, float(np.sqrt(cutoff)))
        if np.isinf(distance):
            return np.inf
        if distance > _REMOTE and self._unexpanded(_JUST_INSIDE * distance) < _JUMP * cutoff:
            return np.inf
        self.warn_if_unconverged()
        return distance * (1 + self.surface.expansion * cutoff) / self.length

    @property
    def is_remote(self) -> bool:
        """Whether the last minimum put the other coefficients absurdly far from their estimates."""
        return self.surface.always_finite and float(np.linalg.norm(self._last.nuisance)) > _REMOTE

    def warn_if_unconverged(self) -> None:
        """Warn if the last minimum was not found, unless the verdict is beyond doubt anyway."""
        if not self._last.converged and self._last.statistic < _DECISIVE and not self.is_remote:
            warn(
                "The other coefficients could not be fully re-optimised, so the empirical "
                "likelihood statistic may be too large and the interval too short. There may be "
                "too few subjects for this many coefficients; compare GEE with "
                "cov_type='cr2'.",
                ConvergenceWarning,
            )


def objective_of(model: "MarginalModel", estimate: Estimate, adjusted: bool) -> EmpiricalObjective:
    """The log ratio, with the correlation of `estimate` unless the model re-estimates it."""
    reestimate = model.options.get("reestimate") and model.fit_priors is None
    held = model.equations_at(estimate)
    return EmpiricalObjective(held.equations, None if reestimate else held.inverse, adjusted)


def surface_of(model: "MarginalModel", estimate: Estimate, penalised: bool = True) -> RatioSurface:
    """The model's variant of the empirical likelihood, around `estimate` or its own maximum.

    It includes any priors and, if `penalised`, the spline penalties that `estimate` chose.
    """
    if not estimate.converged:
        raise EstimationError(f"Empirical likelihood needs a converged fit, but {estimate.reason}.")
    priors, layout, subjects = model.fit_priors, model.layout, model.learned["subjects"]
    variant = model.options["variant"] if priors is None else "plain"
    log_ratio = objective_of(model, estimate, variant == "adjusted")
    penalty = penalty_diagonal(layout, estimate)
    penalised = penalised and bool(penalty.any())

    def objective(point: Array) -> Evaluation:
        value = log_ratio(point) + ridge(point, penalty) if penalised else log_ratio(point)
        return value if priors is None else value + priors(point)

    centre = layout.working(estimate.finite)
    if layout.penalties:  # then the maximum depends on the variant
        centre = maximize(objective, centre).point
    bounded = variant == "adjusted" and not layout.penalties
    return RatioSurface(
        objective,
        centre,
        layout.transform,
        expansion=0.5 / subjects if variant == "extended" else 0.0,
        bound=adjusted_bound(subjects) if bounded else np.inf,
        always_finite=variant == "adjusted" and model.is_unrestricted,
    )
