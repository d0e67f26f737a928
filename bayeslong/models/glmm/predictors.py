"""Predicting the effects: conditional modes, best predictors and best linear predictors."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from bayeslong._checks import choose
from bayeslong._typing import Array
from bayeslong.errors import OptionError
from bayeslong.families.support import COUNTS
from bayeslong.inference.estimate import Estimate
from bayeslong.random_effects.design import gather
from bayeslong.random_effects.marginal_likelihood import MarginalLikelihood, gauss_hermite
from bayeslong.random_effects.model import MixedModel
from bayeslong.random_effects.modes import ConditionalMode, RowDerivatives

KINDS = ("mode", "best", "eblp")
#: Quadrature points along each axis, by the number of effects of a level.
_POINTS = {1: 41, 2: 15, 3: 7, 4: 5}


def covariances(mode: ConditionalMode) -> list[Array]:
    """For each factor, the conditional covariance of each level's u, shaped (levels, q, q)."""
    random_design = mode.precision.design.random_design
    inverse, places, found = (
        mode.precision.sparse.inverse(),
        random_design.pattern.pair_positions,
        [],
    )
    for factor, where in zip(random_design.factors, random_design.slices, strict=True):
        example = np.empty(factor.levels, np.intp)
        example[factor.codes] = np.arange(len(factor.codes))
        own = np.arange(where.start, where.stop)
        high, low = np.maximum.outer(own, own), np.minimum.outer(own, own)
        found.append(inverse[places[example][:, high * (high + 1) // 2 + low]])
    return found


def nodes(
    mode: ConditionalMode, density: RowDerivatives, points: int
) -> Iterator[tuple[Array, Array]]:
    """Adaptive quadrature over the levels of one factor: each node's u, and its masses.

    A level's masses add up to its likelihood, divided by Laplace's approximation to that.
    """
    design = mode.precision.design
    (factor,), index = design.random_design.factors, design.random_design.index
    root, top = np.linalg.cholesky(covariances(mode)[0]), mode.u.reshape(factor.levels, -1)
    peak = np.bincount(factor.codes, mode.logp, factor.levels) - 0.5 * (top**2).sum(axis=1)
    for pairs in product(zip(*gauss_hermite(points), strict=True), repeat=factor.width):
        node, weights = np.array(pairs).T
        move = np.einsum("lab,b->la", root, node)
        (logp,) = density(mode.eta + gather(design.scaled_columns, index, move.ravel()))
        u = top + move
        gain = np.bincount(factor.codes, logp, factor.levels) - peak
        gain += 0.5 * (node @ node - np.einsum("la,la->l", u, u))
        with np.errstate(over="ignore"):
            yield u, np.where(np.isfinite(gain), weights.prod() * np.exp(gain), 0.0)


def _conditional_mean(marginal: MarginalLikelihood, mode: ConditionalMode) -> Array:
    """E[u | y]: by quadrature for one factor, or else the mode with its second-order correction."""
    random_design, curvature = marginal.random_design, mode.precision
    if len(random_design.factors) > 1 or random_design.width not in _POINTS:
        (third,) = marginal.derivatives(("mean",) * 3)(mode.eta)
        return mode.u + curvature.solve(
            curvature.design.rmatvec(0.5 * curvature.at_rows[1] * third)
        )
    total, moment = np.zeros(random_design.factors[0].levels), np.zeros(1)
    for u, mass in nodes(mode, marginal.derivatives(()), _POINTS[random_design.width]):
        total, moment = total + mass, moment + mass[:, None] * u
    return (moment / total[:, None]).ravel()


def _best_linear(model: MixedModel, estimate: Estimate) -> Array:
    """Hansen's (2012) predictor of a random intercept, from the marginal moments of counts."""
    found, rows = model.likelihood, model.rows
    counts = found.family.support == COUNTS and found.link.name == "log" and not found.inflated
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
    marginal, point, mode = model.conditional_mode(estimate)
    return model.natural_effects(point, _conditional_mean(marginal, mode))


def standard_errors(model: MixedModel, estimate: Estimate) -> list[Array]:
    """The conditional standard deviation of each effect, with the parameters taken as known."""
    marginal, point, mode = model.conditional_mode(estimate)
    random_design = marginal.random_design
    root = model.components.basis @ random_design.root(point[marginal.cholesky_entries])
    return [
        np.sqrt(np.einsum("ab,lbc,ac->la", root[at, at], x, root[at, at]).clip(0))
        for x, at in zip(covariances(mode), random_design.slices, strict=True)
    ]
