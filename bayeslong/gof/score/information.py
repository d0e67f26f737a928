"""Each row's expected information, as a sum of products of scores over the support.

The cost is linear in the rows, and does not grow with the size of the counts.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import scipy
from scipy import special

from bayeslong._typing import Array, Indices
from bayeslong.engine.pointwise import BLOCK, Pointwise, row_blocks
from bayeslong.families.fitted import FamilyDistribution
from bayeslong.families.likelihood import Likelihood

#: A support of more values than this is integrated, on as many nodes.
_NODES = 256
#: The values at each end of a wide support that are still summed one by one.
_EDGE = 30
#: The step of the linear predictor at which many rows' information is tabulated.
_STEP = 0.01
#: Each tail that is left out holds less than exp(-36), which is lost beside one.
_TAIL = 36.0
#: Gauss-Hermite points over the quantiles of a continuous response.
_POINTS = 20


def support_range(likelihood: Likelihood, trials: Any, eta: Any, d: Any) -> tuple[Array, Array]:
    """Each row's first and last count that can be told from nothing in double precision."""
    return likelihood.family.count_range(trials, likelihood.inverse_link(mean=eta), d, _TAIL)


def _inside(distance: Array) -> Array:
    """A smooth step from 0 at an end of the support to 1 at `_EDGE` values from it."""
    return special.ndtr((distance - _EDGE / 2) / 1.6)


def _wide_nodes(low: Array, high: Array, trials: Array) -> tuple[Array, Array]:
    """Nodes and weights that stand for the integers from `low` to `high`, of those up to `trials`.

    Away from the ends of the support a sum of smooth terms equals their integral, which the
    trapezoid rule gives almost exactly on a log (or logit) scale.
    """
    ends = np.maximum(low, 2.0), np.minimum(high, trials - 2.0)
    first, last = (np.log(y) - np.log1p(-y / trials) for y in ends)
    odds = np.exp(first + (last - first) * np.linspace(0, 1, _NODES))
    y = odds / (1 + odds / trials)
    weights = (
        (last - first) / (_NODES - 1) * y * (1 - y / trials) * _inside(y) * _inside(trials - y)
    )
    near = np.arange(_EDGE, dtype=float) + np.zeros_like(low)
    nodes, shares = [y, near], [weights, 1 - _inside(near)]
    if np.isfinite(trials).all():
        nodes, shares = [*nodes, trials - near], [*shares, shares[1]]
    return np.hstack(nodes), np.hstack(shares)


def _node_blocks(low: Array, high: Array, trials: Array) -> Iterator[tuple[Indices, Array, Any]]:
    """Rows of like width, with the nodes and weights of a sum over their supports."""
    width = high - low + 1
    sizes = np.where(width > 32, 16 * np.ceil(np.minimum(width, _NODES + 1) / 16), width)
    for size in np.unique(sizes).astype(int):
        alike = np.flatnonzero(sizes == size)
        for block in row_blocks(len(alike), BLOCK // size):
            rows = alike[block]
            if size > _NODES:
                yield rows, *_wide_nodes(low[rows, None], high[rows, None], trials[rows, None])
            else:
                y = low[rows, None] + np.arange(size)
                yield rows, np.minimum(y, high[rows, None]), y <= high[rows, None]


def summed_information(
    likelihood: Likelihood,
    density: Pointwise,
    names: Sequence[str],
    parameters: Mapping[str, Array],
) -> Array:
    """E[s_a s_b] for each pair of `names`, one column a row.

    `parameters` holds each row's ``trials``, ``mean`` and ``d``; `likelihood` sets the tails.
    """
    low, high = support_range(likelihood, parameters["trials"], parameters["mean"], parameters["d"])
    support = likelihood.family.support
    trials = np.broadcast_to(support.highest(parameters["trials"]), low.shape)
    pairs = list(combinations_with_replacement(range(len(names)), 2))
    totals = np.empty((len(pairs), len(low)))
    for rows, y, weights in _node_blocks(low, high, trials):
        y, weights = np.maximum(y, support.low), weights * (y >= support.low)
        columns = {name: values[rows, None] for name, values in parameters.items()}
        with np.errstate(all="ignore"):
            logp, *scores = density.derivatives([(), *((x,) for x in names)], y=y, **columns)
            mass = weights * np.exp(logp)
            for k, (a, b) in enumerate(pairs):
                totals[k, rows] = np.sum(mass * scores[a] * scores[b], axis=1, where=mass > 0)
    return totals


def _summed(likelihood: Likelihood, trials: Any, eta: Array, d: Any) -> Array:
    parameters = dict(
        zip(("trials", "mean", "d"), np.broadcast_arrays(trials, eta, d), strict=True)
    )
    return summed_information(likelihood, likelihood.natural_density, ("mean", "d"), parameters)


def _tabulated(likelihood: Likelihood, trials: float, eta: Array, d: float) -> Array | None:
    """The information of rows that differ only in their sorted `eta`, if a table saves work."""
    size = int((eta[-1] - eta[0]) / _STEP) + 8
    if np.isfinite(likelihood.valid).any() or 2 * size > len(eta):
        return None
    grid = eta[0] + _STEP * (np.arange(size) - 3)
    mean, cross, of_dispersion = _summed(likelihood, trials, grid, d)
    with np.errstate(all="ignore"):
        table = np.array(
            [np.log(mean), cross / np.sqrt(mean * of_dispersion), np.log(of_dispersion)]
        )
    if not np.isfinite(table).all():
        return None
    mean, correlation, of_dispersion = scipy.interpolate.CubicSpline(grid, table, axis=1)(eta)
    return np.array(
        [np.exp(mean), correlation * np.exp((mean + of_dispersion) / 2), np.exp(of_dispersion)]
    )


def _discrete(likelihood: Likelihood, trials: Array, eta: Array, d: Array) -> Array:
    order = np.lexsort((eta, d, trials))
    trials, eta, d = trials[order], eta[order], d[order]
    new_group = np.r_[True, (np.diff(trials) != 0) | (np.diff(d) != 0)]
    distinct = new_group | np.r_[True, np.diff(eta) != 0]
    trials, eta, d = trials[distinct], eta[distinct], d[distinct]
    starts = np.r_[np.flatnonzero(new_group[distinct]), len(eta)]
    totals, pending = np.empty((3, len(eta))), np.ones(len(eta), bool)
    for group in np.flatnonzero(np.diff(starts) > 500):
        rows = slice(starts[group], starts[group + 1])
        table = _tabulated(likelihood, trials[rows.start], eta[rows], d[rows.start])
        if table is not None:
            totals[:, rows], pending[rows] = table, False
    if pending.any():
        totals[:, pending] = _summed(likelihood, trials[pending], eta[pending], d[pending])
    information = np.empty((3, len(order)))
    information[:, order] = totals[:, np.cumsum(distinct) - 1]
    return information


def _continuous(likelihood: Likelihood, eta: Array, d: Array) -> Array:
    """E[s_a s_b] for each pair of ``mean`` and ``d``, by quadrature over each row's quantiles."""
    family, totals = likelihood.family, np.empty((3, len(eta)))
    z, weights = special.roots_hermitenorm(_POINTS)
    inside = np.nextafter(family.support.high, 0.0)
    for rows in row_blocks(len(eta), BLOCK // _POINTS):
        values = {"trials": 1.0, "mean": eta[rows, None], "d": d[rows, None]}
        mu = likelihood.inverse_link(**values)
        y = FamilyDistribution(family, 1.0, mu, values["d"]).quantile(special.ndtr(z))
        y = np.clip(y, family.support.low + 1e-300, inside)
        scores = likelihood.natural_density.derivatives([("mean",), ("d",)], y=y, **values)
        totals[:, rows] = [(a * b) @ weights for a, b in combinations_with_replacement(scores, 2)]
    return totals / weights.sum()


def _of_scale(likelihood: Likelihood, d: Array) -> Array:
    """The information on a dispersion that is a scale, which the mean does not affect."""
    values, inverse = np.unique(d, return_inverse=True)
    eta = likelihood.link.apply(np.sqrt(values))  # any mean would do; this one loses no digits
    return _continuous(likelihood, eta, values)[-1, inverse]


def row_information(
    likelihood: Likelihood, trials: Any, eta: Array, d: Any
) -> dict[tuple[str, str], Array]:
    """Each row's information on its linear predictor and, if the family has one, on `d`."""
    family = likelihood.family
    trials, eta, d = np.broadcast_arrays(trials, eta, d)
    pairs = list(combinations_with_replacement(likelihood.parts, 2))
    totals: Any
    if family.dispersion_is_scale:
        weights = likelihood.weight(trials, mean=eta, dispersion=np.log(d))
        totals = weights, np.zeros(len(eta)), _of_scale(likelihood, d)
    elif family.orthogonal and not family.dispersion:
        totals = [likelihood.weight(trials, mean=eta)]
    elif family.discrete:
        totals = _discrete(likelihood, trials, eta, d)
    else:
        totals = _continuous(likelihood, eta, d)
    return dict(zip(pairs, totals[: len(pairs)], strict=True))
