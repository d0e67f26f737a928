"""The result of choosing a model's terms."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from bayeslong.results.summary import Summary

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
        shown = "Steps" if len(steps) <= 20 else f"Steps (20 of {len(steps):,})"
        facts = {"Chosen": ", ".join(self.terms) or "no terms", "Formula": fit.model.formula}
        super().__init__(title, facts, {shown: steps.head(20)}, [*notes, _OPTIMISM])
