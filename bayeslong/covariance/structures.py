"""Correlation structures over the visits of a schedule, in PyTensor.

Each structure has free parameters that range over a box, and every point of that box gives a
positive definite matrix. The correlations that users see follow from those. Tensors of parameters
have a row for each group of subjects, and a column for each parameter.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy.linalg import solve_triangular, toeplitz

from bayeslong._typing import Array, Indices, Tensor


class VisitPairs(NamedTuple):
    """The positions of two visits in the schedule, and the time between them, which may be zero."""

    later: Tensor
    earlier: Tensor
    distance: Tensor


def _only(values: Tensor) -> Tensor:
    """The single column of `values`, in a form that broadcasts."""
    return values.sum(axis=1, keepdims=True)


def _after_one(values: Tensor) -> Tensor:
    return pt.concatenate([pt.ones_like(values[:, :1]), values], axis=1)


@dataclass(frozen=True)
class Structure:
    """Independence, on a schedule of `size` visits; and what the other structures restate.

    Attributes
    ----------
    scheduled
        Whether a correlation depends on the visits' positions in the schedule.
    ordered
        Whether it depends on their order.
    linear
        Whether the covariances themselves can be its parameters, unless it is made heterogeneous.
    always_heterogeneous
        Whether each visit has its own variance in any case.
    direct
        Whether the free parameters are those that users see.
    """

    name: ClassVar[str] = "independence"
    title: ClassVar[str] = "independence"
    scheduled: ClassVar[bool] = False
    ordered: ClassVar[bool] = False
    linear: ClassVar[bool] = True
    always_heterogeneous: ClassVar[bool] = False
    direct: ClassVar[bool] = True
    size: int

    def names(self, visits: Sequence[str]) -> list[str]:
        """Those of its parameters, given the labels of the visits."""
        return []

    @property
    def count(self) -> int:
        """The number of its parameters."""
        return len(self.names([""] * self.size))

    @property
    def bounds(self) -> tuple[float, float]:
        """The open range of each free parameter."""
        return -1.0, 1.0

    @property
    def concentrations(self) -> Array:
        """The b of a Beta(b, b) on each free parameter's range, by default."""
        return np.ones(self.count)

    def start(self, adjacent: float, gap: float) -> Array:
        """Free parameters under which visits that are `gap` apart have about this correlation."""
        return np.full(self.count, adjacent)

    def reported(self, free: Tensor) -> Tensor:
        """The parameters that users see."""
        return free

    def free(self, reported: Array) -> Array:
        """The inverse of `reported`, for one group. It is NaN where no such matrix exists."""
        return reported

    def natural_curvature(self, reported: Array, gap: float) -> Array:
        """f'' / f', where f maps each reported parameter to a correlation."""
        return np.zeros_like(reported)

    def between(self, reported: Tensor, pairs: VisitPairs) -> Tensor:
        """The correlation of each pair, in each group."""
        return pt.eq(pairs.distance, 0)[None, :] * 1.0


class Exchangeable(Structure):
    """Any two visits have the same correlation."""

    name = title = "exchangeable"

    def names(self, visits: Sequence[str]) -> list[str]:
        return ["corr~any pair"]

    @property
    def bounds(self) -> tuple[float, float]:
        return -1 / (self.size - 1), 1.0

    def between(self, reported: Tensor, pairs: VisitPairs) -> Tensor:
        return 1 + (_only(reported) - 1) * pt.neq(pairs.distance, 0)


class Autoregressive(Structure):
    """The correlation is rho to the power of the lag."""

    name, title = "ar1", "AR(1)"
    scheduled, ordered, linear = True, True, False

    def names(self, visits: Sequence[str]) -> list[str]:
        return ["corr~lag 1"]

    def between(self, reported: Tensor, pairs: VisitPairs) -> Tensor:
        lags = pairs.later - pairs.earlier
        # A power of zero would have no gradient at rho = 0.
        return 1 + (_only(reported) ** pt.maximum(lags, 1) - 1) * (lags > 0)


class Exponential(Structure):
    """The correlation is exp(-distance / range), which is rho to the power of the distance."""

    name = title = "exponential"
    ordered, linear = True, False

    def names(self, visits: Sequence[str]) -> list[str]:
        return ["range~time"]

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0, np.inf

    def start(self, adjacent: float, gap: float) -> Array:
        return np.array([-gap / np.log(adjacent)])

    def natural_curvature(self, reported: Array, gap: float) -> Array:
        """The correlation is rho, that of one unit of time; or of the typical `gap`, if shorter."""
        return (min(gap, 1.0) / reported - 2) / reported

    def between(self, reported: Tensor, pairs: VisitPairs) -> Tensor:
        return pt.exp(-pairs.distance / _only(reported))


class Antedependence(Structure):
    """A correlation is the product of those of the adjacent visits that it spans."""

    name, title = "antedependence", "first-order antedependence"
    scheduled, ordered, linear = True, True, False

    def names(self, visits: Sequence[str]) -> list[str]:
        return [f"corr~{a},{b}" for a, b in pairwise(visits)]

    def between(self, reported: Tensor, pairs: VisitPairs) -> Tensor:
        by_lag = [reported]
        for lag in range(2, self.size):
            by_lag.append(by_lag[-1][:, :-1] * reported[:, lag - 1 :])
        lags = pairs.later - pairs.earlier
        places = (lags - 1) * (2 * self.size - lags) // 2 + pairs.earlier + 1
        return _after_one(pt.concatenate(by_lag, axis=1))[:, places * (lags > 0)]


class Toeplitz(Structure):
    """Each lag has its own correlation. The free parameters are the partial autocorrelations."""

    name, title = "toeplitz", "Toeplitz"
    scheduled, ordered, direct = True, True, False

    def names(self, visits: Sequence[str]) -> list[str]:
        return [f"corr~lag {lag}" for lag in range(1, self.size)]

    def start(self, adjacent: float, gap: float) -> Array:
        return adjacent * (np.arange(self.count) == 0)

    def reported(self, free: Tensor) -> Tensor:
        """By Durbin's (1960) recursion."""
        correlations = regression = _only(free[:, :1])
        variance = 1 - regression**2
        for k in range(1, self.count):
            partial, backwards = _only(free[:, k : k + 1]), regression[:, ::-1]
            predicted = (backwards * correlations).sum(axis=1, keepdims=True)
            correlations = pt.concatenate([correlations, predicted + partial * variance], axis=1)
            regression = pt.concatenate([regression - partial * backwards, partial], axis=1)
            variance = variance * (1 - partial**2)
        return correlations

    def free(self, reported: Array) -> Array:
        factor = _cholesky(toeplitz(np.r_[1.0, reported]))
        # Row k of the inverse factor holds the regression of visit k on the earlier ones.
        first_column = solve_triangular(
            factor, np.eye(self.size)[0], lower=True, check_finite=False
        )
        return -(first_column * factor.diagonal())[1:]

    def between(self, reported: Tensor, pairs: VisitPairs) -> Tensor:
        return _after_one(reported)[:, pairs.later - pairs.earlier]


class Unstructured(Structure):
    """Each pair of visits has its own correlation.

    The matrix is T T', where row j of T is the unit vector with hyperspherical angles phi_jk, as
    in `CovarianceFactors`. The free parameters are cos(phi_jk). Each is the correlation of visits
    j and k given those before k.
    """

    name = title = "unstructured"
    scheduled, always_heterogeneous, direct = True, True, False

    @property
    def count(self) -> int:
        return self.size * (self.size - 1) // 2

    @property
    def _pairs(self) -> tuple[Indices, ...]:
        return np.tril_indices(self.size, -1)

    def names(self, visits: Sequence[str]) -> list[str]:
        return [f"corr~{visits[k]},{visits[j]}" for j, k in zip(*self._pairs, strict=True)]

    @property
    def concentrations(self) -> Array:
        """These make the matrix uniform (Lewandowski, Kurowicka and Joe 2009)."""
        return (self.size - self._pairs[1]) / 2

    def unit_rows(self, free: Tensor) -> Tensor:
        """The lower triangle of T, row by row."""
        rows, columns = np.tril_indices(self.size)
        later, earlier = self._pairs
        before = (later[:, None] == rows) & (earlier[:, None] < columns)
        products_of_sines = pt.exp(pt.dot(pt.log1p(-(free**2)), 0.5 * before))
        places = np.where(rows > columns, np.cumsum(rows > columns), 0)
        return _after_one(free)[:, places] * products_of_sines

    def reported(self, free: Tensor) -> Tensor:
        (later, earlier), columns = self._pairs, np.arange(self.size - 1)
        first, second = (
            (j * (j + 1) // 2)[:, None] + np.minimum(columns, earlier[:, None])
            for j in (later, earlier)
        )
        factor = self.unit_rows(free)
        return (factor[:, first] * factor[:, second] * (columns <= earlier[:, None])).sum(axis=2)

    def free(self, reported: Array) -> Array:
        matrix = np.eye(self.size)
        matrix[self._pairs] = reported
        return _cosines(_cholesky(matrix))[self._pairs]

    def between(self, reported: Tensor, pairs: VisitPairs) -> Tensor:
        places = pairs.later * (pairs.later - 1) // 2 + pairs.earlier + 1
        return _after_one(reported)[:, places * (pairs.later > pairs.earlier)]


def _cholesky(lower: Array) -> Array:
    try:
        return np.linalg.cholesky(lower)
    except np.linalg.LinAlgError:
        return np.full_like(lower, np.nan)


def _cosines(unit_rows: Array) -> Array:
    """Those of the hyperspherical angles of each row, below the diagonal."""
    remaining = np.sqrt(np.cumsum(unit_rows[:, ::-1] ** 2, axis=1)[:, ::-1])
    return unit_rows / np.where(remaining > 0, remaining, 1.0)


STRUCTURES = {
    x.name: x
    for x in (
        Unstructured,
        Autoregressive,
        Toeplitz,
        Exchangeable,
        Antedependence,
        Exponential,
        Structure,
    )
}
