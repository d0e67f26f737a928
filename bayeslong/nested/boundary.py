"""Tests in which some parameters cannot be negative (Self and Liang 1987; Silvapulle 1995)."""

from collections.abc import Sequence

import numpy as np
import scipy

from bayeslong._typing import Array
from bayeslong.gof.score.efficient import Efficient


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


def mixture_pvalue(statistic: float, df: Sequence[float], weights: Array) -> float:
    """The upper tail of a mixture of chi-squares, of which one on no df is zero."""
    if statistic <= 0:
        return 1.0
    return float(weights @ [scipy.stats.chi2.sf(statistic, k) if k else 0.0 for k in df])


def given_the_rest(found: Efficient, bounded: int) -> Efficient:
    """The efficient score of the last `bounded` parameters, given the others."""
    return Efficient.of(found.score, found.variance, bounded)


def one_sided(found: Efficient, bounded: int) -> float:
    """The score statistic, when the last `bounded` parameters can only rise."""
    if not bounded or np.isinf(found.chi2):
        return found.chi2
    last = given_the_rest(found, bounded)
    root = np.linalg.cholesky(last.variance)
    step, _ = scipy.optimize.nnls(root.T, np.linalg.solve(root, last.score))
    free = slice(len(found.score) - bounded)
    rest = found.score[free] @ np.linalg.solve(found.variance[free, free], found.score[free])
    return float(rest + step @ last.variance @ step)
