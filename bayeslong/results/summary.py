"""Reports that read well in a terminal and in a notebook."""

import textwrap
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import numpy as np
import pandas as pd

#: The columns at which text is wrapped.
WIDTH = 88
#: Numbers outside this range of sizes are shown with an exponent.
_FIXED_RANGE = 1e-3, 1e7
#: Smaller p-values are shown only as being below this.
_SMALLEST_PVALUE = 1e-4


def number_text(value: Any) -> str:
    """A number to about four significant digits. Anything else is left as it is."""
    if isinstance(value, bool | np.bool_) or not isinstance(value, float | np.floating):
        return str(value)
    value = float(value)
    if np.isnan(value):
        return "-"
    if value == 0 or _FIXED_RANGE[0] <= abs(value) < _FIXED_RANGE[1]:
        return f"{value:.4f}" if abs(value) < 100 else f"{value:.2f}"
    return f"{value:.3e}"


def pvalue_text(value: float) -> str:
    """A p-value as a table shows it."""
    if np.isnan(value):
        return "-"
    return f"<{_SMALLEST_PVALUE:.4f}" if value < _SMALLEST_PVALUE else f"{value:.4f}"


def pvalue_phrase(value: float) -> str:
    """A p-value as a sentence shows it."""
    text = pvalue_text(value)
    return f"p < {text[1:]}" if text[0] == "<" else f"p = {text}"


def _as_text(frame: pd.DataFrame) -> pd.DataFrame:
    cells = {
        name: [(pvalue_text if name == "pvalue" else number_text)(value) for value in column]
        for name, column in frame.items()
    }
    return pd.DataFrame(cells, index=frame.index)


class Summary:
    """A title, facts, tables and notes.

    Attributes
    ----------
    tables
        The frames that it shows, by heading, at full precision.
    """

    def __init__(
        self,
        title: str,
        facts: Mapping[str, str],
        tables: Mapping[str, pd.DataFrame],
        notes: Sequence[str] = (),
    ) -> None:
        self.title, self.facts, self.notes = title, dict(facts), list(notes)
        self.tables = {heading: table for heading, table in tables.items() if len(table)}

    def __repr__(self) -> str:
        width = max(map(len, self.facts), default=0)
        head = [self.title, "=" * min(len(self.title), WIDTH)]
        head += [f"{key:<{width}}  {value}" for key, value in self.facts.items()]
        blocks = ["\n".join(head)]
        with pd.option_context("display.max_colwidth", None):
            for heading, table in self.tables.items():
                blocks.append(f"{heading}\n{_as_text(table).to_string()}".strip("\n"))
        notes = [
            textwrap.fill(
                note, WIDTH, initial_indent="* ", subsequent_indent="  ", break_on_hyphens=False
            )
            for note in self.notes
        ]
        return "\n\n".join([*blocks, "\n".join(notes)]).rstrip()

    def _repr_html_(self) -> str:
        left = 'style="text-align:left"'
        facts = "".join(
            f"<tr><th {left}>{escape(key)}</th><td {left}>{escape(value)}</td></tr>"
            for key, value in self.facts.items()
        )
        parts = [f"<h4>{escape(self.title)}</h4><table>{facts}</table>"]
        with pd.option_context("display.max_colwidth", None):
            for heading, table in self.tables.items():
                cells = _as_text(table).to_html(border=0, escape=True)
                parts.append(f"<p><strong>{escape(heading)}</strong></p>{cells}")
        parts.append(f"<ul>{''.join(f'<li>{escape(note)}</li>' for note in self.notes)}</ul>")
        # The classes stop MathJax from reading a pair of dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
