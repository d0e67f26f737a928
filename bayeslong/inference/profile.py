"""Profile-likelihood limits."""

from collections.abc import Callable

import numpy as np
import scipy
from scipy.linalg import null_space

from bayeslong._typing import Array
from bayeslong.engine.linalg import made_positive
from bayeslong.engine.newton import Objective, Optimum, maximize, restricted
from bayeslong.errors import EstimationError

#: A profile that is still under its cut-off this many standard errors out never reaches it.
_FAR = 2_000.0


def crossing(statistic: Callable[[float], float], cutoff: float, first_step: float) -> float:
    """Where `statistic`, zero at zero, first reaches `cutoff` on the side of `first_step`.

    The answer is infinite if it never does. The statistic may be infinite.
    """

    def gap(distance: float) -> float:
        value = statistic(distance) if distance else 0.0
        return float(np.sqrt(np.clip(value, 0.0, 1e4 * cutoff)) - np.sqrt(cutoff))

    inner, outer = 0.0, first_step
    while gap(outer) < 0:
        inner, outer = outer, 2 * outer
        if abs(outer) > _FAR * abs(first_step):
            return float(np.copysign(np.inf, first_step))
    return float(scipy.optimize.brentq(gap, inner, outer, xtol=1e-8 * abs(first_step)))


def require_followed(drop: float, cutoff: float, reason: str) -> None:
    """An unfinished climb overstates the `drop`, so it is trusted only inside or far outside."""
    if cutoff < drop < 20 * cutoff:
        raise EstimationError(f"The profile could not be followed: {reason}. Use method='wald'.")


def profile_limits(
    objective: Objective,
    optimum: Optimum,
    row: Array,
    cutoff: float,
    solve: Callable[[Objective, Array], Optimum] = maximize,
) -> tuple[float, float]:
    """The values of ``row @ point`` at which twice the drop of the profile equals `cutoff`."""
    along = np.linalg.solve(made_positive(optimum.curvature, 1e-14), row)
    variance = float(row @ along)
    others = null_space(row[None, :])
    solved = {0.0: np.zeros(others.shape[1])}

    def statistic(distance: float) -> float:
        plane = restricted(objective, optimum.point + distance * along / variance, others)
        top = solve(plane, solved[min(solved, key=lambda known: abs(known - distance))])
        if not np.isfinite(top.value):
            return np.inf
        drop = 2 * (optimum.value - top.value)
        if not top.converged and drop > cutoff and np.abs(top.gradient).max() > 1e-3:
            require_followed(drop, cutoff, top.reason)
            return np.inf
        solved[distance] = top.point
        return drop

    step = np.sqrt(cutoff * variance)
    estimate = float(row @ optimum.point)
    return estimate + crossing(statistic, cutoff, -step), estimate + crossing(
        statistic, cutoff, step
    )
