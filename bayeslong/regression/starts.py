"""Starting values for a family's coefficients, and a way along the edge of a link's range."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from bayeslong._typing import Array
from bayeslong.core.layout import Part
from bayeslong.engine.newton import Evaluation, Objective, Optimum, maximize, ridge
from bayeslong.engine.predictors import weighted_gram
from bayeslong.errors import EstimationError
from bayeslong.families.arrays import ModelArrays
from bayeslong.families.likelihood import Likelihood
from bayeslong.families.ordinal import Cumulative

#: Working coordinates, by part.
Point = dict[str, Array]

#: Starting values are sought on about this many rows, plus 50 for each coefficient.
_PILOT_ROWS = 4_000
#: The share of the rows that is added to each category, so that no two thresholds start as one.
_SMOOTHING = 1e-4


class Starts:
    """Rough fits, on a share of the rows if they are many, and kept finite by weak priors."""

    def __init__(
        self, likelihood: Likelihood, arrays: ModelArrays, parts: Mapping[str, Part]
    ) -> None:
        self.likelihood, self.arrays, self.parts = likelihood, arrays, parts
        self._pilot_rows = _PILOT_ROWS + 50 * sum(len(part.columns) for part in parts.values())
        self.thinned = len(arrays.y) > 3 * self._pilot_rows

    @cached_property
    def pilot(self) -> ModelArrays:
        """Rows are taken at random, since evenly spaced ones might all be of one visit."""
        if not self.thinned:
            return self.arrays
        rng = np.random.default_rng(0)
        return self.arrays.take(np.sort(rng.choice(len(self.arrays.y), self._pilot_rows, False)))

    def level(self, name: str, predictor: Any) -> Array:
        """The working coordinates that come nearest to giving one part this `predictor`."""
        matrix, part = self.arrays.matrices[name], self.parts[name]
        target = np.broadcast_to(predictor - self.arrays.offsets[name], len(matrix))
        working = np.zeros(len(part.columns))
        working[part.free] = (target @ matrix)[part.free] / len(matrix)
        return working

    def shrunk(self, objective: Objective, names: tuple[str, ...]) -> Objective:
        """`objective` of these parts, with their default priors."""
        centre = np.concatenate([self.parts[name].centre for name in names])
        weights = np.concatenate(
            [np.full(len(self.parts[x].columns), self.parts[x].scale ** -2.0) for x in names]
        )
        return lambda point: objective(point) + ridge(point - centre, weights)

    def is_valid(self, mean: Array) -> bool:
        """Whether these coordinates give every row a mean that the family allows."""
        low, high = self.likelihood.valid
        if np.isinf(low) and np.isinf(high):
            return True
        eta = self.arrays.predictor("mean", mean)
        return bool(low < eta.min() and eta.max() < high)

    @cached_property
    def valid_mean(self) -> Array:
        """The prior's centre, moved if need be until every row's mean is allowed."""
        point, (low, high) = self.parts["mean"].centre, self.likelihood.valid
        matrix, margin = self.arrays.matrices["mean"], 0.04 * self.parts["mean"].scale

        def shortfall(working: Array) -> Evaluation:
            eta = self.arrays.predictor("mean", working)
            gap = (np.clip(eta, low + margin, high - margin) - eta) / margin

            def curvature() -> Array:
                return weighted_gram(matrix, (gap != 0) + 1e-9, matrix) / margin**2

            return Evaluation(-0.5 * float(gap @ gap), gap @ matrix / margin, curvature)

        for _ in range(8):
            if self.is_valid(point):
                return point
            point = maximize(shortfall, point, tolerance=1e-6, max_iterations=30).point
            margin /= 10
        raise EstimationError(
            f"With link={self.likelihood.link.name!r}, no coefficients give every row a mean that "
            f"family={self.likelihood.family.name!r} allows. Add an intercept, check the offset, "
            "or use another link."
        )

    def _rough_mean(self, arrays: ModelArrays) -> Array:
        plain = self.likelihood.without(*self.likelihood.optional)
        objective = self.shrunk(arrays.objective(plain), ("mean",))
        return self.allowed(maximize(objective, self.valid_mean, tolerance=0.1).point)

    def allowed(self, mean: Array) -> Array:
        """`mean`, or the nearest point on the way to `valid_mean` that suits every row."""
        for share in (0.0, 0.1, 0.3, 0.6):
            if self.is_valid(moved := mean + share * (self.valid_mean - mean)):
                return moved
        return self.valid_mean

    @cached_property
    def _mean(self) -> Array:
        return self._rough_mean(self.pilot)

    def _continuous(self, mean: Array | None) -> Point:
        """The mean at a constant dispersion and a typical shape, then the dispersion."""
        likelihood, arrays = self.likelihood, self.arrays
        mean = self.valid_mean if mean is None else mean
        splines = np.ones(len(mean))
        splines[self.parts["mean"].free] = 0.0
        splines /= self.parts["mean"].scale ** 2
        shape = {"shape": x.typical} if (x := likelihood.family.shape) else {}

        def log_dispersion(mean: Array) -> float:
            given = {"trials": 1.0, "mean": arrays.predictor("mean", mean), "dispersion": 0.0}
            residuals = arrays.y - likelihood.expectation(**given, **shape)
            unit = likelihood.variance(**given, **shape)
            return float(np.log(max(arrays.average(residuals**2 / unit), 1e-300)))

        held = arrays.rowwise(likelihood, dispersion=log_dispersion(mean), **shape)
        mean = maximize(lambda x: held(x) + ridge(x, splines), mean, tolerance=1e-8).point
        levels = {"dispersion": log_dispersion(mean), **shape}
        return {"mean": mean} | {name: self.level(name, x) for name, x in levels.items()}

    def _of_categories(self) -> Point:
        """No effects, and thresholds that give each category about its observed share."""
        arrays, point = self.arrays, {name: x.centre.copy() for name, x in self.parts.items()}
        if isinstance(self.likelihood, Cumulative):
            size = int(arrays.others["last"]) + 1
            counts = np.bincount(arrays.y.astype(np.intp), arrays.weights, size)
            thresholds = self.likelihood.logits.start(counts + _SMOOTHING * counts.sum())
            point["threshold"][self.parts["threshold"].ordered] += thresholds
        return point

    def _dispersion(self, arrays: ModelArrays, mean: Array) -> Array:
        """By moments, and at least enough to add a tenth to the variance."""
        likelihood = self.likelihood.without("zero")
        predictors = {"trials": arrays.trials, "mean": arrays.predictor("mean", mean)}
        residuals = arrays.y - likelihood.expectation(**predictors, dispersion=0.0)
        plain = likelihood.variance(**predictors, dispersion=-np.inf) + 1e-300
        slope = (
            arrays.average(likelihood.variance(**predictors, dispersion=np.log(0.1)) / plain - 1)
            / 0.1
        )
        excess = max(arrays.average(residuals**2 / plain) - 1, 0.1)
        return self.level("dispersion", np.log(min(excess / max(slope, 1e-3), 2.0)))

    def _zeros_from_the_count(self, likelihood: Likelihood) -> Point:
        """As few structural zeros as the plain fit leaves unexplained."""
        pilot, point = self.pilot, {"mean": self._mean}
        if "dispersion" in likelihood.parts:
            point["dispersion"] = self._dispersion(pilot, self._mean)
        if likelihood.inflated:
            predictors = pilot.predictors(point)
            zeros = np.exp(
                likelihood.without("zero").density(y=0.0, trials=pilot.trials, **predictors)
            )
            share = pilot.average((pilot.y == 0) - zeros) / max(1 - pilot.average(zeros), 1e-9)
            point["zero"] = self.level("zero", special.logit(np.clip(share, 0.05, 0.9)))
        return point

    def _zeros_all_structural(self, likelihood: Likelihood) -> Point:
        """The count part from the positive rows, and the zero part from a logistic regression."""
        pilot = self.pilot
        positive = pilot.take(pilot.y > 0)
        point = {"mean": self._rough_mean(positive)}
        if "dispersion" in likelihood.parts:
            point["dispersion"] = self._dispersion(positive, point["mean"])
        return point | {"zero": self._logistic_zeros()}

    def _logistic_zeros(self) -> Array:
        logistic, binary = self.pilot.zeros()
        objective = self.shrunk(binary.objective(logistic), ("zero",))
        return maximize(objective, self.parts["zero"].centre, tolerance=0.1).point

    def candidates(self, likelihood: Likelihood, mean: Array | None = None) -> list[Point]:
        """Starts for `likelihood`, which is this one or a simpler one.

        Those of a continuous family may begin from the `mean` of a similar fit.
        """
        family, arrays = likelihood.family, self.arrays
        if likelihood.hurdle:
            positive, zero = likelihood.without("zero"), {"zero": self._logistic_zeros()}
            starts = Starts(positive, arrays.ignoring_zeros(), self.parts)
            return [point | zero for point in starts.candidates(positive, mean)]
        if family.support.labelled:
            return [self._of_categories()]
        if not family.discrete:  # a censored response is taken to be at its limit
            plain, arrays = arrays.on_log_scale(Likelihood.of(family, likelihood.link))
            return [Starts(plain, arrays, self.parts)._continuous(mean)]
        if not likelihood.optional:
            return [{"mean": self._mean if self.thinned else self.valid_mean}]
        points = [self._zeros_from_the_count(likelihood)]
        if likelihood.inflated and 0 < np.count_nonzero(self.pilot.y) < len(self.pilot.y):
            points.append(self._zeros_all_structural(likelihood))
        return points


def along_the_edge(
    objective: Objective, start: Array, likelihood: Likelihood, arrays: ModelArrays
) -> Array:
    """The maximum within the valid range of the link, by a log barrier that fades.

    A row at the end of its support does not repel its mean from the edge, so Newton's steps can
    stall against it. The mean's coordinates come first in `start`.
    """
    matrix = arrays.matrices["mean"]
    size = matrix.shape[1]
    edges = [(x, sign) for x, sign in zip(likelihood.valid, (1, -1), strict=True) if np.isfinite(x)]

    def barrier(point: Array, weight: float) -> Evaluation:
        eta = arrays.predictor("mean", point[:size])
        gradient, curvature = np.zeros(len(point)), np.zeros((len(point), len(point)))
        with np.errstate(all="ignore"):
            value = sum(np.log(sign * (eta - edge)).sum() for edge, sign in edges)
            gradient[:size] = sum(1 / (eta - edge) for edge, _ in edges) @ matrix
            precision: Any = sum((eta - edge) ** -2 for edge, _ in edges)
            curvature[:size, :size] = weighted_gram(matrix, precision, matrix)
        return Evaluation(weight * value, weight * gradient, lambda: weight * curvature)

    def penalised_maximum(point: Array, weight: float) -> Optimum:
        return maximize(lambda x: objective(x) + barrier(x, weight), point, tolerance=weight / 100)

    for weight in np.logspace(-1, -9, 9):
        start = penalised_maximum(start, weight).point
    return start
