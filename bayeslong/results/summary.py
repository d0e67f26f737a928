"""Reports that read well in a terminal and in a notebook, and that go into a paper."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from bayeslong._messages import show
from bayeslong._options import flag, whole_number
from bayeslong.errors import OptionError
from bayeslong.results.signatures import documented_like, explaining_options
from bayeslong.results.writing import formats
from bayeslong.results.writing.numbers import pvalue_text
from bayeslong.results.writing.page import Block, Page, is_numbered


def pvalue_phrase(value: float) -> str:
    """A p-value as a sentence shows it."""
    text = pvalue_text(value)
    return f"p < {text[1:]}" if text[0] == "<" else f"p = {text}"


def _with_labels(table: pd.DataFrame) -> pd.DataFrame:
    """`table` with the labels of its rows as its first columns."""
    names = "name" if table.index.names == [None] else None
    return table.reset_index(drop=is_numbered(table.index), names=names)


def _delivered(text: str, buf: Any) -> str | None:
    if buf is None:
        return text
    if isinstance(buf, str | PathLike):
        Path(buf).expanduser().write_text(text, encoding="utf-8")
    elif hasattr(buf, "write"):
        buf.write(text)
    else:
        raise OptionError(
            f"buf={show(buf)} must be a path or an open file. Give other arguments by name, as in "
            "digits=2."
        )
    return None


class Reportable(ABC):
    """A result that has a `Summary`, which a notebook shows and which can be exported."""

    @abstractmethod
    def as_summary(self) -> "Summary": ...

    def _repr_html_(self) -> str:
        return formats.html(self.as_summary().displayed())

    def _exported(self, digits: int | None, columns: Any, rename: Any, notes: bool) -> Page:
        page = self.as_summary().page(None if digits is None else whole_number("digits", digits, 0))
        page = page if columns is None else page.with_columns(columns)
        page = page if flag("notes", notes) else page.tables_alone()
        return page if rename is None else page.renamed(rename)

    def to_frame(self) -> pd.DataFrame:
        """Give the numbers as one tidy frame, at full precision.

        Returns
        -------
        pandas.DataFrame
            A row for each estimate or test, with its labels in ordinary columns. A fit has
            ``term``, ``estimate``, ``se``, ``df``, ``statistic``, ``pvalue``, ``lower`` and
            ``upper``. If the result did not converge, a last column ``warning`` says so.

        Examples
        --------
        >>> fit = bl.GLM("dist ~ speed", bl.datasets.load("cars")).fit()
        >>> fit.to_frame()[["term", "estimate", "se"]].round(2)
                           term  estimate    se
        0             Intercept    -17.58  6.76
        1                 speed      3.93  0.42
        2  dispersion~Intercept      5.43  0.20
        """
        report = self.as_summary()
        frame = report.tidy()
        if report.failure is None:
            return frame
        frame = frame if len(frame) else frame.reindex([0])
        return frame.assign(**{"warning_" if "warning" in frame else "warning": report.failure})

    @explaining_options
    def to_markdown(
        self,
        buf: Any = None,
        *,
        digits: int | None = None,
        columns: Sequence[str] | None = None,
        rename: Mapping[Any, str] | None = None,
        notes: bool = True,
    ) -> str | None:
        """Write the tables in Markdown, with every label escaped so that it shows as it is.

        Parameters
        ----------
        buf : path or file, optional
            Where to write. By default the text is returned.
        digits : int, optional
            The number of decimals. P-values keep at least three. By default there are enough to
            give the smallest standard error three significant digits.
        columns : list of str, optional
            The columns of numbers to keep, in order. By default all are kept.
        rename : dict, optional
            Other words for the labels of rows, the names of columns and the headings of tables,
            such as ``{"arm[T.b]": "Treatment", "se": "SE"}``.
        notes : bool, default True
            Whether to write the title, and below the tables the facts and notes. The warning of a
            result that did not converge is always written.

        Returns
        -------
        str or None
            The text, unless it was written to `buf`.

        Examples
        --------
        >>> fit = bl.GLM("dist ~ speed", bl.datasets.load("cars")).fit()
        >>> print(fit.contrast("speed").to_markdown(digits=2, columns=["se"], notes=False))
        | contrast |   se |
        | :------- | ---: |
        | speed    | 0.42 |
        """
        return _delivered(formats.markdown(self._exported(digits, columns, rename, notes)), buf)

    @explaining_options
    @documented_like(to_markdown)
    def to_latex(
        self,
        buf: Any = None,
        *,
        digits: int | None = None,
        columns: Sequence[str] | None = None,
        rename: Mapping[Any, str] | None = None,
        notes: bool = True,
        caption: str | None = None,
        label: str | None = None,
    ) -> str | None:
        """Write the tables in LaTeX, with every label escaped so that it shows as it is.

        The document needs the package ``booktabs``.

        Parameters
        ----------
        caption : str, optional
            Plain text, which is escaped too. With a caption or a `label` the result is a floating
            ``table``, whose caption takes the place of the title.
        label : str, optional
            The key by which the document refers to the table.
        """
        page = self._exported(digits, columns, rename, notes)
        return _delivered(formats.latex(page, caption, label), buf)


class Summary(Reportable):
    """A title, facts, tables and notes. It prints, displays in a notebook, and can be exported.

    Attributes
    ----------
    tables : dict of pandas.DataFrame
        The frames that it shows, by heading, at full precision.
    notes : list of str
        The sentences that go with them.
    """

    #: Printing shows at most this many rows of each table. An export has them all.
    most_rows: int | None = None

    def __init__(
        self,
        title: str,
        facts: Mapping[str, str],
        tables: Mapping[str, pd.DataFrame],
        notes: Sequence[str] = (),
        *,
        failure: str | None = None,
        frame: pd.DataFrame | None = None,
    ) -> None:
        """`failure` says that the result did not converge. `frame` restates `tidy`."""
        self.title, self.facts, self.failure, self._frame = title, dict(facts), failure, frame
        self.tables = {heading: table for heading, table in tables.items() if len(table)}
        self.notes = list(notes) if failure in (None, *notes) else [str(failure), *notes]

    def as_summary(self) -> "Summary":
        return self

    def tidy(self) -> pd.DataFrame:
        """The tables one below another, with their headings as ``table`` if there are several."""
        if self._frame is not None:
            return self._frame.copy()
        frames = {heading: _with_labels(table) for heading, table in self.tables.items()}
        if len(frames) < 2:
            return next(iter(frames.values()), pd.DataFrame())
        return pd.concat(frames, names=["table"]).reset_index("table").reset_index(drop=True)

    def _blocks(self, digits: int | None, rows: int | None) -> list[Block]:
        return [Block.of(heading, x.iloc[:rows], digits) for heading, x in self.tables.items()]

    def page(self, digits: int | None = None, rows: int | None = None) -> Page:
        """This summary as text, with at most `rows` of each table."""
        notes = [note for note in self.notes if note != self.failure]
        notes += [
            f"These are the first {rows} of {len(table):,} rows; to_frame() has them all."
            for table in self.tables.values()
            if rows is not None and len(table) > rows
        ]
        return Page(self.title, self.failure, self.facts, self._blocks(digits, rows), notes)

    def displayed(self) -> Page:
        return self.page(rows=self.most_rows)

    def __repr__(self) -> str:
        return formats.text(self.displayed())
