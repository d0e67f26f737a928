"""The one optimiser: damped Newton ascent, with quasi-Newton steps where curvature is dear."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayeslong._typing import Array
from bayeslong.engine.linalg import made_positive, solve_positive

#: A step must gain this share of what the slope promises (Armijo's condition).
_SUFFICIENT_GAIN = 1e-4
#: The rounding error of an objective: this share of its size, plus a constant.
_RELATIVE_NOISE, _ABSOLUTE_NOISE = 1e-11, 1e-7
_MAX_HALVINGS = 50
#: Where rounding blocks every step, a Newton decrement under this still counts as converged.
_ACCEPTABLE_DECREMENT = 1e-7
#: Powell's damping keeps at least this share of the curvature along a step.
_LEAST_CURVATURE = 0.2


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
    objective: Objective, point: Array, current: Evaluation, step: Array
) -> tuple[Array, Evaluation] | None:
    slope = float(current.gradient @ step)
    # Close to the maximum, rounding hides the gain in value, but the slope still shows it.
    noise = _RELATIVE_NOISE * (abs(current.value) + 1.0) + _ABSOLUTE_NOISE
    for _ in range(_MAX_HALVINGS):
        trial = objective(point + step)
        if trial.finite:
            gain = trial.value - current.value
            if gain >= _SUFFICIENT_GAIN * slope and (
                slope > noise or trial.gradient @ step > -slope
            ):
                return point + step, trial
            if gain > -noise and slope < 1e3 * noise and abs(trial.gradient @ step) < 0.9 * slope:
                return point + step, trial
        step, slope = step / 2, slope / 2
    return None


def _secant_update(curvature: Array, step: Array, change: Array) -> Array:
    """The BFGS update, with Powell's damping to keep it positive definite."""
    image = curvature @ step
    old, new = step @ image, step @ change
    if not old > 0:
        return curvature
    if new < _LEAST_CURVATURE * old:
        mix = (1 - _LEAST_CURVATURE) * old / (old - new)
        change, new = mix * change + (1 - mix) * image, _LEAST_CURVATURE * old
    return curvature + np.outer(change, change / new) - np.outer(image, image / old)


def maximize(
    objective: Objective,
    start: Array,
    *,
    tolerance: float = 1e-12,
    max_iterations: int = 200,
    secant_below: float = 0.0,
    step_size: Callable[[Array], float] | None = None,
    curvature: Array | None = None,
) -> Optimum:
    """Maximise `objective` from `start`.

    Parameters
    ----------
    tolerance
        Stop when the Newton decrement g'H^-1 g falls below this. It is the squared distance from
        the maximum in standard errors, whatever the units. The objective's own curvature decides.
    secant_below
        Once the decrement is under this, update the curvature by BFGS and do not ask for it anew.
        This speeds up Fisher scoring, and spares objectives whose curvature is costly.
    step_size
        Measures a step against the longest allowed. One that measures over 1 is shortened to 1.
    curvature
        A guess to start from in place of the objective's own, such as that of a similar fit.
    """
    point = np.array(start, dtype=float)
    current = objective(point)
    if not current.finite:
        blank = np.full((len(point), len(point)), np.nan)
        reason = "the objective or its gradient is not finite at the starting values"
        return Optimum(point, current.value, current.gradient, blank, False, 0, reason)
    exact = curvature is None
    matrix = current.curvature() if curvature is None else curvature
    converged, reason, iterations = False, f"it was stopped after {max_iterations} iterations", 0
    while True:
        step, definite = _ascent(matrix, current.gradient)
        decrement = float(current.gradient @ step)
        if iterations >= max_iterations and decrement > tolerance:
            break
        accepted = None
        if decrement > (tolerance if exact else tolerance / 10):
            size = 1.0 if step_size is None else max(step_size(step), 1.0)
            accepted = _line_search(objective, point, current, step / size)
        if accepted is None:
            if not exact:
                matrix, exact = current.curvature(), True
                continue
            # Rounding may block the last step, which matters only if the maximum is still far.
            converged = definite and decrement < max(tolerance, _ACCEPTABLE_DECREMENT)
            reason = "no step improves the objective, although its gradient is not zero"
            if not definite:
                reason = "it stopped where the objective is flat or is not at a maximum"
            break
        iterations += 1
        exact = decrement >= secant_below
        if exact:
            matrix = accepted[1].curvature()
        else:
            base = matrix if definite else made_positive(np.nan_to_num(matrix))
            matrix = _secant_update(
                base, accepted[0] - point, current.gradient - accepted[1].gradient
            )
        point, current = accepted
    matrix = matrix if exact else current.curvature()
    reason = "the gradient vanished" if converged else reason
    return Optimum(point, current.value, current.gradient, matrix, converged, iterations, reason)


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
    weighted = weights * point
    return Evaluation(-0.5 * float(weighted @ point), -weighted, lambda: np.diag(weights))
