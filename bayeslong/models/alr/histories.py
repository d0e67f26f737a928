"""The histories that some visits may have had, where states or a subject's effect are unseen."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayeslong._options import enforce_limit
from bayeslong._typing import Array, Indices, Mask
from bayeslong.models.alr.history import History
from bayeslong.models.alr.series import StateSeries, unique_rows
from bayeslong.models.alr.states import UNKNOWN

#: The grid of a standardised effect reaches this far from zero, and has at most this many points.
_GRID_END, _MAX_POINTS = 6.5, 1025
#: The most information that one visit holds about an effect on its logits.
_VISIT_INFORMATION = 0.5


def grid_points(sd: float, visits: int) -> int:
    """How many points integrate an effect out of the likelihood of so many `visits`.

    They lie at most one conditional standard deviation apart, at which the trapezoid rule errs by
    under 1e-8. The number rises in steps, so that nearby values of `sd` share a grid.
    """
    intervals = 2 * _GRID_END * np.sqrt(1 + _VISIT_INFORMATION * visits * sd**2)
    return min(int(np.ceil(2 ** (np.ceil(3 * np.log2(intervals)) / 3))) + 1, _MAX_POINTS)


def effect_grid(points: int) -> tuple[Array, Array]:
    """Evenly spaced values of a standard normal effect, and their probabilities."""
    values = np.linspace(-_GRID_END, _GRID_END, points) * (points > 1)
    density = np.exp(-(values**2) / 2)
    return values, density / density.sum()


def _absorbed_in(history: History, unseen: Indices) -> Indices:
    """The state, if any, that absorbed each history at a missed visit."""
    if not history.states.absorbing:
        return np.full(len(unseen), UNKNOWN)
    return np.where(history.states.absorbs[unseen[:, -1]], unseen[:, -1], UNKNOWN)


@dataclass(frozen=True)
class Histories:
    """The nodes and edges over which `forward` sums, in the order of the sorted `rows`.

    Histories that leave the same memory share a node. Where nothing is unseen, each row has one
    node and one edge.

    Attributes
    ----------
    owners
        The position of each node's row among `rows`.
    unseen
        Each node's memory of the missed visits alone.
    absorbed_in
        The state that absorbed it at a missed visit, or `UNKNOWN`.
    effects
        Its standardised effect, if there is a grid of those.
    initial
        Its probability, if its row does not continue from the one before; otherwise zero.
    sources, states, targets
        The node that each edge leaves, its state, and the node that it reaches or -1.
    """

    rows: Indices
    owners: Indices
    unseen: Indices
    absorbed_in: Indices
    effects: Array | None
    initial: Array
    sources: Indices
    states: Indices
    targets: Indices

    @classmethod
    def of(
        cls,
        history: History,
        series: StateSeries,
        rows: Indices,
        continues: Mask,
        possible: Mask,
        points: int = 1,
    ) -> "Histories":
        """Follow each run of `rows`, where a row `continues` from the one before, visit by visit.

        `possible` says which states each visit can give; its last row serves all later visits.
        """
        codes, visits = series.codes[rows], series.panel.visits[rows]
        goes_on, (values, probabilities) = np.append(continues[1:], False), effect_grid(points)
        owners = np.flatnonzero(~continues).repeat(points)
        point, unseen = np.arange(len(owners)) % points, history.initial(len(owners))
        initial, count, nodes, edges = probabilities[point], 0, [], []
        while True:
            absorbed_in = _absorbed_in(history, unseen)
            nodes.append((owners, point, unseen, absorbed_in))
            certain = np.where(codes[owners] == UNKNOWN, absorbed_in, codes[owners])
            open_to = certain[:, None] == np.arange(len(history.states))
            free = certain == UNKNOWN
            open_to[free] = possible[visits[owners[free]].clip(max=len(possible) - 1)]
            sources, states = np.nonzero(open_to)
            targets, missed = np.full(len(sources), -1), codes[owners[sources]] == UNKNOWN
            edges.append((count + sources, states, targets))
            count += len(owners)
            # If a series goes on after a seen visit, it was not absorbed at a missed one.
            onward = goes_on[owners[sources]] & (missed | (absorbed_in[sources] == UNKNOWN))
            if not onward.any():
                break
            size = (count + onward.sum()) * (10 + unseen.shape[1] + 3 * len(history.states))
            remedy = "Use fewer lags or rows, or cut the series at their longest gaps."
            enforce_limit("DESIGN_CELLS", size, "The size of the histories to sum over", remedy)
            parents, remembered = sources[onward], np.where(missed, states, UNKNOWN)[onward]
            owners, point = owners[parents], point[parents]
            unseen = history.advance(unseen[parents], visits[owners], remembered)
            distinct, numbers = unique_rows(np.column_stack([owners, point, unseen]))
            targets[onward] = count + numbers
            owners, point, unseen = owners[distinct] + 1, point[distinct], unseen[distinct]
        owners, point, unseen, absorbed_in = map(np.concatenate, zip(*nodes, strict=True))
        sources, states, targets = map(np.concatenate, zip(*edges, strict=True))
        order = np.argsort(owners, kind="stable")
        renumbered = np.append(np.argsort(order, kind="stable"), -1)
        by_source = np.argsort(renumbered[sources], kind="stable")
        return cls(
            rows,
            owners[order],
            unseen[order],
            absorbed_in[order],
            values[point[order]] if points > 1 else None,
            np.append(initial, np.zeros(count - len(initial)))[order],
            renumbered[sources[by_source]],
            states[by_source],
            renumbered[targets[by_source]],
        )

    @cached_property
    def certain(self) -> bool:
        """Whether each row's history is known, so that there is nothing to sum over."""
        return len(self.owners) == len(self.rows) and bool((self.initial == 1).all())

    @cached_property
    def links(self) -> tuple[Array, Indices, Indices, Indices]:
        """The arguments of `forward` after the probabilities of the edges."""
        starts = np.searchsorted(self.owners[self.sources], np.arange(len(self.rows) + 1))
        return self.initial, starts, self.sources, self.targets

    def memory(self, history: History, series: StateSeries) -> Indices:
        """Each node's whole memory, of the seen visits and the missed ones."""
        seen = history.recall(series.panel, series.codes, self.rows)
        return history.merged(seen[self.owners], self.unseen)
