"""The curve of an index: its direction, its basis, and the columns that they give.

The index is ``s = z v``, where the covariates z are whitened and v has length one. So s is
standardised whatever the direction, and nothing depends on the covariates' units.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from bayeslong._typing import Array, Indices


@dataclass(frozen=True)
class TruncatedPowerBasis:
    """The columns 1, s, ..., s^degree and (s - knot)+^degree, less their `centres`.

    Only those `included` are in the design: the constant is not if the mean has an intercept.
    """

    knots: Array
    degree: int
    included: Indices
    centres: Array

    @classmethod
    def centred(
        cls, knots: Array, degree: int, included: Indices, s: Array
    ) -> "TruncatedPowerBasis":
        """The basis whose columns, but for the constant, average zero over `s`."""
        plain = cls(knots, degree, included, np.zeros(len(included)))
        return replace(plain, centres=plain.columns(s).mean(axis=0) * (included > 0))

    def _powers(self, s: Array, lowered: int) -> Array:
        rows = np.empty((self.degree + 1 + len(self.knots), len(s)))
        rows[: lowered + 1] = 1.0
        for k in range(lowered + 1, self.degree + 1):
            np.multiply(rows[k - 1], s, out=rows[k])
        pieces = rows[self.degree + 1 :]
        np.maximum(np.subtract(s, self.knots[:, None], out=pieces), 0.0, out=pieces)
        pieces **= self.degree - lowered
        return rows[self.included].T

    def columns(self, s: Array) -> Array:
        columns = self._powers(s, 0)
        columns -= self.centres
        return columns

    def derivatives(self, s: Array) -> Array:
        """The derivatives of `columns`."""
        columns = self._powers(s, 1)
        columns *= np.minimum(self.included, self.degree)
        return columns


@dataclass(frozen=True)
class Projection:
    """A unit `direction` among the whitened covariates, and the basis of the curve along it."""

    direction: Array
    basis: TruncatedPowerBasis

    @cached_property
    def plane(self) -> Array:
        """Orthonormal columns that span the sphere's tangent plane."""
        return null_space(self.direction[None])

    def turned(self, u: Array) -> tuple["Projection", Array]:
        """The projection at `u` in the tangent plane, and its direction's derivative by `u`."""
        length = np.sqrt(1.0 + u @ u)
        direction = (self.direction + self.plane @ u) / length
        return Projection(direction, self.basis), (
            self.plane - np.outer(direction, u / length)
        ) / length
