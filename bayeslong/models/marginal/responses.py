"""Responses with a marginal model's means, variances and correlations.

The model states no distribution, so this is one choice among many: the family's own margins, made
negative binomial or beta-binomial by a scale above one, and joined by a normal copula.
"""

import numpy as np
from scipy import special

from bayeslong._typing import Array
from bayeslong.families.catalogue import FAMILIES
from bayeslong.families.family import Family
from bayeslong.families.fitted import FamilyDistribution
from bayeslong.models.marginal.correlation import Structure


def margins(family: Family, mu: Array, trials: Array, scale: float) -> FamilyDistribution:
    """Distributions whose variance is `scale` times the family's, as nearly as that can be."""
    if not family.discrete or scale <= 1:
        return FamilyDistribution(family, trials, mu, scale if not family.discrete else 0.0, 0.0)
    if not family.support.has_trials:
        spread = (scale - 1) / np.maximum(mu, 1e-300)
        return FamilyDistribution(FAMILIES["negative_binomial"], trials, mu, spread, 0.0)
    if (trials == 1).all():
        return FamilyDistribution(family, trials, mu, 0.0, 0.0)
    share = np.minimum((scale - 1) / np.maximum(trials - 1, 1), 0.99)
    return FamilyDistribution(FAMILIES["beta_binomial"], trials, mu, share / (1 - share), 0.0)


def from_normal(found: FamilyDistribution, z: Array) -> Array:
    """The quantiles of `found` that match standard normal values."""
    return found.quantile(special.ndtr(z).clip(1e-15, 1 - 1e-15))


def latent(structure: Structure, alpha: Array, found: FamilyDistribution) -> Array:
    """The copula's parameters, under which the responses have about the correlations `alpha`.

    With c_n the Hermite coefficients of a standardised quantile function, a latent correlation
    rho becomes sum c_n^2 rho^n. The c_n are averaged over a sample of the rows.
    """
    if found.family.support.is_real_line or not len(alpha):
        return alpha
    rows = np.unique(np.linspace(0, len(found.mu) - 1, 40).astype(int))
    z = np.linspace(-5.5, 5.5, 221)
    mass = np.exp(-z * z / 2) / np.exp(-z * z / 2).sum()
    values = from_normal(found.take((rows, None)), z)
    values = values - (values @ mass)[:, None]
    values /= np.sqrt(np.maximum(values**2 @ mass, 1e-300))[:, None]
    orders = np.arange(1, 11)
    basis = (
        special.eval_hermitenorm(orders[:, None], z) / np.sqrt(special.factorial(orders))[:, None]
    )
    shares = ((values * mass) @ basis.T).mean(axis=0) ** 2
    grid = np.linspace(-0.98, 0.98, 197)
    moved = np.interp(alpha, np.maximum.accumulate(grid[:, None] ** orders @ shares), grid)
    for _ in range(30):
        if structure.is_positive(moved):
            return moved
        moved = alpha + 0.7 * (moved - alpha)
    return alpha
