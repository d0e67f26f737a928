"""A table as a joint model sees it: sorted visits, and their pairs."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayeslong._messages import show
from bayeslong._options import enforce_limit
from bayeslong._typing import Array
from bayeslong.core.model import Model
from bayeslong.covariance.factors import SubjectCovariances
from bayeslong.design.matrix import Design
from bayeslong.design.panel import Panel
from bayeslong.design.table import Table
from bayeslong.errors import DataError

PARTS = ("mean", "variance", "correlation")


def pair_columns(design: Design) -> list[str]:
    """The data's columns in a correlation formula."""
    return [name for name in design.roles() if name != "lag"]


class Visits:
    """The arrays of some rows, each made when first needed. With no subject, rows are unrelated."""

    def __init__(self, model: Model, table: Table) -> None:
        self.model, self.table = model, table
        self._parts: dict[str, tuple[Array, Any]] = {}

    @cached_property
    def panel(self) -> Panel:
        subject, time = (self.model.options[name] for name in ("subject", "time"))
        if subject not in self.table.frame or time not in self.table.frame:
            return Panel.of_unrelated_rows(np.zeros(len(self.table)))
        panel = Panel.of(self.table, subject, time)
        panel.require_short_series()
        cells = 8 * panel.pair_starts[-1]
        enforce_limit("DESIGN_CELLS", cells, "Eight times the visit pairs", panel.size_remedy)
        return panel

    def _subject_level(self, name: str) -> pd.Series:
        panel = self.panel
        column = self.table.frame[name].iloc[panel.order].reset_index(drop=True)
        values = column.to_numpy()
        first = values[panel.starts[panel.codes]]
        if (changed := values != first).any():
            row = int(changed.argmax())
            raise DataError(
                f"The correlation formula takes lag and subject-level covariates, but {name!r} "
                f"changes within {panel.subject_of(row)}, from {show(first[row])} to "
                f"{show(values[row])}. Use each subject's first or average value."
            )
        return column

    @cached_property
    def pair_table(self) -> Table:
        """One row for each pair of visits, with its ``lag``."""
        panel, table = self.panel, self.table
        later, earlier = panel.pairs
        columns: dict[str, Any] = {"lag": panel.times[later] - panel.times[earlier]}
        for name in pair_columns(self.model.designs["correlation"]) if len(later) else ():
            columns[name] = self._subject_level(name).array.take(later)
        return Table(pd.DataFrame(columns), table.positions[panel.order][later], table.source_index)

    def part(self, name: str) -> tuple[Array, Any]:
        """A part's matrix and offset: for pairs, or for rows in the table's order."""
        if name not in self._parts:
            table = self.pair_table if name == "correlation" else self.table
            learned = self.model.matrices if self.table is self.model.stored_table else {}
            design = self.model.designs[name]
            matrix = learned[name] if name in learned else design.matrix(table)
            self._parts[name] = matrix, design.offset(table) if len(table) else 0.0
        return self._parts[name]

    def predictor(self, name: str, coefficients: Mapping[str, Array]) -> Array:
        """A part's predictor, in the order of `part`."""
        matrix, offset = self.part(name)
        return matrix @ coefficients[name] + offset

    def covariances(self, coefficients: Mapping[str, Array]) -> SubjectCovariances:
        """The subjects' covariances at these coefficients."""
        log_variance = self.predictor("variance", coefficients)[self.panel.order]
        phi = self.predictor("correlation", coefficients)
        return SubjectCovariances(self.model.options["structure"], self.panel, log_variance, phi)

    @cached_property
    def working(self) -> list[tuple[Array, Any]]:
        """The matrix and offset of each part, sorted, and in working coordinates."""
        parts = []
        for name in PARTS:
            matrix, offset = self.part(name)
            order = slice(None) if name == "correlation" else self.panel.order
            matrix = matrix[order] @ self.model.designs[name].transform
            parts.append((matrix, offset[order] if np.ndim(offset) else offset))
        return parts
