"""The log-density that is sampled: a fixed grid of knots, with a positive kink at each.

Everything here is in standard deviations of the response, from its mean.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy
from scipy.linalg import block_diag, solve_triangular

from bayeslong._typing import Array, Tensor
from bayeslong.models.logconcave.active_set import Responses
from bayeslong.models.logconcave.tilted import Baseline

#: No gap between knots is wider than this share of the observed range.
_WIDEST = 1 / 10
#: The support reaches this share of the observed range past each end of it.
_MARGIN = 0.25
#: Prior standard deviations, of about the logs of the average curvature and of each knot's share.
_LEVEL_SD, _SHARE_SD = 1.0, 1.0
#: The shares of two knots this far apart have a correlation of 1 / e.
_CORRELATION_LENGTH = 1.0
# A response this near a knot is at it, however a graph's rewrites round it.
_ROUNDING = 1e-13
# Stand-ins for no kink at all, and for the cliff at each end of a maximum-likelihood density.
_NONE, _CLIFF = 1e-14, 1e14
# The prior standard deviations at which `_log_ratio` steepens.
_STEEP = 15.0


def refined(knots: Array) -> Array:
    """A fit's `knots`, with more in the wide gaps and one far beyond each end."""
    span = knots[-1] - knots[0]
    counts = np.ceil(np.diff(knots) / (_WIDEST * span) - 1e-6).clip(1).astype(int)
    pieces = zip(knots[:-1], knots[1:], counts, strict=True)
    inner = np.concatenate([np.linspace(a, b, count, endpoint=False) for a, b, count in pieces])
    return np.r_[knots[0] - _MARGIN * span, inner, knots[-1], knots[-1] + _MARGIN * span]


def precision(eta: Any) -> Any:
    """One over the variance of normal errors that leave the response a variance of one in all."""
    return 0.5 + (0.25 + (eta * eta).mean()) ** 0.5


def cliffs(fitted: Baseline, eta: Array) -> Array:
    """The kinks at the two ends of a fit's range that would leave about one row beyond each."""
    nodes, tilted = fitted.at_nodes(eta)
    crowding = nodes.gather(np.ones(len(eta))) @ np.exp(tilted.ends[:, [0, -1]])
    return np.maximum(crowding, 2 * precision(eta) ** 0.5)


def _log_ratio(z: Any, arcsinh: Any = pt.arcsinh) -> Any:
    """Like z near zero, but growing as 2 log z, which puts no steep wall in a sampler's way.

    Far beyond the reach of the prior it steepens, so that a fit's cliffs have modest coordinates.
    """
    return 2 * arcsinh(z / 2) + (z / _STEEP) ** 9


def _unbounded(ratio: Array) -> Array:
    """The z whose `_log_ratio` is the log of `ratio`."""
    logs, z = np.log(ratio), np.linspace(-2 * _STEEP, 2 * _STEEP, 1001)
    start = np.interp(logs, _log_ratio(z, np.arcsinh), z)
    return scipy.optimize.newton(lambda x: _log_ratio(x, np.arcsinh) - logs, start, tol=1e-13)


class KnotGrid:
    """phi(y) = slope y - sum_j kink_j hinge_j(y), between the outer knots, and its prior.

    Each hinge rises away from the centre, so that a kink moves only the tail beyond it. The prior
    is that of a standard normal vector, which `root` turns into

    - the average slope of phi over the responses `y`, over the `precision`;
    - the log of its average curvature, over the same;
    - how that curvature is shared among the knots, with neighbours correlated;
    - the kinks at the ends of the observed range, relative to `ends`.

    At zero it is the normal log-density. The data fix the two averages far better than the rest,
    so with those as coordinates the posterior has no narrow, curved ridge.
    """

    def __init__(self, knots: Array, ends: Array, y: Array) -> None:
        self.knots, self._inner, self._ends = knots, knots[1:-1], ends
        self._sides = np.where(self._inner < 0, -1.0, 1.0)
        within, responses = knots[2:-2], Responses(np.r_[y, self._inner])
        self._spacing = (knots[3:-1] - knots[1:-3]) / 2
        weights = responses.hats(np.searchsorted(responses.values, self._inner))[1:-1]
        self._weights = weights / weights.sum()
        below = np.searchsorted(np.sort(y), within) / len(y)
        self._slope_weights = np.r_[0.0, np.where(within < 0, -below, 1 - below), 0.0]
        near = np.exp(-np.abs(within[:, None] - within) / _CORRELATION_LENGTH)
        self.root = block_diag(1.0, _LEVEL_SD, _SHARE_SD * np.linalg.cholesky(near), np.eye(2))

    def heights(self, slope: Any, kinks: Any) -> Any:
        """phi at the knots, from arrays or from tensors."""
        hinges = np.maximum(self._sides * (self.knots[:, None] - self._inner), 0.0)
        return slope * self.knots - kinks @ hinges.T

    def hats(self, y: Tensor) -> Tensor:
        """The weights that interpolate between the heights at the knots, for each of `y`."""
        past = (y[:, None] - self.knots[:-1]) / np.diff(self.knots)
        near = pt.abs(y[:, None] - self.knots) < _ROUNDING
        shares = pt.clip(past, 0.0, 1.0)
        ones = pt.ones_like(y[:, None])
        weights = pt.concatenate([ones, shares], 1) - pt.concatenate([shares, 0 * ones], 1)
        return pt.switch(near.any(axis=1, keepdims=True), near, weights)

    @property
    def labels(self) -> list[str]:
        """What each element of the standard normal vector stands for."""
        shares = [f"share of knot {k}" for k in range(2, len(self.knots) - 2)]
        return ["slope", "curvature", *shares, "lower end", "upper end"]

    def start(self, eta: Array) -> Array:
        """The heights at the centre of the prior."""
        kinks = np.r_[self._ends[0], precision(eta) * self._spacing, self._ends[1]]
        return self.heights(self._slope_weights @ kinks, kinks)

    def slope_and_kinks(self, raw: Tensor, eta: Tensor) -> tuple[Tensor, Tensor]:
        """The slope and the kinks, from a standard normal vector."""
        z, scale = pt.dot(self.root, raw), precision(eta)
        ratios = pt.exp(_log_ratio(z))
        level = scale * ratios[1] / pt.dot(self._weights, ratios[2:-2])
        ends = self._ends * ratios[-2:]
        kinks = pt.concatenate([ends[:1], level * self._spacing * ratios[2:-2], ends[1:]])
        return scale * z[0] + pt.dot(self._slope_weights, kinks), kinks

    def locate(self, baseline: Baseline, eta: Array) -> Array:
        """An inverse of `slope_and_kinks`, for a density whose knots are among these."""
        knots, slopes = baseline.knots, np.diff(baseline.heights) / np.diff(baseline.knots)
        kinks, scale = np.zeros(len(self.knots)), precision(eta)
        nearest = np.abs(knots[:, None] - self.knots).argmin(axis=1)
        kinks[nearest] = np.r_[_CLIFF, -np.diff(slopes), _CLIFF]
        kinks = kinks[1:-1].clip(_NONE)
        curvature = kinks[1:-1] / self._spacing
        level = self._weights @ curvature
        slope = slopes[np.searchsorted(knots, 0.0, side="right") - 1] - self._slope_weights @ kinks
        ratios = np.r_[level / scale, curvature / level, kinks[[0, -1]] / self._ends]
        return solve_triangular(self.root, np.r_[slope / scale, _unbounded(ratios)], lower=True)
