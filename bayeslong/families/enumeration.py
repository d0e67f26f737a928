"""Tables of discrete probabilities, a block of rows at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bayeslong._typing import Array, Indices
from bayeslong.families.fitted import FamilyDistribution

#: Probabilities held at a time, unless one row alone has more.
CELLS = 65_536
#: Each tail beyond `count_range` holds less than exp(-28), or about 1e-12.
_TAIL = 28.0


def log_mass(fitted: FamilyDistribution, y: Array) -> Array:
    """The log-probability of `y`, without structural zeros; minus infinity above the trials."""
    family = fitted.family
    inside = np.minimum(y, fitted.trials) if family.support.has_trials else y
    mu, d = family.clipped(fitted.mu, 1e-300), np.maximum(fitted.d, 1e-300)
    values = family.log_density(y=inside, index=fitted.index, mu=mu, d=d)
    return np.where(y > inside, -np.inf, values) if family.support.has_trials else values


def count_range(fitted: FamilyDistribution) -> tuple[Array, Array]:
    """Each row's first and last count that matters, without structural zeros."""
    return fitted.family.count_range(fitted.index, fitted.mu, fitted.d, _TAIL)


def tables(
    fitted: FamilyDistribution, first: Array, last: Array, step: Any = 1.0
) -> Iterator[tuple[Indices, Array, Array]]:
    """Blocks of rows, with their counts from `first` to `last` and the probabilities of those.

    Rows of about one length go together, and the shorter are padded with a probability of zero.
    """
    step = np.broadcast_to(step, first.shape)
    lengths = ((last - first) // step).astype(np.intp) + 1
    order = np.argsort(-lengths, kind="stable")
    start = 0
    while start < len(order):
        width = lengths[order[start]]
        rows = order[start : start + max(CELLS // width, 1)]
        start += len(rows)
        shared = not first[rows].any() and bool((step[rows] == 1).all())
        places = np.arange(width, dtype=float)[None, :]
        counts = places if shared else first[rows, None] + step[rows, None] * places
        mass = np.exp(log_mass(fitted.take((rows, None)), counts))
        yield rows, counts, np.where(places < lengths[rows, None], mass, 0.0)
