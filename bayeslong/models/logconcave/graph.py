"""The log-concave model's PyMC graph."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor.tensor as pt

from bayeslong._typing import Array, Tensor
from bayeslong.core.graph import Graph
from bayeslong.engine.linker import link
from bayeslong.models.logconcave.density import log_normaliser
from bayeslong.models.logconcave.tilted import Baseline, Tilted

if TYPE_CHECKING:
    from bayeslong.models.logconcave.model import LogConcaveGLM


def build_graph(model: "LogConcaveGLM", graph: Graph) -> None:
    pm, rows, grid = graph.pm, model.rows, model.grid(graph.pilot)
    knots, y = grid.knots, model.modelled_responses()
    eta = pt.dot(model.working_matrix, graph.coefficients("mean")) + rows.offset

    prior = pm.Normal.dist(shape=len(grid.root))
    raw = graph.free(
        "density_raw", prior, lambda at: grid.locate(model.baseline(at), rows.eta(at.finite))
    )
    slope, kinks = grid.slope_and_kinks(raw, eta)

    def logp(value: Tensor, eta: Tensor, slope: Tensor, kinks: Tensor) -> Tensor:
        value, heights = model.standard(value), grid.phi(knots, slope, kinks)
        logs = grid.phi(value, slope, kinks) + value * eta - np.log(model.scale)
        inside = (value >= knots[0]) & (value <= knots[-1])
        return pt.switch(inside, logs - log_normaliser(knots, heights, eta), -np.inf)

    inputs = pt.dscalar("slope"), pt.dvector("kinks")
    heights_of = link(inputs, [grid.phi(knots, *inputs)])

    def random(
        eta: Array, *slope_and_kinks: Array, rng: np.random.Generator, size: Any = None
    ) -> Array:
        baseline = Baseline(knots, heights_of(*slope_and_kinks)[0])
        draws = baseline.by_row(Tilted.quantile, eta, rng.random((len(eta), 1)))
        return model.natural(draws[:, 0])

    heights = grid.phi(knots, slope, kinks)
    level = heights - log_normaliser(knots, heights, pt.zeros(1))[0] - np.log(model.scale)
    dims = [graph.dimension("knot", graph.pilot.extras["knots"])]
    # With no coefficients, the density is what there is to summarise and diagnose.
    names = [] if graph.names else [f"log_density[{k}]" for k in range(len(knots))]
    graph.report("log_density", level, dims, names)
    signature = "(n),(),(k)->(n)"
    logs = graph.observe(y, logp, [eta, slope, kinks], signature=signature, random=random)
    graph.units["row"] = y.index, logs
