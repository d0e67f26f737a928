"""The results that are data frames: tables of terms, comparisons and posterior summaries."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import pandas as pd

from bayeslong._messages import warn
from bayeslong.errors import ConvergenceWarning, OptionError
from bayeslong.results.signatures import documented_like
from bayeslong.results.summary import Reportable, Summary
from bayeslong.results.writing.page import is_numbered


@dataclass(frozen=True)
class Heading:
    """What a `ResultFrame` says about itself.

    `rows` is the word for what labels them, and `hidden` lists those that its tables leave out.
    """

    title: str = ""
    rows: str = "name"
    facts: Mapping[str, str] | None = None
    notes: Sequence[str] = ()
    failure: str | None = None
    hidden: Sequence[str] = ()


class ResultFrame(Reportable, pd.DataFrame):
    """A `pandas.DataFrame` that prints with its title and notes, and exports as a summary does.

    Any frame that you derive from it, as by ``round`` or by choosing columns, is a plain one. To
    keep the escaping of labels and any warning, use the arguments of `to_markdown` and `to_latex`.
    """

    _metadata: ClassVar[list[str]] = ["_heading"]
    _heading = Heading()

    @classmethod
    def of(cls, table: pd.DataFrame, heading: Heading) -> "ResultFrame":
        frame = cls(table)
        frame._heading = heading
        return frame

    def without_rows(self, labels: Sequence[str]) -> "ResultFrame":
        """The other rows, under the same heading."""
        return ResultFrame.of(self.drop(list(labels), errors="ignore"), self._heading)

    def as_summary(self) -> Summary:
        # The user may have changed the index or the columns in place, as of any frame.
        heading = self._heading
        table = pd.DataFrame(self.without_rows(heading.hidden))
        table = table.set_axis(table.columns.to_flat_index(), axis=1)
        if table.index.names == [None] and heading.rows not in table:
            table = table.rename_axis(heading.rows)
        return Summary(
            heading.title,
            heading.facts or {},
            {"": table},
            heading.notes,
            failure=heading.failure,
            frame=table.reset_index(drop=is_numbered(table.index), allow_duplicates=True),
        )

    def __repr__(self) -> str:
        return repr(self.as_summary())

    def _by_pandas(
        self, method: str, buf: Any, columns: Any, has_ours: bool, options: dict[str, Any]
    ) -> Any:
        """What pandas' own `method` writes, for a call with `options` that only it takes."""
        if has_ours:
            raise OptionError(
                f"{method}() cannot combine digits=, rename= or notes= with {next(iter(options))}="
                ", which it leaves to pandas' own method. Leave out one or the other."
            )
        if self._heading.failure is not None:
            warn(self._heading.failure, ConvergenceWarning)
        table = pd.DataFrame(self) if columns is None else self[list(columns)]
        return getattr(table, method)(buf, **options)

    @documented_like(Reportable.to_markdown)
    def to_markdown(
        self,
        buf: Any = None,
        *,
        digits: int | None = None,
        columns: Sequence[str] | None = None,
        rename: Mapping[Any, str] | None = None,
        notes: bool = True,
        **pandas_options: Any,
    ) -> str | None:
        """Write the table in Markdown, with every label escaped so that it shows as it is.

        Parameters
        ----------
        **pandas_options
            Given any other argument of its method of this name, pandas writes the plain frame.
        """
        if pandas_options:
            has_ours = (digits, rename, notes) != (None, None, True)
            return self._by_pandas("to_markdown", buf, columns, has_ours, pandas_options)
        return super().to_markdown(buf, digits=digits, columns=columns, rename=rename, notes=notes)

    @documented_like(Reportable.to_latex, to_markdown)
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
        **pandas_options: Any,
    ) -> str | None:
        floating: dict[str, Any] = {"caption": caption, "label": label}
        if pandas_options:
            has_ours = (digits, rename, notes) != (None, None, True)
            return self._by_pandas("to_latex", buf, columns, has_ours, pandas_options | floating)
        return super().to_latex(
            buf, digits=digits, columns=columns, rename=rename, notes=notes, **floating
        )
