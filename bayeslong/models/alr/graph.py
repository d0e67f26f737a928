"""A transition model's PyMC graph, and the statistics of its posterior predictive checks."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor.tensor as pt

from bayeslong._typing import Array, Indices, Mask, Tensor
from bayeslong.core.graph import Graph
from bayeslong.inference.estimate import Estimate

if TYPE_CHECKING:
    from bayeslong.models.alr.core import ALRCore

#: A check lists this many kinds of transition at most: the commonest.
_MOST_TRANSITIONS = 20


def _cutpoints(model: "ALRCore", graph: Graph, slopes: Tensor) -> tuple[Tensor, Tensor]:
    """The working coordinates of the cutpoints, which increase within a tier, and their values."""
    layout, pm, chosen = model.layout, graph.pm, graph.priors.chosen
    part, where = layout.parts["cut"], layout.slices["cut"]
    shift = pt.dot(layout.transform[where, : where.start], slopes) if where.start else None
    shift = pt.zeros(len(part.columns)) if shift is None else shift

    def working(places: Any, estimate: Estimate) -> Array:
        return layout.working(estimate.finite)[places]

    def one(place: int) -> Tensor:
        name, label = layout.names[place], f"cut[{part.columns[place - where.start]}]"
        if name not in chosen:
            return graph.free(label, pm.Normal.dist(0.0, part.scale), partial(working, place))
        value = graph.free(label, chosen[name], lambda estimate: estimate.finite[place])
        return value - shift[place - where.start]

    pieces = []
    for tier in model.process.tiers:
        places = tier.places[:, 0]
        if len(places) > 1 and not any(layout.names[k] in chosen for k in places):
            prior = pm.Normal.dist(0.0, part.scale, shape=len(places))
            name, ordered = f"cut_raw_visit{tier.visit + 1}", pm.distributions.transforms.ordered
            pieces.append(graph.free(name, prior, partial(working, places), transform=ordered))
        elif len(places):
            pieces.append(pt.stack([one(int(place)) for place in places]))
    # Draws from the prior ignore the transform; sorting gives them the same ordered law.
    return pt.concatenate(pieces), pt.concatenate([pt.sort(x) for x in pieces]) + shift


def build(model: "ALRCore", graph: Graph) -> None:
    """Add the priors and the likelihood of each visit, given the observed visits before it."""
    rows, process, layout = model.rows, model.process, model.layout
    point = graph.coefficients("mean")
    if process.ordinal:
        cuts, values = _cutpoints(model, graph, point)
        part = layout.parts["cut"]
        graph.report("cut_coef", values, [graph.dimension("cut_term", part.columns)], part.names)
        point = pt.concatenate([point, cuts])
    places, regressions, steps = np.argsort(rows.caller_order), rows.regressions, rows.steps

    def logp(y: Tensor, point: Tensor, zeros: Tensor) -> Tensor:
        for batch, (basis, maps) in zip(steps.open, regressions, strict=True):
            own = places[batch.rows]
            outcome = pt.eq(y[own], process.states.values[batch.tier.outcomes, None])
            coefficients = pt.dot(maps.reshape(-1, maps.shape[2]), point).reshape(maps.shape[:2])
            logits = pt.dot(coefficients, basis.T) + batch.offset
            zeros = pt.set_subtensor(zeros[own], process.logit.logp(outcome.astype(float), logits))
        return zeros

    def random(point: Array, zeros: Array, rng: np.random.Generator, size: Any = None) -> Array:
        return process.states.values[steps.draw(layout.transform @ point, rng)[rows.caller_order]]

    inputs = [point, pt.as_tensor(np.zeros(steps.size))]
    logs = graph.observe(
        model.modelled_responses(), logp, inputs, signature="(p),(n)->(n)", random=random
    )
    panel = rows.series.panel
    subjects, codes = np.unique(panel.codes[rows.modelled[rows.caller_order]], return_inverse=True)
    totals = pt.inc_subtensor(pt.zeros(len(subjects))[codes], logs)
    graph.units[model.subject] = panel.subjects[subjects], totals
    graph.notes.append("Each visit is replicated given the observed visits before it.")


def discrepancies(model: "ALRCore") -> dict[str, Callable[[Array], float]]:
    """The count of each kind of transition, and how often a state is that of an earlier visit."""
    series, states = model.rows.series, model.process.states
    rows = model.rows.modelled[model.rows.caller_order]
    visits = series.panel.visits[rows]

    def earlier(lag: int) -> Indices:
        return series.codes[np.maximum(rows - lag, 0)]

    def count(among: Mask, target: Any, y: Array) -> float:
        return float(np.count_nonzero((y == target) & among))

    found: dict[str, Callable[[Array], float]] = {}
    later, size = visits > 0, len(states)
    counts = np.bincount((earlier(1) * size + series.codes[rows])[later], minlength=size**2)
    kinds = [k for k in np.argsort(-counts, kind="stable") if not states.absorbs[k // size]]
    for kind in sorted(kinds[:_MOST_TRANSITIONS]):
        source, target = divmod(int(kind), size)
        if (among := later & (earlier(1) == source)).any():
            name = f"transitions {states.text([source, target], ' to ')}"
            found[name] = partial(count, among, states.values[target])
    for lag in (2, 3):
        if (among := (visits >= lag) & (earlier(lag) != earlier(1))).any():
            name = f"returns to the state {lag} visits before"
            found[name] = partial(count, among, states.values[earlier(lag)])
    return found
