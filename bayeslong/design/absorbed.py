"""The designs of an ordinal model, whose thresholds take the place of some columns."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayeslong._messages import listing
from bayeslong._typing import Array, Indices
from bayeslong.design import rank
from bayeslong.design.matrix import Design
from bayeslong.design.table import Table


class AbsorbedDesign(Design):
    """A design that is coded with its intercept, and then loses the columns that others span.

    Attributes
    ----------
    shift
        S, such that ``matrix @ transform + others @ S`` is orthogonal to the others' columns.
    """

    shift = np.empty((0, 0))

    def learn(self, table: Table, others: Array | None = None) -> Array:
        """Without `others`, only the constant is lost, and the columns are not centred."""
        matrix = super().learn(table)
        beside = np.ones((len(table), 1)) if others is None else others
        first, factor = beside.shape[1], rank.triangle(np.hstack([beside, matrix]))
        free = np.r_[np.arange(first), first + self.free]
        lost = np.setdiff1d(free, free[rank.independent(factor[:, free])]) - first
        if worth_a_note := [self.names[k] for k in lost if self.names[k] != "Intercept"]:
            self.notes.append(
                f"Dropped, because the thresholds span them: {listing(worth_a_note)}."
            )
        kept = np.setdiff1d(np.arange(len(self.names)), lost)
        self._keep(kept)
        lead = 0 if others is None else first
        blocks = [lead + block.penalised for block in self.blocks if len(block.penalised)]
        columns = np.r_[np.arange(lead), first + kept]
        joint = rank.orthonormalizer(factor[:, columns], len(table), blocks)
        self.transform, self.shift = joint[lead:, lead:], joint[:lead, lead:]
        return np.asfortranarray(matrix[:, kept])

    def _keep(self, kept: Indices) -> None:
        def renumbered(columns: Indices) -> Indices:
            return np.flatnonzero(np.isin(kept, columns))

        self.names = [self.names[k] for k in kept]
        self.terms = {term: new for term, x in self.terms.items() if len(new := renumbered(x))}
        self.blocks = [
            replace(block, columns=new, penalised=renumbered(block.penalised))
            for block in self.blocks
            if len(new := renumbered(block.columns))
        ]

    def state(self) -> dict[str, Any]:
        return super().state() | {"shift": self.shift}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.shift = state["shift"]
