"""Predicting the effects: conditional modes, best predictors and best linear predictors."""

import numpy as np

from bayeslong._options import choose
from bayeslong._typing import Array
from bayeslong.errors import OptionError
from bayeslong.inference.estimate import Estimate
from bayeslong.random_effects.marginal_likelihood import MarginalLikelihood
from bayeslong.random_effects.model import MixedModel
from bayeslong.random_effects.modes import ConditionalMode
from bayeslong.random_effects.quadrature import conditional_covariances, nodes

KINDS = ("mode", "best", "eblp")
#: Quadrature points along each axis, by the number of effects of a level.
_POINTS = {1: 41, 2: 15, 3: 7, 4: 5}
#: Enough to forget a start that is nearly right.
_METROPOLIS_STEPS = 30


def _conditional_mean(marginal: MarginalLikelihood, mode: ConditionalMode) -> Array:
    """E[u | y]: by quadrature for one factor, or else the mode with its second-order correction."""
    random_design, curvature = marginal.random_design, mode.precision
    if len(random_design.factors) > 1 or random_design.width not in _POINTS:
        density, covariance = marginal.density, curvature.at_rows[1]
        third = density.derivatives(mode.eta, density.third_order(density.moving))
        skew = [density.half_trace(third, name, covariance) for name in density.moving]
        return mode.u + curvature.solve(curvature.design.rmatvec(np.concatenate(skew)))
    levels = random_design.factors[0].levels
    total, moment = np.zeros((levels, 1)), np.zeros((levels, random_design.width))
    for node in nodes(mode, marginal.density.logp, _POINTS[random_design.width]):
        total += node.mass[:, None]
        moment += node.mass[:, None] * node.displacement.reshape(levels, -1)
    return mode.u + (moment / total).ravel()


def conditional_draw(
    marginal: MarginalLikelihood, mode: ConditionalMode, rng: np.random.Generator
) -> Array:
    """One u from its distribution given the responses.

    It is drawn from Laplace's approximation to that. With one factor, each level then takes some
    Metropolis steps towards the exact distribution.
    """
    design, sparse = mode.precision.design, mode.precision.sparse
    u = mode.u + sparse.deviation(rng.standard_normal(design.size))
    if len(design.random_design.factors) != 1:
        return u
    (factor,) = design.random_design.factors

    def log_density(u: Array) -> Array:
        (logp,) = marginal.density.logp(mode.eta + design.matvec(u - mode.u))
        squares = (u**2).reshape(factor.levels, -1).sum(axis=1)
        return np.fmax(np.bincount(factor.codes, logp) - squares / 2, -np.inf)

    current = log_density(u)
    for _ in range(_METROPOLIS_STEPS):
        proposal = u + sparse.deviation(rng.standard_normal(design.size))
        proposed = log_density(proposal)
        accepted = proposed > current - rng.exponential(size=factor.levels)
        u = np.where(accepted.repeat(factor.width), proposal, u)
        current = np.where(accepted, proposed, current)
    return u


def _best_linear(model: MixedModel, estimate: Estimate) -> Array:
    """Hansen's (2012) predictor of a random intercept, from the marginal moments of counts."""
    likelihood, rows = model.likelihood, model.rows
    counts = (
        likelihood.family.support.is_counts
        and likelihood.link.name == "log"
        and likelihood.plain
        and likelihood.family.orthogonal
    )
    if not counts or [*model.groups.effects.values()] != [["Intercept"]]:
        raise OptionError(
            "The eBLP needs one random intercept, with family='poisson' or 'negative_binomial', "
            "the log link and no zero part. Use 'best' or 'mode'."
        )
    ((codes, _),), given = rows.levels.values(), model.fixed_predictors(estimate, rows)
    variance = model.variance_parameters(estimate)[0] ** 2
    mean = np.exp(given["mean"] + variance / 2)
    share = 1 / (1 + np.exp(given.get("dispersion", -np.inf) + variance) * mean)
    share = share if rows.weights is None else share * rows.weights
    residuals, sizes = (np.bincount(codes, share * x) for x in (model.y - mean, mean))
    return (variance * residuals / (1 + np.expm1(variance) * sizes))[:, None]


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
        for x, at in zip(conditional_covariances(mode), random_design.slices, strict=True)
    ]
