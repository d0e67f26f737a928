"""Draws from a Laplace approximation, corrected by importance sampling."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from bayeslong._typing import Array, Mask
from bayeslong.engine import compat
from bayeslong.engine.target import Density, Whitening, covariance_root

#: From points, one in each row, to their log-densities.
LogDensities = Callable[[Array], Array]

#: Trajectories that move the local coordinates from one draw of the shared ones to the next.
_TRAJECTORIES = 2


@dataclass(frozen=True)
class Reweighted:
    """Draws of equal weight, the Pareto k of their weights and the effective sample size."""

    draws: Array
    pareto_k: float
    ess: float


def _weighed(log_ratios: Array) -> tuple[Mask, Array, float]:
    """The points of positive density, their smoothed weights, and the Pareto k of those."""
    possible = np.isfinite(log_ratios)
    weights, k = compat.smoothed_weights(log_ratios[possible])
    return possible, weights, np.inf if np.isnan(k) else k


def _matched(z: Array, weights: Array, df: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draws from a t distribution with the weighted moments of `z`, and their log-densities."""
    size, ess = z.shape[1], 1.0 / (weights @ weights)
    trust = ess / (ess + 2 * size)
    mean = trust * (weights @ z)
    covariance = trust * (weights * (z - mean).T) @ (z - mean) + (1 - trust) * np.eye(size)
    proposal = scipy.stats.multivariate_t(mean, covariance, df=df)
    fresh = proposal.rvs(len(z), random_state=rng).reshape(z.shape)
    return fresh, proposal.logpdf(fresh)


def importance_draws(
    log_densities: LogDensities, whitening: Whitening, draws: int, rng: np.random.Generator
) -> Reweighted:
    """Resample the Laplace approximation by Pareto-smoothed weights (Vehtari et al. 2024).

    With k above 0.5, and few enough dimensions, it tries up to two heavier-tailed proposals that
    have the weighted moments. With k still above 0.7 the weights rest on a few draws, so the plain
    approximation is returned.
    """
    z = rng.standard_normal((max(2 * draws, 1000), len(whitening.centre)))
    possible, weights, k = _weighed(log_densities(whitening.colour(z)) + 0.5 * (z**2).sum(axis=1))
    plain = kept = z[possible]
    for df in (8, 4):
        if k <= 0.5 or z.shape[1] > 60:
            break
        z, logs = _matched(kept, weights, df, rng)
        again = _weighed(log_densities(whitening.colour(z)) - logs)
        if again[2] < k:
            kept, weights, k = z[again[0]], again[1], again[2]
    ess = float(1.0 / (weights @ weights))
    if k > 0.7:
        return Reweighted(whitening.colour(plain[np.arange(draws) % len(plain)]), k, ess)
    chosen = np.searchsorted(np.cumsum(weights), (rng.random() + np.arange(draws)) / draws)
    chosen = rng.permutation(chosen.clip(max=len(kept) - 1))
    return Reweighted(whitening.colour(kept[chosen]), k, 1.0 / (1.0 / ess + 0.5 / draws))


def refitted(log_densities: LogDensities, guess: Whitening) -> Whitening:
    """The Laplace approximation of a density that has no gradient, from a `guess` at it.

    Each round fits a parabola to points that lie one standard deviation from the centre.
    """
    size = len(guess.centre)
    axes, (a, b) = np.eye(size), np.triu_indices(size, 1)
    steps = np.vstack([axes, (axes[a] + axes[b]) / np.sqrt(2)])
    for _ in range(5):
        values = log_densities(guess.colour(np.vstack([np.zeros(size), steps, -steps])))
        if not np.isfinite(values).all():
            break
        forward, backward = values[1:].reshape(2, -1) - values[0]
        along = -(forward + backward)
        curvature = np.diag(along[:size])
        curvature[a, b] = curvature[b, a] = along[size:] - (along[a] + along[b]) / 2
        root = covariance_root(curvature)
        move = root @ root.T @ (forward - backward)[:size] / 2
        move /= max(1.0, np.linalg.norm(move) / 3)
        guess = Whitening(guess.colour(move), guess.dense @ root, guess.spread)
        if np.abs(move).max() < 0.5:
            break
    return guess


def with_local_draws(
    density: Density, shared: Array, start: Array, rng: np.random.Generator
) -> Array:
    """Each row of `shared`, followed by a draw of the other coordinates given that row.

    Those coordinates are standardised, so their conditional distribution changes little from row
    to row. A few Hamiltonian trajectories therefore carry one draw to the next.
    """
    width, step = shared.shape[1], len(start) ** -0.25
    points, point = np.empty((len(shared), len(start))), start.copy()
    for k in [0] * 20 + list(range(len(shared))):
        point[:width] = shared[k]
        value, gradient = density(point)
        for _ in range(_TRAJECTORIES):
            momentum, moved, slope = rng.standard_normal(len(point) - width), point.copy(), gradient
            energy = 0.5 * momentum @ momentum - value
            for _ in range(min(int(np.pi / 2 / step + rng.random()), 32) or 1):
                momentum += step / 2 * slope[width:]
                moved[width:] += step * momentum
                new_value, slope = density(moved)
                momentum += step / 2 * slope[width:]
            change = energy - 0.5 * momentum @ momentum + new_value
            acceptance = np.exp(min(change, 0.0)) if np.isfinite(change) else 0.0
            if rng.random() < acceptance:
                point, value, gradient = moved, new_value, slope
            step = min(step * np.exp(0.05 * (acceptance - 0.85)), 1.0)
        points[k] = point
    return points
