"""The single-index model as a PyMC graph, with the direction among its free variables."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pytensor.tensor as pt

from bayeslong._typing import Array, Tensor
from bayeslong.core.graph import Graph
from bayeslong.inference.estimate import Estimate
from bayeslong.models.glmm import loo
from bayeslong.models.glmm.graph import GraphEffects, effects_name
from bayeslong.models.single_index.curve import Projection, TruncatedPowerBasis
from bayeslong.regression.graph import observe

if TYPE_CHECKING:
    from bayeslong.models.single_index.model import SingleIndexModel


def _direction(model: "SingleIndexModel", graph: Graph, projection: Projection) -> Tensor:
    """A direction that is uniform on the half of the sphere around `projection`.

    Its point u in the tangent plane is then multivariate Cauchy. Given the earlier coordinates,
    the kth is Student's t on k degrees of freedom, scaled by sqrt((1 + their sum of squares) / k).
    """
    count = np.arange(1.0, len(projection.direction))
    if not len(count):
        return pt.as_tensor(projection.direction)
    earlier = np.tri(len(count), k=-1)

    def locate(estimate: Estimate) -> Array:
        direction = model.projection(estimate).direction
        u = direction @ projection.plane / (direction @ projection.direction)
        return u * np.sqrt(count / (1 + earlier @ u**2))

    t = graph.free("index_raw", graph.pm.StudentT.dist(nu=count, shape=len(count)), locate)
    u = t / np.sqrt(count) * pt.exp(0.5 * pt.dot(earlier, pt.log1p(pt.sqr(t) / count)))
    return (projection.direction + pt.dot(projection.plane, u)) / pt.sqrt(1 + pt.sqr(u).sum())


def _curve(basis: TruncatedPowerBasis, s: Tensor, mixing: Array, working: Tensor) -> Tensor:
    """``basis.columns(s) @ mixing @ working``, in few operations.

    Whole powers (s - c)^degree at degree + 1 places c span the polynomials.
    """
    degree, count = basis.degree, len(basis.knots)
    places = np.linspace(-1.0, 1.0, degree + 1)
    whole = np.eye(degree + 1 + count)[:, basis.included] @ mixing
    whole[0] -= basis.centres @ mixing
    expansions = np.array([np.poly([c] * degree)[::-1] for c in places]).T
    whole[: degree + 1] = np.linalg.solve(expansions, whole[: degree + 1])
    gaps = s[None, :] - np.r_[places, basis.knots][:, None]
    gaps = gaps * (gaps > np.r_[np.full(degree + 1, -np.inf), np.zeros(count)][:, None])
    return pt.dot(pt.dot(whole, working), pt.sqr(gaps) if degree == 2 else gaps**degree)


def build(model: "SingleIndexModel", graph: Graph) -> None:
    """Add the priors and the likelihood. The knots stay those of the pilot's standardised index."""
    index, rows, projection = model.index_term, model.rows, model.projection(graph.pilot)
    working = {name: graph.coefficients(name) for name in rows.working}
    predictors = {
        name: pt.dot(x, working[name]) + rows.offsets[name] for name, x in rows.working.items()
    }
    direction = _direction(model, graph, projection)
    alpha = pt.dot(index.whitening[1:], direction)
    dims = [graph.dimension("index_term", index.columns)]
    graph.report("index_coef", alpha / pt.sqrt(pt.sqr(alpha).sum()), dims, index.names)
    s = pt.dot(rows.z, direction)
    predictors["mean"] += _curve(projection.basis, s, model.columns.mixing, working["mean"])
    if model.groups.columns:
        effects = GraphEffects(model, graph, partial(model.fixed_predictors, rows=rows))
        predictors["mean"] = effects.added(predictors)
    densities = observe(model, graph, predictors)
    sources = {group: effects_name(group) for group in model.groups.columns}
    loo.add_units(model, graph, sources, densities)
