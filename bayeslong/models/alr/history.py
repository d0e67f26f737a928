"""What a transition model keeps of earlier visits, and the design columns that it makes of that.

A subject's memory is a row of integers that holds all that its next state depends on: the codes
of its last few states, or Bonney's running sums. Visits are counted from 0 within each subject.
"""

from dataclasses import dataclass

import numpy as np

from bayeslong._typing import Array, Indices
from bayeslong.design.panel import Panel
from bayeslong.errors import DataError
from bayeslong.models.alr.states import UNKNOWN, StateSpace

HISTORY_TYPES = ("lags", "sum", "split", "each")


@dataclass(frozen=True)
class LagHistory:
    """The last `lags` states, oldest first, as dummies against the first transient state."""

    states: StateSpace
    lags: int

    @property
    def width(self) -> int:
        """The length of a memory."""
        return max(self.lags, 1)

    @property
    def depth(self) -> float:
        """How many earlier visits a memory depends on."""
        return self.width

    def initial(self, count: int) -> Indices:
        """The memories before a first visit."""
        return np.full((count, self.width), UNKNOWN)

    def recall(self, panel: Panel, codes: Indices, rows: Indices) -> Indices:
        """The memory before each of some sorted `rows`, given the state of every sorted row."""
        lags = np.arange(self.width, 0, -1)
        earlier = codes[np.maximum(rows[:, None] - lags, 0)]
        return np.where(panel.visits[rows, None] >= lags, earlier, UNKNOWN)

    def advance(self, memory: Indices, visits: Indices, codes: Indices) -> Indices:
        """The memories once these states have been seen at these visits."""
        return np.column_stack([memory[:, 1:], codes])

    def merged(self, first: Indices, second: Indices) -> Indices:
        """The memories of all visits, from two in each of which some states were `UNKNOWN`."""
        return np.maximum(first, second)

    def columns(self, visit: int) -> dict[str, str]:
        """The term of each column of the regression that begins at `visit`."""
        return {
            f"lag{lag}[T.{self.states.labels[code]}]": f"lag{lag}"
            for lag in range(1, min(visit, self.lags) + 1)
            for code in self.states.transient[1:]
        }

    def features(self, memory: Indices, visit: int) -> Array:
        """The values of those `columns`."""
        recent = memory[:, ::-1][:, : min(visit, self.lags)]
        dummies = recent[:, :, None] == self.states.transient[1:]
        return dummies.reshape(len(memory), dummies.shape[1] * dummies.shape[2]).astype(float)

    def require(self, visits: Indices) -> None:
        """Refuse visits that the history's columns do not cover; lags cover them all."""

    def text(self, memory: Indices) -> str:
        return self.states.text(memory)


@dataclass(frozen=True)
class BonneyHistory:
    """The summaries of a whole binary history of Bonney (1987), for series of up to `longest`.

    With Z = 2y - 1, "each" keeps the Z of every earlier visit, "sum" their sum, and "split" the
    counts of earlier events and non-events. A memory is those columns themselves.
    """

    states: StateSpace
    history_type: str
    longest: int
    depth = np.inf

    @property
    def width(self) -> int:
        return {"sum": 1, "split": 2, "each": self.longest - 1}[self.history_type]

    def initial(self, count: int) -> Indices:
        return np.zeros((count, self.width), dtype=np.intp)

    def advance(self, memory: Indices, visits: Indices, codes: Indices) -> Indices:
        if self.history_type == "split":
            return memory + (codes[:, None] == [1, 0])
        updated = True if self.history_type == "sum" else visits[:, None] == np.arange(self.width)
        return memory + updated * np.where(codes == UNKNOWN, 0, 2 * codes - 1)[:, None]

    def merged(self, first: Indices, second: Indices) -> Indices:
        return first + second

    def recall(self, panel: Panel, codes: Indices, rows: Indices) -> Indices:
        increments = self.advance(self.initial(len(codes)), panel.visits, codes)
        before = np.cumsum(increments, axis=0) - increments
        return before[rows] - before[rows - panel.visits[rows]]

    def columns(self, visit: int) -> dict[str, str]:
        if self.history_type == "sum":
            return {"history": "history"}
        keys = self.states.labels[::-1]
        if self.history_type == "each":
            keys = [f"visit{k}" for k in range(1, self.longest)]
        return {f"history[{key}]": "history" for key in keys}

    def features(self, memory: Indices, visit: int) -> Array:
        return memory.astype(float)

    def require(self, visits: Indices) -> None:
        if self.history_type == "each" and visits.max(initial=0) >= self.longest:
            raise DataError(
                f"history='each' has coefficients for series of up to {self.longest} visits, so it "
                f"says nothing of visit {visits.max() + 1}. Use history='sum' or 'split'."
            )

    def text(self, memory: Indices) -> str:
        pairs = zip(self.columns(0), memory, strict=True)
        return " ".join(
            f"{name}={value}" for name, value in pairs if value or self.history_type != "each"
        )


History = LagHistory | BonneyHistory
