"""How the path test pools subjects into rows, and paths into bins (Hansen 2012, section 3.3)."""

import heapq
from collections.abc import Sequence

import numpy as np

from bayeslong._typing import Array, Indices

#: Expected counts that agree to this many decimals are equal but for rounding.
_DECIMALS = 9
_ROUNDING = 10.0**-_DECIMALS
#: An expected count of zero is divided by as this.
SMALLEST_COUNT = 1e-300


def pool_rows(sizes: Sequence[int] | Indices, threshold: int) -> list[list[int]]:
    """The groups of each row: while the smallest has `threshold` or fewer, the two smallest join.

    Ties go to the row with the lowest group, and rows come in that order.
    """
    heap = [(int(size), group, [group]) for group, size in enumerate(sizes)]
    heapq.heapify(heap)
    while len(heap) > 1 and heap[0][0] <= threshold:
        a, b = heapq.heappop(heap), heapq.heappop(heap)
        heapq.heappush(heap, (a[0] + b[0], min(a[1], b[1]), a[2] + b[2]))
    return sorted(sorted(groups) for _, _, groups in heap)


def bin_columns(expected: Array, cutoff: float, min_last: float) -> list[Indices]:
    """The paths of each bin. From the likeliest path down, a bin closes on reaching `cutoff`.

    What is left is a bin of its own if it totals `min_last`, and otherwise joins the last bin.
    """
    # Rounding makes exact ties, such as the same transitions in another order, fall in path order.
    order = np.argsort(-np.round(expected, _DECIMALS), kind="stable")
    totals, ends, binned = np.cumsum(expected[order]), [0], 0.0
    while (end := max(int(np.searchsorted(totals, binned + cutoff - _ROUNDING)), ends[-1])) < len(
        order
    ):
        ends.append(end + 1)
        binned = totals[end]
    leftover = totals[-1] - binned
    own_bin = leftover >= min_last - _ROUNDING and leftover > 0
    return np.split(order, ends[1:] if own_bin else ends[1:-1])


def pearson(observed: Array, expected: Array) -> float:
    """Pearson's statistic. A bin that is neither expected nor observed adds nothing."""
    return float(((observed - expected) ** 2 / np.maximum(expected, SMALLEST_COUNT)).sum())
