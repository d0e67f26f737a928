"""The empirical likelihood of the subjects' estimating functions (Owen 2001).

    W = max over lambda of sum log(1 + lambda' g_i)

is minus the log of the likelihood ratio, and 2 W the test statistic. The adjusted variant (Chen,
Variyath and Abraham 2008) adds the point -b mean(g), so that zero is always in the convex hull.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import pytensor
import pytensor.tensor as pt

from bayeslong._typing import Array, Tensor
from bayeslong.engine.kernels import KernelOp, kernel
from bayeslong.engine.linalg import made_positive, solve_positive
from bayeslong.engine.linker import Linked, link
from bayeslong.engine.newton import Evaluation
from bayeslong.families.likelihood import Likelihood
from bayeslong.models.marginal.blocks import BlockDiagonal
from bayeslong.models.marginal.equations import EstimatingEquations, scores, symbols

#: A Cholesky pivot under this fraction of its diagonal element is rounding error.
_ZERO_PIVOT = 1e-15
#: Limits on the Newton iterations for lambda, and on the halvings of each step.
_MAX_ITERATIONS, _MAX_HALVINGS = 200, 60
#: Under the first Newton decrement rounding hides a step's gain. The second ends the search.
_SAFE_DECREMENT, _SOLVED_DECREMENT = 1e-6, 1e-12
#: At a true solution the w_i sum to k within this. Outside the convex hull they fall short.
_WEIGHT_SUM_TOLERANCE = 1e-3
#: If every lambda' g_i exceeds this, a plane through zero has all the g_i on one side.
_SEPARATED = 1e-9
#: The step of central differences, in residual standard deviations of the predictor.
_DIFFERENCE_STEP = 1e-5
#: Eigenvalues of the g_i's weighted cross product are raised to this fraction of the largest.
_EIGENVALUE_FLOOR = 1e-13


@kernel
def _newton_step(matrix: Array, vector: Array) -> Array:
    """Solve by Cholesky in the lower triangle of `matrix`. Singular directions get no step."""
    size, step = len(vector), vector.copy()
    for j in range(size):
        diagonal = matrix[j, j]
        for m in range(j + 1):
            for n in range(m):
                matrix[j, m] -= matrix[j, n] * matrix[m, n]
            if m < j:
                matrix[j, m] /= matrix[m, m]
                step[j] -= matrix[j, m] * step[m]
        matrix[j, j] = np.sqrt(matrix[j, j]) if matrix[j, j] > _ZERO_PIVOT * diagonal else np.inf
        step[j] /= matrix[j, j]
    for j in range(size - 1, -1, -1):
        for m in range(j + 1, size):
            step[j] -= matrix[m, j] * step[m]
        step[j] /= matrix[j, j]
    return step


@kernel
def _pseudo_logs(g: Array, multiplier: Array, denominators: Array) -> float:
    """Owen's sum of logs, each continued as a quadratic below 1/k.

    It fills `denominators` with the 1 + lambda' g_i.
    """
    count, total = len(g), 0.0
    for i in range(count):
        product = 0.0
        for j in range(len(multiplier)):
            product += g[i, j] * multiplier[j]
        denominators[i] = 1.0 + product
        z = count * denominators[i]
        total += np.log1p(product) if z >= 1.0 else z * (2.0 - z / 2) - 1.5 - np.log(count)
    return total


@kernel
def _dual(g: Array) -> tuple[Array, Array, Array]:
    count, size = g.shape
    multiplier, denominators, value = np.zeros(size), np.ones(count), 0.0
    for _ in range(_MAX_ITERATIONS):
        gradient, matrix = np.zeros(size), np.zeros((size, size))
        for i in range(count):
            weight = 1.0 / max(denominators[i], 1.0 / count)
            derivative = weight * (2.0 - weight * denominators[i])
            for j in range(size):
                gradient[j] += derivative * g[i, j]
                term = weight * weight * g[i, j]
                for m in range(j + 1):
                    matrix[j, m] += term * g[i, m]
        step, decrement, gradient_sum = _newton_step(matrix, gradient), 0.0, 0.0
        for j in range(size):
            decrement += gradient[j] * step[j]
            gradient_sum += gradient[j]
        if not np.isfinite(decrement + gradient_sum):
            break
        last_value = value
        for _ in range(_MAX_HALVINGS):
            value = _pseudo_logs(g, multiplier + step, denominators)
            if value >= last_value or decrement < _SAFE_DECREMENT:
                break
            step /= 2
        multiplier += step
        smallest, total = np.inf, 0.0
        for i in range(count):
            smallest, total = min(smallest, denominators[i]), total + 1.0 / denominators[i]
        if decrement < _SOLVED_DECREMENT:
            if smallest > 0 and abs(total - count) < _WEIGHT_SUM_TOLERANCE:
                return np.full(1, max(value, 0.0)), multiplier, 1.0 / denominators
            break
        if smallest > 1.0 + _SEPARATED:
            break
    return np.full(1, np.inf), np.zeros(size), np.zeros(count)


class LagrangeDual(KernelOp):
    """From the matrix of g_i to [W], lambda and the w_i = 1 / (1 + lambda' g_i).

    Outside the convex hull W is infinite and its gradient zero. Only W is differentiated, by the
    envelope theorem.
    """

    loop = staticmethod(_dual)
    ndims = (1, 1, 1)

    def reverse(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> Sequence[Tensor]:
        return [cotangents[0].sum() * outputs[2][:, None] * outputs[1][None, :]]


def adjustment(subjects: int) -> float:
    """b, the length of the adjusted variant's extra point against that of mean(g)."""
    return max(1.0, float(np.log(subjects)) / 2)


def adjusted_bound(subjects: int) -> float:
    """The supremum of the adjusted statistic (Emerson and Owen 2009)."""
    k, b = subjects, adjustment(subjects)
    return float(-2 * (k * np.log((k + 1) * b / (k * (b + 1))) + np.log((k + 1) / (b + 1))))


def mean_statistic(g: Array) -> float:
    """2 W, the statistic of the hypothesis that the rows of `g` have a mean of zero."""
    return 2 * float(_dual(np.ascontiguousarray(g))[0][0])


def log_ratio(g: Tensor) -> Tensor:
    """-W."""
    return -LagrangeDual()(g)[0].sum()


@cache
def _linked(likelihood: Likelihood, adjusted: bool) -> Linked:
    (point, data), share = symbols(), pt.dscalar()
    g = scores(likelihood, point, data)
    if adjusted:
        g = pt.concatenate([g, -share * g.sum(axis=0)[None, :]])
    value = log_ratio(g)
    return link(
        [point, share, *data], [value, pytensor.grad(value, point), g, *LagrangeDual()(g)[1:]]
    )


@dataclass(frozen=True)
class EmpiricalObjective:
    """-W as an objective, with the correlations `inverse`, or with them estimated at each point."""

    equations: EstimatingEquations
    inverse: BlockDiagonal | None
    adjusted: bool = False

    @property
    def _share(self) -> float:
        """b / k: the extra point is minus this times the sum of the g_i."""
        subjects = len(self.equations.panel.sizes)
        return adjustment(subjects) / subjects

    def _inverse_at(self, point: Array) -> BlockDiagonal | None:
        if self.inverse is not None:
            return self.inverse
        with np.errstate(all="ignore"):
            pearson = self.equations.pearson_terms(point)[1]
            equations = self.equations.adapted(point, pearson)
            correlation, alpha = equations.correlation, equations.estimate_correlation(pearson)
        return correlation.inverse(alpha) if correlation.is_positive_definite(alpha) else None

    def _subject_weights(self, weights: Array) -> Array:
        """The w_i of each subject, including its part in the adjusted variant's extra point."""
        return weights[:-1] - self._share * weights[-1] if self.adjusted else weights

    def __call__(self, point: Array) -> Evaluation:
        size, inverse = len(point), self._inverse_at(point)
        outside = Evaluation(-np.inf, np.zeros(size), lambda: np.eye(size))
        if inverse is None:
            return outside
        function = _linked(self.equations.likelihood, self.adjusted)
        data = self.equations.data(inverse)
        value, gradient, g, multiplier, weights = function(point, np.asarray(self._share), *data)
        if not np.isfinite(value):
            return outside
        curvature = cache(lambda: self._curvature(point, inverse, g, multiplier, weights))
        if self.inverse is None:
            gradient = gradient + self._through_correlation(point, multiplier, weights)
        return Evaluation(float(value), gradient, curvature)

    def _through_correlation(self, point: Array, multiplier: Array, weights: Array) -> Array:
        """What re-estimating the correlations adds to the gradient, with lambda held fixed."""
        equations, subject_weights = self.equations, self._subject_weights(weights)
        root_weights, residuals = row_terms = equations.row_terms(point)
        step = _DIFFERENCE_STEP * np.sqrt((residuals @ residuals) / (root_weights @ root_weights))

        def lagrangian(change: Array) -> float:
            """Sum w_i lambda' g_i at `point`, with the correlations of ``point + change``."""
            inverse = self._inverse_at(point + change)
            if inverse is None:
                return np.nan
            return float(subject_weights @ equations.scores(row_terms, inverse) @ multiplier)

        differences = [lagrangian(-h) - lagrangian(h) for h in step * np.eye(len(point))]
        return np.array(differences) / (2 * step)

    def _curvature(
        self, point: Array, inverse: BlockDiagonal, g: Array, multiplier: Array, weights: Array
    ) -> Array:
        """The Hessian of W with the correlations held, from PyTensor's derivatives of s and r.

        With L = sum log(1 + lambda' g_i) and lambda at its maximum, that is L_bb - L_lb' L_ll^-1
        L_lb, where subscripts are derivatives by beta and by lambda.
        """
        x, panel = self.equations.matrix, self.equations.panel
        with np.errstate(all="ignore"):
            s, r, ds, dr, dds, ddr = self.equations.row_terms(point, 2)
            # lambda' g_i is (u s)' R^-1 r. A name that begins with `inv_` is R^-1 times the rest.
            w, u = self._subject_weights(weights)[panel.codes], x @ multiplier
            inv_r, inv_us, inv_dr = inverse(r), inverse(u * s), inverse(x * dr[:, None])
            # Row i is the gradient of lambda' g_i.
            gradients = panel.totals(x * (u * ds * inv_r + dr * inv_us)[:, None])
            if self.adjusted:
                gradients = np.vstack([gradients, -self._share * gradients.sum(axis=0)])
            g, gradients = g * weights[:, None], gradients * weights[:, None]
            l_lb = (x.T * (w * s)) @ inv_dr + (x.T * (w * ds * inv_r)) @ x - g.T @ gradients
            cross = (x.T * (w * u * ds)) @ inv_dr
            l_bb = (x.T * (w * (u * dds * inv_r + ddr * inv_us))) @ x + cross + cross.T
            l_bb -= gradients.T @ gradients
            minus_l_ll = g.T @ g
            if not np.isfinite(minus_l_ll).all():
                return np.full_like(minus_l_ll, np.nan)
            dlambda = solve_positive(minus_l_ll, l_lb)
            if dlambda is None:
                dlambda = np.linalg.solve(made_positive(minus_l_ll, _EIGENVALUE_FLOOR), l_lb)
            hessian = l_bb + l_lb.T @ dlambda
            return (hessian + hessian.T) / 2
