"""A formula for the log of a marginal model's scale (Yan and Fine 2004).

With Pearson residuals r, weights w and scales phi = exp(z' gamma), the estimate solves

    sum over rows of w z (r^2 - phi) = 0,

which are the equations of a Poisson regression of the squared residuals.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayeslong._typing import Array, Indices
from bayeslong.engine.newton import maximize
from bayeslong.engine.predictors import PredictorObjective, weighted_gram
from bayeslong.families.likelihood import likelihood

#: The Newton decrement at which the equations are solved, for squares that average one.
_TOLERANCE = 1e-16
#: A scale under this share of the mean one is running off to zero, and is held there.
_VANISHED = 1e-12


@dataclass(frozen=True)
class ScaleEquations:
    """The scale's design on the sorted rows, in working coordinates, and its coefficients."""

    matrix: Array
    offset: Array
    point: Array
    converged: bool = True

    @cached_property
    def scales(self) -> Array:
        scales = np.exp(self.matrix @ self.point + self.offset)
        return np.maximum(scales, _VANISHED * scales.mean())

    def take(self, rows: Indices) -> "ScaleEquations":
        return ScaleEquations(self.matrix[rows], self.offset[rows], self.point)

    def solved(self, pearson: Array, weights: Array) -> "ScaleEquations":
        """At the solution for these residuals, which is sought from the present coefficients."""
        typical = np.average(pearson**2, weights=weights)
        objective = PredictorObjective(
            likelihood("poisson").density,
            {"mean": self.matrix},
            {"mean": self.offset - np.log(typical)},
            {"y": pearson**2 / typical, "trials": 1.0},
            weights,
        )
        optimum = maximize(objective, self.point, tolerance=_TOLERANCE)
        logs = self.matrix @ optimum.point + self.offset - np.log(typical)
        converged = optimum.converged and bool(logs.min() > np.log(_VANISHED))
        return replace(self, point=optimum.point, converged=converged)

    def influence(self, pearson: Array, slopes: Array, weights: Array) -> tuple[Array, Array]:
        """Each row's own effect on the coefficients, and their derivatives by those of the mean.

        `slopes` holds the derivatives of the residuals by the mean's coefficients.
        """
        bread = np.linalg.pinv(weighted_gram(self.matrix, weights * self.scales, self.matrix))
        scores = self.matrix * (weights * (pearson**2 - self.scales))[:, None]
        return scores @ bread, bread @ weighted_gram(self.matrix, 2 * weights * pearson, slopes)
