"""The sum over a Tweedie response's number of jumps (Dunn and Smyth 2005), with its derivatives.

A response is the sum of a Poisson number j of gamma variables, each of shape alpha. Where its mean
equals y, the number has some mean m, and y times the density is sqrt(alpha) / (2 pi) times

    S(m, alpha) = sum over j of exp(-(1 + alpha) D(j, m) - e(j) - e(j alpha)),

where D(j, m) = j log(j / m) + m - j and e is the error of Stirling's formula. Unlike the terms in
log Gamma, these do not cancel when m is large.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply

from bayeslong._typing import Array, Tensor
from bayeslong.engine.kernels import KernelOp, kernel

#: Terms are summed until they fall below exp(-37) times the largest.
_DEPTH = 37.0
#: Terms with a standard deviation of s are summed at every (s / 2)th j, which is still exact.
_STRIDES_PER_SD = 2.0
#: Stirling's series is exact to rounding from here on.
_STIRLING_FROM = 15.0
#: The derivatives that are given, as the number of times by log m and by log alpha.
_ORDERS = ((0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2), (3, 0), (2, 1))


@kernel
def _stirling_error(x: float) -> tuple[float, float, float]:
    """e(x), and its first two derivatives by log x."""
    z, product, reciprocals, squares = x, 1.0, 0.0, 0.0
    while z < _STIRLING_FROM:
        product, reciprocals, squares = product * z, reciprocals + 1 / z, squares + 1 / (z * z)
        z += 1.0
    t = 1 / z
    s = t * t
    value = t * (1 / 12 + s * (-1 / 360 + s * (1 / 1260 + s * (-1 / 1680 + s / 1188))))
    first = s * (-1 / 12 + s * (1 / 120 + s * (-1 / 252 + s * (1 / 240 - s / 132))))
    second = s * t * (1 / 6 + s * (-1 / 30 + s * (1 / 42 + s * (-1 / 30 + s * 5 / 66))))
    if z > x:  # by the recurrence of Gamma
        log_z, log_x = math.log(z), math.log(x)
        value += (z - 0.5) * log_z - (x - 0.5) * log_x - (z - x) - math.log(product)
        first += log_z - log_x - 0.5 * (t - 1 / x) - reciprocals
        second += t - 1 / x + 0.5 * (s - 1 / (x * x)) + squares
    return value, x * first, x * first + x * x * second


@kernel
def _one_series(m: float, alpha: float, table: Array) -> tuple[float, ...]:
    """log S and its derivatives, in the order of `_ORDERS`, from the cumulants of the terms.

    Row j of `table` holds e(j) + e(j alpha) and its derivatives, or NaN until they are needed.
    """
    stride = max(1.0, np.floor(math.sqrt(m / (1 + alpha)) / _STRIDES_PER_SD))
    centre, first_log, first_b = max(1.0, np.rint(m)), np.nan, 0.0
    total = u = b = uu = ub = bb = uuu = uub = 0.0
    for step in (stride, -stride):
        j = centre if step > 0 else centre + step
        while j >= 1:
            if j < len(table) and not np.isnan(table[int(j), 0]):
                error, slope, curve = table[int(j), 0], table[int(j), 1], table[int(j), 2]
            else:
                error, slope, curve = _stirling_error(j * alpha)
                error += _stirling_error(j)[0]
                if j < len(table):
                    table[int(j), 0], table[int(j), 1], table[int(j), 2] = error, slope, curve
            deviance = j * math.log1p((j - m) / m) + (m - j)
            log_term, by_alpha = -(1 + alpha) * deviance - error, -alpha * deviance - slope
            if j == centre:
                first_log, first_b = log_term, by_alpha
            if not log_term > first_log - _DEPTH:
                break
            w, du, db = math.exp(log_term - first_log), j - centre, by_alpha - first_b
            total, u, b, uu, ub = (
                total + w,
                u + w * du,
                b + w * db,
                uu + w * du * du,
                ub + w * du * db,
            )
            bb += w * (db * db - alpha * deviance - curve)
            uuu, uub = uuu + w * du**3, uub + w * du * du * db
            j += step
    u, b, uu, ub, bb = u / total, b / total, uu / total, ub / total, bb / total
    variance, covariance = uu - u * u, ub - u * b
    skew = uuu / total - 3 * u * uu + 2 * u**3
    coskew = uub / total - 2 * u * ub - b * uu + 2 * u * u * b
    c, excess = 1 + alpha, (centre - m) + u
    return (
        first_log + math.log(total * stride),
        c * excess,
        first_b + b,
        c * (c * variance - m),
        c * covariance + alpha * excess,
        bb - b * b,
        c * (c * c * skew - m),
        c * c * coskew + alpha * (2 * c * variance - m),
    )


@kernel
def _series(log_m: Array, log_alpha: Array) -> tuple[Array, ...]:
    out, table = np.full((8, len(log_m)), np.nan), np.empty((256, 3))
    for i in range(len(log_m)):
        if i == 0 or log_alpha[i] != log_alpha[i - 1]:
            table[:, 0] = np.nan
        if abs(log_m[i]) < 600.0 and log_m[i] < 60.0 and abs(log_alpha[i]) < 30.0:
            for k, value in enumerate(_one_series(np.exp(log_m[i]), np.exp(log_alpha[i]), table)):
                out[k, i] = value
    return out[0], out[1], out[2], out[3], out[4], out[5], out[6], out[7]


class _Series(KernelOp):
    """The derivatives in `_ORDERS`, of vectors; or of scalars that stand for any arrays."""

    loop = staticmethod(_series)

    def make_node(self, *inputs: Any) -> Apply:
        outputs = [pt.tensor(dtype="float64", shape=(None,) * inputs[0].ndim) for _ in _ORDERS]
        return Apply(self, list(inputs), outputs)

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        arrays = np.broadcast_arrays(*inputs)
        results = _series(*(np.array(x, float).ravel() for x in arrays))
        for cell, result in zip(output_storage, results, strict=True):
            cell[0] = result.reshape(arrays[0].shape)

    def reverse(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> Sequence[Tensor]:
        """A derivative that is not given makes NaN of whatever depends on it."""
        given = dict(zip(_ORDERS, outputs, strict=True))

        def chained(cotangent: Tensor, order: tuple[int, int]) -> Tensor:
            if order in given:
                return cotangent * given[order]
            return pt.switch(pt.eq(cotangent, 0.0), 0.0, np.nan)

        pairs = list(zip(_ORDERS, cotangents, strict=True))
        by_m = [chained(cotangent, (i + 1, j)) for (i, j), cotangent in pairs]
        by_alpha = [chained(cotangent, (i, j + 1)) for (i, j), cotangent in pairs]
        return pt.add(*by_m), pt.add(*by_alpha)


def log_series(log_m: Tensor, log_alpha: Tensor) -> Tensor:
    """log S, element by element."""
    if not (log_m.ndim or log_alpha.ndim):
        return _Series()(log_m, log_alpha)[0]
    log_m, log_alpha = pt.broadcast_arrays(log_m, log_alpha)
    return _Series()(log_m.ravel(), log_alpha.ravel())[0].reshape(log_m.shape)
