"""Residuals of any model, from the fitted distribution of each row."""

import numpy as np
from scipy import special

from bayeslong._typing import Array, Seed
from bayeslong.families.distribution import Distribution

_SMALLEST = np.finfo(float).tiny


def quantile_residuals(fitted: Distribution, y: Array, rng: np.random.Generator) -> Array:
    """Dunn and Smyth's (1996) residuals, each worked out in its own tail to keep its digits."""
    below, above = fitted.tails(y, rng)
    score = special.ndtri(np.maximum(np.minimum(below, above), _SMALLEST))
    return np.where(below < above, score, -score)


def residuals(kind: str, fitted: Distribution, y: Array, random_seed: Seed = 0) -> Array:
    """The "response", "pearson", "deviance" or "quantile" residuals of `y`."""
    if kind == "quantile":
        return quantile_residuals(fitted, y, np.random.default_rng(random_seed))
    raw = y - fitted.mean
    if kind == "pearson":
        return raw / np.sqrt(np.maximum(fitted.unscaled().variance, _SMALLEST))
    if kind == "deviance":
        return fitted.deviation(y) * np.sqrt(fitted.unscaled().unit_deviance(y))
    return raw
