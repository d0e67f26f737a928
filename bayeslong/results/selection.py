"""The result of choosing a model's terms."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from bayeslong.results.summary import Summary

#: A summary shows this many rows of a table of steps; the attribute has them all.
ROWS_SHOWN = 20

_OPTIMISM = (
    "The same data chose these terms, so p-values and intervals from the final fit are optimistic."
)


class Selection(Summary):
    """The chosen `terms`, their `fit`, and the `steps` that led there, as a frame."""

    def __init__(
        self,
        title: str,
        terms: Sequence[str],
        fit: Any,
        steps: pd.DataFrame,
        notes: Sequence[str] = (),
    ) -> None:
        self.terms, self.fit, self.steps = list(terms), fit, steps
        heading = "Steps"
        if len(steps) > ROWS_SHOWN:
            heading += f" ({ROWS_SHOWN} of {len(steps):,})"
        facts = {"Chosen": ", ".join(self.terms) or "no terms", "Formula": fit.model.formula}
        super().__init__(title, facts, {heading: steps.head(ROWS_SHOWN)}, [*notes, _OPTIMISM])
