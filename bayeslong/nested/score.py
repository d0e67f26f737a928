"""The score statistic of two nested models, for which only the smaller is fitted."""

import numpy as np

from bayeslong.core import estimation
from bayeslong.engine.newton import ridge
from bayeslong.gof.score.efficient import EfficientScore
from bayeslong.nested import boundary
from bayeslong.nested.pair import NestedPair
from bayeslong.nested.statistic import Statistic


def _rowwise_score(pair: NestedPair) -> Statistic:
    """From the scores and the expected information of independent rows."""
    larger, embedding, columns = pair.larger.model, pair.embedding, pair.nesting.columns()
    subspaces, n = embedding.linear_subspaces("score"), len(larger.y)
    tested = {part: columns[part].matrix @ x.added for part, x in subspaces.items() if x.added.size}
    # A constant dispersion or share of zeros cannot be negative, and such parts go last. A part
    # with covariates has a two-sided test.
    two_sided = pair.parts_with_covariates
    bounded = [part for part in embedding.added_parts if part not in two_sided]
    for part in [*two_sided, *bounded]:
        multiplier = np.exp(columns[part].offset + np.zeros(n))[:, None]
        unpenalised = columns[part].matrix[:, larger.designs[part].free]
        tested[part] = multiplier if part in bounded else multiplier * unpenalised
    null_order = np.argsort(np.arange(n)[embedding.row_order])
    scores = pair.smaller.scores(embedding.added_parts)
    efficient = scores.test({part: x[null_order] for part, x in tested.items()})
    information = boundary.bounded_score(efficient, 2).variance if len(bounded) == 2 else None
    weights = boundary.mixture_weights(len(bounded), information)
    value = boundary.one_sided_statistic(efficient, len(bounded))
    return Statistic(value, len(efficient.score), weights)


def _objective_score(pair: NestedPair) -> Statistic:
    """From the gradient and curvature of the larger model's log-likelihood at the null fit."""
    subspace = pair.embedding.joint_subspace(pair.larger.model.layout, "score")
    null_fit, layout = pair.smaller.fit, pair.smaller.model.layout
    estimate, df = null_fit.estimate, subspace.added.shape[1]
    coefficients = layout.working(estimate.finite[: len(layout.names)])
    estimated = np.ones(len(coefficients), bool)
    for part in pair.nesting.fixed_parts(null_fit, pair.embedding):
        estimated[layout.slices[part]] = False
    point = subspace.basis @ coefficients + subspace.origin
    directions = np.hstack([subspace.basis[:, estimated], subspace.added])
    at_null = pair.nesting.null_evaluation(null_fit, point, directions)
    penalty = np.r_[estimation.penalty_diagonal(layout, estimate)[estimated], np.zeros(df)]
    at_null += ridge(np.r_[coefficients[estimated], np.zeros(df)], penalty)
    return Statistic(EfficientScore.of(at_null.gradient, at_null.curvature(), df).chi2, df)


def score(pair: NestedPair) -> Statistic:
    """The larger model's efficient score at the smaller's estimate (Rao 1948)."""
    return _rowwise_score(pair) if pair.nesting.independent_rows else _objective_score(pair)
