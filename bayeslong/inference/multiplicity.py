"""P-values and intervals that hold for a family of contrasts at once."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy
from scipy import special

from bayeslong._options import enforce_limit
from bayeslong._typing import Array
from bayeslong.engine.linalg import triangular_root
from bayeslong.inference.intervals import t_multiplier, t_pvalue
from bayeslong.inference.uncertainty import Moments

#: Each adjustment, as a sentence names it.
ADJUSTMENTS = {
    "none": "no adjustment",
    "tukey": "Tukey's method",
    "holm": "Holm's method (with Bonferroni's intervals)",
    "bonferroni": "Bonferroni's method",
    "mvt": "the multivariate t distribution",
}
#: The integral of the multivariate t has 2 to this power points for each contrast. With many
#: contrasts it has fewer, so that its work stays near the second power.
_LOG2_POINTS, _LOG2_WORK = 12, 21
#: The search for a quantile gains about a digit of the level in each round.
_MOST_ROUNDS, _TOLERANCE = 10, 1e-6
#: Past these degrees of freedom, Student's t is the normal distribution to eight digits.
_NORMAL_DF = 1e9

#: The chance that the largest of some absolute t statistics exceeds a value, on some df.
Tail = Callable[[float, float], float]


class LargestT:
    """The largest absolute value of a multivariate t, whose correlation is ``root @ root.T``.

    The chance that any of m statistics exceeds c is m P(|T| > c) E[1/S], where S counts those that
    do, given that a random one does (Owen, Maximov and Chertkov 2019). So a small p-value keeps
    its relative accuracy, and the correlation may be singular. The points are Sobol's, seeded.
    """

    def __init__(self, root: Array) -> None:
        size = len(root)
        remedy = "Use adjust='holm', or for all pairs 'tukey'."
        enforce_limit("DRAW_CELLS", size**3, "The cube of the number of contrasts", remedy)
        root = triangular_root(root / np.linalg.norm(root, axis=1, keepdims=True))
        blocks = int(np.ceil(np.log2(size)))
        each = int(np.clip(_LOG2_WORK - 2 * blocks, 4, _LOG2_POINTS))
        points = scipy.stats.qmc.Sobol(root.shape[1] + 2, seed=0).random_base2(blocks + each)
        points = points.clip(1e-12, 1 - 1e-12).reshape(2**blocks, 2**each, -1)[:size]
        self._tail, self._spread = points[0, :, 0], points[0, :, 1]
        # Block k holds the other statistics' residuals, given statistic k.
        self._correlation, normal = (
            (root @ root.T)[:, None],
            special.ndtri(points[..., 2:]) @ root.T,
        )
        self._residuals = normal - np.einsum("knk->kn", normal)[..., None] * self._correlation

    def pvalue(self, c: float, df: float) -> float:
        """The chance that it exceeds `c`."""
        df = min(df, _NORMAL_DF)
        one_side = special.stdtr(df, -c)
        given = -special.stdtrit(df, np.maximum(self._tail * one_side, 1e-300))
        scale = np.sqrt((df + given**2) / special.chdtri(df + 1, self._spread))
        t = given[:, None] * self._correlation + scale[:, None] * self._residuals
        exceeding = np.maximum((np.abs(t) >= c).sum(axis=2), 1)
        return float(2 * one_side * len(t) * np.mean(1 / exceeding))


def _largest_pair(means: float, t: float, df: float) -> float:
    """The chance that the largest t of all pairs of so many `means` exceeds `t` (Tukey 1953)."""
    return float(scipy.stats.studentized_range.sf(np.sqrt(2) * t, means, df))


def _quantile(tail: Tail, alpha: float, df: float, size: int) -> float:
    """Where the `tail` of the largest of `size` statistics is `alpha`.

    The tail is that of one statistic times an effective number of tests, which changes slowly.
    """
    level = alpha / size
    for _ in range(_MOST_ROUNDS):
        ratio = alpha / tail(t_multiplier(df, level), df)
        level = float(np.clip(level * ratio, alpha / size, alpha))
        if abs(ratio - 1) < _TOLERANCE:
            break
    return t_multiplier(df, level)


def _holm(pvalues: Array) -> Array:
    order = np.argsort(pvalues)
    adjusted = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1))
    return adjusted[np.argsort(order)]


def adjusted(method: str, statistic: Array, family: Moments, alpha: float) -> tuple[Array, Array]:
    """The p-value of each `statistic` in one `family`, and the multiplier of its interval."""
    df, size = family.df, len(statistic)
    alone = t_pvalue(statistic, df)
    if method == "none" or size == 1:
        return alone, t_multiplier(df, alpha)
    bonferroni = np.minimum(size * alone, 1.0)
    if method in ("bonferroni", "holm"):
        pvalues = bonferroni if method == "bonferroni" else np.minimum(_holm(alone), 1.0)
        return pvalues, t_multiplier(df, alpha / size)
    distinct, inverse = np.unique(np.round(df, 6), return_inverse=True)
    if method == "tukey":
        tail: Tail = partial(_largest_pair, (1 + np.sqrt(1 + 8 * size)) / 2)
    else:
        tail = LargestT(family.root).pvalue
    pvalues = np.array([tail(*pair) for pair in zip(np.abs(statistic), df, strict=True)])
    multipliers = np.array([_quantile(tail, alpha, x, size) for x in distinct])
    return np.clip(pvalues, alone, bonferroni), multipliers[inverse]


def simultaneous_limits(draws: Array, alpha: float) -> tuple[Array, Array]:
    """Limits within which all the columns of `draws` lie at once (Besag et al. 1995)."""
    ranks = draws.argsort(axis=0).argsort(axis=0)
    depths = np.minimum(ranks, len(draws) - 1 - ranks).min(axis=1)
    depth, ordered = int(np.quantile(depths, alpha, method="lower")), np.sort(draws, axis=0)
    return ordered[depth], ordered[-1 - depth]
