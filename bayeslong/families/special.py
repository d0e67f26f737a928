"""Special functions that stay accurate, with their derivatives, as a dispersion goes to zero.

A branch that is not taken gets a harmless argument, since a NaN there would reach the gradient.
"""

import numpy as np
import pytensor.tensor as pt

from bayeslong._typing import Tensor

#: The log of a mean or a share is raised to this, so that the powers of its reciprocal stay finite.
LOWEST_LOG = -150.0
#: For t below this, four terms of Stirling's series give log Gamma(1/t) to double precision.
_STIRLING_BELOW = 1 / 30
#: Below this, the series for a truncated count are exact to rounding, and the closed forms are not.
_SERIES_BELOW = 0.1


def log1p_over(x: Tensor) -> Tensor:
    """log(1 + x) / x, for x >= 0."""
    small = x < 2e-3
    s, safe = pt.switch(small, x, 0.0), pt.switch(small, 1.0, x)
    series = 1.0 + s * (-0.5 + s * (1 / 3 + s * (-0.25 + s * (0.2 - s * (1 / 6)))))
    return pt.switch(small, series, pt.log1p(safe) / safe)


def log_expm1_over(x: Tensor) -> Tensor:
    """log((e^x - 1) / x), for x >= 0."""
    small = x < _SERIES_BELOW
    s, safe = pt.switch(small, x, 0.0), pt.switch(small, 1.0, x)
    series = s / 2 + s * s * (1 / 24 + s * s * (-1 / 2880 + s * s / 181440))
    return pt.switch(small, series, safe + pt.log(-pt.expm1(-safe) / safe))


def truncation_excess(x: Tensor) -> Tensor:
    """x / (1 - e^-x) - 1, for x >= 0: by how much a zero-truncated Poisson's mean exceeds one."""
    small = x < _SERIES_BELOW
    s, safe = pt.switch(small, x, 0.0), pt.switch(small, 1.0, x)
    series = s / 2 + s * s * (1 / 12 + s * s * (-1 / 720 + s * s / 30240))
    return pt.switch(small, series, -safe / pt.expm1(-safe) - 1.0)


def _stirling_series(t: Tensor) -> Tensor:
    """`stirling_error`, for small t."""
    square = t * t
    return t * (1 / 12 + square * (-1 / 360 + square * (1 / 1260 - square * (1 / 1680))))


def stirling_error(t: Tensor) -> Tensor:
    """log Gamma(x) less Stirling's (x - 1/2) log x - x + log(2 pi) / 2, at x = 1/t, for t >= 0."""
    small = t < _STIRLING_BELOW
    x = 1.0 / pt.switch(small, 1.0, t)
    exact = pt.gammaln(x) - (x - 0.5) * pt.log(x) + x - 0.5 * np.log(2 * np.pi)
    return pt.switch(small, _stirling_series(pt.switch(small, t, 0.0)), exact)


def log_rising(y: Tensor, c: Tensor) -> Tensor:
    """The sum of log(1 + c j) over j < y, for c >= 0. It is smooth at c = 0."""
    small = c < _STIRLING_BELOW
    t, size = pt.switch(small, c, 0.0), 1.0 / pt.switch(small, 1.0, c)
    x = t * y
    near = (
        y * (log1p_over(x) - 1.0)
        + (y - 0.5) * pt.log1p(x)
        + _stirling_series(t / (1.0 + x))
        - _stirling_series(t)
    )
    return pt.switch(small, near, pt.gammaln(y + size) - pt.gammaln(size) - y * pt.log(size))


def log_choose(n: Tensor, k: Tensor) -> Tensor:
    """The log of the binomial coefficient."""
    return pt.gammaln(n + 1.0) - pt.gammaln(k + 1.0) - pt.gammaln(n - k + 1.0)
