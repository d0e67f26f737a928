"""Whether a dispersion or a zero part is estimated at its boundary, which is minus infinity.

Newton's method cannot arrive at a log dispersion, or a logit of structural zeros, of minus
infinity. So unless an estimate is plainly finite, the likelihood without that part is maximised
too, and the two maxima are compared. Models with and without random effects share this rule.
"""

from collections.abc import Callable, Iterable
from typing import Protocol, TypeVar

import numpy as np

from bayeslong._typing import Array, Mask
from bayeslong.core.layout import Part

#: A part that adds less than this to the log-likelihood is on its boundary.
LEAST_GAIN = 1e-6
#: Below this log or logit, a part has no effect on the likelihood that a search could follow.
AS_GOOD_AS_MINUS_INFINITY = -18.0
#: A log or logit whose standard error is smaller than this is far from minus infinity.
_PRECISE = 0.3
#: Columns add up to one if their squared distance from that is under this, on average.
_SPAN_TOLERANCE = 1e-8


class _Maximum(Protocol):
    @property
    def value(self) -> float: ...


M = TypeVar("M", bound=_Maximum)


def constant_columns(matrix: Array, part: Part) -> Mask | None:
    """Which columns add up to one in every row, given the working `matrix`; None if none do.

    Only a part with such columns can be at minus infinity in every row at once.
    """
    working = np.zeros(len(part.columns))
    working[part.free] = matrix.mean(axis=0)[part.free]
    shares = part.transform @ working
    chosen = shares > 0.5
    spans = abs(working @ working - 1) < _SPAN_TOLERANCE and np.allclose(shares, chosen, atol=1e-5)
    return chosen if spans else None


def plainly_finite(root: Array | None, coordinates: slice) -> bool:
    """Whether some working `coordinates` are precise, given a `root` of the covariance of all."""
    return root is not None and bool((np.linalg.norm(root[coordinates], axis=1) < _PRECISE).all())


def highest_maximum(on_boundary: Iterable[M], interior: Callable[[M], Iterable[M]]) -> M:
    """The best of the maxima `on_boundary`, unless an interior one gains `LEAST_GAIN` on it.

    `interior` gives the candidates with every part finite, and may start from that best one.
    """
    boundary = max(on_boundary, key=lambda maximum: maximum.value)
    higher = [x for x in interior(boundary) if x.value > boundary.value + LEAST_GAIN]
    return max(higher, key=lambda maximum: maximum.value, default=boundary)
