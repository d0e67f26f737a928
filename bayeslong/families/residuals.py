"""Residuals of any family, given each row's predictors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from bayeslong._typing import Array
from bayeslong.families.likelihood import Distribution, Likelihood, likelihood


def _best_probability(plain: Likelihood, y: Array, trials: Any, dispersion: Any) -> Array:
    """Where a beta-binomial density peaks as a function of its mean, in which it is log-concave."""
    fixed = {"y": y, "trials": trials, "dispersion": dispersion}
    slope = plain.density.bind([("mean",)], ["mean"], fixed)
    middle = np.full(len(y), 0.5)
    for halving in range(2, 32):
        middle = middle + np.sign(slope(middle)[0]) * 0.5**halving
    return np.where((y == 0) | (y == trials), y / trials, middle)


def unit_deviance(found: Likelihood, y: Array, trials: Any, predictors: Mapping[str, Any]) -> Array:
    """Twice what each row's log-density would gain from a mean of its own.

    The dispersion and the probability of a structural zero stay as they are.
    """
    free = likelihood(found.family.name, "identity", found.inflated)
    best = y / trials
    if found.family.name == "beta_binomial":
        plain = likelihood(found.family.name, "identity")
        best = _best_probability(plain, y, trials, predictors["dispersion"])
    if found.family.discrete:
        best = np.clip(best, 1e-50, 1 - 1e-16 if found.family.support == "successes" else np.inf)
    top = free.density(y=y, trials=trials, **{**predictors, "mean": best})
    return 2 * np.maximum(top - found.density(y=y, trials=trials, **predictors), 0.0)


def quantile_residuals(fitted: Distribution, y: Array, rng: np.random.Generator) -> Array:
    """Dunn and Smyth's (1996) residuals, each worked out in its own tail to keep its digits."""
    below, above = fitted.cdf(y), fitted.sf(y)
    if fitted.family.discrete:
        share, mass = rng.random(len(y)), fitted.pmf(y)
        below, above = fitted.cdf(y - 1) + share * mass, above + (1 - share) * mass
    size = special.ndtri(np.maximum(np.minimum(below, above), np.finfo(float).tiny))
    return np.where(below < above, size, -size)
