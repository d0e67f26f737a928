"""The log-concave model's likelihood, with its one inner integral as a PyTensor operation.

Between two knots a tilted log-density is a line. Measured from its higher end, over a share t of
the segment, the density falls as exp(-d t), whose mass, mean and variance have closed forms.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt

from bayeslong._typing import Array, Tensor
from bayeslong.engine.kernels import KernelOp, kernel

# Below this fall the closed form of the variance loses digits, and its series does not.
_SMALL = 0.1
# A segment whose log-density stays this far below the peak has no mass worth computing.
_NEGLIGIBLE = 80.0


@kernel
def segment(fall: float) -> tuple[float, float, float]:
    """The integral of exp(-fall t) over t from 0 to 1, and the mean and variance of t."""
    if fall < _SMALL:
        s = fall * fall
        mass = -np.expm1(-fall) / fall if fall > 0 else 1.0
        mean = 0.5 - fall * (1 / 12 - s * (1 / 720 - s * (1 / 30240 - s / 1209600)))
        return mass, mean, 1 / 12 - s * (1 / 240 - s * (1 / 6048 - s / 172800))
    lost, rate = -np.expm1(-fall), 1 / fall
    odds = (1 - lost) / lost
    return lost * rate, rate - odds, rate * rate - odds * (1 + odds)


@kernel
def integrate(eta: Array, heights: Array, knots: Array) -> tuple[Array, Array, Array, Array, Array]:
    """For each `eta`, integrals of exp(phi(y) + y eta), where phi joins `heights` at `knots`.

    They are the log of the whole integral; the expectation of each knot's hat function; and each
    segment's probability, with the mean and variance of the position in it as a share of its width.
    """
    rows, count = len(eta), len(knots) - 1
    normaliser, hats = np.empty(rows), np.zeros((rows, count + 1))
    mass, place, spread = np.zeros((rows, count)), np.zeros((rows, count)), np.zeros((rows, count))
    for i in range(rows):
        peak, total = -np.inf, 0.0
        for k in range(count + 1):
            peak = max(peak, heights[k] + eta[i] * knots[k])
        for k in range(count):
            left, right = heights[k] + eta[i] * knots[k], heights[k + 1] + eta[i] * knots[k + 1]
            depth = peak - max(left, right)
            if not depth > _NEGLIGIBLE:
                area, mean, spread[i, k] = segment(abs(right - left))
                place[i, k] = 1 - mean if right > left else mean
                mass[i, k] = np.exp(-depth) * area * (knots[k + 1] - knots[k])
                total += mass[i, k]
        normaliser[i] = peak + np.log(total)
        for k in range(count):
            mass[i, k] /= total
            hats[i, k] += mass[i, k] * (1 - place[i, k])
            hats[i, k + 1] = mass[i, k] * place[i, k]
    return normaliser, hats, mass, place, spread


class _Integrate(KernelOp):
    """`integrate` in a graph. Only its first result is differentiated: by the hats and the mean."""

    loop = staticmethod(integrate)
    ndims = (1, 2, 2, 2, 2)

    def reverse(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> Sequence[Tensor]:
        hats, weights = outputs[1], cotangents[0]
        return weights * pt.dot(hats, inputs[2]), pt.dot(weights, hats)


def log_normaliser(knots: Array, heights: Tensor, eta: Tensor) -> Tensor:
    """A(eta), the log of the integral of exp(phi(y) + y eta), where phi joins the `heights`."""
    return _Integrate()(eta, heights, knots)[0]
