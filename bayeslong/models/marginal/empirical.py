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
from bayeslong.models.marginal.correlation import Blocks
from bayeslong.models.marginal.equations import Equations, scores, symbols


@kernel
def _newton_step(matrix: Array, vector: Array) -> Array:
    """Solve by Cholesky, in the lower triangle of `matrix`; directions with no spread stay put."""
    size, step = len(vector), vector.copy()
    for j in range(size):
        whole = matrix[j, j]
        for m in range(j + 1):
            for n in range(m):
                matrix[j, m] -= matrix[j, n] * matrix[m, n]
            if m < j:
                matrix[j, m] /= matrix[m, m]
                step[j] -= matrix[j, m] * step[m]
        matrix[j, j] = np.sqrt(matrix[j, j]) if matrix[j, j] > 1e-15 * whole else np.inf
        step[j] /= matrix[j, j]
    for j in range(size - 1, -1, -1):
        for m in range(j + 1, size):
            step[j] -= matrix[m, j] * step[m]
        step[j] /= matrix[j, j]
    return step


@kernel
def _pseudo_logs(g: Array, multiplier: Array, levels: Array) -> float:
    """Owen's sum of logs, each continued as a quadratic below 1/k. It fills in `levels`."""
    count, total = len(g), 0.0
    for i in range(count):
        shift = 0.0
        for j in range(len(multiplier)):
            shift += g[i, j] * multiplier[j]
        levels[i] = 1.0 + shift
        low = count * levels[i]
        total += np.log1p(shift) if low >= 1.0 else low * (2.0 - low / 2) - 1.5 - np.log(count)
    return total


@kernel
def _dual(g: Array) -> tuple[Array, Array, Array]:
    count, size = g.shape
    multiplier, levels, value = np.zeros(size), np.ones(count), 0.0
    for _ in range(200):
        gradient, matrix = np.zeros(size), np.zeros((size, size))
        for i in range(count):
            root = 1.0 / max(levels[i], 1.0 / count)
            slope = root * (2.0 - root * levels[i])
            for j in range(size):
                gradient[j] += slope * g[i, j]
                term = root * root * g[i, j]
                for m in range(j + 1):
                    matrix[j, m] += term * g[i, m]
        step, decrement, spread = _newton_step(matrix, gradient), 0.0, 0.0
        for j in range(size):
            decrement += gradient[j] * step[j]
            spread += gradient[j]
        if not np.isfinite(decrement + spread):
            break
        before = value
        for _ in range(60):
            value = _pseudo_logs(g, multiplier + step, levels)
            if value >= before or decrement < 1e-6:
                break
            step /= 2
        multiplier += step
        least, total = np.inf, 0.0
        for i in range(count):
            least, total = min(least, levels[i]), total + 1.0 / levels[i]
        if decrement < 1e-12:  # the weights of a true solution sum to one
            if least > 0 and abs(total - count) < 1e-3:
                return np.full(1, max(value, 0.0)), multiplier, 1.0 / levels
            break
        if least > 1.0 + 1e-9:  # a plane through zero has every g_i on one side
            break
    return np.full(1, np.inf), np.zeros(size), np.zeros(count)


class Dual(KernelOp):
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


def log_ratio(g: Tensor) -> Tensor:
    """-W."""
    return -Dual()(g)[0].sum()


@cache
def _linked(found: Likelihood, adjusted: bool) -> Linked:
    (point, data), share = symbols(), pt.dscalar()
    g = scores(found, point, data)
    if adjusted:
        g = pt.concatenate([g, -share * g.sum(axis=0)[None, :]])
    value = log_ratio(g)
    return link([point, share, *data], [value, pytensor.grad(value, point), g, *Dual()(g)[1:]])


@dataclass(frozen=True)
class EmpiricalObjective:
    """-W as an objective, with the correlations `inverse`, or with them estimated at each point."""

    equations: Equations
    inverse: Blocks | None
    adjusted: bool = False

    @property
    def _share(self) -> float:
        subjects = len(self.equations.panel.sizes)
        return adjustment(subjects) / subjects

    def _inverse_at(self, point: Array) -> Blocks | None:
        if self.inverse is not None:
            return self.inverse
        structure = self.equations.structure
        with np.errstate(all="ignore"):
            alpha = structure.estimate(self.equations.rows(point)[1])
        return structure.inverse(alpha) if structure.is_positive(alpha) else None

    def _loads(self, weights: Array) -> Array:
        """The weight of each subject, with its part in the extra point."""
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
        """What the moving correlations add to the gradient, by differences with lambda held."""
        equations, loads = self.equations, self._loads(weights)
        slopes, residuals = equations.rows(point)
        step = 1e-5 * np.sqrt((residuals @ residuals) / (slopes @ slopes))

        def tilt(move: Array) -> float:
            inverse = self._inverse_at(point + move)
            if inverse is None:
                return np.nan
            return float(loads @ equations.scores(point, inverse) @ multiplier)

        return np.array([tilt(-move) - tilt(move) for move in step * np.eye(len(point))]) / (
            2 * step
        )

    def _curvature(
        self, point: Array, inverse: Blocks, g: Array, multiplier: Array, weights: Array
    ) -> Array:
        """The Hessian of W with the correlations held, from PyTensor's derivatives of s and r."""
        x, panel = self.equations.matrix, self.equations.panel
        with np.errstate(all="ignore"):
            s, r, ds, dr, dds, ddr = self.equations.rows(point, 2)
            loads, along = self._loads(weights)[panel.codes], x @ multiplier
            solved, back, moved = inverse(r), inverse(along * s), inverse(x * dr[:, None])
            # Row i is the gradient of lambda' g_i.
            tilts = panel.totals(x * (along * ds * solved + dr * back)[:, None])
            if self.adjusted:
                tilts = np.vstack([tilts, -self._share * tilts.sum(axis=0)])
            g, tilts = g * weights[:, None], tilts * weights[:, None]
            mixed = (x.T * (loads * s)) @ moved + (x.T * (loads * ds * solved)) @ x - g.T @ tilts
            cross = (x.T * (loads * along * ds)) @ moved
            own = (x.T * (loads * (along * dds * solved + ddr * back))) @ x + cross + cross.T
            spread = g.T @ g
            if not np.isfinite(spread).all():
                return np.full_like(spread, np.nan)
            shifts = solve_positive(spread, mixed)
            if shifts is None:
                shifts = np.linalg.solve(made_positive(spread, 1e-13), mixed)
            hessian = mixed.T @ shifts + own - tilts.T @ tilts
            return (hessian + hessian.T) / 2
