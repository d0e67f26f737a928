"""The empirical likelihood statistic of some coefficients, minimised over the others.

The statistic is infinite outside a convex hull and need not be convex inside it. So a minimum is
followed outwards from the estimate in short steps, each of which starts where the last points.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from bayeslong._checks import warn
from bayeslong._typing import Array
from bayeslong.engine.linalg import inverse_root, made_positive, solve_positive
from bayeslong.engine.newton import Evaluation, Objective, maximize, restricted
from bayeslong.errors import ConvergenceWarning
from bayeslong.inference.profile import crossing

#: Past this many standard errors, a statistic that turns infinite at once has only overflowed.
_OVERFLOW = 30.0


class Surface:
    """An objective around its maximum at `centre`.

    Parameters
    ----------
    transform
        From working coordinates to coefficients.
    stretch
        1 / (2 k) for the extended variant (Tsao and Wu 2013), which moves the point with the plain
        statistic l out from the estimate by the factor 1 + l / (2 k); otherwise 0.
    bound
        A value that the statistic never reaches.
    everywhere
        Whether the statistic is finite at every point, so that an infinite one is only overflow.
    """

    def __init__(
        self,
        objective: Objective,
        centre: Array,
        transform: Array,
        stretch: float = 0.0,
        bound: float = np.inf,
        everywhere: bool = False,
    ) -> None:
        self.objective, self.centre, self.transform = objective, centre, transform
        self.stretch, self.bound, self.everywhere = stretch, bound, everywhere
        self.top = objective(centre)
        root = inverse_root(made_positive(self.top.curvature(), 1e-14))
        self.root = np.eye(len(centre)) if root is None else root

    def ray(self, columns: list[int], move: Array) -> "Ray":
        """The ray on which the coefficients `columns` leave their estimates towards `move`."""
        return Ray(self, self.transform[columns] @ self.root, move)

    def test(self, columns: list[int], values: Array) -> tuple[float, Array, bool]:
        """The statistic of these values, the coefficients at the plain one, and if they strayed."""
        move = values - self.transform[columns] @ self.centre
        if not move.any():
            return 0.0, self.transform @ self.centre, False
        ray = self.ray(columns, move)
        statistic = ray.statistic(ray.length)
        ray.report()
        return statistic, self.transform @ ray.point(ray.length), ray.has_strayed

    def limits(self, column: int, cutoff: float) -> tuple[float, float]:
        """The ends of the interval around the estimate in which the statistic is under `cutoff`."""
        estimate = float(self.transform[column] @ self.centre)
        lower, upper = (self.ray([column], np.array([side])).reach(cutoff) for side in (-1.0, 1.0))
        return estimate - lower, estimate + upper


@dataclass(frozen=True)
class _Node:
    """A minimum over the other coefficients, and how it moves with the distance."""

    statistic: float
    others: Array
    tangent: Array
    settled: bool = True


class Ray:
    """One direction from the estimate. Distances are in standard errors; `move` has `length`."""

    def __init__(self, surface: Surface, rows: Array, move: Array) -> None:
        sizes = np.linalg.norm(rows, axis=1)
        basis, triangle = np.linalg.qr((rows / sizes[:, None]).T, mode="complete")
        along = basis[:, : len(rows)] @ np.linalg.solve(triangle[: len(rows)].T, move / sizes)
        self.surface, self.length = surface, float(np.linalg.norm(along))
        self._along = surface.root @ along / self.length
        self._others = surface.root @ basis[:, len(rows) :]
        still = np.zeros(self._others.shape[1])
        self._nodes = {0.0: _Node(0.0, still, still)}
        self._wall = np.inf
        self._last: _Node = self._nodes[0.0]

    @np.errstate(all="ignore")
    def _solve(self, distance: float, start: Array) -> _Node | None:
        surface, others = self.surface, self._others
        origin = surface.centre + distance * self._along
        seen: list[Evaluation] = []

        def objective(point: Array) -> Evaluation:
            seen.append(surface.objective(point))
            return seen[-1]

        if not len(start):
            value = objective(origin).value
            return _Node(2 * (surface.top.value - value), start, start) if value > -np.inf else None
        top = maximize(
            restricted(objective, origin, others),
            start,
            tolerance=1e-10,
            max_iterations=60,
            reach=lambda step: float(np.linalg.norm(step)) / max(2.0, distance),
        )
        if not (np.isfinite(top.value) and seen[0].finite):
            return None
        there = next(x for x in reversed(seen) if x.value == top.value)
        tangent = solve_positive(top.curvature, -others.T @ there.curvature() @ self._along)
        tangent = np.zeros(len(start)) if tangent is None or not top.converged else tangent
        settled = top.converged or float(np.abs(top.gradient).max()) < 1e-3
        return _Node(2 * (surface.top.value - top.value), top.point, tangent, settled)

    def _node(self, distance: float) -> _Node | None:
        if not self._others.shape[1]:
            found = self._solve(distance, np.zeros(0))
            if found is not None or not self.surface.everywhere:
                return found
        if distance >= self._wall:
            return None
        # Always from nearer the estimate, so that the answer does not depend on earlier questions.
        known, step = max(x for x in self._nodes if x <= distance), np.inf
        finest = 1e-2 if self.surface.everywhere else 1e-5
        while known < distance:
            step = min(2 * step, max(0.5, 0.2 * known))
            trial, here = min(known + step, distance), self._nodes[known]
            found = self._solve(trial, here.others + (trial - known) * here.tangent)
            found = found or self._solve(trial, here.others)
            if found is not None:
                known, self._nodes[trial] = trial, found
            elif (step := (trial - known) / 4) < finest * (1 + known):
                self._wall = trial
                return None
        return self._nodes[known]

    def point(self, distance: float) -> Array:
        """The working coordinates of the minimum; NaN if there is none."""
        node = self._node(distance)
        if node is None:
            return np.full(len(self._along), np.nan)
        return self.surface.centre + distance * self._along + self._others @ node.others

    def _plain(self, distance: float) -> float:
        node = self._node(distance)
        if node is None and not self.surface.everywhere:
            return np.inf
        # Long before it overflows, the adjusted statistic has levelled off.
        node = self._last = node or self._nodes[max(self._nodes)]
        return max(node.statistic, 0.0)

    def statistic(self, distance: float) -> float:
        stretch = self.surface.stretch
        if not stretch or not distance:
            return self._plain(distance)

        def excess(inner: float) -> float:
            return inner * (1 + stretch * min(self._plain(inner), 1e15)) - distance

        if excess(distance) < 1e-6 * distance:
            return self._plain(distance / (1 + stretch * self._plain(distance)))
        inner = scipy.optimize.brentq(excess, 0.0, distance, xtol=1e-14, rtol=1e-13)
        return float((distance / inner - 1) / stretch)

    def reach(self, cutoff: float) -> float:
        """How many times `move` it is to where the statistic reaches `cutoff`; perhaps infinite."""
        if cutoff >= self.surface.bound:
            return np.inf

        def highest(distance: float) -> float:
            """Far out a profile may fall again, which must not hide its first crossing."""
            value = self._plain(distance)
            return max(value, *(x.statistic for at, x in self._nodes.items() if at < distance))

        distance = crossing(highest, cutoff, float(np.sqrt(cutoff)))
        if _OVERFLOW < distance < np.inf and self._plain(0.999 * distance) < 0.9 * cutoff:
            return np.inf
        if np.isfinite(distance):
            self.report()
        return distance * (1 + self.surface.stretch * cutoff) / self.length

    @property
    def has_strayed(self) -> bool:
        """Whether the last minimum put the other coefficients absurdly far from their estimates."""
        return self.surface.everywhere and float(np.linalg.norm(self._last.others)) > _OVERFLOW

    def report(self) -> None:
        """Warn if the last minimum was not found, unless the verdict is beyond doubt anyway."""
        if not self._last.settled and self._last.statistic < 50 and not self.has_strayed:
            warn(
                "The other coefficients could not be fully re-optimised, so the empirical "
                "likelihood statistic may be too large and the interval too short. There may be "
                "too few subjects for this many coefficients; compare GEE with "
                "cov_type='bias_corrected'.",
                ConvergenceWarning,
            )
