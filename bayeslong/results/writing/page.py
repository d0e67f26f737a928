"""A report whose numbers have become text, ready to be written in any format."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from bayeslong._messages import listing, nearest, show
from bayeslong.errors import OptionError
from bayeslong.results.writing.numbers import column_texts


def is_numbered(index: pd.Index) -> bool:
    """Whether an index is pandas' default, which labels nothing."""
    return index.name is None and isinstance(index, pd.RangeIndex) and index.start == 0


def _one_line(label: Any) -> str:
    return " ".join(str(label).splitlines()).replace("\t", " ")


@dataclass(frozen=True)
class Column:
    """A column's name and cells. Unless it holds numbers, the cells are labels to be escaped."""

    name: str
    cells: list[str]
    holds_numbers: bool = False

    @classmethod
    def of(cls, name: Any, cells: Any, holds_numbers: bool = False) -> "Column":
        """The column of any labels, each as one line of text."""
        name = "" if name is None else _one_line(name)
        return cls(name, [_one_line(x) for x in cells], holds_numbers)

    def renamed(self, names: Mapping[str, str]) -> "Column":
        cells = self.cells if self.holds_numbers else [names.get(x, x) for x in self.cells]
        return replace(self, name=names.get(self.name, self.name), cells=cells)


@dataclass(frozen=True)
class Block:
    """One table: its heading, the columns that label its rows, and those of its body.

    The last `foot` rows are of another kind, and are ruled off where a format can.
    """

    heading: str
    stub: list[Column]
    body: list[Column]
    foot: int = 0

    @classmethod
    def of(cls, heading: str, table: pd.DataFrame, digits: int | None) -> "Block":
        """A frame as text. Its index is the stub, unless that only numbers the rows."""
        index, table = table.index, table.infer_objects()
        levels = [
            index.get_level_values(k) for k in range(0 if is_numbered(index) else index.nlevels)
        ]
        columns = zip(table.items(), column_texts(table, digits), strict=True)
        body = [Column.of(name, cells, x.dtype.kind in "fiu") for (name, x), cells in columns]
        return cls(_one_line(heading), [Column.of(x.name, x) for x in levels], body)

    @property
    def columns(self) -> list[Column]:
        return [*self.stub, *self.body]


def _require_among(option: str, names: Sequence[str], known: Sequence[str]) -> None:
    for name in names:
        if name not in known:
            choices = [x for x in dict.fromkeys(known) if x]
            raise OptionError(
                f"{option} names {show(name)}, which is not in this table.{nearest(name, choices)} "
                f"It has {listing(choices, 30)}."
            )


@dataclass(frozen=True)
class Page:
    """What is to be written. `failure` says that the fit or the sampler did not converge."""

    title: str
    failure: str | None
    facts: dict[str, str]
    blocks: list[Block]
    notes: list[str]

    def tables_alone(self) -> "Page":
        """This page without its title, facts and notes. A failure is never left out."""
        blocks = (
            [replace(x, heading="") for x in self.blocks] if len(self.blocks) < 2 else self.blocks
        )
        return Page("", self.failure, {}, blocks, [])

    def with_columns(self, columns: Any) -> "Page":
        """This page with only these `columns` in the bodies of its tables, in their order."""
        names = [str(x) for x in (columns if pd.api.types.is_list_like(columns) else [columns])]
        _require_among("columns", names, [x.name for block in self.blocks for x in block.body])
        blocks = [
            replace(block, body=[x for name in names for x in block.body if x.name == name])
            for block in self.blocks
        ]
        return replace(self, blocks=[block for block in blocks if block.body])

    def renamed(self, rename: Any) -> "Page":
        """This page with other words for some headings, names of columns and labels of rows."""
        if not isinstance(rename, Mapping):
            raise OptionError(f"rename={show(rename)} must be a dict, such as {{'se': 'SE'}}.")
        names = {_one_line(old): _one_line(new) for old, new in rename.items()}
        columns = [x for block in self.blocks for x in block.columns]
        known = [cell for x in columns if not x.holds_numbers for cell in x.cells]
        known += [x.name for x in columns] + [block.heading for block in self.blocks]
        _require_among("rename", list(names), known)
        blocks = [
            replace(
                block,
                heading=names.get(block.heading, block.heading),
                stub=[x.renamed(names) for x in block.stub],
                body=[x.renamed(names) for x in block.body],
            )
            for block in self.blocks
        ]
        return replace(self, blocks=blocks)
