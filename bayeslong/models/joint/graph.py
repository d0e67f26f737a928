"""The joint model as a PyMC graph."""

from typing import TYPE_CHECKING

import numpy as np
import pytensor.tensor as pt

from bayeslong._typing import Array, Tensor
from bayeslong.core.graph import Graph, Units
from bayeslong.covariance.density import log_density
from bayeslong.covariance.factors import SubjectCovariances
from bayeslong.models.joint.visits import PARTS

if TYPE_CHECKING:
    from bayeslong.models.joint.model import JointModel


def build_graph(model: "JointModel", graph: Graph) -> None:
    """Add the priors and the likelihood. The subjects and their visits are fixed."""
    panel, structure, link = model.rows.panel, model.structure, model.gaussian.link
    order, unsort = panel.order, np.argsort(panel.order)

    def logp(y: Tensor, eta: Tensor, log_variance: Tensor, phi: Tensor) -> Tensor:
        residual = pt.specify_shape(y, len(order)) - link.mean(eta)
        logs = log_density(structure, residual[order], log_variance[order], phi, panel.starts)
        return logs[unsort]

    def random(eta: Array, log_variance: Array, phi: Array, rng: np.random.Generator) -> Array:
        covariances = SubjectCovariances(structure, panel, log_variance[order], phi)
        noise = covariances.unwhiten(rng.normal(size=len(eta)))
        return model.gaussian.inverse_link(mean=eta) + noise[unsort]

    predictors = []
    for name in PARTS:
        matrix, offset = model.rows.part(name)
        rows = graph.dimension("pair", range(len(matrix))) if name == "correlation" else "row"
        predictors.append(graph.predictor(name, matrix, offset, rows) + np.zeros(len(matrix)))
    graph.observe(model.modelled_responses(), logp, predictors, random)
    graph.units[model.subject] = Units(panel.subjects, panel.codes[unsort])
