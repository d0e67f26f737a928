"""The states of a transition model: their labels, their order, and which of them absorb."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import listing, nearest, show
from bayeslong._typing import Array, Indices, Mask
from bayeslong.design.categories import MOST_CATEGORIES, as_labels, plain_label
from bayeslong.design.columns import Role
from bayeslong.design.response import Response
from bayeslong.design.table import Table
from bayeslong.errors import DataError, OptionError

#: The code of a state that was not observed.
UNKNOWN = -1


class StateResponse(Response):
    """A response whose values are labels, even if they look like numbers."""

    def roles(self) -> dict[str, Role]:
        return self.expression.roles("label")


def labels_option(option: str, value: Any) -> list[Any]:
    """One state or several, as a list."""
    several = isinstance(value, Iterable) and not isinstance(value, str)
    labels = [plain_label(label) for label in (value if several else [value])]
    for label in labels:
        if labels.count(label) > 1:
            raise OptionError(f"{option} lists {show(label)} twice. List each state once.")
    return labels


def _ordered_states(
    response: Response, table: Table, logit: str, levels: list[Any] | None
) -> list[Any]:
    """The states that occur, in order."""
    column, name = response.expression.column(table), response.label
    categorical = pd.Categorical(column).remove_unused_categories()
    seen = [plain_label(label) for label in categorical.categories]
    if len(seen) > MOST_CATEGORIES:
        raise DataError(
            f"The response {name!r} has {len(seen):,} distinct values, too many to be states "
            f"(at most {MOST_CATEGORIES}). Group them, or use a model for measurements."
        )
    if len(seen) < 2:
        raise DataError(
            f"The response {name!r} is {show(seen[0])} in every row, so there are no transitions "
            "to model. Check the column."
        )
    if logit == "binary" and len(seen) > 2:
        raise DataError(
            f"The response {name!r} has {len(seen)} states, {listing(seen)}, but logit='binary' "
            "needs two. Pass logit='ordinal' or logit='nominal'."
        )
    if levels is not None:
        for label in (label for label in seen if label not in levels):
            raise DataError(
                f"The response {name!r} has the state {show(label)}, which is not in "
                f"levels={levels}.{nearest(label, levels)} List every state."
            )
        return [seen[seen.index(label)] for label in levels if label in seen]
    if logit == "binary" and (labels := response.labels(table)) is not None:
        response.warn_of_doubtful_event(labels)
        return [plain_label(label) for label in labels]
    if categorical.ordered:
        return seen
    if not any(isinstance(label, str) for label in seen):
        return sorted(seen)
    if logit == "ordinal":
        raise DataError(
            f"An ordinal model needs the order of the states of {name!r}, which are text: "
            f"{listing(seen)}. Give it as levels=[lowest, ..., highest], or make the column an "
            "ordered categorical; or pass logit='nominal'."
        )
    return seen


@dataclass(frozen=True)
class StateSpace:
    """The labels of the response `name`, in order. A state's code is its position among them."""

    name: str
    labels: list[Any]
    absorbing: list[Any]

    @classmethod
    def of(cls, response: Response, table: Table, options: dict[str, Any]) -> "StateSpace":
        """The states in `table`, under the options ``logit``, ``levels`` and ``absorbing``."""
        labels = _ordered_states(response, table, options["logit"], options["levels"])
        for label in options["absorbing"]:
            if label not in (options["levels"] or labels):
                raise OptionError(
                    f"absorbing lists {show(label)}, which is not a state of {response.label!r}."
                    f"{nearest(label, labels)} The states are {listing(labels)}; declare one that "
                    "never occurs with levels=."
                )
        absorbing = [label for label in labels if label in options["absorbing"]]
        if absorbing == labels:
            raise OptionError(
                f"absorbing lists every state of {response.label!r}, so nobody can move. List only "
                "the states that are never left."
            )
        return cls(response.label, labels, absorbing)

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def absorbs(self) -> Mask:
        """Whether each code absorbs. A last element stands for `UNKNOWN`, which does not."""
        return np.array([label in self.absorbing for label in self.labels] + [False])

    @cached_property
    def transient(self) -> Indices:
        """The codes of the states that can be left."""
        return np.flatnonzero(~self.absorbs[:-1])

    @property
    def index(self) -> pd.Index:
        return pd.Index(self.labels, name=self.name)

    @cached_property
    def numbered(self) -> bool:
        """Whether the labels are whole numbers."""
        return all(isinstance(label, int) for label in self.labels)

    @cached_property
    def values(self) -> Array:
        """A number for each state, which is the same however the states were ordered."""
        if self.numbered:
            return np.array(self.labels, dtype=float)
        return np.argsort(np.argsort([str(label) for label in self.labels])).astype(float)

    def code(self, label: Any) -> int:
        if (label := plain_label(label)) not in self.labels:
            raise DataError(
                f"{self.name!r} has no state {show(label)} in the fitted rows."
                f"{nearest(label, self.labels)} Use one of {listing(self.labels)}."
            )
        return self.labels.index(label)

    def codes(self, column: pd.Series) -> Indices:
        """The code of each value of a column that has no missing ones."""
        positions, labels = pd.factorize(column)
        return np.array([self.code(label) for label in labels], dtype=np.intp)[positions]

    def labelled(self, codes: Indices, ordered: bool) -> Any:
        """The states with these codes: numbers as they are, and text as a categorical."""
        return as_labels(codes, self.labels, ordered)

    def text(self, codes: Iterable[int], separator: str = " ") -> str:
        """A run of states, without the `UNKNOWN` ones that pad it."""
        return separator.join(str(self.labels[code]) for code in codes if code != UNKNOWN)
