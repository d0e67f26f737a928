"""Columns that are left out because earlier ones span them, and the rows that would need them.

In the fitted rows each such column is a fixed combination of the columns that stay. A new row's
prediction is estimable exactly if the row obeys the same combination (Searle 1971, chapter 5).
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from bayeslong._messages import listing, plural, warn
from bayeslong._typing import Array, Indices, Mask
from bayeslong.design import rank
from bayeslong.design.table import Table
from bayeslong.errors import InferenceWarning

#: A row obeys a combination if it misses by less than this share of the size of its terms.
_ESTIMABLE_TOLERANCE = 1e-7
#: The causes that a message spells out. It names the other columns without theirs.
_CAUSES_SHOWN = 6


@dataclass(frozen=True)
class Aliasing:
    """In the fitted rows, the `aliased` columns are the `independent` ones times `combinations`.

    `lengths` holds the Euclidean length of each aliased column in those rows.
    """

    aliased: list[str]
    independent: list[str]
    combinations: Array
    lengths: Array
    note: str

    @classmethod
    def of(
        cls, factor: Array, names: list[str], aliased: Indices, independent: Indices, rows: int
    ) -> "Aliasing":
        """From the `rank.triangle` of a matrix whose columns have these `names`."""
        lengths = np.linalg.norm(factor, axis=0)
        unit_columns = factor[:, independent] / lengths[independent]
        shares = np.linalg.lstsq(unit_columns, factor[:, aliased], rcond=0.0)[0]
        causes = [
            _cause(names[k], [names[j] for j in rank.partners(factor, k, independent)])
            for k in aliased[:_CAUSES_SHOWN]
        ]
        if len(others := aliased[_CAUSES_SHOWN:]):
            causes.append(f"likewise {listing((names[k] for k in others), 30)}")
        note = f"Left out as aliased (collinear): {'; '.join(causes)}."
        if rows < len(aliased) + len(independent):
            note += f" There are only {plural(rows, 'row')}."
        return cls(
            [names[k] for k in aliased],
            [names[k] for k in independent],
            shares / lengths[independent, None],
            lengths[aliased],
            note,
        )

    @property
    def warning(self) -> str:
        """The `note`, and what follows from it."""
        return (
            f"{self.note} The other coefficients absorb their effects, and a prediction that would "
            "need them is NaN. To choose what is left out, remove a term or pool empty cells."
        )

    def estimable(self, matrix: Array, places: Mapping[str, int]) -> Mask:
        """Whether each row of `matrix`, whose columns are at `places`, has a prediction."""
        aliased, independent = (
            matrix[:, [places[name] for name in names]]
            for names in (self.aliased, self.independent)
        )
        size = np.abs(independent) @ np.abs(self.combinations)
        slack = _ESTIMABLE_TOLERANCE * size + 2 * rank.TOLERANCE * self.lengths
        return (np.abs(aliased - independent @ self.combinations) <= slack).all(axis=1)

    def state(self) -> dict[str, Any]:
        """Its fields, as plain data."""
        return dict(vars(self))


class _Design(Protocol):
    def estimable(self, table: Table) -> Mask: ...


def check_estimable(table: Table, designs: Iterable[_Design]) -> Mask:
    """The rows of `table` at which all the `designs` are estimable. A warning counts the others."""
    estimable = np.all([design.estimable(table) for design in designs], axis=0)
    if not estimable.all():
        warn(
            f"No prediction for {plural(int((~estimable).sum()), 'row')}, such as "
            f"{table.row(estimable.argmin())}, which needs a coefficient that was left out as "
            "aliased. An empty cell is the usual cause; see the summary.",
            InferenceWarning,
        )
    return estimable


def estimable_rows(table: Table, designs: Iterable[_Design]) -> Table:
    """`table` without the rows that `check_estimable` rejects, which then count as missing."""
    estimable = check_estimable(table, designs)
    return table if estimable.all() else table.take(estimable)


def _cause(name: str, partners: list[str]) -> str:
    if not partners:
        return f"{name!r} is zero in every row"
    if partners == ["Intercept"]:
        return f"{name!r} is constant, like 'Intercept'"
    return f"{name!r} is a combination of {listing(partners, 6)}"
