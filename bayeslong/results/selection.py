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
    """The result of a search over terms, which prints its steps.

    Attributes
    ----------
    terms : list of str
        The terms that were chosen.
    fit : Fit
        The fit of the model with those terms.
    steps : pandas.DataFrame
        What was tried on the way.
    """

    most_rows = ROWS_SHOWN

    def __init__(
        self,
        title: str,
        terms: Sequence[str],
        fit: Any,
        steps: pd.DataFrame,
        notes: Sequence[str] = (),
    ) -> None:
        self.terms, self.fit, self.steps = list(terms), fit, steps
        facts = {"Chosen": ", ".join(self.terms) or "no terms", "Formula": fit.model.formula}
        super().__init__(title, facts, {"Steps": steps}, [*notes, _OPTIMISM], failure=fit.failure)
