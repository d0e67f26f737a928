"""The forward algorithm (Baum and others 1970), as a PyTensor operation.

Each visit has one node for every history that it may have had. An edge leaves a node by one state,
and reaches a node of the next visit, or none (-1) if that visit does not depend on it.
"""

from collections.abc import Sequence

import numpy as np

from bayeslong._typing import Array, Indices, Tensor
from bayeslong.engine.kernels import KernelOp, kernel


@kernel
def forward(
    chances: Array, initial: Array, starts: Indices, sources: Indices, targets: Indices
) -> tuple[Array, Array]:
    """Each visit's likelihood, and each node's probability, given what was seen before the visit.

    `chances` are the probabilities of the edges, of which each visit's begin at `starts`. `initial`
    holds the probabilities of the nodes that no edge reaches, and is zero at the others.
    """
    likelihoods, weights = np.zeros(len(starts) - 1), initial.copy()
    for visit in range(len(likelihoods)):
        for edge in range(starts[visit], starts[visit + 1]):
            likelihoods[visit] += weights[sources[edge]] * chances[edge]
        for edge in range(starts[visit], starts[visit + 1]):
            if targets[edge] >= 0:
                weights[targets[edge]] += (
                    weights[sources[edge]] * chances[edge] / likelihoods[visit]
                )
    return likelihoods, weights


@kernel
def _backward(
    chances: Array,
    starts: Indices,
    sources: Indices,
    targets: Indices,
    likelihoods: Array,
    weights: Array,
    by_likelihoods: Array,
    by_weights: Array,
) -> tuple[Array, Array]:
    """The cotangents of `chances` and of `initial`, from those of the results of `forward`."""
    by_chances, by_weights = np.zeros(len(chances)), by_weights.copy()
    for visit in range(len(likelihoods) - 1, -1, -1):
        by_total, total = by_likelihoods[visit], likelihoods[visit]
        for edge in range(starts[visit], starts[visit + 1]):
            if targets[edge] >= 0:
                share = weights[sources[edge]] * chances[edge] / total
                by_total -= by_weights[targets[edge]] * share / total
        for edge in range(starts[visit], starts[visit + 1]):
            by_flow = by_total + (by_weights[targets[edge]] / total if targets[edge] >= 0 else 0.0)
            by_chances[edge] = by_flow * weights[sources[edge]]
            by_weights[sources[edge]] += by_flow * chances[edge]
    return by_chances, by_weights


class _Backward(KernelOp):
    loop, ndims = staticmethod(_backward), (1, 1)


class Forward(KernelOp):
    """`forward`, with its gradient."""

    loop, ndims = staticmethod(forward), (1, 1)

    def reverse(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> Sequence[Tensor]:
        chances, _, *edges = inputs
        return _Backward()(chances, *edges, *outputs, *cotangents, return_list=True)
