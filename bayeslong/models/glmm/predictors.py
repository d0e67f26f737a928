"""Predicting the effects: conditional modes, best predictors and best linear predictors."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from bayeslong._checks import choose
from bayeslong._typing import Array
from bayeslong.errors import OptionError
from bayeslong.inference.estimate import Estimate
from bayeslong.random_effects.marginal_likelihood import Integral, hermite
from bayeslong.random_effects.model import MixedModel
from bayeslong.random_effects.modes import Mode, Terms
from bayeslong.random_effects.structure import gather

KINDS = ("mode", "best", "eblp")
#: Quadrature points along each axis, by the number of effects of a level.
_POINTS = {1: 41, 2: 15, 3: 7, 4: 5}


def covariances(mode: Mode) -> list[Array]:
    """For each factor, the conditional covariance of each level's u, shaped (levels, q, q)."""
    structure = mode.curvature.design.structure
    inverse, places, found = mode.curvature.sparse.inverse(), structure.pattern.places, []
    for factor, where in zip(structure.factors, structure.slices, strict=True):
        example = np.empty(factor.levels, np.intp)
        example[factor.codes] = np.arange(len(factor.codes))
        own = np.arange(where.start, where.stop)
        high, low = np.maximum.outer(own, own), np.minimum.outer(own, own)
        found.append(inverse[places[example][:, high * (high + 1) // 2 + low]])
    return found


def nodes(mode: Mode, density: Terms, points: int) -> Iterator[tuple[Array, Array]]:
    """Adaptive quadrature over the levels of one factor: each node's u, and its masses.

    A level's masses add up to its likelihood, divided by Laplace's approximation to that.
    """
    design = mode.curvature.design
    (factor,), index = design.structure.factors, design.structure.index
    root, top = np.linalg.cholesky(covariances(mode)[0]), mode.u.reshape(factor.levels, -1)
    peak = np.bincount(factor.codes, mode.logp, factor.levels) - 0.5 * (top**2).sum(axis=1)
    for pairs in product(zip(*hermite(points), strict=True), repeat=factor.width):
        node, weights = np.array(pairs).T
        move = np.einsum("lab,b->la", root, node)
        (logp,) = density(mode.eta + gather(design.loads, index, move.ravel()))
        u = top + move
        gain = np.bincount(factor.codes, logp, factor.levels) - peak
        gain += 0.5 * (node @ node - np.einsum("la,la->l", u, u))
        with np.errstate(over="ignore"):
            yield u, np.where(np.isfinite(gain), weights.prod() * np.exp(gain), 0.0)


def _conditional_mean(integral: Integral, mode: Mode) -> Array:
    """E[u | y]: by quadrature for one factor, or else the mode with its second-order correction."""
    structure, curvature = integral.structure, mode.curvature
    if len(structure.factors) > 1 or structure.width not in _POINTS:
        (third,) = integral.derivatives(("mean",) * 3)(mode.eta)
        return mode.u + curvature.solve(curvature.design.totals(0.5 * curvature.at_rows[1] * third))
    total, moment = np.zeros(structure.factors[0].levels), np.zeros(1)
    for u, mass in nodes(mode, integral.derivatives(()), _POINTS[structure.width]):
        total, moment = total + mass, moment + mass[:, None] * u
    return (moment / total[:, None]).ravel()


def _best_linear(model: MixedModel, estimate: Estimate) -> Array:
    """Hansen's (2012) predictor of a random intercept, from the marginal moments of counts."""
    found, rows = model.likelihood, model.rows
    counts = found.family.support == "count" and found.link.name == "log" and not found.inflated
    if not counts or model.components.effects != ["Intercept"]:
        raise OptionError(
            "The eBLP needs one random intercept, with family='poisson' or 'negative_binomial', "
            "the log link and no zero inflation. Use 'best' or 'mode'."
        )
    ((codes, _),), given = rows.levels.values(), model.fixed_predictors(estimate, rows)
    variance = model.variance_parameters(estimate)[0] ** 2
    mean = np.exp(given["mean"] + variance / 2)
    share = 1 / (1 + np.exp(given.get("dispersion", -np.inf) + variance) * mean)
    share = share if rows.weights is None else share * rows.weights
    gaps, sizes = (np.bincount(codes, share * x) for x in (model.y - mean, mean))
    return (variance * gaps / (1 + np.expm1(variance) * sizes))[:, None]


def predicted(model: MixedModel, estimate: Estimate, kind: str) -> list[Array]:
    """Each factor's effects on the user's scale. In a linear mixed model the `KINDS` agree."""
    if choose("predictor", kind, KINDS) == "mode" or model.is_linear or not model.components.width:
        return estimate.private["effects"]
    if kind == "eblp":
        return [_best_linear(model, estimate)]
    integral, point, mode = model.conditional_mode(estimate)
    return model.natural_effects(point, _conditional_mean(integral, mode))


def standard_errors(model: MixedModel, estimate: Estimate) -> list[Array]:
    """The conditional standard deviation of each effect, with the parameters taken as known."""
    integral, point, mode = model.conditional_mode(estimate)
    structure = integral.structure
    root = model.components.basis @ structure.root(point[integral.loadings])
    return [
        np.sqrt(np.einsum("ab,lbc,ac->la", root[at, at], x, root[at, at]).clip(0))
        for x, at in zip(covariances(mode), structure.slices, strict=True)
    ]
