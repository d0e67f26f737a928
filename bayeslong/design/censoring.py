"""A response that in some rows is only a limit, with the column that says which."""

from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import show
from bayeslong._typing import Array
from bayeslong.design.columns import Role
from bayeslong.design.expressions import Expression
from bayeslong.design.response import Response
from bayeslong.design.table import Table, merge_roles
from bayeslong.errors import DataError

SIDES = {"left": -1.0, "none": 0.0, "right": 1.0}


class CensoredResponse(Response):
    """Reads each row's ``side`` too: -1 if its value is at most y, 1 if at least y, and else 0."""

    def __init__(self, *arguments: Any, censored: Any) -> None:
        super().__init__(*arguments)
        self.censored = Expression.of_option("censored", censored, self.expression.scope)

    def _expressions(self) -> list[Expression]:
        return [self.censored, *super()._expressions()]

    def roles(self) -> dict[str, Role]:
        role: Role = "label" if self.censored.bare_column else "covariate"
        return merge_roles(super().roles(), self.censored.roles(role))

    def side(self, table: Table) -> Array:
        codes, labels = pd.factorize(self.censored.column(table))
        labels = labels.tolist()
        sides = [SIDES.get(label, label) for label in labels]
        for k, side in enumerate(sides):
            if isinstance(side, bool) or side not in SIDES.values():
                raise DataError(
                    f"{self.censored.label!r} is {show(labels[k])} in "
                    f"{table.row(np.argmax(codes == k))}, but censored= needs 'left', 'right' or "
                    "'none', or else -1, 1 or 0. For values under a detection limit, use "
                    "numpy.where(below, 'left', 'none')."
                )
        return np.array(sides, dtype=float)[codes]

    def learn(self, table: Table) -> None:
        if self.side(table).all():
            raise DataError(
                f"{self.censored.label!r} marks every row as censored, so no value of "
                f"{self.label!r} is known. Mark the rows that were observed as 'none', or 0."
            )

    def other_data(self, table: Table) -> dict[str, Any]:
        return {"side": self.side(table)}

    def notes(self, table: Table) -> list[str]:
        left, right = (int((self.side(table) == x).sum()) for x in (-1, 1))
        return [f"Censored rows: {left:,} on the left, and {right:,} on the right."]

    def limits(self, table: Table) -> tuple[float, float]:
        """The lower and the upper limit, which must each be the same for every row."""
        y, side = self.values(table), self.side(table)
        low, high = y[side < 0].max(initial=-np.inf), y[side > 0].min(initial=np.inf)
        if (beyond := (y < low) | (y > high)).any():
            row = beyond.argmax()
            raise DataError(
                "This censors simulated responses as the data were censored, so it needs one lower "
                f"and one upper limit for all rows. But {self.label!r} is {y[row]:g} in "
                f"{table.row(row)}, beyond another row's limit of "
                f"{low if y[row] < low else high:g}. Use a method that does not simulate."
            )
        return low, high

    def recorded(self, y: Array, table: Table) -> tuple[Array, dict[str, Any]]:
        low, high = self.limits(table)
        return np.clip(y, low, high), {"side": 1.0 * (y >= high) - (y <= low)}
