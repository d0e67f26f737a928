"""The log-density that is sampled: a fixed grid of knots, with a positive kink at each.

Everything here is in standard deviations of the response, from its mean.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from bayeslong._typing import Array, Tensor
from bayeslong.models.logconcave.tilted import Baseline

#: No gap between knots is wider than this share of the observed range.
_WIDEST = 1 / 10
#: The support reaches this share of the observed range past each end of it.
_MARGIN = 0.5
#: Standard deviations of the log kinks: within the observed range, and at its two ends.
INNER_SD, END_SD = 1.0, 1.5
# Stand-ins for no kink at all, and for the cliff at each end of a maximum-likelihood density.
_NONE, _CLIFF = 1e-14, 1e13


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


class Grid:
    """phi(y) = precision (slope y - sum_j usual_j exp(z_j) hinge_j(y)), between the outer knots.

    With the slope and every z at zero it follows the normal log-density of that precision. Each
    hinge rises away from the centre, so that a kink moves only the tail beyond it.
    """

    def __init__(self, knots: Array) -> None:
        self.knots, self.inner = knots, knots[1:-1]
        self.usual = (knots[2:] - knots[:-2]) / 2
        self.sides = np.where(self.inner < 0, -1.0, 1.0)
        self.sd = np.r_[END_SD, np.full(len(self.inner) - 2, INNER_SD), END_SD]

    def phi(self, y: Any, slope: Tensor, kinks: Tensor) -> Tensor:
        hinges = pt.maximum(self.sides * (y[:, None] - self.inner), 0.0)
        return slope * y - pt.dot(hinges, kinks)

    def coordinates(self, baseline: Baseline, eta: Array) -> tuple[float, Array]:
        """The slope and z of a density whose knots are among these."""
        knots, slopes = baseline.knots, np.diff(baseline.heights) / np.diff(baseline.knots)
        kinks = np.zeros(len(self.knots))
        nearest = np.abs(knots[:, None] - self.knots).argmin(axis=1)
        kinks[nearest] = np.r_[_CLIFF, -np.diff(slopes), _CLIFF]
        slope, scale = slopes[np.searchsorted(knots, 0.0) - 1], precision(eta)
        return slope / scale, np.log(kinks[1:-1].clip(_NONE) / (scale * self.usual))
