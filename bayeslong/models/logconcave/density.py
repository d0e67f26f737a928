"""The log-concave model's likelihood in PyTensor: the integral of a piecewise exponential."""

from collections.abc import Callable
from functools import cache

import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bayeslong._typing import Array, Tensor
from bayeslong.engine.pointwise import Pointwise

# Below this rise the closed form loses digits in its second derivative, and the series does not.
_SMALL = 0.1


def segment(left: Tensor, right: Tensor) -> Tensor:
    """The log of the integral of exp((1 - t) left + t right) over t from 0 to 1.

    Its first two derivatives by `right` are the mean and the variance of t.
    """
    rise = right - left
    size, square = pt.abs(rise), rise * rise
    small = size < _SMALL
    terms = 1 / 24 + square * (-1 / 2880 + square * (1 / 181440 - square * (1 / 9676800)))
    size = pt.switch(small, 1.0, size)  # or the branch not taken has no gradient at zero
    closed = pt.switch(rise > 0, right, left) + pt.log(-pt.expm1(-size) / size)
    return pt.switch(small, left + 0.5 * rise + square * terms, closed)


def log_normaliser(knots: Array, heights: Tensor, eta: Tensor) -> Tensor:
    """For each `eta`, the log of the integral of exp(phi(y) + y eta); phi joins the `heights`."""
    ends = heights + eta[:, None] * knots
    logs = segment(ends[:, :-1], ends[:, 1:])
    top = disconnected_grad(logs.max(axis=1))
    return top + pt.log(pt.dot(pt.exp(logs - top[:, None]), knots[1:] - knots[:-1]))


@cache
def linked_segment() -> Callable[..., list[Array]]:
    """`segment` on arrays, with its two derivatives."""
    ends = ("left", "right")
    return Pointwise(segment, ends).bind([(), ("right",), ("right", "right")], ends, {})
