"""The concave log-density that is most likely under given tilts, by active-set Newton.

phi(y) = a y - sum_j c_j (y - u_j)+ with every kink c_j >= 0 at an observed response u_j. The
log-likelihood is concave in (a, c). Each round adds a new knot between every two old ones, where
the likelihood rises fastest, and takes the Newton step under the bounds, which drops the knots
that are not needed (Liu and Wang 2018).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from scipy.linalg import lapack, lu_factor, lu_solve

from bayeslong._typing import Array, Indices
from bayeslong.engine.linalg import made_positive
from bayeslong.engine.pointwise import row_blocks
from bayeslong.models.logconcave.nodes import ORDER, POINTS
from bayeslong.models.logconcave.tilted import Tilted

_UNIT = (POINTS + 1) / 2
_POWERS = lu_factor(np.vander(_UNIT))
_MAX_ROUNDS = 100
#: The search ends once a Newton step promises less than this, and then drops smaller kinks.
_TOLERANCE = 1e-9
#: A new knot needs a gain above its rounding error: a constant, and an amount for each row.
_LEAST_GAIN, _NOISE_A_ROW = 1e-10, 1e-13
#: A segment with less probability than this under some tilt is left out of its integrals.
_NEGLIGIBLE_MASS = 1e-15


class Responses:
    """The `values` that a response takes, in order, and their `counts`."""

    def __init__(self, y: Array) -> None:
        self.values, self.counts = np.unique(y, return_counts=True)
        self.size = len(y)
        #: The sum of (u - y)+ over the rows, at each value u.
        self.shortfall = np.r_[0.0, np.cumsum(self.counts.cumsum()[:-1] * np.diff(self.values))]

    def hats(self, positions: Indices) -> Array:
        """The sum over the rows of each hat function, for knots at these `positions`."""
        knots, starts = self.values[positions], positions[:-1]
        into = self.values[:-1] - np.repeat(knots[:-1], np.diff(positions))
        right = np.add.reduceat(self.counts[:-1] * into, starts) / np.diff(knots)
        totals = np.append(np.add.reduceat(self.counts[:-1], starts) - right, self.counts[-1])
        totals[1:] += right
        return totals


@dataclass(frozen=True)
class ConcaveFunction:
    """A concave phi, with knots at `positions` among the responses, both ends included.

    `coefficients` holds the first slope, and then the fall in slope at each inner knot.
    """

    responses: Responses
    positions: Indices
    coefficients: Array

    @cached_property
    def knots(self) -> Array:
        return self.responses.values[self.positions]

    @cached_property
    def basis(self) -> Array:
        """The matrix that turns `coefficients` into `heights`."""
        basis = -np.maximum(self.knots[:, None] - self.knots[:-1], 0.0)
        basis[:, 0] *= -1
        return basis

    @cached_property
    def heights(self) -> Array:
        return self.basis @ self.coefficients

    @cached_property
    def observed(self) -> Array:
        return self.responses.hats(self.positions)

    @classmethod
    def through(cls, responses: Responses, positions: Indices, heights: Array) -> "ConcaveFunction":
        """The shape with these heights, but straight wherever they are not concave."""
        widths = np.diff(responses.values[positions])
        slopes = scipy.optimize.isotonic_regression(
            np.diff(heights) / widths, weights=widths, increasing=False
        ).x
        return cls(responses, positions, np.r_[slopes[0], -np.diff(slopes)]).pruned()

    def pruned(self, least: float = 0.0) -> "ConcaveFunction":
        """Without the knots whose kinks are no more than `least`."""
        kept = self.coefficients > least
        kept[0] = True
        if kept.all():
            return self
        return ConcaveFunction(
            self.responses, self.positions[np.append(kept, True)], self.coefficients[kept]
        )

    def with_knots(self, positions: Indices) -> "ConcaveFunction":
        """The same function, with further knots at which it has no kink yet."""
        merged = np.concatenate([self.positions, positions])
        order = np.argsort(merged)
        coefficients = np.concatenate([self.coefficients, np.zeros(len(positions) + 1)])[order[:-1]]
        return ConcaveFunction(self.responses, merged[order], coefficients)


class DensityLikelihood:
    """A shape under the tilts `eta`, which count `weights` times each.

    `value` is the log-likelihood without the sum of y eta, which no shape changes.
    """

    def __init__(self, shape: ConcaveFunction, eta: Array, weights: Array) -> None:
        self.shape, self.eta, self.weights = shape, eta, weights
        self.tilted = Tilted(shape.knots, shape.heights, eta)
        self.value = float(shape.observed @ shape.heights - weights @ self.tilted.normaliser)

    def of(self, shape: ConcaveFunction) -> "DensityLikelihood":
        return self if shape is self.shape else DensityLikelihood(shape, self.eta, self.weights)

    @cached_property
    def factor(self) -> Array:
        """The Cholesky factor of the heights' information, with their arbitrary constant fixed."""
        observed = self.shape.observed
        matrix = self.tilted.information(self.weights)
        matrix += np.outer(observed, observed / self.shape.responses.size)
        matrix[np.diag_indices_from(matrix)] += 1e-11 * observed
        factor, failed = lapack.dpotrf(matrix)
        return np.linalg.cholesky(made_positive(matrix)).T if failed else factor

    def _expected_shortfall(self) -> Array:
        """The expected sum of (u - y)+ at each response u, from the rows' total density.

        That density is a polynomial on each panel, to rounding error. Panels halve towards the
        ends of a steep segment, where its mass lies.
        """
        knots, ends, widths = self.shape.knots, self.tilted.ends, self.tilted.widths
        rise, alive = np.diff(ends), self.tilted.mass > _NEGLIGIBLE_MASS
        steepest = (np.abs(rise) * alive).max(axis=0)
        halvings = np.ceil(np.log2(np.maximum(steepest / 4, 1.0))).clip(max=30)
        k, level = np.nonzero(np.arange(halvings.max()) < halvings[:, None])
        cuts, deep = widths[k] * 0.5 ** (level + 1), level > 0
        breaks = np.unique(np.concatenate([knots, knots[k] + cuts, (knots[k + 1] - cuts)[deep]]))
        k, sizes = np.searchsorted(knots[1:-1], breaks[:-1], side="right"), np.diff(breaks)
        shares = (breaks[:-1] - knots[k] + _UNIT[:, None] * sizes) / widths[k]
        density, order = np.zeros_like(shares), np.argsort(self.eta)
        for block in row_blocks(len(order), 64):  # similar tilts, which reach the same few panels
            rows = order[block]
            panels = np.flatnonzero(alive[rows].any(axis=0)[k])
            cells = rows[:, None, None], k[panels]
            values = np.exp(np.maximum(ends[cells] + rise[cells] * shares[:, panels], -60.0))
            total = self.weights[rows] @ values.reshape(len(rows), -1)
            density[:, panels] += total.reshape(ORDER, -1)
        powers = lu_solve(_POWERS, density, check_finite=False)
        powers /= sizes ** np.arange(ORDER - 1, -1, -1)[:, None]
        curve = scipy.interpolate.PPoly.construct_fast(
            np.ascontiguousarray(powers), breaks
        ).antiderivative(2)
        return curve(self.shape.responses.values)

    def candidates(self) -> Indices:
        """In each segment, the response at which a new kink would raise the likelihood fastest."""
        responses, positions = self.shape.responses, self.shape.positions
        gain = self._expected_shortfall() - responses.shortfall
        gain -= np.interp(responses.values, self.shape.knots, gain[positions])
        best = np.maximum.reduceat(gain[:-1], positions[:-1])
        best[best < _LEAST_GAIN + _NOISE_A_ROW * responses.size] = np.nan
        return np.flatnonzero(gain[:-1] == np.repeat(best, np.diff(positions)))

    def newton(self) -> tuple[Array, float]:
        """The coefficients after a Newton step within the bounds, and the slope towards them."""
        shape, factor = self.shape, self.factor
        gradient = shape.observed - self.weights @ self.tilted.hats
        basis = shape.basis - shape.observed @ shape.basis / shape.responses.size
        columns, whitened_gradient = factor @ basis, lapack.dtrtrs(factor, gradient, trans=1)[0]
        target, line, kink_columns = (
            columns @ shape.coefficients + whitened_gradient,
            columns[:, 0],
            columns[:, 1:],
        )
        along = line / (line @ line)  # the first slope has no bound, so it is projected out
        kink_sizes = shape.coefficients[1:]
        if len(kink_sizes):
            rest = kink_columns - np.outer(line, along @ kink_columns)
            kink_sizes = scipy.optimize.nnls(
                rest, target - line * (along @ target), maxiter=50 * len(target)
            )[0]
        coefficients = np.append(along @ (target - kink_columns @ kink_sizes), kink_sizes)
        return coefficients, float(
            whitened_gradient @ (columns @ (coefficients - shape.coefficients))
        )


def _noise(shape: ConcaveFunction) -> float:
    """How much of a change in the log-likelihood rounding can hide."""
    return float(1e-14 * (shape.observed @ np.abs(shape.heights) + 10 * shape.responses.size))


def _step(
    current: DensityLikelihood, coefficients: Array, slope: float
) -> DensityLikelihood | None:
    """Move towards `coefficients`, as far as raises the likelihood."""
    shape, noise, length = current.shape, _noise(current.shape), 1.0
    for _ in range(60):
        moved = (1 - length) * shape.coefficients + length * coefficients
        trial = current.of(ConcaveFunction(shape.responses, shape.positions, moved).pruned())
        if trial.value - current.value >= 0.1 * length * slope - noise:
            return trial
        length /= 2
    return None


def maximize_density(current: DensityLikelihood) -> DensityLikelihood | None:
    """The global maximum over all concave shapes, from any start; None if it was not reached."""
    for _ in range(_MAX_ROUNDS):
        if not np.isfinite(current.value):
            return None
        if len(positions := current.candidates()):
            current = current.of(current.shape.with_knots(positions))
        coefficients, slope = current.newton()
        if (trial := _step(current, coefficients, slope)) is None:
            return None
        if slope < _TOLERANCE + _noise(current.shape):
            return trial.of(trial.shape.pruned(_TOLERANCE))
        current = trial
    return None
