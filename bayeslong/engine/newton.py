"""The one optimiser: damped Newton ascent, with quasi-Newton steps where curvature is dear."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayeslong._typing import Array
from bayeslong.engine.linalg import made_positive, solve_positive


@dataclass(frozen=True)
class Evaluation:
    """An objective at one point. `curvature` gives minus its Hessian, or the information."""

    value: float
    gradient: Array
    curvature: Callable[[], Array]

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())

    def __add__(self, other: "Evaluation") -> "Evaluation":
        return Evaluation(
            self.value + other.value,
            self.gradient + other.gradient,
            lambda: self.curvature() + other.curvature(),
        )


Objective = Callable[[Array], Evaluation]


@dataclass(frozen=True)
class Optimum:
    """Where the optimiser stopped, and why. `curvature` is the objective's own at `point`."""

    point: Array
    value: float
    gradient: Array
    curvature: Array
    converged: bool
    iterations: int
    reason: str


def _ascent(curvature: Array, gradient: Array) -> tuple[Array, bool]:
    """A step uphill, and whether the curvature was positive definite."""
    if not np.isfinite(curvature).all():
        return gradient / max(float(np.linalg.norm(gradient)), 1.0), False
    step = solve_positive(curvature, gradient)
    if step is not None:
        return step, True
    return np.linalg.solve(made_positive(curvature), gradient), False


def _line_search(
    objective: Objective, point: Array, here: Evaluation, step: Array
) -> tuple[Array, Evaluation] | None:
    slope = float(here.gradient @ step)
    # Close to the top, rounding hides the gain in value, but the slope still shows it.
    noise = 1e-11 * (abs(here.value) + 1.0) + 1e-7
    for _ in range(50):
        there = objective(point + step)
        if there.finite:
            gain = there.value - here.value
            if gain >= 1e-4 * slope and (slope > noise or there.gradient @ step > -slope):
                return point + step, there
            if gain > -noise and slope < 1e3 * noise and abs(there.gradient @ step) < 0.9 * slope:
                return point + step, there
        step, slope = step / 2, slope / 2
    return None


def _secant_update(curvature: Array, step: Array, change: Array) -> Array:
    """The BFGS update, with Powell's damping to keep it positive definite."""
    image = curvature @ step
    old, new = step @ image, step @ change
    if not old > 0:
        return curvature
    if new < 0.2 * old:
        mix = 0.8 * old / (old - new)
        change, new = mix * change + (1 - mix) * image, 0.2 * old
    return curvature + np.outer(change, change / new) - np.outer(image, image / old)


def maximize(
    objective: Objective,
    start: Array,
    *,
    tolerance: float = 1e-12,
    max_iterations: int = 200,
    secant_below: float = 0.0,
    reach: Callable[[Array], float] | None = None,
    curvature: Array | None = None,
) -> Optimum:
    """Maximise `objective` from `start`.

    Parameters
    ----------
    tolerance
        Stop when the Newton decrement g'H^-1 g falls below this. It is the squared distance from
        the top in standard errors, whatever the units. The objective's own curvature decides.
    secant_below
        Once the decrement is under this, update the curvature by BFGS and do not ask for it anew.
        This speeds up Fisher scoring, and spares objectives whose curvature is costly.
    reach
        Measures a step; one that measures over 1 is shortened to that.
    curvature
        A guess to start from in place of the objective's own, such as that of a similar fit.
    """
    point = np.array(start, dtype=float)
    here = objective(point)
    if not here.finite:
        blank = np.full((len(point), len(point)), np.nan)
        reason = "the objective or its gradient is not finite at the starting values"
        return Optimum(point, here.value, here.gradient, blank, False, 0, reason)
    exact = curvature is None
    matrix = here.curvature() if curvature is None else curvature
    converged, reason, iterations = False, f"it was stopped after {max_iterations} iterations", 0
    while True:
        step, definite = _ascent(matrix, here.gradient)
        decrement = float(here.gradient @ step)
        if iterations >= max_iterations and decrement > tolerance:
            break
        moved = None
        if decrement > (tolerance if exact else tolerance / 10):
            size = 1.0 if reach is None else max(reach(step), 1.0)
            moved = _line_search(objective, point, here, step / size)
        if moved is None:
            if not exact:
                matrix, exact = here.curvature(), True
                continue
            # Rounding may block the last step, which matters only if the top is still far.
            converged = definite and decrement < max(tolerance, 1e-7)
            reason = "no step improves the objective, although its gradient is not zero"
            if not definite:
                reason = "it stopped where the objective is flat or is not at a maximum"
            break
        iterations += 1
        exact = decrement >= secant_below
        if exact:
            matrix = moved[1].curvature()
        else:
            base = matrix if definite else made_positive(np.nan_to_num(matrix))
            matrix = _secant_update(base, moved[0] - point, here.gradient - moved[1].gradient)
        point, here = moved
    matrix = matrix if exact else here.curvature()
    reason = "the gradient vanished" if converged else reason
    return Optimum(point, here.value, here.gradient, matrix, converged, iterations, reason)


def differenced_curvature(
    gradient: Callable[[Array], Array], point: Array, steps: Array | float
) -> Array:
    """Minus the Hessian, by central differences of an exact gradient."""
    rows = [
        (gradient(point - step) - gradient(point + step)) / (2 * step.sum())
        for step in np.diag(np.broadcast_to(steps, point.shape))
    ]
    matrix = np.array(rows).reshape(len(point), len(point))
    return (matrix + matrix.T) / 2


def restricted(objective: Objective, origin: Array, directions: Array) -> Objective:
    """`objective` on the plane of points ``origin + directions @ z``, as a function of z."""

    def evaluate(z: Array) -> Evaluation:
        full = objective(origin + directions @ z)
        return Evaluation(
            full.value,
            full.gradient @ directions,
            lambda: directions.T @ full.curvature() @ directions,
        )

    return evaluate


def ridge(point: Array, weights: Array) -> Evaluation:
    """The penalty ``-sum(weights * point**2) / 2``."""
    pull = weights * point
    return Evaluation(-0.5 * float(pull @ point), -pull, lambda: np.diag(weights))
