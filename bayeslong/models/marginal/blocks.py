"""Block-diagonal matrices with one block for each subject, in forms that are quick to apply."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayeslong._typing import Array, Indices
from bayeslong.engine.kernels import kernel

#: The forms of a `BlockDiagonal`.
IDENTITY, EXCHANGEABLE, MARKOV, BANDED, DENSE = range(5)
#: About this many rows of a design matrix stay in the CPU cache.
_CHUNK_ROWS = 4096


@kernel
def apply_blocks(
    values: Array, starts: Indices, form: Indices, entries: Array, offsets: Indices
) -> Array:
    """Multiply each subject's rows of `values` by its matrix, held as in `BlockDiagonal`."""
    out = values.copy()
    width = values.shape[1]
    for i in range(len(starts) - 1):
        first, end = starts[i], starts[i + 1]
        size = end - first
        if form[0] == EXCHANGEABLE:
            share, factor = entries[0] / (1.0 + (size - 1) * entries[0]), 1.0 / (1.0 - entries[0])
            for j in range(width):
                total = 0.0
                for t in range(first, end):
                    total += values[t, j]
                for t in range(first, end):
                    out[t, j] = (values[t, j] - share * total) * factor
        elif form[0] == MARKOV:
            for t in range(first + 1, end):
                rho = entries[t]
                factor = rho / (1.0 - rho * rho)
                for j in range(width):
                    out[t, j] += factor * (rho * values[t, j] - values[t - 1, j])
                    out[t - 1, j] += factor * (rho * values[t - 1, j] - values[t, j])
        elif form[0] == BANDED:
            pivots = np.ones(size)
            for t in range(first + 1, end):
                ratio = entries[t] / pivots[t - first - 1]
                pivots[t - first] = 1.0 - ratio * entries[t]
                for j in range(width):
                    out[t, j] -= ratio * out[t - 1, j]
            for t in range(end - 1, first - 1, -1):
                for j in range(width):
                    above = entries[t + 1] * out[t + 1, j] if t + 1 < end else 0.0
                    out[t, j] = (out[t, j] - above) / pivots[t - first]
        elif form[0] == DENSE:
            for t in range(size):
                for j in range(width):
                    total = 0.0
                    for u in range(size):
                        total += entries[offsets[i] + t * size + u] * values[first + u, j]
                    out[first + t, j] = total
    return out


class BlockDiagonal(NamedTuple):
    """A matrix for each subject, whose rows begin at `starts`.

    The meaning of `entries` depends on `form`:

    - EXCHANGEABLE: the one correlation. The matrix is the inverse correlation matrix.
    - MARKOV and BANDED: each row's correlation with the row before it. The matrix is the inverse
      correlation matrix of a Markov chain, or the inverse of a tridiagonal one.
    - DENSE: whole matrices, of which a subject's begins at its element of `offsets`.
    """

    starts: Indices
    form: Indices
    entries: Array
    offsets: Indices

    def __call__(self, values: Array) -> Array:
        columns = np.ascontiguousarray(values[:, None] if values.ndim == 1 else values)
        return apply_blocks(columns, *self).reshape(values.shape)

    def chunks(self) -> Iterator[tuple[slice, "BlockDiagonal"]]:
        """Runs of whole subjects with few enough rows to stay in the CPU cache."""
        cuts = np.searchsorted(self.starts, np.arange(0, self.starts[-1], _CHUNK_ROWS))
        for first, end in pairwise(np.unique(np.r_[cuts, len(self.starts) - 1])):
            rows = slice(self.starts[first], self.starts[end])
            entries = self.entries[rows] if self.form[0] in (MARKOV, BANDED) else self.entries
            starts = self.starts[first : end + 1] - rows.start
            yield rows, BlockDiagonal(starts, self.form, entries, self.offsets[first:end])
