"""Whether the likelihood has a maximum.

It has none exactly when some predictor x'b that is not constant never falls as the response rises.
Scaling such a b, with a phi that bends to match, makes no row less likely and some more likely.
"""

from collections.abc import Mapping

import numpy as np
import scipy

from bayeslong._typing import Array, Indices
from bayeslong.errors import EstimationError

# Predictors have a root mean square of about one; this is the linear program's own tolerance.
_SLACK = 1e-7


class NoMaximum(EstimationError):
    """The covariates order the responses perfectly."""


def orders(matrix: Array, y: Array) -> bool:
    """Whether a combination of the centred columns of `matrix` orders `y`, ties allowed.

    A linear program looks for one that orders some pairs of rows. The pairs that it gets most wrong
    are added, until it gets none wrong or there is no such combination.
    """
    size = matrix.shape[1]
    if not size:
        return False
    order = np.argsort(y, kind="stable")
    x, y = matrix[order], y[order]
    starts = np.flatnonzero(np.append(True, np.diff(y) > 0))
    ends, trend = np.append(starts[1:], len(y)), (y - y.mean()) @ x / (len(y) * y.std())
    later = np.unique(np.linspace(0, len(starts) - 2, 20 * size).astype(int)) + 1
    pairs = x[starts[later] - 1] - x[starts[later]]
    while True:
        solution = scipy.optimize.linprog(-trend, pairs, np.zeros(len(pairs)), bounds=(-1, 1))
        if solution.x is None or -solution.fun < _SLACK:
            return False
        eta = x @ solution.x
        falls = np.maximum.reduceat(eta, starts)[:-1] - np.minimum.reduceat(eta, starts)[1:]
        wrong = np.flatnonzero(falls > 2 * max(_SLACK, (pairs @ solution.x).max()))
        if not len(wrong):
            return True
        added = [
            x[starts[k] + eta[starts[k] : ends[k]].argmax()]
            - x[ends[k] + eta[ends[k] : ends[k + 1]].argmin()]
            for k in wrong[np.argsort(-falls[wrong])[: 20 * size]]
        ]
        pairs = np.vstack([pairs, added])


def culprits(matrix: Array, y: Array, terms: Mapping[str, Indices]) -> list[str]:
    """Terms, by their columns of `matrix`, that together order `y`, with none to spare."""
    needed = dict(terms)
    for name in reversed(list(terms)):
        rest = [k for term, columns in needed.items() if term != name for k in columns]
        if rest and orders(np.linalg.qr(matrix[:, rest])[0] * np.sqrt(len(y)), y):
            del needed[name]
    return list(needed)
