"""The highest maximum of a family's likelihood without random effects, from several starts."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayeslong._typing import Array
from bayeslong.core import estimation
from bayeslong.core.layout import Layout, Part
from bayeslong.core.priors import Priors
from bayeslong.engine.linalg import inverse_root
from bayeslong.engine.newton import Objective, Optimum, maximize
from bayeslong.families.arrays import ModelArrays
from bayeslong.families.likelihood import Likelihood
from bayeslong.families.links import LINKS
from bayeslong.regression import boundary
from bayeslong.regression.starts import Point, Starts, along_the_edge

#: The log or logit at which the slope of the likelihood shows whether the boundary is a maximum.
_PROBE = -30.0
#: The Newton decrement at which a search from one of several starts is near enough to its end.
_ROUGH = 1e-3
#: On many rows the Hessian costs more than a step, and it hardly changes once the Newton decrement
#: is under this much for each row.
_SECANT_DECREMENT = 0.01
#: No step changes the working coordinates of a dispersion or a zero part by more than this.
_MAX_STEP = 2.0
#: A predictor this near the end of its link's range, in units of its prior's scale, is at it.
_AT_EDGE = 1e-7


@dataclass(frozen=True)
class Maximum:
    """A solution, the likelihood that it maximises, and whether the link's range stopped it."""

    likelihood: Likelihood
    solution: estimation.Solution
    at_edge: bool

    @property
    def value(self) -> float:
        return self.solution.llf

    @property
    def point(self) -> Point:
        return self.solution.layout.split(self.solution.point)


class MaximumSearch:
    """Fits one likelihood, and those nested in it as need be.

    Parameters
    ----------
    warm
        Working coordinates of a similar fit, for any of the parts.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        arrays: ModelArrays,
        parts: Mapping[str, Part],
        warm: Point | None,
    ) -> None:
        self.likelihood, self.arrays, self.parts = likelihood, arrays, parts
        self.starts = Starts(likelihood, arrays, parts)
        self.warm = warm if warm and self.starts.is_valid(warm["mean"]) else {}
        self._objectives: dict[Likelihood, Objective] = {}
        self._best: dict[Likelihood, Maximum] = {}

    def _layout(self, likelihood: Likelihood) -> Layout:
        return Layout([self.parts[name] for name in likelihood.parts])

    def _objective(self, likelihood: Likelihood) -> Objective:
        if likelihood not in self._objectives:
            self._objectives[likelihood] = self.arrays.objective(likelihood)
        return self._objectives[likelihood]

    def _candidates(self, likelihood: Likelihood) -> list[Array]:
        if self.warm and not likelihood.family.discrete:
            points = self.starts.candidates(likelihood, self.warm["mean"])
        elif all(name in self.warm for name in likelihood.parts):
            points = [self.warm]
        else:
            points = self.starts.candidates(likelihood)
        return [_joined(likelihood, point) for point in points]

    def _maximize(
        self, likelihood: Likelihood, objective: Objective, start: Array, tolerance: float = 1e-12
    ) -> Optimum:
        """Newton's method, in steps too short to land where an optional part has no effect."""
        first = len(self.parts["mean"].columns)

        def step_size(step: Array) -> float:
            return np.abs(step[first:]).max(initial=0.0) / _MAX_STEP

        limit = step_size if likelihood.optional else None
        near = _SECANT_DECREMENT * len(self.arrays.y)
        secant_below = near if self.starts.thinned and not likelihood.optional else 0.0
        return maximize(
            objective, start, tolerance=tolerance, step_size=limit, secant_below=secant_below
        )

    def _is_at_edge(self, point: Array) -> bool:
        (low, high), part = self.likelihood.valid, self.parts["mean"]
        if np.isinf(low) and np.isinf(high):
            return False
        eta = self.arrays.predictor("mean", point[: len(part.columns)])
        return bool(min(eta.min() - low, high - eta.max()) < _AT_EDGE * part.scale)

    def _solver(self, likelihood: Likelihood, objective: Objective, start: Array) -> Optimum:
        point = self._layout(likelihood).split(start) if likelihood.optional else {}
        for name in likelihood.optional:
            if self.arrays.predictor(name, point[name]).max() < boundary.AS_GOOD_AS_MINUS_INFINITY:
                point[name] = self.parts[name].centre
                start = _joined(likelihood, point)
        optimum = self._maximize(likelihood, objective, start)
        if optimum.converged or np.isinf(likelihood.valid).all() or not np.isfinite(optimum.value):
            return optimum
        near = along_the_edge(objective, start, likelihood, self.arrays)
        edge = maximize(objective, near, max_iterations=20)
        if not self._is_at_edge(edge.point):
            return edge
        mean = "probability of 0 or 1" if likelihood.family.support.is_bounded else "mean of 0"
        mean = "mean of infinity" if likelihood.link.reciprocal else mean
        remedy = next(x for x in likelihood.family.links if not LINKS[x].reciprocal)
        reason = (
            f"the likelihood is highest where some row has a fitted {mean}, at the edge of what "
            f"link={likelihood.link.name!r} allows; the estimates are those at that edge, and "
            f"their standard errors do not hold; use link={remedy!r}"
        )
        return replace(edge, converged=False, reason=reason)

    def _solve(self, likelihood: Likelihood, start: Array, priors: Priors | None = None) -> Maximum:
        solver = partial(self._solver, likelihood)
        solution = estimation.solve(
            self._layout(likelihood), self._objective(likelihood), start, priors, solver
        )
        stalled = not solution.smoothed.optimum.converged
        return Maximum(likelihood, solution, stalled and self._is_at_edge(solution.point))

    def _rough(self, likelihood: Likelihood, *, shrunk: bool) -> Optimum:
        """The highest of the searches from each start, on the pilot's rows, and stopped early."""
        starts = self.starts
        objective = (
            starts.pilot.objective(likelihood) if starts.thinned else self._objective(likelihood)
        )
        if shrunk:
            objective = starts.shrunk(objective, likelihood.parts)
        optima = [
            self._maximize(likelihood, objective, x, _ROUGH) for x in self._candidates(likelihood)
        ]
        optimum = max(optima, key=lambda x: np.nan_to_num(x.value, nan=-np.inf))
        point = self._layout(likelihood).split(optimum.point)
        return replace(
            optimum, point=_joined(likelihood, point | {"mean": starts.allowed(point["mean"])})
        )

    def _plainly_finite(self, optimum: Optimum) -> bool:
        root = inverse_root(optimum.curvature) if optimum.converged else None
        return boundary.plainly_finite(root, slice(len(self.parts["mean"].columns), None))

    def _can_vanish(self, likelihood: Likelihood) -> list[str]:
        matrices = self.arrays.matrices
        return [
            name
            for name in likelihood.optional
            if likelihood.can_lack(name, self.arrays.y)
            and boundary.constant_columns(matrices[name], self.parts[name]) is not None
        ]

    def _starts_off_boundary(self, likelihood: Likelihood, simpler: Maximum) -> list[Array]:
        """A point of `likelihood` near `simpler` and higher, if a constant part gives one."""
        absent = [name for name in likelihood.parts if name not in simpler.likelihood.parts]
        if len(absent) > 1:  # each has been tried alone, on the way to `simpler`
            return []

        def at(level: float) -> Array:
            offset = self.arrays.offsets[absent[0]]
            working = self.starts.level(absent[0], level + offset - np.max(offset))
            return _joined(likelihood, simpler.point | {absent[0]: working})

        objective, low = self._objective(likelihood), at(_PROBE)
        if not objective(low).gradient @ (at(_PROBE + 1) - low) > 0:
            return []
        for level in np.arange(-1.0, _PROBE, -1.0):
            if objective(at(level)).value > simpler.value + boundary.LEAST_GAIN / 2:
                return [at(level)]
        return []

    def _unpenalised(self, likelihood: Likelihood) -> Maximum:
        optimum = self._rough(likelihood, shrunk=self.starts.thinned)
        if self.starts.thinned and not self._plainly_finite(optimum):
            optimum = self._maximize(likelihood, self._objective(likelihood), optimum.point, _ROUGH)
        if self._plainly_finite(optimum) or not (names := self._can_vanish(likelihood)):
            return self._solve(likelihood, optimum.point)

        def interior(simpler: Maximum) -> list[Maximum]:
            starts = [optimum.point] if optimum.value > simpler.value else []
            starts += self._starts_off_boundary(likelihood, simpler)
            return [self._solve(likelihood, start) for start in starts]

        return boundary.highest_maximum((self.best(likelihood.without(x)) for x in names), interior)

    def _penalised(self, likelihood: Likelihood) -> Maximum:
        """With splines the likelihoods of two fits do not compare, so the boundary is probed."""
        optimum = self._rough(likelihood, shrunk=True)
        for name in [] if self._plainly_finite(optimum) else self._can_vanish(likelihood):
            simpler = self.best(likelihood.without(name))
            next_below = len(simpler.likelihood.parts) == len(likelihood.parts) - 1
            constant = len(self.parts[name].columns) == 1
            if constant and next_below and not self._starts_off_boundary(likelihood, simpler):
                return simpler
        inside = self._solve(likelihood, optimum.point)
        for name in self._can_vanish(likelihood):
            below = likelihood.without(name)
            without = self._objective(below)(_joined(below, inside.point)).value
            if abs(without - inside.value) < boundary.LEAST_GAIN:
                return self.best(below)
        return inside

    def best(self, likelihood: Likelihood) -> Maximum:
        """The maximum of `likelihood`, or of a simpler likelihood if that is where it lies."""
        if likelihood not in self._best:
            if not likelihood.optional:
                best = self._solve(likelihood, self._candidates(likelihood)[0])
            elif self._layout(likelihood).penalties:
                best = self._penalised(likelihood)
            else:
                best = self._unpenalised(likelihood)
            self._best[likelihood] = best
        return self._best[likelihood]

    def rough(self) -> Point:
        """A finite point near the maximum."""
        likelihood = self.likelihood
        if likelihood.plain and not (likelihood.family.discrete or likelihood.optional):
            return self.starts.candidates(likelihood)[0]
        return self._layout(likelihood).split(self._rough(likelihood, shrunk=True).point)

    def run(self, priors: Priors | None) -> Maximum:
        """The maximum likelihood, or the mode under `priors`, which keep it off the boundary."""
        likelihood = self.likelihood
        if priors is None:
            return self.best(likelihood)
        return self._solve(likelihood, _joined(likelihood, self.rough()), priors)


def _joined(likelihood: Likelihood, point: Point) -> Array:
    return np.concatenate([point[name] for name in likelihood.parts])
