"""A few tilts that stand for those of many rows.

Every moment of a tilted density is an analytic function of the tilt, with no singularity within
pi / (the range of y) of the real line. Chebyshev interpolation on panels of about that width gives
it to a dozen digits or so, and so the integrals cost the same for any number of rows.
"""

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev
from scipy import sparse

from bayeslong._typing import Array

ORDER = 16
POINTS = chebyshev.chebpts1(ORDER)
_LAGRANGE = np.linalg.inv(chebyshev.chebvander(POINTS, ORDER - 1))

#: A panel's width, times the range of y.
_WIDTH = 4.0
#: Up to this many rows, interpolating costs more than it saves.
_FEW = 200


class TiltNodes:
    """The tilts `eta` at which to evaluate, for rows with the tilts `rows`.

    Rows in a crowded panel are interpolated, and each of the others is its own node. `span` is the
    range of the response.
    """

    def __init__(self, rows: Array, span: float) -> None:
        self.eta, self._matrix = rows, None
        if len(rows) <= _FEW:
            return
        scaled = rows * (span / _WIDTH)
        codes, panels = pd.factorize(np.floor(scaled))
        crowded = np.bincount(codes) > ORDER
        shared = crowded[codes]
        grid = (panels[crowded, None] + (POINTS + 1) / 2).ravel() * (_WIDTH / span)
        self.eta = np.r_[grid, rows[~shared]]
        sizes = np.where(shared, ORDER, 1)
        starts, among = np.r_[0, sizes.cumsum()], np.repeat(shared, sizes)
        first = np.where(
            shared, ORDER * (crowded.cumsum() - 1)[codes], len(grid) + (~shared).cumsum() - 1
        )
        columns = np.repeat(first - starts[:-1], sizes) + np.arange(starts[-1])
        within = 2 * (scaled - panels[codes])[shared] - 1
        values = np.ones(starts[-1])
        values[among] = (chebyshev.chebvander(within, ORDER - 1) @ _LAGRANGE).ravel()
        self._matrix = sparse.csr_array((values, columns, starts), (len(rows), len(self.eta)))

    def spread(self, values: Array) -> Array:
        """A function of the tilt at each row, from its values at the nodes."""
        return values if self._matrix is None else self._matrix @ values

    def gather(self, weights: Array) -> Array:
        """Weights of the nodes that give the same sums as these weights of the rows."""
        return weights if self._matrix is None else self._matrix.T @ weights
