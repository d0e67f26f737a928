"""Tables of discrete probabilities, a block of rows at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bayeslong._typing import Array, Indices
from bayeslong.families.likelihood import Distribution, likelihood

#: Probabilities held at a time, unless one row alone has more.
CELLS = 65_536


def log_mass(fitted: Distribution, y: Array) -> Array:
    """The log-probability of `y`, without structural zeros; minus infinity above the trials."""
    family = fitted.family
    bounded = family.support == "successes"
    mean = np.clip(fitted.mu, 1e-300, 1 - 1e-16 if bounded else np.inf)
    inside = np.minimum(y, fitted.trials) if bounded else y
    dispersion = np.log(np.maximum(fitted.d, 1e-300))
    density = likelihood(family.name, "identity").density
    values = density(y=inside, trials=fitted.trials, mean=mean, dispersion=dispersion)
    return np.where(y > inside, -np.inf, values) if bounded else values


def moments(fitted: Distribution) -> tuple[Array, Array]:
    """The mean and standard deviation of each row, without structural zeros."""
    found = likelihood(fitted.family.name, "identity")
    given = {"mean": fitted.mu, "dispersion": np.log(np.maximum(fitted.d, 1e-300))}
    variance = found.variance(trials=fitted.trials, **given)
    return found.expectation(trials=fitted.trials, **given), np.sqrt(np.maximum(variance, 0.0))


def extent(fitted: Distribution) -> tuple[Array, Array]:
    """For each row, the counts below and above which less than about 1e-12 is left."""
    mean, sd = moments(fitted)
    if fitted.family.name == "beta_binomial":  # which may have a peak at each end
        return np.zeros_like(mean), fitted.trials + np.zeros_like(mean)
    reach = 7.5 * sd + 10.0
    last = np.ceil(mean + reach + 30 * fitted.d * mean)  # the negative binomial's tail is geometric
    if fitted.family.support == "successes":
        last = np.minimum(last, fitted.trials)
    return np.maximum(np.floor(mean - reach), 0.0), last


def tables(
    fitted: Distribution, first: Array, last: Array, step: Any = 1.0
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
