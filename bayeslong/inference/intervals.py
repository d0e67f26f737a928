"""Intervals for any function of an estimate, and for new responses."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from bayeslong._options import enforce_limit, probability
from bayeslong._typing import Array
from bayeslong.inference.estimate import Estimate

#: The step of the delta method's central differences, in standard errors.
DELTA_STEP = 1e-4


def t_multiplier(df: Any, alpha: Any) -> Any:
    """The two-sided quantile of Student's t on each of `df`; the normal's where one is infinite."""
    level = 1 - alpha / 2
    return np.where(np.isinf(df), special.ndtri(level), special.stdtrit(df, level))[()]


def t_pvalue(statistic: Array, df: Any) -> Array:
    """The two-sided p-value of each t `statistic`, or z where its `df` is infinite."""
    size = np.abs(statistic)
    return 2 * np.where(np.isinf(df), special.ndtr(-size), special.stdtr(df, -size))


def critical_value(estimate: Estimate, alpha: float, df: Any = None) -> Any:
    """The two-sided normal or t multiplier, on a model's ``row_df`` or else the estimate's own."""
    return t_multiplier(estimate.common_df if df is None else df, probability("alpha", alpha))


def band(
    estimate: Estimate, value: Array, se: Array, alpha: float, index: Any, df: Any = None
) -> pd.DataFrame:
    """A frame of ``estimate``, ``se``, ``lower`` and ``upper``. `df` is `critical_value`'s."""
    half_width = critical_value(estimate, alpha, df) * se
    columns = {
        "estimate": value,
        "se": se,
        "lower": value - half_width,
        "upper": value + half_width,
    }
    return pd.DataFrame(columns, index=index)


def delta_method(estimate: Estimate, function: Callable[[Estimate], Array]) -> Array:
    """The standard errors of `function`, from its slope along each column of the root."""
    step, total = DELTA_STEP, np.zeros(())
    for column in estimate.root.T:
        up, down = (function(estimate.at(estimate.finite + h * column)) for h in (step, -step))
        total = total + ((up - down) / (2 * step)) ** 2
    return np.sqrt(total)


def jacobian(estimate: Estimate, function: Callable[[Estimate], Array]) -> Array:
    """The derivatives of `function` by each parameter that has an error, along a last axis."""
    steps = DELTA_STEP * np.linalg.norm(estimate.root, axis=1)
    result = np.zeros((*np.shape(function(estimate)), len(steps)))
    for k in np.flatnonzero(steps > 0):
        move = steps[k] * (np.arange(len(steps)) == k)
        up, down = (function(estimate.at(estimate.finite + h)) for h in (move, -move))
        result[..., k] = (up - down) / (2 * steps[k])
    return result


def bounded_limits(value: Array, half_width: Array, low: Any, high: Any) -> tuple[Array, Array]:
    """``value +- half_width``, taken on the log or logit scale where the range is bounded."""
    if np.all(np.isinf(low)):
        return value - half_width, value + half_width
    with np.errstate(all="ignore"):
        if np.all(np.isinf(high)):
            factor = np.exp(np.where(half_width > 0, half_width / (value - low), 0.0))
            return low + (value - low) / factor, low + (value - low) * factor
        width = high - low
        share = (value - low) / width
        centre = special.logit(share)
        half = np.where(half_width > 0, half_width / (width * share * (1 - share)), 0.0)
        lower, upper = (low + width * special.expit(centre + sign * half) for sign in (-1, 1))
    return lower, upper


def within_range(ends: Array, low: float, high: float) -> Array:
    """Wald limits shaped (parameters, 2), as `bounded_limits` has them where they are finite."""
    finite, ends = np.isfinite(ends).all(axis=1), ends.copy()
    centre, half_width = ends[finite].mean(axis=1), np.diff(ends[finite])[:, 0] / 2
    ends[finite] = np.column_stack(bounded_limits(centre, half_width, low, high))
    return ends


def normal_draws(estimate: Estimate, draws: int, rng: np.random.Generator) -> list[Estimate]:
    """Estimates drawn from the normal approximation to the sampling distribution."""
    moves = rng.standard_normal((draws, estimate.root.shape[1])) @ estimate.root.T
    return [estimate.at(estimate.finite + move) for move in moves]


def stacked(function: Callable[[Estimate], Array], estimates: Iterable[Estimate]) -> Array:
    """`function` at each of `estimates`, refused early if the result would be too large."""
    first, *rest = estimates
    value = function(first)
    size = (len(rest) + 1) * np.size(value)
    enforce_limit("DRAW_CELLS", size, "Draws times rows", "Use fewer draws, or fewer rows.")
    return np.array([value, *map(function, rest)])


def central_limits(draws: Array, alpha: float, *, discrete: bool = False) -> tuple[Array, Array]:
    """The equal-tailed interval of `draws`, along the first axis."""
    half = probability("alpha", alpha) / 2
    method: Any = "inverted_cdf" if discrete else "linear"
    lower, upper = np.quantile(draws, [half, 1 - half], axis=0, method=method)
    return lower, upper
