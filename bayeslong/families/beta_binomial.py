"""SciPy's beta-binomial, with tail probabilities that need no Python loop over rows."""

from typing import Any

import numpy as np
from scipy import stats

from bayeslong._typing import Array

#: Probabilities summed at a time.
_TERMS = 200_000


class _BetaBinomial(type(stats.betabinom)):  # type: ignore[misc]
    def _cdf(self, x: Any, n: Any, a: Any, b: Any) -> Array:
        x, n, a, b = np.broadcast_arrays(np.atleast_1d(np.floor(x)), n, a, b)
        lengths = x.astype(np.intp) + 1
        cuts = np.flatnonzero(np.diff(np.cumsum(lengths) // _TERMS)) + 1
        totals = []
        for rows in np.split(np.arange(len(x)), cuts):
            starts = np.cumsum(lengths[rows]) - lengths[rows]
            owner = np.repeat(rows, lengths[rows])
            counts = np.arange(len(owner)) - np.repeat(starts, lengths[rows])
            totals.append(np.add.reduceat(self._pmf(counts, n[owner], a[owner], b[owner]), starts))
        return np.concatenate(totals)

    def _sf(self, x: Any, n: Any, a: Any, b: Any) -> Array:
        return self._cdf(n - np.floor(x) - 1, n, b, a)


beta_binomial = _BetaBinomial(name="betabinom")
