"""Tests in which some parameters cannot be negative (Self and Liang 1987; Silvapulle 1995)."""

from collections.abc import Sequence

import numpy as np
import scipy

from bayeslong._typing import Array
from bayeslong.errors import EstimationError
from bayeslong.gof.score.efficient import EfficientScore
from bayeslong.nested.pair import NestedPair


def mixture_weights(bounded: int, information: Array | None = None) -> Array:
    """The null probabilities that 0, 1, ... of the `bounded` parameters are estimated above zero.

    For two they follow from their efficient `information`. Otherwise they are those of independent
    parameters, which is conservative when the scores are positively correlated.
    """
    if bounded != 2 or information is None:
        return scipy.stats.binom.pmf(np.arange(bounded + 1), bounded, 0.5)
    correlation = information[0, 1] / np.sqrt(information[0, 0] * information[1, 1])
    both = np.arccos(np.clip(correlation, -1, 1)) / (2 * np.pi)
    return np.array([0.5 - both, 0.5, both])


def boundary_weights(pair: NestedPair) -> Array:
    """`mixture_weights` for the parts and the variances that the larger model adds."""
    parts = pair.embedding.added_parts
    bounded, information = len(parts) + pair.embedding.variances, None
    if bounded == 2 and pair.nesting.independent_rows:
        intercept = np.ones((len(pair.smaller.model.y), 1))
        try:
            information = pair.smaller.scores(parts).test(dict.fromkeys(parts, intercept)).variance
        except EstimationError:
            information = None
    return mixture_weights(bounded, information)


def mixture_pvalue(statistic: float, df: Sequence[float], weights: Array) -> float:
    """The upper tail of a mixture of chi-squares. One on zero df is a point mass at zero."""
    if statistic <= 0:
        return 1.0
    return float(weights @ [scipy.stats.chi2.sf(statistic, k) if k else 0.0 for k in df])


def bounded_score(efficient: EfficientScore, bounded: int) -> EfficientScore:
    """The efficient score of the last `bounded` parameters, given the other tested ones."""
    return EfficientScore.of(efficient.score, efficient.variance, bounded)


def one_sided_statistic(efficient: EfficientScore, bounded: int) -> float:
    """The score statistic, when the last `bounded` parameters cannot be negative.

    It is the usual statistic of the others, plus the squared length of the scoring step of the
    bounded ones once that is projected on the positive orthant.
    """
    if not bounded or np.isinf(efficient.chi2):
        return efficient.chi2
    last = bounded_score(efficient, bounded)
    cholesky = np.linalg.cholesky(last.variance)
    step, _ = scipy.optimize.nnls(cholesky.T, np.linalg.solve(cholesky, last.score))
    free = slice(len(efficient.score) - bounded)
    score, variance = efficient.score[free], efficient.variance[free, free]
    return float(score @ np.linalg.solve(variance, score) + step @ last.variance @ step)
