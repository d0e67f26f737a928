"""A transition model's PyMC graph."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor.tensor as pt

from bayeslong._typing import Array, Tensor
from bayeslong.core.graph import Graph
from bayeslong.inference.estimate import Estimate

if TYPE_CHECKING:
    from bayeslong.models.alr.model import ALR


def _cutpoints(model: "ALR", graph: Graph, slopes: Tensor) -> tuple[Tensor, Tensor]:
    """The cutpoints' working coordinates and values; they increase within each regression."""
    layout, pm, chosen = model.layout, graph.pm, graph.priors.chosen
    part, where = layout.parts["cut"], layout.slices["cut"]
    shift = pt.dot(layout.transform[where, : where.start], slopes) if where.start else None
    shift = pt.zeros(len(part.columns)) if shift is None else shift

    def working(indices: Any, estimate: Estimate) -> Array:
        return layout.working(estimate.finite)[indices]

    def single_cutpoint(index: int) -> Tensor:
        name, label = layout.names[index], f"cut[{part.columns[index - where.start]}]"
        if name not in chosen:
            return graph.free(label, pm.Normal.dist(0.0, part.scale), partial(working, index))
        value = graph.free(label, chosen[name], lambda estimate: estimate.finite[index])
        return value - shift[index - where.start]

    pieces = []
    for regression in model.process.regressions:
        indices = regression.parameter_index[:, 0]
        if len(indices) > 1 and not any(layout.names[k] in chosen for k in indices):
            prior = pm.Normal.dist(0.0, part.scale, shape=len(indices))
            name, ordered = (
                f"cut_raw_visit{regression.first_visit + 1}",
                pm.distributions.transforms.ordered,
            )
            pieces.append(graph.free(name, prior, partial(working, indices), transform=ordered))
        elif len(indices):
            pieces.append(pt.stack([single_cutpoint(int(index)) for index in indices]))
    # Draws from the prior ignore the transform; sorting gives them the same ordered law.
    return pt.concatenate(pieces), pt.concatenate([pt.sort(x) for x in pieces]) + shift


def build_graph(model: "ALR", graph: Graph) -> None:
    """Add the priors and the likelihood of each visit, given the observed visits before it."""
    rows, process, layout = model.rows, model.process, model.layout
    point = graph.coefficients("mean")
    if process.ordinal:
        cuts, values = _cutpoints(model, graph, point)
        part = layout.parts["cut"]
        graph.report("cut_coef", values, [graph.dimension("cut_term", part.columns)], part.names)
        point = pt.concatenate([point, cuts])
    positions, designs, transitions = (
        np.argsort(rows.caller_order),
        rows.orthonormal_designs,
        rows.transitions,
    )

    def logp(y: Tensor, point: Tensor, zeros: Tensor) -> Tensor:
        for batch, (basis, maps) in zip(transitions.informative_batches, designs, strict=True):
            rows_of_batch = positions[batch.rows]
            outcome = pt.eq(
                y[rows_of_batch], process.states.values[batch.regression.outcomes, None]
            )
            coefficients = pt.dot(maps.reshape(-1, maps.shape[2]), point).reshape(maps.shape[:2])
            logits = pt.dot(coefficients, basis.T) + batch.offset
            zeros = pt.set_subtensor(
                zeros[rows_of_batch], process.logits.logp(outcome.astype(float), logits)
            )
        return zeros

    def random(point: Array, zeros: Array, rng: np.random.Generator, size: Any = None) -> Array:
        return process.states.values[
            transitions.draw(layout.transform @ point, rng)[rows.caller_order]
        ]

    inputs = [point, pt.as_tensor(np.zeros(transitions.size))]
    log_likelihoods = graph.observe(
        model.modelled_responses(), logp, inputs, signature="(p),(n)->(n)", random=random
    )
    panel = rows.series.panel
    subjects, codes = np.unique(panel.codes[rows.modelled[rows.caller_order]], return_inverse=True)
    totals = pt.inc_subtensor(pt.zeros(len(subjects))[codes], log_likelihoods)
    graph.units[model.subject] = panel.subjects[subjects], totals
    graph.notes.append("Each visit is replicated given the observed visits before it.")
