"""The values that a response can take."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayeslong._typing import Array, Mask


@dataclass(frozen=True)
class Support:
    """An interval from `low` to `high`, or the whole numbers in one.

    Attributes
    ----------
    closed
        Whether the ends belong to it.
    discrete
        Whether it holds whole numbers only.
    has_trials
        Whether the response counts successes, so that `high` is that of one trial.
    labelled
        Whether the numbers are the codes of categories.
    rule
        What a response outside it is told, with the remedy. It follows the word "but".
    """

    low: float = -np.inf
    high: float = np.inf
    closed: bool = False
    discrete: bool = False
    has_trials: bool = False
    labelled: bool = False
    rule: str = ""

    @property
    def is_real_line(self) -> bool:
        return self.low == -np.inf and self.high == np.inf

    @property
    def is_bounded(self) -> bool:
        return self.high < np.inf

    @property
    def counts_from_zero(self) -> bool:
        """Whether zero is one of its whole numbers, so that there can be an excess of zeros."""
        return self.discrete and self.low == 0 and not self.labelled

    @property
    def is_counts(self) -> bool:
        """Whether it is 0, 1, 2, ... without end."""
        return self.counts_from_zero and not self.is_bounded

    def highest(self, trials: Any) -> Any:
        """The upper end, for rows with these numbers of trials."""
        return self.high * trials if self.has_trials else self.high

    def excludes(self, y: Array, trials: Any = 1.0) -> Mask:
        """Which of `y` lie beyond its ends."""
        high = self.highest(trials)
        return (y < self.low) | (y > high) if self.closed else (y <= self.low) | (y >= high)


REAL = Support()
POSITIVE = Support(
    0.0, rule="this family needs a positive response. Correct it, or choose another family."
)
COUNTS = Support(0.0, closed=True, discrete=True, rule="counts must be 0 or more. Correct it.")
SUCCESSES = Support(
    0.0,
    1.0,
    closed=True,
    discrete=True,
    has_trials=True,
    rule="a binary response must be 0 or 1. Recode it, or give trials=.",
)
