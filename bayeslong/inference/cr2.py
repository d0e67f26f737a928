"""The CR2 sandwich and its degrees of freedom (Bell and McCaffrey 2002).

Cluster i has derivatives D_i, residuals e_i and a working covariance V_i = R'R. With
M = (sum D_i' V_i^-1 D_i)^-1, the covariance of the coefficients is the sum of E_i e_i e_i' E_i',

    E_i = M D_i' V_i^-1 A_i,    A_i = R' [R (V_i - D_i M D_i') R']^(-1/2) R,

which is unbiased if the V_i are right. The root is that of the pseudo-inverse, and joint tests are
approximate Hotelling tests (Pustejovsky and Tipton 2018).

The code works in coordinates in which M and each V_i are the identity. There D_i is called W_i,
and E_i is called F_i'.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from bayeslong._messages import listing
from bayeslong._options import enforce_limit
from bayeslong._typing import Array, Indices
from bayeslong.engine.linalg import block_diagonal, inverse_root, triangular_root
from bayeslong.inference.cluster_blocks import ClusterBlocks
from bayeslong.inference.estimate import Estimate
from bayeslong.inference.sandwich import FULL_LEVERAGE
from bayeslong.inference.wald import z_test_advice

#: The ``df_method`` of an estimate whose degrees of freedom are `BellMcCaffrey`'s.
DF_METHOD = "Bell and McCaffrey"
#: A variance that is expected to be under this share of the true one is materially too small.
_SEEN_SHARE = 0.9
#: An expected variance under this share of the model-based one is zero.
_UNSEEN = 1e-10
#: Up to this many rows times coefficients squared, advice allows for how uneven the clusters are.
_ADVICE_COST = 300_000
#: About this many numbers are held at once while degrees of freedom are found.
_BATCH_CELLS = 2_000_000


def _transposed(stack: Array) -> Array:
    return stack.swapaxes(-1, -2)


class _SumOfSquares:
    """Collects rows x_i, and gives as few rows as have the same sum of x_i x_i'."""

    def __init__(self, width: int) -> None:
        self.rows, self.total = [np.empty((0, width))], np.zeros(())

    def add(self, stack: Array) -> None:
        """Add each matrix of `stack` as one row."""
        self.rows.append(stack.reshape(len(stack), -1))
        count, width = sum(map(len, self.rows)), self.rows[0].shape[1]
        what, remedy = "The number of cells that CR2's df need", "Use fewer terms."
        enforce_limit("DESIGN_CELLS", 8.0 * min(count, width) * width, what, remedy)
        if count > width:
            rows = np.vstack(self.rows)
            self.rows, self.total = self.rows[:1], self.total + rows.T @ rows

    def root(self) -> Array:
        rows = np.vstack(self.rows)
        if not self.total.ndim:
            return np.linalg.qr(rows, mode="r")
        factor, pivots, rank, _ = lapack.dpstrf(self.total + rows.T @ rows)
        return np.triu(factor[:rank])[:, np.argsort(pivots)]


@dataclass(frozen=True)
class BellMcCaffrey:
    """The mean and the variance of the sandwich, were the working covariances right.

    The clusters' terms F_i' e_i then have the covariances G_ij = delta_ij F_i'F_i - B_i'B_j, where
    B_i = W_i'F_i. The variance is a sum of squares of the G_ij. It is held as three stacks of
    matrices, each of which has the same sums of squares and products as the clusters' own.

    Attributes
    ----------
    model_root
        A root of M on the user's scale. The mean's coefficients are the first parameters.
    expectation
        That of the sandwich. It is the identity, unless a cluster determines a coefficient alone.
    own, loadings, overlaps
        The stacks that stand for the G_ii, the B_i and the B_i'B_i.
    """

    model_root: Array
    expectation: Array
    own: Array
    loadings: Array
    overlaps: Array

    @classmethod
    def of(cls, estimate: Estimate) -> "BellMcCaffrey":
        """What `with_cr2` left in `estimate`."""
        return cls(**estimate.extras["bell_mccaffrey"])

    @property
    def expected_shares(self) -> Array:
        """The expectation of each coefficient's estimated variance, over its true variance."""
        root = self.model_root
        return (root @ self.expectation * root).sum(axis=1) / (root**2).sum(axis=1)

    def _whitened(self, contrasts: Array) -> Array:
        return contrasts[:, : len(self.model_root)] @ self.model_root

    def _wishart_df(self, contrasts: Array) -> Array:
        """For each p-by-q matrix of standardised `contrasts`, the df that match total variance."""
        count, size, q = contrasts.shape

        def squared_traces(stack: Array) -> Array:
            """The sum over `stack` of tr(G)^2 + tr(G^2), where G is the contrasts' share."""
            shares = _transposed(contrasts)[:, None] @ stack @ contrasts[:, None]
            return (np.einsum("kiss->ki", shares) ** 2).sum(axis=1) + (shares**2).sum((1, 2, 3))

        loadings = (self.loadings @ contrasts[:, None]).reshape(count, -1, size * q)
        products = (_transposed(loadings) @ loadings).reshape(count, size, q, size, q)
        all_pairs = (products * (products + products.swapaxes(2, 4))).sum(axis=(1, 2, 3, 4))
        return q * (q + 1) / (all_pairs + squared_traces(self.own) - squared_traces(self.overlaps))

    def row_df(self, contrasts: Array) -> Array:
        """The df of each row alone: infinite outside the mean, and NaN if no cluster informs it."""
        rows = self._whitened(contrasts)
        model_based, expected = (rows**2).sum(axis=1), (rows @ self.expectation * rows).sum(axis=1)
        df = np.where(model_based == 0, np.inf, np.nan)
        informed = np.flatnonzero(expected > _UNSEEN * model_based)
        count = max(_BATCH_CELLS // max(self.loadings[:, 0].size, self.expectation.size), 1)
        for first in range(0, len(informed), count):
            some = informed[first : first + count]
            df[some] = self._wishart_df((rows[some] / np.sqrt(expected[some, None]))[..., None])
        return df

    def denominator_df(self, contrasts: Array) -> tuple[float, float]:
        """The df of the joint test of `contrasts`, and the factor that scales its F.

        Both are NaN if the clusters are too few to test so many contrasts at once.
        """
        rows = self._whitened(contrasts)
        if not rows.any():
            return np.inf, 1.0
        if not np.isfinite(rows).all():
            return np.nan, np.nan
        lengths = np.linalg.norm(rows, axis=1, keepdims=True)
        _, sizes, axes = np.linalg.svd(rows / np.where(lengths > 0, lengths, 1.0), False)
        axes = axes[sizes > _UNSEEN].T
        expected, rotation = np.linalg.eigh(axes.T @ self.expectation @ axes)
        if expected.min() < _UNSEEN:
            return np.nan, np.nan
        wishart = float(self._wishart_df((axes @ rotation / np.sqrt(expected))[None])[0])
        df = wishart - len(expected) + 1
        return (df, df / wishart) if df > 0 else (np.nan, np.nan)


def _whitened(blocks: Iterable[ClusterBlocks]) -> Iterator[tuple[Array, Array, Array]]:
    """Batches of R'^-1 D_i, of R'^-1 e_i as columns, and of R'."""
    for block in blocks:
        for derivatives, residuals, covariance in block.batches():
            factor = np.linalg.cholesky(covariance)
            inverse = np.linalg.inv(factor)
            yield inverse @ derivatives, inverse @ residuals[..., None], factor


def _adjusted(whitened: Array, factor: Array) -> Array:
    """F_i = P^+ O' W_i, where P^2 = I - W_i W_i', and O is the orthogonal polar factor of R R' P.

    This equals the definition, but never squares V_i, so rows of very unequal variance keep their
    digits, and the pseudo-inverse is decided by the leverages, which have no units.
    """
    leverages, axes = np.linalg.eigh(whitened @ _transposed(whitened))
    free = 1 - leverages > FULL_LEVERAGE
    roots = np.sqrt(np.where(free, 1 - leverages, 1.0))[:, None, :]
    left, _, right = np.linalg.svd(_transposed(factor) @ factor @ (axes * roots * free[:, None, :]))
    return (axes / roots * free[:, None, :]) @ (_transposed(left @ right) @ whitened)


def _understated(names: list[str], df: BellMcCaffrey) -> list[str]:
    """A sentence on the coefficients whose variance the residuals cannot show in full."""
    short = [names[k] for k in np.flatnonzero(df.expected_shares < _SEEN_SHARE)]
    if not short:
        return []
    return [
        f"The CR2 errors of {listing(short)} are too small: single "
        "clusters determine them in part, as when one cluster alone has some level of a factor. "
        "Do not report those errors, or use cov_type='model'."
    ]


def with_cr2(
    estimate: Estimate,
    transform: Array,
    blocks: Callable[[], Iterable[ClusterBlocks]],
    penalty: Array | None = None,
    *,
    adjust: bool = True,
) -> Estimate:
    """`estimate`, with CR2 errors and Bell and McCaffrey's df for the coefficients of its mean.

    The other parameters keep their errors, and are taken as uncorrelated with the mean.

    Parameters
    ----------
    transform
        The mean's coefficients, which are the first parameters, are `transform` times those by
        which `blocks` differentiates.
    blocks
        Gives every cluster once. It is called twice, so that they need not all be in memory.
    penalty
        The diagonal of the splines' penalty, which counts as in `Sandwich`.
    adjust
        False takes A_i as the identity, which gives the plain sandwich with these df.
    """
    size = len(transform)
    if not size or not np.isfinite(estimate.root[:size]).all():
        return estimate
    penalty = np.zeros(size) if penalty is None else penalty
    rows = (x.reshape(-1, size) for x, _, _ in _whitened(blocks()))
    model_root = inverse_root(sum((x.T @ x for x in rows), np.diag(penalty)))
    if model_root is None:
        return replace(estimate, root=estimate.root * np.nan)
    penalty_rows = np.sqrt(penalty)[:, None] * model_root
    terms, expectation = [penalty_rows], penalty_rows.T @ penalty_rows
    sums = [_SumOfSquares(size * size) for _ in range(3)]
    for derivatives, residuals, factor in _whitened(blocks()):
        whitened = derivatives @ model_root
        adjusted = _adjusted(whitened, factor) if adjust else whitened
        terms.append((_transposed(adjusted) @ residuals)[..., 0])
        loadings = _transposed(whitened) @ adjusted
        overlaps = _transposed(loadings) @ loadings
        own = _transposed(adjusted) @ adjusted - overlaps
        expectation += own.sum(axis=0)
        for total, stack in zip(sums, (own, loadings, overlaps), strict=True):
            total.add(stack)
    model_root, others = transform @ model_root, estimate.root[size:]
    stacks = (total.root().reshape(-1, size, size) for total in sums)
    df = BellMcCaffrey(model_root, expectation, *stacks)
    doubts = _understated(estimate.names, df) if adjust else []
    extras = {"df_method": DF_METHOD, "bell_mccaffrey": dict(vars(df))}
    mean_root = model_root @ triangular_root(np.vstack(terms).T)
    name, clusters = "CR2" if adjust else "robust", sum(map(len, terms[1:]))
    return replace(
        estimate,
        root=block_diagonal(mean_root, triangular_root(others)),
        errors=f"{name} sandwich, in {clusters:,} clusters",
        df_resid=None,
        extras=estimate.extras | extras,
    ).with_doubts(doubts)


def with_advice(
    estimate: Estimate,
    transform: Array,
    blocks: Callable[[], Iterable[ClusterBlocks]],
    penalty: Array | None,
    sizes: Indices,
    remedy: str = "fit(cov_type='cr2')",
) -> Estimate:
    """`estimate`, which has the plain sandwich, with advice of the `remedy` if z tests need it.

    The advice goes by the bias and the df of the worst coefficient. Where those would take long to
    find, it goes by the number of clusters, whose `sizes` are given. The rest is as in `with_cr2`.
    """
    size = len(transform)
    advice = z_test_advice(len(sizes) - 1, remedy)
    if sizes @ np.maximum(sizes, size * size) <= _ADVICE_COST:
        plain = with_cr2(estimate, transform, blocks, penalty, adjust=False)
        if plain.df_method is not None:
            moments = BellMcCaffrey.of(plain)
            df, shares = moments.row_df(np.eye(size)), moments.expected_shares
            judged = np.isfinite(df) & ~np.isin(estimate.names[:size], estimate.spline_names)
            if judged.any():
                worst = np.flatnonzero(judged)[(df * shares)[judged].argmin()]
                advice = z_test_advice(df[worst], remedy, shares[worst] ** -0.5)
    return estimate.with_advice(advice)
