"""Profile-likelihood limits.

The profile of a linear function ``row @ point`` is the objective's maximum with that function
held at a value. Its statistic is twice the drop from the overall maximum, and an interval ends
where the statistic reaches a chi-square cut-off.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache

import numpy as np
import scipy
from scipy.linalg import null_space

from bayeslong._typing import Array
from bayeslong.engine.linalg import made_positive
from bayeslong.engine.newton import Objective, Optimum, maximize, restricted
from bayeslong.errors import EstimationError

Statistic = Callable[[float], float]

#: A search that stops with every element of its gradient under this is as good as converged.
NEGLIGIBLE_GRADIENT = 1e-3
#: A statistic that is still under its cut-off this many first steps out never reaches it.
_MAX_STEPS_OUT = 2_000.0
#: An unconverged search overstates the statistic, but is not expected to do so by this factor.
_CLEARLY_OUTSIDE = 20.0
#: Statistics are capped at this multiple of the cut-off, since root finding needs finite values.
_CAP = 1e4
#: Limits are found to this fraction of the first step.
_STEP_TOLERANCE = 1e-8
#: In a bounded range, they are found to this fraction of the distance to the bound.
_RANGE_TOLERANCE = 1e-7
#: Eigenvalues of the curvature under this fraction of the largest are rounding error.
CURVATURE_FLOOR = 1e-14


def _root_excess(statistic: Statistic, cutoff: float, estimate: float) -> Statistic:
    """The square root of `statistic` less that of `cutoff`, which is nearly linear on each side."""

    @cache
    def excess(x: float) -> float:
        value = 0.0 if x == estimate else statistic(x)
        return float(np.sqrt(np.clip(value, 0.0, _CAP * cutoff)) - np.sqrt(cutoff))

    return excess


def crossing(
    statistic: Statistic, cutoff: float, first_step: float, estimate: float = 0.0
) -> float:
    """Where `statistic`, zero at `estimate`, first reaches `cutoff` on the side of `first_step`.

    The answer is infinite if it never does. The statistic may be infinite.
    """
    excess = _root_excess(lambda distance: statistic(estimate + distance), cutoff, 0.0)
    inner, outer = 0.0, first_step
    while excess(outer) < 0:
        inner, outer = outer, 2 * outer
        if abs(outer) > _MAX_STEPS_OUT * abs(first_step):
            return float(np.copysign(np.inf, first_step))
    tolerance = _STEP_TOLERANCE * abs(first_step)
    return float(estimate + scipy.optimize.brentq(excess, inner, outer, xtol=tolerance))


def bounded_crossing(statistic: Statistic, cutoff: float, bound: float, estimate: float) -> float:
    """Where `statistic` reaches `cutoff` between `estimate` and `bound`; `bound` if it does not."""
    excess = _root_excess(statistic, cutoff, estimate)
    if excess(bound) <= 0:
        return bound
    tolerance = _RANGE_TOLERANCE * abs(bound - estimate)
    return float(scipy.optimize.brentq(excess, estimate, bound, xtol=tolerance))


class Profile(ABC):
    """The profiles of an `objective` whose overall maximum has the value `maximum`.

    A subclass says where the constrained searches start, and how they run.
    """

    negligible_gradient: float = NEGLIGIBLE_GRADIENT

    def __init__(self, objective: Objective, maximum: float) -> None:
        self.objective, self.maximum = objective, maximum

    @abstractmethod
    def starts(self, row: Array, value: float) -> list[Array]:
        """Points to search from. Each is first projected on the plane ``row @ point == value``."""

    @abstractmethod
    def search(self, plane: Objective, directions: Array) -> Optimum:
        """Maximise `plane` from zero. Its argument z moves the point by ``directions @ z``."""

    def _search_from(self, start: Array, directions: Array) -> tuple[float, Array, Optimum]:
        optimum = self.search(restricted(self.objective, start, directions), directions)
        statistic = 2 * (self.maximum - optimum.value) if np.isfinite(optimum.value) else np.inf
        return statistic, start + directions @ optimum.point, optimum

    def constrained(self, row: Array, value: float, cutoff: float) -> tuple[float, Array]:
        """The statistic of ``row @ point == value``, and the point at which it is attained.

        It is an error if an unconverged search leaves in doubt which side of `cutoff` that is.
        """
        directions, normal = null_space(row[None, :]), row / (row @ row)
        searches = (
            self._search_from(start + (value - row @ start) * normal, directions)
            for start in self.starts(row, value)
        )
        statistic, point, optimum = min(searches, key=lambda search: search[0])
        gradient = np.abs(optimum.gradient).max(initial=0.0)
        stationary = optimum.converged or gradient < self.negligible_gradient
        if not stationary and cutoff < statistic < _CLEARLY_OUTSIDE * cutoff:
            raise EstimationError(
                f"The profile could not be followed: {optimum.reason}. Use method='wald'."
            )
        return statistic, point

    def statistic(self, row: Array, cutoff: float) -> Statistic:
        """The statistic as a function of the value at which ``row @ point`` is held."""
        return lambda value: self.constrained(row, value, cutoff)[0]

    def limits(
        self, row: Array, cutoff: float, estimate: float, first_step: float
    ) -> tuple[float, float]:
        """The values of ``row @ point`` on each side of `estimate` that reach `cutoff`."""
        statistic = self.statistic(row, cutoff)
        lower, upper = (crossing(statistic, cutoff, x, estimate) for x in (-first_step, first_step))
        return lower, upper


class _InteriorProfile(Profile):
    """One function's profile about a regular maximum. Each search starts from the nearest one."""

    def __init__(
        self,
        objective: Objective,
        optimum: Optimum,
        row: Array,
        solver: Callable[[Objective, Array], Optimum],
    ) -> None:
        super().__init__(objective, optimum.value)
        covariances = np.linalg.solve(made_positive(optimum.curvature, CURVATURE_FLOOR), row)
        self.estimate, self.variance = float(row @ optimum.point), float(row @ covariances)
        # How the constrained maximum of a quadratic objective moves with the value held.
        self._tangent = covariances / self.variance
        self._solver, self._maxima = solver, {self.estimate: optimum.point}

    def starts(self, row: Array, value: float) -> list[Array]:
        nearest = min(self._maxima, key=lambda other: abs(other - value))
        return [self._maxima[nearest] + (value - nearest) * self._tangent]

    def search(self, plane: Objective, directions: Array) -> Optimum:
        return self._solver(plane, np.zeros(directions.shape[1]))

    def constrained(self, row: Array, value: float, cutoff: float) -> tuple[float, Array]:
        statistic, point = super().constrained(row, value, cutoff)
        if statistic < _CLEARLY_OUTSIDE * cutoff:  # beyond that, the search may have failed
            self._maxima[value] = point
        return statistic, point


def profile_limits(
    objective: Objective,
    optimum: Optimum,
    row: Array,
    cutoff: float,
    solver: Callable[[Objective, Array], Optimum] = maximize,
) -> tuple[float, float]:
    """The profile limits of ``row @ point``, for an `optimum` that is on no boundary."""
    profile = _InteriorProfile(objective, optimum, row, solver)
    return profile.limits(row, cutoff, profile.estimate, np.sqrt(cutoff * profile.variance))
