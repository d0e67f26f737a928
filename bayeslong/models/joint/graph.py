"""The joint model as a PyMC graph."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor.tensor as pt

from bayeslong._typing import Array, Tensor
from bayeslong.core.graph import Graph
from bayeslong.models.joint.covariance import SubjectCovariances
from bayeslong.models.joint.density import log_density
from bayeslong.models.joint.visits import PARTS

if TYPE_CHECKING:
    from bayeslong.models.joint.model import JointModel


def build_graph(model: "JointModel", graph: Graph) -> None:
    """Add the priors and the likelihood."""
    panel, structure, link = model.rows.panel, model.structure, model.gaussian.link
    unsort = np.argsort(panel.order)

    def logp(y: Tensor, eta: Tensor, log_variance: Tensor, phi: Tensor) -> Tensor:
        residual = y[panel.order] - link.mean(eta)
        return log_density(structure, residual, log_variance, phi, panel.starts)[unsort]

    def random(*predictors: Array, rng: np.random.Generator, size: Any = None) -> Array:
        eta, log_variance, phi = predictors
        covariances = SubjectCovariances(structure, panel, log_variance, phi)
        noise = covariances.unwhiten(rng.normal(size=len(eta)))
        return (model.gaussian.inverse_link(mean=eta) + noise)[unsort]

    predictors = [
        pt.dot(matrix, graph.coefficients(name)) + offset
        for name, (matrix, offset) in zip(PARTS, model.rows.working, strict=True)
    ]
    signature = "(n),(n),(p)->(n)"
    rows = graph.observe(
        model.modelled_responses(), logp, predictors, signature=signature, random=random
    )
    totals = pt.inc_subtensor(pt.zeros(len(panel.sizes))[panel.codes[unsort]], rows)
    graph.units[model.subject] = panel.subjects, totals
