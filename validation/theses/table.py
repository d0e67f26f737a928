"""How a thesis' table is declared, and run.

The printed figures are written as a grid, with the digits that the thesis gives::

    n   p   | omega=0 omega=.1
    50  .2  | 5.02    31.38
    100 .2  | 4.79    ?

Left of the bar are the settings of a row. A heading on the right holds more settings, or the key
of a `Measure`, or both, joined by commas as in ``wald,n=50``. A row may give that key instead,
under the heading ``measure``, and a table with one measure need not give it at all. A question mark
stands for a figure that is illegible or absent. A blank line starts a new grid with its own
headings. The settings go to the generator and the analysis as in `bayeslong.study`, except
``alpha``, which is the level at which a `Rejection` is counted.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from validation import harness
from validation.harness import Case, Target

_PRINTED = Path(__file__).parent / "printed"


@dataclass(frozen=True)
class Measure:
    """What a printed figure measures.

    Attributes
    ----------
    label
        Its name on the page, with its unit.
    target
        How we measure it, or None if the library has no such method.
    scale
        The factor from our value to the printed unit: 100 for a percentage.
    """

    label: str
    target: Target | None
    scale: float = 1.0


@dataclass(frozen=True)
class Cell:
    """One printed figure. It is kept as text, because its digits show how it was rounded."""

    setting: Mapping[str, Any]
    measure: str
    printed: str

    @property
    def label(self) -> str:
        return _label(self.setting)

    def matches(self, pattern: Mapping[str, Any]) -> bool:
        own = {**self.setting, "measure": self.measure}
        return all(own.get(name) == value for name, value in pattern.items())


@dataclass(frozen=True)
class Result:
    """Our figure for one cell, in the printed unit. `failed` of the `replicates` gave none."""

    table: str
    setting: str
    measure: str
    ours: float
    error: float
    replicates: int
    failed: int
    seed: int


@dataclass(frozen=True)
class Table:
    """One simulation table of a thesis.

    Attributes
    ----------
    name
        The author and the table's number, as in ``deng-5.2``.
    title, design
        What the table measures, in a few words; and whole sentences on its design, which explain
        the names of the settings and say what we chose where the thesis is silent.
    generate, analyze
        As in `bayeslong.study`. Without a generator the table cannot be run.
    measures
        By the keys that `printed` uses.
    printed, printed_replicates
        The grid of printed figures, and the number of data sets behind each. By default the grid
        is read from the file that has the table's name, in the folder ``printed``.
    representative
        The cells that are run by default: those that match all the settings of any one of these
        patterns. A pattern may also name a ``measure``.
    replicates
        Our number of data sets in each setting.
    reason
        Whole sentences on why the table does not reproduce, or cannot be run.
    smoke
        Whether the test suite runs one data set. A slow table is left out.
    """

    name: str
    title: str
    _: KW_ONLY
    design: str
    generate: Callable[..., Any] | None
    analyze: Callable[..., Any] | None
    measures: Mapping[str, Measure]
    printed: str = ""
    printed_replicates: int
    representative: Sequence[Mapping[str, Any]] = ({},)
    replicates: int = 1000
    reason: str = ""
    smoke: bool = True

    @property
    def author(self) -> str:
        return self.name.partition("-")[0]

    @property
    def number(self) -> str:
        return self.name.partition("-")[2]

    @cached_property
    def cells(self) -> list[Cell]:
        """Every legible printed figure."""
        text = self.printed or (_PRINTED / f"{self.name}.txt").read_text(encoding="utf-8")
        grids = re.split(r"\n\s*\n", text.strip())
        return [cell for grid in grids for cell in self._read(grid)]

    def _read(self, grid: str) -> Iterator[Cell]:
        (names, headings), *rows = (
            [side.split() for side in line.split("|")] for line in grid.splitlines()
        )
        for values, figures in rows:
            if (len(values), len(figures)) != (len(names), len(headings)):
                raise ValueError(f"{self.name}: the row {values} does not fit its headings.")
            for heading, figure in zip(headings, figures, strict=True):
                entries = dict(zip(names, values, strict=True))
                for part in heading.split(","):
                    name, _, value = part.rpartition("=")
                    entries[name or "measure"] = value
                only = next(iter(self.measures)) if len(self.measures) == 1 else ""
                measure = entries.pop("measure", only)
                if measure not in self.measures:
                    raise ValueError(f"{self.name} has no measure {measure!r}.")
                if figure != "?":
                    yield Cell({name: _value(x) for name, x in entries.items()}, measure, figure)

    def runnable(self, everything: bool = False) -> list[Cell]:
        """The representative cells that we can measure, or all that we can."""
        return [
            cell
            for cell in self.cells
            if self.generate is not None
            and self.measures[cell.measure].target is not None
            and (everything or any(map(cell.matches, self.representative)))
        ]

    def run(
        self,
        cells: Sequence[Cell],
        replicates: int | None = None,
        n_jobs: int = 1,
        checkpoints: Path | None = None,
    ) -> Iterator[Result]:
        """Measure `cells`. Those of one setting share its data sets, whose seed it fixes."""
        groups: dict[str, list[Cell]] = {}
        for cell in cells:
            groups.setdefault(_label(_design(cell)), []).append(cell)
        for label, group in groups.items():
            targets, setting = [self._target(cell) for cell in group], _design(group[0])
            title = f"{self.name}: {label}"
            case = Case(title, self.generate, self.analyze, targets, setting, self.replicates)
            rows = harness.run(case, replicates, n_jobs, checkpoints)
            for cell, row in zip(group, rows, strict=True):
                scale = self.measures[cell.measure].scale
                figures = scale * row.value, scale * row.mcse, row.replicates, row.failed
                yield Result(self.number, cell.label, cell.measure, *figures, case.seed)

    def _target(self, cell: Cell) -> Target:
        target: Any = self.measures[cell.measure].target
        return replace(target, alpha=cell.setting["alpha"]) if "alpha" in cell.setting else target


def _design(cell: Cell) -> dict[str, Any]:
    return {name: value for name, value in cell.setting.items() if name != "alpha"}


def _label(setting: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in setting.items())


def _value(text: str) -> int | float | str:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text
