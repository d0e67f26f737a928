"""The log-likelihood of the coefficients, with the density at its best for each value of them."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve

from bayeslong._typing import Array, Indices
from bayeslong.engine.newton import Evaluation
from bayeslong.errors import EstimationError
from bayeslong.models.logconcave.active_set import (
    ConcaveFunction,
    DensityLikelihood,
    Responses,
    maximize_density,
)
from bayeslong.models.logconcave.nodes import TiltNodes

OUT_OF_REACH = (
    "The maximum of the likelihood is out of numerical reach: the covariates or the offset all but "
    "determine the response, or a few rows lie very far from the rest. Check those rows, transform "
    "the response, or pass priors='default'."
)

# A log-density that changes by more than this over the responses keeps too few digits.
_STEEPEST = 1e9
# A line search may stray to a few points at which the density cannot be found, but not live there.
_MAX_FAILURES = 3


@dataclass(frozen=True)
class ProfilePoint:
    """The best density at `point`. `heights_jacobian` is by the coefficients."""

    point: Array
    density: DensityLikelihood
    heights_jacobian: Array
    evaluation: Evaluation


class ProfileLikelihood:
    """An objective in working coordinates. It is concave, since the joint log-likelihood is.

    Its curvature is the coefficients' information once the heights at the current knots are allowed
    for. `y` is the response less its mean, over `scale`; the value is in the response's own units.
    """

    def __init__(self, y: Array, scale: float, matrix: Array, offset: Array | float) -> None:
        self.y, self.matrix, self.offset = y, matrix, offset
        self.responses = Responses(y)
        self._constant = -len(y) * np.log(scale)
        self._last: ProfilePoint | None = None
        self._failures = 0

    def normal_start(self, free: Indices) -> Array:
        """The coefficients that normal errors would give the `free` columns."""
        slopes, point = (self.y @ self.matrix)[free] / len(self.y), np.zeros(self.matrix.shape[1])
        point[free] = slopes / max(float(self.y.var() - slopes @ slopes), 1e-3)
        return point

    def _shapes(self, point: Array, eta: Array) -> list[ConcaveFunction]:
        """Guesses at the best shape: a normal density, and the last one carried to `point`."""
        responses, values = self.responses, self.responses.values
        precision = max(1.0 + float(eta @ self.y) / len(eta), 0.1)
        count = int(min(4 + np.sqrt(precision) * (values[-1] - values[0]) / 2, 100))
        positions = np.unique(np.searchsorted(values, np.linspace(values[0], values[-1], count)))
        shapes = [
            ConcaveFunction.through(responses, positions, -0.5 * precision * values[positions] ** 2)
        ]
        if (last := self._last) is not None:
            heights = last.density.shape.heights + last.heights_jacobian @ (point - last.point)
            shapes.append(ConcaveFunction.through(responses, last.density.shape.positions, heights))
        return shapes

    def best(self, point: Array) -> ProfilePoint | None:
        """The best density at `point`, or None if it could not be found."""
        if self._last is not None and np.array_equal(point, self._last.point):
            return self._last
        x, values = self.matrix, self.responses.values
        eta = x @ point + self.offset
        if not np.abs(eta).max() * (span := values[-1] - values[0]) < _STEEPEST:
            return None
        nodes = TiltNodes(eta, span)
        weights = nodes.gather(np.ones(len(eta)))
        starts = [
            DensityLikelihood(shape, nodes.eta, weights) for shape in self._shapes(point, eta)
        ]
        if (density := maximize_density(max(starts, key=lambda trial: trial.value))) is None:
            self._failures += 1
            if self._failures > _MAX_FAILURES:
                raise EstimationError(OUT_OF_REACH)
            return None
        tilted = density.tilted
        cross = tilted.covariances.T @ nodes.gather(x)
        heights_jacobian = -cho_solve((density.factor, False), cross, check_finite=False)
        curvature = (x.T * nodes.spread(tilted.variance)) @ x + cross.T @ heights_jacobian
        value = float(density.value + eta @ self.y + self._constant)
        gradient = (self.y - nodes.spread(tilted.mean)) @ x
        self._last = ProfilePoint(
            point.copy(), density, heights_jacobian, Evaluation(value, gradient, lambda: curvature)
        )
        return self._last

    def __call__(self, point: Array) -> Evaluation:
        if (best := self.best(point)) is None:
            return Evaluation(np.nan, np.full(len(point), np.nan), lambda: np.eye(len(point)))
        return best.evaluation
