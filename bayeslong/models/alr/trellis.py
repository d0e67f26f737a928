"""Exact sums over the paths that subjects may take, by the forward algorithm."""

import numpy as np

from bayeslong._options import enforce_limit
from bayeslong._typing import Array, Indices
from bayeslong.models.alr.future import FutureVisits
from bayeslong.models.alr.series import unique_rows
from bayeslong.models.alr.states import UNKNOWN, StateSpace

#: Paths are counted no further than this, far past any limit, so that refusing them is quick.
_MAX_COUNTED_STEPS, _MAX_REPORTED_PATHS = 200_000, 10**18


def path_count(states: StateSpace, steps: int) -> int:
    """The number of paths of `steps` visits, each ending early if it is absorbed."""
    transient = len(states.transient)
    return transient**steps + len(states.absorbing) * sum(transient**k for k in range(steps))


def all_paths(states: StateSpace, steps: int) -> Indices:
    """Every path in the order of the states, padded with `UNKNOWN` after absorption."""
    remedy = "Take fewer visits, or for a path test use window=3."
    count = min(path_count(states, min(steps, _MAX_COUNTED_STEPS)), _MAX_REPORTED_PATHS)
    enforce_limit("PATHS", count, f"The number of paths of {steps} visits", remedy)
    enforce_limit("DESIGN_CELLS", count * steps, "Paths times visits", remedy)
    paths = np.empty((1, 0), dtype=np.intp)
    for _ in range(steps):
        branches = np.where(states.absorbs[paths].any(axis=1), 1, len(states))
        latest = np.arange(branches.sum()) - (np.cumsum(branches) - branches).repeat(branches)
        latest = np.where(branches.repeat(branches) == 1, UNKNOWN, latest)
        paths = np.column_stack([paths.repeat(branches, axis=0), latest])
    return paths


class Trellis:
    """The nodes that future visits can come to: a unit and a memory at each step.

    Paths that lead to the same memory share a node, so the number of nodes does not multiply.

    Attributes
    ----------
    transitions
        The transition out of each node.
    units, stages
        The unit of each node, and the nodes of each step.
    children
        Shaped (nodes, states): the node that each state leads to, or -1 if none follows.
    """

    def __init__(self, future: FutureVisits) -> None:
        process, length = future.process, future.covariate_rows.shape[1]
        self.future, transient = future, process.states.transient
        units = np.flatnonzero(future.absorbed_in == UNKNOWN)
        memory, nodes, children = future.memory[units], [], []
        self.stages: list[slice] = []
        for step in range(length):
            begin = self.stages[-1].stop if step else 0
            self.stages.append(slice(begin, begin + len(units)))
            visits = future.visits[units] + step
            nodes.append((units, visits, memory, future.covariate_rows[units, step]))
            children.append(np.full((len(units), len(process.states)), -1))
            if step + 1 == length:
                break
            size = (begin + len(units) * (1 + len(transient))) * (8 + memory.shape[1])
            remedy = "Take fewer visits, subjects or lags."
            enforce_limit("DESIGN_CELLS", size, "The size of the histories to follow", remedy)
            parents = np.arange(len(units)).repeat(len(transient))
            memory = process.history.advance(
                memory[parents], visits[parents], np.tile(transient, len(units))
            )
            examples, numbers = unique_rows(np.column_stack([units[parents], memory]))
            children[-1][:, transient] = self.stages[-1].stop + numbers.reshape(-1, len(transient))
            units, memory = units[parents[examples]], memory[examples]
        self.units, visits, memory, covariate_rows = map(np.concatenate, zip(*nodes, strict=True))
        self.children = np.concatenate(children)
        effects = None if future.effects is None else future.effects[self.units]
        covariates = future.covariates[covariate_rows]
        self.transitions = process.transitions(visits, memory, covariates, effects)

    def joint_probabilities(self, params: Array) -> Array:
        """The probability of coming to each node and going on to each state."""
        joint = self.transitions.probabilities(params)
        for before, stage in zip(self.stages, self.stages[1:], strict=False):
            onward = self.children[before] >= 0
            arrivals = self.children[before][onward] - stage.start
            joint[stage] *= np.bincount(arrivals, joint[before][onward])[:, None]
        return joint

    def occupancy(self, params: Array) -> Array:
        """The probability of each state at each step, shaped (units, steps, states)."""
        states, joint = self.future.process.states, self.joint_probabilities(params)
        shares = np.zeros((*self.future.covariate_rows.shape, len(states)))
        for step, stage in enumerate(self.stages):
            for state, column in enumerate(joint[stage].T):
                shares[:, step, state] = np.bincount(self.units[stage], column, len(shares))
        absorbs = states.absorbs[:-1]
        shares[:, :, absorbs] = np.cumsum(shares[:, :, absorbs], axis=1)
        return shares + (self.future.absorbed_in[:, None] == np.arange(len(states)))[:, None]

    def edges(self, paths: Indices) -> Indices:
        """Each path's transitions, as positions in the flattened (nodes, states) probabilities.

        They are shaped (steps, units at risk, paths), and are -1 once a path has ended.
        """
        count, states = self.stages[0].stop, self.children.shape[1]
        remedy = "Take fewer visits or subjects, or for a path test use window=3."
        what = "Ten times the distinct subjects, times their paths and visits,"
        enforce_limit("DESIGN_CELLS", 10 * count * paths.size, what, remedy)
        edges = np.empty((paths.shape[1], count, len(paths)), dtype=np.intp)
        nodes = np.arange(count)[:, None]
        for step, codes in enumerate(paths.T):
            edges[step] = np.where(codes == UNKNOWN, -1, nodes * states + codes)
            nodes = self.children.ravel()[edges[step]]
        return edges

    def undetermined_share(self, params: Array) -> Array:
        """For each unit, an upper bound on the probability of a transition with no estimate."""
        risk = self.joint_probabilities(params).sum(axis=1) * self.transitions.undetermined
        return np.bincount(self.units, risk, len(self.future.absorbed_in)).clip(0, 1)


def path_probabilities(probabilities: Array, edges: Indices) -> Array:
    """The probability of each path, from those of the nodes' transitions and its `edges`."""
    return np.append(probabilities, 1.0)[edges].prod(axis=0)
