"""The single-index model as a PyMC graph, with the direction among its free variables."""

from math import lgamma
from typing import TYPE_CHECKING

import numpy as np
import pytensor.tensor as pt

from bayeslong._typing import Array, Tensor
from bayeslong.core.graph import Graph
from bayeslong.core.laws import Law, Mapped, standard_normals
from bayeslong.models.glmm.graph import add_likelihood
from bayeslong.models.single_index.curve import Projection, TruncatedPowerBasis
from bayeslong.regression.graph import fixed_tensors

if TYPE_CHECKING:
    from bayeslong.models.single_index.model import SingleIndexModel


def _unit(vector: Tensor) -> Tensor:
    return vector / pt.sqrt(pt.sqr(vector).sum())


def _direction(projection: Projection, whitening: Array, sd: Array) -> Law:
    """A direction that, once whitened, is uniform on the half of the sphere around `projection`.

    Its coordinates are its point u in the tangent plane, over the pilot's `sd` of that. Its density
    is by area on the sphere of the original units.
    """
    size, centre, plane = len(whitening), projection.direction, projection.plane
    half_area = size / 2 * np.log(np.pi) - lgamma(size / 2)

    def at(z: Tensor) -> Mapped:
        direction = centre + pt.dot(plane * sd, z)
        alpha = pt.dot(whitening, direction)
        stretch = size / 2 * pt.log(pt.sqr(alpha).sum()) - np.linalg.slogdet(whitening)[1]
        logp = stretch - size / 2 * pt.log(pt.sqr(direction).sum()) - half_area
        return Mapped(_unit(alpha), logp, np.log(sd).sum() - stretch)

    def coordinates(alpha: Tensor) -> Tensor:
        direction = pt.dot(np.linalg.inv(whitening), alpha)
        return pt.dot(direction, plane) / pt.dot(direction, centre) / sd

    draw = standard_normals(size)
    return Law(at, coordinates, _unit(pt.dot(whitening, draw * pt.sign(pt.dot(draw, centre)))))


def _curve(basis: TruncatedPowerBasis, s: Tensor, coefficients: Tensor) -> Tensor:
    """``basis.columns(s) @ coefficients``, in few operations.

    Whole powers (s - c)^degree at degree + 1 places c span the polynomials.
    """
    degree, count = basis.degree, len(basis.knots)
    places = np.linspace(-1.0, 1.0, degree + 1)
    whole = np.eye(degree + 1 + count)[:, basis.included]
    whole[0] -= basis.centres
    expansions = np.array([np.poly([c] * degree)[::-1] for c in places]).T
    whole[: degree + 1] = np.linalg.solve(expansions, whole[: degree + 1])
    gaps = s[None, :] - np.r_[places, basis.knots][:, None]
    gaps = gaps * (gaps > np.r_[np.full(degree + 1, -np.inf), np.zeros(count)][:, None])
    return pt.dot(pt.dot(whole, coefficients), pt.sqr(gaps) if degree == 2 else gaps**degree)


def build(model: "SingleIndexModel", graph: Graph) -> None:
    """Add the priors and the likelihood. The knots stay those of the pilot's standardised index."""
    index, projection, where = (
        model.index_term,
        model.projection(graph.pilot),
        model.direction_slice,
    )
    predictors, whitening = fixed_tensors(model, graph), index.whitening[1:]
    dims = [graph.dimension("index_term", index.columns)]
    if len(whitening) == 1:
        alpha = graph.deterministic("index_coef", pt.as_tensor(graph.pilot.finite[where]), dims)
    else:
        turning = projection.plane.T @ index.direction_jacobian(graph.pilot.finite[where])
        sd = np.linalg.norm(turning @ graph.pilot.root[where], axis=1)
        law = _direction(projection, whitening, np.nan_to_num(sd, nan=0.1).clip(1e-6, 1.0))
        alpha = graph.free("index_coef", law, lambda estimate: estimate.finite[where], dims)
    graph.report(alpha, index.names)
    direction = _unit(pt.dot(np.linalg.inv(whitening), alpha))
    covariates = graph.data(
        "index_design", model.matrix("index", model.table)[:, 1:], ["row", *dims]
    )
    s = pt.dot(covariates, pt.dot(whitening, direction)) + pt.dot(index.whitening[0], direction)
    predictors["mean"] += _curve(projection.basis, s, graph.model["mean_coef"][index.curve_columns])
    add_likelihood(model, graph, predictors)
