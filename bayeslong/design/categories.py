"""A response whose values are categories, and results with a column for each."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import listing, show
from bayeslong._typing import Array
from bayeslong.design.columns import Role
from bayeslong.design.response import Response
from bayeslong.design.table import Table, merge_roles
from bayeslong.errors import DataError

#: A response with more distinct values than this is taken to be a measurement.
MOST_CATEGORIES = 100


def plain_label(label: Any) -> Any:
    """A label as plain data. A missing value turns whole numbers into floats, so undo that."""
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, float) and label.is_integer():
        return int(label)
    return label if isinstance(label, str | int | float) else str(label)


def as_labels(codes: Any, labels: list[Any], ordered: bool) -> Any:
    """The `labels` with these codes: numbers as they are, and text as a categorical."""
    if any(isinstance(label, str) for label in labels):
        return pd.Categorical.from_codes(codes, pd.Index(labels), ordered)
    return np.array(labels)[codes]


@dataclass(frozen=True)
class TableByCategory(Table):
    """Rows whose results have a column for each of the `categories`."""

    categories: pd.Index

    @classmethod
    def of(cls, table: Table, categories: pd.Index) -> "TableByCategory":
        return cls(table.frame, table.positions, table.source_index, categories)

    def labelled(self, values: Any, *, name: Any = None, complete: bool = False) -> Any:
        if isinstance(values, dict):
            frames = {key: self.labelled(x, complete=complete) for key, x in values.items()}
            return pd.concat(frames, axis=1)
        frame = super().labelled(dict(enumerate(values.T)), complete=complete)
        return frame.set_axis(self.categories, axis=1)


class CategoryResponse(Response):
    """Gives each row the position of its label among the `categories`, which `learn` fixes.

    Attributes
    ----------
    ordered
        Whether the order of the categories matters, so that it must be known.
    declared
        The `categories`, and among them any others that the column declares but no row has.
    """

    ordered = False
    categories: list[Any]
    declared: list[Any]

    def roles(self) -> dict[str, Role]:
        return merge_roles(self.expression.roles("response"), self.weight_roles())

    def state(self) -> list[dict[str, Any]]:
        return [{"categories": self.categories, "declared": self.declared}, *super().state()]

    def restore(self, state: list[dict[str, Any]]) -> None:
        self.categories, self.declared = state[0]["categories"], state[0]["declared"]
        super().restore(state[1:])

    def learn(self, table: Table) -> None:
        factor = pd.Categorical(self.expression.column(table))
        seen = [plain_label(x) for x in factor.remove_unused_categories().categories]
        if len(seen) > MOST_CATEGORIES:
            raise DataError(
                f"The response {self.label!r} has {len(seen):,} distinct values, too many to be "
                f"categories (at most {MOST_CATEGORIES}). Group them, or choose another family."
            )
        if len(seen) < 2:
            raise DataError(
                f"The response {self.label!r} is {show(seen[0])} in every row, but this family "
                "needs two categories or more. Check the column."
            )
        if self.ordered and not factor.ordered:
            if any(isinstance(label, str) for label in seen):
                raise DataError(
                    f"An ordinal model needs the order of the categories of {self.label!r}, which "
                    f"are text: {listing(seen)}. Declare it with pandas.Categorical(data["
                    f"{self.label!r}], [lowest, ..., highest], ordered=True), or use "
                    "family='multinomial' if they have no order."
                )
            seen = sorted(seen)
        entry = self.expression.scope.schema.columns.get(self.expression.bare_column or "", {})
        declared = [plain_label(x) for x in entry.get("declared", factor.categories)]
        self.categories = seen
        self.declared = declared if len(declared) > len(seen) else seen

    def values(self, table: Table) -> Array:
        positions, labels = pd.factorize(self.expression.column(table))
        codes = [self.categories.index(plain_label(label)) for label in labels]
        return np.array(codes, dtype=float)[positions]

    def other_data(self, table: Table) -> dict[str, Any]:
        return {"last": len(self.categories) - 1.0}

    def as_labels(self, y: Array, table: Table) -> Any:
        return as_labels(y.astype(np.intp), self.categories, self.ordered)

    def notes(self, table: Table) -> list[str]:
        return []


class OrdinalResponse(CategoryResponse):
    """Categories in an order: that of an ordered categorical, or that of numbers."""

    ordered = True
