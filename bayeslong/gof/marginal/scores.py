"""Each subject's score in a mixed model, and the information, over the free coordinates."""

from functools import partial

import numpy as np

from bayeslong._typing import Array, Indices
from bayeslong.errors import EstimationError
from bayeslong.gof.marginal.expectations import MarginalLaw, central_differences
from bayeslong.inference.sandwich import cluster_totals
from bayeslong.random_effects.marginal_likelihood import MarginalLikelihood
from bayeslong.random_effects.modes import ConditionalMode
from bayeslong.random_effects.optimization import observed_information
from bayeslong.random_effects.quadrature import nodes

#: Quadrature points along each axis, by the number of effects of a level.
POINTS = {1: 15, 2: 7, 3: 5}


def _marginal(law: MarginalLaw) -> MarginalLikelihood:
    model = law.model
    return MarginalLikelihood(model.likelihood, model.arrays(), model.rows.random_design)


def _mode(marginal: MarginalLikelihood, point: Array) -> ConditionalMode:
    if (mode := marginal.mode(point)) is None:
        raise EstimationError("The likelihood is not finite near this fit. Simplify the model.")
    return mode


def _laplace_terms(marginal: MarginalLikelihood, subjects: Indices, point: Array) -> Array:
    """Each subject's term of Laplace's approximation."""
    mode = _mode(marginal, point)
    owners, factor = np.empty(len(mode.u), np.intp), mode.precision.sparse
    owners[marginal.random_design.index] = subjects[:, None]
    pivots = np.r_[factor.diagonal, factor.pattern.square(factor.values).diagonal()]
    by_effect = mode.u**2 / 2 + np.log(pivots)
    return np.bincount(subjects, mode.logp) - np.bincount(owners, by_effect, subjects.max() + 1)


def by_laplace(law: MarginalLaw) -> tuple[Array, Array]:
    """From Laplace's approximation, for nested factors. It is exact for a linear mixed model."""
    marginal, rows = _marginal(law), law.model.rows
    marginal(law.point)
    by_rows = marginal.offset_gradient[: len(rows.subjects), None] * rows.working["mean"]
    terms = partial(_laplace_terms, marginal, rows.subjects)
    others = central_differences(terms, law.point, law.other_steps)
    scores = np.column_stack([cluster_totals(by_rows, rows.subjects), *others])
    return scores, observed_information(marginal, law.point, 1)[np.ix_(law.free, law.free)]


def _conditional_scores(marginal: MarginalLikelihood, point: Array) -> Array:
    """Each level's score: the mean, given its responses, of its score at known effects."""
    mode, design, likelihood = _mode(marginal, point), marginal.random_design, marginal.likelihood
    (factor,), names, (a, b) = design.factors, likelihood.predictors, design.positions
    targets = [names.index(design.predictors[k]) for k in design.targets]

    def terms(eta: Array) -> list[Array]:
        return [*marginal.density.derivatives(eta, [(), *zip(names)]).values()]

    total, by_rows = np.zeros(factor.levels), np.zeros((len(names), len(factor.codes)))
    scores = np.zeros((factor.levels, marginal.size))
    for displacement, mass, derivatives in nodes(mode, terms, POINTS[factor.width]):
        weighted = np.where(mass[factor.codes] > 0, mass[factor.codes] * derivatives, 0.0)
        by_effects = cluster_totals(design.columns * weighted[targets].T, factor.codes)
        u = (mode.u + displacement).reshape(factor.levels, -1)
        scores[:, marginal.cholesky_entries] += by_effects[:, a] * u[:, b]
        total, by_rows = total + mass, by_rows + weighted
    for name, score in zip(names, by_rows, strict=True):
        own = cluster_totals(marginal.arrays.matrices[name] * score[:, None], factor.codes)
        scores[:, marginal.slices[likelihood.part_of(name)]] += own
    return scores / total[:, None]


def by_quadrature(law: MarginalLaw) -> tuple[Array, Array]:
    """From adaptive quadrature, for one factor with as few effects as `POINTS` lists."""
    marginal = _marginal(law)
    with np.errstate(all="ignore"):
        scores = _conditional_scores(marginal, law.point)
        rises = [
            (_conditional_scores(marginal, law.point + move) - scores).sum(axis=0) / move.sum()
            for move in np.diag(law.steps)[law.free]
        ]
    hessian = np.array(rises)[:, law.free]
    return scores[:, law.free], -(hessian + hessian.T) / 2
