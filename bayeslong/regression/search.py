"""The highest maximum of a family's likelihood, which may lack a dispersion or excess zeros.

A log dispersion or a logit of structural zeros may be minus infinity, where no climb arrives. So
unless the maximum is plainly inside, the simpler likelihoods are fitted too, and compared.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayeslong._typing import Array, Mask
from bayeslong.core import estimation
from bayeslong.core.layout import Layout, Part
from bayeslong.core.priors import Priors
from bayeslong.engine.linalg import inverse_root
from bayeslong.engine.newton import Objective, Optimum, maximize
from bayeslong.families.arrays import Sample
from bayeslong.families.likelihood import Likelihood
from bayeslong.regression.starts import Point, Starts, along_the_edge

#: A part that adds less than this to the log-likelihood is not there.
GAIN = 1e-6
#: A log or logit with a smaller standard error than this is far from minus infinity.
SHARP = 0.3
#: Where a predictor is lower than this in every row, a climb is stranded on the flat.
_STRANDED = -18.0


@dataclass(frozen=True)
class Maximum:
    """A solution, the likelihood that it maximises, and whether the link's range stopped it."""

    likelihood: Likelihood
    solution: estimation.Solution
    at_edge: bool

    @property
    def point(self) -> Point:
        return self.solution.layout.split(self.solution.point)


def constant_columns(matrix: Array, part: Part) -> Mask | None:
    """Which columns add up to one in every row, given the working `matrix`; None if none do."""
    working = np.zeros(len(part.columns))
    working[part.free] = matrix.mean(axis=0)[part.free]
    shares = part.transform @ working
    chosen = shares > 0.5
    spans = abs(working @ working - 1) < 1e-8 and np.allclose(shares, chosen, atol=1e-5)
    return chosen if spans else None


class Search:
    """Fits one likelihood, and those nested in it as need be.

    Parameters
    ----------
    warm
        Working coordinates of a similar fit, for any of the parts.
    """

    def __init__(
        self, found: Likelihood, sample: Sample, parts: Mapping[str, Part], warm: Point | None
    ) -> None:
        self.likelihood, self.sample, self.parts = found, sample, parts
        self.starts = Starts(found, sample, parts)
        self.warm = warm if warm and self.starts.is_valid(warm["mean"]) else {}
        self._objectives: dict[Likelihood, Objective] = {}
        self._best: dict[Likelihood, Maximum] = {}

    def _layout(self, found: Likelihood) -> Layout:
        return Layout([self.parts[name] for name in found.parts])

    def _objective(self, found: Likelihood) -> Objective:
        if found not in self._objectives:
            self._objectives[found] = self.sample.objective(found)
        return self._objectives[found]

    def _candidates(self, found: Likelihood) -> list[Array]:
        if self.warm and not found.family.discrete:
            points = [self.starts.continuous(self.warm["mean"])]
        elif all(name in self.warm for name in found.parts):
            points = [self.warm]
        else:
            points = self.starts.candidates(found)
        return [_joined(found, point) for point in points]

    def climb(
        self, found: Likelihood, objective: Objective, start: Array, tolerance: float = 1e-12
    ) -> Optimum:
        """Newton's method, in steps too short to land on the flat of an optional part."""
        first = len(self.parts["mean"].columns)
        reach = (lambda step: np.abs(step[first:]).max(initial=0.0) / 2) if found.optional else None
        return maximize(objective, start, tolerance=tolerance, reach=reach)

    def _is_at_edge(self, point: Array) -> bool:
        (low, high), part = self.likelihood.valid, self.parts["mean"]
        eta = self.sample.predictor("mean", point[: len(part.columns)])
        return bool(min(eta.min() - low, high - eta.max()) < 1e-7 * part.scale)

    def _solver(self, found: Likelihood, objective: Objective, start: Array) -> Optimum:
        point = self._layout(found).split(start) if found.optional else {}
        for name in found.optional:
            if self.sample.predictor(name, point[name]).max() < _STRANDED:
                point[name] = self.parts[name].centre
                start = _joined(found, point)
        top = self.climb(found, objective, start)
        if top.converged or np.isinf(found.valid).all() or not np.isfinite(top.value):
            return top
        near = along_the_edge(objective, start, found, self.sample)
        edge = maximize(objective, near, max_iterations=20)
        if not self._is_at_edge(edge.point):
            return edge
        mean = "probability of 0 or 1" if found.family.support.is_bounded else "mean of 0"
        reason = (
            f"the likelihood is highest where some row has a fitted {mean}, at the edge of what "
            f"link={found.link.name!r} allows; the estimates are those at that edge, and their "
            f"standard errors do not hold; use link={found.family.links[0]!r}"
        )
        return replace(edge, converged=False, reason=reason)

    def _solve(self, found: Likelihood, start: Array, priors: Priors | None = None) -> Maximum:
        solver = partial(self._solver, found)
        solution = estimation.solve(
            self._layout(found), self._objective(found), start, priors, solver
        )
        stalled = not solution.smoothed.optimum.converged
        return Maximum(found, solution, stalled and self._is_at_edge(solution.point))

    def _rough(self, found: Likelihood, *, shrunk: bool) -> Optimum:
        """The highest of the climbs from each start, on the pilot's rows, and stopped early."""
        starts = self.starts
        objective = starts.pilot.objective(found) if starts.thinned else self._objective(found)
        if shrunk:
            objective = starts.shrunk(objective, found.parts)
        tops = [self.climb(found, objective, x, 1e-3) for x in self._candidates(found)]
        top = max(tops, key=lambda x: np.nan_to_num(x.value, nan=-np.inf))
        point = self._layout(found).split(top.point)
        return replace(top, point=_joined(found, point | {"mean": starts.allowed(point["mean"])}))

    def _is_sharp(self, found: Likelihood, top: Optimum) -> bool:
        root = inverse_root(top.curvature) if top.converged else None
        first = len(self.parts["mean"].columns)
        return root is not None and bool((np.linalg.norm(root[first:], axis=1) < SHARP).all())

    def _can_vanish(self, found: Likelihood) -> list[str]:
        matrices = self.sample.matrices
        return [
            name
            for name in found.optional
            if constant_columns(matrices[name], self.parts[name]) is not None
        ]

    def _entries(self, found: Likelihood, simpler: Maximum) -> list[Array]:
        """A point of `found` near `simpler` and higher than it, if a constant part gives one."""
        absent = [name for name in found.parts if name not in simpler.likelihood.parts]
        if len(absent) > 1:  # each has been tried alone, on the way to `simpler`
            return []

        def at(level: float) -> Array:
            offset = self.sample.offsets[absent[0]]
            working = self.starts.level(absent[0], level + offset - np.max(offset))
            return _joined(found, simpler.point | {absent[0]: working})

        objective, low = self._objective(found), at(-30.0)
        if not objective(low).gradient @ (at(-29.0) - low) > 0:
            return []
        for level in np.arange(-1.0, -30.0, -1.0):
            if objective(at(level)).value > simpler.solution.llf + GAIN / 2:
                return [at(level)]
        return []

    def _unpenalised(self, found: Likelihood) -> Maximum:
        top = self._rough(found, shrunk=self.starts.thinned)
        if self.starts.thinned and not self._is_sharp(found, top):
            top = self.climb(found, self._objective(found), top.point, 1e-3)
        if self._is_sharp(found, top) or not (names := self._can_vanish(found)):
            return self._solve(found, top.point)
        simpler = [self.best(found.without(name)) for name in names]
        best = max(simpler, key=lambda x: x.solution.llf)
        floor = best.solution.llf
        starts = [top.point] if top.value > floor else []
        starts += self._entries(found, best)
        for inside in (self._solve(found, start) for start in starts):
            if inside.solution.llf > max(floor + GAIN, best.solution.llf + 1e-9):
                best = inside
        return best

    def _penalised(self, found: Likelihood) -> Maximum:
        """With splines the likelihoods of two fits do not compare, so the boundary is probed."""
        top = self._rough(found, shrunk=True)
        for name in [] if self._is_sharp(found, top) else self._can_vanish(found):
            simpler = self.best(found.without(name))
            next_below = len(simpler.likelihood.parts) == len(found.parts) - 1
            constant = len(self.parts[name].columns) == 1
            if constant and next_below and not self._entries(found, simpler):
                return simpler
        inside = self._solve(found, top.point)
        for name in self._can_vanish(found):
            below = found.without(name)
            without = self._objective(below)(_joined(below, inside.point)).value
            if abs(without - inside.solution.llf) < GAIN:
                return self.best(below)
        return inside

    def best(self, found: Likelihood) -> Maximum:
        """The maximum of `found`, or of a simpler likelihood if that is where it lies."""
        if found not in self._best:
            if not found.optional:
                best = self._solve(found, self._candidates(found)[0])
            elif self._layout(found).penalties:
                best = self._penalised(found)
            else:
                best = self._unpenalised(found)
            self._best[found] = best
        return self._best[found]

    def rough(self) -> Point:
        """A finite point near the maximum."""
        found = self.likelihood
        if not found.family.discrete:
            return self.starts.continuous()
        return self._layout(found).split(self._rough(found, shrunk=True).point)

    def run(self, priors: Priors | None) -> Maximum:
        """The maximum likelihood, or the mode under `priors`, which keep it off the boundary."""
        found = self.likelihood
        if priors is None:
            return self.best(found)
        return self._solve(found, _joined(found, self.rough()), priors)


def _joined(found: Likelihood, point: Point) -> Array:
    return np.concatenate([point[name] for name in found.parts])
