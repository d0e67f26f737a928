"""The log-concave model's PyMC graph."""

from typing import TYPE_CHECKING

import numpy as np
import pytensor.tensor as pt

from bayeslong._typing import Array, Tensor
from bayeslong.core.graph import Graph
from bayeslong.core.laws import Law, Mapped, normal_logp, standard_normals
from bayeslong.models.logconcave.density import log_normaliser
from bayeslong.models.logconcave.tilted import Baseline, Tilted

if TYPE_CHECKING:
    from bayeslong.models.logconcave.model import LogConcaveGLM


def build_graph(model: "LogConcaveGLM", graph: Graph) -> None:
    """Add the priors and the likelihood. The response descends from ``log_density``."""
    rows, grid, means = model.rows, model.grid(graph.pilot), model.learned["columns"]
    knots, coefficients = grid.knots, graph.coefficients("mean")
    design = graph.design(
        "mean", model.matrix("mean", model.table), "row", model.designs["mean"].names
    )
    offset = graph.offset("mean", model.designs["mean"].offset(model.table))
    tilt = pt.dot(design - means, coefficients) + offset - model.learned["offset"]

    shape = graph.free(
        "density_shape",
        Law(
            lambda z: Mapped(z, normal_logp(z), 0.0), lambda x: x, standard_normals(len(grid.root))
        ),
        lambda estimate: grid.locate(model.baseline(estimate), rows.eta(estimate.finite)),
        [graph.dimension("shape_term", grid.labels)],
    )
    # The prior is scaled by the tilts of the fitted rows, whatever the data are later set to.
    slope, kinks = grid.slope_and_kinks(shape, pt.dot(rows.matrix, coefficients) + rows.offset)
    heights = grid.heights(slope, kinks)
    heights -= log_normaliser(knots, heights, pt.zeros(1, "float64"))[0] + np.log(model.scale)
    dims = [graph.dimension("knot", graph.pilot.extras["knots"])]
    heights = graph.deterministic("log_density", heights, dims)
    if not graph.names:  # with no coefficients, the density is what there is to summarise
        graph.report(heights, [f"log_density[{k}]" for k in range(len(knots))])

    def logp(y: Tensor, eta: Tensor, heights: Tensor) -> Tensor:
        y, eta = model.standard(y), eta + pt.zeros_like(y)
        logs = pt.dot(grid.hats(y), heights) + y * eta - log_normaliser(knots, heights, eta)
        return pt.switch((y >= knots[0]) & (y <= knots[-1]), logs - np.log(model.scale), -np.inf)

    def random(eta: Array, heights: Array, rng: np.random.Generator) -> Array:
        draws = Baseline(knots, heights).by_row(Tilted.quantile, eta, rng.random((len(eta), 1)))
        return model.natural(draws[:, 0])

    eta = model.scale * tilt + pt.zeros((graph.model.dim_lengths["row"],), "float64")
    graph.observe(model.modelled_responses(), logp, [eta, heights], random)
    graph.leave_out_rows()
