"""The log-likelihood at many draws of the parameters, with effects integrated out.

LOO needs that of each subject, and ``laplace()`` that of all the data.
"""

from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from bayeslong._typing import Array
from bayeslong.core.graph import Graph, Units
from bayeslong.errors import EstimationError
from bayeslong.inference.estimate import Estimate
from bayeslong.models.glmm.draws import effects_name
from bayeslong.random_effects.density import RowDensity, end_to_end
from bayeslong.random_effects.design import GroupingFactor, RandomEffectsDesign
from bayeslong.random_effects.groups import flat_labels
from bayeslong.random_effects.model import MixedModel
from bayeslong.random_effects.modes import ConditionalMode, ScaledDesign, find_mode
from bayeslong.random_effects.quadrature import laplace_by_level, log_correction

#: Quadrature points along each axis, by the number of effects of a level.
_POINTS = {1: 11, 2: 5, 3: 3, 4: 3}
#: Draws are stacked as further levels, up to about this many rows at a time.
_ROWS = 16_000
#: Groups are small, and Laplace's approximation poor, up to this many rows on average.
_SMALL = 20


class _Solution(NamedTuple):
    """A conditional `mode`, and its `effects` on the user's scale, shaped (draws, levels, ...)."""

    mode: ConditionalMode
    density: RowDensity
    effects: dict[str, Array]


class _Integration:
    """Integrates out the effects of some `groups`, for a stack of draws at a time."""

    def __init__(self, model: MixedModel, pilot: Estimate, groups: Sequence[str]) -> None:
        self.model, self.pilot, self.groups = model, pilot, groups
        self.design = cache(self._design)
        self.exact = model.is_linear and not model.effect_parts

    def _design(self, count: int) -> RandomEffectsDesign:
        model, factors = self.model, []
        for group in self.groups:
            (codes, labels), where = model.rows.levels[group], model.groups.slices[group]
            stacked = (np.arange(count)[:, None] * len(labels) + codes).ravel()
            parts = tuple(model.components.parts[where])
            columns = np.ones((len(stacked), len(parts)))
            factors.append(
                GroupingFactor(stacked, count * len(labels), columns, (len(parts),), parts)
            )
        return RandomEffectsDesign(factors, count * model.nobs)

    def solve(self, params: Array, effects: Mapping[str, Array]) -> _Solution | None:
        """The conditional mode, sought from the `effects`, at which any other factors stay."""
        model, count, design = self.model, len(params), self.design(len(params))
        rows, slices, components = model.rows, model.groups.slices, model.components
        given, start, scaled = model.fixed_at_draws(params, self.pilot), np.zeros(design.size), []
        for group in (name for name in effects if name not in self.groups):
            added = rows.columns[:, slices[group]] * effects[group][:, rows.levels[group][0]]
            for k, part in enumerate(components.parts[slices[group]]):
                given[part] = given[part] + added[:, :, k]
        variances = params[:, params.shape[1] - len(components.names) :]
        roots = np.array([components.root(x) for x in variances])
        for group, u in zip(self.groups, design.split(start), strict=True):
            root = roots[:, slices[group], slices[group]]
            scaled.append((rows.columns[:, slices[group]] @ root).reshape(count * model.nobs, -1))
            u[:] = (effects[group] @ np.linalg.pinv(root).transpose(0, 2, 1)).reshape(u.shape)

        def stacked(values: Any) -> Any:
            return (
                np.broadcast_to(values, (count, model.nobs)).ravel() if np.ndim(values) else values
            )

        fixed = {x: stacked(y) for x, y in model.likelihood.arguments(model.data, given).items()}
        base = end_to_end([fixed.pop(part) for part in design.predictors])
        density = RowDensity(model.likelihood, design.predictors, fixed, stacked(rows.weights))
        scaled_design = ScaledDesign(design, np.hstack(scaled))
        mode = find_mode(density, scaled_design, base, start, tolerance=1e-9, quadratic=self.exact)
        if mode is None:
            return None
        modes = {
            group: u.reshape(count, -1, u.shape[1]) @ roots[:, slices[group], slices[group]].mT
            for group, u in zip(self.groups, design.split(mode.u), strict=True)
        }
        return _Solution(mode, density, modes)

    def correction(self, solution: _Solution) -> Array:
        """For each level of one factor, what quadrature adds to Laplace's approximation."""
        (factor,) = solution.mode.precision.design.random_design.factors
        if self.exact or factor.width not in _POINTS:
            return np.zeros(factor.levels)
        return log_correction(solution.mode, solution.density.logp, _POINTS[factor.width])

    def by_level(self, params: Array, effects: Mapping[str, Array]) -> Array | None:
        """For one factor, the log-likelihoods (draws, levels), or None if some have no mode."""
        if (solution := self.solve(params, effects)) is None:
            return None
        logs = laplace_by_level(solution.mode) + self.correction(solution)
        return logs.reshape(len(params), -1)


def _stacks(model: MixedModel, draws: int) -> list[slice]:
    size = max(_ROWS // model.nobs, 1)
    return [slice(first, first + size) for first in range(0, draws, size)]


def _marginal(model: MixedModel, pilot: Estimate, params: Array) -> Array:
    """The log-likelihood of each draw, or minus infinity where the effects have no mode.

    With several factors it is Laplace's approximation, plus the correction by quadrature of each
    factor of small groups, given the modes of the other factors.
    """
    start = dict(zip(model.rows.levels, pilot.private["effects"], strict=True))
    joint, counts = _Integration(model, pilot, list(start)), model.learned["levels"]
    small = [x for x in start if model.nobs <= _SMALL * counts[x] and not joint.exact]
    corrected = [_Integration(model, pilot, [x]) for x in small]

    def total(params: Array) -> Array:
        if len(start) == 1:
            logs = joint.by_level(params, start)
            return failed(params) if logs is None else logs.sum(axis=1)
        solutions = [x for draw in params if (x := joint.solve(draw[None], start))]
        if len(solutions) < len(params):
            return failed(params)
        logs = np.array([x.mode.value - x.mode.precision.logdet / 2 for x in solutions])
        modes = {group: np.concatenate([x.effects[group] for x in solutions]) for group in start}
        for single in corrected:
            if (solution := single.solve(params, modes)) is None:
                return failed(params)
            logs += single.correction(solution).reshape(len(params), -1).sum(axis=1)
        return logs

    def failed(params: Array) -> Array:
        """Find the draws that are to blame."""
        return np.array([total(x[None])[0] for x in params] if len(params) > 1 else [-np.inf])

    return np.concatenate([total(params[x]) for x in _stacks(model, len(params))])


def _by_level(model: MixedModel, graph: Graph, group: str, draws: Mapping[str, Array]) -> Array:
    """Shaped (draws, levels). The effects of any other factors stay at their draws."""
    params = np.hstack([draws[name] for name in graph.sources])
    integration, stacks = _Integration(model, graph.pilot, [group]), []
    for taken in _stacks(model, len(params)):
        effects = {name: draws[effects_name(name)][taken] for name in model.rows.levels}
        if (logs := integration.by_level(params[taken], effects)) is None:
            raise EstimationError(
                f"The effects of {group!r} could not be integrated out at some draws. Sample with "
                "loo_by='row' or loo_by=False."
            )
        stacks.append(logs)
    return np.vstack(stacks)


def add_units(model: MixedModel, graph: Graph) -> None:
    """Let LOO leave out the levels of any factor, or rows, and ``laplace()`` integrate effects out.

    LOO's default is the factor with the most levels, other than one with a level for each row.
    """
    counts = model.learned["levels"]
    for group in sorted(counts, key=lambda name: -(counts[name] % model.nobs)):
        (codes, labels), integrated = (
            model.rows.levels[group],
            partial(_by_level, model, graph, group),
        )
        graph.units[group] = Units(flat_labels(labels), codes, integrated)
    graph.leave_out_rows()
    if counts:
        graph.marginal = partial(_marginal, model, graph.pilot)
    if len(counts) > 1:
        graph.notes.append(
            "With several grouping factors, LOO integrates out only the effects of the factor that "
            "it leaves out, so expect high Pareto k where others are nested in it."
        )
