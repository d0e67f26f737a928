"""A sparse Cholesky factor, and the entries of the inverse on its pattern (Takahashi et al. 1973).

The first `head` columns are stored sparsely, each with its diagonal first. What their elimination
leaves of the others, the Schur complement, is stored after them as a dense square for LAPACK. One
grouping factor gives a block-diagonal head and no tail, nested ones give no fill, and crossed ones
leave all but the largest factor in the tail.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from bayeslong._options import enforce_limit
from bayeslong._typing import Array, Indices
from bayeslong.engine.kernels import kernel
from bayeslong.random_effects.density import as_blocks


@kernel
def _analyse(pointers: Indices, below: Indices, first: int) -> tuple[Indices, Indices]:
    """The pattern of each column of the factor, up to the first that is worth keeping dense."""
    size = len(pointers) - 1
    starts, rows = np.zeros(size + 1, np.intp), np.empty(2 * size + len(below), np.intp)
    child, sibling, seen = np.full(size, -1), np.full(size, -1), np.full(size, -1)
    for j in range(size):
        end = starts[j]
        if end + size > len(rows):
            rows = np.concatenate((rows, np.empty(len(rows), np.intp)))
        rows[end], seen[j] = j, j
        end += 1
        for p in range(pointers[j], pointers[j + 1]):
            rows[end], seen[below[p]] = below[p], j
            end += 1
        k = child[j]
        while k >= 0:
            for p in range(starts[k] + 1, starts[k + 1]):
                if seen[rows[p]] != j:
                    row, place = rows[p], end
                    while rows[place - 1] > row:
                        rows[place] = rows[place - 1]
                        place -= 1
                    rows[place], seen[row] = row, j
                    end += 1
            k = sibling[k]
        count = end - starts[j]
        if j >= first and count > 16 and 6 * count > size - j:
            return starts[: j + 1], rows[: starts[j]]
        starts[j + 1] = end
        if count > 1:
            parent = rows[starts[j] + 1]
            sibling[j], child[parent] = child[parent], j
    return starts, rows[: starts[size]]


@kernel
def _locate(index: Indices, starts: Indices, rows: Indices, size: int) -> Indices:
    """Where each pair of a row's effects meets in the stored triangle."""
    head, (count, width) = len(starts) - 1, index.shape
    places = np.empty((width * (width + 1) // 2, count), np.intp)
    for i in range(count):
        pair = 0
        for a in range(width):
            for b in range(a + 1):
                row, column = max(index[i, a], index[i, b]), min(index[i, a], index[i, b])
                if column >= head:
                    places[pair, i] = starts[head] + (column - head) * (size - head) + row - head
                else:
                    low, high = starts[column], starts[column + 1] - 1
                    while low < high:
                        middle = (low + high) // 2
                        low, high = (middle + 1, high) if rows[middle] < row else (low, middle)
                    places[pair, i] = low
                pair += 1
    return places


@kernel
def _eliminate(
    scaled_columns: Array,
    second_derivative: Array,
    targets: Indices,
    places: Indices,
    starts: Indices,
    rows: Indices,
    size: int,
) -> tuple[Array, float]:
    """Form H, factor its head, and give that with the head's share of log|H|, NaN on failure."""
    head = len(starts) - 1
    tail = size - head
    values = np.zeros(starts[head] + tail * tail)
    for j in range(size):
        values[starts[j] if j < head else starts[head] + (j - head) * (tail + 1)] = 1.0
    pair = 0
    for a in range(scaled_columns.shape[1]):
        for b in range(a + 1):
            second, place, total = second_derivative[targets[a], targets[b]], 0, 0.0
            for i in range(len(scaled_columns)):  # a run of one level's rows is summed first
                if places[pair, i] != place:
                    values[place] -= total
                    place, total = places[pair, i], 0.0
                total += second[i] * scaled_columns[i, a] * scaled_columns[i, b]
            values[place] -= total
            pair += 1
    logdet = 0.0
    for j in range(head):
        if not values[starts[j]] > 0:
            return values, np.nan
        logdet += np.log(values[starts[j]])
        pivot, end = np.sqrt(values[starts[j]]), starts[j + 1]
        for p in range(starts[j], end):
            values[p] /= pivot
        for p in range(starts[j] + 1, end):
            column = rows[p]
            if column >= head:
                origin = starts[head] + (column - head) * tail - head
                for r in range(p, end):
                    values[origin + rows[r]] -= values[p] * values[r]
            else:
                place = starts[column]
                for r in range(p, end):
                    while rows[place] != rows[r]:
                        place += 1
                    values[place] -= values[p] * values[r]
    return values, logdet


@kernel
def _forward(values: Array, starts: Indices, rows: Indices, x: Array) -> None:
    for j in range(len(starts) - 1):
        for c in range(x.shape[1]):
            x[j, c] /= values[starts[j]]
        for p in range(starts[j] + 1, starts[j + 1]):
            for c in range(x.shape[1]):
                x[rows[p], c] -= values[p] * x[j, c]


@kernel
def _backward(values: Array, starts: Indices, rows: Indices, x: Array) -> None:
    for j in range(len(starts) - 2, -1, -1):
        for p in range(starts[j] + 1, starts[j + 1]):
            for c in range(x.shape[1]):
                x[j, c] -= values[p] * x[rows[p], c]
        for c in range(x.shape[1]):
            x[j, c] /= values[starts[j]]


@kernel
def _invert(values: Array, starts: Indices, rows: Indices, size: int, inverse: Array) -> None:
    """Fill in the head of `inverse`, which is zero, from its tail."""
    head = len(starts) - 1
    for j in range(head - 1, -1, -1):
        pivot, end = values[starts[j]], starts[j + 1]
        total = 1.0 / pivot
        for p in range(starts[j] + 1, end):
            column = rows[p]
            origin = starts[head] + (column - head) * (size - head) - head
            place = starts[min(column, head)]
            for r in range(p, end):
                if column >= head:
                    place = origin + rows[r]
                else:
                    while rows[place] != rows[r]:
                        place += 1
                inverse[p] -= inverse[place] * values[r]
                if r > p:
                    inverse[r] -= inverse[place] * values[p]
            inverse[p] /= pivot
            total -= inverse[p] * values[p]
        inverse[starts[j]] = total / pivot


@kernel
def _at_rows(
    inverse: Array, places: Indices, scaled_columns: Array, targets: Indices, predictors: int
) -> tuple[Array, Array]:
    count, width = scaled_columns.shape
    products = np.zeros((predictors, width, count))
    covariance = np.zeros((predictors, predictors, count))
    for a in range(width):
        for b in range(width):
            high, low = max(a, b), min(a, b)
            place, product = places[high * (high + 1) // 2 + low], products[targets[b], a]
            for i in range(count):
                product[i] += inverse[place[i]] * scaled_columns[i, b]
        for k in range(predictors):
            product, total = products[k, a], covariance[targets[a], k]
            for i in range(count):
                total[i] += product[i] * scaled_columns[i, a]
    return products, covariance


def _below_diagonal(index: Indices, size: int) -> tuple[Indices, Indices]:
    """The pairs of effects that share a row: where each column starts, and the rows in it."""
    if index.shape[1] < 2:
        return np.zeros(size + 1, np.intp), np.empty(0, np.intp)
    left, right = np.triu_indices(index.shape[1], 1)
    ends = index[:, left].ravel(), index[:, right].ravel()
    marks = np.ones(len(ends[0]), bool)
    lower = sparse.csc_array((marks, (np.maximum(*ends), np.minimum(*ends))), (size, size))
    lower.sum_duplicates()
    return lower.indptr.astype(np.intp), lower.indices.astype(np.intp)


class SparsityPattern:
    """The entries of the factor of H = I + A'WA, where row i of A is zero outside ``index[i]``.

    Each column of `index` enters the predictor that `targets` gives. The `size` effects are
    eliminated in order, and the `first` of them always sparsely.
    """

    def __init__(self, index: Indices, targets: Indices, size: int, first: int) -> None:
        self.targets = targets
        self.size, (self.starts, self.rows) = size, _analyse(*_below_diagonal(index, size), first)
        self.head = len(self.starts) - 1
        self.tail = size - self.head
        remedy = "Pool the levels of the second largest grouping factor, or fit fewer of them."
        enforce_limit("DESIGN_CELLS", self.tail**2, "The square of crossed effects", remedy)
        self.pair_positions = _locate(index, self.starts, self.rows, size)

    def square(self, values: Array) -> Array:
        """The tail of `values`, as a view that LAPACK can write to."""
        return values[self.starts[-1] :].reshape(self.tail, self.tail).T


class SparseCholesky:
    """The factor of I - A'WA, for second derivatives W. `logdet` is NaN unless that is definite."""

    def __init__(
        self, pattern: SparsityPattern, scaled_columns: Array, second_derivative: Array
    ) -> None:
        self.pattern, self.scaled_columns = pattern, scaled_columns
        self.values, self.logdet = _eliminate(
            scaled_columns,
            as_blocks(second_derivative),
            pattern.targets,
            pattern.pair_positions,
            pattern.starts,
            pattern.rows,
            pattern.size,
        )
        if pattern.tail and np.isfinite(self.logdet):
            square, failed = lapack.dpotrf(pattern.square(self.values), 1, 0, 1)
            self.logdet += np.nan if failed else 2 * np.log(square.diagonal()).sum()

    @property
    def diagonal(self) -> Array:
        """That of the factor's head."""
        return self.values[self.pattern.starts[:-1]]

    def solve(self, right: Array) -> Array:
        """The inverse times a vector or a matrix."""
        pattern, result = self.pattern, np.array(right, order="C")
        x = result if result.ndim == 2 else result[:, None]
        _forward(self.values, pattern.starts, pattern.rows, x)
        if pattern.tail and x.size:
            x[pattern.head :] = lapack.dpotrs(pattern.square(self.values), x[pattern.head :], 1)[0]
        _backward(self.values, pattern.starts, pattern.rows, x)
        return result

    def deviation(self, normals: Array) -> Array:
        """A vector whose covariance is the inverse, given one of standard `normals`."""
        pattern, x = self.pattern, normals[:, None].copy()
        if pattern.tail:
            x[pattern.head :] = lapack.dtrtrs(pattern.square(self.values), x[pattern.head :], 1, 1)[
                0
            ]
        _backward(self.values, pattern.starts, pattern.rows, x)
        return x[:, 0]

    def inverse(self) -> Array:
        """The entries of the inverse, stored like those of the factor."""
        pattern, inverse = self.pattern, np.zeros(len(self.values))
        if pattern.tail:
            pattern.square(inverse)[:] = pattern.square(self.values)
            lapack.dpotri(pattern.square(inverse), 1, 1)
        _invert(self.values, pattern.starts, pattern.rows, pattern.size, inverse)
        return inverse

    def at_rows(self) -> tuple[Array, Array]:
        """For each row a of A, the inverse times a at that row's effects; and A H^-1 A'.

        They are shaped (predictors, width, rows) and (predictors, predictors, rows).
        """
        places, targets = self.pattern.pair_positions, self.pattern.targets
        predictors = targets.max(initial=0) + 1
        return _at_rows(self.inverse(), places, self.scaled_columns, targets, predictors)
