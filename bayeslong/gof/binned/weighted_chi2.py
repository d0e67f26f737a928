"""The distribution of a weighted sum of chi-squares."""

import numpy as np
import scipy

from bayeslong._typing import Array

#: Nearer than this to the mean, in standard deviations, the saddlepoint formula is 0 / 0.
_NEAR_MEAN = 1e-3


def weighted_chi2_sf(x: float, weights: Array) -> float:
    """P(sum of `weights` times chi-squares on 1 df > x), by Kuonen's (1999) saddlepoint."""
    x, weights = x / weights.max(), weights / weights.max()
    if x <= np.finfo(float).eps:
        return 1.0
    variance = 2 * np.sum(weights**2)
    if abs(x - weights.sum()) < _NEAR_MEAN * np.sqrt(variance):
        return float(scipy.stats.norm.sf(8 * np.sum(weights**3) / variance**1.5 / 6))
    t = scipy.optimize.brentq(
        lambda t: np.sum(weights / (1 - 2 * t * weights)) - x, -len(weights) / x, 0.5 - 0.25 / x
    )
    w = np.sign(t) * np.sqrt(2 * t * x + np.log1p(-2 * t * weights).sum())
    v = t * np.sqrt(2 * np.sum((weights / (1 - 2 * t * weights)) ** 2))
    return float(scipy.stats.norm.sf(w + np.log(v / w) / w))
