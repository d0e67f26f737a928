"""The GLM as a PyMC graph."""

from bayeslong.core.graph import Graph
from bayeslong.regression.graph import fixed_tensors, observe
from bayeslong.regression.model import RegressionModel


def build_graph(model: RegressionModel, graph: Graph) -> None:
    """Add the priors and the likelihood."""
    observe(model, graph, fixed_tensors(model, graph))
    graph.leave_out_rows()
    if model.rows.weights is not None:
        graph.notes.append(
            "A weighted row is simulated, and left out, as a whole, so these checks are weak. "
            "Repeat the rows for full power."
        )
