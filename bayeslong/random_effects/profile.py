"""Profiles of a likelihood whose effects are integrated out."""

import numpy as np

from bayeslong._typing import Array
from bayeslong.engine.newton import Evaluation, Objective, Optimum, maximize
from bayeslong.errors import EstimationError
from bayeslong.inference.profile import Profile, bounded_crossing, crossing
from bayeslong.random_effects import optimization
from bayeslong.random_effects.fitting import MixedFitter
from bayeslong.random_effects.marginal_likelihood import MarginalLikelihood

#: The Newton decrement at which a search stops, which is about the error of the statistic.
_TOLERANCE = 1e-9
#: Within two standard errors of a maximum, BFGS updates replace the costly curvature.
_BFGS_DECREMENT = 4.0
#: A gradient is negligible under this, for a step of one plausible standard deviation of effects.
_NEGLIGIBLE_GRADIENT = 1e-2
#: Below this log or logit the likelihood is too flat in an optional part for a search to start.
_FLAT_PREDICTOR = -12.0
#: The first step from a standard deviation is this share of it, or of a plausible one if it is 0.
_SD_STEP = 0.3
#: Near a boundary a standard error is too long a first step, so it moves a predictor at most this.
_MAX_FIRST_STEP = 3.0


class MarginalProfile(Profile):
    """The profiles of `marginal`, with the priors and penalties of a `fitter` near its maximum."""

    def __init__(self, fitter: MixedFitter, marginal: MarginalLikelihood) -> None:
        self.marginal, self.layout = marginal, fitter.layout_of(marginal.likelihood)
        self.scale = optimization.variance_scale(marginal, fitter.start.parts)
        self.negligible_gradient = _NEGLIGIBLE_GRADIENT / self.scale
        penalty, start = fitter.penalty(marginal), fitter.starting_point(marginal)
        solution = optimization.maximize_marginal(marginal, start, penalty)
        if solution is None:
            raise EstimationError("The profile could not be started. Use method='wald'.")

        def objective(point: Array) -> Evaluation:
            return marginal(point) if penalty is None else marginal(point) + penalty(point)

        super().__init__(objective, solution.optimum.value)
        self.point = solution.point
        self._start = optimization.move_off_zero(marginal, self.point, self.scale)
        for part in marginal.likelihood.optional:
            where = marginal.slices[part]
            if marginal.arrays.predictor(part, self._start[where]).max() < _FLAT_PREDICTOR:
                self._start[where] = start[where]

    def starts(self, row: Array, value: float) -> list[Array]:
        return [self._start]

    def search(self, plane: Objective, directions: Array) -> Optimum:
        start = np.zeros(directions.shape[1])
        return maximize(plane, start, tolerance=_TOLERANCE, secant_below=_BFGS_DECREMENT)

    def row_of(self, name: str) -> Array:
        """The linear function of a point that is the coefficient `name`."""
        count, names = self.marginal.cholesky_entries.start, self.layout.names
        row = np.zeros(self.marginal.size)
        row[:count] = self.layout.transform[names.index(name)][len(names) - count :]
        return row

    def coefficient_limits(self, row: Array, se: float, cutoff: float) -> tuple[float, float]:
        """The limits of a finite coefficient, whose standard error is `se`."""
        longest = _MAX_FIRST_STEP * np.linalg.norm(row) * max(self.scale, 1.0)
        return self.limits(row, cutoff, float(row @ self.point), min(np.sqrt(cutoff) * se, longest))

    def sd_limits(self, row: Array, sd: float, cutoff: float) -> tuple[float, float]:
        """The limits of a standard deviation that is ``row @ point``, and is estimated at `sd`."""
        statistic = self.statistic(row, cutoff)
        first_step = _SD_STEP * max(sd, _SD_STEP * self.scale * np.linalg.norm(row))
        upper = crossing(statistic, cutoff, first_step, sd)
        return bounded_crossing(statistic, cutoff, 0.0, sd), upper
