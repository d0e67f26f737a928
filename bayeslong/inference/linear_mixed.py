"""Satterthwaite's and Kenward and Roger's methods for a linear mixed model fitted by REML.

With V = R + Z G Z', both need only the first two derivatives of log|V| and of F = C' V^-1 C, where
C = [X r]. Those two functions come from one sparse factor of I + G Z' R^-1 Z, whether the factors
are nested or crossed, and are smooth where a variance passes through zero. Their first derivatives
are taken by a complex step (Squire and Trapp 1998), which loses no digits, and their second by
central differences of the first.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import scipy

from bayeslong._typing import Array, Indices
from bayeslong.engine.linalg import block_diagonal, inverse_root, inverse_root_or_nan
from bayeslong.errors import EstimationError
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.kenward_roger import KenwardRoger, Satterthwaite

#: The steps of the derivatives. A unit step in any parameter changes V by at most about itself.
_COMPLEX_STEP, _STEP = 1e-30, 1e-4

#: From the variances' parameters to a factor for each row's residual variance, and G of one row.
Parametrisation = Callable[[Array], tuple[Any, Array]]


class _Derivatives(NamedTuple):
    """Those of log|V| + log|X' V^-1 X|, twice; and of F, once and twice."""

    of_determinants: Array
    first: Array
    second: Array


@dataclass(frozen=True)
class LinearMixed:
    """A fitted linear mixed model, as arrays.

    Attributes
    ----------
    columns
        [X r]: the mean's working columns, and the responses less the fitted mean without effects.
    variances, repeats
        Each row's residual variance, and how many times it counts.
    dispersion
        The working columns of the log of those variances.
    effects, index
        Shaped (rows, width): the non-zero entries of Z, and the effect that each multiplies. The
        effects are numbered in an order that is good for elimination.
    root, blocks
        The lower-triangular root of the covariance of a row's effects, and its blocks' sizes.
    penalties
        The splines' ridge weight on each column of X, and then on each of `dispersion`.
    """

    columns: Array
    variances: Array
    repeats: Array
    dispersion: Array
    effects: Array
    index: Indices
    root: Array
    blocks: list[int]
    penalties: tuple[Array, Array]

    @cached_property
    def _z(self) -> Any:
        rows = np.repeat(np.arange(len(self.index)), self.index.shape[1])
        shape = len(self.index), self.index.max(initial=0) + 1
        return scipy.sparse.csr_array((self.effects.ravel(), (rows, self.index.ravel())), shape)

    def _products(self, variances: Array) -> tuple[Any, Array, Array]:
        """Z' R^-1 Z, Z' R^-1 C and C' R^-1 C."""
        precisions = (self.repeats / variances)[:, None]
        weighted = precisions * self.columns
        return (
            self._z.T @ self._z.multiply(precisions),
            self._z.T @ weighted,
            self.columns.T @ weighted,
        )

    @cached_property
    def _fitted_products(self) -> tuple[Any, Array, Array]:
        return self._products(self.variances)

    @cached_property
    def _pairs(self) -> tuple[Indices, ...]:
        """The row and column of each entry within the blocks."""
        owner = np.repeat(np.arange(len(self.blocks)), self.blocks)
        return np.nonzero(owner[:, None] == owner)

    @cached_property
    def _pattern(self) -> tuple[Indices, tuple[Indices, Indices]]:
        """Which of `_pairs` each non-zero entry of G is, and its row and column."""
        pieces = [np.zeros((3, 0), np.intp)]
        for k, (a, b) in enumerate(zip(*self._pairs, strict=True)):
            levels, examples = np.unique(self.index[:, a], return_index=True)
            pieces.append(np.array([np.full(len(levels), k), levels, self.index[examples, b]]))
        pairs, rows, columns = np.hstack(pieces)
        return pairs, (rows, columns)

    def _evaluate(self, factors: Any, covariance: Array) -> tuple[Any, Array]:
        """log|V|, up to a constant, and F. The arguments may be complex."""
        sparse, (pairs, places) = scipy.sparse, self._pattern
        if np.ndim(factors):
            zz, zc, cc = self._products(self.variances * factors)
        else:
            zz, zc, cc = (x * (1 / factors) for x in self._fitted_products)
        g = sparse.csr_array((covariance[self._pairs][pairs], places), zz.shape)
        matrix = sparse.csc_matrix(sparse.identity(g.shape[0]) + g @ zz, dtype=complex)
        factor = sparse.linalg.splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0.0)
        pivots = factor.U.diagonal()
        log_determinant = np.log(pivots * np.sign(pivots.real)).sum()
        log_determinant += np.sum(self.repeats * np.log(factors))
        return log_determinant, cc - zc.T @ factor.solve((g @ zc).astype(complex))

    @cached_property
    def _mean_root(self) -> Array:
        """A root of Phi."""
        information = self._evaluate(1.0, self.root @ self.root.T)[1].real[:-1, :-1]
        return inverse_root_or_nan(information + np.diag(self.penalties[0]))

    def _derivatives(self, parametrisation: Parametrisation, count: int) -> _Derivatives:
        """At zero. X is taken times the root of Phi, so that Phi is the identity."""
        unit, whitener = np.eye(count), block_diagonal(self._mean_root, np.eye(1))

        def slopes(point: Array, k: int) -> tuple[float, Array]:
            log, products = self._evaluate(*parametrisation(point + 1j * _COMPLEX_STEP * unit[k]))
            return log.imag / _COMPLEX_STEP, whitener.T @ products.imag @ whitener / _COMPLEX_STEP

        first = np.array([slopes(np.zeros(count), k)[1] for k in range(count)])
        of_log, second = np.empty((count, count)), np.empty((count, *first.shape))
        for k, m in combinations_with_replacement(range(count), 2):
            up, down = slopes(_STEP * unit[m], k), slopes(-_STEP * unit[m], k)
            of_log[k, m] = of_log[m, k] = (up[0] - down[0]) / (2 * _STEP)
            second[k, m] = second[m, k] = (up[1] - down[1]) / (2 * _STEP)
        of_mean = first[:, :-1, :-1].reshape(count, -1)
        of_log += np.einsum("klii->kl", second[..., :-1, :-1]) - of_mean @ of_mean.T
        return _Derivatives(of_log, first, second)

    @cached_property
    def _scale(self) -> Array:
        """A root of the effects' covariance plus the least error with which a level shows them."""
        precisions = self._fitted_products[0].diagonal()[self.index].max(axis=0)
        return np.linalg.cholesky(self.root @ self.root.T + np.diag(1 / precisions))

    def _split(self, point: Array, entries: tuple[Indices, ...]) -> tuple[Any, Array]:
        """The change in each row's log-variance, and a triangle that has these `entries`."""
        count, triangle = self.dispersion.shape[1], np.zeros(self.root.shape, complex)
        triangle[entries] = point[count:]
        changes = self.dispersion @ point[:count]
        return changes[0] if (changes == changes[0]).all() else changes, triangle

    def _theta_root(self, information: Array) -> Array:
        penalty = np.zeros(len(information))
        penalty[: len(self.penalties[1])] = self.penalties[1]
        if (root := inverse_root(information + np.diag(penalty))) is None:
            raise EstimationError(
                "The data do not determine all the variances, so there are no degrees of freedom "
                "to give. Simplify the group terms."
            )
        return root

    def with_satterthwaite(self, estimate: Estimate, transform: Array) -> Estimate:
        """`estimate`, with df from the observed information, as in lmerTest.

        A variance that is estimated at zero is taken as known. The mean's coefficients are
        `transform` times those of X.
        """
        rows, columns = self._pairs
        free = (rows >= columns) & (self.root.diagonal() != 0)[columns]

        def by_cholesky_factor(point: Array) -> tuple[Any, Array]:
            changes, triangle = self._split(point, (rows[free], columns[free]))
            root = self.root + self._scale @ triangle
            return np.exp(changes), root @ root.T

        of_log, first, second = self._derivatives(
            by_cholesky_factor, self.dispersion.shape[1] + int(free.sum())
        )
        cross = first[:, -1, :-1]
        theta_root = self._theta_root(0.5 * (of_log + second[..., -1, -1]) - cross @ cross.T)
        changes = -np.tensordot(theta_root.T, first[:, :-1, :-1], 1)
        return Satterthwaite(transform @ self._mean_root, changes).attached(estimate)

    def with_kenward_roger(self, estimate: Estimate, transform: Array) -> Estimate:
        """`estimate`, adjusted as in pbkrtest.

        V is linear in the parameters, and W inverts their expected information. A variance that is
        estimated at zero counts like any other.
        """
        rows, columns = self._pairs
        lower = rows >= columns

        def by_covariances(point: Array) -> tuple[Any, Array]:
            changes, triangle = self._split(point, (rows[lower], columns[lower]))
            change = self._scale @ (triangle + triangle.T) @ self._scale.T
            return 1 + changes, self.root @ self.root.T + change

        of_log, first, second = self._derivatives(
            by_covariances, self.dispersion.shape[1] + int(lower.sum())
        )
        theta_root = self._theta_root(-0.5 * of_log)
        changes = -np.tensordot(theta_root.T, first[:, :-1, :-1], 1)
        second_order = 0.5 * np.tensordot(theta_root @ theta_root.T, second[..., :-1, :-1], 2)
        return KenwardRoger(transform @ self._mean_root, changes).adjusted(estimate, second_order)
