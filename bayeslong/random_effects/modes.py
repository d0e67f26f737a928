"""The conditional mode of the effects, and the curvature there.

The predictors, laid out as in `density`, are ``base + A u``. A has sparse columns for the group
effects, and for a restricted likelihood dense ones too, for the coefficients of the mean. The mode
maximises ``h(u) = sum(log p) - |u|^2 / 2``, in which coefficients with a flat prior have no square.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayeslong._typing import Array
from bayeslong.engine.linalg import inverse_root
from bayeslong.engine.pointwise import MATRIX_BLOCK, row_blocks
from bayeslong.engine.predictors import weighted_gram
from bayeslong.random_effects.cholesky import SparseCholesky
from bayeslong.random_effects.density import as_blocks, block_product, end_to_end, made_concave
from bayeslong.random_effects.design import RandomEffectsDesign

#: From the predictor to each row's log-density and its first two derivatives.
RowDerivatives = Callable[[Array], Sequence[Array]]

#: The mean squared distance from the mode, in conditional standard deviations, that is exact.
MODE_TOLERANCE = 1e-18
#: Under this Newton decrement, one that has not halved is rounding error.
_STALLED = 1e-9
#: The rounding error of h: this share of its size, plus a constant.
_RELATIVE_NOISE, _ABSOLUTE_NOISE = 1e-9, 1e-7


@dataclass(frozen=True)
class ScaledDesign:
    """A = ZL at the group effects, then `dense` columns of `prior_precision` 1 or about 0."""

    random_design: RandomEffectsDesign
    scaled_columns: Array
    dense: Array | None = None
    prior_precision: Array | None = None

    @property
    def size(self) -> int:
        return self.random_design.size + (0 if self.dense is None else self.dense.shape[1])

    def matvec(self, u: Array) -> Array:
        result = self.random_design.gather(self.scaled_columns, u)
        if self.dense is not None:
            result[: len(self.dense)] += self.dense @ u[self.random_design.size :]
        return result

    def rmatvec(self, values: Array) -> Array:
        """A' times a vector or a matrix."""
        result = self.random_design.scatter(self.scaled_columns, values)
        if self.dense is None:
            return result
        return np.concatenate([result, self.dense.T @ values[: len(self.dense)]])

    def penalty_gradient(self, u: Array) -> Array:
        """The gradient of |u|^2 / 2, in which coefficients with a flat prior have no part."""
        size = self.random_design.size
        return (
            u
            if self.prior_precision is None
            else np.concatenate([u[:size], u[size:] * self.prior_precision])
        )


class ConditionalPrecision:
    """H, minus the Hessian of h, factored. `logdet` is NaN unless H is positive definite.

    Attributes
    ----------
    regression, root
        With dense columns: how the group effects fall as each coefficient rises, and a root of the
        coefficients' covariance, the inverse of the Schur complement `schur`.
    """

    def __init__(self, design: ScaledDesign, second_derivative: Array) -> None:
        random_design, dense = design.random_design, design.dense
        self.design, self.sparse = (
            design,
            SparseCholesky(random_design.pattern, design.scaled_columns, second_derivative),
        )
        self.logdet, self._shape = self.sparse.logdet, second_derivative.shape
        if dense is not None and design.prior_precision is not None and np.isfinite(self.logdet):
            with_mean = as_blocks(second_derivative)[0]
            weighted = design.scaled_columns * -with_mean[random_design.targets].T
            shared = random_design.scatter(weighted, end_to_end([dense] * len(with_mean)))
            self.regression = self.sparse.solve(shared)
            self.schur = -weighted_gram(dense, with_mean[0], dense) - shared.T @ self.regression
            self.schur[np.diag_indices(len(self.schur))] += design.prior_precision
            root = inverse_root(self.schur)
            self.root = np.full_like(self.schur, np.nan) if root is None else root
            self.logdet -= 2 * np.log(self.root.diagonal()).sum()

    def solve(self, right: Array) -> Array:
        """The inverse of H times a vector or a matrix."""
        if self.design.dense is None:
            return self.sparse.solve(right)
        size = self.design.random_design.size
        last = self.root @ (self.root.T @ (right[size:] - self.regression.T @ right[:size]))
        return np.concatenate([self.sparse.solve(right[:size]) - self.regression @ last, last])

    @cached_property
    def at_rows(self) -> tuple[Array, Array, Array | None]:
        """For each row a of A: H^-1 a at the row's effects, A H^-1 A', and H^-1 a's dense part.

        The first is shaped (predictors, width, rows). The second is the conditional covariance of
        each row's predictors, shaped like its second derivatives.
        """
        products, covariance = self.sparse.at_rows()
        design, random_design = self.design, self.design.random_design
        if design.dense is None:
            return products, covariance.reshape(self._shape), None
        last, inverse = np.empty((len(products), *design.dense.shape)), self.root @ self.root.T
        for rows in row_blocks(len(design.dense), MATRIX_BLOCK):
            rest = np.zeros(last[:, rows].shape)
            rest[0] = design.dense[rows]
            regressions = [self.regression[effects] for effects in random_design.index[rows].T]
            for k, regression in enumerate(regressions):
                rest[random_design.targets[k]] -= design.scaled_columns[rows, k, None] * regression
            np.matmul(rest, inverse, out=last[:, rows])
            for k, regression in enumerate(regressions):
                products[:, k, rows] -= np.einsum("ij,lij->li", regression, last[:, rows])
            covariance[:, :, rows] += np.einsum("kij,lij->kli", rest, last[:, rows])
        return products, covariance.reshape(self._shape), end_to_end(list(last))


@dataclass(frozen=True)
class ConditionalMode:
    """The maximum of h. `step` is the Newton step that remains, too small to be worth taking."""

    u: Array
    eta: Array
    logp: Array
    score: Array
    second_derivative: Array
    value: float
    precision: ConditionalPrecision
    step: Array

    @property
    def mean_information(self) -> Array:
        """Minus each row's second derivative by the mean's predictor."""
        return -as_blocks(self.second_derivative)[0, 0]


def _predicted_mode(design: ScaledDesign, base: Array, warm_start: ConditionalMode) -> Array:
    """The mode, were each row's log-density the parabola that it is at `warm_start`."""
    curvature = ConditionalPrecision(design, warm_start.second_derivative)
    if not np.isfinite(curvature.logdet):
        return warm_start.u
    change = base + design.matvec(warm_start.u) - warm_start.eta
    score = warm_start.score + block_product(warm_start.second_derivative, change)
    return warm_start.u + curvature.solve(
        design.rmatvec(score) - design.penalty_gradient(warm_start.u)
    )


def _newton(
    terms: RowDerivatives,
    design: ScaledDesign,
    base: Array,
    u: Array,
    tolerance: float,
    quadratic: bool,
) -> ConditionalMode | None:
    def at(u: Array) -> tuple[float, Array, Sequence[Array]]:
        eta = base + design.matvec(u)
        derivatives = terms(eta)
        return (
            float(derivatives[0].sum() - 0.5 * (u @ design.penalty_gradient(u))),
            eta,
            derivatives,
        )

    value, eta, derivatives = at(u)
    if not np.isfinite(value):
        return None
    curvature, previous = None, np.inf
    for _ in range(100):
        logp, score, second_derivative = derivatives
        if curvature is None or not quadratic:
            curvature = ConditionalPrecision(design, second_derivative)
        # Where h is not concave, each row's second derivative is taken as negative.
        concave = np.isfinite(curvature.logdet)
        metric = (
            curvature if concave else ConditionalPrecision(design, made_concave(second_derivative))
        )
        if not np.isfinite(metric.logdet):
            return None
        gradient = design.rmatvec(score) - design.penalty_gradient(u)
        step = metric.solve(gradient)
        decrement = float(gradient @ step)
        if decrement <= tolerance or previous / 2 < decrement < _STALLED:
            return (
                ConditionalMode(u, eta, logp, score, second_derivative, value, curvature, step)
                if concave
                else None
            )
        previous, floor = decrement, value - _RELATIVE_NOISE * abs(value) - _ABSOLUTE_NOISE
        for _ in range(40):
            value, eta, derivatives = at(u + step)
            if value >= floor:
                break
            step = step / 2
        else:
            return None
        u = u + step
    return None


def find_mode(
    terms: RowDerivatives,
    design: ScaledDesign,
    base: Array,
    warm_start: ConditionalMode | Array | None = None,
    *,
    tolerance: float = MODE_TOLERANCE,
    quadratic: bool = False,
) -> ConditionalMode | None:
    """The mode by Newton's method, or None if there is none to be found.

    Parameters
    ----------
    warm_start
        The mode of a similar problem, or a guess at u.
    tolerance
        For the mean squared distance from the mode, in conditional standard deviations.
    quadratic
        Whether the log-density is a parabola, so that one factorisation serves.
    """
    guesses = (
        []
        if warm_start is None
        else [warm_start.u if isinstance(warm_start, ConditionalMode) else warm_start]
    )
    with np.errstate(all="ignore"):
        if isinstance(warm_start, ConditionalMode) and not quadratic:
            guesses.insert(0, _predicted_mode(design, base, warm_start))
        for u in [*guesses, np.zeros(design.size)]:
            mode = _newton(terms, design, base, u, tolerance * design.size, quadratic)
            if mode is not None:
                return mode
    return None
