"""The statistics that a transition model's posterior predictive checks compare."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from bayeslong._typing import Array, Indices, Mask
from bayeslong.models.alr.states import UNKNOWN

if TYPE_CHECKING:
    from bayeslong.models.alr.model import ALR

#: A check lists this many kinds of transition at most: the commonest.
_MAX_TRANSITIONS = 20


def transition_discrepancies(model: "ALR") -> dict[str, Callable[[Array], float]]:
    """The count of each kind of transition, and how often a state is that of an earlier visit."""
    series, states = model.rows.series, model.process.states
    rows = model.rows.modelled[model.rows.caller_order]
    visits = series.panel.visits[rows]

    def earlier(lag: int) -> Indices:
        return series.codes[np.maximum(rows - lag, 0)]

    def count(among: Mask, target: Any, y: Array) -> float:
        return float(np.count_nonzero((y == target) & among))

    statistics: dict[str, Callable[[Array], float]] = {}
    later, size = (visits > 0) & (earlier(1) != UNKNOWN), len(states)
    counts = np.bincount((earlier(1) * size + series.codes[rows])[later], minlength=size**2)
    kinds = [k for k in np.argsort(-counts, kind="stable") if not states.absorbs[k // size]]
    for kind in sorted(kinds[:_MAX_TRANSITIONS]):
        source, target = divmod(int(kind), size)
        if (among := later & (earlier(1) == source)).any():
            name = f"transitions {states.text([source, target], ' to ')}"
            statistics[name] = partial(count, among, states.values[target])
    for lag in (2, 3):
        seen = later & (visits >= lag) & (earlier(lag) != UNKNOWN)
        if (among := seen & (earlier(lag) != earlier(1))).any():
            name = f"returns to the state {lag} visits before"
            statistics[name] = partial(count, among, states.values[earlier(lag)])
    return statistics
