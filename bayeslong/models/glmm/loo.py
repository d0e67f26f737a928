"""The log-likelihood of each subject at each draw, with that subject's effects integrated out."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from bayeslong._typing import Array, Tensor
from bayeslong.core.graph import Graph
from bayeslong.errors import EstimationError
from bayeslong.inference.estimate import Estimate
from bayeslong.random_effects.design import GroupingFactor, RandomEffectsDesign
from bayeslong.random_effects.groups import flat_labels
from bayeslong.random_effects.marginal_likelihood import VALUE_SCORE_SECOND, bind_derivatives
from bayeslong.random_effects.model import MixedModel
from bayeslong.random_effects.modes import ScaledDesign, find_mode
from bayeslong.random_effects.quadrature import nodes

#: Quadrature points along each axis, by the number of effects of a level.
_POINTS = {1: 11, 2: 5, 3: 3, 4: 3}
#: Draws are stacked as further levels, up to about this many rows at a time.
_ROWS = 16_000


def _batch(
    model: MixedModel,
    group: str,
    pilot: Estimate,
    params: Array,
    effects: Mapping[str, Array],
    random_design: RandomEffectsDesign,
) -> Array:
    rows, likelihood, count = model.rows, model.likelihood, len(params)
    slices, components = model.groups.slices, model.components

    def stacked(values: Array | None) -> Array | None:
        return np.tile(values, count) if values is not None and np.ndim(values) else values

    given = {name: x.ravel() for name, x in model.fixed_at_draws(params, pilot).items()}
    base, where = given.pop("mean"), slices[group]
    for name, values in effects.items():
        if name != group:
            taken = values[:, rows.levels[name][0]]
            base += np.einsum("ij,dij->di", rows.columns[:, slices[name]], taken).ravel()
    variances = params[:, params.shape[1] - len(components.names) :]
    roots = np.array([components.root(x)[where, where] for x in variances])
    scaled_columns = (rows.columns[:, where] @ roots).reshape(len(base), -1)
    fixed = {"y": stacked(model.y), "trials": stacked(rows.trials), **given}
    terms, design = (
        bind_derivatives(likelihood, VALUE_SCORE_SECOND, fixed, stacked(rows.weights)),
        ScaledDesign(random_design, scaled_columns),
    )
    warm_start = (effects[group] @ np.linalg.pinv(roots).transpose(0, 2, 1)).ravel()
    mode = find_mode(terms, design, base, warm_start, tolerance=1e-9, quadratic=model.is_linear)
    if mode is None:
        raise EstimationError(
            f"The effects of {group!r} could not be integrated out at some draws. Sample with "
            "loo_by='row' or loo_by=False."
        )
    (factor,) = random_design.factors
    pivots = mode.precision.sparse.diagonal.reshape(factor.levels, -1)
    logs = np.bincount(factor.codes, mode.logp) - 0.5 * (mode.u**2).reshape(pivots.shape).sum(
        axis=1
    )
    logs -= np.log(pivots).sum(axis=1)
    if not model.is_linear and factor.width in _POINTS:
        density = bind_derivatives(likelihood, [()], fixed, stacked(rows.weights))
        logs += np.log(sum(x.mass for x in nodes(mode, density, _POINTS[factor.width])))
    return logs.reshape(count, -1)


def integrated(
    model: MixedModel,
    group: str,
    pilot: Estimate,
    sources: list[str],
    effects: Mapping[str, str],
    draws: Mapping[str, Array],
) -> Array:
    """Shaped (draws, levels). The effects of any other factors stay at their draws."""
    params = np.hstack([draws[name] for name in sources])
    (codes, labels), width = model.rows.levels[group], len(model.groups.effects[group])
    size, structures, logs = max(_ROWS // len(codes), 1), {}, []
    for first in range(0, len(params), size):
        taken = slice(first, first + size)
        if (count := len(params[taken])) not in structures:
            stacked = (np.arange(count)[:, None] * len(labels) + codes).ravel()
            factor = GroupingFactor(
                stacked, count * len(labels), np.ones((len(stacked), width)), (width,)
            )
            structures[count] = RandomEffectsDesign([factor], len(stacked))
        given = {name: draws[source][taken] for name, source in effects.items()}
        logs.append(_batch(model, group, pilot, params[taken], given, structures[count]))
    return np.vstack(logs)


def add_units(model: MixedModel, graph: Graph, effects: Mapping[str, str], rows: Tensor) -> None:
    """Let LOO leave out the levels of any factor, or `rows`.

    The default is the factor with the most levels, short of one for each row.
    """
    counts = model.learned["levels"]
    for group in sorted(counts, key=lambda name: -(counts[name] % model.nobs)):
        function = partial(integrated, model, group, graph.pilot, graph.sources, effects)
        graph.units[group] = flat_labels(model.rows.levels[group][1]), function
    graph.units["row"] = model.modelled_responses().index, rows
    if len(counts) > 1:
        graph.notes.append(
            "With several grouping factors, LOO integrates out only the effects of the factor that "
            "it leaves out, so expect high Pareto k where others are nested in it."
        )
