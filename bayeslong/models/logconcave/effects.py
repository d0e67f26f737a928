"""What the coefficients mean for the mean of the response."""

import numpy as np

from bayeslong._typing import Array, Indices
from bayeslong.inference.estimate import Estimate
from bayeslong.models.logconcave.tilted import Baseline
from bayeslong.models.logconcave.tilts import TiltRows


def error_root(estimate: Estimate, by_coefficient: Array, by_height: Array) -> Array:
    """A root of the covariance of quantities with these slopes in the coefficients and heights."""
    total = by_coefficient + by_height @ estimate.extras["follow"]
    return np.concatenate([total @ estimate.root, by_height @ estimate.extras["root"]], axis=-1)


def _average(baseline: Baseline, estimate: Estimate, matrix: Array, eta: Array) -> Array:
    """The average of the rows' means, followed by the root of its variance."""
    nodes, tilted = baseline.at_nodes(eta)
    weights = nodes.gather(np.full(len(eta), 1 / len(eta)))
    slopes = nodes.spread(tilted.variance) @ matrix / len(eta)
    root = error_root(estimate, slopes, weights @ tilted.covariances)
    return np.append(weights @ tilted.mean, root)


def average_effects(
    baseline: Baseline, estimate: Estimate, rows: TiltRows, factors: list[Indices]
) -> Array:
    """Each column's average effect on the standardised mean, and the standard error of that.

    The effect is the slope of the mean in that column of `rows`, or for the indicator columns in
    `factors`, the change from the baseline level divided by the column's step.
    """
    beta, x, eta = estimate.values, rows.matrix, rows.eta(estimate.values)
    step = 1e-3 / np.ptp(baseline.knots)
    up, down = (_average(baseline, estimate, x, eta + shift) for shift in (step, -step))
    variance = (up - down) / (2 * step)  # the variance is the slope of the mean in the tilt
    effects = np.outer(beta, variance)
    effects[:, 1 : 1 + len(beta)] += variance[0] * estimate.root
    for columns in factors:
        low, high, moved = x[:, columns].min(axis=0), x[:, columns].max(axis=0), x.copy()
        moved[:, columns] = low
        at_baseline = moved @ beta + rows.offset
        start = _average(baseline, estimate, moved, at_baseline)
        for k, off, on in zip(columns, low, high, strict=True):
            moved[:, k] = on
            level = _average(baseline, estimate, moved, at_baseline + (on - off) * beta[k])
            effects[k], moved[:, k] = (level - start) / (on - off), off
    return np.column_stack([effects[:, 0], np.linalg.norm(effects[:, 1:], axis=1)])
