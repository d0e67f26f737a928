"""What a model remembers of earlier visits, and the columns that it makes of that.

A memory is a row of whole numbers. Visits are counted from 0, the subject's own first.
"""

from dataclasses import dataclass

import numpy as np

from bayeslong._typing import Array, Indices
from bayeslong.design.panel import Panel
from bayeslong.errors import DataError
from bayeslong.models.alr.states import UNKNOWN, States

FORMS = ("lags", "sum", "split", "each")


@dataclass(frozen=True)
class Lags:
    """The last `lags` states, oldest first, as dummies against the first that can be left."""

    states: States
    lags: int

    @property
    def width(self) -> int:
        """The length of a memory."""
        return max(self.lags, 1)

    @property
    def reach(self) -> float:
        """How many earlier visits a memory depends on."""
        return self.width

    def blank(self, count: int) -> Indices:
        """The memories before a first visit."""
        return np.full((count, self.width), UNKNOWN)

    def recall(self, panel: Panel, codes: Indices, rows: Indices) -> Indices:
        """The memory before each of some sorted `rows`, given the state of every sorted row."""
        back = np.arange(self.width, 0, -1)
        earlier = codes[np.maximum(rows[:, None] - back, 0)]
        return np.where(panel.visits[rows, None] >= back, earlier, UNKNOWN)

    def advance(self, memory: Indices, visits: Indices, codes: Indices) -> Indices:
        """The memories once these states have been seen at these visits."""
        return np.column_stack([memory[:, 1:], codes])

    def columns(self, visit: int) -> dict[str, str]:
        """The columns of the tier that begins at `visit`, each with its term."""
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
class Bonney:
    """The summaries of a whole binary history of Bonney (1987), for series of up to `longest`.

    With Z = 2y - 1, "each" keeps the Z of every earlier visit, "sum" their sum, and "split" the
    counts of earlier events and non-events. A memory is those columns themselves.
    """

    states: States
    form: str
    longest: int
    reach = np.inf

    @property
    def width(self) -> int:
        return {"sum": 1, "split": 2, "each": self.longest - 1}[self.form]

    def blank(self, count: int) -> Indices:
        return np.zeros((count, self.width), dtype=np.intp)

    def advance(self, memory: Indices, visits: Indices, codes: Indices) -> Indices:
        if self.form == "split":
            return memory + (codes[:, None] == [1, 0])
        place = True if self.form == "sum" else visits[:, None] == np.arange(self.width)
        return memory + place * (2 * codes[:, None] - 1)

    def recall(self, panel: Panel, codes: Indices, rows: Indices) -> Indices:
        gains = self.advance(self.blank(len(codes)), panel.visits, codes)
        before = np.cumsum(gains, axis=0) - gains
        return before[rows] - before[rows - panel.visits[rows]]

    def columns(self, visit: int) -> dict[str, str]:
        if self.form == "sum":
            return {"history": "history"}
        keys = self.states.labels[::-1]
        if self.form == "each":
            keys = [f"visit{k}" for k in range(1, self.longest)]
        return {f"history[{key}]": "history" for key in keys}

    def features(self, memory: Indices, visit: int) -> Array:
        return memory.astype(float)

    def require(self, visits: Indices) -> None:
        if self.form == "each" and visits.max(initial=0) >= self.longest:
            raise DataError(
                f"history='each' has coefficients for series of up to {self.longest} visits, so it "
                f"says nothing of visit {visits.max() + 1}. Use history='sum' or 'split'."
            )

    def text(self, memory: Indices) -> str:
        pairs = zip(self.columns(0), memory, strict=True)
        return " ".join(f"{name}={value}" for name, value in pairs if value or self.form != "each")


History = Lags | Bonney
